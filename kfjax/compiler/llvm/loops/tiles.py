"""The tiles in which a product is computed, and the terms that each of them needs."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

Flags = tuple[bytes, tuple[int, ...]]  # a matrix of them, and its shape

_LATENCY = 4  # cycles of a multiply-add, of which two start in each cycle, as do two loads
_TILE_OVERHEAD = 14  # cycles
_LONGEST_SIDE = 8


class Tiling(NamedTuple):
    """Tiles of so many `rows` and `vectors`. The last of a row or a column overlaps its neighbour.

    Each row of the `table` has a tile's first row and column, and the start and the end of its
    terms. Those are numbers along the inner axis; or, if there is a list of `terms`, places in it.
    """

    rows: int
    vectors: int
    table: np.ndarray
    terms: np.ndarray | None


def _starts(count: int, size: int) -> np.ndarray:
    return np.minimum(np.arange(0, count, size), count - size)


def _any_in_tiles(flags: np.ndarray, size: int) -> np.ndarray:
    """For each tile of so many rows, the columns in which any flag is set."""
    counts = np.concatenate([np.zeros((1, flags.shape[1]), int), flags.cumsum(0)])
    starts = _starts(len(flags), size)
    return counts[starts + size] > counts[starts]


def tiling(a: np.ndarray, b: np.ndarray, width: int, sums: int, lower: bool) -> Tiling:
    """The quickest tiles for a product of matrices that are nonzero where `a` and `b` say.

    Args:
        a: The flags of the first factor.
        b: Those of the second.
        width: The columns in a vector.
        sums: The vectors that registers can hold beside the factors' entries.
        lower: Whether the lower triangle is all that is needed.
    """
    return _tiling(*((flags.tobytes(), flags.shape) for flags in (a, b)), width, sums, lower)


@functools.lru_cache(256)  # a program has many products of the same kind
def _tiling(first: Flags, second: Flags, width: int, sums: int, lower: bool) -> Tiling:
    a, b = (np.frombuffer(content, bool).reshape(shape) for content, shape in (first, second))
    b = np.logical_or.reduceat(b, np.arange(0, b.shape[1], width), 1).T  # by vectors, then terms
    sides = (range(1, min(len(flags), _LONGEST_SIDE) + 1) for flags in (a, b))
    sizes = [(r, v) for r, v in itertools.product(*sides) if r * v + v <= sums]
    by_row = {r: _any_in_tiles(a, r).astype(np.float32) for r in {r for r, _ in sizes}}
    by_column = {v: _any_in_tiles(b, v).astype(np.float32) for v in {v for _, v in sizes}}

    def needed(rows: int, vectors: int) -> np.ndarray:
        last_rows, first_columns = (
            _starts(len(a), rows) + rows - 1,
            _starts(len(b), vectors) * width,
        )
        return (last_rows[:, None] >= first_columns) | (not lower)

    def cycles(size: tuple[int, int]) -> float:
        (rows, vectors), wanted = size, needed(*size)
        terms = (by_row[rows] @ by_column[vectors].T)[wanted].sum()
        each_term = max(rows * vectors / 2, (rows + vectors) / 1.5, _LATENCY) + 0.25
        return terms * each_term + wanted.sum() * (_TILE_OVERHEAD + rows * vectors)

    rows, vectors = min(sizes, key=cycles)
    i, j = np.nonzero(needed(rows, vectors))
    corners = _starts(len(a), rows)[i], _starts(len(b), vectors)[j] * width
    used = by_row[rows][i] * by_column[vectors][j] > 0
    counts, firsts = used.sum(1), used.argmax(1)
    ends = np.where(counts, used.shape[1] - used[:, ::-1].argmax(1), 0)
    if (ends - firsts).sum() <= 1.1 * counts.sum():
        return Tiling(rows, vectors, np.stack([*corners, firsts, ends], 1), None)
    kinds, kind = np.unique(used, axis=0, return_inverse=True)
    ends = kinds.sum(1).cumsum()[kind.ravel()]
    return Tiling(rows, vectors, np.stack([*corners, ends - counts, ends], 1), np.nonzero(kinds)[1])
