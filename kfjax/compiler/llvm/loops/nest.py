"""A function with loops over blocks, in the making."""

import contextlib
import functools
import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kfjax.compiler.entries.blocks import Window
from kfjax.compiler.entries.graph import BOOL, Shape
from kfjax.compiler.llvm.code import Carried, Code, Loop, flattened, label
from kfjax.compiler.llvm.instructions import Instructions, shuffle, stored_type, type_of
from kfjax.compiler.llvm.loops.layout import Place, Vectors


class Index(NamedTuple):
    """A constant plus multiples of variables. If it is `wide`, a vector of indices starts there."""

    constant: int = 0
    terms: tuple[tuple[str, int], ...] = ()
    wide: int = 1

    def plus(self, other: "Index | int", factor: int = 1) -> "Index":
        """``self + factor · other``."""
        if isinstance(other, int):
            return self._replace(constant=self.constant + factor * other)
        if not factor:
            return self
        terms = dict(self.terms)
        for name, multiple in other.terms:
            terms[name] = terms.get(name, 0) + factor * multiple
        constant = self.constant + factor * other.constant
        return Index(constant, tuple(terms.items()), max(self.wide, other.wide))


ZERO = Index()


def variable(name: str) -> Index:
    return Index(0, ((name, 1),))


class Value(NamedTuple):
    """A number, or a vector of so many `lanes`: of runs, or of neighbours in a row."""

    name: str
    dtype: np.dtype
    lanes: int


class Body:
    """One loop. Its `totals` are handed from pass to pass, and hold the `following` values next."""

    def __init__(self, index: Index, totals: list[Value]) -> None:
        self.index, self.totals, self.following = index, totals, totals


class Nest:
    """The lines of a function, and the arguments that its caller is to give it."""

    def __init__(self, instructions: Instructions, vectors: Vectors) -> None:
        self.instructions, self.vectors, self.code = instructions, vectors, Code()
        self.scopes: list = [None]  # the loops that are open
        self.rooms: set[str] = set()
        self._depths: dict[str, int] = {}
        self._arguments: dict[tuple[str, str], str] = {}
        self._moved = functools.cache(self._move)
        self.wait()  # for any thread that still reads what was in a room before

    def value(self, text: str, depth: int = -1) -> str:
        """An instruction's result, in the innermost loop or in that of this `depth`."""
        name = self.code.value(self.scopes[depth], text)
        self._depths.setdefault(name, depth % len(self.scopes))
        return name

    def argument(self, kind: str, outside: str) -> str:
        """The function's name for a value of its caller's."""
        return self._arguments.setdefault((kind, outside), f"%a{len(self._arguments)}")

    def take(self, place: Place) -> Place:
        """A place of the caller's, as the function knows it."""
        self.rooms.update(place.rooms)
        return place._replace(pointer=self.argument(f"{stored_type(place.dtype)}*", place.pointer))

    def window(self, place: Place, window: Window, shape: Shape) -> Place:
        """The place of a part of a block of this `shape`."""
        first, *strides = (int(np.dot(n, place.strides)) for n in (window.starts, *window.moves))
        pointer = self.code.advance(None, stored_type(place.dtype), place.pointer, first)
        has_whole_rows = window.shape[-1] == shape[-1] and window.moves[-1][-1] == 1
        return place._replace(pointer=pointer, strides=tuple(strides), padded=has_whole_rows)

    def number(self, index: Index) -> str:
        """An index as an i64."""
        total = str(index.constant)
        for name, multiple in sorted(index.terms, key=lambda term: self._depths.get(term[0], 0)):
            depth = self._depths.get(name, 0)
            term = name if multiple == 1 else self.value(f"mul i64 {name}, {multiple}", depth)
            total = term if total == "0" else self.value(f"add i64 {term}, {total}", depth)
        return total

    def least(self, index: Index, limit: int) -> Index:
        """`index`, but no more than the `limit`."""
        if not index.terms:
            return Index(min(index.constant, limit))
        number = self.number(index)
        below = self.value(f"icmp slt i64 {number}, {limit}")
        return variable(self.value(f"select i1 {below}, i64 {number}, i64 {limit}"))

    def _move(self, pointer: str, element: str, *terms: tuple[str, int]) -> str:
        """`pointer` plus multiples of variables, each added in the outermost loop that can."""
        depth = self._depths.get(pointer, 0)
        for name, multiple in sorted(terms, key=lambda term: self._depths.get(term[0], 0)):
            depth = max(depth, self._depths.get(name, 0))
            count = self.number(Index(0, ((name, multiple),)))
            pointer = self.value(
                f"getelementptr {element}, {element}* {pointer}, i64 {count}", depth
            )
        return pointer

    def _address(self, place: Place, index: Sequence[Index], kind: str) -> str:
        constant, terms, element = 0, dict[str, int](), stored_type(place.dtype)
        for each, stride in zip(index, place.strides, strict=True):
            constant += each.constant * stride
            for name, multiple in each.terms if stride else ():
                terms[name] = terms.get(name, 0) + multiple * stride
        pointer = self._moved(place.pointer, element, *terms.items())
        pointer = self.code.advance(self.scopes[-1], element, pointer, constant)
        pointer = self.code.cast(self.scopes[-1], element, pointer, kind)
        return f"{kind}* {pointer}, align {place.dtype.itemsize}"

    def load_stored(self, place: Place, index: Sequence[Index]) -> Value:
        """An entry as it lies in memory, where a flag is a byte."""
        lanes = max([place.lanes, *(each.wide for each in index)])
        kind, dtype = (
            stored_type(place.dtype, lanes),
            np.dtype(np.uint8) if place.dtype == BOOL else place.dtype,
        )
        return Value(self.value(f"load {kind}, {self._address(place, index, kind)}"), dtype, lanes)

    def load(self, place: Place, index: Sequence[Index]) -> Value:
        name, dtype, lanes = self.load_stored(place, index)
        if place.dtype == BOOL:
            name = self.value(f"icmp ne {type_of(dtype, lanes)} {name}, zeroinitializer")
        return Value(name, place.dtype, lanes)

    def store(self, place: Place, index: Sequence[Index], value: Value) -> None:
        lanes = max([place.lanes, *(each.wide for each in index)])
        name, kind = self.widened(value, lanes), stored_type(place.dtype, lanes)
        if value.dtype == BOOL:
            name = self.value(f"zext {type_of(BOOL, lanes)} {name} to {kind}")
        self.code.add(self.scopes[-1], f"store {kind} {name}, {self._address(place, index, kind)}")

    def widened(self, value: Value, lanes: int) -> str:
        """The name of `value` in so many lanes."""
        if value.lanes == lanes:
            return value.name
        assert value.lanes == 1
        if not value.name.startswith("%"):
            return f"<{', '.join([f'{type_of(value.dtype)} {value.name}'] * lanes)}>"
        kind, depth = (
            type_of(value.dtype, lanes),
            self._depths.get(value.name, 0 if value.name[1] == "a" else -1),
        )
        first = f"insertelement {kind} undef, {type_of(value.dtype)} {value.name}, i32 0"
        return self.value(shuffle(kind, self.value(first, depth), "undef", [0] * lanes), depth)

    def multiply_add(self, a: Value, b: Value, total: Value) -> Value:
        dtype, lanes = total.dtype, total.lanes
        terms = self.widened(a, lanes), self.widened(b, lanes), total.name
        return total._replace(name=self.value(self.instructions.multiply_add(dtype, lanes, *terms)))

    def shuffled(self, a: Value, b: Value | None, order: Sequence[int]) -> Value:
        """These elements of one vector, or of two."""
        kind, lanes = f"<{a.lanes} x {type_of(a.dtype)}>", len(order)
        if lanes == 1:
            return Value(self.value(f"extractelement {kind} {a.name}, i32 {order[0]}"), a.dtype, 1)
        return Value(
            self.value(shuffle(kind, a.name, b.name if b else "undef", order)), a.dtype, lanes
        )

    def constants(self, array: np.ndarray) -> Place:
        """The place of a constant vector."""
        return Place(self.value(self.instructions.constants(array), 0), array.dtype, (1,))

    def look_up(self, indices: np.ndarray, place: Index) -> Index:
        """One of some constant `indices`."""
        if (indices == indices[0]).all():
            return Index(int(indices[0]))
        entry = self.load(
            self.constants(indices.astype(np.min_scalar_type(indices.max()))), [place]
        )
        return variable(self.value(f"zext {type_of(entry.dtype)} {entry.name} to i64"))

    @contextlib.contextmanager
    def loop(
        self, end: Index | int, start: Index | int = 0, step: int = 1, totals: Sequence[Value] = ()
    ) -> Iterator[Body]:
        """A loop over ``range(start, end, step)``. After it, its totals hold their last values."""
        code = self.code
        first, end_name = (self.number(Index().plus(bound)) for bound in (start, end))
        counter, more, inside, after = (code.name() for _ in range(4))
        body = Body(variable(counter), [total._replace(name=code.name()) for total in totals])
        self._depths[counter] = len(self.scopes)
        self.scopes.append(body)
        going = self.value(f"icmp slt i64 {counter}, {end_name}")
        code.add(body, f"br i1 {going}, label {inside}, label {after}", label(inside))  # type: ignore[arg-type]
        yield body
        carried = [Carried(counter, "i64", first, more)]
        for total, before, following in zip(body.totals, totals, body.following, strict=True):
            kind = type_of(total.dtype, total.lanes)
            carried.append(
                Carried(total.name, kind, before.name, self.widened(following, total.lanes))
            )
        code.add(body, f"{more} = add i64 {counter}, {step}")  # type: ignore[arg-type]
        lines = code.lines.pop(self.scopes.pop())
        code.lines[self.scopes[-1]].append(Loop(carried, lines, after, stays_rolled=True))

    @contextlib.contextmanager
    def each(
        self, count: int, step: int = 1, shared: bool = False, start: Index = ZERO
    ) -> Iterator[Index]:
        """A loop over ``range(start, count, step)``, whose passes a team may share out."""
        team = self.vectors.team if shared else 1
        if count <= step and team == 1:
            yield Index()
            return
        first = start.plus(self.member(), step) if team > 1 else start
        with self.loop(count, first, step * team) as body:
            yield body.index

    @contextlib.contextmanager
    def grid(self, shape: Sequence[int]) -> Iterator[list[Index]]:
        """Loops over all indices of this shape."""
        with contextlib.ExitStack() as stack:
            yield [stack.enter_context(self.each(size)) for size in shape]

    def member(self) -> Index:
        """This thread's number in its team."""
        return variable(self.argument("i64", "%thread"))

    def wait(self) -> None:
        """Wait for the other threads of the team."""
        if self.vectors.team > 1:
            self.code.add(self.scopes[-1], "call void @llvm.nvvm.bar.warp.sync(i32 -1)")

    def call(self, result: Value | None = None) -> str:
        """Finish the function, and return the instruction that calls it."""
        self.wait()
        kind = type_of(result.dtype, result.lanes) if result else "void"
        declared = ", ".join(f"{kind} {name}" for (kind, _), name in self._arguments.items())
        body = "\n".join(flattened(self.code.lines[None]))
        text = f"({declared}) #0 {{\nentry:\n{body}\nret {kind} {result.name if result else ''}\n}}"
        name = "@loops." + hashlib.sha256(text.encode()).hexdigest()[:16]
        self.instructions.functions[name] = f"define internal {kind} {name}{text}"
        return f"call {kind} {name}({', '.join(map(' '.join, self._arguments))})"
