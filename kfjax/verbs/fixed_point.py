"""The estimate of one state as the data come in."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla.sizes import at_most
from kfjax.core.linalg import (
    blocks,
    concatenate,
    diagonal,
    identity,
    identity_for,
    matmul,
    sandwich,
    symmetrize,
)
from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.data.arrays import read_count
from kfjax.data.series import Series, has_own_ends, steps_taken
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman import health
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.linear.forward import forward_covariances, forward_means
from kfjax.methods.kalman.linear.horizons import Horizon, run_horizon
from kfjax.methods.kalman.non_gaussian.gating import gated
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.linearized import about_path, linearized, predictions
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.smoothing import SmootherGains, smoother_covariances, smoother_means
from kfjax.methods.kalman.sweeps import over_time, shift, sweep
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb


def _with_copy(system: System, before: Array) -> tuple[System, Array]:
    """Add a copy of the state, which follows it while `before` and then stands still.

    Also returns the matrix that puts a push on the state onto both.
    """
    fields = system.fields
    eye = identity_for(fields.F)[None]
    both, twice = concatenate([eye, before * eye], -3), concatenate([eye, eye], -3)
    fields = fields._replace(
        F=blocks([[fields.F, None], [before * fields.F, ~before * eye]]),
        W=sandwich(both, fields.W),
        H=concatenate([fields.H, jnp.zeros_like(fields.H)], -2),
        W_root=matmul(both, fields.W_root) if system.sqrt else None,
        F_pattern=None,
        H_pattern=None,
    )
    return amend(system, fields=fields, P0=sandwich(twice, system.P0)), both


def _smoother_of(system: System) -> tuple[System, SmootherGains, Array]:
    """The proper part of `system`, its smoother's gains, and the weights of errors in its means."""
    system = lax.stop_gradient(amend(system, diffuse=None))
    smoothing, gains = smoother_covariances(system)
    variances = diagonal(smoothing.cov), diagonal(gains.forward.steps.predicted_cov)
    return system, gains, health.smoothed_weights(system.fields, *variances)


def _agrees_with(
    smoother: tuple[System, SmootherGains, Array], data: Data, step: Array, last: Array
) -> Array:
    """Whether the `last` estimate is the smoother's.

    Data that contradict the model multiply the rounding of the copy's covariance.
    """
    system, gains, weights = smoother
    mean = smoother_means(system, gains, lax.stop_gradient(data)).steps.mean
    here = jnp.arange(system.steps).reshape(-1, 1, 1, 1) == step
    mean, weights = (jnp.where(here, rows, 0).sum(0) for rows in (mean, weights))
    return ~((last - mean) ** 2 * weights > (2 * health.MEAN_LIMIT) ** 2).any(0, keepdims=True)


@functools.partial(jax.jit, static_argnames="options")
@gated
def _fixed_point(model: StateSpace, series: Series, step: Array, options: Options) -> Estimate:
    size, steps = model.state_size, series.steps
    before = jnp.arange(steps).reshape(-1, 1, 1, 1) < step

    def to_target(apply: Callable[[Array, Array], Array], transfer: Array, pushes: Array) -> Array:
        """What the `pushes` of the steps after each one add up to at the target."""
        arriving = jnp.where(before, apply(transfer, pushes), 0)
        return shift(0 * arriving[0], jnp.cumsum(arriving[::-1], 0)[::-1], reverse=True)

    def following(rows: Array, last: Array) -> Array:
        return shift(last, rows, reverse=True)

    def covariance_half(system: System, F: Array, W: Array) -> tuple[Array, Any]:
        smoother, (system, both) = _smoother_of(system), _with_copy(system, before)
        covariances = forward_covariances(system)
        eye = identity(size, system.P0.dtype)
        # Row t takes x[t+1] to the target.
        transfer = sweep(
            lambda later, F: (matmul(later, F), later),
            eye,
            jnp.where(before, over_time(F, steps), eye[None]),
            steps,
            reverse=True,
        )[1]
        P = following(covariances.steps.predicted_cov, covariances.next_cov)[:, :size, :size]
        predicted = symmetrize(sandwich(transfer, P, to_target(sandwich, transfer, W)))
        cov = jnp.where(before, predicted, covariances.steps.filtered.cov[:, size:, size:])
        return cov, (system, both, covariances, transfer, smoother)

    def mean_half(
        _: System, __: Array, intermediates: PyTree, data: Data, drift: Array | None
    ) -> tuple:
        (system, both, covariances, transfer, smoother), (m0, inputs, _active) = intermediates, data
        if inputs.drift is not None:
            inputs = inputs._replace(drift=matmul(both, inputs.drift))
        means = forward_means(system, covariances, Data(concatenate([m0, m0], -3), inputs))
        x = following(means.steps.predicted_mean, means.next_mean)[:, :size]
        predicted = matmul(
            transfer, x, None if drift is None else to_target(matmul, transfer, drift)
        )
        ok = means.ok & _agrees_with(smoother, data, step, means.next_mean[size:])
        return jnp.where(before, predicted, means.steps.mean[:, size:]), ok

    return run_horizon(Horizon(covariance_half, mean_half, 0, 2), model, series, options)


@functools.partial(jax.jit, static_argnames=("step", "options"))
@gated
def _nonlinear(model: StateSpace, series: Series, step: int, options: Options) -> Estimate:
    """`fixed_point` for a nonlinear model. Rows before `step` are predicted by the model itself."""
    assert options.method is not None
    # The filter's linearisation has seen later data, so it cannot serve for those rows.
    linear, data, path, ok = linearized(model, series, options.method)
    departures = _fixed_point(linear, data, np.int32(step), options=Options())
    late = about_path(model, departures, path[..., step : step + 1, :], ok)
    if not step:
        return late
    early = predictions(model, series, options.method, step, target=step)
    mean = late.mean.at[..., :step, :].set(early.mean)
    cov = late.cov.at[..., :step, :, :].set(early.cov)
    return Estimate(mean, cov, late.ok & early.ok)


@verb()
def fixed_point(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    step: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
) -> Estimate:
    """Follow one state: row t is ``x[step]`` given ``y[0..t]``.

    ```text
    x̂[t] = E[ x[step] | y[0], ..., y[t] ]
    ```

    That is a prediction while t < step and a smoothing after. The cost is linear in T; for a
    nonlinear model it is T times `step`.

    Args:
        model: The model, as in `filter`.
        y: The observations, as in `filter`.
        step: The index of the state to follow.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`.

    Returns:
        The estimate of that one state after each observation.

    References:
        Anderson and Moore, Optimal Filtering (1979), section 7.2.

    Examples:
        >>> first = kf.fixed_point(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0], 0)
        >>> np.round(first.mean, 6).tolist()
        [[0.5], [1.0]]
    """
    options = read_options("fixed_point", model, form, parallel, method, gate)
    step = read_count("step", step, 0)
    model, series = read_data(model, y, u, mask)
    if has_own_ends(series) and (shortest := steps_taken(series).min()) <= step:
        raise ValueError(
            f"step is {step}, but a run of y has {shortest} steps; expected one of those."
        )
    if at_most(series.steps, step):
        raise ValueError(
            f"step is {step}; expected 0 to {series.steps - 1}. Use kf.forecast for later states."
        )
    estimator = Estimator("fixed_point", _nonlinear if options.method else _fixed_point, Estimate)
    if options.method:
        return run_estimator(estimator, model, series, step=step, options=options)
    return run_estimator(estimator, model, series, np.int32(step), options=options)
