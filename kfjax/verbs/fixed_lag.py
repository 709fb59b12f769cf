"""Smoothing with a fixed lag."""

import functools

import jax
import numpy as np
from jax import Array

from kfjax.compiler.xla.sizes import at_most
from kfjax.data.arrays import read_count
from kfjax.data.series import Series
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.filtering import filtered_estimate
from kfjax.methods.kalman.lagged import lagged_covariances, lagged_means
from kfjax.methods.kalman.linear.horizons import Horizon, run_horizon
from kfjax.methods.kalman.non_gaussian.gating import gated
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.linearized import about_path, linearized
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.smoothing import smooth_series
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb


@functools.partial(jax.jit, static_argnames="options")
@gated
def _fixed_lag(model: StateSpace, series: Series, lag: Array, options: Options) -> Estimate:
    horizon = Horizon(
        lambda system, *_: lagged_covariances(system, lag),
        lambda system, _, gains, data, __: lagged_means(system, gains, data, lag),
        lag,
    )
    if options.method is None:
        return run_horizon(horizon, model, series, options)
    linear, data, path, ok = linearized(model, series, options.method)
    return about_path(model, run_horizon(horizon, linear, data, Options()), path, ok)


@functools.partial(jax.jit, static_argnames="options")
@gated
def _whole_interval(model: StateSpace, series: Series, options: Options) -> Estimate:
    smoothed = smooth_series(model, series, options=options)
    return Estimate(smoothed.mean, smoothed.cov, smoothed.ok, _unresolved=smoothed._unresolved)


@functools.partial(jax.jit, static_argnames="options")
@gated
def _without_delay(model: StateSpace, series: Series, options: Options) -> Estimate:
    return filtered_estimate(model, series, options)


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

    A lag of 0 is the filter, and one of T − 1 or more is the smoother. The cost is linear in T,
    and the same for any lag between those.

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
    if not lag or at_most(series.steps, lag + 1):
        estimator = Estimator("fixed_lag", _whole_interval if lag else _without_delay, Estimate)
        return run_estimator(estimator, model, series, options=options)
    estimator = Estimator("fixed_lag", _fixed_lag, Estimate)
    return run_estimator(estimator, model, series, np.int32(lag), options=options)
