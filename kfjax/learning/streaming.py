"""The objective and its gradient, over data that are read a batch at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax.core.records import amend
from kfjax.data.arrays import to_host, to_jax
from kfjax.learning.evaluation import Evaluation, Evaluator, Part, pool, stack, starting_models
from kfjax.learning.groups import Groups
from kfjax.learning.objective import Objective
from kfjax.learning.stretches import StretchEvaluator, Timeline
from kfjax.runtime.deciding import planned_in_groups
from kfjax.runtime.parts import Parts


def _in_one_launch(each: list[Any], theta: Any, shift: Any) -> Evaluation:
    """The sum of evaluators that have the same kernel."""
    jobs = [own.direct.job_with(theta, shift) for own in each]
    found = each[0].direct.on_jobs(jobs)
    with np.errstate(all="ignore"):
        return pool(jax.tree.map(lambda *rows: np.concatenate(rows), *found))


class BatchedEvaluator(Evaluator):
    """Each evaluation is one reading of the data, with an `Evaluator` for each batch in turn."""

    def __init__(self, objective: Objective, verb: str) -> None:
        self.objective, self.zero_shift = objective, objective.zeros("degrees")
        self._verb = verb
        self._kept: Parts[Evaluator] | None = None
        if isinstance(objective.batches, Groups):  # which stay in memory in any case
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

        each = (evaluate(own) for _, own in self._evaluators())
        total = functools.reduce(add, map(to_host, each))
        return pool(stack([total]), self.objective.series.dtype)

    def _pooled(self, theta: Any, shift: Any, runs: Any) -> Evaluation:
        if runs is None and self._one_kernel:
            return _in_one_launch([part for _, part in self._evaluators()], theta, shift)
        if runs is None:
            return self._summed(lambda evaluate: evaluate(theta, shift))
        numbers, series = self._minibatch(np.asarray(runs))
        part, share = (
            self.objective.of_batch(numbers, series),
            len(numbers) / self.objective.batches.runs,
        )
        part = amend(part, weight=part.weight / share, penalty_weight=self.objective.penalty_weight)
        return Evaluator(part, self._verb)(theta, shift)

    def each_part(self, work: Callable, *arrays: Any) -> Any:
        """See `Evaluator.each_part`."""
        if not self.objective.per_run:
            return work(Part(self.plan, self._pooled, self.zero_shift), *arrays)

        parts = self._evaluators()
        return parts.join(lambda k, evaluate: evaluate.each_part(work, *parts.rows_of(arrays, k)))

    def in_turn(self, thetas: Any) -> Evaluation:
        """In one reading, for a pooled fit."""
        if self.objective.per_run:
            return stack(list(map(self, to_host(thetas))))
        return self._summed(lambda evaluate: evaluate.in_turn(thetas))

    at_each = in_turn

    def models(self, values: Any) -> Any:
        """See `Evaluator.models`."""
        placed = self.objective.started_at(values)
        if not placed.per_run:
            return starting_models(placed)
        parts = placed.in_batches()
        return to_jax(parts.join(lambda _, part: Evaluator(part, self._verb).models(part.starts)))


def evaluator_of(objective: Objective, verb: str = "fit", *, divisible: bool = True) -> Evaluator:
    """The one that suits its data."""
    if objective.batches is None:
        return Evaluator(objective, verb, divisible=divisible)
    in_time = isinstance(objective.batches, Timeline)
    return (StretchEvaluator if in_time else BatchedEvaluator)(objective, verb)
