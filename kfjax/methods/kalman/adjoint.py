"""A cheaper smoother: the adjoint form alone, whose means need no backward pass of covariances."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax.core import equations
from kfjax.core.linalg import Matrix, diagonal
from kfjax.core.linalg.factors import is_positive
from kfjax.core.options import Options
from kfjax.data.series import Series
from kfjax.methods.kalman import health
from kfjax.methods.kalman.diffuse import handover
from kfjax.methods.kalman.linear.forward import forward_means, prior_cov
from kfjax.methods.kalman.linear.sensors import reduce_sensors
from kfjax.methods.kalman.problem import Data, StepModel, System
from kfjax.methods.kalman.smoothing import (
    SmoothedMeans,
    SmootherGains,
    as_smoothed,
    smoother_covariances,
    smoother_means,
)
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import covariance_step
from kfjax.methods.kalman.sweeps import at_step, sweep
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.runs import run_halves


def _means_without_storing(system: System, gains: SmootherGains, data: Data) -> SmoothedMeans:
    """`smoother_means` of a proper prior, which finds each covariance again as it needs it."""

    def step(predicted: FactoredCov, row: tuple[StepModel, Array, Array]) -> tuple:
        fields, mean, r = row
        following, correction = covariance_step(predicted, fields)
        pulled = fields.operators()[0].T @ Matrix(r)
        revision = equations.smooth_by_adjoint(Matrix(correction.filtered.cov), pulled)
        return following, mean + revision.array

    filtered = forward_means(system, gains.forward, data)
    smoothed = smoother_means(system, gains, data, filtered)
    rows = system.fields, filtered.steps.mean, smoothed.steps.adjoint
    mean = sweep(step, at_step(prior_cov(system), 0), rows, system.steps, active=system.active)[1]
    return smoothed._replace(steps=smoothed.steps._replace(mean=mean))


def smooth_by_adjoint(model: StateSpace, series: Series, options: Options, again: bool) -> tuple:
    """The estimate; and for each run, whether its means are sound, and whether the rest is.

    The means read no stored covariance if they are to find them `again`.
    """
    halves: tuple = (
        functools.partial(smoother_covariances, by_adjoint=True),
        _means_without_storing if again else smoother_means,
    )
    if options.handover:
        pair = handover.smoothed_covariances, handover.smoothed_means
        halves = tuple(functools.partial(half, options.handover) for half in pair)

    def judged(system: System) -> tuple[tuple, Any]:
        smoothing, gains = halves[0](system)
        # It loses the digits that a variance loses, as from a vague prior.
        steps = (gains.late if options.handover else gains).forward.steps
        variances = diagonal(steps.filtered.cov) if steps.variances is None else steps.variances
        least = jnp.where(is_positive(variances), variances, jnp.inf).min(0, keepdims=True)
        span = health.variance_error(variances.max(0, keepdims=True), least, system.fields).max(0)
        eps = jnp.finfo(span.dtype).eps
        sound = span <= eps**0.75, smoothing.variance_error.max(0) <= eps**0.5
        return (smoothing, *sound), gains

    layout, system, data, restore = reduce_sensors(model, series)
    (smoothing, *sound), means = run_halves(layout, system, data, judged, halves[1])
    return as_smoothed(layout, smoothing, means, restore), *map(layout.scalars, sound)
