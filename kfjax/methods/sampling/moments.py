"""The spread of a sample, from each member's deviation from the mean."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from kfjax.models.spaces import average

dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def variances(deviations: Array, weights: Array | None) -> Array:
    """Of each row. Without weights they are the unbiased ones, as an ensemble's are."""
    if weights is None:
        return (deviations**2).sum(-1) / (deviations.shape[-1] - 1)
    return average(deviations**2, weights)[..., 0]


def covariance(deviations: Array, weights: Array | None) -> Array:
    """Likewise, between all rows."""
    scale = 1 / (deviations.shape[-1] - 1) if weights is None else weights[..., None, :]
    product = dot(deviations * scale, deviations.mT)
    return (product + product.mT) / 2
