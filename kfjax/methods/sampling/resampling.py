"""Systematic resampling, what it does to a sample's diversity, and a kernel that restores that."""

import math

import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import psd_root, with_value
from kfjax.methods.sampling.moments import dot


def pick_ancestors(sums: Array, offset: Array) -> tuple[Array, Array]:
    """The particle under each of ``(k + offset) / size``, and where each one's first copy is.

    `sums` are the running sums of the weights.
    """
    size = len(sums)
    ends = jnp.ceil(sums * (size / sums[-1]) - offset).astype(jnp.int32)
    # A particle's place is the number of those whose copies end at it or before.
    passed = (
        jnp.zeros(size, jnp.int32).at[ends[:-1]].add(1, mode="drop", wrap_negative_indices=False)
    )
    first_copies = jnp.concatenate([jnp.zeros(1, jnp.int32), ends[:-1]])
    return jnp.cumsum(passed, dtype=jnp.int32), first_copies


def take(rows: Array, places: Array) -> Array:
    """The entries at `places` along the last axis, indexed as one row lest XLA transpose them."""
    if rows.ndim == 2:
        places = places[None] + rows.shape[1] * jnp.arange(len(rows), dtype=places.dtype)[:, None]
    return rows.ravel().at[places].get(mode="clip", wrap_negative_indices=False)


def equal_log_weights(log_weights: Array, ancestors: Array) -> Array:
    """``−log size`` for each copy, with its ancestor's derivative.

    That stands for how the chance of being picked changes, without which a gradient would be biased
    at any size (Ścibior and Wood, Differentiable particle filtering without modifying the forward
    pass, 2021).
    """
    inherited = take(log_weights, ancestors)
    # Not a constant, which JAX 0.10's `vmap` of a condition would leave off a mesh's explicit axes.
    equal = (ancestors >= 0).astype(inherited.dtype) * -math.log(len(ancestors))
    return with_value(inherited, equal)


def jitter(deviations: Array, cov: Array, bandwidth: Array, white: Array) -> Array:
    """What to add to each copy, which is `deviations` from the mean, to draw it from a kernel.

    Its width is `bandwidth` times the best for a Gaussian (Silverman, 1986). The copies are drawn
    towards the mean by as much as keeps their covariance (West, 1993), up to that best width.
    """
    states, size = deviations.shape
    best = (4 / (size * (states + 2))) ** (1 / (states + 4))
    shrinkage = 1 - jnp.sqrt(1 - (best * jnp.minimum(bandwidth, 1)) ** 2)
    root = bandwidth * best * psd_root(cov[..., None])[..., 0]
    return dot(root, white) - shrinkage * deviations
