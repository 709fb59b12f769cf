"""Moving the axis of runs to the back, where kernels vectorise over it, and forward again."""

import math

from jax import Array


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
