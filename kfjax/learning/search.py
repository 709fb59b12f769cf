"""Running the default optimiser: its step in NumPy, compiled or as a kernel, as the plan says."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from kfjax.compiler import TracedRuns, compile
from kfjax.compiler.xla.programs import compiled
from kfjax.core import tuning
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import namespace_for, to_host, to_jax
from kfjax.learning import lbfgs, separate
from kfjax.learning.evaluation import Subproblem
from kfjax.learning.hints import Hints
from kfjax.learning.iteration import LOOSE_TOLERANCE, Ascent, FitOptions, first_history, iterate
from kfjax.learning.point import Point
from kfjax.runtime.plan import FitPlan, Route
from kfjax.runtime.threads import in_background

_JUDGING_STEPS = _USUAL_STEPS = 500


def _step(state: lbfgs.State, trial: Point, count: Array, limits: lbfgs.Limits) -> lbfgs.State:
    return (jax.vmap(lbfgs.step) if count.ndim else lbfgs.step)(state, trial, count, limits)


def _step_in_a_kernel(*arguments: PyTree) -> lbfgs.State:
    """The optimiser's step as one launch on an NVIDIA GPU. XLA's own takes about a hundred."""
    if arguments[2].ndim:  # there is a count for each run
        return compile(lbfgs.step, TracedRuns(by_run=arguments))()
    return jax.tree.map(lambda array: array[0], compile(lbfgs.step, TracedRuns(arguments))())


def _step_in_numpy(state: lbfgs.State, trial: Point, *rest: PyTree) -> lbfgs.State:
    with np.errstate(all="ignore"):  # a step too far is infinite, and is handled as such
        return lbfgs.step(state, Point._make(np.asarray(a)[()] for a in trial), *rest)


def _prepare_step(plan: FitPlan, start: lbfgs.State, count: Any, limits: lbfgs.Limits) -> Callable:
    """The optimiser's step. What it has to compile is begun now, while the filter is traced."""
    if plan.steps_in_numpy:
        return _step_in_numpy
    if plan.steps_in_a_kernel:  # Python makes it, so another thread would not help
        return compiled(_step_in_a_kernel, None)
    few = plan.effort is not None and start.trial.size <= tuning.FEW_PARAMETERS
    step = compiled(_step, tuning.NO_EFFORT if few else plan.effort and tuning.FULL_EFFORT)
    if plan.route in (Route.HOST, Route.ON_DEVICE):
        in_background(lambda: step(start, start.current, count, limits))
    return step


def _first_state(options: FitOptions, theta: AnyArray, history: int, hints: Hints) -> lbfgs.State:
    """The state at θ, or from a checkpoint. One that ran out of steps goes on if it has more."""

    def restart(theta: AnyArray, steps: Array, history: Array) -> lbfgs.State:
        fresh = lbfgs.initial_state(theta, history.shape[-1], hints)
        return fresh._replace(steps=steps, history=history)

    state = options.stage.resumed(lbfgs.initial_state(theta, history, hints), restart)
    spent = state.status == lbfgs.Status.OUT_OF_STEPS.value
    if options.polish and np.any(spent & (state.steps < options.max_steps)):
        return restart(state.current.theta, state.steps, state.history)
    return state


def search(
    problem: Subproblem, options: FitOptions, theta: AnyArray, count: AnyArray, hints: Hints
) -> Ascent:
    """L-BFGS from θ. To judge θ, it goes on only until it has gained more than the tolerance."""
    plan, dtype = problem.plan, count.dtype
    usual = lbfgs.tolerances(dtype)
    accepted, at_best = options.tolerance or usual.accepted, options.tolerance or usual.at_best
    steps, floor = options.max_steps, -np.inf
    if not options.polish:
        margin, steps = options.tolerance or LOOSE_TOLERANCE, _JUDGING_STEPS
        accepted, at_best = margin / 100, max(margin, at_best)
        floor = to_host(problem.point_at(theta).loss) - margin
    xp = namespace_for(floor)
    typed = zip((accepted, at_best, steps, floor), (dtype, dtype, np.int32, dtype), strict=True)
    limits = lbfgs.Limits(*(xp.full(count.shape, value, kind) for value, kind in typed))
    start = _first_state(options, theta, first_history(steps, _USUAL_STEPS), hints)

    def note(state: Callable[[], lbfgs.State]) -> None:
        options.stage.note(state, lambda state: state.current.theta)

    if problem.points_of_runs and count.ndim and theta.shape[-1] <= tuning.KERNEL_PARAMETERS:
        show = options.show and options.polish
        start, count, limits = to_host((start, count, limits))
        if state := separate.search(problem, start, count, limits, show, note):
            return Ascent(state.current.theta, state.history, state.steps, state.status)
    step = _prepare_step(plan, start, count, limits)
    start, count = to_host((start, count)) if plan.steps_in_numpy else (start, count)
    if plan.route is Route.ON_DEVICE:  # once, and not at each step
        count, limits, zero_shift = to_jax((count, limits, problem.zero_shift))
        problem = problem._replace(zero_shift=zero_shift)

    def advance(state: lbfgs.State) -> lbfgs.State:
        following = step(state, problem.point_at(state.trial), count, limits)
        note(lambda: following)
        return following

    def steps_left(state: lbfgs.State) -> Any:
        """A fit that has ended stays as it is, so a few steps too many do no harm."""
        return plan.unwatched * (to_host(state.status) == lbfgs.Status.RUNNING.value).any()

    show, ahead = options.show and options.polish, int(steps > _USUAL_STEPS)
    state = iterate(advance, steps_left, start, show, ahead=ahead, unwatched=plan.unwatched)
    return Ascent(state.current.theta, state.history, state.steps, state.status)
