"""The loops that compute a block from others: entry by entry, or in tiles around a sum."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kfjax.compiler.entries.blocks import Fold
from kfjax.compiler.entries.graph import Entry, Shape
from kfjax.compiler.llvm.arithmetic import Arithmetic
from kfjax.compiler.llvm.instructions import literal, type_of
from kfjax.compiler.llvm.loops.fusion import MOVES, SUMS, Fusion, Path, Use, keeps_rows
from kfjax.compiler.llvm.loops.layout import Place
from kfjax.compiler.llvm.loops.nest import Index, Nest, Value, variable
from kfjax.compiler.llvm.loops.tiles import tiling
from kfjax.compiler.llvm.loops.zeros import Zeros

Indices = tuple[Index, ...]

_UNROLLED = 4  # vectors of a short row, and sums of a reduction, that are taken together
# A formula of so many operations waits for itself, unless it is computed for several vectors.
_LONG_CHAIN, _CHAINS = 48, 4


def _vectors(first: Index, count: int, width: int) -> list[Index]:
    """The indices of so many neighbouring vectors."""
    return [first.plus(i * width)._replace(wide=width) for i in range(count)]


class Filler:
    """Computes entries inside one `Nest`, from the leaves that its caller has `outside`."""

    def __init__(
        self,
        nest: Nest,
        fusion: Fusion,
        zeros: Zeros,
        outside: Callable[[Entry], Place | Value],
        lanes_of: Callable[[Entry], int],
        root: Entry | None,
    ) -> None:
        self.nest, self.fusion, self.zeros, self.root = nest, fusion, zeros, root
        self._outside, self.lanes_of = outside, lanes_of
        self._arithmetic = Arithmetic(nest.code, nest.instructions)
        self._argument = functools.cache(self._as_argument)
        self._expression = functools.cache(lambda top: fusion.expression(top, root))

    def _leaf(self, entry: Entry, index: Indices) -> Value:
        if entry.value is not None:
            return Value(literal(entry.value, 1), entry.dtype, 1)
        return (
            self.nest.load(leaf, index)
            if isinstance(leaf := self._argument(entry), Place)
            else leaf
        )

    def _as_argument(self, entry: Entry) -> Place | Value:
        if isinstance(leaf := self._outside(entry), Place):
            return self.nest.take(leaf)
        return leaf._replace(name=self.nest.argument(type_of(leaf.dtype, leaf.lanes), leaf.name))

    def through(self, path: Path, index: Indices) -> Indices:
        """The index that `index` becomes at the end of a `path` of views."""
        for view in path:
            assert isinstance(view, Entry)
            if view.op == "spread":
                index = tuple(index[axis] for axis in view.detail)
                continue
            starts = [
                variable(self._leaf(start, ()).name)
                if start.value is None
                else Index(int(start.value))
                for start in view.operands[1:]
            ]
            for each, moves in zip(index, view.detail, strict=True):
                starts = [start.plus(each, move) for start, move in zip(starts, moves, strict=True)]
            index = tuple(starts)
        return index

    def _operation(self, entry: Entry, given: Sequence[Value]) -> Value:
        lanes = max(value.lanes for value in given)
        names, scope = [self.nest.widened(value, lanes) for value in given], self.nest.scopes[-1]
        name = self._arithmetic.compute(scope, entry, lanes, names, self.fusion.products.get(entry))
        return Value(name, entry.dtype, lanes)

    def at(self, top: Entry, index: Indices, known: Mapping[Use, Value] | None = None) -> Value:
        """One entry of `top`, or one vector of them."""
        return self._at_each(top, [index], known or {})[0]

    def _at_each(
        self, top: Entry, indices: Sequence[Indices], known: Mapping[Use, Value]
    ) -> list[Value]:
        """Several entries, an operation at a time, so that a processor has some to overlap."""
        found = [dict(known) for _ in indices]
        for use in self._expression(top):
            if use not in known:
                for index, values in zip(indices, found, strict=True):
                    values[use] = self._value(use, index, values)
        return [values[Use(top)] for values in found]

    def _value(self, use: Use, index: Indices, values: Mapping[Use, Value]) -> Value:
        entry = use.entry
        if self.fusion.is_leaf(entry, self.root):
            return self._leaf(entry, self.through(use.path, index))
        if entry.op in SUMS:
            return self._sums(entry, [self.through(use.path, index)])[0]
        given = [values[operand] for operand in self.fusion.operands(use)]
        return given[0] if entry.op in MOVES else self._operation(entry, given)

    def combined(self, fold: Fold, total: Value, term: Value) -> Value:
        def value(entry: Entry) -> Value:
            if entry.operands:
                return self._operation(entry, list(map(value, entry.operands)))
            return {fold.total: total, fold.term: term}.get(entry) or self._leaf(entry, ())

        return value(fold.combined)

    def _with_term(self, entry: Entry, index: Indices, k: Index, total: Value) -> Value:
        """The `total` of a sum's entry, with one more term."""
        if entry.op == "fold":
            return self.combined(entry.detail[1], total, self.at(entry.operands[0], (k, *index)))
        batch = len(entry.detail.batch)
        a = self.at(entry.operands[0], (*index[:-1], k))
        b = self.at(entry.operands[1], (*index[:batch], k, index[-1]))
        return self.nest.multiply_add(a, b, total)

    def _sums(
        self,
        entry: Entry,
        indices: Sequence[Indices],
        terms: Sequence[Index] = (),
        listed: np.ndarray | None = None,
    ) -> list[Value]:
        """Several entries of a product or a fold, from one loop over its terms.

        That may run over only a range of `terms`, or over that range of those that are `listed`.
        """
        is_fold = entry.op == "fold"
        start = entry.detail[1].start.value if is_fold else entry.dtype.type(0)
        lanes = max([self.lanes_of(entry), *(each.wide for each in indices[0])])
        totals = [Value(literal(start, lanes), entry.dtype, lanes)] * len(indices)
        first, end = terms or (0, entry.detail[2] if is_fold else entry.detail.inner)
        with self.nest.loop(end, first, totals=totals) as body:
            k = body.index if listed is None else self.nest.look_up(listed, body.index)
            pairs = zip(indices, body.totals, strict=True)
            body.following = [self._with_term(entry, index, k, total) for index, total in pairs]
        return body.totals

    def total(self, fold: Entry) -> Value:
        """A fold of a vector, which is a number."""
        nest, (_, rule, count), (terms,) = self.nest, fold.detail, fold.operands
        width = nest.vectors.along(count) if self.lanes_of(fold) == 1 else 1
        if width == 1:
            return self._sums(fold, [()])[0]
        neutral = Value(literal(rule.start.value, width), fold.dtype, width)
        whole = count - count % width
        with nest.loop(whole, 0, width, [neutral]) as body:
            term = self.at(terms, (body.index._replace(wide=width),))
            body.following = [self.combined(rule, body.totals[0], term)]
        (total,) = body.totals
        if whole < count:
            name = nest.widened(self.at(terms, (Index(whole, (), width),)), width)
            order = [i if whole + i < count else width + i for i in range(width)]
            total = self.combined(
                rule, total, nest.shuffled(neutral._replace(name=name), neutral, order)
            )
        while half := total.lanes // 2:
            halves = (nest.shuffled(total, None, range(i, i + half)) for i in (0, half))
            total = self.combined(rule, *halves)
        return total

    def fill(self, place: Place, top: Entry, shape: Shape, lower: bool = False) -> None:
        """Store the entries of `top`; with `lower`, at least its lower triangles."""
        skips = top is self.root and top.op == "view" and not keeps_rows(top)
        is_wide = place.lanes == place.strides[-1] == 1 and not skips
        width = self.nest.vectors.along(shape[-1]) if is_wide else 1
        for use in self._expression(top):
            if use.entry.op in SUMS and not (use.path or self.fusion.is_leaf(use.entry, self.root)):
                return self._fill_tiles(place, top, use, width, lower)
        return self._fill_rows(place, top, shape, width)

    def _fill_rows(self, place: Place, top: Entry, shape: Shape, width: int) -> None:
        nest, columns, length = self.nest, shape[-1], len(self._expression(top))
        whole = columns if place.padded else columns - columns % width
        count, together = math.ceil(whole / width), 1
        if nest.vectors.width > 1 and length > _LONG_CHAIN:
            together = min(
                count, _CHAINS * nest.vectors.width // max(place.lanes, nest.vectors.width)
            )
        elif width > 1 and count <= _UNROLLED and length <= 2 * _UNROLLED:
            together = count
        elif nest.vectors.width == nest.vectors.team == 1 and length <= _LONG_CHAIN:
            together = min(count, _UNROLLED)  # a GPU's thread then waits for their loads at once
        with nest.grid(shape[:-1]) as outer:

            def store(first: Index, count: int, wide: int) -> None:
                indices = [(*outer, column) for column in _vectors(first, count, wide)]
                for index, value in zip(indices, self._at_each(top, indices, {}), strict=True):
                    nest.store(place, index, value)

            if whole:
                with nest.each(whole, together * width, shared=True) as first:
                    last = (count - together) * width
                    store(nest.least(first, last) if count % together else first, together, width)
            if whole < columns:
                store(Index(whole), 1, columns - whole)

    def _fill_tiles(self, place: Place, top: Entry, total: Use, width: int, lower: bool) -> None:
        """Fill a block that is a sum, or that takes each of its entries from one."""
        nest, shape = self.nest, total.entry.shape

        def store(indices: Sequence[Indices], *terms: Any) -> None:
            for index, value in zip(indices, self._sums(total.entry, indices, *terms), strict=True):
                nest.store(place, index, self.at(top, index, {total: value}))

        if total.entry.op == "fold":
            count = math.ceil(shape[-1] / width)
            together = min(count, _UNROLLED)
            with nest.grid(shape[:-1]) as outer, nest.each(shape[-1], together * width, True) as j:
                first = nest.least(j, (count - together) * width)
                store([(*outer, column) for column in _vectors(first, together, width)])
            return
        sizes, sums = total.entry.detail, nest.vectors.sums[self.lanes_of(total.entry) > 1]
        tiles = tiling(*self.zeros.factors(total.entry), width, sums, lower and sizes.rows > 1)
        with nest.grid(sizes.batch) as outer, nest.each(len(tiles.table), shared=True) as tile:
            i, j, *terms = (nest.look_up(column, tile) for column in tiles.table.T)
            rows = [(i.plus(k),) for k in range(tiles.rows)] if sizes.rows > 1 else [()]
            indices = [
                (*outer, *row, column)
                for row in rows
                for column in _vectors(j, tiles.vectors, width)
            ]
            store(indices, terms, tiles.terms)
