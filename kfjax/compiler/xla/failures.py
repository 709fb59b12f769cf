"""A derivative that is NaN for a failed run, but only for whoever asks for that run's."""

import jax.numpy as jnp
from jax import Array


def nan_if_used(change: Array, failed: Array) -> Array:
    """The tangent `change`, NaN where `failed`; in reverse mode, only if its cotangent is not 0.

    Multiplying by NaN would do the first, but 0 × NaN would then spoil the other runs' gradient.
    A product with huge finite factors leaves 0 alone and overflows for any other number, and the
    sum of two such products with opposite signs is then NaN.
    """
    huge = jnp.finfo(change.dtype).max
    up, down = change, -change
    for _ in range(3):  # the `where` keeps XLA from multiplying the factors together first
        up, down = (jnp.where(failed, huge * each, 0) for each in (up, down))
    # A constant NaN would be kept for the backward pass, where `jax.debug_nans` would find it.
    return jnp.where(failed, jnp.where(failed, jnp.nan, 0).astype(change.dtype), change) + (
        up + down
    )
