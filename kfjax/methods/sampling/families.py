"""Telling when particles that count as many are copies of a few.

Resampling evens the weights out, so their effective size forgets it. With little process noise the
copies stay together. So the particles that descend from one are kept track of as a family, until
noise has spread them half as wide as the whole sample, in every state.

Copies are next to each other, and `firsts` holds the place of the first of each particle's family.
"""

import jax.numpy as jnp
from jax import Array, lax

from kfjax.methods.sampling.resampling import take
from kfjax.models.spaces import Space

# Shares of the variance that lie within families: enough to part them, and next to none.
_MIXED, _CLOSE = 1 / 4, 1 / 100
# The effective families that are needed, if they are close and if not. With fewer, a mean is often
# off by more than the standard deviation that is reported.
_FEWEST_CLOSE, _FEWEST = 3, 2


def strangers(size: int) -> Array:
    """The `firsts` of particles that are each a family."""
    return jnp.arange(size, dtype=jnp.int32)


def _share_within(sample: Array, firsts: Array, space: Space, root: Array | None) -> Array:
    """The least share of any state's variance within families, with the noise of `root` to come."""
    deviations = space.centre(sample, None)[1]
    noise = 0 if root is None else (root**2).sum((1, 2))
    relatives = (firsts != strangers(len(firsts))).sum().astype(sample.dtype)
    within = ((deviations - take(deviations, firsts)) ** 2).sum(-1) / 2 + relatives * noise
    total = relatives * ((deviations**2).mean(-1) + noise)
    return jnp.where(total > 0, within / jnp.where(total > 0, total, 1), 1).min()


def review(
    sample: Array, root: Array | None, firsts: Array, weights: Array, sums: Array, space: Space
) -> tuple[Array, Array]:
    """The `firsts` of the families that remain, and whether enough of them have any weight.

    `sums` are the running sums of the weights.
    """
    sample, root, weights, earlier = lax.stop_gradient((sample, root, weights, sums - weights))
    share = _share_within(sample, firsts, space, root)
    # What each particle adds to the square of its family's weight.
    squares = weights * (2 * (earlier - take(earlier, firsts)) + weights)
    enough = squares.sum() * jnp.where(share < _CLOSE, _FEWEST_CLOSE, _FEWEST) <= 1
    return jnp.where(share >= _MIXED, strangers(len(firsts)), firsts), (share >= _MIXED) | enough


def descend(firsts: Array, ancestors: Array, first_copies: Array) -> Array:
    """The `firsts` after resampling."""
    return take(first_copies, take(firsts, ancestors))
