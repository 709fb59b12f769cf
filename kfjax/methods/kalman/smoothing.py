"""The smoother of any model, under a proper or a diffuse prior."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla.modes import among_many
from kfjax.core.linalg import all_finite, diagonal
from kfjax.core.options import Options
from kfjax.data.series import Series
from kfjax.methods.kalman import health
from kfjax.methods.kalman.diffuse import augmented
from kfjax.methods.kalman.linear.backward import (
    SmoothedStep,
    Smoothing,
    backward_covariances,
    backward_means,
    covariances_by_adjoint,
)
from kfjax.methods.kalman.linear.ends import for_means
from kfjax.methods.kalman.linear.forward import Covariances, Means, forward, forward_covariances
from kfjax.methods.kalman.linear.sensors import Restore, reduce_sensors
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.methods.kalman.nonlinear.passes import smooth_nonlinear
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.results import Smoothed
from kfjax.methods.kalman.step import Correction
from kfjax.methods.kalman.sweeps import shift
from kfjax.methods.types import Prior
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import Layout, run_halves


class SmoothedMeans(NamedTuple):
    """What the mean half of a smoother finds."""

    steps: SmoothedStep
    first_adjoint: Array
    log_likelihood: Array
    ok: Array


class SmootherGains(NamedTuple):
    """What a smoother's covariance half hands to its mean half."""

    forward: Covariances
    backward: Smoothing | None = None  # without it, the means keep to the adjoint form
    accurate: Any = True
    response: augmented.Response | None = None  # to a diffuse start
    weights: Any = None  # of `health.path_weights`


def guide_for_means(
    system: System, corrections: Correction, smoothing: Smoothing
) -> tuple[Smoothing | None, Array]:
    """`smoothing`, if the means are to take the forms that it chose; and whether it is accurate."""
    # Where each run has its own covariances, choosing a form for the means would triple their
    # cost. They keep to the adjoint form, which loses the digits that smoothing takes from P.
    shared = smoothing.cov.shape[-1] == 1 and not among_many.value
    guide = smoothing if smoothing.gain is not None and (system.sqrt or shared) else None
    error = smoothing.variance_error
    if guide is None:
        variances = diagonal(corrections.filtered.cov), diagonal(smoothing.cov), system.fields
        error = jnp.maximum(error, health.variance_error(*lax.stop_gradient(variances)))
    return guide, health.smoothed_accurately(corrections.sensitivity, error, system.sqrt)


def smoother_covariances(
    system: System, covariances: Covariances | None = None, by_adjoint: bool = False
) -> tuple[Smoothing, SmootherGains]:
    """Smoothed covariances, under a proper or a diffuse prior; from the filter's, if given."""
    covariances = covariances or forward_covariances(system)
    if by_adjoint:
        smoothing = covariances_by_adjoint(system, covariances)[1]
    else:
        smoothing = backward_covariances(system, covariances)
    guide, accurate = guide_for_means(system, covariances.steps, smoothing)
    weights = health.path_weights(system.fields, covariances.steps.filtered.cov, smoothing.cov)
    if system.diffuse is None:
        return smoothing, SmootherGains(covariances, guide, accurate, None, weights)

    response = augmented.diffuse_response(system, covariances)
    start, A = response.final, backward_means(system, covariances.steps, guide, response.means)[1]
    now = augmented.expose(start, A.mean, response.means.steps.predicted_mean)
    later = jax.tree.map(lambda a: shift(a[-1], a, reverse=True), now)
    cov, unresolved = augmented.add_start(smoothing.cov, start, now)
    cross_cov = augmented.add_start(smoothing.cross_cov, start, now, later)[0]
    smoothing = smoothing._replace(cov=cov, cross_cov=cross_cov, unresolved=unresolved)
    return smoothing, SmootherGains(covariances, guide, accurate, response, weights)


def smoother_means(
    system: System, gains: SmootherGains, data: Data, means: Means | None = None
) -> SmoothedMeans:
    """Smoothed means; from the filter's, if given."""
    means = means or augmented.means_from_best_start(system, gains.forward, gains.response, data)
    first, smoothed = backward_means(
        for_means(system, data), gains.forward.steps, gains.backward, means, weights=gains.weights
    )
    ok = means.ok & gains.accurate & all_finite(smoothed.mean[0])
    ok &= smoothed.path_error[0] <= health.MEAN_LIMIT**2
    return SmoothedMeans(smoothed, first, means.log_likelihood, ok)


def smooth_together(system: System, data: Data) -> tuple[Smoothing, SmoothedMeans]:
    """Both halves of the smoother, with one forward sweep where that will do."""
    covariances, means = forward(system, data) if system.diffuse is None else (None, None)
    smoothing, gains = smoother_covariances(system, covariances)
    return smoothing, smoother_means(system, gains, data, means)


def as_smoothed(
    layout: Layout,
    smoothing: Smoothing,
    means: SmoothedMeans,
    restore: Restore = Restore(),  # noqa: B008
) -> Smoothed:
    """The halves' results, in the shapes that the caller expects."""
    parts = means.steps.mean, smoothing.cov, smoothing.cross_cov, smoothing.unresolved
    mean, cov, cross_cov, unresolved = restore.after(parts)
    return Smoothed(
        mean=layout.vectors(mean),
        cov=layout.matrices(cov),
        ok=layout.scalars(means.ok),
        cross_cov=layout.matrices(cross_cov[:, : cov.shape[1] - 1]),
        log_likelihood=layout.scalars(restore.total(means.log_likelihood)),
        _unresolved=jax.tree.map(layout.matrices, unresolved),
    )


def smooth_linear(
    model: StateSpace, series: Series, options: Options, prior: Prior = None
) -> Smoothed:
    layout, system, data, restore = reduce_sensors(model, series, prior=prior, **options.numerics)
    halves: tuple = smoother_covariances, smoother_means, smooth_together
    if execution_of(series).ends_apart:  # only the means are read, which need the filter's gains
        halves = functools.partial(smoother_covariances, by_adjoint=True), smoother_means
    return as_smoothed(layout, *run_halves(layout, system, data, *halves), restore)


@functools.partial(jax.jit, static_argnames=("options", "iterations"))
def smooth_series(
    model: StateSpace, series: Series, prior: Prior = None, *, options: Options, iterations: int = 1
) -> Smoothed:
    """`smooth`, for data that have been read."""
    model, series, gating = apply_gate(model, series, options, prior)
    if options.method is not None:
        parts = smooth_nonlinear(model, series, options.method, iterations, smooth_together, prior)
        return gating.annotate(as_smoothed(*parts))
    return gating.annotate(smooth_linear(model, series, options, prior))
