"""A cheaper smoother: the adjoint form alone, whose means need no backward pass of covariances."""

import functools
from typing import Any

import jax.numpy as jnp

from kfjax.batching.runs import run_halves
from kfjax.inputs.options import Options
from kfjax.inputs.series import Series
from kfjax.kalman import health
from kfjax.kalman.diffuse import handover
from kfjax.kalman.linear.sensors import reduce_sensors
from kfjax.kalman.problem import System
from kfjax.kalman.smoothing import as_smoothed, smoother_covariances, smoother_means
from kfjax.linalg import diagonal
from kfjax.models.linear import Model


def smooth_by_adjoint(model: Model, series: Series, options: Options) -> tuple:
    """The estimate; and for each run, whether its means are sound, and whether the rest is."""
    halves: tuple = functools.partial(smoother_covariances, by_adjoint=True), smoother_means
    if options.handover:
        pair = handover.smoothed_covariances, handover.smoothed_means
        halves = tuple(functools.partial(half, options.handover) for half in pair)

    def judged(system: System) -> tuple[tuple, Any]:
        smoothing, gains = halves[0](system)
        # It loses the digits that a variance loses, as from a vague prior.
        variances = diagonal((gains.late if options.handover else gains).forward.steps.filtered.cov)
        least = jnp.where(variances > 0, variances, jnp.inf).min(0, keepdims=True)
        span = health.variance_error(variances.max(0, keepdims=True), least, system.fields).max(0)
        eps = jnp.finfo(span.dtype).eps
        sound = span <= eps**0.75, smoothing.variance_error.max(0) <= eps**0.5
        return (smoothing, *sound), gains

    layout, system, data, restore = reduce_sensors(model, series)
    (smoothing, *sound), means = run_halves(layout, system, data, judged, halves[1])
    return as_smoothed(layout, smoothing, means, restore), *map(layout.scalars, sound)
