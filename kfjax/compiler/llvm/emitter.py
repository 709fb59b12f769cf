"""A stage of a kernel as LLVM's text. What differs between runs is a vector; the rest is not.

It knows nothing of the device but the number of lanes, and reaches memory through a `Target` alone.
"""

import collections
from collections.abc import Iterable

from kfjax.compiler.entries.graph import BOOL, Entry
from kfjax.compiler.entries.recursion import Recursion
from kfjax.compiler.llvm.arithmetic import Arithmetic, operands_of
from kfjax.compiler.llvm.code import Carried, Line, Loop, Scope, label
from kfjax.compiler.llvm.instructions import Instructions, literal, shuffle, stored_type, type_of
from kfjax.compiler.llvm.loops.emitter import BlockEmitter
from kfjax.compiler.llvm.loops.fusion import has_loops
from kfjax.compiler.llvm.schedule import Schedule, Stage, recursion_of
from kfjax.compiler.llvm.target import Target


class _Emitter:
    def __init__(
        self, schedule: Schedule, stage: Stage, instructions: Instructions, target: Target
    ) -> None:
        self.schedule, self.stage, self.lanes = schedule, stage, schedule.lanes_of
        self.target, self.code = target, target.code
        self.arithmetic = Arithmetic(target.code, instructions)
        self.blocks = BlockEmitter(schedule, stage, instructions, target, self.value)
        self.names, self.finished = dict[Entry, str](), set[Recursion]()
        self.carried = collections.defaultdict[Recursion, list[Entry]](list)
        for entry in sorted((e for e in stage.computed if e.op == "carry"), key=lambda e: e.number):
            self.carried[entry.detail[0]].append(entry)

    def value(self, entry: Entry, lanes: int | None = None) -> str:
        """The name of `entry`, in its own lanes or in so many; it is computed on first demand."""
        pending, names = [entry], self.names
        fetched, products = self.stage.fetched, self.stage.products
        while pending:
            if (last := pending[-1]) not in names:
                if last in fetched and last.op != "recall":
                    given: Iterable[Entry] = ()
                elif has_loops(last):
                    given = self.blocks.fusion.leaves(last)
                else:
                    given = operands_of(last, products.get(last))
                if waiting := [a for a in given if a not in names]:
                    pending += reversed(waiting)
                    continue
                names[last] = self._compute(last)
            pending.pop()
        return self._widened(entry, lanes or 1)

    def _widened(self, entry: Entry, lanes: int) -> str:
        if lanes == 1 or entry in self.schedule.varying:
            return self.names[entry]
        if entry.value is not None:
            return literal(entry.value, lanes)
        scope, kind = recursion_of(entry), type_of(entry.dtype, lanes)
        first = f"insertelement {kind} undef, {type_of(entry.dtype)} {self.names[entry]}, i32 0"
        return self.code.value(
            scope, shuffle(kind, self.code.value(scope, first), "undef", [0] * lanes)
        )

    def _loaded(self, entry: Entry, stored: str) -> str:
        if entry.dtype != BOOL:
            return stored
        test = f"icmp ne {stored_type(BOOL, self.lanes(entry))} {stored}, zeroinitializer"
        return self.code.value(recursion_of(entry), test)

    def _to_store(self, entry: Entry, lanes: int) -> str:
        name = self.value(entry, lanes)
        widen = f"zext {type_of(BOOL, lanes)} {name} to {stored_type(BOOL, lanes)}"
        return self.code.value(recursion_of(entry), widen) if entry.dtype == BOOL else name

    def _step(self, scope: Scope) -> str:
        return "0" if scope is None or scope.count is None else self.names[scope.index]

    def _from_memory(self, entry: Entry) -> str:
        scope = recursion_of(entry)
        memory = (self.schedule.shared if entry in self.stage.fetched else self.stage).memory
        if entry.op != "recall":
            stored, step = entry, self._step(scope)
        else:
            stored, step = entry.detail[1], self.names[entry.operands[0]]
            if entry not in self.stage.fetched:
                self.loop(entry.detail[0])
        if entry.shape:
            return self.blocks.recall(entry, memory, stored, step)
        return self._loaded(entry, self.target.recall(scope, memory, stored, step))

    def _any(self, scope: Scope, flag: Entry) -> str:
        name = self.value(flag)
        return self.target.in_any_run(scope, name) if flag in self.schedule.varying else name

    def _compute(self, entry: Entry) -> str:
        op, scope, lanes = entry.op, recursion_of(entry), self.lanes(entry)
        if op == "constant":
            return literal(entry.value, 1)
        if op == "recall" or entry in self.stage.fetched:
            return self._from_memory(entry)
        if op == "steps":
            return "%steps"
        if op == "last":
            self.loop(entry.detail[0])
            if entry.shape:
                self.blocks.alias(entry, entry.detail[1])
            return self.names[entry.detail[1]]
        if has_loops(entry):
            return self.blocks.compute(entry, self._step)
        if op == "read":
            (operand, number), step = entry.detail, self.names[entry.operands[0]]
            return self._loaded(entry, self.target.read(scope, operand, number, step))
        product = self.stage.products.get(entry)
        given = [self._widened(a, lanes) for a in operands_of(entry, product)]
        return self.arithmetic.compute(scope, entry, lanes, given, product)

    def stores(self, scope: Scope) -> None:
        """Write what is kept, and the results, of a step of this `scope`."""
        step, each = self._step(scope), self.stage is self.schedule.runs
        if row := self.stage.memory.numbers(scope):
            self.target.keep(scope, (self._to_store(a, self.lanes(a)) for a in row), step)
        for block in sorted(self.stage.memory.rows.get(scope, ()), key=lambda e: e.number):
            if block.shape:
                self.blocks.keep(scope, block, step)
        for number in self.stage.results:
            if (result := self.schedule.program.results[number]).recursion is scope:
                lanes = self.schedule.lanes if each else 1
                if result.shape:
                    self.blocks.write(scope, number, result, lanes, step)
                else:
                    values = (self._to_store(a, lanes) for a in result.entries)
                    self.target.write(scope, number, values, step)

    def loop(self, loop: Recursion) -> None:
        """Emit a recursion, unless that has been done."""
        if loop in self.finished:
            return
        self.finished.add(loop)
        code, carried = self.code, self.carried[loop]
        body, after, done, more = (code.name() for _ in range(4))
        self.names |= {entry: code.name() for entry in carried}
        for block in (entry for entry in carried if entry.shape):
            self.blocks.begin(loop, block, self.names[block])
        if loop.count is None:
            assert loop.condition
            going = self._any(loop, loop.condition)
        else:
            going = code.value(loop, f"icmp slt i64 {done}, {(count := self.value(loop.count))}")
            back = loop.reverse and code.index(loop, done, -1, code.index(loop, count, 1, -1))
            self.names[loop.index] = back or done
        code.add(loop, f"br i1 {going}, label {body}, label {after}", label(body))
        if loop.may_be_endless:
            self.target.leave_if_interrupted(loop, done)
        self.stores(loop)
        # In the order of their making, row after row, which keeps fewer products alive.
        for following in sorted(map(loop.following.__getitem__, carried), key=lambda e: e.number):
            self.value(following)
        handed = [Carried(done, "i64", "0", more)]
        around = loop.graph.recursions[loop.outer.bit_length() - 2] if loop.outer else None
        for entry in carried:
            if entry.shape:
                handed += self.blocks.hand_on(loop, around, entry)
                continue
            lanes = self.lanes(entry)
            ends = (self.value(a[entry], lanes) for a in (loop.start, loop.following))
            handed.append(Carried(self.names[entry], type_of(entry.dtype, lanes), *ends))
        code.add(loop, f"{more} = add i64 {done}, 1")
        code.lines[around].append(Loop(handed, code.lines.pop(loop), after))


def emit(
    schedule: Schedule, stage: Stage, instructions: Instructions, target: Target
) -> list[Line]:
    """The lines that carry out a `stage` once."""
    emitter = _Emitter(schedule, stage, instructions, target)
    writing = {schedule.program.results[number].recursion for number in stage.results}
    for loop in schedule.program.graph.recursions:
        if not loop.outer and (
            loop in writing or loop in stage.memory.rows or emitter.carried[loop]
        ):
            emitter.loop(loop)
    emitter.stores(None)
    numbers = ((entry, name) for entry, name in emitter.names.items() if not entry.shape)
    target.code.types |= {name: type_of(entry.dtype) for entry, name in numbers}
    lines = target.code.lines[None]
    lines[:0] = target.workspace.definitions(lines)
    return lines
