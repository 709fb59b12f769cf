"""Moving the axis of runs to the back, where kernels vectorise over it, and forward again."""

import math

from jax import Array

from kfjax.xla.modes import may_be_accelerated


def _swap(array: Array, axes: int) -> Array:
    """The first `axes` moved to the back.

    A CPU does it faster as a matrix's transpose. On a TPU that would copy what is otherwise free.
    """
    if may_be_accelerated():
        return array.transpose(*range(axes, array.ndim), *range(axes))
    front, back = array.shape[:axes], array.shape[axes:]
    return array.reshape(math.prod(front), math.prod(back)).T.reshape(*back, *front)


def into_lanes(array: Array) -> Array:
    """Canonical ``(runs, steps, rows, cols, 1)`` to ``(steps, rows, cols, runs)``."""
    return _swap(array.reshape(array.shape[:-1]), 1)


def out_of_lanes(array: Array) -> Array:
    """Lanes back to the front."""
    return _swap(array, array.ndim - 1)
