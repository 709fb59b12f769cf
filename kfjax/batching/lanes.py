"""From marked fields to the one array layout that inner code sees."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax.inputs.axes import with_both_axes
from kfjax.inputs.fields import COVARIANCES
from kfjax.linalg import matmul, symmetrize


def canonical(field: Any, dtype: Any = None) -> Any:
    """A field as ``(runs, steps, rows, cols, 1)``; an axis that it lacks has length 1.

    The last axis is the lane of `kfjax.linalg`, so its kernels apply as they are.
    """
    if field is None:
        return None
    array = jnp.asarray(with_both_axes(field))
    array = array if dtype is None else array.astype(dtype)
    return array.reshape(array.shape + (1,) * (5 - array.ndim))


def canonical_fields(fields: dict[str, Any], names: str, dtype: Any) -> list[Any]:
    """The fields in the space-separated `names`, with covariances exactly symmetric."""
    arrays = {name: canonical(fields.get(name), dtype) for name in names.split()}
    return [
        symmetrize(array) if name in COVARIANCES and array is not None else array
        for name, array in arrays.items()
    ]


def known_term(matrix: Array | None, u: Array | None, constant: Array | None) -> Array | None:
    """``matrix u + constant``, of whichever parts are there."""
    return constant if matrix is None or u is None else matmul(matrix, u, constant)


def _swap(array: Array, rows: int) -> Array:
    """The transpose of `array` as a matrix, which XLA does faster than one of more axes."""
    matrix = array.reshape(rows, array.size // max(rows, 1))
    return matrix.T


def into_lanes(array: Array) -> Array:
    """Canonical ``(runs, steps, rows, cols, 1)`` to ``(steps, rows, cols, runs)``."""
    return _swap(array, len(array)).reshape(*array.shape[1:-1], len(array))


def out_of_lanes(array: Array) -> Array:
    """Lanes back to the front."""
    return _swap(array, math.prod(array.shape[:-1])).reshape(array.shape[-1], *array.shape[:-1])
