"""The one way to split a call's runs and join their results.

Chunks, groups of similar lengths and streamed batches are all `Parts`.
"""

import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from kfjax.compiler import aligned_empty
from kfjax.core.types import PyTree
from kfjax.data.arrays import to_host
from kfjax.runtime.threads import map_in_threads

Part = TypeVar("Part")
Other = TypeVar("Other")
Numbers = np.ndarray | slice  # of some runs among all


def edge_padded(array: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
    """`array`, with its last row repeated along each of its `leading` axes to make them so long."""
    if array.shape[: len(leading)] == leading:
        return array
    padded = aligned_empty((*leading, *array.shape[len(leading) :]), array.dtype)
    inside = tuple(map(slice, array.shape[: len(leading)]))
    padded[inside] = array
    for axis in reversed(range(len(leading))):
        end = array.shape[axis]
        padded[(*inside[:axis], slice(end, None))] = padded[(*inside[:axis], slice(end - 1, end))]
    return padded


class _Gathered:
    """An array for all runs, which threads fill part by part."""

    def __init__(self, runs: int, like: np.ndarray) -> None:
        self._array = aligned_empty((runs, *like.shape[1:]), like.dtype)
        self._of_other_shapes: list[tuple[Numbers, np.ndarray]] = []

    def add(self, numbers: Numbers, rows: np.ndarray) -> None:
        if rows.shape[1:] == self._array.shape[1:]:
            self._array[numbers] = rows
        else:
            self._of_other_shapes.append((numbers, rows))

    def whole(self) -> np.ndarray:
        """Rows that are shorter than others, as a fit's history may be, repeat their last entry."""
        array = self._array
        for numbers, rows in self._of_other_shapes:
            shape = tuple(map(max, array.shape[1:], rows.shape[1:]))
            array = edge_padded(array, (len(array), *shape))
            array[numbers] = edge_padded(rows, (len(rows), *shape))
        return array


class Parts(Generic[Part]):
    """So many `runs` in parts, each with the numbers of its runs.

    The parts may be read anew at each pass. Several `threads` need them as a sequence.
    """

    def __init__(self, parts: Iterable[tuple[Any, Part]], runs: int, threads: int = 1) -> None:
        self._parts, self.runs, self._threads = parts, runs, threads

    def __iter__(self) -> Iterator[tuple[Any, Part]]:
        return iter(self._parts)

    def map(self, work: Callable[[Any, Part], Other]) -> list[Other]:
        """`work(numbers, part)` for each part, in their order."""
        if self._threads == 1:
            return [work(numbers, part) for numbers, part in self]
        assert isinstance(self._parts, Sequence)
        return map_in_threads(lambda item: work(*item), self._parts, self._threads)

    def prepared(self, prepare: Callable[[Any, Part], Other]) -> "Parts[Other]":
        """These runs, with `prepare(numbers, part)` made once and kept in place of each part."""
        parts: Any = copy.copy(self)
        parts._parts = [(numbers, prepare(numbers, part)) for numbers, part in self]
        return parts

    def rows_of(self, tree: PyTree, numbers: Numbers) -> PyTree:
        """A part's share of arrays that lead with all runs."""
        return jax.tree.map(lambda array: array[numbers], to_host(tree))

    def join(
        self,
        work: Callable[[Any, Part], PyTree],
        lead_with_runs: Callable[[PyTree], Sequence[bool]] | None = None,
    ) -> PyTree:
        """The results of `work(numbers, part)` for all runs, in their order and in NumPy.

        `lead_with_runs(results)` may say that some arrays are instead the same for every part.
        Each part's results are let go as soon as they are stored.
        """
        lock, gathered = threading.Lock(), list[Any]()

        def store(numbers: Numbers, part: Part) -> Any:
            results = to_host(work(numbers, part))
            leaves, structure = jax.tree.flatten(results)
            arrays = list(map(np.asarray, leaves))
            with lock:
                if not gathered:
                    flags = lead_with_runs(results) if lead_with_runs else [True] * len(arrays)
                    pairs = zip(arrays, flags, strict=True)
                    gathered.extend(_Gathered(self.runs, a) if flag else a for a, flag in pairs)
            for target, array in zip(gathered, arrays, strict=True):
                if isinstance(target, _Gathered):
                    target.add(numbers, self._without_spare_runs(array, numbers))
            return structure

        structure = self.map(store)[0]
        return structure.unflatten(a.whole() if isinstance(a, _Gathered) else a for a in gathered)

    def _without_spare_runs(self, rows: np.ndarray, numbers: Numbers) -> np.ndarray:
        return rows[: self.runs - numbers.start] if isinstance(numbers, slice) else rows
