"""Where a large matrix may be nonzero, whatever numbers it holds."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.modes import entrywise
from kfjax.core.linalg.products import Matrix

_MOST_LINES = 12


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SparsityPattern:
    """Lines that hold all nonzero entries. A companion matrix has a diagonal and a row."""

    diagonals: tuple[int, ...]  # column less row
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    def flags(self, height: int, width: int) -> np.ndarray:
        """The entries that lie on the lines."""
        i, j = np.indices((height, width))
        return np.isin(j - i, self.diagonals) | np.isin(i, self.rows) | np.isin(j, self.columns)


def find_pattern(nonzero: np.ndarray) -> SparsityPattern | None:
    """The lines that cover the `nonzero` entries, greedily; None unless they leave most out."""
    i, j = np.nonzero(nonzero)
    lines: list[list[int]] = [[], [], []]
    most = math.ceil(min(_MOST_LINES, 0.45 * min(nonzero.shape)))
    while len(i):
        if len(i) > (most - sum(map(len, lines))) * max(nonzero.shape):
            return None
        labels = j - i, i, j
        tallies = [np.unique(label, return_counts=True) for label in labels]
        kind = int(np.argmax([counts.max() for _, counts in tallies]))
        lines[kind].append(int(tallies[kind][0][tallies[kind][1].argmax()]))
        i, j = (a[labels[kind] != lines[kind][-1]] for a in (i, j))
    return SparsityPattern(*(tuple(sorted(of_kind)) for of_kind in lines)) if any(lines) else None


def with_pattern(array: Array, pattern: SparsityPattern | None) -> Matrix:
    """A matrix that is zero outside its `pattern`. A kernel is told so, and passes over those."""
    if pattern is None or not entrywise.value:
        return Matrix(array)
    return Matrix(jnp.where(pattern.flags(*array.shape[-3:-1])[..., None], array, 0))
