"""Which values are alive at each line of a kernel, and an order of the lines that keeps few so."""

import collections
import functools
import itertools
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence

from kfjax.compiler.llvm.code import Line, Loop

NAME, _DEFINED = re.compile(r"%v\d+\b"), re.compile(r"^(%v\d+) = ", re.MULTILINE)
REGISTERS = {"float": 1, "i32": 1, "double": 2, "i64": 2}
_STAYS = re.compile(r"^br |= load |@llvm\.nvvm|@loops", re.MULTILINE)
_ADDRESS = re.compile(r"%v\d+ = (getelementptr|add i64|mul i64) .*")
_MOST_OPERANDS = 40  # of an expression that is moved as one


def is_exit(line: Line) -> bool:
    """Whether this line leaves a loop."""
    return isinstance(line, str) and line.startswith("br i1") and line.count("\n") == 1


def _is_movable(line: Line) -> bool:
    return isinstance(line, str) and not _STAYS.search(line)


class Liveness:
    """What each line defines and uses, and how many registers that takes."""

    def __init__(self, types: Mapping[str, str]) -> None:
        self.types = types
        self.weights = {name: REGISTERS[k] for name, k in types.items() if k in REGISTERS}
        self._of_text = functools.cache(self._parse)

    @staticmethod
    def _parse(text: str) -> tuple[list[str], list[str]]:
        defined = _DEFINED.findall(text)
        inside = set(defined)
        return defined, [name for name in dict.fromkeys(NAME.findall(text)) if name not in inside]

    def names(self, line: Line) -> tuple[list[str], list[str]]:
        """The names that a line defines for later lines, and those it takes from earlier ones."""
        if isinstance(line, str):
            return self._of_text(line)
        starts = [each.first for each in line.carried]
        return [each.name for each in line.carried], list({*starts} | self.invariants(line).keys())

    def invariants(self, loop: Loop) -> collections.Counter[str]:
        """How often a loop uses each value from outside it."""
        uses = collections.Counter(each.following for each in loop.carried)
        own = [each.name for each in loop.carried]
        for defined, used in map(self.names, loop.lines):
            uses.update(used)
            own += defined
        for name in own:
            del uses[name]
        return uses

    def weight(self, names: Iterable[str]) -> int:
        """The registers that these values take."""
        return sum(self.weights.get(name, 0) for name in names)

    def peak(self, loop: Loop) -> int:
        """The most registers that a scope's own values take at once."""
        outside, most = self.invariants(loop), 0
        alive = {each.following for each in loop.carried} - outside.keys()
        taken = self.weight(alive)
        for line in reversed(loop.lines):
            defined, used = self.names(line)
            most = max(most, taken + (0 if isinstance(line, str) else self.peak(line)))
            taken -= self.weight(alive.intersection(defined))
            alive.difference_update(defined)
            taken += self.weight(new := [a for a in used if a not in alive and a not in outside])
            alive.update(new)
        return max(most, taken)

    def _expressions(self, lines: Sequence[Line], kept: Container[str]) -> list[tuple]:
        """Groups of lines, with what each defines and uses.

        Arithmetic joins the one line that needs it, since it is only the whole of a product's entry
        that frees a register.
        """
        uses = collections.Counter(name for line in lines for name in self.names(line)[1])
        groups: dict[int, tuple[list[Line], list[str], set[str]]] = {}
        lone: dict[str, int] = {}  # the groups that may join another, by their result
        for i, line in enumerate(lines):
            (defined, used), members = self.names(line), list[Line]()
            operands = set(used)
            arithmetic = _is_movable(line) and self.weight(defined) > 0
            for name in (name for name in used if arithmetic and name in lone):
                if len(joined := (operands - {name}) | groups[lone[name]][2]) <= _MOST_OPERANDS:
                    members, operands = members + groups.pop(lone[name])[0], joined
            groups[i] = [*members, line], defined, operands
            if arithmetic and uses[defined[-1]] == 1 and defined[-1] not in kept:
                lone[defined[-1]] = i
        return list(groups.values())

    def in_order(self, lines: Sequence[Line], given: Iterable[str], kept: Container[str]) -> list:
        """`lines`, with whatever frees as many registers as it takes as early as it can be."""
        lines = [line if isinstance(line, str) else self._loop_in_order(line) for line in lines]
        groups = self._expressions(lines, kept)
        own = {name for _, defined, _ in groups for name in defined}
        mortal = {name for name in (*own, *given) if name not in kept}
        users = collections.defaultdict[str, set[int]](set)
        for i, (_, _, used) in enumerate(groups):
            for name in used:
                users[name].add(i)
        waiting = [len(own & used) for _, _, used in groups]
        movable = [_is_movable(members[-1]) for members, _, _ in groups]
        order: dict[int, None] = {}

        def is_free(i: int) -> bool:
            freed = (a for a in groups[i][2] if a in mortal and len(users[a]) == 1)
            return movable[i] and not waiting[i] and self.weight(freed) >= self.weight(groups[i][1])

        def affected_by(i: int) -> Iterator[int]:
            for name in groups[i][2]:
                users[name].discard(i)
                yield from users[name] if len(users[name]) == 1 else ()
            for j in (j for name in groups[i][1] for j in users[name]):
                waiting[j] -= 1
                yield j

        exits = (i + 1 for i, (members, _, _) in enumerate(groups) if is_exit(members[-1]))
        for first, end in itertools.pairwise((0, *exits, len(groups))):  # nothing passes an exit
            pending = [*filter(is_free, range(first, end)), *range(first, end)][::-1]
            while pending:
                if (i := pending.pop()) not in order:
                    order[i], affected = None, set(affected_by(i))
                    pending += sorted((j for j in affected if j < end and is_free(j)), reverse=True)
        return [line for i in order for line in groups[i][0]]

    def addresses_late(self, lines: Sequence[Line]) -> Iterator[Line]:
        """A function's `lines`, with no address found before it is needed.

        Addresses are not counted, so they must not wait in registers while a loop runs.
        """
        deferred: dict[str, Line] = {}

        def after_its_addresses(line: Line) -> Iterator[Line]:
            for name in sorted(self.names(line)[1]):
                if name in deferred:
                    yield from after_its_addresses(deferred.pop(name))
            yield line

        for line in lines:
            defined, used = self.names(line)
            if (
                isinstance(line, str)
                and _ADDRESS.fullmatch(line)
                and not self.weight(defined + used)
            ):
                deferred[defined[0]] = line
            else:
                yield from after_its_addresses(line)

    def _loop_in_order(self, loop: Loop) -> Loop:
        given, kept = [a.name for a in loop.carried], {a.following for a in loop.carried}
        return loop._replace(lines=self.in_order(loop.lines, given, kept))
