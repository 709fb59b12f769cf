"""Loops that only move entries: transposes, mirror images, and copies of operands and results."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from kfjax.compiler.entries.blocks import dense_strides
from kfjax.compiler.entries.graph import INDEX, Shape
from kfjax.compiler.llvm.instructions import literal, type_of
from kfjax.compiler.llvm.loops.layout import Outside, Place
from kfjax.compiler.llvm.loops.nest import Index, Nest, Value, variable

_LONGEST_SIDE = 8  # of a square that is transposed in registers


def _side(size: int, width: int) -> int:
    """The longest vector that fits into so many entries."""
    return min(_LONGEST_SIDE, width, 1 << size.bit_length() - 1)


def _wide(index: Index, width: int) -> Index:
    return index._replace(wide=width)


def _transposed(nest: Nest, rows: Sequence[Value]) -> list[Value]:
    """The columns of some vectors. Their count and their length are powers of two."""
    count, width = len(rows), rows[0].lanes
    if width == 1:
        column, one = rows[0]._replace(name="undef", lanes=count), type_of(rows[0].dtype)
        for i, row in enumerate(rows if count > 1 else ()):
            text = f"insertelement <{count} x {one}> {column.name}, {one} {row.name}, i32 {i}"
            column = column._replace(name=nest.value(text))
        return [column] if count > 1 else list(rows)
    riffle = [i // 2 + width * (i % 2) for i in range(2 * width)]
    for _ in range(count.bit_length() - 1):
        pairs = zip(rows[: count // 2], rows[count // 2 :], strict=True)
        rows = [
            nest.shuffled(*ab, half) for ab in pairs for half in (riffle[:width], riffle[width:])
        ]
    while rows[0].lanes < count:
        order = range(2 * rows[0].lanes)
        rows = [nest.shuffled(a, b, order) for a, b in zip(rows[::2], rows[1::2], strict=True)]
    if rows[0].lanes == count:
        return list(rows)
    firsts = range(0, width, count)
    return [nest.shuffled(row, None, range(i, i + count)) for row in rows for i in firsts]


def transpose(
    nest: Nest, place: Place, shape: Shape, axis: int, entry: Callable[[tuple[Index, ...]], Value]
) -> None:
    """Fill `place` from a source whose rows run along this `axis`, and which gives each `entry`."""
    rows, columns = shape[axis], shape[-1]
    height, width = (_side(size, nest.vectors.width) for size in (rows, columns))
    others = (1 if i == axis else size for i, size in enumerate(shape[:-1]))
    with nest.grid(list(others)) as outer, nest.each(rows, height) as i:
        i = nest.least(i, rows - height)

        def index(row: Index, column: Index) -> tuple[Index, ...]:
            return *outer[:axis], row, *outer[axis + 1 :], column

        with nest.each(columns, width) as j:
            j = nest.least(j, columns - width)
            tile = [entry(index(_wide(i, height), j.plus(k))) for k in range(width)]
            for k, row in enumerate(_transposed(nest, tile)):
                nest.store(place, index(i.plus(k), _wide(j, width)), row)


@contextlib.contextmanager
def _at_each_index(
    nest: Nest, indices: Place, shape: Shape, *others: Place
) -> Iterator[tuple[list[Index], Index, list[Index], list[Place]]]:
    """Loops over a block of `indices`, and over its lanes if it has any.

    It gives the place in the block, the index that is there, the lane, and the `others` by lanes.
    """
    places = [indices, *others]
    if indices.lanes > 1:
        places = [a._replace(lanes=1, strides=(*a.strides, int(a.lanes > 1))) for a in places]
    with nest.grid(shape) as where, nest.grid([indices.lanes] * (indices.lanes > 1)) as lane:
        yield where, variable(nest.load(places[0], [*where, *lane]).name), lane, places[1:]


def take(nest: Nest, place: Place, indices: Place, vector: Place, shape: Shape) -> None:
    """Fill `place` with the entries of a `vector` at these `indices`."""
    with _at_each_index(nest, indices, shape, place, vector) as (where, i, lane, (place, vector)):
        nest.store(place, [*where, *lane], nest.load(vector, [i, *lane]))


def put(
    nest: Nest,
    vector: Place,
    indices: Place,
    new: Place,
    shape: Shape,
    combine: Callable[[Value, Value], Value],
) -> None:
    """Combine the entries of a `vector` at these `indices` with the `new` ones, in order."""
    loops = _at_each_index(nest, indices, shape, vector, new)
    with nest.each(1, shared=True), loops as (where, i, lane, (vector, new)):
        old, value = nest.load(vector, [i, *lane]), nest.load(new, [*where, *lane])
        nest.store(vector, [i, *lane], combine(old, value))


def mirror(nest: Nest, place: Place, shape: Shape) -> None:
    """Copy the lower triangle of each matrix over the upper one."""
    size = shape[-1]
    side = _side(size, nest.vectors.width) if place.lanes == 1 else 1
    with nest.grid(shape[:-2]) as outer, nest.each(size, side, shared=True) as row:
        i = nest.least(row, size - side) if side > 1 else row
        with nest.loop(row.plus(int(side > 1)), 0, side) as body:
            if side == 1:
                nest.store(
                    place, [*outer, body.index, i], nest.load(place, [*outer, i, body.index])
                )
                return
            j = nest.least(body.index, size - side)
            tile = [nest.load(place, [*outer, i.plus(k), _wide(j, side)]) for k in range(side)]
            kind, numbers = type_of(place.dtype, side), type_of(INDEX, side)
            behind = nest.widened(Value(nest.number(j.plus(i, -1)), INDEX, 1), side)
            for k, image in enumerate(_transposed(nest, tile)):
                index = [*outer, j.plus(k), _wide(i, side)]
                offsets = ", ".join(f"i64 {literal(INDEX.type(n - k), 1)}" for n in range(side))
                above = nest.value(f"icmp sgt {numbers} <{offsets}>, {behind}")
                old = nest.load(place, index).name
                new = nest.value(f"select <{side} x i1> {above}, {kind} {image.name}, {kind} {old}")
                nest.store(place, index, image._replace(name=new))


def transfer(nest: Nest, inside: Place, outside: Outside, shape: Shape, inward: bool) -> None:
    """Copy one step of an operand `inward`, or one step of a result out."""
    far, lanes = nest.take(outside.place), inside.lanes
    by_lane = [Index()]
    if outside.runs:
        apart, last = (nest.argument("i64", name) for name in outside.runs)
        rows = (nest.number(nest.least(variable(last), lane)) for lane in range(lanes))
        by_lane = [variable(nest.value(f"mul i64 {row}, {apart}")) for row in rows]
    outer = len(shape) - outside.axes
    is_contiguous = outside.axes and far.strides == (1,) and not outside.summed
    width = _side(shape[-1], max(nest.vectors.width, lanes)) if is_contiguous else 1
    with nest.grid(shape[:-1]) as index, nest.each(shape[-1], width, shared=True) as j:
        j, group, start = nest.least(j, shape[-1] - width) if width > 1 else j, Index(), Index()
        for i, stride in zip([*index, j], dense_strides(shape[:outer]), strict=False):
            group = group.plus(i, stride)
        if outer:
            between = nest.argument("i64", outside.between_groups)
            start = variable(nest.value(f"mul i64 {nest.number(group)}, {between}"))
        for i, stride in zip([*index, j][outer:], dense_strides(shape[outer:]), strict=True):
            start = start.plus(i, stride)
        there = [[_wide(start.plus(lane), width)] for lane in by_lane]
        here = (
            [[*index, j.plus(k)] for k in range(width)]
            if outside.runs
            else [[*index, _wide(j, width)]]
        )
        (source, read), (target, written) = ((far, there), (inside, here))[:: 1 if inward else -1]
        values = [nest.load_stored(source, each) for each in read]
        if outside.summed:
            values = [_added(nest, nest.load(far, there[0]), values[0])]
        for each, value in zip(
            written, _transposed(nest, values) if outside.runs else values, strict=True
        ):
            nest.store(target, each, value)


def _added(nest: Nest, total: Value, term: Value) -> Value:
    kind, name = type_of(total.dtype, total.lanes), term.name
    if term.dtype != total.dtype:
        name = nest.value(f"fpext {type_of(term.dtype, term.lanes)} {name} to {kind}")
    return total._replace(name=nest.value(f"fadd {kind} {total.name}, {name}"))
