"""Means and spreads over runs, merged chunk by chunk without losing digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax.inputs.arrays import namespace
from kfjax.linalg.factors import safe_sqrt
from kfjax.linalg.summation import add_compensated


class Moments(NamedTuple):
    """A count, a mean, and the sum of squares about that mean."""

    runs: Array
    mean: Array
    squares: Array
    carry: Array  # what rounding took from the mean, as in Kahan's sum

    def average(self) -> Array:
        """The mean; NaN of no runs."""
        return jnp.where(self.runs > 0, self.mean, jnp.nan)

    def stderr(self) -> Array:
        """The standard error of the mean; NaN of fewer than two runs."""
        runs = self.runs.astype(self.mean.dtype)
        variance = self.squares / jnp.maximum(runs * (runs - 1), 1)
        return jnp.where(runs > 1, safe_sqrt(variance), jnp.nan)


def summarize(values: Array, counted: Array) -> Moments:
    """Over the lanes, the last axis, where `counted`. Values in one lane stand for all."""
    runs = counted.sum(dtype=jnp.int32)
    if values.shape[-1] == 1:
        mean = jnp.where(runs > 0, values[..., 0], 0)
        return Moments(runs, mean, jnp.zeros_like(mean), jnp.zeros_like(mean))
    keep = lax.expand_dims(counted, range(values.ndim - 1))
    mean = jnp.where(keep, values, 0).sum(-1) / jnp.maximum(runs, 1).astype(values.dtype)
    squares = (jnp.where(keep, values - mean[..., None], 0) ** 2).sum(-1)
    return Moments(runs, mean, squares, jnp.zeros_like(mean))


def merge(a: Moments, b: Moments) -> Moments:
    """Chan's update. An infinite mean, such as a diffuse filter's variance, stays infinite."""
    xp, runs = namespace(a.mean), a.runs + b.runs
    share = b.runs.astype(a.mean.dtype) / xp.maximum(runs, 1).astype(a.mean.dtype)
    finite = xp.isfinite(a.mean + b.mean)
    gap = xp.where(finite, b.mean - a.mean, 0)
    mean, carry = add_compensated(a.mean, a.carry, share * gap)
    squares = a.squares + b.squares + gap**2 * share * a.runs.astype(share.dtype)
    return Moments(runs, xp.where(finite, mean, a.mean + b.mean), squares, carry)
