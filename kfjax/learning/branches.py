"""Branches for code that runs both in NumPy, where it can skip work, and traced, where it can't."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")
_NUMPY = np.ndarray, np.generic


def choose(condition: Any, a: Tree, b: Tree) -> Tree:
    """`a` if the scalar `condition` holds, else `b`."""
    if isinstance(condition, _NUMPY):
        return a if condition else b
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def only_if(condition: Any, compute: Callable[[], Any], otherwise: Tree) -> Tree:
    """`choose`, for a first branch that is worth skipping."""
    if isinstance(condition, _NUMPY) and not condition:
        return otherwise
    return choose(condition, compute(), otherwise)
