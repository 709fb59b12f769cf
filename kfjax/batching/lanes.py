"""Moving the axis of runs to the back, where kernels vectorise over it, and forward again."""

import math

from jax import Array


def _swap(array: Array, axes: int) -> Array:
    """The first `axes` moved to the back, as a matrix's transpose, which XLA does faster."""
    front, back = array.shape[:axes], array.shape[axes:]
    return array.reshape(math.prod(front), math.prod(back)).T.reshape(*back, *front)


def into_lanes(array: Array) -> Array:
    """Canonical ``(runs, steps, rows, cols, 1)`` to ``(steps, rows, cols, runs)``."""
    return _swap(array.reshape(array.shape[:-1]), 1)


def out_of_lanes(array: Array) -> Array:
    """Lanes back to the front."""
    return _swap(array, array.ndim - 1)
