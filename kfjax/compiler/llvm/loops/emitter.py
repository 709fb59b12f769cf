"""The blocks of a stage: where each one is, and the calls that fill it."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from kfjax.compiler.entries.blocks import dense_strides
from kfjax.compiler.entries.graph import BOOL, Entry, Shape
from kfjax.compiler.entries.recursion import Recursion
from kfjax.compiler.llvm.code import Carried, Scope
from kfjax.compiler.llvm.instructions import Instructions, stored_type, type_of
from kfjax.compiler.llvm.loops import moving
from kfjax.compiler.llvm.loops.elimination import eliminate
from kfjax.compiler.llvm.loops.filling import Filler
from kfjax.compiler.llvm.loops.fusion import Fusion, along_rows_of
from kfjax.compiler.llvm.loops.layout import Place
from kfjax.compiler.llvm.loops.nest import Nest, Value
from kfjax.compiler.llvm.program import Result
from kfjax.compiler.llvm.schedule import Memory, Schedule, Stage, recursion_of
from kfjax.compiler.llvm.target import Target


class BlockEmitter:
    """Emits what has loops. `name_of(entry, lanes)` has any other entry computed, and names it."""

    def __init__(
        self,
        schedule: Schedule,
        stage: Stage,
        instructions: Instructions,
        target: Target,
        name_of: Callable[[Entry, int], str],
    ) -> None:
        self._schedule, self._stage, self._instructions = schedule, stage, instructions
        self._target, self._code, self._name_of = target, target.code, name_of
        self._vectors, self._workspace = target.vectors, target.workspace
        self._lanes = schedule.lanes_of
        self.places: dict[Entry, Place] = {}
        self._homes: dict[Entry, Place] = {}  # where blocks that are still to come are wanted
        self._spares: dict[Entry, Place] = {}  # for the following value of each carry
        wide = self._vectors.width > 1
        self.fusion = Fusion(
            stage.computed, self._wanted(), lambda e: wide and self._lanes(e) == 1, stage.products
        )

    def _wanted(self) -> Iterable[Entry]:
        yield from self._stage.memory.places
        for number in self._stage.results:
            yield from self._schedule.program.results[number].entries
        for entry in self._stage.computed:
            if entry.op == "carry":
                yield from (entry.detail[0].start[entry], entry.detail[0].following[entry])
            elif entry.op == "inside":
                yield entry.operands[0]
            elif entry.op in ("take", "put"):
                yield from entry.operands

    def _room(self, dtype: np.dtype, shape: Shape, lanes: int) -> Place:
        room = self._workspace.room(dtype, self._vectors.numbers(shape, lanes, dtype))
        strides = (self._workspace.apart * n for n in self._vectors.strides(shape, lanes))
        return Place(room, dtype, tuple(strides), lanes, rooms=(room,))

    def _leaf(self, entry: Entry) -> Place | Value:
        name = self._name_of(entry, 1)
        return self.places[entry] if entry.shape else Value(name, entry.dtype, self._lanes(entry))

    def _filler(self, root: Entry | None) -> Filler:
        nest = Nest(self._instructions, self._vectors)
        return Filler(nest, self.fusion, self._schedule.zeros, self._leaf, self._lanes, root)

    def _call(self, scope: Scope, nest: Nest, result: Value | None = None) -> str:
        name = self._code.name()
        line = f"{name} = {nest.call(result)}" if result else f"{nest.call()} ; {name[1:]}"
        self._code.add(scope, self._workspace.note(line, nest.rooms))
        return name

    def _copy(self, scope: Scope, entry: Entry, place: Place, shape: Shape) -> None:
        """Have `entry` in this place, which it may fill as a number or in more lanes."""
        if self._leaf(entry) != place:
            filler = self._filler(None)
            filler.fill(filler.nest.take(place), entry, shape)
            self._call(scope, filler.nest)

    def _kept(self, scope: Scope, memory: Memory, entry: Entry, step: str) -> Place:
        pointer, apart = self._target.locate(scope, memory, entry, step)
        strides = self._vectors.strides(entry.shape, lanes := self._lanes(entry))
        return Place(pointer, entry.dtype, tuple(apart * stride for stride in strides), lanes)

    def recall(self, entry: Entry, memory: Memory, stored: Entry, step: str) -> str:
        """`entry`, which is what `memory` keeps of the block `stored` at a `step`."""
        self.places[entry] = self._kept(recursion_of(entry), memory, stored, step)
        return self.places[entry].pointer

    def alias(self, entry: Entry, other: Entry) -> None:
        self.places[entry] = self.places[other]

    def _table(self, entry: Entry) -> Place:
        shape, vectors = entry.shape, self._vectors
        padded = np.zeros((*shape[:-1], vectors.row(shape, 1)), entry.dtype)
        padded[..., : shape[-1]] = entry.detail.array
        pointer = self._instructions.constants(np.pad(padded.ravel(), (0, vectors.width)))
        return Place(self._code.value(None, pointer), entry.dtype, vectors.strides(shape, 1))

    def _entry_of(self, scope: Scope, place: Place, index: Iterable[int | str]) -> str:
        """A typed pointer to one entry, as a load or a store takes it."""
        code, element, offset, pointer = self._code, stored_type(place.dtype), 0, place.pointer
        for each, stride in zip(index, place.strides, strict=True):
            if isinstance(each, str):
                pointer = code.advance(scope, element, pointer, code.index(scope, each, stride, 0))
            else:
                offset += each * stride
        kind = stored_type(place.dtype, place.lanes)
        pointer = code.cast(scope, element, code.advance(scope, element, pointer, offset), kind)
        return f"{kind}* {pointer}, align {place.dtype.itemsize}"

    def _pick(self, scope: Scope, entry: Entry) -> str:
        whole, *starts = entry.operands
        place, name = self.places[whole], self._code.name()
        index = (self._name_of(a, 1) if a.value is None else int(a.value) for a in starts)
        kind = stored_type(entry.dtype, place.lanes)
        line = f"{name} = load {kind}, {self._entry_of(scope, place, index)}"
        self._code.add(scope, self._workspace.note(line, place.rooms))
        flags = f"icmp ne {kind} {name}, zeroinitializer"
        return self._code.value(scope, flags) if entry.dtype == BOOL else name

    def _put(self, scope: Scope, place: Place, index: Shape, entry: Entry) -> None:
        name, kind = self._name_of(entry, place.lanes), stored_type(entry.dtype, place.lanes)
        if entry.dtype == BOOL:
            name = self._code.value(scope, f"zext {type_of(BOOL, place.lanes)} {name} to {kind}")
        line = f"store {kind} {name}, {self._entry_of(scope, place, index)} ; for @loops"
        self._code.add(scope, self._workspace.note(line, place.rooms))

    def _join(self, scope: Scope, entry: Entry, place: Place) -> None:
        filler = self._filler(entry)
        for part, window in zip(entry.operands, entry.detail, strict=True):
            if window.shape:
                inside = filler.nest.window(filler.nest.take(place), window, entry.shape)
                filler.fill(inside, part, window.shape)
                filler.nest.wait()
        if (
            filler.nest.rooms
            or any(window.shape for window in entry.detail)
            or self._vectors.team > 1
        ):
            self._call(scope, filler.nest)
        for part, window in zip(entry.operands, entry.detail, strict=True):
            if not window.shape:
                self._put(scope, place, window.starts, part)

    def _in_memory(self, scope: Scope, entry: Entry, shape: Shape, lanes: int) -> Place:
        """The place of `entry` as a block of this `shape`, in so many lanes."""
        if not isinstance(place := self._leaf(entry), Place) or place.lanes != lanes:
            self._copy(scope, entry, place := self._room(entry.dtype, shape, lanes), shape)
        return place

    def _index(self, scope: Scope, filler: Filler, entry: Entry, place: Place) -> None:
        """Take from a vector, or put into one."""
        nest, (vector, places, *new) = filler.nest, entry.operands
        shape = (entry.detail[2] if new else entry.shape) or (1,)
        indices = nest.take(self._in_memory(scope, places, shape, self._lanes(places)))
        source = new[0] if new else vector
        values = nest.take(self._in_memory(scope, source, shape, self._lanes(source)))
        if not new:
            return moving.take(nest, place, indices, values, shape)
        filler.fill(place, vector, (entry.shape[0] - 1,))
        nest.wait()
        rule = entry.detail[1]
        combine = functools.partial(filler.combined, rule) if rule else lambda _, value: value
        return moving.put(nest, place, indices, values, shape, combine)

    def _fill(self, scope: Scope, entry: Entry, place: Place) -> None:
        filler, shape = self._filler(entry), entry.shape
        nest, inside = filler.nest, filler.nest.take(place)
        if entry.op == "read":
            step = self._name_of(entry.operands[0], 1)
            outside = self._target.operand(scope, entry.detail[0], shape, step)
            moving.transfer(nest, inside, outside, shape, inward=True)
        elif entry.op == "eliminate":
            rest = self._room(entry.dtype, shape[-1:] * 2, place.lanes)
            eliminate(filler, entry, inside, nest.take(rest))
        elif entry.op == "mirror":
            filler.fill(inside, entry.operands[0], shape, lower=True)
            nest.wait()
            moving.mirror(nest, inside, shape)
        elif entry.op in ("take", "put"):
            self._index(scope, filler, entry, inside)
        elif entry.op == "flat":
            (whole,) = entry.operands
            strides = dense_strides(whole.shape, place.strides[0])
            filler.fill(inside._replace(strides=strides, padded=False), whole, whole.shape)
        elif self.fusion.is_along_rows(entry) and (axis := along_rows_of(entry)) is not None:
            moving.transpose(nest, inside, shape, axis, lambda index: filler.at(entry, index))
        else:
            filler.fill(inside, entry, shape)
        self._call(scope, nest)

    def compute(self, entry: Entry, step: Callable[[Scope], str]) -> str:
        """The name of a number, or a pointer to a block, once its `fusion.leaves` are there."""
        scope, memory = recursion_of(entry), self._stage.memory
        if entry.op == "view" and not entry.shape:
            return self._pick(scope, entry)
        if not entry.shape:
            filler = self._filler(entry)
            return self._call(scope, filler.nest, filler.total(entry))
        if entry.op in ("table", "inside"):
            place = self._table(entry) if entry.op == "table" else self.places[entry.operands[0]]
        else:
            if entry in memory.places:
                self._homes[entry] = self._kept(scope, memory, entry, step(scope))
            place = self._homes.get(entry) or self._room(
                entry.dtype, entry.shape, self._lanes(entry)
            )
            (self._join if entry.op == "join" else self._fill)(scope, entry, place)
        self.places[entry] = place
        return place.pointer

    def keep(self, scope: Scope, entry: Entry, step: str) -> None:
        """Store a block in the stage's memory, unless it was computed there."""
        self._copy(scope, entry, self._kept(scope, self._stage.memory, entry, step), entry.shape)

    def write(self, scope: Scope, number: int, result: Result, lanes: int, step: str) -> None:
        (entry,) = result.entries
        place = self._in_memory(scope, entry, result.shape, lanes)
        nest = Nest(self._instructions, self._vectors)
        outside = self._target.result(scope, number, result.shape, step)
        moving.transfer(nest, nest.take(place), outside, result.shape, inward=False)
        self._call(scope, nest)

    def begin(self, loop: Recursion, carry: Entry, name: str) -> None:
        """Give a carried block two rooms, which change roles at each step."""
        rooms = [self._room(carry.dtype, carry.shape, self._lanes(carry)) for _ in range(2)]
        both = rooms[0]._replace(rooms=(rooms[0].pointer, rooms[1].pointer))
        self.places[carry] = both._replace(pointer=name)
        self._spares[carry] = spare = both._replace(pointer=self._code.name())
        following = loop.following[carry]
        if recursion_of(following) is loop and self._lanes(following) == spare.lanes:
            self._homes.setdefault(following, spare)

    def hand_on(self, loop: Recursion, around: Scope, carry: Entry) -> list[Carried]:
        """Store a carried block's start and its following value; and the pointers that swap."""
        place, spare, shape = self.places[carry], self._spares[carry], carry.shape
        first, second = place.rooms
        self._copy(around, loop.start[carry], place._replace(pointer=first), shape)
        self._copy(loop, loop.following[carry], spare, shape)
        kind = f"{stored_type(carry.dtype)}*"
        return [
            Carried(place.pointer, kind, first, spare.pointer),
            Carried(spare.pointer, kind, second, place.pointer),
        ]
