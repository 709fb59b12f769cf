"""Checks on a step: whether rounding, or data that cannot be, have spoiled its numbers."""

import math

import jax.numpy as jnp
from jax import Array, lax

from kfjax.kalman.gaps import observed
from kfjax.kalman.problem import StepModel
from kfjax.linalg import Factor, Matrix, diagonal, fold_rows, sum_rows


def innovation_scale(P: Array, model: StepModel) -> Array:
    """The size of the terms in each innovation variance, against which a pivot counts as zero."""
    terms = Matrix(model.H**2) @ Matrix(diagonal(P)) + Matrix(diagonal(model.R))
    return lax.stop_gradient(observed(model.mask, terms.array))


def judge_sensors(factor: Factor, scale: Array, model: StepModel) -> tuple[Array, Array]:
    """``log det(2π S)``, NaN if a sensor was lost in rounding; and the scale of each exact one."""
    dropped = factor.weights == 0
    exact = dropped if model.mask is None else dropped & model.mask
    constants = jnp.where(
        exact & model.noisy, jnp.nan, jnp.where(dropped, 0, math.log(2 * math.pi))
    )
    normalizer = factor.log_det() + sum_rows(constants.astype(scale.dtype))
    return normalizer, jnp.where(exact, jnp.sqrt(jnp.abs(scale)), jnp.inf)


def cancelled(keep: Array, P: Array, cov: Array, noisy: Array) -> Array:
    """Whether ``keep P keepᵀ`` cancelled. With an exact sensor, a variance may truly vanish."""
    terms = (Matrix(keep * keep) @ Matrix(jnp.abs(diagonal(P)))).array
    lost = 4 * jnp.finfo(P.dtype).eps * terms > jnp.abs(diagonal(cov))
    return fold_rows(jnp.logical_or, lost) & fold_rows(jnp.logical_and, noisy)


def squared_innovations(whitened: Array, weights: Array, y: Array, exact_scale: Array) -> Array:
    """``νᵀ S⁻¹ ν``. A sensor with no variance must read what was predicted, or it is infinite."""
    allowed = jnp.finfo(y.dtype).eps ** 0.5 * (exact_scale + jnp.abs(y))
    return sum_rows(
        jnp.where(jnp.abs(whitened) > allowed, jnp.inf, (whitened * weights) * whitened)
    )
