"""The filter of any model, under a proper or a diffuse prior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from kfjax.batching.canonical import CanonicalModel, canonical
from kfjax.batching.runs import Layout, map_runs, run_halves
from kfjax.inputs.series import Series
from kfjax.kalman import diffuse, health
from kfjax.kalman.arguments import Options
from kfjax.kalman.forward import Covariances, Means, forward, forward_covariances, forward_means
from kfjax.kalman.nonlinear.passes import filter_nonlinear
from kfjax.kalman.problem import Data, System, noise_regression, reduce_problem
from kfjax.kalman.results import Gains
from kfjax.kalman.score import reduced_log_likelihood
from kfjax.linalg import all_finite, matmul
from kfjax.models.linear import Model


def filter_covariances(system: System) -> tuple[Covariances, Any]:
    """The filter's covariances, under a proper or a diffuse prior."""
    covariances = forward_covariances(system)
    if system.diffuse is None:
        return covariances, (covariances,)
    response = diffuse.respond(system, covariances)
    parts = covariances, response, diffuse.running_estimates(system, response)
    return diffuse.filtered_covariances(system, *parts), parts


def filter_means(system: System, intermediates: Any, data: Data) -> Means:
    """The filter's means."""
    sweep: Callable = forward_means if system.diffuse is None else diffuse.filtered_means
    return sweep(system, *intermediates, data)


def run_filter(
    model: Any, series: Series, options: Options, prior: Any = None, gain: Any = None
) -> tuple[Layout, Covariances, Means]:
    """The filter of any model, with its results runs first."""
    if options.method is not None:
        return filter_nonlinear(model, series, options.method, prior)
    layout, system, data = reduce_problem(
        model, series, prior=prior, gain=gain, form=options.form, parallel=options.parallel
    )
    fused = forward if system.diffuse is None else None
    return layout, *run_halves(layout, system, data, filter_covariances, filter_means, fused)


def log_likelihoods(model: Any, series: Series, options: Options) -> tuple[Array, Array]:
    """The value as computed, which a fit climbs; and the same, NaN where rounding spoiled it."""
    if options.method is not None:
        layout, _, means = run_filter(model, series, options)
        totals = means.steps.log_likelihood, means.log_likelihood
    else:
        layout, *problem = reduce_problem(
            model, series, form=options.form, parallel=options.parallel
        )
        totals = reduced_log_likelihood(layout, *problem)
    return layout.scalars(totals[0]), layout.scalars(totals[1])


@functools.partial(jax.jit, static_argnames="options")
def series_gains(model: Model, series: Series, options: Options, gain: Any) -> Gains:
    """`gains`, for a mask that has been read."""
    layout, system, _ = reduce_problem(
        model, series, gain=gain, form=options.form, parallel=options.parallel
    )
    given, mask = CanonicalModel(vars(model), series.dtype, series), canonical(series.mask)
    coupling = None if given.C is None else noise_regression(given.X, given.R, mask)

    def work(parts: tuple[System, Array | None], _: None) -> Gains:
        system, coupling = parts
        steps, _next, ok, _ = filter_covariances(system)[0]
        predictor_gain = matmul(system.fields.F, steps.gain, coupling)
        accurate = steps.sensitivity.variance_error <= health.VARIANCE_LIMIT
        ok &= (all_finite(steps.normalizer) & accurate).all(0)
        covariances = steps.filtered.cov, steps.predicted_cov, steps.innovation_cov
        return Gains(*covariances, steps.gain, predictor_gain, ok[0, 0])

    return jax.tree.map(layout.matrices, map_runs(layout, work, (system, coupling)))
