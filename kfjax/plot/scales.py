"""Scales on which one bad estimator does not flatten the rest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.data.arrays import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE = 10  # a ratio of values beyond which an axis is logarithmic
_NEAR = 0.3  # the logarithm of a ratio within which a NEES's axis is about linear


def _finite(values: Sequence[ArrayLike]) -> np.ndarray:
    flat = np.concatenate([np.ravel(part) for part in values]).astype(float)
    return flat[np.isfinite(flat)]


def _plain(value: float, _: object = None) -> str:
    if 1e-3 <= value < 1e4:
        return f"{value:.3g}" if value < 1e3 else f"{value:.0f}"
    digits, power = f"{value:.1e}".split("e")
    factor = "" if digits == "1.0" else f"{float(digits):g}×"
    return f"${factor}10^{{{int(power)}}}$"


def fit_scale(ax: Axes, name: str, values: Sequence[ArrayLike]) -> None:
    """Make axis "x" or "y" logarithmic if the `values` spread widely, and fit it to them.

    A band that reaches further, or down to zero, is cut off.
    """
    from matplotlib import ticker

    shown = _finite(values)
    axis = getattr(ax, f"{name}axis")
    if not (shown > 0).any() or shown.min() < 0:
        return
    low, high = shown[shown > 0].min(), shown.max()
    if high < _WIDE * low or (name == "x" and shown.min() == 0):
        return
    margin = (high / low) ** 0.06
    ax.set(**{f"{name}scale": "log", f"{name}lim": (low / margin, high * margin)})
    if high < 100 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if name == "y" else (1, 3)))
    axis.set_major_formatter(ticker.FuncFormatter(_plain))
    axis.set_minor_formatter(ticker.NullFormatter())


def magnify_around(ax: Axes, expected: float, values: Sequence[ArrayLike]) -> None:
    """If a NEES strays far from what is `expected`, make the vertical axis finest near that.

    The position is ``asinh(log(value / expected) / 0.3)``, so a factor of 1.35 takes a fifth of the
    room that a factor of a million does.
    """
    from matplotlib import ticker

    shown = _finite(values)
    shown = shown[shown > 0]
    if not (expected > 0 and shown.size) or (np.abs(np.log(shown / expected)) < np.log(3)).all():
        return

    def position(value: np.ndarray | float) -> Any:
        return np.arcsinh(np.log(np.maximum(value, 1e-300) / expected) / _NEAR)

    def value_at(place: np.ndarray | float) -> Any:
        return expected * np.exp(np.minimum(_NEAR * np.sinh(np.clip(place, -9, 9)), 690))

    low, high = position(np.array([min(shown.min(), expected), max(shown.max(), expected)]))
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    ticks = [expected]
    powers = range(int(np.log10(value_at(low))) - 1, int(np.log10(value_at(high))) + 1)
    for digit, power in itertools.product((1, 5, 2, 3, 7, 4), powers):  # the roundest first
        tick = digit * 10.0**power
        place = position(tick)
        room = np.abs(position(np.array(ticks)) - place).min()
        if low < place < high and room > (high - low) / 10:
            ticks.append(tick)
    ax.set_yscale("function", functions=(position, value_at))
    ax.set_ylim(value_at(low), value_at(high))
    ax.yaxis.set_major_locator(ticker.FixedLocator(sorted(ticks)))
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(_plain))
