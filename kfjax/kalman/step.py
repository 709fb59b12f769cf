"""The Kalman step, written once: a covariance half that never sees y, and a mean half."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax.kalman.problem import StepData, StepModel, observed, observed_block
from kfjax.linalg import (
    Factor,
    blocks,
    concatenate,
    diagonal,
    fold_rows,
    identity,
    matmul,
    regress,
    sandwich,
    solve_psd,
    sum_rows,
    symmetrize,
    transpose,
    triangularize,
    with_value,
)
from kfjax.linalg.factors import differentiable
from kfjax.xla.fusion import materialize


class FactoredCov(NamedTuple):
    """A covariance, with its root in the square-root form."""

    cov: Array
    root: Any = None


class Correction(NamedTuple):
    """What the covariance half finds at one step. Parts that go unused are never computed."""

    predicted_cov: Array
    innovation_cov: Array  # of all sensors, observed or not
    factor: Factor  # of the observed part of `innovation_cov`
    gain: Array
    filtered: FactoredCov
    transition: Array  # F − F K H, which carries one prediction error to the next
    normalizer: Array  # log det(2π S); NaN if a sensor was lost in rounding
    tolerance_scale: Array  # for a sensor with no variance at all, its scale; else infinite
    cancelled: Array  # the update left a variance no larger than its own rounding error


class Innovation(NamedTuple):
    """What the mean half finds at one step."""

    predicted_mean: Array
    predicted_y: Array
    innovation: Array
    mean: Array
    whitened: Array
    log_likelihood: Array


def joseph(
    F: Array, L: Array, H: Array, P: Array, R: Array, W: Array | None
) -> tuple[Array, Array]:
    """``A = F − L H``, and the error covariance ``A P Aᵀ + L R Lᵀ + W`` of any gain L."""
    A = matmul(-L, H, F)
    return A, sandwich(A, P, sandwich(L, R, W, once=True), once=True)


def joint_root(M: Array, root: Array, noise_root: Array) -> Array:
    """A root of the joint covariance of ``M x + noise`` and x."""
    return blocks([[matmul(M, root), noise_root], [root, None]])


def from_root(cov: Array, root: Array) -> FactoredCov:
    """The value from `root`, with the derivative of `cov`: a singular root has none."""
    return FactoredCov(with_value(cov, matmul(root, transpose(root))), root)


def _cancelled(keep: Array, P: Array, cov: Array, noisy: Array) -> Array:
    """Whether ``keep P keepᵀ`` cancelled. With an exact sensor, a variance may truly vanish."""
    terms = matmul(keep * keep, jnp.abs(diagonal(P)), once=True)
    lost = 4 * jnp.finfo(P.dtype).eps * terms > jnp.abs(diagonal(cov))
    return fold_rows(jnp.logical_or, lost) & fold_rows(jnp.logical_and, noisy)


def covariance_step(predicted: FactoredCov, fields: StepModel) -> tuple[FactoredCov, Correction]:
    """Update, then predict."""
    F, W, H, R, noisy, mask, K, W_root, R_root = fields
    P, root = predicted
    HP = matmul(H, P)
    S = matmul(HP, transpose(H), R)
    scale = lax.stop_gradient(observed(mask, matmul(H * H, diagonal(P), diagonal(R), once=True)))
    if root is None:
        factor, solution = solve_psd(observed_block(mask, S), HP, scale)
    else:
        joint = joint_root(observed(mask, H), root, observed(mask, R_root))
        factor, solution, root = regress(lax.stop_gradient(joint), H.shape[-3])
        factor, solution = differentiable(observed_block(mask, S), HP, factor, solution)
    given = K is not None
    K = transpose(observed(mask, transpose(K)) if given else solution)

    keep, cov = joseph(identity(P.shape[-2], P.dtype), K, H, P, R, None)
    transition, next_cov = joseph(F, matmul(F, K), H, P, R, W)
    filtered, following = FactoredCov(symmetrize(materialize(cov))), FactoredCov(next_cov)
    if root is not None:
        if given:
            root = concatenate([matmul(keep, predicted.root), matmul(K, R_root)], -2)
        filtered = from_root(filtered.cov, lax.stop_gradient(root))
        wide = lax.stop_gradient(concatenate([matmul(F, root), W_root], -2))
        following = from_root(next_cov, triangularize(wide))

    dropped = factor.weights == 0
    exact = dropped if mask is None else dropped & mask
    constants = jnp.where(exact & noisy, jnp.nan, jnp.where(dropped, 0, math.log(2 * math.pi)))
    normalizer = factor.log_det() + sum_rows(constants.astype(P.dtype))
    tolerance_scale = jnp.where(exact, jnp.sqrt(jnp.abs(scale)), jnp.inf)
    cancelled = _cancelled(keep, P, filtered.cov, noisy) & (root is None)
    correction = Correction(
        symmetrize(P),
        symmetrize(S),
        factor,
        K,
        filtered,
        transition,
        normalizer,
        tolerance_scale,
        cancelled,
    )
    return following, correction


def mean_step(
    x: Array, row: tuple[tuple[StepModel, Correction], StepData]
) -> tuple[Array, Innovation]:
    """Update, then predict. The next mean is linear in x and the inputs together."""
    (fields, correction), (y, drift) = row
    innovation = observed(fields.mask, matmul(-fields.H, x, y))
    mean = matmul(correction.gain, innovation, x)

    predicted_y = matmul(fields.H, x)
    whitened = matmul(correction.factor.whitener, innovation)
    # A sensor with no variance at all must read what was predicted, or the data are impossible.
    allowed = jnp.finfo(x.dtype).eps ** 0.5 * (correction.tolerance_scale + jnp.abs(y))
    squares = jnp.where(
        jnp.abs(whitened) > allowed, jnp.inf, (whitened * correction.factor.weights) * whitened
    )
    log_likelihood = -(correction.normalizer + sum_rows(squares)) / 2
    updated = Innovation(x, predicted_y, innovation, mean, whitened, log_likelihood)
    return matmul(fields.F, mean, drift, once=True), updated


def propagate(mean: Array, cov: Array, F: Array, W: Array | None, drift: Array | None) -> tuple:
    """One step ahead with no observation."""
    return matmul(F, mean, drift), symmetrize(sandwich(F, cov, W))
