"""Probing one coordinate at a time, to scale the problem and to certify a maximum.

For each coordinate probing looks for the step at which the loss starts to curve. That gives
the coordinate's scale, whatever its units. It also carries a variance off the flat part of its
transform, where the gradient alone is too small to move it or to show that it should.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_BEND = 1e-3  # the wanted change in slope times the step, in nats
_WINDOW = 30.0
_TRIES = 24


class Point(NamedTuple):
    """A place in θ, and what the objective is there."""

    theta: Array
    loss: Array
    gradient: Array
    log_likelihood: Array

    def finite(self) -> Array:
        """Whether the loss and its gradient are numbers."""
        return jnp.isfinite(self.loss) & jnp.isfinite(self.gradient).all()


class Probing(NamedTuple):
    """A pass over the coordinates in progress, and what it has found."""

    coordinate: Array
    tries: Array
    short: Array  # the longest step found too short, or 0
    long: Array  # the shortest step found too long, or infinity
    steps: Array
    scales: Array
    shortfall: Array  # an estimate of the log-likelihood still to be had


def start_probing(theta: Array, steps: Array | None = None) -> Probing:
    """A pass about to start, from the `steps` of an earlier one if there was one."""
    zero, count = jnp.zeros((), theta.dtype), jnp.zeros((), jnp.int32)
    steps = jnp.full_like(theta, 0.01) if steps is None else steps
    return Probing(count, count, zero, zero + jnp.inf, steps, jnp.zeros_like(theta), zero)


def probe(probing: Probing, here: Point) -> Array:
    """Where to look next: downhill, or upwards if there is no slope at all."""
    chosen = jnp.arange(len(here.theta), dtype=jnp.int32) == probing.coordinate
    return here.theta + jnp.where(chosen, jnp.where(here.gradient > 0, -1, 1) * probing.steps, 0)


def observe(probing: Probing, here: Point, there: Point, noise: Array) -> tuple[Probing, Array]:
    """Take in a probe. Also says whether to move to it."""
    chosen = jnp.arange(len(here.theta), dtype=jnp.int32) == probing.coordinate

    def pick(vector: Array) -> Array:
        return jnp.where(chosen, vector, 0).sum()

    step = pick(probing.steps)
    direction = jnp.where(pick(here.gradient) > 0, -1, 1)
    before, after = direction * pick(here.gradient), direction * pick(there.gradient)
    bend = step * jnp.abs(after - before)
    # The slope dies out on the way to a variance of zero; going on would only underflow it.
    faded = (before < 0) & (after <= 0) & (after > 0.02 * before)
    rose = there.loss > here.loss + noise + _WINDOW * _BEND
    too_long = ~there.finite() | (bend > _WINDOW * _BEND) | faded | rose
    too_short = ~too_long & (bend < _BEND / _WINDOW)
    short = jnp.where(too_short, step, probing.short)
    long = jnp.where(too_long, step, probing.long)
    bracketed = (short > 0) & jnp.isfinite(long)

    factor = jnp.clip(jnp.sqrt(_BEND / jnp.where(jnp.isfinite(bend), bend, jnp.inf)), 0.01, 100)
    guess = step * jnp.where(too_long, jnp.minimum(factor, 0.25), factor)
    guess = jnp.where(bracketed, jnp.sqrt(short) * jnp.sqrt(long), guess)
    narrow = (long < 1.002 * short) | (faded & (long < 2 * short))
    in_window = ~too_long & ~too_short
    done = (
        in_window | narrow | (probing.tries >= _TRIES) | (guess > jnp.finfo(step.dtype).max ** 0.4)
    )

    # A bracket means that the loss is far from quadratic: trust it no farther than the step.
    scale = jnp.where(in_window & ~bracketed, step / jnp.sqrt(bend), step)
    scale = jnp.where(in_window | bracketed | (before < 0), scale, 0)
    steeper = in_window & (after < before)
    move = done & there.finite() & ~faded & (after < 0) & (there.loss <= here.loss + noise)
    move &= steeper | (there.loss < here.loss - noise)
    shortfall = jnp.where(steeper, 1, (before * scale) ** 2 / 2)

    kept = jnp.where(in_window & ~bracketed, step, jnp.minimum(step, 4))
    following = Probing(
        probing.coordinate + done,
        jnp.where(done, 0, probing.tries + 1),
        jnp.where(done, 0, short),
        jnp.where(done, jnp.inf, long),
        jnp.where(chosen, jnp.where(done, kept, guess), probing.steps),
        jnp.where(chosen & done, scale, probing.scales),
        probing.shortfall + jnp.where(done, shortfall, 0),
    )
    return following, move
