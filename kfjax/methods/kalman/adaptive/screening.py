"""Readings that say less of the noise than they seem to: wild ones, and those that only repeat.

A wild reading is taken for an outlier unless others came shortly before it, which is how a real
change shows. A sensor that rounds, or is stuck, repeats its reading, and so seems to have no noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax.methods.kalman.adaptive.scoring import NoiseHistory

WILD = 5.0  # standard deviations
# Wild readings are counted with this fading. Up to three in a row stay within the limit.
_FADING, _MOST_OUTLIERS = 0.8, 2.0
# The count at the start. Until eight readings have fitted, the model is likelier wrong than they.
_UNPROVEN = 10.0
_MOST_REPEATS = 100  # that teach, and no more than the memory is long
FIELDS = "surprised", "last_y", "equal", "resolution"  # those of `NoiseHistory` that are kept here


class Screened(NamedTuple):
    """What to make of a step's readings."""

    rejected: Array  # the step is an outlier, and counts as a gap
    changing: Array  # wild readings have been too many for outliers
    repeated: Array  # for each sensor
    stuck: Array  # it has repeated itself for too long to teach any more


def screen(
    history: NoiseHistory, y: Array, seen: Array, innovation: Array, z: Array, forget: Array
) -> tuple[NoiseHistory, Screened]:
    """The history's `FIELDS` after the readings y, whose innovation is z when whitened."""
    change, started = jnp.abs(y - history.last_y), history.equal > 0
    repeated, changed = seen & started & (change == 0), seen & started & (change > 0)
    finer = changed & ((history.resolution == 0) | (change < history.resolution))
    resolution = jnp.where(finer, change, history.resolution)
    # One step of a sensor's last digit is no outlier, however rare. Only repeats show such a digit.
    digit = jnp.where(history.equal > 1, resolution, history.resolution)
    wild = seen & (jnp.abs(z) > WILD) & (jnp.abs(innovation) > 1.5 * digit)
    wild = wild.any(-3, keepdims=True) & jnp.isfinite(z).all(-3, keepdims=True)

    count = jnp.where(started.any(-3, keepdims=True), history.surprised, _UNPROVEN)
    changing = count > _MOST_OUTLIERS
    equal = jnp.where(repeated, jnp.minimum(history.equal, _MOST_REPEATS) + 1, 1)
    stuck = repeated & ((equal > _MOST_REPEATS) | ((equal - 1) * (1 - forget) > 1))
    following = history._replace(
        surprised=jnp.where(seen.any(-3, keepdims=True), _FADING * count + wild, count),
        last_y=jnp.where(seen, y, history.last_y),
        equal=jnp.where(seen, equal, history.equal),
        resolution=resolution,
    )
    return following, Screened(wild & ~changing, changing, repeated, stuck)
