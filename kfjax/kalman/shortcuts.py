"""Cheaper programs that a plain call tries first. Each says where its results can be trusted.

A shortcut takes the arguments of the program that it stands for. It returns the result, whether the
means are sound, and whether the rest is; where they are not, the call runs the program after all.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from kfjax.batching.runs import run_halves
from kfjax.inputs.axes import extent
from kfjax.inputs.options import Options
from kfjax.inputs.series import Series
from kfjax.kalman import health
from kfjax.kalman.diffuse import handover
from kfjax.kalman.linear.sensors import reduce_sensors
from kfjax.kalman.problem import System
from kfjax.kalman.smoothing import as_smoothed, smooth_series, smoother_covariances, smoother_means
from kfjax.linalg import diagonal
from kfjax.models.linear import Model
from kfjax.runtime.structure import steps_to_determine
from kfjax.xla import tuning


class Shortcut(NamedTuple):
    """It selects a program, so it is hashable."""

    run: Callable  # of the usual program, and then of its arguments
    options: Options
    means_only: bool = False


def _with_other_options(program: Callable, *operands: Any, **options: Any) -> tuple:
    result = program(*operands, **options)
    sound = result.ok if hasattr(result, "ok") else jnp.isfinite(result)
    return result, sound, sound


def _smooth_by_adjoint(
    _: Callable, model: Model, series: Series, options: Options, **__: Any
) -> tuple:
    """The adjoint form alone, whose means need no backward pass over the covariances."""
    halves: tuple = functools.partial(smoother_covariances, by_adjoint=True), smoother_means
    if options.handover:
        pair = handover.smoothed_covariances, handover.smoothed_means
        halves = tuple(functools.partial(half, options.handover) for half in pair)

    def judged(system: System) -> tuple[tuple, Any]:
        smoothing, intermediates = halves[0](system)
        # It loses the digits that a variance loses, as from a vague prior.
        variances = diagonal(intermediates[0].steps.filtered.cov)
        least = jnp.where(variances > 0, variances, jnp.inf).min(0, keepdims=True)
        span = health.variance_error(variances.max(0, keepdims=True), least, system.fields).max(0)
        eps = jnp.finfo(span.dtype).eps
        return (
            smoothing,
            span <= eps**0.75,
            smoothing.variance_error.max(0) <= eps**0.5,
        ), intermediates

    layout, system, data, restore = reduce_sensors(model, series)
    (smoothing, *sound), means = run_halves(layout, system, data, judged, halves[1])
    return as_smoothed(layout, smoothing, means, restore), *map(layout.scalars, sound)


def find_shortcut(
    program: Callable, model: Any, series: Series, others: tuple, options: Any, on_cpu: bool
) -> Shortcut | None:
    """For a plain call of a program that takes `Options`."""
    if options != Options() or not isinstance(model, Model) or any(a is not None for a in others):
        return None
    runs = extent((model, series), "runs") or 1
    if not on_cpu and runs <= tuning.PARALLEL_RUNS and series.steps >= tuning.PARALLEL_STEPS:
        return Shortcut(_with_other_options, Options(parallel=True))
    many_sensors = series.structure and series.structure.sensors
    options = Options(handover=None if many_sensors else steps_to_determine(model, series))
    small = model.state_size <= tuning.FEW_STATES
    if program is smooth_series and not (small and extent((model, series.mask), "runs")):
        return Shortcut(_smooth_by_adjoint, options, means_only=small)
    return Shortcut(_with_other_options, options) if options.handover else None
