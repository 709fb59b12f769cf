"""Means and spreads over runs, merged chunk by chunk without losing digits."""

from typing import NamedTuple

import numpy as np
from jax import Array

from kfjax.core.linalg.factors import safe_sqrt
from kfjax.core.linalg.summation import add_compensated
from kfjax.data.arrays import namespace


class Moments(NamedTuple):
    """A count, a mean, and the sum of squares about that mean."""

    runs: Array
    mean: Array
    squares: Array
    carry: Array  # what rounding took from the mean, as in Kahan's sum

    def average(self) -> Array:
        """The mean; NaN of no runs."""
        return namespace(self.mean).where(self.runs > 0, self.mean, np.nan)

    def stderr(self) -> Array:
        """The standard error of the mean; NaN of fewer than two runs."""
        xp, runs = namespace(self.mean), self.runs.astype(self.mean.dtype)
        variance = self.squares / xp.maximum(runs * (runs - 1), 1)
        return xp.where(runs > 1, np.sqrt(variance) if xp is np else safe_sqrt(variance), np.nan)


def summarize(values: Array, counted: Array) -> Moments:
    """Over the lanes, the last axis, where `counted`. Values in one lane stand for all.

    `counted` has the lanes alone, or as many axes as the values.
    """
    xp, runs = namespace(values), counted.sum(-1, dtype=np.int32)
    if values.shape[-1] == 1:
        mean = xp.where(runs > 0, values[..., 0], 0)
        return Moments(runs, mean, xp.zeros_like(mean), xp.zeros_like(mean))
    keep = counted.reshape((1,) * (values.ndim - counted.ndim) + counted.shape)
    mean = xp.where(keep, values, 0).sum(-1) / xp.maximum(runs, 1).astype(values.dtype)
    squares = (xp.where(keep, values - mean[..., None], 0) ** 2).sum(-1)
    return Moments(runs, mean, squares, xp.zeros_like(mean))


def merge(a: Moments, b: Moments) -> Moments:
    """Chan's update. An infinite mean, such as a diffuse filter's variance, stays infinite."""
    xp, runs = namespace(a.mean), a.runs + b.runs
    share = b.runs.astype(a.mean.dtype) / xp.maximum(runs, 1).astype(a.mean.dtype)
    finite = xp.isfinite(a.mean + b.mean)
    gap = xp.where(finite, b.mean - a.mean, 0)
    mean, carry = add_compensated(a.mean, a.carry, share * gap)
    squares = a.squares + b.squares + gap**2 * share * a.runs.astype(share.dtype)
    return Moments(runs, xp.where(finite, mean, a.mean + b.mean), squares, carry)
