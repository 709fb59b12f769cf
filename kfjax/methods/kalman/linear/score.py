"""The log-likelihood of a reduced problem, with its gradient in closed form.

With the adjoint r, its variance N, the smoothed sensor error e and the smoothed state x:

    ∂/∂W = ½ (r rᵀ − N)      ∂/∂R = ½ (e eᵀ − S⁻¹ − Lᵀ N L)      ∂/∂drift = r      ∂/∂y = −e
    ∂/∂F = r xᵀ − N A P      ∂/∂H = e xᵀ − Kᵀ + Lᵀ N A P

where L = F K, A = F − L H and P is the predicted covariance. One backward pass gives them all.
Under a diffuse prior they are averaged over the start given the data, which adds the same products
for each column of the root of its covariance.

Pooled runs that differ only in where they end share their covariances. The terms in N, S and K are
then averaged over the runs, by weighing each step's sensors by the share of runs that reach it.
Only the sum of such runs' gradients means anything.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kfjax.compiler.xla.derivatives import opaque_call
from kfjax.compiler.xla.failures import nan_if_used
from kfjax.core.linalg import Matrix, diagonal, matmul, transpose
from kfjax.methods.kalman import health
from kfjax.methods.kalman.diffuse import augmented
from kfjax.methods.kalman.linear.backward import adjoint_step, information_sweep
from kfjax.methods.kalman.linear.ends import for_means
from kfjax.methods.kalman.linear.forward import Covariances, Means, forward, forward_covariances
from kfjax.methods.kalman.problem import Data, StepModel, System
from kfjax.methods.kalman.step import Correction
from kfjax.methods.kalman.sweeps import Total, affine_sweep
from kfjax.runtime.batching.runs import Layout, run_halves

Scores = dict[str, Any]


class Wanted(NamedTuple):
    """The scores to find."""

    names: tuple[str, ...]
    by_step: tuple[str, ...]  # the others are of constants, and are summed over time as they go
    diagonals: str  # of W or R, a column of the variances' scores will do


def _arguments(system: System, data: Data) -> dict[str, Any]:
    """Every array that the likelihood has a derivative in."""
    arrays = {name: getattr(system.fields, name) for name in "FWHR"}
    return arrays | {"P0": system.P0, "m0": data.m0, "y": data.inputs.y, "drift": data.inputs.drift}


def _outer(a: Array, b: Array) -> Array:
    return (Matrix(a) @ Matrix(b).T).array


def _half_square(a: Array, diagonal_only: bool) -> Array:
    """``a aᵀ / 2``; or the terms of its diagonal, which are added up once, after the sweep."""
    return a * a / 2 if diagonal_only else _outer(a, a) / 2


def _keep(scores: Scores, wanted: Wanted) -> Scores:
    kept = {name: score for name, score in scores.items() if name in wanted.names}
    return {name: a if name in wanted.by_step else Total(a) for name, a in kept.items()}


def _diagonals(matrices: Scores, names: str) -> Scores:
    return matrices | {name: diagonal(matrices[name]) for name in names if name in matrices}


def _forward(system: System) -> tuple[Covariances, Any]:
    covariances = forward_covariances(system)
    if system.diffuse is None:
        return covariances, None
    return covariances, augmented.diffuse_response(system, covariances)


def _quadratic_step(
    r: Array, row: tuple[tuple[StepModel, Correction], tuple[Array, Array]], diagonals: str
) -> tuple[Array, Scores]:
    """The terms in r, e and x, summed over the columns of the forward means."""
    (fields, correction), (predicted, weighted) = row
    earlier, _, error = adjoint_step(r, fields, correction, weighted)
    x = matmul(correction.predicted_cov, earlier, predicted)
    scores = {"W": _half_square(r, "W" in diagonals), "R": _half_square(error, "R" in diagonals)}
    return earlier, scores | {"drift": r, "y": -error, "F": _outer(r, x), "H": _outer(error, x)}


def _covariance_terms(N: Array, fields: StepModel, correction: Correction) -> Scores:
    """One step's terms of the scores that hold N, S and K, and so never see y."""
    F = fields.operators()[0]
    L = (F @ Matrix(correction.gain)).stored()
    LN = matmul(transpose(L), N)
    AP = (F @ Matrix(correction.filtered.cov)).stored()
    whitener, weights = correction.factor
    sensors = Matrix(LN) @ Matrix(L) + Matrix(whitener * weights).T @ Matrix(whitener)
    K = correction.gain if fields.reaching is None else fields.reaching * correction.gain
    H = matmul(LN, AP, -transpose(K))
    return {"W": -N / 2, "R": -sensors.array / 2, "F": matmul(-N, AP), "H": H}


def _add(scores: Scores, others: Scores) -> Scores:
    return scores | {name: scores[name] + score for name, score in others.items()}


def _quadratic_scores(
    wanted: Wanted,
    system: System,
    corrections: Correction,
    predicted: Array,
    weighted: Array,
) -> Scores:
    def step(
        r: Array, row: tuple[tuple[StepModel, Correction], tuple[Array, Array]]
    ) -> tuple[Array, Scores]:
        earlier, scores = _quadratic_step(r, row, wanted.diagonals)
        return earlier, _keep(scores, wanted)

    rows = (system.fields, corrections), (predicted, weighted)
    first, scores = affine_sweep(step, jnp.zeros_like(predicted[0]), *rows, system, True)
    scores |= {k: a.sum(-2, keepdims=True) for k, a in scores.items() if k in [*wanted.diagonals]}
    return scores | {"m0": first[None], "P0": _outer(first, first)[None] / 2}


def _start_scores(
    wanted: Wanted, system: System, covariances: Covariances, response: augmented.Response
) -> Scores:
    """What the uncertainty of a diffuse start adds."""
    A = response.means.steps
    columns = (matmul(part, response.final.root) for part in (A.predicted_mean, A.weighted))
    scores = _quadratic_scores(wanted, system, covariances.steps, *columns)
    return {name: scores[name] for name in (*"FWHR", "P0") if name in scores}


def _weighed(system: System, corrections: Correction) -> Correction:
    if (reaching := system.fields.reaching) is None:
        return corrections
    factor = corrections.factor
    return corrections._replace(factor=factor._replace(weights=reaching * factor.weights))


def _covariance_scores(wanted: Wanted, system: System) -> tuple[Scores, Any]:
    covariances, response = _forward(system)
    first, scores = information_sweep(
        system,
        _weighed(system, covariances.steps),
        lambda *step: _keep(_diagonals(_covariance_terms(*step), wanted.diagonals), wanted),
    )
    scores["P0"] = -first[None] / 2
    if response is not None and system.fields.reaching is None:
        scores = _add(scores, _start_scores(wanted, system, covariances, response))
    return scores, (covariances, response)


class Totals(NamedTuple):
    """Each run's log-likelihood, and what the checks say of it."""

    computed: Array
    checked: Array  # NaN where rounding has spoiled it
    filtered: Array  # 0 where the filter's estimates are ok too, and otherwise NaN


def _totals(means: Means) -> Totals:
    total = means.steps.log_likelihood[0, 0]
    filtered = jnp.where(means.ok[0, 0], jnp.zeros_like(total), jnp.nan)
    return Totals(total, means.log_likelihood[0, 0], filtered)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def reduced_log_likelihood(layout: Layout, diagonals: str, system: System, data: Data) -> Totals:
    """The log-likelihood of each run. The `diagonals`, of W and R, change only in variances."""

    def mean_half(system: System, parts: tuple[Covariances, Any], data: Data) -> tuple:
        return _totals(augmented.means_from_best_start(system, *parts, data))

    def fused(system: System, data: Data) -> tuple[None, tuple]:
        return None, _totals(forward(system, data)[1])

    halves = (lambda system: (None, _forward(system))), mean_half
    return run_halves(layout, system, data, *halves, fused if system.diffuse is None else None)[1]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _scores(layout: Layout, wanted: Wanted, system: System, data: Data) -> tuple[tuple, Scores]:
    """Each run's log-likelihoods, and their gradients; zero for a run that failed."""

    def mean_half(system: System, parts: tuple[Covariances, Any], data: Data) -> tuple:
        means = augmented.means_from_best_start(system, *parts, data)
        columns = means.steps.predicted_mean, means.steps.weighted
        scores = _quadratic_scores(wanted, system, parts[0].steps, *columns)
        if system.diffuse is not None and data.active is not None:  # it depends on the run's end
            to_own_end = parts[0], augmented.response_to_own_ends(system, parts[1], data.active)
            scores = _add(scores, _start_scores(wanted, for_means(system, data), *to_own_end))
        return _totals(means), scores

    covariance_half = functools.partial(_covariance_scores, wanted)
    from_covariances, (totals, from_means) = run_halves(
        layout, system, data, covariance_half, mean_half
    )
    failed = ~jnp.isfinite(totals[0])[:, None, None, None]
    return totals, {
        name: jnp.where(failed, 0, from_means[name] + from_covariances.get(name, 0))
        for name in wanted.names
    }


@jax.jit
def _changes(totals: Totals, scores: Scores, moved: dict[str, Array]) -> Totals:
    terms = ((scores[name] * tangent[..., 0]).sum((1, 2, 3)) for name, tangent in moved.items())
    change = sum(terms, jnp.zeros_like(totals[0]))
    # In float64, a gradient alone does not pay for the checks.
    judged = totals.computed, totals.checked if health.is_single(change) else totals.computed
    computed, checked = (nan_if_used(change, ~jnp.isfinite(total)) for total in judged)
    return Totals(computed, checked, jnp.zeros_like(totals.filtered))


def _log_likelihood_jvp(
    layout: Layout, diagonals: str, primals: tuple[System, Data], tangents: tuple[System, Data]
) -> tuple:
    moved = {
        name: tangent
        for name, tangent in _arguments(*tangents).items()
        if tangent is not None and not isinstance(tangent, SymbolicZero)
    }
    by_step = tuple(name for name, tangent in moved.items() if tangent.shape[1] != 1)
    wanted = Wanted(tuple(moved), by_step, diagonals)
    totals, scores = opaque_call(functools.partial(_scores, layout, wanted), *primals)
    return totals, _changes(totals, scores, _diagonals(moved, diagonals))


reduced_log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)
