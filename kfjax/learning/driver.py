"""Running a fit: its optimisers in turn, and the result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.staging import run_staged, stage
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import progress
from kfjax.core.records import amend, with_notes
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import namespace, namespace_for, to_host, to_jax
from kfjax.data.axes import Field, is_marked, marked, marks, value_of
from kfjax.data.types import KeyLike
from kfjax.learning.checkpoint import checkpointed
from kfjax.learning.evaluation import Evaluator, Subproblem
from kfjax.learning.hints import Hints, Scales, find_hints
from kfjax.learning.iteration import (
    Ascent,
    Descent,
    FitOptions,
    descend,
    initial_descent,
    iterate,
    minibatch,
)
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.posing import Posed
from kfjax.learning.result import Fit, FittedObjective
from kfjax.learning.search import search
from kfjax.learning.soundness import with_a_sound_filter
from kfjax.learning.starts import keep_best, spread_starts, stacked, where_finite
from kfjax.learning.streaming import evaluator_of
from kfjax.methods.simulation.noise import read_key
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of


def _descend(evaluate: Evaluator, options: FitOptions, theta: AnyArray, key: Array) -> Ascent:
    objective, count = evaluate.objective, evaluate.objective.observations()

    def begin(objective: Objective, theta: Array) -> Descent:
        initial = functools.partial(initial_descent, options.optimizer, options.max_steps)
        return over_runs(initial, objective, theta)

    def update(runs: Array | None, objective: Objective, *rest: PyTree) -> Descent:
        return over_runs(functools.partial(descend, options.optimizer, runs), objective, *rest)

    def arguments(state: Descent) -> tuple:
        size = options.batch_size
        runs = minibatch(key, state.steps, objective.runs, size) if size else None
        return runs, objective, state, evaluate(state.trial, runs=runs).point, count

    def steps_left(state: Descent) -> Any:
        return options.max_steps + 1 - to_host(state.steps).min()

    state = run_staged(first := stage(begin, objective, theta), objective, theta)
    step = stage(update, *arguments(state))
    place = options.stage.within("descent", theta)
    place = place._replace(program=step.digest()) if place.file else place

    def advance(state: Descent) -> Descent:
        following = run_staged(step, *arguments(state))
        place.note(lambda: following, lambda state: state.best)
        return following

    def restart(theta: AnyArray, steps: AnyArray, history: AnyArray) -> Descent:
        return run_staged(first, objective, theta)._replace(steps=steps, history=history)

    state = place.resumed(state, restart)
    total, unwatched = options.max_steps + 1, evaluate.plan.unwatched
    state = iterate(advance, steps_left, state, options.show, total, unwatched=unwatched)
    return Ascent(state.best, state.history, to_host(state.steps) - 1)


def _per_run_model(objective: Objective, start: StateSpace, batched: StateSpace) -> Any:
    """The starting model, with the fields that differ between runs taken from `batched`."""

    def mark(field: Field, rows: Field) -> Any:
        rows = value_of(rows)
        if objective.build is not None and not is_traced(rows, field):
            unmoved = np.broadcast_to(value_of(field), rows.shape)
            if np.array_equal(unmoved, rows):
                return field
        return marked(rows, True, marks(field)[1])

    def merge(name: str) -> Any:
        pair = (getattr(model, name) for model in (start, batched))
        return jax.tree.map(mark, *pair, is_leaf=is_marked)

    return amend(start, **{name: merge(name) for name in objective.changed_fields})


def fitted_model(evaluate: Evaluator, start: StateSpace, values: PyTree) -> Any:
    """The model at these values, with the user's own functions and unlearned fields untouched."""
    objective = evaluate.objective
    if objective.per_run and not objective.build and {*objective.changed_fields} == {*values}:
        model = _per_run_model(objective, start, amend(start, **values))  # which compiles nothing
    elif objective.build or objective.per_run:
        model = evaluate.models(values)
        model = _per_run_model(objective, start, model) if objective.per_run else model
    else:
        model = amend(objective, base=start).whole_model(values)
    return with_notes(model, names=start._notes.names, labels=start._notes.labels)


def _trimmed(history: AnyArray, steps: AnyArray, last: AnyArray) -> Any:
    """The history up to the last step of any run, and level after that of each."""
    xp = namespace_for(history, steps)
    rows = np.arange(history.shape[-1]).reshape((1,) * steps.ndim + (-1,))
    history = xp.where(rows > steps[..., None], last[..., None], history)
    return history if xp is jnp else history[..., : int(np.max(steps)) + 1]


def _hints(objective: Objective, options: FitOptions) -> Hints:
    return find_hints(objective, options.scales if options.polish else Scales())


def _polish(evaluate: Evaluator, options: FitOptions, theta: Any, earlier: Ascent | None) -> Ascent:
    """Polish or judge where an `earlier` optimiser ended, or else θ."""
    objective, theta = evaluate.objective, theta if earlier is None else earlier.theta
    in_chunks = objective.per_run and evaluate.chunks != 1
    quieter = options._replace(show=options.show and not in_chunks)
    with progress.bar(options.show and in_chunks, evaluate.chunks, "chunk") as bar:

        def on_part(part: Subproblem, numbers: np.ndarray, theta: AnyArray, *rest: Any) -> Ascent:
            result = search(part, quieter.within(numbers, theta), theta, *rest)
            bar.update()
            return result

        numbers = np.arange(len(theta) if objective.per_run else 0)
        arguments = numbers, theta, objective.observations(), _hints(objective, options)
        best, history, steps, status = evaluate.each_subproblem(on_part, *arguments)
    history, steps, earlier = to_host((history, steps, earlier))
    history = history[..., : options.max_steps + 1]
    if earlier is not None and options.polish:
        history = namespace(history).concatenate([earlier.history, history[..., 1:]], -1)
        steps = earlier.steps + steps
    elif earlier is not None:
        history, steps = earlier.history, earlier.steps
    elif not options.polish:
        steps = 0 * steps
    return Ascent(best if options.polish else theta, history, steps, status)


def _report(whole: Objective, evaluate: Evaluator, start: StateSpace, end: Ascent) -> Fit:
    objective, last = evaluate.objective, evaluate(end.theta)
    checked = with_a_sound_filter(whole, evaluate, end, last)
    end, (point, values, *_) = checked, last if checked is end else evaluate(checked.theta)
    history, steps, total = to_host((end.history, end.steps, point.log_likelihood))
    values, status, log_likelihood = to_jax((values, end.status, point.log_likelihood))
    return Fit(
        model=fitted_model(evaluate, start, values),
        params=values,
        log_likelihood=log_likelihood,
        status=status,
        steps=to_jax(steps),
        history=to_jax(_trimmed(history, steps, total)),
        observations=to_jax(objective.observations()),
        parameter_count=sum(part.degrees for part in objective.parts),
        _source=FittedObjective(objective, objective.per_run),
    )


def finish(
    evaluate: Evaluator,
    options: FitOptions,
    start: StateSpace,
    earlier: Ascent | None,
    whole: Objective | None = None,
) -> Fit:
    """Polish or judge where an `earlier` optimiser ended, or else the start, and report.

    `whole` is the objective of all runs, if `evaluate` has fewer that stand for them.
    """
    end = _polish(evaluate, options, evaluate.objective.zeros(), earlier)
    return _report(whole or evaluate.objective, evaluate, start, end)


def _from_each(
    evaluate: Evaluator, options: FitOptions, descend: Callable[..., Any], thetas: AnyArray
) -> Ascent:
    """Where the fit from each start ends. Separate fits fill a device, so starts go in turn."""
    objective = evaluate.objective
    if options.optimizer is None and options.polish and not objective.per_run:
        count, hints = jax.tree.map(
            lambda a: namespace(a).broadcast_to(a, (len(thetas), *a.shape)),
            (objective.observations(), _hints(objective, options)),
        )
        end = search(evaluate.for_several_starts(), options.within(thetas), thetas, count, hints)
        return end._replace(history=to_host(end.history)[..., : options.max_steps + 1])

    def ascend(theta: AnyArray) -> Ascent:
        return _polish(evaluate, options, theta, descend(theta))

    return jax.vmap(ascend)(thetas) if inside_transformation() else stacked([*map(ascend, thetas)])


def run_fit(
    objective: Objective, options: FitOptions, start: StateSpace, key: Array, again: bool = False
) -> Fit:
    """Fit from the `start`, which is the model as the user gave it; `again`, from it alone."""
    options = options._replace(stage=options.stage.next_round(objective))
    minibatches = options.batch_size and evaluator_of(objective, options.verb, divisible=False)
    descending = options.max_steps if options.optimizer and not options.batch_size else 0
    evaluations = options.starts * (objective.usual_evaluations + descending)
    evaluate = evaluator_of(objective.compressed(evaluations), options.verb)

    def descend(theta: AnyArray) -> Ascent | None:
        return options.optimizer and _descend(minibatches or evaluate, options, theta, key)

    if options.starts == 1 or again:
        return finish(evaluate, options, start, descend(objective.zeros()), objective)
    thetas = spread_starts(objective, _hints(objective, options), options.starts, key)
    thetas = where_finite(lambda thetas: evaluate.at_each(thetas).point, thetas)
    ends = _from_each(evaluate, options, descend, thetas)
    best, agreed = keep_best(ends, evaluate.at_each(ends.theta).point, options.tolerance)
    fit = _report(objective, evaluate, start, best)
    return amend(fit, starts=options.starts, agreed=to_jax(agreed))


def solve(posed: Posed, options: FitOptions, key: KeyLike, in_rounds: Callable[..., Fit]) -> Fit:
    """`in_rounds(run, objective)`, where each `run(objective, again=)` is a whole fit."""
    series, draws = posed.objective.series, options.batch_size or options.starts > 1
    key = key if type(key) is int and not draws else read_key(key)  # making a key compiles
    objective, key = meshes.on_own_mesh((posed.objective, key), execution_of(series).sharding)
    with (
        meshes.own_mesh(execution_of(series).sharding),
        checkpointed(options.checkpoint, objective, options, key) as place,
    ):

        def run(objective: Objective, options: FitOptions = options, again: bool = False) -> Fit:
            return run_fit(objective, options._replace(stage=place), posed.start, key, again)

        return posed.as_given(in_rounds(run, objective))
