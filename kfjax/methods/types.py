"""Names for the types that recur in the mathematics."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array

from kfjax.core.types import AnyArray, PyTree

# A belief as fields of a model: m0 and P0, and any E, root or step. None is the model's own.
Prior: TypeAlias = dict[str, Any] | None
# A mean and its covariance.
Moments: TypeAlias = tuple[Array, Array]
# The index t of a step: one number, or one for each run.
StepIndex: TypeAlias = int | AnyArray
# From a carry and a row, the next carry and that step's outputs.
Step: TypeAlias = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
# ``apply(A, x, addend)``: `matmul` for vectors, and `sandwich` for covariances.
Transport: TypeAlias = Callable[[Array, Array, Array | None], Array]
