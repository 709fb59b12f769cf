"""Nonlinear filtering and smoothing: linearise, then take the linear step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.derivatives import moving_with
from kfjax.compiler.xla.modes import entrywise
from kfjax.core.linalg import identity_for, matmul, mirrored, sum_rows, transpose
from kfjax.core.types import PyTree
from kfjax.data.axes import value_of
from kfjax.data.series import Series
from kfjax.methods.kalman import health
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.kalman.linear.forward import Covariances, Means, finish_covariances, finish_means
from kfjax.methods.kalman.nonlinear.functions import (
    Arguments,
    canonical_arguments,
    linearize,
    takes_noise,
)
from kfjax.methods.kalman.nonlinear.linearization import Affine, Method
from kfjax.methods.kalman.problem import (
    Data,
    StepData,
    StepModel,
    System,
    layout_of,
    sensors_with_noise,
)
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import covariance_step, mean_step, propagate
from kfjax.methods.kalman.sweeps import Peak, Total, broadcast_lanes, shift, sweep
from kfjax.methods.types import Moments, Prior, StepIndex
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.runs import Layout, map_runs

# A filter for which h has had no slope at so many readings, and never any, is blind to them.
_FLAT_READINGS = 10


class Row(NamedTuple):
    """What one step of a nonlinear filter reads."""

    y: Array
    mask: Array | None
    W: Array
    R: Array
    has_noise: Array
    arguments: Arguments


class Problem(NamedTuple):
    """A nonlinear model and its data, as canonical arrays."""

    m0: Array
    P0: Array
    valid: Array
    rows: Row
    active: Any


def reduce_nonlinear(
    model: StateSpace, series: Series, prior: Prior = None, first_step: StepIndex = 0
) -> tuple[Layout, Problem]:
    arrays = CanonicalModel({**vars(model), **(prior or {})}, series.dtype, series)
    y, m0 = canonical(series.y, series.dtype), arrays.m0
    first_step = value_of(prior.get("step", first_step)) if prior else first_step
    arguments = canonical_arguments(model, series, first_step)
    rows = Row(
        y, canonical(series.mask), arrays.W, arrays.R, sensors_with_noise(arrays.R), arguments
    )
    layout = layout_of(model, series, max(m0.shape[-3], y.shape[-3]), **(prior or {}))
    problem = Problem(m0, arrays.P0, arrays.valid(not prior), rows, canonical(series.active))
    return layout._replace(shared=layout.runs is None), problem


def _fields(model: StateSpace, row: Row, sensor: Affine, F: Array, W: Any) -> StepModel:
    R: Any = sensor.scatter
    has_noise = sensors_with_noise(R) if takes_noise(model, "h") else row.has_noise
    return StepModel(F, W, sensor.slope, R, has_noise, row.mask)


def _residual(model: StateSpace, row: Row, sensor: Affine) -> Array:
    return observed(row.mask, model._reading_space.minus(row.y, sensor.value))


def predict_step(
    model: StateSpace, method: Method, belief: Moments, row: Row, earlier: Array
) -> tuple[tuple, Affine]:
    """The belief one step on, and f as linearised. `earlier` is its covariance before any data."""
    x, P = belief
    motion = linearize(model, method, "f", row.arguments, x, P, row.W, earlier)
    cov = propagate(x, P, motion.slope, motion.scatter, None)[1]
    return (model._state_space.normalize(motion.value), cov), motion


def filter_step(model: StateSpace, method: Method, belief: Moments, row: Row) -> tuple:
    """The next prediction; and this step's two halves, its linear model, and that model's data."""
    x, P = belief
    eye = identity_for(P)

    def update(centre: Array, spread: Array) -> tuple:
        """The linear update, in departures from `centre`."""
        sensor = linearize(model, method, "h", row.arguments, centre, spread, row.R, P)
        fields = _fields(model, row, sensor, eye, 0 * eye)
        correction = covariance_step(FactoredCov(P), fields)[1]
        inputs = StepData(_residual(model, row, sensor), None)
        updated = mean_step(x - centre, ((fields, correction), inputs))[1]
        return (centre + updated.mean, correction.filtered.cov), (sensor, correction, updated)

    about = belief
    if method.iterations > 1:
        about = loops.fori_loop(1, method.iterations, lambda _, about: update(*about)[0], about)
    (mean, cov), (sensor, correction, updated) = update(*about)
    following, motion = predict_step(model, method, (mean, cov), row, P)

    linear = _fields(model, row, sensor, motion.slope, motion.scatter)._replace(mask=None)
    departures = StepData(updated.innovation, matmul(motion.slope, x - mean))
    factor, gain, keep = correction.factor, correction.gain, correction.transition
    sensitivity = health.sensitivity(linear, P, factor, gain, keep, cov, following[1])
    ends = updated.weighted, mean, motion.value, StepData(updated.innovation, None, sensor.value)
    rounding = health.rounding(linear.H, factor.weights, sensitivity, *ends)
    correction = correction._replace(sensitivity=sensitivity)
    updated = updated._replace(
        predicted_mean=x,
        predicted_y=model._reading_space.plus(sensor.value, updated.predicted_y),
        mean=model._state_space.normalize(mean),
        rounding=jax.tree.map(Peak, rounding),
    )
    return following, (correction, updated, linear, departures)


def _watched_step(model: StateSpace, method: Method, belief: Moments, row: Row) -> tuple:
    """`filter_step`; with the size of h's slope at the sensors that were read, and if any was."""
    following, outputs = filter_step(model, method, belief, row)
    read, slope = outputs[0].factor.weights > 0, jax.lax.stop_gradient(outputs[2].H)
    size = sum_rows(transpose(sum_rows(jnp.where(read, jnp.abs(slope), 0))))
    return following, (*outputs, Peak(size), Total(read.any(-3, keepdims=True).astype(size.dtype)))


def _unless_blind(model: StateSpace, means: Means, slope: Array, readings: Array) -> Means:
    """`means`, flagged if no reading could move them, as where x only scales the noise in h."""
    blind = (slope[0] == 0) & (readings[0] >= (1 if takes_noise(model, "h") else _FLAT_READINGS))
    checked = means.log_likelihood + jnp.where(blind, jnp.nan, 0)
    return means._replace(ok=means.ok & ~blind, log_likelihood=checked)


def forward_nonlinear(model: StateSpace, method: Method, problem: Problem) -> tuple:
    """The filter, and the linear problem in departures from its predictions that it solved."""
    steps, start = problem.rows.y.shape[0], (problem.m0[0], mirrored(problem.P0[0]))
    start = moving_with(start, (start, problem.rows)) if entrywise.value else start

    def step(belief: Moments, row: Row) -> tuple:
        return _watched_step(model, method, belief, row)

    (x, P), outputs = sweep(step, start, problem.rows, steps, active=problem.active)
    corrections, updated, fields, inputs, *sight = outputs
    fields = fields._replace(mask=problem.rows.mask)
    system = System(fields, problem.P0, problem.valid, steps, active=problem.active)
    covariances = finish_covariances(system, P, corrections)
    data = Data(jnp.zeros_like(problem.m0), inputs)
    means = _unless_blind(model, finish_means(covariances, x, updated), *sight)
    return covariances, means, system, data


def filter_nonlinear(
    model: StateSpace, series: Series, method: Method, prior: Prior, first_step: StepIndex = 0
) -> tuple[Layout, Covariances, Means]:
    layout, problem = reduce_nonlinear(model, series, prior, first_step)
    halves = map_runs(layout, lambda part: forward_nonlinear(model, method, part)[:2], problem)
    return layout, halves[0], halves[1]


def _relinearize(
    model: StateSpace, method: Method, problem: Problem, path: Array, *covs: Array
) -> tuple[System, Data]:
    """The linear problem in departures from `path`, given its smoothed and predicted `covs`."""

    def step(_: None, item: tuple[Row, Array, Array, Array]) -> tuple[None, tuple]:
        row, x, P, predicted = item
        sensor = linearize(model, method, "h", row.arguments, x, P, row.R, predicted)
        motion = linearize(model, method, "f", row.arguments, x, P, row.W, predicted)
        fields = _fields(model, row, sensor, motion.slope, motion.scatter)
        return None, (fields, _residual(model, row, sensor), motion.value)

    rows, active = (problem.rows, path, *covs), problem.active
    fields, y, reached = sweep(step, None, rows, path.shape[0], active=active)[1]
    following = shift(reached[-1], path, reverse=True)
    if active is not None:  # the last step of the data has no path to lead on to
        following = jnp.where(shift(active[0] & False, active, reverse=True), following, reached)
    drift = model._state_space.minus(reached, following)
    start = model._state_space.minus(problem.m0, path[:1])
    system = System(fields, problem.P0, problem.valid, path.shape[0], active=active)
    return system, Data(start, StepData(y, drift))


def smooth_nonlinear(
    model: StateSpace,
    series: Series,
    method: Method,
    iterations: int,
    smooth: Callable[[System, Data], tuple[PyTree, PyTree]],
    prior: Prior = None,
) -> tuple:
    """Apply the linear smoother `smooth(system, data)` to the model, linearised."""
    layout, problem = reduce_nonlinear(model, series, prior)

    def about(path: Array, system: System, data: Data) -> tuple:
        smoothing, means = smooth(system, data)
        mean = model._state_space.plus(path, means.steps.mean)
        return broadcast_lanes((smoothing, means._replace(steps=means.steps._replace(mean=mean))))

    def work(problem: Problem) -> tuple:
        def again(_: int, last: PyTree) -> tuple:
            path = last[1].steps.mean
            return about(path, *_relinearize(model, method, problem, path, last[0].cov, predicted))

        covariances, means, system, data = forward_nonlinear(model, method, problem)
        predicted = covariances.steps.predicted_cov
        first = about(means.steps.predicted_mean, system, data)
        smoothing, last = loops.fori_loop(1, iterations, again, first) if iterations > 1 else first
        # Departures are small, so only the filter has seen how large the states are.
        spoiled = jnp.isnan(means.log_likelihood)
        log_likelihood = last.log_likelihood + jnp.where(spoiled, jnp.nan, 0)
        return smoothing, last._replace(ok=last.ok & means.ok, log_likelihood=log_likelihood)

    return layout, *map_runs(layout, work, problem)
