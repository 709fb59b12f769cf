"""Every operation that LLVM lacks or leaves undefined, in those that all its targets have."""

import functools
from collections.abc import Callable

import numpy as np

from kfjax.compiler.entries.elementary import ELEMENTARY
from kfjax.compiler.entries.graph import BOOL, Entry, where
from kfjax.compiler.entries.special import SPECIAL


def _extremum(beats: Callable[[Entry, Entry], Entry], on_flags: str, a: Entry, b: Entry) -> Entry:
    """A maximum or a minimum, in which a NaN wins."""
    if a.dtype == BOOL:
        return a.apply(on_flags, b)
    if a.dtype.kind != "f" or (b.value is not None and b.value == b.value):
        return where(beats(b, a), b, a)
    return where(a.apply("ne", a), a, where(beats(a, b), a, b))


def _sign(x: Entry) -> Entry:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _integer_division(op: str, a: Entry, b: Entry) -> Entry | None:
    """XLA's result where a processor would trap: dividing by 0, or the least number by −1."""
    if a.dtype.kind == "f":
        return a.apply("routine", b, detail="remainder") if op == "rem" else None
    ones = np.invert(a.dtype.type(0))
    by_zero, by_minus_one = b.apply("eq", 0), b.apply("eq", ones if a.dtype.kind == "i" else 0)
    usual = a.apply(f"integer_{op}", where(by_zero | by_minus_one, 1, b))
    special = (ones, -a) if op == "div" else (a, 0)
    return where(by_zero, special[0], where(by_minus_one, special[1], usual))


def _shift(op: str, a: Entry, count: Entry) -> Entry | None:
    """A count beyond the width, or below 0, shifts everything out."""
    width = 8 * a.dtype.itemsize
    if count.value is not None and 0 <= count.value < width:
        return None
    inside = (count >= 0) & (count < width)
    shifted = a.graph.make(op, a.dtype, (a, where(inside, count, width - 1)))
    return shifted if op == "shift_right_arithmetic" else where(inside, shifted, 0)


def _low_half(word: Entry) -> Entry:
    """64 bits that end in those of `word`, without narrowing what was 64 bits wide before."""
    if word.op == "xor":
        return _low_half(word.operands[0]) ^ _low_half(word.operands[1])
    if word.op == "convert" and word.operands[0].dtype == np.uint64:
        return word.operands[0]
    return word.astype(np.uint64)


def _half_of_product(shift: int, a: Entry, b: Entry) -> Entry | None:
    """Both halves come from one instruction, which is what Philox spends its time on."""
    if a.dtype.char != "I":
        return None
    return ((_low_half(a) & 0xFFFFFFFF) * (_low_half(b) & 0xFFFFFFFF) >> shift).astype(a.dtype)


DEFINITIONS: dict[str, Callable[..., Entry | None]] = {
    **ELEMENTARY,
    **SPECIAL,
    "abs": lambda x: None if x.dtype.kind == "f" else where(x < 0, -x, x),
    "is_finite": lambda x: abs(x) < np.inf,
    "max": functools.partial(_extremum, Entry.__gt__, "or"),
    "min": functools.partial(_extremum, Entry.__lt__, "and"),
    "mul": lambda a, b: _half_of_product(0, a, b) if a.dtype.kind == "u" else None,
    "mulhi": functools.partial(_half_of_product, 32),
    "sign": _sign,
    **{op: functools.partial(_integer_division, op) for op in ("div", "rem")},
    **{
        op: functools.partial(_shift, op)
        for op in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
}
