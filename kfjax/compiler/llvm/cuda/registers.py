"""Making a step fit a thread's registers, so that the GPU's assembler has nothing to spill.

Lines are put in an order that keeps few values alive. Where that is not enough, the value that is
needed last leaves its register (Belady's rule): it is loaded again from where it came, or waits in
a slot of shared memory. Such loads are volatile, or they would be optimised away.
"""

import collections
import itertools
from collections.abc import Container, Iterable, Sequence

from kfjax.compiler.llvm.code import Code, Line, Loop
from kfjax.compiler.llvm.cuda.liveness import NAME, REGISTERS, Liveness, is_exit

_SLACK = 24  # registers for the operands that a loop loads as it goes


class Slots:
    """Places of one or two words for each thread. `kernel` defines a pointer for each `name`."""

    def __init__(self) -> None:
        self.words: list[int] = []
        self.accesses = collections.Counter[int]()
        self.pointers: dict[str, tuple[int, str]] = {}
        self._free = collections.defaultdict[int, list[int]](list)

    def take(self, kind: str) -> int:
        """The number of a free slot for a value of this kind."""
        if free := self._free[REGISTERS[kind]]:
            return free.pop()
        self.words.append(REGISTERS[kind])
        return len(self.words) - 1

    def release(self, slot: int) -> None:
        self._free[self.words[slot]].append(slot)

    def pointer(self, slot: int, kind: str, depth: int) -> str:
        """A slot's pointer for one access, inside so many loops."""
        self.accesses[slot] += 100**depth
        self.pointers[name := f"%slot.{slot}.{kind}"] = slot, kind
        return f"{kind}* {name}"


class _Allocation:
    """One scope's lines, rewritten so that its values take at most `budget` registers."""

    depth: int

    def __init__(self, parent: "_Allocation | _Function", budget: int) -> None:
        self.function: _Function = parent.function
        self.liveness, self.slots = self.function.liveness, self.function.slots
        self.budget, self.depth, self.lines = budget, parent.depth + 1, list[Line]()
        self.pinned: dict[str, str] = parent.pinned | parent.held  # registers of outer scopes
        self.held: dict[str, str] = {}  # the name that each value in a register has now
        self.taken = 0
        self.uses = collections.defaultdict[str, list[int]](list)  # those to come, last first
        self.waiting: dict[str, int] = dict(parent.waiting)  # in these slots
        self.own: set[str] = set()  # values whose slots are this scope's to release

    def _hold(self, value: str, name: str) -> None:
        self.held[value] = name
        self.taken += self.liveness.weights[value]

    def _slot(self, value: str) -> str:
        return self.slots.pointer(self.waiting[value], self.liveness.types[value], self.depth)

    def _drop(self, value: str) -> None:
        """Free a value's register, and save it if it is needed later and cannot be redone."""
        name, kind = self.held.pop(value), self.liveness.types[value]
        self.taken -= self.liveness.weights[value]
        if self.uses[value] and value not in self.waiting and value not in self.function.loads:
            self.waiting[value] = self.slots.take(kind)
            self.own.add(value)
            self.lines.append(f"store volatile {kind} {name}, {self._slot(value)}")

    def _make_room(self, registers: int, spared: Container[str]) -> None:
        while self.taken + registers > self.budget:
            if not (others := [a for a in self.held if a not in spared]):
                return
            self._drop(max(others, key=lambda value: self.uses[value][-1]))

    def _fetch(self, values: Sequence[str]) -> None:
        for value in values:
            if value in self.held or value in self.pinned or value not in self.function.defined:
                continue
            self._make_room(self.liveness.weights[value], values)
            if not (load := self.function.loads.get(value)):
                load = f"load {self.liveness.types[value]}, {self._slot(value)}"
            name = self.function.code.name()
            self.lines.append(f"{name} = {load.replace('load', 'load volatile', 1)}")
            self._hold(value, name)
            if value in self.own:  # storing it again costs less than a slot does
                self.own.remove(value)
                self.slots.release(self.waiting.pop(value))

    def _renamed(self, text: str) -> str:
        return NAME.sub(lambda a: self.held.get(a[0]) or self.pinned.get(a[0], a[0]), text)

    def _define(self, values: Iterable[str]) -> None:
        for value in values:
            if value in self.liveness.weights and self.uses[value]:
                self.function.defined.add(value)
                if value not in self.waiting:
                    self._hold(value, value)

    def _finish(self, used: Iterable[str]) -> None:
        for value in used:
            self.uses[value].pop()
            if not self.uses[value]:
                if value in self.held:
                    self._drop(value)
                if value in self.own:
                    self.slots.release(self.waiting.pop(value))

    def run(self, lines: Sequence[Line], given: Sequence[str], kept: Sequence[str]) -> list[str]:
        """Rewrite the scope, given these values in registers; return the names of those `kept`."""
        names = [*map(self.liveness.names, lines), ([], list(dict.fromkeys(kept)))]
        for i, (_, used) in reversed(list(enumerate(names))):
            for value in used:
                self.uses[value].append(i)
        self._define(given)
        for line, (defined, used) in zip(lines, names, strict=False):
            if isinstance(line, str):
                self._fetch(used)
                self._make_room(self.liveness.weight(defined), used)
                self.lines.append(self._renamed(line))
                if defined and defined[0] in self.function.repeatable:
                    self.function.loads[defined[0]] = line.partition(" = ")[2]
            else:
                self._loop(line)
            self._finish(used)
            self._define(defined)
        self._fetch(kept)
        ends = list(map(self._renamed, kept))
        self._finish(names[-1][1])
        return ends

    def _carry_in_slots(self, loop: Loop) -> Loop:
        """`loop`, carrying no more in registers than leaves it room to compute."""
        liveness, lines = self.liveness, list(loop.lines)
        excess = liveness.weight(each.name for each in loop.carried) - self.budget // 2
        if excess <= 0 or liveness.peak(loop) <= self.budget:
            return loop
        uses, last, exit_at = collections.Counter[str](), dict[str, int](), 0
        for i, line in enumerate(lines):
            defined, used = liveness.names(line)
            uses.update(used)
            last |= dict.fromkeys(used, i) | {f"{name}=": i for name in defined}
            exit_at = i if is_exit(line) else exit_at
        # A value that is handed straight to another would be overwritten too soon.
        handed = {each.following for each in loop.carried}
        fit = (a for a in loop.carried if a.name not in handed and f"{a.following}=" in last)
        stores, moved = collections.defaultdict(list), set()
        for each in sorted(fit, key=lambda each: uses[each.name]):
            if excess > 0 and each.name in liveness.weights:
                excess -= liveness.weights[each.name]
                self._fetch([each.first])
                self.waiting[each.name] = slot = self.slots.take(each.kind)
                self.function.defined.add(each.name)
                pointer = self.slots.pointer(slot, each.kind, self.depth + 1)
                first = self._renamed(each.first)
                self.lines.append(f"store volatile {each.kind} {first}, {pointer}")
                place = max(last.get(each.name, 0), last[f"{each.following}="], exit_at)
                stores[place].append(f"store volatile {each.kind} {each.following}, {pointer}")
                moved.add(each)
        lines = [new for i, line in enumerate(lines) for new in (line, *stores[i])]
        return Loop([each for each in loop.carried if each not in moved], lines, loop.after)

    def _loop(self, whole: Loop) -> None:
        liveness, uses = self.liveness, self.liveness.invariants(whole)
        peak, loop = liveness.peak(whole), self._carry_in_slots(whole)
        starts = [each.first for each in loop.carried]
        self._fetch(starts)
        firsts = list(map(self._renamed, starts))
        # What it uses most stays in registers throughout, and then what is needed after it.
        inside = [a for a in uses if a in self.function.defined and a not in self.pinned]
        later = [a for a in self.held if a not in uses and len(self.uses[a]) > (a in starts)]
        wanted = [*sorted(inside, key=lambda value: -uses[value]), *later]
        room = self.budget - peak
        room -= _SLACK * (liveness.weight(inside) > room)
        totals = itertools.accumulate(liveness.weights[value] for value in wanted)
        staying = dict.fromkeys(a for a, total in zip(wanted, totals, strict=True) if total <= room)
        leaving = [a for a in self.held if a not in staying]
        for value in leaving:
            if value in uses or value in later:
                self._drop(value)
            else:  # it only starts the loop
                self.taken -= liveness.weights[value]
                del self.held[value]
        self._fetch(list(staying))
        inner = _Allocation(self, self.budget - self.taken)
        names, following = [a.name for a in loop.carried], [a.following for a in loop.carried]
        ends = zip(loop.carried, firsts, inner.run(loop.lines, names, following), strict=True)
        carried = [each._replace(first=first, following=end) for each, first, end in ends]
        self.lines.append(Loop(carried, inner.lines, loop.after))
        for name in {each.name for each in whole.carried} - set(names):
            if self.uses[name]:
                self.own.add(name)
            else:
                self.slots.release(self.waiting.pop(name))


class _Function:
    """What all scopes share."""

    def __init__(self, code: Code, repeatable: Container[str]) -> None:
        self.function, self.code, self.repeatable = self, code, repeatable
        self.liveness, self.slots, self.depth = Liveness(code.types), Slots(), -1
        self.defined: set[str] = set()  # the values that take registers
        self.loads: dict[str, str] = {}  # that gives each again
        self.pinned: dict[str, str] = {}
        self.held: dict[str, str] = {}
        self.waiting: dict[str, int] = {}


def fit_registers(code: Code, repeatable: Container[str], budget: int) -> tuple[list[Line], Slots]:
    """The lines of `code` for so many registers, and the slots that they use.

    The loads that are `repeatable` give the same value wherever it is still needed.
    """
    function = _Function(code, repeatable)
    allocation = _Allocation(function, budget)
    allocation.run(function.liveness.in_order(code.lines[None], (), ()), (), ())
    return list(function.liveness.addresses_late(allocation.lines)), function.slots
