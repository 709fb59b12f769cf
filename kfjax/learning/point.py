"""What the optimisers share: a point of the objective, and branches for NumPy and for JAX.

In NumPy a branch can skip work. Traced, it can't.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace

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


def choose(condition: AnyArray | np.bool_, a: Any, b: Any) -> Any:
    if isinstance(condition, _NUMPY):
        return a if condition else b
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def only_if(condition: AnyArray | np.bool_, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`choose`, for a first branch that is worth skipping."""
    if isinstance(condition, _NUMPY) and not condition:
        return otherwise
    return choose(condition, compute(), otherwise)


def with_types_of(old: Any, new: Any) -> Any:
    """`new`, a nest of named tuples, with the dtypes of `old`. What they share is passed over."""
    if new is old:
        return new
    if isinstance(old, tuple):
        return type(old)(*map(with_types_of, old, new))
    if type(new) is type(old) and isinstance(new, _NUMPY) and new.dtype == old.dtype:
        return new
    in_numpy = isinstance(new, (*_NUMPY, int, float)) and isinstance(old, _NUMPY)
    return (np if in_numpy else jnp).asarray(new, old.dtype)[()]
