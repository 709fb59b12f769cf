"""The lines of a function in the making, each in the outermost loop that it can be in."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kfjax.compiler.entries.recursion import Recursion

Scope = Recursion | None

# What ends every module: the marks of a branch that is rare, and of a loop that stays rolled.
METADATA = """
!0 = !{!"branch_weights", i32 1, i32 100000}
!1 = distinct !{!1, !2}
!2 = !{!"llvm.loop.unroll.disable"}
"""


class Carried(NamedTuple):
    """A value that a loop hands from step to step."""

    name: str
    kind: str
    first: str
    following: str


class Loop(NamedTuple):
    """A loop, whose `lines` leave it by a branch to the label `after`."""

    carried: list[Carried]
    lines: list["str | Loop"]
    after: str
    stays_rolled: bool = False  # a GPU's assembler takes six times as long if it may unroll it


# A string may hold several lines, and blocks, which then stay together.
Line = str | Loop


class Code:
    """A function's lines. A loop joins them only when it is whole, so they can grow till then."""

    def __init__(self) -> None:
        self.lines = collections.defaultdict[Scope, list[Line]](list)
        self.types: dict[str, str] = {}  # of the values that are entries
        self._numbers, self._known = itertools.count(), dict[tuple[Scope, str], str]()

    def name(self) -> str:
        """A new name for a value or a label."""
        return f"%v{next(self._numbers)}"

    def value(self, scope: Scope, text: str) -> str:
        """The name of an instruction's result. The same instruction twice is one."""
        if (name := self._known.get((scope, text))) is None:
            name = self._known[scope, text] = self.name()
            self.lines[scope].append(f"{name} = {text}")
        return name

    def add(self, scope: Scope, *lines: str) -> None:
        """Append instructions and labels that belong together."""
        self.lines[scope].append("\n".join(lines))

    def index(self, scope: Scope, first: str | int, stride: str | int, offset: str | int) -> str:
        """``first · stride + offset``."""
        if first in (0, "0") or stride == 0:
            return str(offset)
        product = str(first) if stride == 1 else self.value(scope, f"mul i64 {first}, {stride}")
        return product if offset in (0, "0") else self.value(scope, f"add i64 {product}, {offset}")

    def advance(self, scope: Scope, element: str, pointer: str, count: str | int) -> str:
        """A pointer so many elements on."""
        if count in (0, "0"):
            return pointer
        return self.value(scope, f"getelementptr {element}, {element}* {pointer}, i64 {count}")

    def cast(self, scope: Scope, old: str, pointer: str, new: str) -> str:
        return pointer if old == new else self.value(scope, f"bitcast {old}* {pointer} to {new}*")


def label(name: str) -> str:
    """The line that starts the block of this name."""
    return f"{name[1:]}:"


def flattened(lines: Iterable[Line], ahead_of_loops: str = "") -> Iterator[str]:
    for line in lines:
        if isinstance(line, str):
            yield line
            continue
        before, head, end = (f"{line.after}.{part}" for part in ("before", "head", "end"))
        yield from (ahead_of_loops, f"br label {before}", label(before), f"br label {head}")
        yield label(head)
        for name, kind, first, following in line.carried:
            yield f"{name} = phi {kind} [{first}, {before}], [{following}, {end}]"
        yield from flattened(line.lines, ahead_of_loops)
        again = f"br label {head}{', !llvm.loop !1' * line.stays_rolled}"
        yield from (f"br label {end}", label(end), again, label(line.after))
