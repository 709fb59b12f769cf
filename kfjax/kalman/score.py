"""The log-likelihood of a reduced problem, with its gradient in closed form.

With the adjoint r, its variance N, the smoothed sensor error e and the smoothed state x:

    ∂/∂W = ½ (r rᵀ − N)      ∂/∂R = ½ (e eᵀ − S⁻¹ − Lᵀ N L)      ∂/∂drift = r      ∂/∂y = −e
    ∂/∂F = r xᵀ − N A P      ∂/∂H = e xᵀ − Kᵀ + Lᵀ N A P

where L = F K, A = F − L H and P is the predicted covariance. One backward pass gives them all.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kfjax.batching.runs import Layout, run_halves
from kfjax.kalman.backward import adjoint_step, information_sweep
from kfjax.kalman.forward import Covariances, forward, forward_covariances, forward_means
from kfjax.kalman.problem import Data, StepModel, System
from kfjax.kalman.step import Correction
from kfjax.kalman.sweeps import Total, affine_sweep
from kfjax.linalg import Matrix, matmul, transpose

Scores = dict[str, Any]


def _arguments(system: System, data: Data) -> dict[str, Any]:
    """Every array that the likelihood has a derivative in."""
    F, W, H, R = system.fields[:4]
    arrays = {"F": F, "W": W, "H": H, "R": R, "P0": system.P0, "m0": data.m0}
    return arrays | data.inputs._asdict()


def _outer(a: Array, b: Array) -> Array:
    return (Matrix(a) @ Matrix(b).T).array


def _keep(scores: Scores, wanted: dict[str, bool]) -> Scores:
    """The wanted scores; that of a constant is summed over time as it goes."""
    return {k: v if wanted[k] else Total(v) for k, v in scores.items() if k in wanted}


def _covariance_scores(wanted: dict[str, bool], system: System) -> tuple[Scores, Covariances]:
    def emit(N: Array, fields: StepModel, correction: Correction) -> Scores:
        L = matmul(fields.F, correction.gain)
        LN = matmul(transpose(L), N)
        AP = matmul(correction.transition, correction.predicted_cov)
        whitener, weights = correction.factor
        scores = {
            "W": -N / 2,
            "R": -(Matrix(LN) @ Matrix(L) + Matrix(whitener * weights).T @ Matrix(whitener)).array
            / 2,
            "F": matmul(-N, AP),
            "H": matmul(LN, AP, -transpose(correction.gain)),
        }
        return _keep(scores, wanted)

    covariances = forward_covariances(system)
    first, scores = information_sweep(system, covariances.steps, emit)
    return scores | {"P0": -first[None] / 2}, covariances


def _mean_scores(
    wanted: dict[str, bool], system: System, covariances: Covariances, data: Data
) -> tuple[Array, Scores]:
    def step(r: Array, row: tuple) -> tuple[Array, Scores]:
        (fields, correction), (predicted, whitened) = row
        earlier, _, error = adjoint_step(r, fields, correction, whitened)
        x = matmul(correction.predicted_cov, earlier, predicted)
        scores = {
            "W": _outer(r, r) / 2,
            "R": _outer(error, error) / 2,
            "F": _outer(r, x),
            "H": _outer(error, x),
            "drift": r,
            "y": -error,
        }
        return earlier, _keep(scores, wanted)

    means = forward_means(system, covariances, data)
    rows = (system.fields, covariances.steps), (means.steps.predicted_mean, means.steps.whitened)
    first, scores = affine_sweep(step, jnp.zeros_like(means.next_mean), *rows, system, True)
    prior = {"m0": first[None], "P0": _outer(first, first)[None] / 2}
    return means.steps.log_likelihood, scores | prior


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def reduced_log_likelihood(layout: Layout, system: System, data: Data) -> Array:
    """One number for each run."""
    total = run_halves(
        layout,
        system,
        data,
        lambda system: (None, forward_covariances(system)),
        lambda *arguments: forward_means(*arguments).steps.log_likelihood,
        lambda *arguments: (None, forward(*arguments)[1].steps.log_likelihood),
    )[1]
    return total[:, 0, 0]


def _log_likelihood_jvp(layout: Layout, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moved = {
        name: tangent
        for name, tangent in _arguments(*tangents).items()
        if tangent is not None and not isinstance(tangent, SymbolicZero)
    }
    wanted = {name: tangent.shape[1] > 1 for name, tangent in moved.items()}
    halves = (functools.partial(half, wanted) for half in (_covariance_scores, _mean_scores))
    from_covariances, (total, from_means) = run_halves(layout, *primals, *halves)
    total = total[:, 0, 0]
    change = jnp.zeros_like(total)
    for name, tangent in moved.items():
        score = from_means[name] + from_covariances.get(name, 0)
        change += (score * tangent[..., 0]).sum((1, 2, 3))
    return total, change


reduced_log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)
