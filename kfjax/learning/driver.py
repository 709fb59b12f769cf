"""Running a fit: a loop on the host around the compiled likelihood, or one program under `jit`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.entries.graph import Unsupported
from kfjax.inputs.arrays import is_traced, namespace, to_host, to_jax
from kfjax.inputs.axes import is_marked, marked, marks, value_of
from kfjax.inputs.records import amend, with_notes
from kfjax.learning import lbfgs, separate
from kfjax.learning.descent import Descent, descend, initial_descent, minibatch
from kfjax.learning.evaluation import Evaluator
from kfjax.learning.hints import Hints, find_hints
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.point import Point
from kfjax.learning.result import Fit, Source
from kfjax.learning.scales import Scales
from kfjax.reports import progress
from kfjax.runtime.plan import Plan, Route
from kfjax.runtime.threads import in_background
from kfjax.xla import loops, tuning
from kfjax.xla.extensions import inside_transformation
from kfjax.xla.programs import compiled
from kfjax.xla.staging import run_staged, stage

# An optimiser without a line search is judged converged this close to the maximum, in nats.
LOOSE_TOLERANCE = 0.01
_JUDGING_STEPS = _USUAL_STEPS = 500
_TRACED_HISTORY = 10_000


class FitOptions(NamedTuple):
    """How to fit."""

    verb: str
    max_steps: int = 0
    tolerance: float | None = None
    optimizer: Any = None
    batch_size: int | None = None
    polish: bool = True  # with L-BFGS; if not, it only passes judgement
    show: bool = False
    scales: Scales = Scales()


class Ascent(NamedTuple):
    """Where an optimiser ended, and how it got there."""

    theta: Any
    history: Any
    steps: Any
    status: Any = None


def first_history(max_steps: int, usual: int) -> int:
    """The length that a history starts with. Under a trace, where it cannot grow, it is longer."""
    return 1 + (min(max(max_steps, usual), _TRACED_HISTORY) if inside_transformation() else usual)


def _with_room(state: Any, ahead: int) -> Any:
    """`state`, with a history that holds `ahead` more steps."""
    length = state.history.shape[-1]
    if np.max(to_host(state.steps)) + ahead < length:
        return state
    widths = [(0, 0)] * (state.history.ndim - 1) + [(0, 7 * length)]
    return state._replace(history=np.pad(state.history, widths))


def iterate(
    advance: Callable,
    unfinished: Callable,
    state: Any,
    show: bool,
    total: Any = None,
    ahead: int = 0,
) -> Any:
    """`advance(state)` while it is `unfinished`, under a bar unless JAX is tracing.

    The history grows whenever it has no room for `ahead` steps.
    """
    if inside_transformation():
        return loops.while_loop(unfinished, advance, state)
    with progress.bar(show, total, "step") as bar:
        while unfinished(state):
            state = advance(_with_room(state, ahead) if ahead else state)
            if show:
                bar.update(max(int(np.max(state.steps)) - bar.n, 0))
    return state


def _step(state: lbfgs.State, trial: Point, count: Array, limits: lbfgs.Limits) -> lbfgs.State:
    return (jax.vmap(lbfgs.step) if count.ndim else lbfgs.step)(state, trial, count, limits)


def _step_in_numpy(state: lbfgs.State, trial: Point, *rest: Any) -> lbfgs.State:
    with np.errstate(all="ignore"):  # a step too far is infinite, and is handled as such
        return lbfgs.step(state, jax.tree.map(lambda a: np.asarray(a)[()], trial), *rest)


def _prepare_step(plan: Plan, start: lbfgs.State, count: Any, limits: lbfgs.Limits) -> Callable:
    """The optimiser's step. What it has to compile is begun now, while the filter is traced."""
    if plan.steps_in_numpy:
        in_background(lambda: lbfgs.compile_directions(start))
        return _step_in_numpy
    few = plan.effort is not None and start.trial.size <= tuning.FEW_PARAMETERS
    step = compiled(_step, tuning.NO_EFFORT if few else plan.effort and tuning.FULL_EFFORT)
    if plan.route is Route.HOST:
        in_background(lambda: step(start, start.current, count, limits))
    return step


def _search(
    evaluator: Evaluator,
    options: FitOptions,
    evaluate: Callable,
    theta: Any,
    zero_shift: Any,
    count: Any,
    hints: Hints,
) -> Ascent:
    """L-BFGS from θ. To judge θ, it goes on only until it has gained more than the tolerance."""
    plan, dtype = evaluator.plan, count.dtype
    usual = lbfgs.tolerances(dtype)
    accepted, at_best = options.tolerance or usual.accepted, options.tolerance or usual.at_best
    steps, floor = options.max_steps, -np.inf
    if not options.polish:
        margin, steps = options.tolerance or LOOSE_TOLERANCE, _JUDGING_STEPS
        accepted, at_best = margin / 100, max(margin, at_best)
        floor = to_host(evaluate(theta, zero_shift, None).point.loss) - margin
    xp = jnp if is_traced(floor) else np
    given = zip((accepted, at_best, steps, floor), (dtype, dtype, np.int32, dtype), strict=True)
    limits = lbfgs.Limits(*(xp.full(count.shape, value, kind) for value, kind in given))
    start = lbfgs.initial_state(theta, first_history(steps, _USUAL_STEPS), hints)
    if evaluator.direct and count.ndim and theta.shape[-1] <= tuning.KERNEL_PARAMETERS:
        with contextlib.suppress(Unsupported):
            show = options.show and options.polish
            start, count, limits = to_host((start, count, limits))
            state = separate.search(evaluator.of_some, start, count, limits, show)
            return Ascent(state.current.theta, state.history, state.steps, state.status)
    step = _prepare_step(plan, start, count, limits)
    start, count = to_host((start, count)) if plan.steps_in_numpy else (start, count)

    def advance(state: lbfgs.State) -> lbfgs.State:
        return step(state, evaluate(state.trial, zero_shift, None).point, count, limits)

    def unfinished(state: lbfgs.State) -> Any:
        return (to_host(state.status) == lbfgs.Status.RUNNING.value).any()

    state = iterate(
        advance, unfinished, start, options.show and options.polish, ahead=int(steps > _USUAL_STEPS)
    )
    return Ascent(state.current.theta, state.history, state.steps, state.status)


def _descend(evaluate: Evaluator, options: FitOptions, key: Array) -> Descent:
    objective = evaluate.objective
    theta, count = objective.zeros(), objective.observations()

    def begin(objective: Objective, theta: Array) -> Descent:
        return over_runs(
            functools.partial(initial_descent, options.optimizer, options.max_steps),
            objective,
            theta,
        )

    def update(runs: Any, objective: Objective, *rest: Any) -> Descent:
        return over_runs(functools.partial(descend, options.optimizer, runs), objective, *rest)

    def arguments(state: Descent) -> tuple:
        runs = options.batch_size and minibatch(
            key, state.steps, objective.runs, options.batch_size
        )
        return runs, objective, state, evaluate(state.trial, runs=runs).point, count

    def unfinished(state: Descent) -> Any:
        return (to_host(state.steps) <= options.max_steps).any()

    state = run_staged(stage(begin, objective, theta), objective, theta)
    step = stage(update, *arguments(state))
    return iterate(
        lambda s: run_staged(step, *arguments(s)),
        unfinished,
        state,
        options.show,
        options.max_steps + 1,
    )


def _per_run_model(objective: Objective, start: Any, batched: Any) -> Any:
    """The starting model, with the fields that differ between runs taken from `batched`."""

    def mark(field: Any, rows: Any) -> Any:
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


def _fitted_model(evaluate: Evaluator, start: Any, values: Any) -> Any:
    """The model at these values, with the user's own functions and unlearned fields untouched."""
    if (objective := evaluate.objective).build or objective.per_run:
        model = evaluate.models(values)
        return _per_run_model(objective, start, model) if objective.per_run else model
    return amend(objective, base=start).whole_model(values)


def _trimmed(history: Any, steps: Any, last: Any) -> Any:
    """The history up to the last step of any run, and level after that of each."""
    xp = jnp if is_traced(history, steps) else np
    rows = np.arange(history.shape[-1]).reshape((1,) * steps.ndim + (-1,))
    history = xp.where(rows > steps[..., None], last[..., None], history)
    return history if xp is jnp else history[..., : int(np.max(steps)) + 1]


def finish(evaluate: Evaluator, options: FitOptions, start: Any, earlier: Ascent | None) -> Fit:
    """Polish or judge where an `earlier` optimiser ended, or else the start, and report."""
    objective, count = evaluate.objective, evaluate.objective.observations()
    theta = objective.zeros() if earlier is None else earlier.theta
    in_chunks = objective.per_run and len(evaluate.parts) > 1
    quieter = options._replace(show=options.show and not in_chunks)
    with progress.bar(options.show and in_chunks, len(evaluate.parts), "chunk") as bar:

        def search(*arguments: Any) -> Ascent:
            result = _search(evaluate, quieter, *arguments)
            bar.update()
            return result

        hints = find_hints(objective, options.scales if options.polish else Scales())
        arguments = theta, evaluate.zero_shift, count, hints
        best, history, steps, status = evaluate.each_part(search, *arguments)
    point, values, _ = evaluate(best if options.polish else theta)
    history, steps, total, earlier = to_host((history, steps, point.log_likelihood, earlier))
    values, status, log_likelihood = to_jax((values, status, point.log_likelihood))
    history = history[..., : options.max_steps + 1]
    if earlier is not None and options.polish:
        history = namespace(history).concatenate([earlier.history, history[..., 1:]], -1)
        steps = earlier.steps + steps
    elif earlier is not None:
        history, steps = earlier.history, earlier.steps
    elif not options.polish:
        steps = 0 * steps
    model = _fitted_model(evaluate, start, values)
    return Fit(
        model=with_notes(model, names=start._notes.names, labels=start._notes.labels),
        params=values,
        log_likelihood=log_likelihood,
        status=status,
        steps=to_jax(steps),
        history=to_jax(_trimmed(history, steps, total)),
        observations=to_jax(count),
        parameters=sum(part.degrees for part in objective.parts),
        _source=Source(objective, objective.per_run),
    )


def run_fit(objective: Objective, options: FitOptions, start: Any, key: Any) -> Fit:
    """Fit from the `start`, which is the model as the user gave it."""
    minibatches = options.batch_size and Evaluator(objective, options.verb, divisible=False)
    evaluate = Evaluator(objective.compressed(), options.verb)
    if options.optimizer is None:
        return finish(evaluate, options, start, None)
    state = _descend(minibatches or evaluate, options, key)
    return finish(
        evaluate, options, start, Ascent(state.best, state.history, to_host(state.steps) - 1)
    )
