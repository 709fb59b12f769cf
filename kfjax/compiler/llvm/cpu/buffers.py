"""How a CPU's kernel reaches memory: operands and results that lie runs first, and its own stores.

Neighbouring entries of a run are moved together, and transposed in registers. A lane past the last
run repeats that run, so nothing beyond a buffer is touched.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kfjax.compiler.entries.graph import Entry, Shape
from kfjax.compiler.llvm.arithmetic import in_any_lane
from kfjax.compiler.llvm.code import Code, Scope
from kfjax.compiler.llvm.cpu import interrupts
from kfjax.compiler.llvm.instructions import shuffle, stored_type, vector
from kfjax.compiler.llvm.loops.layout import LINE, Outside, Place, axes_after_time
from kfjax.compiler.llvm.loops.workspace import Workspace
from kfjax.compiler.llvm.program import Buffer
from kfjax.compiler.llvm.schedule import Memory, Schedule, Stage


def _pieces(width: int) -> Iterator[range]:
    first = 0
    while first < width:
        size = min(4, 1 << (width - first).bit_length() - 1)
        yield range(first, first := first + size)


class Buffers:
    """Loads and stores, in a function that has `%table`, `%steps`, `%runs`, `%first` and `%own`."""

    def __init__(self, schedule: Schedule, stage: Stage) -> None:
        self.code, self._schedule, self._stage = Code(), schedule, stage
        self._lanes, self.vectors, self.workspace = schedule.lanes, schedule.vectors, Workspace()

    def _address(self, place: int, element: str) -> str:
        code = self.code
        address = code.value(None, f"load i64, i64* {code.advance(None, 'i64', '%table', place)}")
        return code.value(None, f"inttoptr i64 {address} to {element}*")

    def _size(self, length: object, factor: int) -> str:
        slope, rest = self._schedule.program.graph.affine(length)
        return self.code.index(None, "%steps", slope * factor, rest * factor)

    def _row(
        self, scope: Scope, place: int, buffer: Buffer, lane: int | None, group: int, step: str
    ) -> str:
        code, element = self.code, stored_type(buffer.dtype)
        first = self._size(buffer.length, group * buffer.width)
        if lane is not None:
            run = code.index(None, "%first", 1, lane)
            inside = code.value(None, f"icmp slt i64 {run}, %runs")
            run = code.value(
                None, f"select i1 {inside}, i64 {run}, i64 {code.index(None, '%runs', 1, -1)}"
            )
            first = code.index(
                None, run, self._size(buffer.length, buffer.groups * buffer.width), first
            )
        start = code.advance(None, element, self._address(place, element), first)
        return code.advance(scope, element, start, code.index(scope, step, buffer.width, 0))

    def _joined(self, scope: Scope, element: str, size: int, parts: Sequence[str]) -> str:
        """One vector from `parts`, each of `size` elements."""
        code = self.code
        if size == 1:
            whole, kind = "undef", vector(element, len(parts))
            for i, part in enumerate(parts):
                whole = code.value(
                    scope, f"insertelement {kind} {whole}, {element} {part}, i32 {i}"
                )
            return whole
        while len(parts) > 1:
            kind, size = vector(element, size), 2 * size
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [code.value(scope, shuffle(kind, a, b, range(size))) for a, b in pairs]
        return parts[0]

    def read(self, scope: Scope, operand: int, number: int, step: str) -> str:
        code, buffer, lanes = self.code, self._schedule.program.operands[operand], self._lanes
        place, element = self._schedule.operands.index(operand), stored_type(buffer.dtype)
        group, column = divmod(number, buffer.width)

        def load(lane: int | None, first: int, size: int) -> str:
            row, kind = self._row(scope, place, buffer, lane, group, step), vector(element, size)
            pointer = code.cast(scope, element, code.advance(scope, element, row, first), kind)
            return code.value(scope, f"load {kind}, {kind}* {pointer}, align 1")

        if not self._schedule.per_run[operand] or lanes == 1:
            return load(0 if self._schedule.per_run[operand] else None, column, 1)
        piece = next(piece for piece in _pieces(buffer.width) if column in piece)
        size = len(piece)
        whole = self._joined(scope, element, size, [load(i, piece[0], size) for i in range(lanes)])
        order = range(column - piece[0], size * lanes, size)
        kind = vector(element, size * lanes)
        return whole if size == 1 else code.value(scope, shuffle(kind, whole, "undef", order))

    def write(self, scope: Scope, result: int, values: Iterable[str], step: str) -> None:
        """Store a result's entries, in their stored type: for each lane, or for all runs."""
        values = list(values)
        code, buffer, lanes = self.code, self._schedule.program.results[result].buffer, self._lanes
        place, element = len(self._schedule.operands) + result, stored_type(buffer.dtype)
        if result < self._schedule.program.summed:
            return self._add(scope, result, values, step)

        def store(lane: int | None, group: int, first: int, size: int, value: str) -> None:
            row, kind = self._row(scope, place, buffer, lane, group, step), vector(element, size)
            pointer = code.cast(scope, element, code.advance(scope, element, row, first), kind)
            code.add(scope, f"store {kind} {value}, {kind}* {pointer}, align 1")

        if (is_shared := self._stage is self._schedule.shared) or lanes == 1:
            for number, value in enumerate(values):
                store(None if is_shared else 0, *divmod(number, buffer.width), 1, value)
            return
        for group, piece in itertools.product(range(buffer.groups), _pieces(buffer.width)):
            size, kind = len(piece), vector(element, len(piece) * lanes)
            whole = self._joined(
                scope, element, lanes, [values[group * buffer.width + j] for j in piece]
            )
            if size > 1:
                order = [j * lanes + i for i in range(lanes) for j in range(size)]
                whole = code.value(scope, shuffle(kind, whole, "undef", order))
            for i in range(lanes):
                part = shuffle(kind, whole, "undef", range(i * size, (i + 1) * size))
                part = part if size > 1 else f"extractelement {kind} {whole}, i32 {i}"
                store(i, group, piece[0], size, code.value(scope, part))

    def _add(self, scope: Scope, result: int, values: Sequence[str], step: str) -> None:
        """Add a result's entries to a sum, which lies as ``(groups, length, width, lanes)``."""
        code, buffer, lanes = self.code, self._schedule.program.results[result].buffer, self._lanes
        kind, own = vector("double", lanes), stored_type(buffer.dtype, lanes)
        start = self._address(len(self._schedule.operands) + result, kind)
        for number, value in enumerate(values):
            group, column = divmod(number, buffer.width)
            place = code.index(
                scope, step, buffer.width, self._size(buffer.length, group * buffer.width)
            )
            pointer = code.advance(scope, kind, code.advance(scope, kind, start, place), column)
            term = value if own == kind else code.value(scope, f"fpext {own} {value} to {kind}")
            total = code.value(scope, f"load {kind}, {kind}* {pointer}, align 1")
            total = code.value(scope, f"fadd {kind} {total}, {term}")
            code.add(scope, f"store {kind} {total}, {kind}* {pointer}, align 1")

    def keep(self, scope: Scope, values: Iterable[str], step: str) -> None:
        for entry, value in zip(self._stage.memory.numbers(scope), values, strict=True):
            kind, pointer = self._stored(scope, self._stage.memory, entry, step)
            self.code.add(scope, f"store {kind} {value}, {kind}* {pointer}, align 1")

    def recall(self, scope: Scope, memory: Memory, entry: Entry, step: str) -> str:
        kind, pointer = self._stored(scope, memory, entry, step)
        return self.code.value(scope, f"load {kind}, {kind}* {pointer}, align 1")

    def _outside(
        self, scope: Scope, place: int, buffer: Buffer, shape: Shape, per_run: bool, step: str
    ) -> Outside:
        row, runs = self._row(scope, place, buffer, 0 if per_run else None, 0, step), None
        if per_run and self._lanes > 1:
            last = self.code.index(None, "%first", -1, self.code.index(None, "%runs", 1, -1))
            runs = self._size(buffer.length, buffer.groups * buffer.width), last
        return Outside(Place(row, buffer.dtype, (1,)), *self._groups(buffer, shape), runs)

    def _groups(self, buffer: Buffer, shape: Shape) -> tuple[int, str]:
        """The axes of a block that come after time, and the entries from one group to the next."""
        return axes_after_time(shape, buffer.width), self._size(buffer.length, buffer.width)

    def operand(self, scope: Scope, number: int, shape: Shape, step: str) -> Outside:
        place, buffer = (
            self._schedule.operands.index(number),
            self._schedule.program.operands[number],
        )
        return self._outside(scope, place, buffer, shape, self._schedule.per_run[number], step)

    def result(self, scope: Scope, number: int, shape: Shape, step: str) -> Outside:
        place, lanes = len(self._schedule.operands) + number, self._lanes
        buffer = self._schedule.program.results[number].buffer
        if number >= self._schedule.program.summed:
            return self._outside(
                scope, place, buffer, shape, self._stage is self._schedule.runs, step
            )
        first = self.code.index(scope, step, buffer.width * lanes, 0)
        row = self.code.advance(scope, "double", self._address(place, "double"), first)
        sums = Place(row, np.dtype(float), (lanes,), lanes)
        return Outside(sums, *self._groups(buffer, shape), summed=True)

    def locate(self, scope: Scope, memory: Memory, block: Entry, step: str) -> tuple[str, int]:
        return self._stored(scope, memory, block, step)[1], 1

    def workspace_lines(self) -> list[str]:
        """What defines the workspace, which follows the stage's memory at the next whole line."""
        slope, rest = self._stage.memory.size
        lines = [f"%kept = mul i64 %steps, {slope}", f"%beyond = add i64 %kept, {rest + LINE - 1}"]
        if self._stage is self._schedule.runs:
            lines.append("%memory = ptrtoint i8* %own to i64")
        else:
            place = len(self._schedule.operands) + len(self._schedule.program.results)
            lines.append(f"%memory.at = getelementptr i64, i64* %table, i64 {place}")
            lines.append("%memory = load i64, i64* %memory.at")
        lines += "%unaligned = add i64 %memory, %beyond", f"%aligned = and i64 %unaligned, {-LINE}"
        return [*lines, f"{Workspace.arena(None)} = inttoptr i64 %aligned to i8*"]

    def in_any_run(self, scope: Scope, flag: str) -> str:
        return in_any_lane(self.code, scope, flag, self._lanes)

    def leave_if_interrupted(self, loop: Scope, steps_done: str) -> None:
        """Return true from the function after a Ctrl-C."""
        interrupts.leave_if_interrupted(self.code, loop, steps_done)

    def _stored(self, scope: Scope, memory: Memory, entry: Entry, step: str) -> tuple[str, str]:
        """The type in which `memory` keeps `entry`, and a pointer to it at a `step`."""
        kind = stored_type(entry.dtype, 1 if entry.shape else self._schedule.lanes_of(entry))
        code, schedule, (start, stride, offset) = self.code, self._schedule, memory.places[entry]
        base = "%own"
        if memory is schedule.shared.memory:
            base = self._address(len(schedule.operands) + len(schedule.program.results), "i8")
        base = code.advance(None, "i8", base, code.index(None, "%steps", *start))
        row = code.advance(scope, "i8", base, code.index(scope, step, stride, 0))
        return kind, code.cast(scope, "i8", code.advance(scope, "i8", row, offset), kind)
