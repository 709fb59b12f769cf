"""Diagonal matrices by their entries alone, so that a large model takes memory linear in n."""

from typing import Any

import numpy as np

from kfjax.core.records import Compact, Record
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace_for, on_device
from kfjax.data.axes import core_shape, value_of, with_marks_of

# A nonlinear model with more states keeps its diagonal matrices so. That decides the leaves of its
# pytree, so it is no matter of tuning.
LARGEST_DENSE = 1000


def diagonal_matrix(entries: AnyArray) -> Any:
    """The matrices with these `entries`, along the last axis, on their diagonals."""
    xp = namespace_for(entries)
    size = entries.shape[-1]
    on_diagonal = xp.eye(size, dtype=bool).reshape((1,) * (entries.ndim - 1) + (size, size))
    return xp.where(on_diagonal, xp.asarray(entries)[..., None], 0)


class Diagonal(Compact):
    """A diagonal matrix. In a model its entries are marked as the matrix would be."""

    entries: Any

    def expanded(self, _: Record | None = None) -> Any:
        """The whole matrix, under the same markers."""
        entries = value_of(self.entries)
        return with_marks_of(self.entries, on_device(diagonal_matrix(entries), entries.dtype))


def entries_of(field: object) -> Any:
    """The marked array that a field is stored as."""
    return field.entries if isinstance(field, Diagonal) else field


def size_of(matrix: object) -> int:
    """The number of columns of a matrix, stored whole or as a `Diagonal`."""
    return core_shape(entries_of(matrix))[-1]


def variances_of(cov: object) -> np.ndarray:
    """The diagonal of a concrete covariance at each step of each run, however it is stored."""
    values = np.asarray(value_of(entries_of(cov)))
    return values if isinstance(cov, Diagonal) else np.diagonal(values, axis1=-2, axis2=-1)
