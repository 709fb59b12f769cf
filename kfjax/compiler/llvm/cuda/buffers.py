"""How a GPU's kernel reaches memory: through tiles, or in arrays that interleave a warp's runs."""

import collections
import dataclasses
import enum
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Entry, Shape
from kfjax.compiler.llvm.code import Code, Scope, label
from kfjax.compiler.llvm.cuda.tiles import IN_GLOBAL_MEMORY, WARP, Tile, copy, tile_for
from kfjax.compiler.llvm.instructions import stored_type
from kfjax.compiler.llvm.loops.layout import Outside, Place, axes_after_time
from kfjax.compiler.llvm.loops.workspace import Workspace
from kfjax.compiler.llvm.program import Buffer
from kfjax.compiler.llvm.schedule import Memory, Schedule, Stage, recursion_of

_LEAST_USE = 0.82  # of the sectors of a whole run, below which XLA interleaves the runs instead
# The most entries that lie runs last, as XLA can write them at no cost. More would take too many
# registers for their addresses.
_SMALL = 16


class Order(enum.Enum):
    """How an array lies in memory, with `entries` for those of one run."""

    COMMON = "(entries,)"
    RUNS_FIRST = "(runs, entries)"
    RUNS_LAST = "(entries, runs in whole blocks)"
    INTERLEAVED = "(blocks of runs, entries, threads)"
    SUMMED = "(blocks of runs, entries)"
    SCRATCH = "(blocks that are launched, entries, threads)"


@dataclasses.dataclass(frozen=True)
class Argument:
    """An array of a kernel. Its `role` is "operand", "result", "handed", "scratch" or "arena"."""

    role: str
    number: int
    buffer: Buffer
    order: Order

    @property
    def name(self) -> str:
        """The array's name in LLVM's text."""
        return f"%{self.role}.{self.number}"

    @property
    def entries(self) -> int:
        """The number of entries of one run."""
        return self.buffer.groups * self.buffer.length * self.buffer.width


def _columns(memory: Memory) -> dict[Entry, tuple[int, Buffer, int]]:
    """Each entry's array, by number and form, and its first column in that.

    Each loop has an array for its numbers of each type, and another for its blocks.
    """
    rows = collections.defaultdict(list)
    for scope, row in memory.rows.items():
        for entry in row:
            rows[scope, entry.dtype, bool(entry.shape)].append(entry)
    columns: dict[Entry, tuple[int, Buffer, int]] = {}
    for number, ((scope, dtype, _), row) in enumerate(rows.items()):
        *firsts, width = itertools.accumulate((math.prod(entry.shape) for entry in row), initial=0)
        buffer = Buffer(dtype, 1, scope.length if scope else 1, width)
        columns |= {entry: (number, buffer, i) for entry, i in zip(row, firsts, strict=True)}
    return columns


def _outermost(scope: Scope) -> Scope:
    if scope is None or not scope.outer:
        return scope
    return scope.graph.recursions[(scope.outer & -scope.outer).bit_length() - 2]


class WarpBuffers:
    """Loads and stores, in a function that `cuda.kernel` begins. It lays arrays out as they come.

    The tiles of one loop lie at `%passing`, where those of the next replace them. Those outside
    any loop lie at `%lasting`.
    """

    def __init__(self, schedule: Schedule, stage: Stage, summed: Sequence[bool]) -> None:
        self.code, self._schedule, self._stage, self._summed = Code(), schedule, stage, summed
        self._columns = _columns(schedule.shared.memory), _columns(schedule.runs.memory)
        # The threads share out the loops of what all runs share, and otherwise each has its own.
        is_shared = stage is schedule.shared
        self.vectors = schedule.vectors._replace(team=WARP if is_shared else 1)
        self.workspace = Workspace(1 if is_shared else WARP, by_type=True)
        self._looped = {e.detail[0] for e in stage.computed if e.op == "read" and e.shape}
        self._rows: dict[tuple, str | None] = {}
        self.arguments: dict[tuple[str, int], Argument] = {}
        self.used = collections.Counter[Scope]()  # bytes of tiles, by outermost loop
        self.variables: list[str] = []
        self.repeatable: set[str] = set()  # loads of what stays as it is for the rest of a step

    def _fitting_tile(self, scope: Scope, buffer: Buffer, order: Order) -> Tile | None:
        if order not in (Order.COMMON, Order.RUNS_FIRST, Order.SUMMED) or buffer.groups > 1:
            return None
        tile = tile_for(buffer, 1 if order is Order.COMMON else WARP, order is Order.SUMMED)
        room = tuning.TILES_OF_A_LOOP if scope else tuning.LASTING_TILES
        if tile.size > min(room - self.used[_outermost(scope)], tuning.LARGEST_TILE):
            return None
        if scope is None:
            return tile if buffer.length == 1 and order is not Order.RUNS_FIRST else None
        worthwhile = buffer.length > 2 * tile.steps and tile.use >= _LEAST_USE
        return tile if worthwhile or order is not Order.RUNS_FIRST else None

    def _argument(self, scope: Scope, role: str, number: int, buffer: Buffer, order: Order) -> Any:
        """An array, in the `order` that the caller has it in if a tile makes that worthwhile."""
        results = self._schedule.program.results
        is_looped = (
            results[number].shape
            if role == "result"
            else role == "operand" and number in self._looped
        )
        if is_looped and order is not Order.COMMON:
            order = Order.INTERLEAVED
        if (role, number) not in self.arguments:
            buffer = buffer._replace(length=self._schedule.program.graph.shortened(buffer.length))
            few_steps = scope is None and buffer.length > tuning.LONGEST_WRITTEN_OUT
            lacks_tile = not self._fitting_tile(scope, buffer, order)
            if lacks_tile and (
                order is Order.SUMMED or (order is Order.RUNS_FIRST and not few_steps)
            ):
                small = buffer.length == 1 and buffer.width <= _SMALL
                order = Order.RUNS_LAST if small else Order.INTERLEAVED
            self.arguments[role, number] = Argument(role, number, buffer, order)
        return self.arguments[role, number]

    def _directly(self, scope: Scope, array: Argument, number: int, step: str) -> str:
        """A pointer to an entry in global memory."""
        code, buffer, element = self.code, array.buffer, stored_type(array.buffer.dtype)
        if array.order is Order.RUNS_LAST:
            place = code.index(None, "%padded", number, code.index(None, "%first", 1, "%thread"))
            return code.advance(None, element, array.name, place)
        apart = WARP if array.order in (Order.INTERLEAVED, Order.SCRATCH) else 1
        first = {
            Order.COMMON: lambda: "0",
            Order.RUNS_FIRST: lambda: code.index(None, "%run", array.entries, 0),
            Order.INTERLEAVED: lambda: code.index(None, "%block", WARP * array.entries, "%thread"),
            Order.SCRATCH: lambda: code.index(None, "%launched", WARP * array.entries, "%thread"),
        }[array.order]()
        start = code.advance(None, element, array.name, first)
        row = code.advance(scope, element, start, code.index(scope, step, apart * buffer.width, 0))
        group, column = divmod(number, buffer.width)
        offset = apart * (group * buffer.length * buffer.width + column)
        return code.advance(scope, element, row, offset)

    def _allocate(self, scope: Scope, tile: Tile) -> str:
        code, loop = self.code, _outermost(scope)
        start = code.advance(None, "i8", "%passing" if loop else "%lasting", self.used[loop])
        self.used[loop] += tile.size
        return code.cast(None, "i8", start, stored_type(tile.buffer.dtype))

    def _locate(self, scope: Scope, tile: Tile, shared: str, step: str) -> tuple[str, str, str]:
        """The number of a step's stretch, its place in that, and this thread's row of it."""
        code, element = self.code, stored_type(tile.buffer.dtype)
        short = code.value(scope, f"trunc i64 {step} to i32")
        number = code.value(scope, f"udiv i32 {short}, {tile.steps}")
        place = code.value(scope, f"urem i32 {short}, {tile.steps}")
        if tile.rows > 1:
            shared = code.advance(
                None, element, shared, code.index(None, "%thread", tile.stride, 0)
            )
        offset = code.value(scope, f"mul i32 {place}, {tile.buffer.width}")
        return number, place, f"getelementptr {element}, {element}* {shared}, i32 {offset}"

    def _only_if(self, condition: str, lines: list[str]) -> list[str]:
        taken, after = self.code.name(), self.code.name()
        head = f"br i1 {condition}, label {taken}, label {after}", label(taken)
        return [*head, *lines, f"br label {after}", label(after)]

    def _filled_row(self, scope: Scope, array: Argument, step: str) -> str | None:
        """A pointer to a step's entries in a tile, which is filled whenever it lacks them."""
        if not (tile := self._fitting_tile(scope, array.buffer, array.order)):
            return None
        code, shared = self.code, self._allocate(scope, tile)
        number, _, pointer = self._locate(scope, tile, shared, step)
        lines, row = copy(code, tile, array.name, shared, number, False), code.name()
        if scope is not None:
            variable, held, stale = (code.name() for _ in range(3))
            self.variables.append(f"{variable} = alloca i32")
            code.add(None, f"store i32 -1, i32* {variable}")
            lines = [
                f"{held} = load i32, i32* {variable}",
                f"store i32 {number}, i32* {variable}",
                f"{stale} = icmp ne i32 {held}, {number}",
                *self._only_if(stale, lines),
            ]
        code.add(scope, *lines, f"{row} = {pointer}")
        return row

    def _load(self, scope: Scope, array: Argument, number: int, step: str, tiled: bool) -> str:
        element, key = stored_type(array.buffer.dtype), (scope, array, step)
        if key not in self._rows:
            self._rows[key] = self._filled_row(scope, array, step) if tiled else None
        if row := self._rows[key]:
            source = self.code.advance(scope, element, row, number)
        else:
            source = f"{self._directly(scope, array, number, step)} {IN_GLOBAL_MEMORY}"
        name = self.code.value(scope, f"load {element}, {element}* {source}")
        if row or (tiled and array.order in (Order.INTERLEAVED, Order.SCRATCH)):
            self.repeatable.add(name)
        return name

    def _store(
        self, scope: Scope, array: Argument, values: Iterable[str], step: str, tiled: bool
    ) -> None:
        code, element = self.code, stored_type(array.buffer.dtype)
        if not (tile := tiled and self._fitting_tile(scope, array.buffer, array.order)):
            for number, value in enumerate(values):
                pointer = self._directly(scope, array, number, step)
                code.add(scope, f"store {element} {value}, {element}* {pointer} {IN_GLOBAL_MEMORY}")
            return
        stretch, place, pointer = self._locate(
            scope, tile, shared := self._allocate(scope, tile), step
        )
        row = code.value(scope, pointer)
        for column, value in enumerate(values):
            if tile.summed:
                value = code.value(scope, f"select i1 %real, {element} {value}, {element} 0.0")
            pointer = code.advance(scope, element, row, column)
            code.add(scope, f"store {element} {value}, {element}* {pointer}")
        lines = copy(code, tile, array.name, shared, stretch, True)
        if scope is not None:
            full = code.value(
                scope, f"icmp eq i32 {place}, {0 if scope.reverse else tile.steps - 1}"
            )
            if not scope.reverse and tile.whole % tile.columns:
                last = code.value(scope, f"icmp eq i64 {step}, {array.buffer.length - 1}")
                full = code.value(scope, f"or i1 {full}, {last}")
            lines = self._only_if(full, lines)
        code.add(scope, *lines)

    def _operand(self, scope: Scope, number: int) -> Argument:
        order = Order.RUNS_FIRST if self._schedule.per_run[number] else Order.COMMON
        return self._argument(
            scope, "operand", number, self._schedule.program.operands[number], order
        )

    def _result(self, scope: Scope, number: int) -> Argument:
        buffer = self._schedule.program.results[number].buffer
        summed = self._summed[number] and buffer.dtype.kind == "f"
        order = Order.SUMMED if summed else Order.RUNS_FIRST
        order = Order.COMMON if self._stage is self._schedule.shared else order
        return self._argument(scope, "result", number, buffer, order)

    def read(self, scope: Scope, operand: int, number: int, step: str) -> str:
        return self._load(scope, self._operand(scope, operand), number, step, True)

    def write(self, scope: Scope, result: int, values: Iterable[str], step: str) -> None:
        values = list(values)  # what they need takes its tiles first
        if values:
            self._store(scope, self._result(scope, result), values, step, True)

    def _outside(self, scope: Scope, array: Argument, shape: Shape, step: str) -> Outside:
        buffer, pointer = array.buffer, self._directly(scope, array, 0, step)
        place = Place(pointer, buffer.dtype, (1 if array.order is Order.COMMON else WARP,))
        return Outside(
            place, axes_after_time(shape, buffer.width), str(buffer.length * buffer.width)
        )

    def operand(self, scope: Scope, number: int, shape: Shape, step: str) -> Outside:
        return self._outside(scope, self._operand(scope, number), shape, step)

    def result(self, scope: Scope, number: int, shape: Shape, step: str) -> Outside:
        return self._outside(scope, self._result(scope, number), shape, step)

    def locate(self, scope: Scope, memory: Memory, block: Entry, step: str) -> tuple[str, int]:
        array, column, _ = self._kept(scope, memory, block)
        return self._directly(
            scope, array, column, step
        ), 1 if array.order is Order.COMMON else WARP

    def add_workspace(self) -> None:
        """Give each arena of the workspace an array, once the stage has been emitted."""
        is_own = self._stage is self._schedule.runs
        for number, (dtype, size) in enumerate(self.workspace.sizes.items()):
            assert dtype is not None
            count, element = size // dtype.itemsize, stored_type(dtype)
            order, thread = (Order.SCRATCH, "%thread") if is_own else (Order.COMMON, "0")
            array = self._argument(None, "arena", number, Buffer(dtype, 1, 1, count), order)
            name = Workspace.arena(dtype)
            self.variables += (
                f"{name}.warp = mul i64 %launched, {WARP * count}",
                f"{name}.first = add i64 {name}.warp, {thread}",
                f"{name}.own = getelementptr {element}, {element}* {array.name}, i64 {name}.first",
                f"{name} = bitcast {element}* {name}.own to i8*",
            )

    def _kept(self, scope: Scope, memory: Memory, entry: Entry) -> tuple[Argument, int, bool]:
        """A kept entry's array and column; and whether it is written only once, as a tile needs."""
        own = memory is self._schedule.runs.memory
        number, buffer, column = self._columns[own][entry]
        role, order = ("scratch", Order.SCRATCH) if own else ("handed", Order.COMMON)
        loop = recursion_of(entry)
        return self._argument(scope, role, number, buffer, order), column, not (loop and loop.outer)

    def keep(self, scope: Scope, values: Iterable[str], step: str) -> None:
        rows = collections.defaultdict[tuple[Argument, bool], list[str]](list)
        for entry, value in zip(self._stage.memory.numbers(scope), values, strict=True):
            array, _, once = self._kept(scope, self._stage.memory, entry)
            rows[array, once].append(value)
        for (array, once), row in rows.items():
            self._store(scope, array, row, step, once)

    def recall(self, scope: Scope, memory: Memory, entry: Entry, step: str) -> str:
        array, column, once = self._kept(scope, memory, entry)
        return self._load(scope, array, column, step, once)

    def in_any_run(self, scope: Scope, flag: str) -> str:
        """Whether the flag is set in any thread. All threads take the same way, as tiles need."""
        name = self.code.name()
        self.code.add(scope, f"{name} = call i1 @llvm.nvvm.vote.any.sync(i32 -1, i1 {flag})")
        return name

    def leave_if_interrupted(self, loop: Scope, steps_done: str) -> None:
        """Do nothing, since no signal reaches a GPU."""
