"""The mean and the spread of a sample, in which some rows may be angles."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.methods.kalman.nonlinear.linearization import Indices, wrap

dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def _average(rows: Array, weights: Array | None) -> Array:
    if weights is None:
        return rows.mean(-1, keepdims=True)
    return (rows * weights[..., None, :]).sum(-1, keepdims=True)


def centre(sample: Array, weights: Array | None, periodic: Indices) -> tuple[Array, Array]:
    """The mean, as a column, and each member's deviation from it. Any `weights` add up to 1.

    Sums are taken about one member, so a state that all members agree on has no spread at all.
    """
    origin = lax.stop_gradient(sample[..., :1])
    if periodic:
        rows = np.array(periodic)
        angles = lax.stop_gradient(sample[..., rows, :]) - origin[..., rows, :]
        sin, cos = (_average(part(angles), weights) for part in (jnp.sin, jnp.cos))
        origin = origin.at[..., rows, :].add(lax.stop_gradient(jnp.arctan2(sin, cos)))
    offsets = wrap(sample - origin, periodic, -2)
    shift = _average(offsets, weights)
    return wrap(origin + shift, periodic, -2), offsets - shift


def variances(deviations: Array, weights: Array | None) -> Array:
    """Of each row. Without weights they are the unbiased ones, as an ensemble's are."""
    if weights is None:
        return (deviations**2).sum(-1) / (deviations.shape[-1] - 1)
    return _average(deviations**2, weights)[..., 0]


def covariance(deviations: Array, weights: Array | None) -> Array:
    """Likewise, between all rows."""
    scale = 1 / (deviations.shape[-1] - 1) if weights is None else weights[..., None, :]
    product = dot(deviations * scale, deviations.mT)
    return (product + product.mT) / 2
