"""Functions that processors lack, spelled out in arithmetic that any vector unit has.

Each reduces its argument exactly to a short interval, and sums a Taylor series there.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

import numpy as np

from kfjax.compiler.entries.graph import BOOL, Entry, where

_PI = Fraction("3.14159265358979323846264338327950288419716939937511")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436026")


def polynomial(coefficients: Sequence[float], x: Entry) -> Entry:
    """A polynomial by Horner's rule. The constant is the first coefficient."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients), x.like(0))


def series(x: Entry, reach: float, term: Callable[[int], float]) -> Entry:
    """The sum of ``term(k) xᵏ``, for as long as that matters where ``|x| ≤ reach``."""
    least = float(np.finfo(x.dtype).eps) / 4
    count = next(k for k in range(1, 30) if abs(term(k)) * reach ** (k + 1) < least)
    return polynomial([term(k) for k in range(count)], x)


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
    return k, r + r * r * series(r, 0.35, lambda i: 1 / math.factorial(i + 2))


def _scaled(k: Entry, p: Entry) -> Entry:
    half = (k * 0.5).apply("floor")  # 2ᵏ itself may be out of range
    return (1 + p) * _power_of_two(half) * _power_of_two(k - half)


def _exp(x: Entry) -> Entry:
    return _scaled(*_split_exponent(x))


def _expm1(x: Entry) -> Entry:
    k, p = _split_exponent(x)
    return where(abs(x) < 40, _power_of_two(k) * p + (_power_of_two(k) - 1), _exp(x) - 1)


def _tanh(x: Entry) -> Entry:
    k, p = _split_exponent(where(abs(x) > 19.5, 39.0, 2 * abs(x)))
    grown = _power_of_two(k) * p + (_power_of_two(k) - 1)
    return where(x < 0, -grown, grown) / (grown + 2)


def _split_mantissa(x: Entry) -> tuple[Entry, Entry]:
    """k and f of ``x = 2ᵏ (1 + f)``, with 1 + f within √2 of 1."""
    digits, bits = np.finfo(x.dtype), x.view(f"i{x.dtype.itemsize}")
    lowest = x.dtype.type(math.sqrt(0.5)).view(bits.dtype)
    exponent = (bits - lowest).apply("shift_right_arithmetic", digits.nmant)
    k = exponent.astype(np.int32).astype(x.dtype)
    return k, (bits - (exponent << digits.nmant)).view(x.dtype) - 1


def _odd_terms(s: Entry) -> Entry:
    """``log((1 + s) / (1 − s)) / s − 2``."""
    return s * s * series(s * s, 0.03, lambda i: 2 / (2 * i + 3))


def _log(x: Entry) -> Entry:
    k, f = _split_mantissa(x)
    s = f / (f + 2)
    high, low = _pieces(_LOG_2, np.finfo(x.dtype).nmant - 11, 2)
    ordinary = where(x < np.inf, k * high + (k * low + (f - s * (f - _odd_terms(s)))), x)
    return where(x >= np.finfo(x.dtype).tiny, ordinary, where(x >= 0, -np.inf, x.like(np.nan)))


def _log1p(x: Entry) -> Entry:
    """The logarithm of 1 + x as it rounds, and the first order of what rounding took."""
    whole = 1 + x
    return _log(whole) + where((whole > 0) & (x < 2.0**60), (x - (whole - 1)) / whole, 0)


def is_negative(x: Entry) -> Entry:
    """Whether the sign bit is set, as it is for −0."""
    return x.view(f"i{x.dtype.itemsize}") < 0


def with_sign_of(x: Entry, size: Entry) -> Entry:
    return where(is_negative(x), -size, size)


def upper_half(x: Entry) -> Entry:
    """The first half of a number's digits. A product of two such halves is exact."""
    return (x.view(f"i{x.dtype.itemsize}") & -1 << np.finfo(x.dtype).nmant // 2 + 1).view(x.dtype)


def _sine(x: Entry, quarter_turns: int) -> Entry:
    wide = x.astype(np.float64)
    k = (wide * float(2 / _PI)).apply("rint")
    r = _less_multiples(wide, k, _pieces(_PI / 2, 30, 4 if wide is x else 2))
    huge = (abs(x) > 2.0**22) & (abs(x) < np.inf)
    k = huge.apply("routine_if", k, wide, detail="quadrant")
    r = huge.apply("routine_if", r, wide, detail="angle_in_quadrant").astype(x.dtype)
    z, quadrant = r * r, _low_bits(k).astype(np.int32) + quarter_turns
    sine = r - r * z * series(z, 0.62, lambda i: (-1) ** i / math.factorial(2 * i + 3))
    cosine = 1 - z * series(z, 0.62, lambda i: (-1) ** i / math.factorial(2 * i + 2))
    value = where((quadrant & 1).astype(BOOL), cosine, sine)
    return where((quadrant & 2).astype(BOOL), -value, value)


def _atan2(y: Entry, x: Entry) -> Entry:
    steep = abs(y) > abs(x)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    scale = where(high > 1, 2.0**-30, x.like(2.0**30))  # away from both ends of the range
    infinite = high.apply("eq", np.inf)
    low = where(infinite, where(low.apply("eq", np.inf), 1, low - low), low * scale)
    high = where(infinite | high.apply("eq", 0), 1, high * scale)

    def by_sector(*values: float) -> Entry:
        upper = where(low > 0.72 * high, values[2], x.like(values[1]))
        return where(low > 0.236 * high, upper, values[0])

    tangent = by_sector(0, 0.5, 1)
    t = (low - tangent * high) / (high + tangent * low)
    small = t - t * (t * t) * series(t * t, 0.056, lambda i: (-1) ** i / (2 * i + 3))
    angle = by_sector(0, math.atan(0.5), math.pi / 4) + small
    angle = where(steep, math.pi / 2 - angle, angle)
    return with_sign_of(y, where(is_negative(x), math.pi - angle, angle))


def _logarithm_in_two(x: Entry) -> tuple[Entry, Entry]:
    """Two numbers whose sum is log x to several digits more than one holds; the first is short."""
    k, f = _split_mantissa(x)
    s, divisor = upper_half(f / (f + 2)), upper_half(f + 2)
    rest = ((f - s * divisor) - s * (f - (divisor - 2))) / (f + 2)  # of the quotient
    high, low = _pieces(_LOG_2, np.finfo(x.dtype).nmant - 11, 2)
    small = k * low + (2 * rest + (s + rest) * _odd_terms(s + rest))
    first = upper_half(k * high + (2 * s + small))
    return first, ((k * high - first) + 2 * s) + small


def _power(x: Entry, y: Entry) -> Entry:
    size, whole = abs(x), y.apply("eq", y.apply("floor"))
    (high, low), upper = _logarithm_in_two(size), upper_half(y)
    exact, rest = upper * high, (y - upper) * high + y * low
    k, p = _split_exponent(exact + rest)
    value = _scaled(k, p + (1 + p) * ((exact - (exact + rest)) + rest))
    digits = np.finfo(x.dtype)
    in_range = (size >= digits.tiny) & (size < np.inf) & (abs(exact + rest) < digits.maxexp)
    limit = where((size > 1) ^ (y < 0), np.inf, x.like(0))
    value = where(in_range, value, where(size.apply("eq", 1), 1, limit))
    odd = whole & (y * 0.5).apply("ne", (y * 0.5).apply("floor"))
    undefined = x.apply("ne", x) | y.apply("ne", y) | ((x < 0) & (size < np.inf) & ~whole)
    value = where(undefined, np.nan, where(odd & is_negative(x), -value, value))
    return where(y.apply("eq", 0) | x.apply("eq", 1), 1, value)


ELEMENTARY: dict[str, Callable[..., Entry]] = {
    "atan2": _atan2,
    "cos": lambda x: _sine(x, 1),
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "pow": _power,
    "sin": lambda x: _sine(x, 0),
    "tanh": _tanh,
}
