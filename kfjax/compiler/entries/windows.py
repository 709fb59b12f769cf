"""Reading and writing windows of an array of entries: slices, pads, gathers and scatters."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from kfjax.compiler.entries import arrays
from kfjax.compiler.entries.arrays import EntryArray, at, each, written_out
from kfjax.compiler.entries.graph import BOOL, INDEX, Entry, Unsupported, where
from kfjax.compiler.entries.recursion import LoopGraph
from kfjax.compiler.xla.sizes import Size, is_symbolic
from kfjax.compiler.xla.types import Params


def _along(axis: int, *part: Any) -> tuple:
    return (*[slice(None)] * axis, slice(*part))


def clamped(graph: LoopGraph, start: Entry, room: Size) -> Entry:
    if start.value == 0 or room == 0:
        return graph.size(0)
    return start.astype(INDEX).apply("min", graph.size(room)).apply("max", 0)


def read(
    graph: LoopGraph, a: EntryArray, starts: Sequence[Entry], sizes: Sequence[Size]
) -> EntryArray:
    """The window of these `sizes`, moved inside `a` if it is not."""
    shape = a.shape
    if a.time is not None:
        size = sizes[a.time]
        start = clamped(graph, starts[a.time], a.length - size)
        if size == 0 or size == 1:
            a = EntryArray(at(graph, a, start)[_along(a.time, size)])
        else:
            a = EntryArray(at(graph, a, graph.time + start), a.time, size)
    entries = a.entries
    for axis, size in enumerate(sizes):
        if a.shape[axis] != size:
            start = clamped(graph, starts[axis], room := shape[axis] - size)
            firsts = range(room + 1) if start.value is None else [int(start.value)]
            entries = arrays.choose(start, [entries[_along(axis, i, i + size)] for i in firsts])
    return a._replace(entries=entries)


def part(
    graph: LoopGraph, a: EntryArray, starts: Sequence[Size], ends: Sequence[Size], strides: Any
) -> Any:
    strides = strides or [1] * len(starts)
    if a.time is not None and strides[a.time] != 1:
        a = written_out(graph, a)
    index: Any = list(map(slice, starts, ends, strides))
    if a.time is None:
        return EntryArray(a.entries[(*index, ...)])
    index[a.time], firsts = slice(None), [graph.size(starts[a.time])] * len(starts)
    a = a._replace(entries=a.entries[tuple(index)])
    sizes = [ends[i] - starts[i] if i == a.time else size for i, size in enumerate(a.shape)]
    return read(graph, a, firsts, sizes)


def write(
    graph: LoopGraph,
    a: EntryArray,
    new: EntryArray,
    starts: Sequence[Entry],
    combine: Callable[[Entry, Entry], Entry] = lambda _, new: new,
) -> EntryArray:
    """`a`, with `combine(old, new)` in a window, which is moved inside `a` if it is not."""
    if not new.entries.size:
        return a
    if a.time is None or new.time not in (None, a.time):
        a, new = written_out(graph, a), written_out(graph, new)
    inside, values, places = graph.constant(True, BOOL), new.entries, []
    for axis, (whole, size) in enumerate(zip(a.shape, new.shape, strict=True)):
        start = clamped(graph, starts[axis], whole - size)
        if axis != a.time:
            firsts = range(whole - size + 1) if start.value is None else [start.value]
            places.append([(slice(i, i + size), start.apply("eq", i)) for i in firsts])
            continue
        step = graph.time - start
        if size != whole:
            inside = (step >= 0) & (step < graph.size(size))
            step = clamped(graph, step, size - 1)
        places.append([(slice(None), inside)])
        timed = new.time is not None
        values = (
            at(graph, new, step) if timed else arrays.choose(step, np.split(values, size, axis))
        )
    entries = a.entries.copy()
    for place in itertools.product(*places):
        window: Any = (*(part for part, _ in place), ...)
        here = functools.reduce(Entry.__and__, (test for _, test in place), inside)
        entries[window] = each(
            lambda x, y, here=here: where(here, combine(x, y), x), entries[window], values
        )
    return a._replace(entries=entries)


def _filled(fill: np.ndarray, shape: Sequence[Size], time: int | None) -> EntryArray:
    entries = np.broadcast_to(fill, arrays.stored_shape(shape, time))
    return EntryArray(entries, time, None if time is None else shape[time])


def concatenate(graph: LoopGraph, parts: Sequence[EntryArray], axis: int) -> EntryArray:
    parts = [a for a in parts if a.shape[axis] != 0] or parts[:1]
    if all(a.time != axis for a in parts):
        entries, time = arrays.aligned(graph, parts)
        return EntryArray(np.concatenate(entries, axis), *time)
    *firsts, length = itertools.accumulate((a.shape[axis] for a in parts), initial=0)
    shape, zero = list(parts[0].shape), graph.size(0)
    shape[axis] = length
    parts = [a if a.time == axis else written_out(graph, a) for a in parts]
    whole = _filled(at(graph, parts[0], zero)[_along(axis, 1)], shape, axis)
    for first, a in zip(firsts, parts, strict=True):
        starts = [graph.size(first) if i == axis else zero for i in range(len(shape))]
        whole = write(graph, whole, a, starts)
    return whole


def pad(graph: LoopGraph, a: EntryArray, fill: EntryArray, config: Sequence[tuple]) -> EntryArray:
    """`a`, with `fill` before, after and between its entries. A negative width cuts instead."""
    if a.time is not None and config[a.time][2]:
        a = written_out(graph, a)
    for axis, (low, high, between) in enumerate(config):
        if between and (size := a.entries.shape[axis]):
            shape = list(a.entries.shape)
            shape[axis] += between * (size - 1)
            spread = np.array(np.broadcast_to(fill.entries, shape))
            spread[_along(axis, None, None, between + 1)] = a.entries
            a = a._replace(entries=spread)
        cuts = [0 if is_symbolic(width) else max(-width, 0) for width in (low, high)]
        shape, starts = list(a.shape), [graph.size(0)] * len(config)
        if any(cuts):
            if not is_symbolic(shape[axis]) and sum(cuts) > shape[axis]:
                raise Unsupported("it has a pad that cuts into its own padding")
            shape[axis], starts[axis] = shape[axis] - sum(cuts), graph.size(cuts[0])
            a = read(graph, a, starts, shape)
        if (added := low + high + sum(cuts)) != 0:
            shape[axis], starts[axis] = shape[axis] + added, graph.size(low + cuts[0])
            time = arrays.time_axis(graph, shape, [axis]) if a.time is None else a.time
            a = write(graph, _filled(fill.entries, shape, time), a, starts)
    return a


def _corners(
    graph: LoopGraph, indices: EntryArray, rank: int, axes: Sequence[int], pairs: Sequence[tuple]
) -> list[list[Entry]]:
    """Where each window of a gather or a scatter starts. `pairs` are the axes that go together."""
    corners = []
    for place in np.ndindex(indices.entries.shape[:-1]):
        starts = dict(zip(axes, indices.entries[place], strict=True))
        starts |= {i: graph.time if j == indices.time else graph.size(place[j]) for i, j in pairs}
        corners.append([starts.get(i, graph.size(0)).astype(INDEX) for i in range(rank)])
    return corners


def fits(graph: LoopGraph, a: EntryArray, starts: Sequence[Entry], sizes: Sequence[Size]) -> Entry:
    """Whether a window lies inside `a`."""
    tests = (
        (start >= 0) & (start <= graph.size(whole - size))
        for start, whole, size in zip(starts, a.shape, sizes, strict=True)
        if start.value != 0
    )
    return functools.reduce(Entry.__and__, tests, graph.constant(True, BOOL))


def gather(graph: LoopGraph, a: EntryArray, indices: EntryArray, params: Params) -> EntryArray:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    if indices.time == indices.entries.ndim - 1:
        indices = written_out(graph, indices)
    if indices.time is not None and a.time is not None and sizes[a.time] != 1:
        a = written_out(graph, a)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    pairs = list(zip(*numbers[3:], strict=True))
    batch, windows = indices.entries.shape[:-1], []
    for starts in _corners(graph, indices, len(sizes), numbers.start_index_map, pairs):
        window = read(graph, a, starts, sizes)
        entries = window.entries.squeeze(dropped)
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            inside = fits(graph, a, starts, sizes)
            entries = each(lambda x, inside=inside: where(inside, x, params["fill_value"]), entries)
        windows.append(entries)
    if not windows:
        raise Unsupported("it gathers nothing")
    joined = np.stack(windows).reshape((*batch, *windows[0].shape))
    result = EntryArray(joined, *indices[1:])
    if window.time is not None:
        time = len(batch) + window.time - sum(i < window.time for i in dropped)
        result = EntryArray(joined, time, window.length)
    places = [i for i in range(joined.ndim) if i not in numbers.offset_dims]
    return arrays.transpose(result, np.argsort([*places, *numbers.offset_dims]).tolist())


def _if_inside(combine: Callable[..., Entry], inside: Entry, old: Entry, new: Entry) -> Entry:
    return where(inside, combine(old, new), old)


def scatter(
    graph: LoopGraph,
    combine: Callable[[Entry, Entry], Entry],
    a: EntryArray,
    indices: EntryArray,
    updates: EntryArray,
    params: Params,
) -> EntryArray:
    numbers, indices = params["dimension_numbers"], written_out(graph, indices)
    if updates.time not in numbers.update_window_dims:
        updates = written_out(graph, updates)
    batch = [i for i in range(updates.entries.ndim) if i not in numbers.update_window_dims]
    updates = arrays.transpose(updates, [*batch, *numbers.update_window_dims])
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    kept = [i for i in range(a.entries.ndim) if i not in dropped]
    time = None if updates.time is None else kept[updates.time - len(batch)]
    pairs, clips = (
        list(zip(*numbers[3:], strict=True)),
        params["mode"] == lax.GatherScatterMode.CLIP,
    )
    corners = _corners(graph, indices, a.entries.ndim, numbers.scatter_dims_to_operand_dims, pairs)
    for place, starts in zip(np.ndindex(indices.shape[:-1]), corners, strict=True):
        new = EntryArray(
            np.expand_dims(updates.entries[(*place, ...)], dropped), time, updates.length
        )
        inside = graph.constant(True, BOOL) if clips else fits(graph, a, starts, new.shape)
        a = write(graph, a, new, starts, functools.partial(_if_inside, combine, inside))
    return a
