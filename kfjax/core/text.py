"""Plain-text reports."""

import math
from collections.abc import Sequence
from typing import Any

from kfjax.core.pickling import pickled_by_name


@pickled_by_name
class Report(str):
    """Text that shows as itself at a prompt or in a notebook, without `print`."""

    def __repr__(self) -> str:
        return str(self)


def _cell(value: str | float) -> str:
    if isinstance(value, str | int):
        return str(value)
    return "-" if math.isnan(value) else f"{float(value):.6g}"


def table(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [list(headings), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip()
        for first, *others in cells
    ]
    return "\n".join(lines)


def first_few(items: Sequence[object], most: int) -> str:
    """At most so many `items`, for a message, with dots if there are more."""
    return ", ".join(map(repr, items[:most])) + (", ..." if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    """Such as "1 run" or "1,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def state_names(names: Sequence[str] | None, count: int) -> list[str]:
    """A name for each state; x0, x1, ... by default."""
    if names is None:
        return [f"x{i}" for i in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries; expected {count}, one for each state.")
    return names
