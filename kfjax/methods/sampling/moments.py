"""The spread of a sample, from each member's deviation from the mean."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from kfjax.models.spaces import average

dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def variances(deviations: Array, weights: Array | None) -> Array:
    """The variance of each row. Without weights it is the unbiased one, as an ensemble's is."""
    if weights is None:
        return (deviations**2).sum(-1) / (deviations.shape[-1] - 1)
    return average(deviations**2, weights)[..., 0]


def covariance(deviations: Array, weights: Array | None) -> Array:
    """The covariance between the rows. Without weights it is the unbiased one."""
    scale = 1 / (deviations.shape[-1] - 1) if weights is None else weights[..., None, :]
    product = dot(deviations * scale, deviations.mT)
    return (product + product.mT) / 2
