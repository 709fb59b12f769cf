"""Gaussian sensor noise, as independent components, and the density that it gives a reading."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax.compiler import by_entries
from kfjax.core.linalg import factorize, identity_for, is_psd, matmul, sum_rows
from kfjax.core.linalg.factors import inverse_or_zero
from kfjax.data.diagonals import Diagonal
from kfjax.methods.kalman.gaps import observed_block
from kfjax.methods.simulation.roots import DenseOrDiagonal


class SensorNoise(NamedTuple):
    """Independent noises, in lanes. An unread sensor has variance 1, and needs a residual of 0."""

    whitener: Array | None  # takes from each sensor what the earlier ones explain
    variances: Array  # of what is left; NaN if a traced R is no covariance

    def independent(self, residuals: Array) -> Array:
        """The `residuals`, ``(m, size)``, as those of the independent components."""
        whitener = self.whitener
        return residuals if whitener is None else matmul(whitener, residuals[:, None])[:, 0]

    def log_density(self, residuals: Array, mask: Array | None) -> Array:
        """The log-density of each column of `residuals`; NaN if a sensor is exact."""
        squares = self.independent(residuals)[:, None] ** 2 * (1 / self.variances)
        total = sum_rows(squares) + sum_rows(jnp.log(self.variances))
        return -total[0, 0] / 2 + log_normalizer(mask, residuals)


def log_normalizer(mask: Array | None, residuals: Array) -> Array | float:
    """The constant in the log-density of as many standard normal numbers as sensors were read."""
    count = len(residuals) if mask is None else mask.sum().astype(residuals.dtype)
    return -count * math.log(2 * math.pi) / 2


def decorrelate(R: DenseOrDiagonal, mask: Array | None) -> SensorNoise:
    """The noise of the sensors in `mask`."""
    if isinstance(R, Diagonal):
        variances = R.entries if mask is None else jnp.where(mask, R.entries, 1)
        return SensorNoise(None, jnp.where(variances >= 0, variances, jnp.nan))
    R = R if mask is None else observed_block(mask, R) + identity_for(R) * ~mask
    whitener, weights = factorize(R)
    variances = inverse_or_zero(weights, jnp.zeros_like(weights))
    return SensorNoise(whitener, jnp.where(by_entries(is_psd, R), variances, jnp.nan))
