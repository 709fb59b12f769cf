"""One step: the equations, wrapped in gaps, square roots and health checks."""

from typing import Any, NamedTuple

import jax
from jax import Array

from kfjax.core import equations
from kfjax.core.linalg import (
    Factor,
    Inverse,
    Matrix,
    concatenate,
    diagonal,
    identity_for,
    matmul,
    matrices,
    mirrored,
    symmetrize,
    transpose,
)
from kfjax.methods.kalman import health, square_root
from kfjax.methods.kalman.gaps import observed, observed_block
from kfjax.methods.kalman.health import Rounding, Sensitivity
from kfjax.methods.kalman.problem import StepData, StepModel
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.sweeps import Peak, Total


class Correction(NamedTuple):
    """What the covariance half finds at one step. Parts that go unused are never computed."""

    predicted_cov: Array
    innovation_cov: Array  # of all sensors, observed or not
    factor: Factor  # of the observed part of `innovation_cov`
    gain: Array
    filtered: FactoredCov
    transition: Array  # F − F K H, which carries one prediction error to the next
    normalizer: Array  # log det(2π S); NaN if a sensor was lost in rounding
    exact_scale: Array  # for a sensor with no variance at all, its scale; else infinite
    sensitivity: Sensitivity
    variances: Any  # of the step's own `filtered`, so that they can be stored without it


class MeanUpdate(NamedTuple):
    """What the mean half finds at one step; the last two are reduced over time."""

    predicted_mean: Array
    predicted_y: Array
    innovation: Array
    mean: Array
    whitened: Array
    weighted: Array  # S⁻¹ times the innovation
    log_likelihood: Any
    rounding: Rounding


def covariance_step(predicted: FactoredCov, model: StepModel) -> tuple[FactoredCov, Correction]:
    """The half of a step that never sees y: update, then predict."""
    mask, root = model.mask, predicted.root
    (F, H), (P, W, R) = model.operators(), matrices(predicted.cov, model.W, model.R)
    S, cross = equations.observe(P, H, R)
    seen, scale = observed_block(mask, S.stored()), health.innovation_scale(P.array, model)
    if root is None:
        S_inverse = Inverse(seen, scale)
        K, factor = equations.gain(S_inverse, cross), S_inverse.factor
    else:
        sensors = observed(mask, model.H), observed(mask, model.R_root)
        factor, gain, root = square_root.condition(root, *sensors, seen, cross.array)
        K = Matrix(gain)
    if model.gain is not None:
        K = Matrix(transpose(observed(mask, transpose(model.gain))))

    keep, cov = equations.joseph(P, Matrix(identity_for(P.array)), K, H, R)
    transition, next_cov = equations.joseph(P, F, F @ K, H, R, W)
    if model.large:
        cov = equations.joseph_by_corrections(P, cross, K, H, R)
        next_cov = Matrix(symmetrize(mirrored(equations.predict_covariance(cov, F, W).stored())))
    filtered = FactoredCov(symmetrize(mirrored(cov.stored())))
    following = FactoredCov(mirrored(next_cov.array))
    if root is not None:
        if model.gain is not None:
            root = concatenate(
                [matmul(keep.array, predicted.root), matmul(K.array, model.R_root)], -2
            )
        filtered = square_root.from_root(filtered.cov, root)
        following = square_root.from_parts(following.cov, matmul(model.F, root), model.W_root)

    # Only the diagonal of this is read, which a large kernel has without mirroring the rest.
    updated = cov.stored() if model.large and root is None else filtered.cov
    return following, Correction(
        symmetrize(P.array),
        symmetrize(S.array),
        factor,
        K.array,
        filtered,
        transition.array,
        *health.judge_sensors(factor, scale, model),
        health.sensitivity(model, P.array, factor, K.array, keep.array, updated, following.cov),
        diagonal(updated) if model.large else None,
    )


def mean_step(
    predicted: Array, row: tuple[tuple[StepModel, Correction], StepData]
) -> tuple[Array, MeanUpdate]:
    """The half that is linear in the prediction and the data together: update, then predict."""
    (model, correction), data = row
    (F, H), (x, K, y, drift) = model.operators(), matrices(predicted, correction.gain, *data[:2])
    innovation = observed(model.mask, equations.innovate(x, y, H).stored())
    mean = equations.correct(x, K, Matrix(innovation))
    following = equations.predict(mean, F, drift)

    whitener, weights = correction.factor
    whitened = matmul(whitener, innovation)
    squares = health.squared_innovations(whitened, weights, data.y, correction.exact_scale)
    log_likelihood = Total(-(correction.normalizer + squares) / 2)
    weighted = (Matrix(whitener * weights).T @ Matrix(whitened)).array
    ends = weighted, mean.array, following.array, data
    rounding = jax.tree.map(Peak, health.rounding(model.H, weights, correction.sensitivity, *ends))
    updated = predicted, (H @ x).array, innovation, mean.array, whitened, weighted
    return following.array, MeanUpdate(*updated, log_likelihood, rounding)


def propagate(mean: Array, cov: Array, F: Array, W: Array | None, drift: Array | None) -> tuple:
    """The mean and the covariance one step ahead, with no observation."""
    ahead = equations.predict(*matrices(mean, F, drift))
    return ahead.stored(), symmetrize(
        mirrored(equations.predict_covariance(*matrices(cov, F, W)).stored())
    )
