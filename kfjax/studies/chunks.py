"""One chunk of a study: simulate it, estimate it, and reduce it to moments.

The truth's own filter is studied in one sweep, which stores only what it has to average.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler import devices
from kfjax.compiler.xla.fusion import materialize
from kfjax.compiler.xla.modes import kernel_mode
from kfjax.core.linalg import diagonal, factorize, matmul, sum_rows, transpose
from kfjax.core.linalg.factors import inverse_or_zero
from kfjax.core.types import PyTree
from kfjax.data.axes import select_runs
from kfjax.data.series import Series
from kfjax.methods.kalman.linear.forward import (
    Covariances,
    finish_covariances,
    finish_means,
    forward_covariances,
    prior_cov,
    whole_step,
)
from kfjax.methods.kalman.problem import StepData, StepModel, System, reduce_problem
from kfjax.methods.kalman.step import mean_step
from kfjax.methods.kalman.sweeps import at_step, sweep
from kfjax.methods.simulation.noise import Sampler, is_gaussian, stream_seed
from kfjax.methods.simulation.philox import fold_in, normal_at
from kfjax.methods.simulation.rollout import linear_step
from kfjax.methods.simulation.roots import noise_roots
from kfjax.models.canonical import CanonicalModel
from kfjax.models.linear import Model
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import Layout, axes_of, run_halves
from kfjax.studies.estimating import own_filter
from kfjax.studies.statistics import Judged, Statistics, reduce_judged
from kfjax.studies.trials import Experiment, Trial, run_numbers, simulate_chunk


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
    """Factorise each lane's covariance. Variances within rounding of `lost` count as 0.

    A single column holds the variances alone.
    """
    if cov.shape[-2] != cov.shape[-3]:
        floor = 0 * cov if lost is None else 3 * jnp.finfo(cov.dtype).eps * lost
        variance, whitener, weights = cov, None, inverse_or_zero(cov, floor)
    else:
        determined = ~jnp.isinf(variance := diagonal(cov))
        finite = jnp.where(determined & transpose(determined), cov, 0)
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


def _on_drawn_data(
    system: System, data: PyTree, step: Callable[..., PyTree], start: PyTree, rows: PyTree
) -> tuple:
    """Sweep `step((carry, mean), rows, inputs, x)` beside the truth, which is drawn as it goes."""
    keys, m0, (prior_root, *roots), (_, drift, offset, _) = data
    size, sources = m0.shape[-3], sum(root.shape[-2] for root in roots)

    def draw(keys: Array, first: Array | int, count: int) -> Array:
        positions = first + np.arange(count, dtype=np.uint32).reshape(-1, 1, 1)
        return normal_at(keys[:, None], positions).astype(m0.dtype)

    def both(carry: PyTree, row: PyTree) -> tuple:
        filter_row, affine, roots, keys, first = row
        following, (x, y) = linear_step(carry[0], (affine, roots, draw(keys, first, sources)))
        drift, offset = affine[2:]
        inputs = StepData(y if offset is None else y - offset, drift, offset)
        belief, outputs = step(carry[1], filter_row, inputs, x)
        return (following, belief), outputs

    firsts = (size + sources * jnp.arange(system.steps, dtype=jnp.uint32)).reshape(-1, 1, 1, 1)
    carry = matmul(prior_root[0], draw(keys[0], 0, size), m0[0]), (start, m0[0])
    rows = rows, (system.fields.F, system.fields.H, drift, offset), roots, keys, firsts
    (_, last), outputs = sweep(both, carry, rows, system.steps)
    return last, outputs


def _covariance_half(system: System) -> tuple[tuple, tuple[Covariances, ReportedCovariance]]:
    covariances = forward_covariances(system)
    reported = read_reported(covariances.steps.filtered.cov)
    return (reported.variance, reported.degrees), (covariances, reported)


def _mean_half(
    system: System, shared: tuple[Covariances, ReportedCovariance], data: PyTree
) -> tuple:
    def step(belief: PyTree, coefficients: PyTree, inputs: StepData, x: Array) -> tuple:
        predicted, updated = mean_step(belief[1], (coefficients, inputs))
        return (None, predicted), (updated, updated.mean - x)

    covariances, reported = shared
    rows = system.fields, covariances.steps
    (_, last), (updated, error) = _on_drawn_data(system, data, step, None, rows)
    return error, normalized_square(reported, error), finish_means(covariances, last, updated).ok


def _both_halves(system: System, data: PyTree) -> tuple[tuple, tuple]:
    def step(belief: PyTree, fields: StepModel, inputs: StepData, x: Array) -> tuple:
        belief, (correction, updated) = whole_step(belief, (fields, inputs))
        reported, error = read_reported(correction.filtered.cov), updated.mean - x
        judged = (reported.variance, reported.degrees), error, normalized_square(reported, error)
        return belief, (correction, updated, judged)

    start = at_step(prior_cov(system), 0)
    (factored, last), outputs = _on_drawn_data(system, data, step, start, system.fields)
    corrections, updated, (reported, error, nees) = outputs
    covariances = finish_covariances(system, factored.cov, corrections)
    return reported, (error, nees, finish_means(covariances, last, updated).ok)


def filter_errors(seed: Array, model: Model, series: Series, numbers: Array) -> tuple:
    """Filter the runs that `roll_out` makes from this `seed` of Gaussian noise; runs come last.

    Returns the errors, the variances, the NEES, its degrees of freedom, and `ok`.
    """
    layout, system, data = reduce_problem(model, series)
    layout = layout._replace(runs=len(numbers))
    keys = fold_in(seed, numbers).T[:, None, :, None, None]
    roots = noise_roots(CanonicalModel(vars(model), series.dtype, series))
    inputs = keys, data.m0, roots, data.inputs
    (variance, degrees), (error, nees, ok) = run_halves(
        layout, system, inputs, _covariance_half, _mean_half, _both_halves
    )
    return *(jnp.moveaxis(a, 0, -1) for a in (error, variance, nees, degrees)), layout.scalars(ok)


class Functions(NamedTuple):
    """The user's functions, staged: an estimator takes a trial, and a metric an estimate too."""

    estimators: list
    metrics: list


def counts(wanted: Array, error: Array, nees: Array | None) -> Array:
    """Which of the `wanted` runs have errors that are finite, and a NEES if there is to be one."""
    wanted &= jnp.isfinite((error**2).sum((0, 1, 2)))
    return wanted if nees is None else wanted & ~jnp.isnan(nees.sum((0, 1, 2)))


def _judged(columns: Sequence[Array], wanted: Array, ok: Any, has_claims: bool = True) -> Judged:
    counted = counts(wanted, columns[0], None)
    unflagged = wanted if ok is None else wanted & ok
    sound = counts(unflagged, columns[0], columns[2] if has_claims else None)
    error, variance, nees, degrees = (a[:, :, 0] for a in columns)
    return Judged(error, variance, nees, degrees, counted, sound)


def judge(trial: Trial, mean: Array, cov: Any, ok: Any) -> Judged:
    """An estimate of these runs, beside their truth. A `cov` of one column is its variances."""
    (steps, size), own_claims = trial.x.shape[1:], np.ndim(cov) == 4
    mean, x = (jnp.moveaxis(a, 0, -1)[:, :, None] for a in (mean.astype(trial.x.dtype), trial.x))
    error = materialize(trial.space.minus(mean, x))
    if cov is None:
        unknown = jnp.full((steps, size, 1, 1), jnp.nan, error.dtype)
        values = error, unknown, unknown[:, :1], unknown[:, :1]
        return _judged(values, trial.counted, ok, has_claims=False)
    cov = jnp.moveaxis(cov, 0, -1) if own_claims else cov[..., None]
    cov = jnp.broadcast_to(cov.astype(error.dtype), (steps, *cov.shape[-3:]))
    reported = read_reported(cov, lost_variances(x) if trial.exact else None)
    nees = normalized_square(reported, error)
    if own_claims:  # a variance of 0 in all runs is judged by the MSE
        nees = jnp.where(certain_and_wrong(reported, error, x), jnp.inf, nees)
    values = error, reported.variance, nees, reported.degrees
    return _judged(values, trial.counted, ok)


def suits_own_filter(
    truth: StateSpace, dropout: Any, sampler: Sampler, states: tuple[int, ...] | None, exact: bool
) -> bool:
    """Whether `filter_errors` can study this truth: linear, whole, on Gaussian noise."""
    plain = truth._has_transition_matrix and not truth._has_correlated_noise and dropout is None
    return plain and not (states or exact) and is_gaussian(sampler)


def _has_a_kernel(experiment: Experiment) -> bool:
    if kernel_mode.value in ("fused", "interpret") or not devices.target().is_host:
        return True
    layout = Layout(None, False, 0, execution_of(experiment.series).sharding)
    return not axes_of(layout.sweeping(experiment.truth, experiment.series), (), ()).why_no_kernel()


@functools.partial(jax.jit, inline=True)
def chunk_statistics(
    experiment: Experiment, staged: Functions, first: Array
) -> tuple[Statistics, Array]:
    """`reduce_judged` for the runs from number `first` on."""
    numbers, real = run_numbers(experiment, first)
    alone = [getattr(estimator, "func", None) for estimator in staged.estimators] == [own_filter]
    drawn = experiment.truth, experiment.dropout, experiment.sampler
    suits = suits_own_filter(*drawn, experiment.states, experiment.exact)
    if staged.metrics or not (alone and suits and _has_a_kernel(experiment)):
        trial = simulate_chunk(experiment, first)
        judged = []
        for estimator in staged.estimators:
            verdict = judge(trial, *(estimate := estimator(trial)))
            metrics = tuple(metric(trial, estimate) for metric in staged.metrics)
            judged.append(verdict._replace(metrics=metrics))
        return reduce_judged(judged, experiment.measures, real, trial.noise)
    model, series = select_runs((experiment.truth, experiment.series), numbers)
    *values, ok = filter_errors(stream_seed(experiment.key, 0), model, series, numbers)
    return reduce_judged([_judged(values, real, ok)], experiment.measures, real)
