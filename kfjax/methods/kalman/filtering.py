"""The filter of any model, under a proper or a diffuse prior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from kfjax.core import equations
from kfjax.core.linalg import Matrix, all_finite, diagonal, matmul, matrices, symmetrize, transpose
from kfjax.core.options import Options
from kfjax.core.types import PyTree
from kfjax.data.axes import Field
from kfjax.data.series import Series
from kfjax.methods.kalman import health
from kfjax.methods.kalman.diffuse import augmented, handover
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.kalman.linear.ends import after_own_end
from kfjax.methods.kalman.linear.forward import (
    Covariances,
    Means,
    forward,
    forward_covariances,
    forward_means,
)
from kfjax.methods.kalman.linear.score import reduced_log_likelihood
from kfjax.methods.kalman.linear.sensors import Restore, reduce_sensors
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.methods.kalman.non_gaussian.modes import run_modes
from kfjax.methods.kalman.nonlinear.passes import filter_nonlinear
from kfjax.methods.kalman.problem import Data, System, noise_regression, reduce_problem
from kfjax.methods.kalman.results import Estimate, Gains
from kfjax.methods.types import Prior
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of, reaching_of
from kfjax.runtime.batching.lanes import into_lanes, out_of_lanes
from kfjax.runtime.batching.runs import Layout, map_runs, run_halves


def filter_covariances(system: System) -> tuple[Covariances, Any]:
    covariances = forward_covariances(system)
    if system.diffuse is None:
        return covariances, (covariances,)
    response = augmented.diffuse_response(system, covariances)
    parts = covariances, response, augmented.running_estimates(system, response)
    return augmented.filtered_covariances(system, *parts), parts


def filter_means(system: System, intermediates: PyTree, data: Data) -> Means:
    mean_half: Callable = forward_means if system.diffuse is None else augmented.filtered_means
    return mean_half(system, *intermediates, data)


def _with_all_sensors(
    original: tuple[System, Data], covariances: Covariances, means: Means, restore: Restore
) -> tuple[Covariances, Means]:
    """What the filter of the original problem finds, from that of one with fewer sensors."""
    fields, y = original[0].fields, original[1].inputs.y
    before = restore.before((means.steps.predicted_mean, covariances.steps.predicted_cov))
    after = restore.after((means.steps.mean, covariances.steps.filtered))
    x, P, H, R = matrices(before[0][..., None], before[1][..., None], fields.H, fields.R)
    weighted = observed(fields.mask, fields.H / diagonal(fields.R))
    corrections = covariances.steps._replace(
        predicted_cov=before[1],
        filtered=after[1],
        variances=None,
        innovation_cov=symmetrize(equations.observe(P, H, R)[0].array)[..., 0],
        gain=matmul(after[1].cov[..., None], transpose(weighted))[..., 0],
    )
    updated = means.steps._replace(
        predicted_mean=before[0],
        mean=after[0],
        predicted_y=(H @ x).array[..., 0],
        log_likelihood=restore.total(means.steps.log_likelihood),
        innovation=observed(fields.mask, equations.innovate(x, Matrix(y), H).array)[..., 0],
    )
    total = restore.total(means.log_likelihood)
    means = means._replace(steps=updated, log_likelihood=total)
    return covariances._replace(steps=corrections), means


def _with_own_next(system: System, data: Data, shared: Covariances) -> Covariances:
    """The `shared` covariances, runs first, with the prediction after each run's own end."""
    if data.active is None:
        return shared

    def after_each_end(rows: Array, last: Array) -> Array:
        parts = into_lanes((data.active, rows[..., None], last[..., None]))
        return out_of_lanes(after_own_end(system, *parts))

    return shared._replace(
        next_cov=after_each_end(shared.steps.predicted_cov, shared.next_cov),
        next_unresolved=jax.tree.map(after_each_end, shared.unresolved[1], shared.next_unresolved),
    )


def run_filter(
    model: StateSpace,
    series: Series,
    options: Options,
    prior: Prior = None,
    gain: Field | None = None,
) -> tuple[Layout, Covariances, Means]:
    """The filter of any model, with its results runs first."""
    if options.method is not None:
        return filter_nonlinear(model, series, options.method, prior)
    settings = {"prior": prior, "gain": gain, **options.numerics}
    layout, system, data = reduce_problem(model, series, **settings)
    halves: tuple = filter_covariances, filter_means, forward
    if system.diffuse is not None:
        halves = halves[:2]  # it has no single sweep
        halves = handover.filter_halves(options.handover, *halves) if options.handover else halves
    elif gain is None and execution_of(series).structure.sensors:
        layout, few, collapsed, restore = reduce_sensors(model, series, **settings)
        results = run_halves(layout, few, collapsed, *halves)
        return layout, *_with_all_sensors((system, data), *results, restore)
    covariances, means = run_halves(layout, system, data, *halves)
    return layout, _with_own_next(system, data, covariances), means


def filtered_estimate(model: StateSpace, series: Series, options: Options) -> Estimate:
    """The filter's means and covariances alone, which is what a lag or a lead of 0 gives."""
    layout, covariances, means = run_filter(model, series, options)
    parts = covariances.steps.filtered.cov, covariances.unresolved[0]
    cov, unresolved = jax.tree.map(layout.matrices, parts)
    mean, ok = layout.vectors(means.steps.mean), layout.scalars(means.ok)
    return Estimate(mean, cov, ok, _unresolved=unresolved)


def log_likelihoods(
    model: StateSpace, series: Series, options: Options, prior: Any = None
) -> tuple[Array, ...]:
    """The log-likelihood as computed, which a fit climbs; and again, NaN if rounding spoiled it.

    Where it is found by just the steps that the filter takes, the filter's `ok` comes third.
    """
    if model._switches and options.method:
        estimate, total = run_modes(model, series, options.method, prior)
        return total, estimate.log_likelihood
    model, series, gating = apply_gate(model, series, options, prior)
    verdicts = []
    if options.method is not None or options.handover or prior is not None:
        layout, _, means = run_filter(model, series, options, prior)
        totals = means.steps.log_likelihood, means.log_likelihood
    else:
        settings = {"pooled": reaching_of(series) is not None, **options.numerics}
        layout, system, data, restore = reduce_sensors(model, series, **settings)
        execution = execution_of(series)
        found = reduced_log_likelihood(layout, execution.diagonal_changes, system, data)
        totals = restore.total(found.computed), restore.total(found.checked)
        if not (options.gate or settings["pooled"] or execution.structure.sensors):
            verdicts.append(layout.scalars(found.filtered) == 0)
    return *(gating.total(layout.scalars(total)) for total in totals), *verdicts


@functools.partial(jax.jit, static_argnames="options")
def series_gains(model: StateSpace, series: Series, options: Options, gain: Field | None) -> Gains:
    """`gains`, for a mask that has been read."""
    layout, system, _ = reduce_problem(model, series, gain=gain, **options.numerics)
    arrays, mask = CanonicalModel(vars(model), series.dtype, series), canonical(series.mask)
    coupling = None if arrays.C is None else noise_regression(arrays.X, arrays.R, mask)

    def work(system: System, coupling: Array | None) -> Gains:
        steps, _, ok, *_ = filter_covariances(system)[0]
        predictor_gain = matmul(system.fields.F, steps.gain, coupling)
        accurate = steps.sensitivity.variance_error <= health.VARIANCE_LIMIT
        ok &= (all_finite(steps.normalizer) & accurate).all(0)
        covariances = steps.filtered.cov, steps.predicted_cov, steps.innovation_cov
        return Gains(*covariances, steps.gain, predictor_gain, ok[0, 0])

    return jax.tree.map(layout.matrices, map_runs(layout, work, system, coupling))
