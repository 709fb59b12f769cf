"""Smoothing with a fixed lag."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler import leave_to_xla
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.sizes import at_most
from kfjax.core.types import PyTree
from kfjax.data.arrays import read_count
from kfjax.data.series import Series
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman import health
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.linear.backward import (
    Smoothing,
    backward_kernel,
    differentiable_gain,
    final_state,
    smoothing_mean_step,
    smoothing_step,
)
from kfjax.methods.kalman.linear.forward import Covariances, forward_covariances, forward_means
from kfjax.methods.kalman.linear.horizons import Horizon, run_horizon
from kfjax.methods.kalman.non_gaussian.gating import gated
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.linearized import about_path, linearized
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.smoothing import smooth_series
from kfjax.methods.kalman.sweeps import broadcast_lanes, over_time, shift
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb

# Both halves apply the smoother's backward step to all rows at once, lag + 1 times. After k
# rounds, row t has seen the k observations from t on; it then hands what it knows to row t − 1.


def _covariance_half(lag: int, system: System, *_: Array) -> tuple[Array, Any]:
    leave_to_xla("it has a loop that carries a whole series")
    covariances = forward_covariances(system)
    kernel = backward_kernel(system.fields, covariances.steps)
    nothing = broadcast_lanes(final_state(system), covariances.next_cov)

    def advance(state: tuple[PyTree, Array], _: None) -> tuple[tuple, tuple]:
        future, smoothed = smoothing_step(state[0], (system.fields, covariances.steps, kernel))
        outputs = smoothed.by_adjoint, smoothed.variance_error.max(0)
        return (shift(nothing, future, reverse=True), smoothed.cov), outputs

    start = (over_time(nothing, system.steps), covariances.steps.filtered.cov)
    (_, cov), (choices, errors) = loops.scan(advance, start, length=lag + 1)
    accurate = health.smoothed_accurately(covariances.steps.sensitivity, errors, system.sqrt)
    covariances = covariances._replace(ok=covariances.ok & accurate)
    gain = differentiable_gain(kernel, choices.all(0))
    weights = health.path_weights(system.fields, covariances.steps.filtered.cov, cov)
    return cov, (covariances, gain, choices, weights)


def _mean_half(
    system: System,
    _: Array,
    intermediates: tuple[Covariances, Array, Array, Array],
    data: Data,
    __: Array | None,
) -> tuple[Array, Array]:
    leave_to_xla("it has a loop that carries a whole series")
    covariances, gain, choices, weights = intermediates
    means = forward_means(system, covariances, data)
    inputs = (means.steps.mean, means.steps.innovation, means.steps.weighted)
    nothing = (jnp.zeros_like(means.next_mean),) * 2

    def advance(state: tuple[PyTree, Array], by_adjoint: Array) -> tuple[tuple, Array]:
        guide = Smoothing(None, None, gain, by_adjoint)  # type: ignore[arg-type]
        carry, smoothed = smoothing_mean_step(
            state[0], ((system.fields, covariances.steps, guide, weights), inputs)
        )
        return (shift(nothing, carry, reverse=True), smoothed.mean), smoothed.path_error.term.max(0)

    start = (over_time(nothing, system.steps), means.steps.mean)
    (_, mean), errors = loops.scan(advance, start, choices)
    return mean, means.ok & (errors.max(0) <= health.MEAN_LIMIT**2)


@functools.partial(jax.jit, static_argnames=("lag", "options"))
@gated
def _fixed_lag(model: StateSpace, series: Series, lag: int, options: Options) -> Estimate:
    horizon = Horizon(functools.partial(_covariance_half, lag), _mean_half, lag)
    if options.method is None:
        return run_horizon(horizon, model, series, options)
    linear, data, path, ok = linearized(model, series, options.method)
    return about_path(model, run_horizon(horizon, linear, data, Options()), path, ok)


@functools.partial(jax.jit, static_argnames="options")
@gated
def _whole_interval(model: StateSpace, series: Series, options: Options) -> Estimate:
    smoothed = smooth_series(model, series, options=options)
    return Estimate(smoothed.mean, smoothed.cov, smoothed.ok, _unresolved=smoothed._unresolved)


@verb()
def fixed_lag(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    lag: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
) -> Estimate:
    """Smooth with a delay: row t is ``x[t]`` given ``y[0..min(t + lag, T − 1)]``.

    ```text
    x̂[t] = E[ x[t] | y[0], ..., y[t + lag] ]
    ```

    A lag of 0 is the filter, and one of T − 1 or more is the smoother. The cost is T times the
    lag.

    Args:
        model: The model, as in `filter`.
        y: The observations, as in `filter`.
        lag: How many later observations each estimate waits for.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`.

    Returns:
        The delayed estimate of each state.

    References:
        Anderson and Moore, Optimal Filtering (1979), section 7.3.

    Examples:
        >>> late = kf.fixed_lag(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0, 9.0], 1)
        >>> round(float(late.mean[0, 0]), 6)
        1.0
    """
    options = read_options("fixed_lag", model, form, parallel, method, gate)
    lag = read_count("lag", lag, 0)
    model, series = read_data(model, y, u, mask)
    if at_most(series.steps, lag + 1):
        return run_estimator(
            Estimator("fixed_lag", _whole_interval, Estimate), model, series, options=options
        )
    estimator = Estimator("fixed_lag", _fixed_lag, Estimate)
    return run_estimator(estimator, model, series, lag=lag, options=options)
