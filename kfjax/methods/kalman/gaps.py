"""Missing sensors, as zeros that the equations pass over."""

import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import transpose


def observed(mask: Array | None, rows: Array) -> Array:
    """`rows` with zeros for the missing sensors."""
    return rows if mask is None else jnp.where(mask, rows, 0)


def observed_block(mask: Array | None, cov: Array) -> Array:
    """`cov` with zero rows and columns for the missing sensors."""
    return cov if mask is None else jnp.where(mask & transpose(mask), cov, 0)
