"""Gathers, scatters and moving windows of arrays that are looped over.

Each rule returns None for a form that has no loops, which is then written out.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax

from kfjax.compiler.entries import arrays, looped, windows
from kfjax.compiler.entries.arrays import EntryArray
from kfjax.compiler.entries.blocks import BlockGraph, Window, dense_strides, without_ones
from kfjax.compiler.entries.graph import BOOL, INDEX, Entry, Shape, needed_for, where
from kfjax.compiler.entries.looped import as_block, as_entries, block_of, holding
from kfjax.compiler.entries.recursion import sources_of
from kfjax.compiler.xla.sizes import Size
from kfjax.compiler.xla.types import Params, Shaped

_MODES = lax.GatherScatterMode


def _places(
    graph: BlockGraph,
    whole: Shape,
    starts: Mapping[int, Entry],
    offsets: Mapping[int, np.ndarray],
    part: Shape,
) -> tuple[Entry, Entry]:
    """Where each entry of a `part` is in the flat `whole`; and whether its window lies inside.

    Along each axis, a window begins at its entry of the `starts` and has these `offsets`. It is
    moved inside if it is not.
    """
    strides = dense_strides(whole)
    within = sum(
        (offset * strides[axis] for axis, offset in offsets.items()), np.zeros(part, INDEX)
    )
    places, inside = graph.table(within), graph.constant(True, BOOL)
    for axis, start in starts.items():
        room = whole[axis] - np.size(offsets.get(axis, 0))
        clamped = windows.clamped(graph, start, room)
        places, inside = places + clamped * strides[axis], inside & clamped.apply("eq", start)
    return places, inside


def _of_a_window(graph: BlockGraph, a: EntryArray, starts: Sequence[Entry], sizes: Shape) -> Entry:
    offsets = dict(enumerate(np.indices(sizes, sparse=True)))
    return _places(graph, a.stored, dict(enumerate(starts)), offsets, sizes)[0]


def _of_windows(
    graph: BlockGraph, a: EntryArray, indices: EntryArray, part: Shape, numbers: Any
) -> tuple[Entry, Entry]:
    """The `_places` of a gather or a scatter, whose `numbers` have their fields in one order."""
    in_window, collapsed, indexed, paired, paired_in_indices = numbers
    grids, indices = np.indices(part, sparse=True), as_block(graph, indices)
    batch = [i for i in range(len(part)) if i not in in_window]
    moves = np.zeros((len(part), len(batch) + 1), int)
    moves[batch, range(len(batch))] = 1
    starts = {}
    for i, axis in enumerate(indexed):
        corner = [*[graph.size(0)] * len(batch), graph.size(i)]
        starts[axis] = looped.viewed(graph, indices, part, moves, corner).astype(INDEX)
    spanned = (axis for axis in range(len(a.stored)) if axis not in (*collapsed, *paired))
    offsets = {axis: grids[i] for axis, i in zip(spanned, in_window, strict=True)}
    offsets |= {axis: grids[batch[i]] for axis, i in zip(paired, paired_in_indices, strict=True)}
    return _places(graph, a.stored, starts, offsets, part)


def _put(
    graph: BlockGraph, op: str | None, a: EntryArray, places: Entry, new: EntryArray
) -> EntryArray:
    size, values = math.prod(a.stored), block_of(as_block(graph, new))
    flat = graph.put(op, graph.flat(block_of(a)), places, values, size, without_ones(new.stored))
    vector = graph.window(flat, Window((size,), (0,), ((1,),)))
    return looped.reshape(graph, holding(vector, [size]), a.stored)


def _window(
    graph: BlockGraph, a: EntryArray, starts: Sequence[Entry], sizes: Sequence[Size]
) -> EntryArray | None:
    """A window. If its place comes from data, it may differ between runs, as no view can."""
    a = as_block(graph, a)
    sources = needed_for((start for i, start in enumerate(starts) if i != a.time), sources_of)
    if not any(entry.op == "read" or entry.dtype.kind == "f" for entry in sources):
        return looped.read(graph, a, starts, sizes)
    if a.time is not None:
        return None
    places = _of_a_window(graph, a, starts, tuple(sizes))
    return holding(graph.take(graph.flat(block_of(a)), places), sizes)


def _indices(operands: Sequence[Any]) -> list[Entry]:
    return [block_of(start).astype(INDEX) for start in operands[:-1]]


def dynamic_slice(graph: BlockGraph, out: Shaped, a: EntryArray, *rest: Any) -> EntryArray | None:
    return _window(graph, a, _indices(rest), out.shape)


def dynamic_update(
    graph: BlockGraph, _: Shaped, a: EntryArray, new: EntryArray, *rest: Any
) -> EntryArray | None:
    if not a.looped:
        return None
    written = looped.write(graph, a, new, starts := _indices(rest))
    if written is not None or a.time is not None or new.time is not None:
        return written
    return _put(graph, None, a, _of_a_window(graph, a, starts, new.stored), new)


def _corner(
    graph: BlockGraph, indices: EntryArray, rank: int, axes: Sequence[int]
) -> list[Entry] | None:
    """Where the window of a gather or a scatter starts, if there is only one."""
    if indices.time is not None or math.prod(indices.stored) != len(axes):
        return None
    starts = dict(zip(axes, as_entries(graph, indices).entries.flat, strict=True))
    return [starts[i].astype(INDEX) if i in starts else graph.size(0) for i in range(rank)]


def gather(
    graph: BlockGraph, out: Shaped, a: EntryArray, indices: EntryArray, params: Params
) -> EntryArray | None:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    fills = params["mode"] == _MODES.FILL_OR_DROP
    if not a.looped:
        return None
    whole = all(size == a.shape[i] for i, size in enumerate(sizes) if i != a.time)
    if whole and numbers.start_index_map == numbers.collapsed_slice_dims == (a.time,):
        ones = {**params, "slice_sizes": (1,) * len(sizes)}
        steps = windows.gather(graph, a._replace(looped=None), as_entries(graph, indices), ones)
        if steps.entries.size == 1:
            return steps._replace(looped=tuple(arrays.stored_shape(out.shape, steps.time)))
    if starts := _corner(graph, indices, len(sizes), numbers.start_index_map):
        if (window := _window(graph, a, starts, sizes)) is None:
            return None
        block, inside = block_of(window), windows.fits(graph, a, starts, sizes)
        block = where(inside, block, params["fill_value"]) if fills else block
        return looped.reshape(graph, window.with_entries([block]), out.shape)
    if a.time is not None or indices.time is not None:
        return None
    places, inside = _of_windows(graph, a, indices, out.shape, numbers)
    block = graph.take(graph.flat(block_of(a)), places)
    return holding(where(inside, block, params["fill_value"]) if fills else block, out.shape)


def _scatter_window(
    graph: BlockGraph,
    op: str | None,
    a: EntryArray,
    starts: list[Entry],
    new: EntryArray,
    numbers: Any,
) -> EntryArray | None:
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = iter(new.shape[i] for i in numbers.update_window_dims)
    sizes = [1 if i in dropped else next(lengths) for i in range(len(starts))]
    if not windows.fits(graph, a, starts, sizes).value:
        return None
    new = looped.reshape(graph, new, sizes)
    if op is not None:
        new = looped.combined(graph, op, looped.read(graph, a, starts, sizes), new)
    return looped.write(graph, a, new, starts)


def _scatter(
    op: str | None, graph: BlockGraph, _: Shaped, a: EntryArray, indices: EntryArray, *rest: Any
) -> EntryArray | None:
    new, params = rest
    numbers = params["dimension_numbers"]
    if not (a.looped or new.looped):
        return None
    a, new = as_block(graph, a), as_block(graph, new)
    starts = _corner(graph, indices, len(a.shape), numbers.scatter_dims_to_operand_dims)
    if starts and (written := _scatter_window(graph, op, a, starts, new, numbers)):
        return written
    if any(array.time is not None for array in (a, indices, new)):
        return None
    places, inside = _of_windows(graph, a, indices, new.stored, numbers)
    if params["mode"] != _MODES.CLIP:
        places = where(inside, places, math.prod(a.stored))
    return _put(graph, op, a, places, new)


def scattering(op: str | None) -> Callable[..., EntryArray | None]:
    """The rule for a scatter that combines the old and the new by `op`, or else overwrites."""
    return functools.partial(_scatter, op)
