"""The smoother of any model, under a proper or a diffuse prior."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.batching.runs import Layout, run_halves
from kfjax.inputs.series import Series
from kfjax.kalman import diffuse, health
from kfjax.kalman.arguments import Options
from kfjax.kalman.backward import SmoothedStep, Smoothing, backward_covariances, backward_means
from kfjax.kalman.diffuse import means_from_best_start
from kfjax.kalman.forward import forward, forward_covariances
from kfjax.kalman.nonlinear.passes import smooth_nonlinear
from kfjax.kalman.problem import Data, System, reduce_problem
from kfjax.kalman.results import Smoothed
from kfjax.kalman.sweeps import shift
from kfjax.linalg import all_finite, diagonal


class SmoothedMeans(NamedTuple):
    """What the mean half finds."""

    steps: SmoothedStep
    first_adjoint: Array
    log_likelihood: Array
    ok: Array


def smoother_covariances(system: System, covariances: Any = None) -> tuple[Smoothing, Any]:
    """Smoothed covariances, under a proper or a diffuse prior; from the filter's, if given."""
    covariances = covariances or forward_covariances(system)
    smoothing = backward_covariances(system, covariances)
    # Where each run has its own covariances, choosing a form for the means would triple their
    # cost. They keep to the adjoint form, which loses the digits that smoothing takes from P.
    guide = smoothing if system.sqrt or smoothing.cov.shape[-1] == 1 else None
    error = smoothing.variance_error
    if guide is None:
        variances = diagonal(covariances.steps.filtered.cov), diagonal(smoothing.cov), system.fields
        error = jnp.maximum(error, health.variance_error(*lax.stop_gradient(variances)))
    accurate = error.max(0) <= health.VARIANCE_LIMIT
    if system.diffuse is None:
        return smoothing, (covariances, guide, accurate, None)

    response = diffuse.respond(system, covariances)
    start, A = response.final, backward_means(system, covariances.steps, guide, response.means)[1]
    now = diffuse.expose(start, A.mean, response.means.steps.predicted_mean)
    later = jax.tree.map(lambda a: shift(a[-1], a, reverse=True), now)
    cov, unresolved = diffuse.add_start(smoothing.cov, start, now)
    cross_cov = diffuse.add_start(smoothing.cross_cov, start, now, later)[0]
    smoothing = smoothing._replace(cov=cov, cross_cov=cross_cov, unresolved=unresolved)
    return smoothing, (covariances, guide, accurate, response)


def smoother_means(
    system: System, intermediates: Any, data: Data, means: Any = None
) -> SmoothedMeans:
    """Smoothed means; from the filter's, if given."""
    covariances, guide, accurate, response = intermediates
    means = means or means_from_best_start(system, covariances, response, data)
    first, smoothed = backward_means(system, covariances.steps, guide, means)
    ok = means.ok & accurate & all_finite(smoothed.mean[0])
    return SmoothedMeans(smoothed, first, means.log_likelihood, ok)


def smooth_together(system: System, data: Data) -> tuple[Smoothing, SmoothedMeans]:
    """Both halves, with one forward sweep where that will do."""
    covariances, means = forward(system, data) if system.diffuse is None else (None, None)
    smoothing, intermediates = smoother_covariances(system, covariances)
    return smoothing, smoother_means(system, intermediates, data, means)


def as_smoothed(layout: Layout, smoothing: Smoothing, means: SmoothedMeans) -> Smoothed:
    """The halves' results, in the shapes that the caller expects."""
    steps = smoothing.cov.shape[1]
    return Smoothed(
        mean=layout.vectors(means.steps.mean),
        cov=layout.matrices(smoothing.cov),
        ok=layout.scalars(means.ok),
        cross_cov=layout.matrices(smoothing.cross_cov[:, : steps - 1]),
        log_likelihood=layout.scalars(means.log_likelihood),
        _unresolved=jax.tree.map(layout.matrices, smoothing.unresolved),
    )


@functools.partial(jax.jit, static_argnames=("options", "iterations"))
def smooth_series(model: Any, series: Series, options: Options, iterations: int = 1) -> Smoothed:
    """`smooth`, for data that have been read."""
    if options.method is None:
        layout, system, data = reduce_problem(
            model, series, form=options.form, parallel=options.parallel
        )
        return as_smoothed(
            layout,
            *run_halves(
                layout, system, data, smoother_covariances, smoother_means, smooth_together
            ),
        )

    smoothed_steps = smooth_nonlinear(model, series, options.method, iterations, smooth_together)
    return as_smoothed(*smoothed_steps)
