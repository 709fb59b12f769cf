"""Moving the axis of runs to the back, where kernels vectorise over it, and forward again."""

import math

import jax
from jax import Array

from kfjax.compiler.xla.modes import entrywise, may_be_accelerated
from kfjax.core.types import PyTree


def _swap(array: Array, axes: int) -> Array:
    """The first `axes` moved to the back.

    A CPU does it faster as a matrix's transpose. On a TPU that would copy what is otherwise free.
    """
    if entrywise.value or may_be_accelerated():
        return array.transpose(*range(axes, array.ndim), *range(axes))
    front, back = array.shape[:axes], array.shape[axes:]
    return array.reshape(math.prod(front), math.prod(back)).T.reshape(*back, *front)


def into_lanes(tree: PyTree) -> PyTree:
    """Each array from ``(runs, steps, rows, cols, 1)`` to ``(steps, rows, cols, runs)``."""
    return jax.tree.map(lambda a: _swap(a.reshape(a.shape[:-1]), 1), tree)


def out_of_lanes(tree: PyTree) -> PyTree:
    """Each array with its lanes back at the front."""
    return jax.tree.map(lambda a: _swap(a, a.ndim - 1), tree)
