"""The smoother of any model, under a proper or a diffuse prior."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from kfjax.batching.runs import Layout, run_halves
from kfjax.inputs.series import Series
from kfjax.kalman import diffuse
from kfjax.kalman.arguments import Options
from kfjax.kalman.backward import SmoothedStep, Smoothing, backward_covariances, backward_means
from kfjax.kalman.forward import forward_covariances, forward_means
from kfjax.kalman.nonlinear.passes import smooth_nonlinear
from kfjax.kalman.problem import Data, System, reduce_problem
from kfjax.kalman.results import Smoothed
from kfjax.linalg import all_finite, matmul


class SmoothedMeans(NamedTuple):
    """What the mean half finds."""

    steps: SmoothedStep
    first_adjoint: Array
    log_likelihood: Array
    ok: Array


def smoother_covariances(system: System) -> tuple[Smoothing, Any]:
    """Smoothed covariances, under a proper or a diffuse prior."""
    covariances = forward_covariances(system)
    smoothing = backward_covariances(system, covariances)
    # Where each run has its own covariances, choosing a form for the means would triple their
    # cost. They keep to the adjoint form, which loses no more digits than a Joseph filter.
    guide = smoothing if system.sqrt or smoothing.cov.shape[-1] == 1 else None
    if not system.diffuse:
        return smoothing, (covariances, guide, None, None)

    response = diffuse.respond(system, covariances)
    A = backward_means(system, covariances.steps, guide, response.means)[1].mean
    size = response.means.steps.predicted_mean
    cov = diffuse.add_diffuse_cov(smoothing.cov, response.final, (A, size))
    now, later = (A[:-1], size[:-1]), (A[1:], size[1:])
    cross = diffuse.add_diffuse_cov(smoothing.cross_cov[:-1], response.final, now, later)
    return smoothing._replace(cov=cov, cross_cov=cross), (covariances, guide, response, A)


def smoother_means(system: System, intermediates: Any, data: Data) -> SmoothedMeans:
    """Smoothed means."""
    covariances, guide, response, A = intermediates
    means = forward_means(system, covariances, data)
    first, smoothed_steps = backward_means(system, covariances.steps, guide, means)
    log_likelihood = means.steps.log_likelihood
    if response is not None:
        _, start, log_likelihood = diffuse.locate(covariances, response, means)
        smoothed_steps = smoothed_steps._replace(mean=matmul(A, start, smoothed_steps.mean))
    return SmoothedMeans(
        smoothed_steps, first, log_likelihood, means.ok & all_finite(smoothed_steps.mean[0])
    )


def as_smoothed(layout: Layout, smoothing: Smoothing, means: SmoothedMeans) -> Smoothed:
    """The halves' results, in the shapes that the caller expects."""
    steps = smoothing.cov.shape[1]
    return Smoothed(
        mean=layout.vectors(means.steps.mean),
        cov=layout.matrices(smoothing.cov),
        ok=layout.scalars(means.ok),
        cross_cov=layout.matrices(smoothing.cross_cov[:, : steps - 1]),
        log_likelihood=layout.scalars(means.log_likelihood),
    )


@functools.partial(jax.jit, static_argnames=("options", "iterations"))
def smooth_series(model: Any, series: Series, options: Options, iterations: int = 1) -> Smoothed:
    """`smooth`, for data that have been read."""
    if options.method is None:
        layout, system, data = reduce_problem(
            model, series, form=options.form, parallel=options.parallel
        )
        return as_smoothed(
            layout, *run_halves(layout, system, data, smoother_covariances, smoother_means)
        )

    def smooth_linearized(system: System, data: Data) -> tuple[Smoothing, SmoothedMeans]:
        smoothing, intermediates = smoother_covariances(system)
        return smoothing, smoother_means(system, intermediates, data)

    smoothed_steps = smooth_nonlinear(model, series, options.method, iterations, smooth_linearized)
    return as_smoothed(*smoothed_steps)
