"""Arrays that are looped over, each held in one block, and the operations that rearrange them.

Time stays outside a block. An operation that acts along time does so on the single entry, by the
functions for arrays that are written out.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from kfjax.compiler.entries import arrays, windows
from kfjax.compiler.entries.arrays import EntryArray
from kfjax.compiler.entries.blocks import (
    BlockGraph,
    Window,
    constant_values,
    dense_strides,
    without_ones,
)
from kfjax.compiler.entries.graph import Entry, Shape, Unsupported
from kfjax.compiler.xla.sizes import Size, at_most


def holding(
    block: Entry, shape: Sequence[int], time: int | None = None, length: Size = None
) -> EntryArray:
    """The array whose steps have this `shape`, and are all in one entry."""
    entries = arrays.objects([block], [1] * len(shape))
    return EntryArray(entries, time, None if time is None else length, tuple(shape) or None)


def block_of(a: EntryArray) -> Entry:
    return a.entries.item()


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size != 1]


def _window(
    whole: Shape, shape: Sequence[int], starts: Sequence[int], steps: Sequence[int]
) -> Window:
    """Where a part with the axes of the `whole` lies in it, without their axes of length 1."""
    axes = _long_axes(whole)
    moves = np.diag(steps)[np.ix_(_long_axes(shape), axes)].tolist()
    return Window(without_ones(shape), tuple(starts[i] for i in axes), tuple(map(tuple, moves)))


def _everywhere(shape: Shape) -> Window:
    return _window(shape, shape, [0] * len(shape), [1] * len(shape))


def viewed(
    graph: BlockGraph,
    a: EntryArray,
    shape: Sequence[int],
    moves: np.ndarray,
    starts: Sequence[Entry] | None = None,
) -> Entry:
    """A view of one step of `a`. The `moves` and `starts` have all of its axes."""
    if not (block := block_of(a)).shape:
        return block
    axes = _long_axes(a.stored)
    if not starts and without_ones(shape) == block.shape:  # most only add or move axes of 1
        rows = moves.tolist()
        if [[rows[i][j] for j in axes] for i in _long_axes(shape)] == _identity(len(axes)).tolist():
            return block
    firsts = [starts[i] if starts else graph.size(0) for i in axes]
    return graph.view(block, shape, firsts, moves[:, axes])


@functools.cache
def _identity(rank: int) -> np.ndarray:
    return np.eye(rank, dtype=int)


def _picked_from(graph: BlockGraph, entries: np.ndarray) -> Entry | None:
    """The view that `entries` are, if they were picked from one block at even distances."""
    whole = entries.flat[0].operands[:1]
    if any(entry.op != "view" or entry.operands[:1] != whole for entry in entries.flat):
        return None
    picked = [[start.value for start in entry.operands[1:]] for entry in entries.flat]
    if any(None in index for index in picked):
        return None
    places = np.reshape(picked, (*entries.shape, -1))
    moves = np.array([places[tuple(unit)] - picked[0] for unit in _identity(entries.ndim)])
    is_even = np.array_equal(
        places, picked[0] + np.moveaxis(np.indices(entries.shape), 0, -1) @ moves
    )
    starts = entries.flat[0].operands[1:]
    return graph.view(whole[0], entries.shape, starts, moves) if is_even else None


def _packed(graph: BlockGraph, entries: np.ndarray) -> Entry:
    """The block of these entries, which have no axis of length 1."""
    if entries.ndim and (view := _picked_from(graph, entries)) is not None:
        return view
    varying = {index: entry for index, entry in np.ndenumerate(entries) if entry.value is None}
    parts, places = list(varying.values()), [Window((), index, ()) for index in varying]
    if len(varying) < entries.size:
        values = [0 if entry.value is None else entry.value for entry in entries.flat]
        table = np.array(values, entries.flat[0].dtype).reshape(entries.shape)
        parts, places = [graph.table(table), *parts], [_everywhere(entries.shape), *places]
    return graph.join(entries.shape, parts, places)


def as_block(graph: BlockGraph, a: EntryArray) -> EntryArray:
    """`a`, looped over."""
    if a.looped or a.entries.size == 1:
        return a._replace(looped=a.stored or None)
    once = a.entries[tuple(slice(None if stride else 1) for stride in a.entries.strides)]
    packed = holding(_packed(graph, once.reshape(without_ones(once.shape))), once.shape)
    return holding(viewed(graph, packed, a.stored, _identity(once.ndim)), a.stored, *a[1:3])


def as_entries(graph: BlockGraph, a: EntryArray) -> EntryArray:
    """`a`, written out."""
    if not a.looped:
        return a
    block = block_of(a)
    if (values := constant_values(block)) is not None and block.shape:
        entries = (
            graph.constant(x, block.dtype) for x in np.broadcast_to(values, block.shape).flat
        )
    elif block.shape:
        entries = (graph.window(block, Window((), index, ())) for index in np.ndindex(block.shape))
    else:
        return a._replace(entries=np.broadcast_to(a.entries, a.looped), looped=None)
    return EntryArray(arrays.objects(entries, a.looped), a.time, a.length)


def along_time(a: EntryArray, function: Callable[[EntryArray], EntryArray]) -> EntryArray:
    """A `function` that acts along time alone, applied to the single entry."""
    return function(a._replace(looped=None))._replace(looped=a.looped)


def without_time(graph: BlockGraph, a: EntryArray) -> EntryArray:
    """`a`, with its steps as an axis of its block."""
    if a.time is None:
        return a
    steps = arrays.written_out(graph, a._replace(looped=None)).entries.ravel()
    if all(step is steps[0] for step in steps):
        return holding(
            viewed(graph, holding(steps[0], a.stored), a.shape, _identity(len(a.shape))), a.shape
        )
    return _joined(graph, [holding(step, a.stored) for step in steps], a.time)


def with_time(graph: BlockGraph, a: EntryArray, axis: int) -> EntryArray:
    """`a`, with this `axis` as its time."""
    if a.time == axis:
        return a
    a = without_time(graph, a)
    starts = [graph.time if i == axis else graph.size(0) for i in range(len(a.stored))]
    shape = arrays.stored_shape(a.stored, axis)
    block = viewed(graph, a, shape, _identity(len(shape)), starts)
    return holding(block, shape, axis, a.stored[axis])


def with_one_time(graph: BlockGraph, parts: Sequence[EntryArray]) -> list[EntryArray]:
    """Arrays of one rank, or of none, looped over. Any axis of time is then the same in all."""
    parts = [as_block(graph, a) for a in parts]
    timed = [a for a in parts if a.time is not None]
    if not timed:
        return parts
    long = (a for a in timed if not at_most(a.length, arrays.longest_written_out(graph)))
    axis = next(long, timed[0]).time or 0
    return [
        with_time(graph, a, axis) if a.shape and a.shape[axis] != 1 else without_time(graph, a)
        for a in parts
    ]


def elementwise(
    graph: BlockGraph, function: Callable[..., EntryArray], operands: Sequence[EntryArray]
) -> EntryArray:
    """An elementwise `function` of arrays that are written out, applied to blocks."""
    parts = with_one_time(graph, operands)
    shape = np.broadcast_shapes(*(a.stored for a in parts))
    time = next((a[1:3] for a in parts if a.time is not None), ())
    blocks = (viewed(graph, a, shape, _identity(len(shape))) for a in parts)
    result = function(*(holding(block, ()) for block in blocks))
    return holding(block_of(result), shape, *time)


def combined(graph: BlockGraph, op: str, a: EntryArray, b: EntryArray) -> EntryArray:
    """`op` of the entries of two arrays."""
    on_entries = functools.partial(arrays.elementwise, graph, functools.partial(graph.apply, op))
    return elementwise(graph, on_entries, [a, b])


def broadcast(
    graph: BlockGraph, a: EntryArray, shape: Sequence[Size], axes: Sequence[int]
) -> EntryArray:
    """`a`, whose axes become these `axes` of `shape`."""
    old = [axis for axis, size in zip(axes, a.stored, strict=True) if size != 1]
    new = (i for i in range(len(shape)) if i not in old)
    time = arrays.time_axis(graph, shape, new) if a.time is None else axes[a.time]
    stored = arrays.stored_shape(shape, time)
    block = viewed(graph, as_block(graph, a), stored, _identity(len(shape))[:, list(axes)])
    return holding(block, stored, time, time is not None and shape[time])


def transpose(graph: BlockGraph, a: EntryArray, order: Sequence[int]) -> EntryArray:
    shape, time = [a.stored[i] for i in order], None if a.time is None else order.index(a.time)
    block = viewed(graph, as_block(graph, a), shape, _identity(len(order))[list(order)])
    return holding(block, shape, time, a.length)


def reverse(graph: BlockGraph, a: EntryArray, axes: Sequence[int]) -> EntryArray:
    a = along_time(a, lambda single: arrays.reverse(graph, single, axes))
    starts = [graph.size(size - 1 if i in axes else 0) for i, size in enumerate(a.stored)]
    moves = np.diag([-1 if i in axes else 1 for i in range(len(starts))])
    return holding(viewed(graph, a, a.stored, moves, starts), a.stored, *a[1:3])


def reshape(graph: BlockGraph, a: EntryArray, shape: Sequence[Size]) -> EntryArray:
    """`a` in another shape. If time shares an axis there, the result may be written out."""
    time = None
    if a.time is not None:
        before = math.prod(a.shape[: a.time])
        fitting = (
            i for i, n in enumerate(shape) if n == a.length and math.prod(shape[:i]) == before
        )
        if (time := next(fitting, None)) is None:
            if not at_most(a.length, arrays.longest_written_out(graph)):
                return arrays.reshape(graph, as_entries(graph, a), shape)
            a = without_time(graph, a)
    stored, block = arrays.stored_shape(shape, time), block_of(as_block(graph, a))
    if without_ones(stored) != without_ones(a.stored):
        moves = tuple((stride,) for stride in dense_strides(stored))
        block = graph.window(graph.flat(block), Window(tuple(stored), (0,), moves))
    return holding(block, stored, time, a.length)


def read(
    graph: BlockGraph,
    a: EntryArray,
    starts: Sequence[Entry],
    sizes: Sequence[Size],
    steps: Sequence[int] | None = None,
) -> EntryArray:
    """The window of these `sizes`. Without `steps`, it is moved inside `a` if it is not."""
    if a.time is not None and steps and steps[a.time] != 1:
        a = without_time(graph, a)
    shape = arrays.stored_shape(sizes, a.time)
    if a.time is not None:
        lengths = [size if i == a.time else 1 for i, size in enumerate(sizes)]
        a = along_time(a, lambda single: windows.read(graph, single, starts, lengths))
    if not steps:
        rooms = np.subtract(a.stored, shape).tolist()
        starts = [windows.clamped(graph, *pair) for pair in zip(starts, rooms, strict=True)]
    moves = np.diag(steps or [1] * len(shape))
    return holding(viewed(graph, a, shape, moves, starts), shape, *a[1:3])


def write(
    graph: BlockGraph, a: EntryArray, new: EntryArray, starts: Sequence[Entry]
) -> EntryArray | None:
    """`a`, with `new` in a window: one of whole steps, or one at a known place in every step."""
    a, new = as_block(graph, a), as_block(graph, new)
    partial = [
        i for i, (size, whole) in enumerate(zip(new.shape, a.shape, strict=True)) if size != whole
    ]
    if a.time is not None and partial == [a.time]:
        new = without_time(graph, new) if new.shape[a.time] == 1 else with_time(graph, new, a.time)
        steps = new._replace(looped=None)
        return along_time(a, lambda single: windows.write(graph, single, steps, starts))
    if a.time in partial or new.time in partial or any(starts[i].value is None for i in partial):
        return None
    a, new = with_one_time(graph, [a, new])
    firsts = np.clip([start.value or 0 for start in starts], 0, np.subtract(a.stored, new.stored))
    places = (
        _everywhere(a.stored),
        _window(a.stored, new.stored, firsts.tolist(), [1] * len(starts)),
    )
    block = graph.join(without_ones(a.stored), [block_of(a), block_of(new)], places)
    return a.with_entries([block])


def split(graph: BlockGraph, a: EntryArray, sizes: Sequence[Size], axis: int) -> list[EntryArray]:
    def piece(first: Size, size: Size) -> EntryArray:
        starts, shape = [graph.size(0)] * len(a.shape), list(a.shape)
        starts[axis], shape[axis] = graph.size(first), size
        return read(graph, a, starts, shape, [1] * len(shape))

    return list(map(piece, itertools.accumulate(sizes, initial=0), sizes))


def _joined(graph: BlockGraph, parts: Sequence[EntryArray], axis: int) -> EntryArray:
    *firsts, length = itertools.accumulate((a.stored[axis] for a in parts), initial=0)
    unit = _identity(len(parts[0].stored))[axis]
    shape = tuple(length if along else n for along, n in zip(unit, parts[0].stored, strict=True))
    places = [
        _window(shape, a.stored, (first * unit).tolist(), [1] * len(shape))
        for a, first in zip(parts, firsts, strict=True)
    ]
    block = graph.join(without_ones(shape), list(map(block_of, parts)), places)
    return holding(block, shape, *parts[0][1:3])


def concatenate(graph: BlockGraph, parts: Sequence[EntryArray], axis: int) -> EntryArray:
    parts = [as_block(graph, a) for a in parts if a.shape[axis] != 0]
    if len(parts) == 1:
        return parts[0]
    if all(a.time != axis for a in parts):
        return _joined(graph, with_one_time(graph, parts), axis)
    parts = [
        without_time(graph, a) if a.shape[axis] == 1 else with_time(graph, a, axis) for a in parts
    ]
    singles = [a._replace(looped=None) for a in parts]
    return windows.concatenate(graph, singles, axis)._replace(looped=parts[0].looped)


def stack(graph: BlockGraph, parts: Sequence[EntryArray], axis: int) -> EntryArray:
    shape = [*parts[0].shape[:axis], 1, *parts[0].shape[axis:]]
    return concatenate(graph, [reshape(graph, as_block(graph, a), shape) for a in parts], axis)


def unstack(graph: BlockGraph, a: EntryArray, axis: int) -> list[EntryArray]:
    shape = [*a.shape[:axis], *a.shape[axis + 1 :]]
    return [reshape(graph, row, shape) for row in split(graph, a, [1] * a.shape[axis], axis)]


def pad(
    graph: BlockGraph,
    a: EntryArray,
    fill: EntryArray,
    config: Sequence[tuple],
    shape: Sequence[Size],
) -> EntryArray:
    """`a`, with `fill` before, after and between its entries, which gives it this `shape`."""
    a, padded = (
        as_block(graph, a),
        [i for i, widths in enumerate(config) if any(n != 0 for n in widths)],
    )
    if a.time is not None and config[a.time][2]:
        a = without_time(graph, a)
    if a.time is None and (time := arrays.time_axis(graph, shape, padded)) is not None:
        if a.stored[time] == 1:
            a = a._replace(time=time, length=1)
        elif not config[time][2]:
            a = with_time(graph, a, time)
    if a.time is not None:
        widths = [each if i == a.time else (0, 0, 0) for i, each in enumerate(config)]
        a = along_time(a, lambda single: windows.pad(graph, single, fill, widths))
    if not set(padded) - {a.time}:
        return a
    lows, highs, gaps = np.array([(0, 0, 0) if i == a.time else n for i, n in enumerate(config)]).T
    if min(lows.min(), highs.min()) < 0:
        raise Unsupported("it has a pad that cuts a large array")
    stored = tuple(arrays.stored_shape(shape, a.time))
    places = _everywhere(stored), _window(stored, a.stored, lows.tolist(), gaps + 1)
    block = graph.join(without_ones(stored), [block_of(fill), block_of(a)], places)
    return holding(block, stored, *a[1:3])
