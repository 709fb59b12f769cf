"""The deterministic reading: estimation as least squares, with no probability."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from kfjax.core.linalg import matmul, transpose
from kfjax.data.series import Series
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.continuous.filtering import read_grid
from kfjax.methods.kalman.continuous.least_squares import explain_continuous
from kfjax.methods.kalman.non_gaussian.gating import gated
from kfjax.methods.kalman.problem import Data, System, noise_regression, reduce_problem
from kfjax.methods.kalman.results import Explanation
from kfjax.methods.kalman.smoothing import SmootherGains, smoother_covariances, smoother_means
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model, require
from kfjax.models.timed import TimedModel
from kfjax.runtime.batching.runs import run_halves
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb


class _Problem(NamedTuple):
    """The reduced system, and the fields that give w and v back from its adjoints."""

    system: System
    G: Array
    Q: Array
    C: Array | None
    regression: Any  # of w on v


def _cost(weights: Array, multipliers: Array) -> Array:
    return (multipliers * matmul(weights, multipliers)).sum((0, 1), keepdims=True)


def _mean_half(problem: _Problem, gains: SmootherGains, data: Data) -> tuple[tuple, tuple]:
    """The paths x, w and v; and both costs and `ok`. The adjoints are the Lagrange multipliers."""
    system, G, Q, C, regression = problem
    smoothed = smoother_means(system, gains, data)
    r, error = smoothed.steps.adjoint, smoothed.steps.sensor_error
    pushed = matmul(transpose(G), r)
    w, v = matmul(Q, pushed), matmul(system.fields.R, error)
    if C is not None:
        uncoupled = matmul(-transpose(regression), pushed, error)
        w = matmul(C, uncoupled, w)
        v = matmul(transpose(C), pushed, matmul(system.fields.R, uncoupled))
    latency = _cost(system.P0, smoothed.first_adjoint[None]) + _cost(system.fields.W, r)
    return (smoothed.steps.mean, w, v), (latency, _cost(system.fields.R, error), smoothed.ok)


def _covariance_half(problem: _Problem) -> tuple[tuple, SmootherGains]:
    smoothing, gains = smoother_covariances(problem.system)
    return (smoothing.cov, smoothing.unresolved), gains


@functools.partial(jax.jit, static_argnames="options")
@gated
def _explain(model: Model, series: Series, options: Options) -> Explanation:
    layout, system, data = reduce_problem(model, series, **options.numerics)
    arrays, mask = CanonicalModel(vars(model), series.dtype, series), canonical(series.mask)
    regression = None if arrays.C is None else noise_regression(arrays.C, arrays.R, mask)
    problem = _Problem(system, arrays.G, arrays.Q, arrays.C, regression)
    covariances, (paths, totals) = run_halves(layout, problem, data, _covariance_half, _mean_half)
    cov, unresolved = jax.tree.map(layout.matrices, covariances)
    mean, w, v = map(layout.vectors, paths)
    latency, misfit, ok = map(layout.scalars, totals)
    return Explanation(mean, cov, ok, w, v, latency, misfit, _unresolved=unresolved)


@verb()
def explain(
    model: Model | TimedModel | ContinuousModel,
    y: DataLike,
    times: SeriesLike | None = None,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    gate: float | StudentT | None = None,
) -> Explanation:
    """Of all x[0], w and v that reproduce y exactly, the one of least latency plus misfit.

    ```text
    latency = (x[0] − m0)ᵀ P0⁻¹ (x[0] − m0) + Σ wᵀ Q⁻¹ w        misfit = Σ vᵀ R⁻¹ v
    ```

    A singular weight forbids the directions that it lacks. With C, the latency counts only the
    part of w that v does not imply. For a `ContinuousModel` the sums are integrals, `times` is
    as in `kalman_bucy`, and `w` and `v` hold their values at those times.

    Args:
        model: A linear model, discrete or continuous. A diffuse start costs nothing.
        y: The observations, as in `filter`.
        times: For a continuous model, the time of each row of y.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        gate: How to treat outliers, as in `filter`.

    Returns:
        The states, the disturbances that give them, and their cost.

    References:
        Willems, Deterministic least squares filtering (2004).

    Examples:
        >>> reading = kf.explain(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0])
        >>> float(reading.latency), float(reading.misfit)
        (0.25, 0.25)
    """
    require("explain", model, Model, TimedModel, ContinuousModel)
    if model._is_continuous:
        if form != "joseph" or parallel or gate is not None:
            raise ValueError("form, parallel and gate are for discrete models; leave them out.")
        grid = read_grid("explain", model, times)
        estimator = Estimator(
            "explain", explain_continuous, Explanation, paddable=False, as_one_kernel=False
        )
        return run_estimator(estimator, *read_data(model, y, u, mask, times=grid.times), grid)
    if times is not None:
        raise ValueError("times is given, but only a ContinuousModel takes it; leave it out.")
    options = read_options("explain", model, form, parallel, gate=gate)
    estimator = Estimator("explain", _explain, Explanation)
    return run_estimator(estimator, *read_data(model, y, u, mask), options=options)
