"""Entries, and the graph that makes each one once and in its simplest form."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kfjax.compiler import tuning

Number = float | np.generic
Shape = tuple[int, ...]

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
TIME = 1  # among an entry's scopes: it stands for one number at each step
COMPARISONS = {"eq", "ne", "lt", "le"}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}
ON_CONSTANTS: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "not": np.invert,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "sqrt": np.sqrt,
    "log": np.log,
    "is_finite": np.isfinite,
}


class Unsupported(Exception):
    """The program has no form in entries, or no kernel; the message says why."""


class TooManyEntries(Unsupported):
    """The program makes more entries than its graph allows."""


def check_type(dtype: DTypeLike) -> np.dtype:
    """`dtype`, if entries can have it."""
    if not isinstance(dtype, np.dtype) or dtype.char not in "?bBhHiIlLqQfd":
        raise Unsupported(f"it computes in {dtype}")
    return dtype


def _operator(op: str, reflected: bool = False) -> Callable[["Entry", Any], "Entry"]:
    def method(self: "Entry", other: "Entry | Number") -> "Entry":
        other = other if isinstance(other, Entry) else self.like(other)
        return self.graph.apply(op, other, self) if reflected else self.graph.apply(op, self, other)

    return method


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Entry:
    """One number of a run: `op` of its `operands`, or what `detail` names.

    An entry with a `shape` is a whole array of such numbers, called a block; see `blocks`.
    """

    graph: "Graph"
    number: int
    op: str
    dtype: np.dtype
    operands: tuple["Entry", ...]
    detail: Any
    scopes: int  # a bit for `TIME`, and for each recursion that it changes within
    ready: int  # when it can be had; see `Recursion.order`
    shape: Shape = ()
    value: Any = None  # of a constant

    def like(self, value: Number) -> "Entry":
        """A constant of this entry's type."""
        return self.graph.constant(value, self.dtype)

    def apply(self, op: str, *others: "Entry | Number", detail: Any = None) -> "Entry":
        """`op` of this entry and `others`, which may be plain numbers."""
        entries = (a if isinstance(a, Entry) else self.like(a) for a in others)
        return self.graph.apply(op, self, *entries, detail=detail)

    def astype(self, dtype: DTypeLike) -> "Entry":
        return self.apply("convert", detail=np.dtype(dtype))

    def view(self, dtype: DTypeLike) -> "Entry":
        """This entry's bits as a number of another type."""
        return self.apply("bitcast", detail=np.dtype(dtype))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shift_left"), _operator("shift_right_logical")
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)

    def __neg__(self) -> "Entry":
        return self.apply("neg")

    def __abs__(self) -> "Entry":
        return self.apply("abs")

    def __invert__(self) -> "Entry":
        return self.apply("not")


def where(condition: Entry, if_true: Any, if_false: Any) -> Entry:
    """`if_true` or `if_false`, of which one may be a plain number."""
    if type(if_true) is not Entry:
        if_true = if_false.like(if_true)
    return condition.apply(
        "select", if_true, if_false if type(if_false) is Entry else if_true.like(if_false)
    )


def _with_a_constant(op: str, a: Entry, b: Entry) -> Entry | None:
    """What ``a op b`` comes to for a constant b, if that is simpler."""
    value, is_bool = b.value, a.dtype == BOOL
    if op == "mul":
        return a if value == 1 else b if value == 0 else -a if value == -1 else None
    if op in ("add", "sub", "xor", "shift_left", "shift_right_logical"):
        return a if value == 0 else None
    if op in ("and", "or") and is_bool:
        return a if value == (op == "and") else b
    if op == "div" and a.dtype.kind == "f":
        if value == 2 and a.op == "add" and a.operands[0] is a.operands[1]:
            return a.operands[0]  # the symmetric part of what is symmetric
        mantissa, exponent = math.frexp(value)
        return a * (1 / value) if abs(mantissa) == 0.5 and abs(exponent) < 64 else None
    return a if op == "max" and value == 0 and a.op == "abs" else None


def _simplified(op: str, operands: tuple[Entry, ...], detail: Any) -> Entry | None:
    """What the operation comes to, if constants or equal operands settle that."""
    a, b = operands[0], operands[-1]
    if op == "select":
        if a.value is not None:
            return operands[1] if a.value else b
        return b if operands[1] is b else None
    if op == "convert" and a.dtype == detail:
        return a
    if b.value is None:
        if a is b and len(operands) == 2:
            return a if op in ("max", "min", "and", "or") else None
        if op == "sub" and a.value == 0 and a.dtype.kind != "f":  # 0 − 0 is not −0 to atan2
            return -b
        if a.op == op and op in ("neg", "abs", "not"):
            return a if op == "abs" else a.operands[0]
        return None
    if a.value is None:
        return _with_a_constant(op, a, b) if len(operands) == 2 else None
    return a.graph.folded(op, operands, detail)


def _folded(op: str, operands: tuple[Entry, ...], detail: Any) -> Entry | None:
    """The constant that an operation on constants comes to, if NumPy gives what a kernel would."""
    a = operands[0]
    with np.errstate(all="ignore"):
        if op == "convert" and (a.dtype.kind != "f" or detail.kind in "fb"):
            return a.graph.constant(a.value.astype(detail), detail)
        if op in ON_CONSTANTS and (op != "div" or a.dtype.kind == "f"):
            value = ON_CONSTANTS[op](*(each.value for each in operands))
            return a.graph.constant(value, value.dtype)
    return None


class Graph:
    """Entries in the order of their making. The same operation twice is one entry.

    `definitions` spells out, in other entries, the operations that a target lacks.
    """

    def __init__(self, definitions: Mapping[str, Callable[..., Entry | None]]) -> None:
        self._definitions, self._made = definitions, dict[tuple, Entry]()
        self.most_entries = tuning.MOST_ENTRIES
        self.folded = functools.cache(_folded)  # sparse matrices combine the same few constants
        self.time = self.make("time", INDEX, scopes=TIME)
        self._at: dict[Entry, dict[Entry, Entry]] = {}

    @property
    def entries(self) -> Iterable[Entry]:
        return self._made.values()

    def make(
        self,
        op: str,
        dtype: np.dtype,
        operands: tuple[Entry, ...] = (),
        detail: Any = None,
        scopes: int = 0,
        ready: int = 0,
        shape: Shape | None = None,
    ) -> Entry:
        """The entry with exactly these parts, made once and not simplified.

        Without a `shape` it has that of its operands, among which a number stands for any block.
        """
        key, common = (op, dtype, operands, detail, shape), tuple[int, ...]()
        if (entry := self._made.get(key)) is None:
            for operand in operands:
                scopes |= operand.scopes
                ready = operand.ready if operand.ready > ready else ready
                common = operand.shape or common
            if (number := len(self._made)) > self.most_entries:
                raise TooManyEntries(f"it takes over {self.most_entries:,} operations")
            shape = common if shape is None else shape
            entry = Entry(self, number, op, dtype, operands, detail, scopes, ready, shape)
            self._made[key] = entry
        return entry

    def constant(self, value: Number, dtype: np.dtype) -> Entry:
        value = check_type(dtype).type(value)
        entry = self.make("constant", dtype, (), value.tobytes())
        entry.value = value
        return entry

    def read(self, dtype: np.dtype, step: Entry, place: tuple[int, int], shape: Shape) -> Entry:
        """What an operand holds at a `step`. The `place` is its number, and that of the entry."""
        return self.make("read", dtype, (step,), place, shape=shape)

    def apply(self, op: str, *operands: Entry, detail: Any = None) -> Entry:
        """`op` of the operands. The `detail` of a conversion is the new type."""
        a, b = operands[0], operands[-1]
        if op in _COMMUTATIVE and b.value is None and (a.value is not None or a.number > b.number):
            operands = b, a
        plain = a.value is None and b.value is None and op in ("add", "mul")  # most are
        if not plain and (simple := _simplified(op, operands, detail)) is not None:
            return simple
        if op in self._definitions and (spelled := self._definitions[op](*operands)) is not None:
            return spelled
        if op in COMPARISONS or op == "is_finite":
            return self.make(op, BOOL, operands)
        return self.make(op, detail if op in ("convert", "bitcast") else b.dtype, operands, detail)

    def remade(self, entry: Entry, operands: tuple[Entry, ...]) -> Entry:
        """`entry` with other `operands`, in its simplest form."""
        if operands == entry.operands:
            return entry
        if entry.op == "recall":
            return entry.detail[0].recall(entry.detail[1], *operands)
        if entry.op == "read":
            return self.read(entry.dtype, operands[0], entry.detail, entry.shape)
        return self.apply(entry.op, *operands, detail=entry.detail)

    def substitute(
        self, entries: Iterable[Entry], scope: int, known: dict[Entry, Entry]
    ) -> list[Entry]:
        """`entries`, with the replacements in `known`, all of this `scope`. `known` is added to."""
        entries = list(entries)
        pending = [entry for entry in entries if entry.scopes & scope]
        while pending:
            if (entry := pending[-1]) not in known:
                if waiting := [a for a in entry.operands if a.scopes & scope and a not in known]:
                    pending += waiting
                    continue
                known[entry] = self.remade(entry, tuple([known.get(a, a) for a in entry.operands]))
            pending.pop()
        return [known.get(entry, entry) for entry in entries]

    def at(self, entries: Iterable[Entry], step: Entry) -> list[Entry]:
        if step is self.time:
            return list(entries)
        return self.substitute(entries, TIME, self._at.setdefault(step, {self.time: step}))


def needed_for(
    results: Iterable[Entry], sources: Callable[[Entry], Iterable[Entry]] = lambda e: e.operands
) -> set[Entry]:
    """`results`, their `sources`, the sources of those, and so on."""
    needed, pending = set[Entry](), list(results)
    while pending:
        if (entry := pending.pop()) not in needed:
            needed.add(entry)
            pending += sources(entry)
    return needed
