"""What the optimisers share: a point of the objective, and branches for NumPy and for JAX.

In NumPy a branch can skip work. Traced, it can't.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace

Tree = TypeVar("Tree")
_NUMPY = np.ndarray, np.generic


class Point(NamedTuple):
    """A place in θ, and what the objective is there."""

    theta: Array
    loss: Array
    gradient: Array
    log_likelihood: Array
    accurate: Array  # rounding has not spoiled the likelihood

    def finite(self) -> Array:
        xp = namespace(self.gradient)
        return xp.isfinite(self.loss) & xp.isfinite(self.gradient).all()


def choose(condition: AnyArray | np.bool_, a: Tree, b: Tree) -> Tree:
    if isinstance(condition, _NUMPY):
        return a if condition else b
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def only_if(condition: AnyArray | np.bool_, compute: Callable[[], Any], otherwise: Tree) -> Tree:
    """`choose`, for a first branch that is worth skipping."""
    if isinstance(condition, _NUMPY) and not condition:
        return otherwise
    return choose(condition, compute(), otherwise)
