"""The lines of a function in the making, each in the outermost loop that it can be in."""

import collections
import itertools

from kfjax.entries.recursion import Recursion

Scope = Recursion | None


class Code:
    """A loop joins the lines around it only once it is whole, so those can grow till then."""

    def __init__(self) -> None:
        self.lines = collections.defaultdict[Scope, list[str]](list)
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
        """Instructions without a result, and labels."""
        self.lines[scope] += lines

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
        """A pointer to another type."""
        return pointer if old == new else self.value(scope, f"bitcast {old}* {pointer} to {new}*")


def label(name: str) -> str:
    """The line that starts the block of this name."""
    return f"{name[1:]}:"
