"""Confidence intervals for what a study measures."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from kfjax.core.pickling import pickled_by_name

_FEWEST_TO_CAP = 30  # runs


@pickled_by_name
@dataclasses.dataclass(frozen=True, repr=False)
class Interval:
    """A measured figure with its confidence interval. It unpacks as ``value, low, high``.

    Attributes:
        value: The figure.
        low: The interval's lower end.
        high: Its upper end.
        stderr: The figure's standard error.
        left_out: How many runs gave no finite figure, and have no part in it.
    """

    value: float
    low: float
    high: float
    stderr: float
    left_out: int = 0

    def __iter__(self) -> Iterator[float]:
        return iter((self.value, self.low, self.high))

    def __float__(self) -> float:
        return self.value

    def __format__(self, style: str) -> str:
        text = "{} [{}, {}]".format(*(format(number, style or ".4g") for number in self))
        return f"{text} without {self.left_out} failed" if self.left_out else text

    def __repr__(self) -> str:
        return format(self)


def _skewness(values: np.ndarray) -> float:
    if len(values) < 3 or not np.ptp(values):
        return 0.0
    values = (values - values.mean()) / np.ptp(values)
    return float((values**3).mean() / (values**2).mean() ** 1.5)


def student(runs: int, tail: float) -> float:
    """How many standard errors a mean of so many Gaussian runs may be off; NaN of one."""
    return float(-special.stdtrit(runs - 1, tail)) if runs > 1 else math.nan


def _without_skew(mean: float, stderr: float, skew: float, runs: int, tail: float) -> Interval:
    """Student's interval, with the skewness taken out by a cubic.

    A few lost tracks make most of a mean squared error. A sample with too few of them has a low
    mean and a low spread at once, so a symmetric interval would be too low too often. See Hall, On
    the removal of skewness by transformation (1992).
    """
    t, a = student(runs, tail), skew / math.sqrt(runs or 1)

    def end(quantile: float) -> float:
        root = math.cbrt(1 + a * (shifted := quantile - a / 6))
        return float(mean - stderr * 3 * shifted / (root**2 + root + 1))  # 3 (root − 1) / a

    return Interval(mean, end(t), end(-t), stderr)


def of_a_mean(mean: float, stderr: float, runs: int, sample: np.ndarray, tail: float) -> Interval:
    """The interval of a mean of `runs` values, shaped like the finite ones in `sample`."""
    values = sample[np.isfinite(sample)].astype(float)
    if not math.isfinite(stderr) and len(values) > 1:  # fourth powers overflow soon in float32
        stderr = float(values.std(ddof=1)) / math.sqrt(runs)
    interval = _without_skew(mean, stderr, _skewness(values), runs, tail)
    if not _FEWEST_TO_CAP <= len(values) == runs:
        return interval
    # One wild run can put the lower end anywhere, yet capping the values can only lower their mean.
    capped = np.minimum(values, np.quantile(values, 0.9))
    moments = capped.mean(), capped.std(ddof=1) / math.sqrt(runs), _skewness(capped)
    floor = _without_skew(*moments, runs, tail).low
    return dataclasses.replace(interval, low=floor) if interval.low < floor < mean else interval


def of_a_root(square: Interval) -> Interval:
    value, low, high = np.sqrt(np.maximum(list(square), 0)).tolist()
    return Interval(value, low, high, square.stderr / (2 * value) if value else square.stderr)


def of_a_share(fewest: int, most: int, runs: int, tail: float) -> Interval:
    """Clopper and Pearson's interval, which holds at least as often as it says, even of no runs."""
    low = special.betaincinv(fewest, runs - fewest + 1, tail) if fewest else 0
    high = special.betaincinv(most + 1, runs - most, 1 - tail) if most < runs else 1
    share = (fewest + most) / (2 * runs)
    return Interval(share, float(low), float(high), math.sqrt(share * (1 - share) / runs))
