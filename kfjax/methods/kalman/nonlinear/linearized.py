"""The linear model that a nonlinear filter solved, on which any linear estimator can go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler import leave_to_xla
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
from kfjax.methods.kalman.sweeps import (
    at_step,
    broadcast_lanes,
    over_time,
    shift,
    sweep,
    zero_unless,
)
from kfjax.methods.types import Moments, Prior, StepIndex
from kfjax.models.linear import Model
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import Structure, planned
from kfjax.runtime.batching.runs import Layout, map_runs

# A kernel has a sweep for each step of a lead, so beyond this XLA's one loop compiles sooner.
_LONGEST_WRITTEN_LEAD = 24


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

        def advance(beliefs: Moments) -> Moments:
            return shift(prior, sweep(step, None, (beliefs, rows), series.steps)[1])

        def aim(_: int, state: tuple[Moments, Moments]) -> tuple[Moments, Moments]:
            """Put in front the target's prediction from one step earlier."""
            assert target is not None
            return advance(state[0]), shift(at_step(state[0], target), state[1])

        if lead > _LONGEST_WRITTEN_LEAD:
            leave_to_xla(f"it predicts a nonlinear model over {_LONGEST_WRITTEN_LEAD} steps ahead")
        first = broadcast_lanes((means.steps.predicted_mean, covariances.steps.predicted_cov))
        if target is not None:
            blank = over_time(jax.tree.map(jnp.zeros_like, at_step(first, 0)), lead)
            return loops.fori_loop(0, lead, aim, (first, blank))[1], means.ok
        last = loops.fori_loop(1, lead, lambda _, beliefs: advance(beliefs), first)
        return zero_unless(problem.active, last), means.ok

    (mean, cov), ok = map_runs(layout, work, problem)
    ok = layout.scalars(ok) & layout.each_run(jnp.isfinite(mean).all((1, 2, 3)))
    return Estimate(layout.vectors(mean), layout.matrices(cov), ok)


def about_path(model: StateSpace, departures: Estimate, path: Array, ok: Array) -> Estimate:
    """The estimate of the states, from that of their departures from `path`."""
    mean = model._state_space.plus(path, departures.mean, -1)
    return Estimate(mean, departures.cov, departures.ok & ok)
