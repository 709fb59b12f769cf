"""Widening an ensemble, to give back the spread that its updates take in excess."""

import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.linalg.factors import is_positive

# A state that the readings hardly narrow would grow without end, so it gains at most this factor.
MOST_GAINED = 1.5


def inflate(
    before: Array, after: Array, factors: Array, gained: Array, read: Array | int
) -> tuple[Array, Array]:
    """The deviations `after` an update, times each state's factor; and what each has `gained`.

    That is the factor by which inflation has lately widened it, net of what updates have taken.
    With a sensor `read` for each state, the readings themselves end that growth, as in textbooks.
    """
    old, new = ((a**2).sum(1) for a in (before, after))
    has_spread = is_positive(old) & is_positive(new)
    gained = gained * jnp.sqrt(jnp.where(has_spread, new, 1) / jnp.where(has_spread, old, 1))
    room = jnp.maximum(factors, MOST_GAINED) / gained
    all_read = read >= len(after)
    factors = jnp.where(
        all_read | lax.stop_gradient(room >= factors), factors, jnp.maximum(room, 1)
    )
    return after * factors[:, None], jnp.where(all_read, 1, jnp.maximum(gained * factors, 1))
