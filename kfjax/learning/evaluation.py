"""The objective and its gradient, as one compiled program."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kfjax.compiler import HostKernel, Task, compile
from kfjax.compiler.xla.modes import differentiated
from kfjax.compiler.xla.programs import compiled
from kfjax.core import tuning
from kfjax.core.records import amend
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import to_host, to_jax
from kfjax.data.axes import PerRun, extent, is_marked, value_of
from kfjax.data.series import Series
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.point import Point
from kfjax.learning.structures import Pattern
from kfjax.models.zeros import nonzero
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.calls import Fitting
from kfjax.runtime.chunks import Chunks, offer_numbers
from kfjax.runtime.deciding import decide
from kfjax.runtime.host_runs import host_runs
from kfjax.runtime.parts import Parts
from kfjax.runtime.plan import FitPlan, Route


class Evaluation(NamedTuple):
    """All that a fit and its standard errors ask of the likelihood."""

    point: Point
    values: Any
    slope: Array  # the gradient in the free parameters themselves
    filter_ok: Any = None  # if the same kernel has found out


class Subproblem(NamedTuple):
    """What one state of an optimiser is advanced on: a pooled fit, or some separate ones."""

    plan: FitPlan
    evaluate: Callable[[Any, Any, Any], Evaluation]  # of θ, a shift and the numbers of some runs
    zero_shift: Any
    # Where kernels can be had: for the numbers of some rows of θ, their `point_at`.
    points_of_runs: Callable[[np.ndarray], Callable[[Any], Point]] | None = None

    def point_at(self, theta: AnyArray) -> Point:
        return self.evaluate(theta, self.zero_shift, None).point


def shifted(objective: Objective, theta: Array, shift: Array) -> Any:
    return objective.shifted(objective.values(theta), shift)


def _held_by_underflow(objective: Objective, values: PyTree, gradient: Array) -> Array:
    """Whether a parameter is almost too small to hold, and the likelihood still wants it less."""
    limits = jnp.finfo(gradient.dtype)
    floor = limits.tiny / limits.eps
    steep = objective.unflatten(gradient, lambda _, piece: (jnp.abs(piece) > 0.1).any(), "size")
    held = jax.tree.map(lambda a, pushed: pushed & ((a > 0) & (a < floor)).any(), values, steep)
    return jax.tree.reduce(jnp.logical_or, held)


def _evaluate_and_judge(
    objective: Objective, theta: Array, shift: Array, runs: Array | None
) -> Evaluation:
    """The loss and its gradients at θ, with the free parameters then moved by `shift`."""

    def total(theta: Array, shift: Array) -> tuple[Array, tuple]:
        values = over_runs(shifted, objective, theta, shift)
        loss, extras = (
            objective.losses(values) if objective.per_run else objective.loss(values, runs)
        )
        return loss.sum(), (values, loss, extras)

    # A plain linear model's gradient has a closed form, which passes over padded steps by itself.
    padded = objective.series.active is not None
    with differentiated(padded and bool(objective.options.method or objective.options.gate)):
        slopes, (values, loss, extras) = jax.grad(total, (0, 1), has_aux=True)(theta, shift)
    accurate = extras[1] & ~over_runs(_held_by_underflow, objective, values, slopes[0])
    point = Point(theta, loss, slopes[0], extras[0], accurate)
    return Evaluation(point, values, slopes[1], *extras[2:])


def _evaluate(objective: Objective, theta: Array, shift: Array, runs: Array | None) -> Evaluation:
    """The same, without the time that the filter's verdict takes."""
    return _evaluate_and_judge(objective, theta, shift, runs)._replace(filter_ok=None)


def plan_evaluation(objective: Objective, verb: str, divisible: bool) -> FitPlan:
    # What a start or `build` holds for each step or each run cannot be cut or padded.
    base = objective.base
    fixed = base if objective.build else objective.learned_fields
    own_steps = objective.series.rows is not None or extent(fixed, "steps") is not None
    paddable = not (own_steps or objective.options.parallel or base._switches)
    any_length = objective.takes_any_length
    call = Fitting(
        verb,
        base,
        objective.series,
        (objective.structures, objective.build, objective.penalty),
        compressed=objective.is_compressed,
        parameters=objective.zeros("degrees").shape[-1],
        per_run=objective.per_run,
        divisible=divisible and not objective.is_tied,
        parallel=objective.options.parallel,
        paddable=paddable and any_length is None,
        any_length=any_length and not own_steps,
    )
    return decide(call)


def _with_diagonal_changes(objective: Objective) -> Objective:
    """`objective`, marked with those of W = G Q Gᵀ and R in which θ moves only variances."""
    model, learned = objective.base, objective.structures
    is_plain = objective.build is None and objective.is_a_likelihood and not model._switches
    if not (is_plain and model._has_transition_matrix and model.C is None):
        return objective

    def moves_variances(name: str) -> bool:
        part = learned.get(name)
        return isinstance(part, Pattern) and all(row == column for row, column in part.entries)

    names = "R" * moves_variances("R")
    if moves_variances("Q") and "G" not in learned:
        driven = nonzero(model, "G")[:, [row for row, _ in learned["Q"].entries]]
        names += "W" * bool((driven.sum(0) <= 1).all())
    return amend(objective, series=planned(objective.series, diagonal_changes=names))


def _of_one_run(fixed: PyTree, objective: Objective, *operands: PyTree, work: Callable) -> Any:
    """The body of `objective_kernel`: `work`, with each result leading with the one run."""
    arrays = jax.tree.map(value_of, operands, is_leaf=is_marked)
    weight, penalty_weight, structures, theta, shift = arrays
    part = amend(objective, build=fixed[0], base=amend(objective.base, **fixed[1]))
    part = amend(part, structures=structures, weight=weight, penalty_weight=penalty_weight)
    if objective.per_run:
        return work(part, theta, shift, None)
    part = amend(part, penalty_weight=penalty_weight.reshape(()))
    return jax.tree.map(lambda a: a[None], work(part, theta, shift, None))


def objective_kernel(
    objective: Objective, plan: FitPlan, work: Callable[..., PyTree], once: bool = False
) -> HostKernel | None:
    """A kernel of θ and the shift, which knows the zeros and ones of all that is not learned.

    A fit calls it many times, unless it is said to be needed only `once`.
    """
    if plan.direct is None:
        return None
    objective, runs, dtype = to_host(objective), plan.runs or 1, objective.series.dtype
    matrices = "AFGHQR" if objective.base._is_linear else ""
    names = [
        k for k in matrices if hasattr(objective.base, k) and k not in objective.changed_fields
    ]
    fixed = objective.build, {name: getattr(objective.base, name) for name in names}
    bare = amend(objective, build=None, structures=None, weight=None, penalty_weight=None)
    bare = amend(bare, base=amend(objective.base, **dict.fromkeys(names)))
    moving = objective.structures, objective.zeros(), objective.zeros("degrees")
    if objective.per_run:
        operands = objective.weight, objective.penalty_weight, *jax.tree.map(PerRun, moving)
    else:
        first = np.arange(runs) == 0
        weights = np.broadcast_to(objective.weight, runs), objective.penalty_weight * first
        operands = *(PerRun(a.astype(dtype)) for a in weights), *moving
    axes = host_runs(
        (fixed, bare, *operands),
        plan.direct,
        runs,
        plan.steps or 1,
        plan.settings.threads,
        needs_any_length=bool(objective.takes_any_length),
    )
    return compile(Task(_of_one_run, (("work", work),), hasty=once), axes).kernel


def _starting_models(objective: Objective, *_: object) -> Any:
    return over_runs(lambda problem: problem.whole_model(problem.starts), objective)


def stack(evaluations: list[Evaluation]) -> Evaluation:
    return jax.tree.map(lambda *rows: np.stack(rows), *evaluations)


def starting_models(objective: Objective, plan: FitPlan) -> Any:
    """The model at θ = 0; for separate fits, with each field leading with runs."""
    effort = None if plan.effort is None else tuning.NO_EFFORT  # it runs once
    return compiled(_starting_models, effort)(amend(objective, batches=None))


def pool(stacked: Evaluation, dtype: DTypeLike | None = None) -> Evaluation:
    """The sum of evaluations along a first axis."""
    point, dtype = stacked.point, dtype or stacked.slope.dtype
    if len(point.loss) == 1 and dtype == stacked.slope.dtype:
        return jax.tree.map(operator.itemgetter(0), stacked)
    terms = point.loss, point.gradient, point.log_likelihood, stacked.slope
    loss, gradient, total, slope = (a.sum(0, np.float64).astype(dtype) for a in terms)
    point = Point(point.theta[0], loss, gradient, total, point.accurate.all(0))
    filter_ok = None if stacked.filter_ok is None else stacked.filter_ok.all(0)
    return Evaluation(point, jax.tree.map(lambda a: a[0], stacked.values), slope, filter_ok)


class Evaluator:
    """Evaluates an objective: by one kernel, or else in the chunks that its plan gives."""

    def __init__(
        self,
        objective: Objective,
        verb: str = "fit",
        *,
        divisible: bool = True,
        whole: bool = False,
    ) -> None:
        """If it has the `whole` of the data, its kernel may also say whether the filter is ok."""
        self.objective, self.zero_shift = objective, objective.zeros("degrees")
        self.plan = plan = plan_evaluation(objective, verb, divisible)
        # The verdict spares a second kernel, which only many small runs would rather have.
        judges = whole and ((plan.runs or 1) == 1 or objective.base.state_size > tuning.FEW_STATES)
        work = _evaluate_and_judge if judges else _evaluate
        self.direct = objective_kernel(_with_diagonal_changes(objective), plan, work)
        if self.direct:
            return
        self._program = compiled(_evaluate, plan.effort)
        chunks = Chunks(plan, (objective.base, objective.series))
        self.parts: Parts[Any] = chunks.prepared(functools.partial(self._objective_of, chunks))
        first = next(iter(self.parts))[1], objective.zeros(), self.zero_shift, None
        offer_numbers(objective.base, self._program, *first)

    @property
    def chunks(self) -> int | None:
        """The number of chunks of separate fits; None if that is not known ahead."""
        return 1 if self.direct else len(list(self.parts))

    def _objective_of(self, chunks: Chunks, numbers: slice, share: tuple[Any, Series]) -> Objective:
        """The objective of one chunk, moved to its device once instead of at each evaluation."""
        (base, series), plan = share, self.plan
        part = amend(self.objective, base=base, series=series)
        if plan.chunk and part.per_run:
            part = amend(part, structures=chunks.rows_of(part.structures, numbers))
        elif plan.chunk:
            weight = chunks.rows_of(np.broadcast_to(part.weight, chunks.runs), numbers)
            weight = np.where(np.arange(numbers.start, numbers.stop) < chunks.runs, weight, 0)
            weight = weight.astype(series.dtype) if plan.runs else series.dtype.type(weight[0])
            counted = series.dtype.type(0 if numbers.start else part.penalty_weight)
            part = amend(part, weight=weight, penalty_weight=counted)
        if execution_of(series).sharding is not None or plan.route is Route.TRACED:
            return part
        return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, part)

    def each_subproblem(self, work: Callable[..., PyTree], *arrays: PyTree) -> Any:
        """`work(subproblem, *arrays)`. Separate fits take it chunk by chunk."""
        if self.direct:
            whole = Subproblem(self.plan, self._directly, self.zero_shift, self._points_of_runs)
            return work(whole, *arrays)
        if not self.objective.per_run:
            return work(Subproblem(self.plan, self._pooled, self.zero_shift), *arrays)

        def on_chunk(numbers: slice, chunk: Objective) -> Any:
            zero_shift, rows = self.parts.rows_of((self.zero_shift, arrays), numbers)
            evaluate = functools.partial(self._program, chunk)
            return work(Subproblem(self.plan, evaluate, zero_shift), *rows)

        return self.parts.join(on_chunk)

    def _directly(self, theta: AnyArray, shift: AnyArray, _: None) -> Evaluation:
        assert self.direct
        by_run = self.direct(theta, shift)
        with np.errstate(all="ignore"):
            return by_run if self.objective.per_run else pool(by_run)

    def models(self, values: PyTree) -> Any:
        """The model at these values; for separate fits, with each field leading with runs."""
        placed = self.objective.started_at(values)
        kernel = placed.per_run and objective_kernel(placed, self.plan, _starting_models, once=True)
        return to_jax(kernel()) if kernel else starting_models(placed, self.plan)

    def _points_of_runs(self, numbers: np.ndarray) -> Callable[[np.ndarray], Point]:
        """For separate fits by one kernel, the objective of these runs as a function of their θ."""
        assert self.direct
        kernel, shift = self.direct.of_runs(numbers, later=2), self.zero_shift[numbers]
        return lambda theta: kernel(theta, shift).point

    def _pooled(self, theta: AnyArray, shift: AnyArray, runs: Array | None) -> Evaluation:
        def on_chunk(_: slice, chunk: Objective) -> Evaluation:
            evaluation = self._program(chunk, theta, shift, runs)
            return jax.block_until_ready(evaluation) if self.plan.threads > 1 else evaluation

        evaluations = self.parts.map(on_chunk)
        return evaluations[0] if len(evaluations) == 1 else pool(stack(evaluations))

    def __call__(self, theta: AnyArray, shift: Any = None, runs: Array | None = None) -> Evaluation:
        """Evaluate at θ, with the free parameters moved by `shift`, on these `runs` or on all."""
        shift = self.zero_shift if shift is None else shift
        return self.each_subproblem(lambda part, *a: part.evaluate(*a, runs), theta, shift)

    def at_each(self, thetas: AnyArray) -> Evaluation:
        """Evaluate at each θ along a first axis. On a CPU, one alone has all the cores."""
        if self.plan.route in (Route.TRACED, Route.ON_DEVICE):
            return jax.vmap(self)(thetas)
        return self.in_turn(thetas)

    def in_turn(self, thetas: AnyArray) -> Evaluation:
        """Evaluate at each θ along a first axis, one after another to save memory."""
        if self.plan.route is Route.TRACED:
            return jax.lax.map(self, thetas)
        return stack(list(map(self, to_host(thetas))))

    def for_several_starts(self) -> Subproblem:
        """A pooled fit, with a row of θ for each start."""

        def points_of_runs(_: np.ndarray) -> Callable[[Any], Point]:
            return lambda thetas: self.at_each(thetas).point

        plan = dataclasses.replace(self.plan, steps_in_numpy=False)
        part = Subproblem(plan, lambda thetas, *_: self.at_each(thetas), None)
        kernels = plan.route is Route.HOST and plan.settings.host_kernels
        return part._replace(points_of_runs=points_of_runs) if kernels else part
