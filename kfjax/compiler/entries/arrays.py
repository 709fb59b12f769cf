"""Arrays of entries, and the operations that only rearrange them.

One axis of an array may be too long to write out, or of a length that is not known yet. Its entries
are then held once, as functions of the graph's `time`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kfjax.compiler import tuning
from kfjax.compiler.entries.blocks import BlockGraph
from kfjax.compiler.entries.graph import Entry, Shape, Unsupported, where
from kfjax.compiler.entries.recursion import LoopGraph
from kfjax.compiler.xla.sizes import Size, at_most, is_symbolic


class EntryArray(NamedTuple):
    """`entries` has length 1 along the axis `time`, which stands for `length` steps.

    An array that is `looped` over has that shape, with 1 for time, and is held in a single entry:
    a block with the axes that are longer than 1, or a number that fills them.
    """

    entries: np.ndarray
    time: int | None = None
    length: Any = None
    looped: Shape | None = None

    @property
    def stored(self) -> Shape:
        """The shape of one step."""
        return self.looped or self.entries.shape

    @property
    def shape(self) -> tuple:
        """The shape of the array that these entries stand for."""
        return tuple(self.length if i == self.time else n for i, n in enumerate(self.stored))

    def with_entries(self, entries: Iterable[Entry]) -> "EntryArray":
        """An array of this shape, from as many of `entries` as that takes."""
        return self._replace(entries=objects(entries, self.entries.shape))


def objects(entries: Iterable[Entry], shape: Sequence[int]) -> np.ndarray:
    """As many of `entries` as fill this shape."""
    if (count := math.prod(shape)) > tuning.MOST_ENTRIES:
        raise Unsupported(f"it has an array of shape {tuple(shape)}")
    return np.fromiter(entries, object, count).reshape(shape)


def each(function: Callable[..., Entry], *entries: np.ndarray) -> np.ndarray:
    """`function` of each entry, with broadcasting."""
    if (count := np.broadcast(*entries).size) > 4 * tuning.MOST_ENTRIES:
        raise Unsupported(f"it has an operation on {count:,} numbers")
    with np.errstate(all="ignore"):  # constants that are folded may be infinite
        return np.asarray(np.frompyfunc(function, len(entries), 1)(*entries), object)


def at(graph: LoopGraph, a: EntryArray, step: Entry) -> np.ndarray:
    return objects(graph.at(a.entries.flat, step), a.entries.shape)


def longest_written_out(graph: LoopGraph) -> int:
    """Among large matrices, even a long axis may have been taken for time in error."""
    return tuning.LARGEST_MATRIX if isinstance(graph, BlockGraph) else tuning.LONGEST_WRITTEN_OUT


def written_out(graph: LoopGraph, a: EntryArray) -> EntryArray:
    """`a` with an entry for each step."""
    if a.time is None:
        return a
    if not at_most(a.length, longest_written_out(graph)):
        raise Unsupported("it mixes the steps of a long series")
    return EntryArray(
        np.concatenate([at(graph, a, graph.size(t)) for t in range(a.length)], a.time)
    )


def aligned(graph: LoopGraph, arrays: Sequence[EntryArray]) -> tuple[list[np.ndarray], tuple]:
    """The entries of arrays that are to meet entry by entry; and the time axis and its length."""
    timed = [a for a in arrays if a.time is not None]
    if not timed:
        return [a.entries for a in arrays], ()
    axis, length = timed[0].time or 0, timed[0].length

    def at_any_step(a: EntryArray) -> np.ndarray | None:
        if a.time is not None:
            return a.entries if a.time == axis else None
        if not a.entries.ndim or a.entries.shape[axis] == 1:
            return a.entries
        if not a.entries.size:
            return None
        first = a.entries.take([0], axis)  # a short series may have been written out in vain
        return first if all(x is y for x, y in np.broadcast(first, a.entries)) else None

    found = [entries for entries in map(at_any_step, arrays) if entries is not None]
    if len(found) == len(arrays):
        return found, (axis, length)
    return [written_out(graph, a).entries for a in arrays], ()


def elementwise(
    graph: LoopGraph, function: Callable[..., Entry], *arrays: EntryArray
) -> EntryArray:
    entries, time = aligned(graph, arrays)
    return EntryArray(each(function, *entries), *time)


def choose(index: Entry, choices: Sequence[np.ndarray]) -> np.ndarray:
    """``choices[index]``."""

    def unless_later(later: np.ndarray, i: int) -> np.ndarray:
        return each(functools.partial(where, index <= i), choices[i], later)

    return functools.reduce(unless_later, reversed(range(len(choices) - 1)), choices[-1])


def _is_a_series(graph: LoopGraph, size: int) -> bool:
    """Whether an axis is longer than any matrix, and about as long as the series."""
    known = graph.steps is not None and not is_symbolic(graph.steps)
    return known and size > tuning.LARGEST_MATRIX and abs(size - graph.steps) <= 2


def time_axis(graph: LoopGraph, shape: Sequence[Size], axes: Iterable[int]) -> int | None:
    """Which of these `axes` of a new array not to write out. A wrong guess only costs time."""
    axes = [i for i in axes if shape[i] != 1]
    longest = tuning.LONGEST_BLOCK if isinstance(graph, BlockGraph) else tuning.LONGEST_WRITTEN_OUT
    long = (i for i in axes if not at_most(shape[i], longest) or _is_a_series(graph, shape[i]))
    # Time comes first or after the runs, and never in the rows and columns of a matrix in lanes.
    early = (i for i in axes if i < 2 and len(shape) - i not in (2, 3) and not graph.scopes)
    like_time = (i for i in early if shape[i] == graph.steps)
    return next(long, next(like_time, None)) if graph.steps is not None else None


def stored_shape(shape: Sequence[Size], time: int | None) -> list[int]:
    """The shape of an array's entries."""
    stored = [1 if i == time else size for i, size in enumerate(shape)]
    if not all(at_most(size, tuning.MOST_ENTRIES) for size in stored):
        raise Unsupported(f"it has an array of shape {tuple(shape)}")
    return stored


def broadcast(
    graph: LoopGraph, a: EntryArray, shape: Sequence[Size], axes: Sequence[int]
) -> EntryArray:
    """`a`, whose axes become these `axes` of `shape`."""
    sizes = [1] * len(shape)
    for axis, size in zip(axes, a.entries.shape, strict=True):
        sizes[axis] = size
    new = (i for i, size in enumerate(sizes) if size == 1)
    time = time_axis(graph, shape, new) if a.time is None else axes[a.time]
    entries = np.broadcast_to(a.entries.reshape(sizes), stored_shape(shape, time))
    return EntryArray(entries) if time is None else EntryArray(entries, time, shape[time])


def transpose(a: EntryArray, order: Sequence[int]) -> EntryArray:
    time = None if a.time is None else list(order).index(a.time)
    return EntryArray(a.entries.transpose(order), time, a.length)


def reshape(graph: LoopGraph, a: EntryArray, shape: Sequence[Size]) -> EntryArray:
    """`a` in another shape, in which time may share an axis with what comes after it."""
    if a.time is None:
        return EntryArray(a.entries.reshape(shape))
    before, after = (math.prod(part) for part in (a.shape[: a.time], a.shape[a.time + 1 :]))
    time = next((i for i, n in enumerate(shape) if n != 1 and math.prod(shape[:i]) == before), None)
    width = None if time is None else math.prod(shape[time + 1 :])
    if time is None or not (after and at_most(width, tuning.MOST_ENTRIES)):
        return reshape(graph, written_out(graph, a), shape)
    assert width is not None
    t, rows = graph.time, a.entries.reshape(before, 1, after)
    if width % after == 0:  # several steps make one
        count = width // after
        steps = (at(graph, EntryArray(rows), t * count + i) for i in range(count))
        rows = np.concatenate(list(steps), 2)
    elif after % width == 0:  # one step makes several
        count = after // width
        whole = at(graph, EntryArray(rows), t / count)
        rows = choose(t.apply("rem", count), np.split(whole, count, 2))
    else:
        return reshape(graph, written_out(graph, a), shape)
    return EntryArray(rows.reshape(stored_shape(shape, time)), time, shape[time])


def reverse(graph: LoopGraph, a: EntryArray, axes: Sequence[int]) -> EntryArray:
    if a.time in axes:
        a = a._replace(entries=at(graph, a, graph.size(a.length - 1) - graph.time))
    return a._replace(entries=np.flip(a.entries, tuple(axes)))
