"""The linear model that a nonlinear filter solved, on which any linear estimator can go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.core.records import amend, assemble
from kfjax.data.axes import marked
from kfjax.data.series import Series
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.passes import (
    Problem,
    Row,
    forward_nonlinear,
    predict_step,
    reduce_nonlinear,
)
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.sweeps import at_step, broadcast_lanes, shift, sweep, zero_unless
from kfjax.methods.types import Moments, Prior, StepIndex
from kfjax.models.linear import Model
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import Structure, planned
from kfjax.runtime.batching.runs import Layout, map_runs


class Linearization(NamedTuple):
    """A linear problem in departures from the filter's predictions."""

    model: Model
    series: Series
    path: Array  # those predictions, shaped like a result's mean
    ok: Array


def as_linear(layout: Layout, system: System, data: Data, series: Series) -> tuple[Model, Series]:
    """A reduced problem with its runs first and no lanes, as a model and its data."""

    def field(array: Array, per_step: bool = True) -> Any:
        per_run = layout.runs is not None and (len(array) > 1 or layout.runs == 1)
        array = array if per_run else array[0]
        return marked(array if per_step else array[..., 0, :, :], per_run, per_step)

    def vector(columns: Array, per_step: bool = True) -> Any:
        return jax.tree.map(lambda a: a[..., 0], field(columns, per_step))

    F, y, drift = system.fields.F, data.inputs.y, data.inputs.drift
    fields = {name: field(getattr(system.fields, name)) for name in "FHR"}
    fields["Q"] = field(system.fields.W)
    fields |= {"b": vector(jnp.zeros_like(F[:1, ..., :1]) if drift is None else drift)}
    fields |= {"m0": vector(data.m0, False), "P0": field(system.P0, False)}
    absent = dict.fromkeys("BDdC") | {"G": jnp.eye(F.shape[-1], dtype=F.dtype)}
    model = assemble(Model, **fields | absent, diffuse=False)
    return model, planned(amend(series, y=vector(y), u=None), structure=Structure())


def linearized(
    model: StateSpace,
    series: Series,
    method: Method,
    prior: Prior = None,
    first_step: StepIndex = 0,
) -> Linearization:
    """Run the filter, and keep its linearisation of each step."""
    layout, problem = reduce_nonlinear(model, series, prior, first_step)

    def work(problem: Problem) -> tuple:
        _, means, system, data = forward_nonlinear(model, method, problem)
        return system, data, means.steps.predicted_mean, means.ok

    system, data, path, ok = map_runs(layout, work, problem)
    return Linearization(
        *as_linear(layout, system, data, series), layout.vectors(path), layout.scalars(ok)
    )


def predictions(
    model: StateSpace, series: Series, method: Method, lead: int, target: int | None = None
) -> Estimate:
    """Each state from the data `lead` steps before; or state `target` from each step before it."""
    layout, problem = reduce_nonlinear(model, series)

    def work(problem: Problem) -> tuple:
        covariances, means = forward_nonlinear(model, method, problem)[:2]
        rows, prior = problem.rows, (problem.m0[0], problem.P0[0])

        def step(_: None, item: tuple[Moments, Row]) -> tuple:
            belief, row = item
            return None, predict_step(model, method, belief, row, belief[1])[0]

        def advance(beliefs: Moments, _: None) -> tuple:
            moved = shift(prior, sweep(step, None, (beliefs, rows), series.steps)[1])
            return moved, None if target is None else at_step(beliefs, target)

        first = broadcast_lanes((means.steps.predicted_mean, covariances.steps.predicted_cov))
        last, aimed = loops.scan(advance, first, length=lead - (target is None))
        if target is None:
            return zero_unless(problem.active, last), means.ok
        return jax.tree.map(lambda a: a[::-1], aimed), means.ok

    (mean, cov), ok = map_runs(layout, work, problem)
    ok = layout.scalars(ok) & layout.each_run(jnp.isfinite(mean).all((1, 2, 3)))
    return Estimate(layout.vectors(mean), layout.matrices(cov), ok)


def about_path(model: StateSpace, departures: Estimate, path: Array, ok: Array) -> Estimate:
    """The estimate of the states, from that of their departures from `path`."""
    mean = model._state_space.plus(path, departures.mean, -1)
    return Estimate(mean, departures.cov, departures.ok & ok)
