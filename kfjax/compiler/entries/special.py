"""Rarer functions, in terms of the elementary ones, which each target has in its own way."""

import functools
import math
from collections.abc import Callable

import numpy as np

from kfjax.compiler.entries.elementary import polynomial, series, upper_half, with_sign_of
from kfjax.compiler.entries.graph import Entry, where

_HUGE = 2.0**28  # beside its square, 1 is lost in rounding
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_FROM = 10


def _cosine_from_sine(x: Entry) -> Entry:
    return ((1 - x) * (1 + x)).apply("sqrt")


def _asinh(x: Entry) -> Entry:
    a = abs(x)
    near = (a + a * a / (1 + (1 + a * a).apply("sqrt"))).apply("log1p")
    return with_sign_of(x, where(a > _HUGE, a.apply("log") + math.log(2), near))


def _acosh(x: Entry) -> Entry:
    near = (x - 1 + ((x - 1) * (x + 1)).apply("sqrt")).apply("log1p")
    return where(x > _HUGE, x.apply("log") + math.log(2), where(x < 1, np.nan, near))


def _atanh(x: Entry) -> Entry:
    return with_sign_of(x, (2 * abs(x) / (1 - abs(x))).apply("log1p") * 0.5)


def _unless_large(x: Entry, near: Entry) -> Entry:
    """Far out, sinh and cosh are half of an exponential that may itself overflow."""
    root = (abs(x) * 0.5).apply("exp")
    return where(abs(x) > 20, root * 0.5 * root, near)


def _sinh(x: Entry) -> Entry:
    grown = abs(x).apply("expm1")
    return with_sign_of(x, _unless_large(x, (grown + grown / (grown + 1)) * 0.5))


def _cosh(x: Entry) -> Entry:
    grown = abs(x).apply("exp")
    return _unless_large(x, (grown + 1 / grown) * 0.5)


def _cbrt(x: Entry) -> Entry:
    root = (abs(x).apply("log") / 3).apply("exp")
    root -= (root - abs(x) / (root * root)) / 3  # Newton's step
    return where(
        (abs(x) >= np.finfo(x.dtype).tiny) & (abs(x) < np.inf), with_sign_of(x, root), x + x
    )


@functools.cache
def _scaled_tail(count: int) -> tuple:
    """``(1 + 2x) exp(x²) erfc(x)`` in powers of ``(x − 3) / (x + 3)``, from so many nodes."""
    from scipy import fft, special

    t = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    x = 3 * (1 + t) / (1 - t)
    chebyshev = fft.dct((1 + 2 * x) * special.erfcx(x)) / count
    return tuple(np.polynomial.chebyshev.cheb2poly([chebyshev[0] / 2, *chebyshev[1:]]))


def _tail(a: Entry) -> Entry:
    """erfc, of a number that is not negative. The square is split so that none of it rounds."""
    a = where(a > 30, 30, a)
    scaled = polynomial(_scaled_tail(3 * a.dtype.itemsize + 2), (a - 3) / (a + 3)) / (1 + 2 * a)
    high = upper_half(a)
    return scaled * ((high - a) * (high + a)).apply("exp") * (-high * high).apply("exp")


def _erf(x: Entry) -> Entry:
    def term(k: int) -> float:
        return (-1) ** k * 2 / (math.sqrt(math.pi) * math.factorial(k) * (2 * k + 1))

    return where(abs(x) < 1, x * series(x * x, 1, term), with_sign_of(x, 1 - _tail(abs(x))))


def _lgamma_of_positive(x: Entry) -> Entry:
    """Stirling's series; or that about 2, to which ``Γ(x + 1) = x Γ(x)`` leads."""
    from scipy.special import zetac

    def term(k: int) -> float:
        return (-1) ** (k + 1) * zetac(k + 1) / (k + 1) if k else 1 - np.euler_gamma

    nearest = x.apply("rint")
    z = x - nearest
    factors = (where(nearest > k, z + k, 1) for k in range(2, _STIRLING_FROM))
    above = functools.reduce(Entry.__mul__, factors).apply("log")
    below = z.apply("log1p") + where(nearest < 1, x.apply("log"), 0)
    near = z * series(z, 0.5, term) + where(nearest < 2, -below, above)
    far = (x - 0.5) * (x.apply("log") - 1) + (math.log(2 * math.pi) - 1) / 2
    return where(x < _STIRLING_FROM, near, far + polynomial(_STIRLING, 1 / (x * x)) / x)


def _lgamma(x: Entry) -> Entry:
    mirrored = _lgamma_of_positive(abs(x))
    sine = abs((math.pi * (x - x.apply("rint"))).apply("sin"))
    reflected = -(sine / math.pi).apply("log") - abs(x).apply("log") - mirrored
    pole = (x <= 0) & x.apply("eq", x.apply("rint"))
    return where(pole, np.inf, where(x < 0, reflected, mirrored))


SPECIAL: dict[str, Callable[..., Entry]] = {
    "acos": lambda x: _cosine_from_sine(x).apply("atan2", x),
    "acosh": _acosh,
    "asin": lambda x: x.apply("atan2", _cosine_from_sine(x)),
    "asinh": _asinh,
    "atan": lambda x: x.apply("atan2", 1),
    "atanh": _atanh,
    "cbrt": _cbrt,
    "cosh": _cosh,
    "erf": _erf,
    "erfc": lambda x: where(x < 0, 2 - _tail(abs(x)), _tail(abs(x))),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "lgamma": _lgamma,
    "logistic": lambda x: 1 / (1 + (-x).apply("exp")),
    "sinh": _sinh,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
}
