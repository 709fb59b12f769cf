"""Telling from its innovations that an ensemble has lost the truth.

Each sensor has two of Page's cumulative tests (Continuous inspection schemes, 1954). They sum the
log-likelihood ratio of a lost ensemble against a sound one, and start again whenever it is below 0.
One looks for innovations that are far too large. The other looks for a lasting bias of several
times the ensemble's spread, which the sensor's own noise would hide from the first.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.linalg.factors import inverse_or_zero
from kfjax.methods.sampling.analysis import Readings

ROWS = 3  # of the evidence: the recent mean of the innovations, and the sums of the two tests
_ENOUGH = 30.0  # nats; a sound ensemble reaches so many about once in exp(30) readings
_MOST_OF_ONE = 3.0  # nats, so that a few wild readings are not enough
_WILDEST = 5.0  # standard deviations
_TOO_LARGE = 25.0  # times the predicted variance
_TOO_BIASED = 3.0  # spreads
_MEMORY = 20  # readings


def weigh_innovations(evidence: Array, readings: Readings, mask: Array | None) -> Array:
    """The `evidence` after one more reading, with a column for each sensor."""
    Y, noise, innovations = lax.stop_gradient(readings)
    spread = (Y**2).sum(1)
    weights = inverse_or_zero(spread + noise[:, 0], 0 * spread)
    z = jnp.clip(innovations[:, 0] * jnp.sqrt(weights), -_WILDEST, _WILDEST)
    recent = evidence[0]
    bias = jnp.where(recent**2 > _TOO_BIASED**2 * spread * weights, recent, 0)
    of_size = (z**2 * (1 - 1 / _TOO_LARGE) - math.log(_TOO_LARGE)) / 2
    # Without a bias that counts, what was held against the ensemble fades.
    of_bias = jnp.where(bias == 0, -evidence[2] / _MEMORY, bias * (z - bias / 2))
    sums = jnp.maximum(evidence[1:] + jnp.minimum(jnp.stack([of_size, of_bias]), _MOST_OF_ONE), 0)
    following = jnp.concatenate([(recent + (z - recent) / _MEMORY)[None], sums])
    return following if mask is None else jnp.where(mask.T, following, evidence)


def is_lost(evidence: Array) -> Array:
    return evidence[1:].max() > _ENOUGH
