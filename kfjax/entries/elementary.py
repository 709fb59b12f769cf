"""Functions that processors lack, spelled out in arithmetic that any vector unit has.

Each reduces its argument exactly to a short interval, and sums a Taylor series there.
"""

import functools
import math
from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np

from kfjax.entries.graph import BOOL, Entry, where

_PI = Fraction("3.14159265358979323846264338327950288419716939937511")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436026")
# The C library computes these, one lane at a time.
LIBRARY = "acos acosh asin asinh atanh cbrt cosh erf erfc fmod lgamma pow sinh".split()  # noqa: SIM905


def _series(x: Entry, reach: float, term: Callable[[int], float]) -> Entry:
    """The sum of ``term(k) xᵏ``, for as long as that matters where ``|x| ≤ reach``."""
    least = float(np.finfo(x.dtype).eps) / 4
    count = next(k for k in range(1, 30) if abs(term(k)) * reach ** (k + 1) < least)
    return functools.reduce(lambda s, k: s * x + term(k), reversed(range(count)), x.like(0))


def _pieces(number: Fraction, bits: int, count: int) -> Iterable[float]:
    """Floats that add up to `number`. All but the last are so short that multiples are exact."""
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - bits)
        number -= (piece := number // unit * unit)
        yield float(piece)
    yield float(number)


def _less_multiples(x: Entry, k: Entry, pieces: Iterable[float]) -> Entry:
    """Cody and Waite's reduction."""
    return functools.reduce(lambda rest, piece: rest - k * piece, pieces, x)


def _low_bits(k: Entry) -> Entry:
    """An integer that ends in the bits of the whole number k."""
    return (k + 1.5 * 2.0 ** np.finfo(k.dtype).nmant).view(f"i{k.dtype.itemsize}")


def _power_of_two(k: Entry) -> Entry:
    digits = np.finfo(k.dtype)
    return (_low_bits(k) + (digits.maxexp - 1) << digits.nmant).view(k.dtype)


def _split_exponent(x: Entry) -> tuple[Entry, Entry]:
    """k and p of ``exp(x) = 2ᵏ (1 + p)``."""
    digits = np.finfo(x.dtype)
    x = where(abs(x) > (limit := 0.72 * digits.maxexp), where(x > 0, limit, x.like(-limit)), x)
    k = (x * float(1 / _LOG_2)).apply("rint")
    r = _less_multiples(x, k, _pieces(_LOG_2, digits.nmant - 11, 2))
    return k, r + r * r * _series(r, 0.35, lambda i: 1 / math.factorial(i + 2))


def _exp(x: Entry) -> Entry:
    k, p = _split_exponent(x)
    half = (k * 0.5).apply("floor")  # 2ᵏ itself may be out of range
    return (1 + p) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Entry) -> Entry:
    k, p = _split_exponent(x)
    return where(abs(x) < 40, _power_of_two(k) * p + (_power_of_two(k) - 1), _exp(x) - 1)


def _tanh(x: Entry) -> Entry:
    k, p = _split_exponent(where(abs(x) > 19.5, 39.0, 2 * abs(x)))
    grown = _power_of_two(k) * p + (_power_of_two(k) - 1)
    return where(x < 0, -grown, grown) / (grown + 2)


def _log(x: Entry) -> Entry:
    digits, bits = np.finfo(x.dtype), x.view(f"i{x.dtype.itemsize}")
    lowest = x.dtype.type(math.sqrt(0.5)).view(bits.dtype)
    exponent = (bits - lowest).apply("shift_right_arithmetic", digits.nmant)
    f = (bits - (exponent << digits.nmant)).view(x.dtype) - 1
    s, k = f / (f + 2), exponent.astype(np.int32).astype(x.dtype)
    near_one = f - s * (f - s * s * _series(s * s, 0.03, lambda i: 2 / (2 * i + 3)))
    high, low = _pieces(_LOG_2, digits.nmant - 11, 2)
    ordinary = where(x < np.inf, k * high + (k * low + near_one), x)
    return where(x > 0, ordinary, where(x >= 0, -np.inf, x.like(np.nan)))


def _log1p(x: Entry) -> Entry:
    """The logarithm of 1 + x as it rounds, and the first order of what rounding took."""
    whole = 1 + x
    return _log(whole) + where((whole > 0) & (x < 2.0**60), (x - (whole - 1)) / whole, 0)


def _flushed(arguments: Iterable[Entry]) -> tuple[Entry, ...]:
    """With true zeros for subnormals, which the C library gets wrong while those count as zero."""
    return tuple(where(x.apply("eq", 0), x + x, x) for x in arguments)


def _by_library(name: str, *arguments: Entry) -> Entry:
    return arguments[0].graph.make(name, arguments[0].dtype, _flushed(arguments))


def _unless_extreme(extreme: Entry, value: Entry, name: str, *arguments: Entry) -> Entry:
    return extreme.apply("library_if", value, *arguments, detail=name)


def _sine(x: Entry, quarter_turns: int) -> Entry:
    wide = x.astype(np.float64)
    k = (wide * float(2 / _PI)).apply("rint")
    r = _less_multiples(wide, k, _pieces(_PI / 2, 30, 4 if wide is x else 2)).astype(x.dtype)
    z, quadrant = r * r, _low_bits(k) + quarter_turns
    sine = r - r * z * _series(z, 0.62, lambda i: (-1) ** i / math.factorial(2 * i + 3))
    cosine = 1 - z * _series(z, 0.62, lambda i: (-1) ** i / math.factorial(2 * i + 2))
    value = where((quadrant & 1).astype(BOOL), cosine, sine)
    value = where((quadrant & 2).astype(BOOL), -value, value)
    return _unless_extreme(abs(x) > 2.0**22, value, ("sin", "cos")[quarter_turns], x)


def _atan2(y: Entry, x: Entry) -> Entry:
    steep = abs(y) > abs(x)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))

    def by_sector(*values: float) -> Entry:
        upper = where(low > 0.72 * high, values[2], x.like(values[1]))
        return where(low > 0.236 * high, upper, values[0])

    tangent = by_sector(0, 0.5, 1)
    t = (low - tangent * high) / (high + tangent * low)
    small = t - t * (t * t) * _series(t * t, 0.056, lambda i: (-1) ** i / (2 * i + 3))
    angle = by_sector(0, math.atan(0.5), math.pi / 4) + small
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0, math.pi - angle, angle)
    negative = y.view(f"i{y.dtype.itemsize}") < 0
    digits = np.finfo(x.dtype)
    extreme = (high < digits.tiny / digits.eps) | (high > digits.max / 2)
    return _unless_extreme(extreme, where(negative, -angle, angle), "atan2", *_flushed((y, x)))


def _extremum(beats: Callable[[Entry, Entry], Entry], on_flags: str, a: Entry, b: Entry) -> Entry:
    """A NaN wins."""
    if a.dtype == BOOL:
        return a.apply(on_flags, b)
    if a.dtype.kind != "f" or (b.value is not None and b.value == b.value):
        return where(beats(b, a), b, a)
    return where(a.apply("ne", a), a, where(beats(a, b), a, b))


def _sign(x: Entry) -> Entry:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _integer_division(op: str, a: Entry, b: Entry) -> Entry | None:
    """As XLA has it where a processor would trap: by 0, and of the least number by −1."""
    if a.dtype.kind == "f":
        return a.apply("fmod", b) if op == "rem" else None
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
    "abs": lambda x: None if x.dtype.kind == "f" else where(x < 0, -x, x),
    "atan": lambda x: _atan2(x, x.like(1)),
    "atan2": _atan2,
    "cos": lambda x: _sine(x, 1),
    "exp": _exp,
    "exp2": lambda x: _exp(x * float(_LOG_2)),
    "expm1": _expm1,
    "is_finite": lambda x: abs(x) < np.inf,
    "log": _log,
    "log1p": _log1p,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "max": functools.partial(_extremum, Entry.__gt__, "or"),
    "min": functools.partial(_extremum, Entry.__lt__, "and"),
    "mul": lambda a, b: _half_of_product(0, a, b) if a.dtype.kind == "u" else None,
    "mulhi": functools.partial(_half_of_product, 32),
    "sign": _sign,
    "sin": lambda x: _sine(x, 0),
    "tan": lambda x: _sine(x, 0) / _sine(x, 1),
    "tanh": _tanh,
    **{name: functools.partial(_by_library, name) for name in LIBRARY},
    **{op: functools.partial(_integer_division, op) for op in ("div", "rem")},
    **{
        op: functools.partial(_shift, op)
        for op in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
}
