"""Products with a matrix whose zeros are known, in code that does not grow with its size."""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.core.linalg.products import Matrix, diagonal, transpose

_MOST_LINES = 12


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SparsityPattern:
    """Lines that hold all nonzero entries. A companion matrix has a diagonal and a row."""

    diagonals: tuple[int, ...]  # column less row
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    @property
    def lines(self) -> int:
        return len(self.diagonals) + len(self.rows) + len(self.columns)

    @property
    def T(self) -> "SparsityPattern":
        return SparsityPattern(tuple(-k for k in self.diagonals), self.columns, self.rows)


def find_pattern(nonzero: np.ndarray) -> SparsityPattern | None:
    """The lines that cover the `nonzero` entries, greedily; None unless they leave most out."""
    i, j = np.nonzero(nonzero)
    lines: list[list[int]] = [[], [], []]
    while len(i):
        if sum(map(len, lines)) >= min(_MOST_LINES, 0.45 * min(nonzero.shape)):
            return None
        labels = j - i, i, j
        tallies = [np.unique(label, return_counts=True) for label in labels]
        kind = int(np.argmax([counts.max() for _, counts in tallies]))
        lines[kind].append(int(tallies[kind][0][tallies[kind][1].argmax()]))
        i, j = (a[labels[kind] != lines[kind][-1]] for a in (i, j))
    return SparsityPattern(*(tuple(sorted(of_kind)) for of_kind in lines)) if any(lines) else None


def _part(a: Array, first: int, count: int, axis: int) -> Array:
    return lax.slice_in_dim(a, first, first + count, axis=a.ndim + axis)


@functools.partial(jax.jit, static_argnums=(2, 3), inline=True)
def _product(a: Array, b: Array, pattern: SparsityPattern, axis: int) -> Array:
    """`a` applied along an `axis` of `b`: ``a b`` for its rows (-3), ``b aᵀ`` for its columns."""
    a, b = (lax.expand_dims(x, range(max(a.ndim, b.ndim) - x.ndim)) for x in (a, b))
    height, width = a.shape[-3:-1]

    def along(column: Array) -> Array:
        return column if axis == -3 else transpose(column)

    def flags(values: np.ndarray) -> Array:
        return along(jnp.asarray(values).reshape((1,) * (a.ndim - 3) + (-1, 1, 1)))

    terms = [along(_part(a, j, 1, -2)) * _part(b, j, 1, axis) for j in pattern.columns]
    for k in pattern.diagonals:
        row, column = max(-k, 0), max(k, 0)
        count = min(height - row, width - column)
        entries = along(diagonal(_part(_part(a, row, count, -3), column, count, -2)))
        entries = jnp.where(flags(np.isin(column + np.arange(count), pattern.columns)), 0, entries)
        edges = [(0, 0)] * a.ndim
        edges[axis] = row, height - row - count
        terms.append(jnp.pad(entries * _part(b, column, count, axis), edges))
    total = functools.reduce(operator.add, terms) if terms else 0
    for i in pattern.rows:
        row_of_a = Matrix(_part(a, i, 1, -3))
        whole = row_of_a @ Matrix(b) if axis == -3 else Matrix(b) @ row_of_a.T
        total = jnp.where(flags(np.arange(height) == i), whole.stored(), total)
    return jnp.asarray(total)


class Sparse(Matrix):
    """A `Matrix` that is zero outside its `pattern`."""

    def __init__(self, array: Array, pattern: SparsityPattern, transposed: bool = False) -> None:
        super().__init__(transpose(array) if transposed else array)
        self._untransposed, self._pattern, self._transposed = array, pattern, transposed

    @property
    def T(self) -> "Sparse":
        return Sparse(self._untransposed, self._pattern, not self._transposed)

    def _apply(self, other: Matrix, axis: int) -> Matrix:
        pattern = self._pattern.T if self._transposed else self._pattern
        return Matrix(_product(self.array, other.stored(), pattern, axis), True)

    def __matmul__(self, other: Matrix) -> Matrix:
        return self._apply(other, -3)

    def __rmatmul__(self, other: Matrix) -> Matrix:
        return self.T._apply(other, -2)


def with_pattern(array: Array, pattern: SparsityPattern | None) -> Matrix:
    return Matrix(array) if pattern is None else Sparse(array, pattern)
