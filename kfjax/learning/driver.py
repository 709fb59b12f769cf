"""Running a fit: pooled or for each run, in one compiled loop or in stretches under a bar."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.inputs.arrays import is_traced
from kfjax.inputs.axes import is_marked, marked, marks, value_of
from kfjax.inputs.records import amend
from kfjax.learning import lbfgs
from kfjax.learning.descent import descend, initial_descent
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.probing import Point
from kfjax.learning.result import Fit, Source
from kfjax.reports import progress

_STRETCH = 5  # turns between two updates of a progress bar
_UNLIMITED = np.int32(2**31 - 1)
# An optimiser without a line search is judged converged this close to the maximum, in nats.
LOOSE_TOLERANCE = 0.01


class Plan(NamedTuple):
    """How to fit."""

    per_run: bool = False
    max_steps: int = 0
    tolerance: float | None = None
    optimizer: Any = None
    batch_size: int | None = None
    polish: bool = True  # with L-BFGS


def in_stretches(advance: Callable, state: Any, finished: Callable, show: bool, total: Any) -> Any:
    """`advance(state, turns)` to the end: in one call, unless there is progress to `show`."""
    with progress.bar(show, total, "step") as bar:
        turns = _STRETCH
        while show and not is_traced(state) and not finished(state):
            state, turns = advance(state, np.int32(turns)), turns + _STRETCH
            if not is_traced(state):
                bar.update(int(np.max(state.steps)) - bar.n)
        return advance(state, _UNLIMITED)


@functools.partial(jax.jit, static_argnames="plan")
def _begin(objective: Objective, plan: Plan) -> Any:
    def begin(objective: Objective) -> Any:
        theta = objective.start()
        if plan.optimizer is None:
            return theta
        return initial_descent(plan.optimizer, theta, plan.max_steps)

    return over_runs(begin, plan.per_run, objective)


@functools.partial(jax.jit, static_argnames="plan")
def _descend(objective: Objective, plan: Plan, key: Array, state: Any, turns: Array) -> Any:
    batch = None if plan.batch_size is None else (key, plan.batch_size)

    def go(objective: Objective, state: Any) -> Any:
        return descend(objective, plan.optimizer, batch, state, turns)

    return over_runs(go, plan.per_run, objective, state)


@functools.partial(jax.jit, static_argnames=("per_run", "max_steps"))
def _prepare(objective: Objective, theta: Array, per_run: bool, max_steps: int) -> tuple:
    begin = functools.partial(lbfgs.initial_state, max_steps=max_steps)
    if per_run:
        return jax.vmap(begin)(theta), objective.series, 1.0
    compact, weight = objective.compressed()
    return begin(theta), compact.series, weight


@functools.partial(jax.jit, static_argnames=("per_run", "tolerance"))
def _search(
    objective: Objective, weight: Any, per_run: bool, tolerance: Any, state: Any, turns: Array
) -> lbfgs.State:
    def go(objective: Objective, state: lbfgs.State) -> lbfgs.State:
        def evaluate(theta: Array) -> Point:
            (loss, log_likelihood), gradient = jax.value_and_grad(
                lambda theta: objective.loss(objective.values(theta), weight), has_aux=True
            )(theta)
            return Point(theta, loss, gradient, log_likelihood)

        return lbfgs.advance(evaluate, weight * objective.observations(), tolerance, state, turns)

    return over_runs(go, per_run, objective, state)


def _search_to_the_end(objective: Objective, plan: Plan, theta: Array, show: bool) -> lbfgs.State:
    steps = plan.max_steps if plan.polish else 0
    tolerance = plan.tolerance or (None if plan.polish else LOOSE_TOLERANCE)
    state, series, weight = _prepare(objective, theta, plan.per_run, steps)
    compact = amend(objective, series=series)
    search = functools.partial(_search, compact, weight, plan.per_run, tolerance)
    return in_stretches(search, state, lambda state: np.all(state.status), show, None)


def _per_run_model(objective: Objective, batched: Any) -> Any:
    """The starting model, with the fields that differ between runs taken from `batched`."""

    def mark(field: Any, rows: Any) -> Any:
        rows = value_of(rows)
        if objective.build is not None and not is_traced(rows, field):
            unmoved = np.broadcast_to(value_of(field), rows.shape)
            if np.array_equal(unmoved, rows):
                return field
        return marked(rows, True, marks(field)[1])

    def merge(name: str) -> Any:
        pair = (getattr(model, name) for model in (objective.base, batched))
        return jax.tree.map(mark, *pair, is_leaf=is_marked)

    everything = [path[0].name for path, _ in jax.tree.leaves_with_path(objective.base)]
    names = objective.structures if objective.build is None else everything
    return amend(objective.base, **{name: merge(name) for name in names})


@functools.partial(jax.jit, static_argnames="per_run")
def _outcome(objective: Objective, per_run: bool, theta: Array, status: Array) -> tuple:
    def outcome(objective: Objective, theta: Array, status: Array) -> tuple:
        values = objective.values(theta)
        spurious = (status == lbfgs.Status.CONVERGED.value) & objective.lost_in_rounding(values)
        status = jnp.where(spurious, lbfgs.Status.STALLED.value, status)
        return values, objective.model(values), objective.observations(), status

    return over_runs(outcome, per_run, objective, theta, status)


def _trimmed(history: Array, steps: Array, last: Array) -> Array:
    """The history up to the last step of any run, and level after that of each."""
    xp = jnp if is_traced(history) else np
    rows = xp.arange(history.shape[-1]).reshape((1,) * steps.ndim + (-1,))
    history = xp.where(
        rows > xp.asarray(steps)[..., None], xp.asarray(last)[..., None], xp.asarray(history)
    )
    return history if xp is jnp else jax.device_put(history[..., : int(np.max(steps)) + 1])


def finish(
    objective: Objective, plan: Plan, theta: Array, earlier: tuple[Array, Array] | None, show: bool
) -> Fit:
    """Polish or judge θ, and report. `earlier` is the history and steps that led to it."""
    state = _search_to_the_end(objective, plan, theta, show)
    result = _outcome(objective, plan.per_run, state.here.theta, state.status)
    values, model, observations, status = result
    if plan.per_run:
        model = _per_run_model(objective, model)
    elif objective.build is None:  # what was not learned comes back untouched
        model = objective.model(values)

    history, steps = state.history, state.steps
    if earlier is not None and plan.polish:
        history, steps = jnp.concatenate([earlier[0], history[..., 1:]], -1), earlier[1] + steps
    elif earlier is not None:
        history, steps = earlier
    return Fit(
        model=model,
        params=values,
        log_likelihood=state.here.log_likelihood,
        status=status,
        steps=steps,
        history=_trimmed(history, steps, state.here.log_likelihood),
        observations=observations,
        parameters=sum(part.degrees for part in objective.parts),
        _source=Source(objective, plan.per_run),
    )


def run_fit(objective: Objective, plan: Plan, key: Array, show: bool) -> Fit:
    """Fit from the start."""
    state = _begin(objective, plan)
    if plan.optimizer is None:
        return finish(objective, plan, state, None, show)
    advance = functools.partial(_descend, objective, plan, key)
    state = in_stretches(
        advance, state, lambda state: np.all(state.steps > plan.max_steps), show, plan.max_steps + 1
    )
    return finish(objective, plan, state.best, (state.history, state.steps - 1), show)
