"""The loops of the LDL factorisation, which takes each row from the rows above it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kfjax.compiler.entries.graph import BOOL, Entry
from kfjax.compiler.llvm.instructions import literal, type_of
from kfjax.compiler.llvm.loops.filling import Filler
from kfjax.compiler.llvm.loops.layout import Place
from kfjax.compiler.llvm.loops.nest import ZERO, Index, Nest, Value, variable


def _weight(nest: Nest, pivot: Value, floor: Value) -> Value:
    """The inverse of a pivot, or 0 if it is dropped. A NaN stays a NaN."""
    dtype, lanes = pivot.dtype, pivot.lanes
    kind, flags = type_of(dtype, lanes), type_of(BOOL, lanes)
    tiny, one = (literal(dtype.type(number), lanes) for number in (np.finfo(dtype).tiny, 1))
    low = nest.value(f"fcmp ole {kind} {pivot.name}, {nest.widened(floor, lanes)}")
    subnormal = nest.value(f"fcmp olt {kind} {pivot.name}, {tiny}")
    dropped = nest.value(f"or {flags} {low}, {subnormal}")
    inverse = nest.value(f"fdiv {kind} {one}, {pivot.name}")
    text = f"select {flags} {dropped}, {kind} zeroinitializer, {kind} {inverse}"
    return pivot._replace(name=nest.value(text))


class _Rows(NamedTuple):
    """A matrix whose rows are each found from those above it, a few vectors at a time."""

    nest: Nest
    place: Place
    outer: Sequence[Index]
    size: int

    def reduce(
        self,
        j: Index,
        given: Callable[[Index], Value],
        multiplier: Callable[[Index], Value],
        is_lower: bool,
    ) -> None:
        """Store row j: what is `given` for each column, plus a multiple of each row above.

        A lower triangle has zeros to pass over. Of any other, only the upper triangle is found.
        """
        nest, place = self.nest, self.place
        width = nest.vectors.along(self.size) if place.lanes == 1 else 1
        lanes, count = max(width, place.lanes), math.ceil(self.size / width)
        together = 1 if nest.vectors.team > 1 else min(count, 8 if count >= 16 else 4)
        span, start = together * width, ZERO
        if not is_lower:
            start = ZERO.plus(variable(nest.value(f"udiv i64 {nest.number(j)}, {span}")), span)
        with nest.each(self.size, span, shared=True, start=start) as first:
            first = nest.least(first, (count - together) * width)
            columns = [first.plus(i * width)._replace(wide=width) for i in range(together)]
            totals = [Value(nest.widened(given(c), lanes), place.dtype, lanes) for c in columns]
            with nest.loop(j, first if is_lower else 0, totals=totals) as body:
                factor = multiplier(body.index)
                body.following = [
                    nest.multiply_add(factor, nest.load(place, [*self.outer, body.index, c]), total)
                    for c, total in zip(columns, body.totals, strict=True)
                ]
            for column, total in zip(columns, body.totals, strict=True):
                nest.store(place, [*self.outer, j, column], total)
        nest.wait()


def eliminate(filler: Filler, entry: Entry, place: Place, rest: Place) -> None:
    """Store the whiteners and weights of `entry` in its `place`.

    Row j of `rest` gets what is left of row j of the matrix, from its pivot on.
    """
    nest, (matrices, floors), size = filler.nest, entry.operands, entry.shape[-1]
    # Each row of the identity is a window of this.
    ones = nest.constants(np.eye(1, 2 * size + nest.vectors.width, size, entry.dtype)[0])

    with nest.grid(entry.shape[:-2]) as outer, nest.each(size) as j:

        def multiplier(k: Index) -> Value:
            above, weight = nest.load(rest, [k, j]), nest.load(place, [*outer, Index(size), k])
            kind = type_of(above.dtype, above.lanes)
            product = nest.value(f"fmul {kind} {above.name}, {weight.name}")
            return above._replace(name=nest.value(f"fneg {kind} {product}"))

        def of_the_matrix(column: Index) -> Value:
            return filler.at(matrices, (*outer, j, column))

        def of_the_identity(column: Index) -> Value:
            return nest.load(ones, [column.plus(j, -1).plus(size)])

        _Rows(nest, rest, (), size).reduce(j, of_the_matrix, multiplier, is_lower=False)
        weight = _weight(nest, nest.load(rest, [j, j]), filler.at(floors, (*outer, j)))
        nest.store(place, [*outer, Index(size), j], weight)
        _Rows(nest, place, outer, size).reduce(j, of_the_identity, multiplier, is_lower=True)
