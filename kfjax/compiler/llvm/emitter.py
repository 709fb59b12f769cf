"""A stage of a kernel as LLVM's text. What differs between runs is a vector; the rest is not.

It knows nothing of the device but the number of lanes, and reaches memory through a `Target` alone.
"""

import collections
from collections.abc import Iterable
from typing import Protocol

from kfjax.compiler.entries.graph import BOOL, Entry
from kfjax.compiler.entries.recursion import Recursion
from kfjax.compiler.llvm.code import Carried, Code, Line, Loop, Scope, label
from kfjax.compiler.llvm.instructions import Instructions, literal, shuffle, stored_type, type_of
from kfjax.compiler.llvm.schedule import Memory, Schedule, Stage, recursion_of


class Target(Protocol):
    """What differs between devices. Values are in their stored types."""

    code: Code

    def read(self, scope: Scope, operand: int, number: int, step: str) -> str:
        """Load an entry of an operand."""

    def write(self, scope: Scope, result: int, values: Iterable[str], step: str) -> None:
        """Store a result's entries."""

    def keep(self, scope: Scope, values: Iterable[str], step: str) -> None:
        """Store the row that the stage's memory has for this `scope`."""

    def recall(self, scope: Scope, memory: Memory, entry: Entry, step: str) -> str:
        """What `memory` keeps of `entry` at a `step`."""

    def in_any_run(self, scope: Scope, flag: str) -> str:
        """Whether the flag is set in any of the runs that go through a loop together."""

    def leave_if_interrupted(self, loop: Recursion, steps_done: str) -> None:
        """Give Ctrl-C a way out of a loop that may never end, if the device has one."""


class _Emitter:
    def __init__(
        self, schedule: Schedule, stage: Stage, instructions: Instructions, target: Target
    ) -> None:
        self.schedule, self.stage, self.instructions = schedule, stage, instructions
        self.target, self.code = target, target.code
        self.names, self.finished = dict[Entry, str](), set[Recursion]()
        self.carried = collections.defaultdict[Recursion, list[Entry]](list)
        for entry in sorted((e for e in stage.computed if e.op == "carry"), key=lambda e: e.number):
            self.carried[entry.detail[0]].append(entry)

    def lanes(self, entry: Entry) -> int:
        return self.schedule.lanes if entry in self.schedule.varying else 1

    def value(self, entry: Entry, lanes: int | None = None) -> str:
        """The name of `entry`, in its own lanes or in so many; it is computed on first demand."""
        pending, names = [entry], self.names
        fetched, products = self.stage.fetched, self.stage.products
        while pending:
            if (last := pending[-1]) not in names:
                given = last.operands if last not in fetched or last.op == "recall" else ()
                if product := products.get(last):
                    given = *product.operands, *(a for a in given if a is not product)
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
        return self._loaded(entry, self.target.recall(scope, memory, stored, step))

    def _any(self, scope: Scope, flag: Entry) -> str:
        name = self.value(flag)
        return self.target.in_any_run(scope, name) if flag in self.schedule.varying else name

    def _multiply_add(self, entry: Entry, product: Entry, scope: Scope, lanes: int) -> str:
        """A product and a sum, fused here and not by LLVM, so that every target rounds alike."""
        first = entry.operands[0] is product
        a, b, c = (self._widened(e, lanes) for e in (*product.operands, entry.operands[first]))
        if entry.op == "add":
            return self.code.value(scope, self.instructions.multiply_add(entry, lanes, a, b, c))
        negated, name = self.code.name(), self.code.name()
        terms = (a, b, negated) if first else (negated, b, c)
        self.code.add(
            scope,
            f"{negated} = fneg {type_of(entry.dtype, lanes)} {c if first else a}",
            f"{name} = {self.instructions.multiply_add(entry, lanes, *terms)}",
        )
        return name

    def _routine_if(self, entry: Entry, scope: Scope, lanes: int, given: list[str]) -> str:
        """The second operand, except in the rare lanes where the first asks for a routine."""
        code, kind = self.code, type_of(entry.dtype, lanes)
        asked = given[0] if lanes == 1 else self.target.in_any_run(scope, given[0])
        flags = type_of(BOOL, lanes)
        before, rare, after, found, chosen, name = (code.name() for _ in range(6))
        code.add(
            scope,
            *(f"br label {before}", label(before)),
            f"br i1 {asked}, label {rare}, label {after}, !prof !0",
            label(rare),
            f"{found} = {self.instructions.routine(entry.detail, entry.dtype, lanes, given[2:])}",
            f"{chosen} = select {flags} {given[0]}, {kind} {found}, {kind} {given[1]}",
            *(f"br label {after}", label(after)),
            f"{name} = phi {kind} [{given[1]}, {before}], [{chosen}, {rare}]",
        )
        return name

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
            return self.names[entry.detail[1]]
        if product := self.stage.products.get(entry):
            return self._multiply_add(entry, product, scope, lanes)
        given = [self._widened(a, lanes if op != "read" else 1) for a in entry.operands]
        if op == "read":
            return self._loaded(
                entry, self.target.read(scope, entry.detail[0], entry.detail[1], given[0])
            )
        if op == "routine_if":
            return self._routine_if(entry, scope, lanes, given)
        return self.code.value(scope, self.instructions.operation(entry, lanes, given))

    def stores(self, scope: Scope) -> None:
        """Write what is kept, and the results, of a step of this `scope`."""
        step, each = self._step(scope), self.stage is self.schedule.runs
        if row := self.stage.memory.rows.get(scope):
            self.target.keep(scope, (self._to_store(a, self.lanes(a)) for a in row), step)
        for number in self.stage.results:
            if (result := self.schedule.program.results[number]).recursion is scope:
                lanes = self.schedule.lanes if each else 1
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
        for entry in carried:
            lanes = self.lanes(entry)
            ends = (self.value(a[entry], lanes) for a in (loop.start, loop.following))
            handed.append(Carried(self.names[entry], type_of(entry.dtype, lanes), *ends))
        code.add(loop, f"{more} = add i64 {done}, 1")
        around = loop.graph.recursions[loop.outer.bit_length() - 2] if loop.outer else None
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
    target.code.types |= {name: type_of(entry.dtype) for entry, name in emitter.names.items()}
    return target.code.lines[None]
