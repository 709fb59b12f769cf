"""The objective and its gradient, over data that are read in batches of runs, or in stretches.

The belief after each stretch of time is the prior of the next. One reading finds those beliefs,
and a second, from the last stretch to the first, carries the gradient back through them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.programs import compiled
from kfjax.core import progress
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import to_host, to_jax
from kfjax.data.axes import extent, marked
from kfjax.data.series import Series, count_observed
from kfjax.data.sources import Stretches
from kfjax.learning.batches import GroupedRuns, Reader, Steps, checksum
from kfjax.learning.evaluation import (
    Evaluation,
    Evaluator,
    Subproblem,
    plan_evaluation,
    pool,
    shifted,
    stack,
    starting_models,
)
from kfjax.learning.objective import Objective
from kfjax.learning.point import Point
from kfjax.models.state_space import StateSpace
from kfjax.runtime.deciding import planned_in_groups
from kfjax.runtime.estimate import run_estimator
from kfjax.runtime.parts import Parts
from kfjax.verbs.filter import FILTER


def can_be_resumed(model: StateSpace, options: Options, first: Series) -> bool:
    """Whether all that the `first` stretch leaves to the next is a finite Gaussian."""
    timeless = model._has_transition_matrix or (model._has_f_and_h and not model._reads_the_step)
    if not timeless or (options.gate and options.gate.probability):
        return False
    if not model._diffuse:
        return True
    belief = run_estimator(FILTER, model, first, None, None, options=options).next
    return not np.isinf(belief.cov).any()


class Timeline(Steps):
    """Stretches of time, surveyed once as they are opened. It stands in for `Batches`."""

    alike, ordered = False, True

    def __init__(self, source: Stretches, model: StateSpace, read: Reader, show: bool) -> None:
        self._source, self._model, self._read, self.show = source, model, read, show
        self.first, self.count, self.length = read(model, source[0]), len(source), source.steps
        self.runs = extent((model, self.first), "runs")
        self.numbers, self.observations, self._sums = np.arange(self.runs or 1), 0, []
        with progress.bar(show, self.count, "stretch") as bar:
            for index in range(self.count):
                series = read(model, source[index])
                self.observations += int(count_observed(series, len(self.numbers)).sum())
                self._sums.append(checksum(series))
                bar.update()
        if not self.observations:
            raise ValueError("y has nothing observed: all is NaN or masked. Check y and mask.")
        places = 2 * np.arange(self.count, dtype=np.uint64)[:, None] + np.uint64(1)
        self.checksums = [(np.array(self._sums) * places).sum(0)] * 2

    def __getitem__(self, index: int) -> tuple[np.ndarray, Series]:
        series = self._read(self._model, self._source[index])
        if (checksum(series) != self._sums[index]).any():
            raise ValueError("y gave other data when it was read again; expected the same.")
        return self.numbers, series

    def __iter__(self) -> Iterator[tuple[np.ndarray, Series]]:
        return map(self.__getitem__, range(self.count))


def _belief_after(objective: Objective, theta: Any, shift: Array, belief: PyTree) -> dict[str, Any]:
    model = amend(objective, belief=belief).model(shifted(objective, theta, shift))
    after = FILTER.program(model, objective.series, None, None, options=objective.options).next
    mean, cov = after.mean, after.cov
    return {"m0": marked(mean, mean.ndim > 1, False), "P0": marked(cov, cov.ndim > 2, False)}


def _pull_back(
    objective: Objective, theta: Array, shift: Array, belief: PyTree, later: PyTree
) -> tuple:
    """A stretch's share of the evaluation; and the gradient in its `belief`, given the `later`."""

    def total(theta: Array, shift: Array, belief: PyTree) -> tuple:
        values = shifted(objective, theta, shift)
        loss, extras = amend(objective, belief=belief).loss(values)
        after = later and _belief_after(objective, theta, shift, belief)
        onward = sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), after, later)))
        return loss + onward, (values, loss, extras)

    slopes, (values, loss, extras) = jax.grad(total, (0, 1, 2), has_aux=True)(theta, shift, belief)
    return Evaluation(Point(theta, loss, slopes[0], *extras[:2]), values, slopes[1]), slopes[2]


class StretchEvaluator(Evaluator):
    """Each evaluation is two readings of the data."""

    def __init__(self, objective: Objective, verb: str) -> None:
        self.objective, self.zero_shift = objective, objective.zeros("degrees")
        self.plan = plan_evaluation(self._stretch(0), verb, divisible=False)
        self.direct, self.parts = None, Parts([(None, objective)], 1)

    def _stretch(self, index: int) -> Objective:
        return self.objective.of_batch(*self.objective.batches[index])

    def _pooled(self, theta: AnyArray, shift: AnyArray, runs: Array | None) -> Evaluation:
        timeline = self.objective.batches
        beliefs, later, total = [None], None, list[Evaluation]()
        forward, back = (compiled(work, self.plan.effort) for work in (_belief_after, _pull_back))
        with progress.bar(timeline.show, 2 * timeline.count - 1, "stretch") as bar:
            for index in range(timeline.count - 1):
                beliefs.append(to_host(forward(self._stretch(index), theta, shift, beliefs[-1])))
                bar.update()
            for index in reversed(range(timeline.count)):
                part = self._stretch(index)
                share, later = to_host(back(part, theta, shift, beliefs.pop(), later))
                total = [pool(stack([*total, share]), np.float64)]
                bar.update()
        return pool(stack(total), self.objective.series.dtype)

    at_each = Evaluator.in_turn


def _in_one_launch(evaluators: list[Any], theta: AnyArray, shift: AnyArray) -> Evaluation:
    """The sum of evaluators that have the same kernel."""
    jobs = [evaluator.direct.job_with(theta, shift) for evaluator in evaluators]
    by_job = evaluators[0].direct.on_jobs(jobs)
    with np.errstate(all="ignore"):
        return pool(jax.tree.map(lambda *rows: np.concatenate(rows), *by_job))


class BatchedEvaluator(Evaluator):
    """Each evaluation is one reading of the data, with an `Evaluator` for each batch in turn."""

    def __init__(self, objective: Objective, verb: str) -> None:
        self.objective, self.zero_shift = objective, objective.zeros("degrees")
        self._verb = verb
        self._kept: Parts[Evaluator] | None = None
        if isinstance(objective.batches, GroupedRuns):  # which stay in memory in any case
            with planned_in_groups(len(list(objective.batches))):
                self._kept = objective.in_batches().prepared(lambda _, part: Evaluator(part, verb))
        self.plan = next(iter(self._evaluators()))[1].plan
        kernels = {part.direct and part.direct.code for _, part in self._kept or ()}
        self._one_kernel = len(kernels) == 1 and None not in kernels

    def _evaluators(self) -> Parts[Evaluator]:
        if self._kept:
            return self._kept
        batches = self.objective.in_batches()
        return Parts(((k, Evaluator(part, self._verb)) for k, part in batches), batches.runs)

    @functools.cached_property
    def _minibatch(self) -> Callable:
        return self.objective.batches.minibatches()

    @property
    def chunks(self) -> int | None:
        return None

    def _summed(self, evaluate: Callable[[Evaluator], Evaluation]) -> Evaluation:
        def add(total: Evaluation, part: Evaluation) -> Evaluation:
            return pool(stack([total, part]), np.float64)

        evaluations = (evaluate(evaluator) for _, evaluator in self._evaluators())
        total = functools.reduce(add, map(to_host, evaluations))
        return pool(stack([total]), self.objective.series.dtype)

    def _pooled(self, theta: AnyArray, shift: AnyArray, runs: Array | None) -> Evaluation:
        if runs is None and self._one_kernel:
            return _in_one_launch([part for _, part in self._evaluators()], theta, shift)
        if runs is None:
            return self._summed(lambda evaluate: evaluate(theta, shift))
        numbers, series = self._minibatch(np.asarray(runs))
        part = self.objective.of_batch(numbers, series)
        share = len(numbers) / self.objective.batches.runs
        part = amend(part, weight=part.weight / share, penalty_weight=self.objective.penalty_weight)
        return Evaluator(part, self._verb)(theta, shift)

    def each_subproblem(self, work: Callable[..., PyTree], *arrays: PyTree) -> Any:
        if not self.objective.per_run:
            return work(Subproblem(self.plan, self._pooled, self.zero_shift), *arrays)

        parts = self._evaluators()
        return parts.join(lambda k, batch: batch.each_subproblem(work, *parts.rows_of(arrays, k)))

    def in_turn(self, thetas: AnyArray) -> Evaluation:
        """Evaluate at each θ along a first axis; for a pooled fit, in one reading of the data."""
        if self.objective.per_run:
            return stack(list(map(self, to_host(thetas))))
        return self._summed(lambda evaluate: evaluate.in_turn(thetas))

    at_each = in_turn

    def models(self, values: PyTree) -> Any:
        placed = self.objective.started_at(values)
        if not placed.per_run:
            return starting_models(placed, self.plan)
        parts = placed.in_batches()
        return to_jax(parts.join(lambda _, part: Evaluator(part, self._verb).models(part.starts)))


def evaluator_of(objective: Objective, verb: str = "fit", *, divisible: bool = True) -> Evaluator:
    if objective.batches is None:
        return Evaluator(objective, verb, divisible=divisible, whole=True)
    in_time = isinstance(objective.batches, Timeline)
    return (StretchEvaluator if in_time else BatchedEvaluator)(objective, verb)
