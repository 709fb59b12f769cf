"""The covariance that an estimator reports, and its error measured by that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import diagonal, factorize, matmul, sum_rows, transpose
from kfjax.core.linalg.factors import inverse_or_zero


class ReportedCovariance(NamedTuple):
    """A covariance, in the forms that a study needs."""

    variance: Array
    degrees: Array  # of freedom: its rank, without the states of infinite variance
    whitener: Array | None  # with `weights`, its `Factor`; None if only the variances are reported
    weights: Array


def lost_variances(x: Array) -> Array:
    """For each state, the size of the terms that an exact sensor cancels in its variance.

    What is left of them is rounding, as is the error, and the ratio of the two means nothing.
    """
    change = (jnp.diff(x, axis=0) ** 2).sum(0, keepdims=True) / max(len(x) - 1, 1)
    level = jnp.finfo(x.dtype).eps * (x**2).mean(0, keepdims=True)
    return jnp.nanmean(100 * change + 1e3 * level, -1, keepdims=True)


def read_reported(cov: Array, lost: Array | None = None) -> ReportedCovariance:
    """Each lane's covariance, in those forms. Variances within rounding of `lost` count as 0.

    A single column holds the variances alone.
    """
    if cov.shape[-2] != cov.shape[-3]:
        floor = 0 * cov if lost is None else 3 * jnp.finfo(cov.dtype).eps * lost
        variance, whitener, weights = cov, None, inverse_or_zero(cov, floor)
    else:
        known = ~jnp.isinf(variance := diagonal(cov))
        finite = jnp.where(known & transpose(known), cov, 0)
        scale = None if lost is None else jnp.abs(diagonal(finite)) + lost
        whitener, weights = factorize(finite, scale)
    degrees = sum_rows((weights > 0).astype(cov.dtype))
    return ReportedCovariance(variance, degrees, whitener, weights)


def normalized_square(reported: ReportedCovariance, error: Array) -> Array:
    """The NEES, ``eᵀ P⁻¹ e``."""
    whitened = error if reported.whitener is None else matmul(reported.whitener, error)
    return sum_rows(reported.weights * whitened**2)


def certain_and_wrong(reported: ReportedCovariance, error: Array, x: Array) -> Array:
    """Whether a state that has no variance, and so no part in the NEES, is off beyond rounding."""
    rounding = jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(x).max((0, 1), keepdims=True)
    return ((reported.variance <= 0) & (jnp.abs(error) > rounding)).any(1, keepdims=True)
