"""The objective and its gradient, over data that are read a batch at a time."""

import functools
import itertools
from collections.abc import Callable, Iterator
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


def joined(batches: list[tuple[np.ndarray, Any]]) -> Any:
    """The arrays of these numbered runs, in order. Shorter histories repeat their end."""
    numbers, parts = zip(*batches, strict=True)
    order = np.argsort(np.concatenate(numbers))

    def join(*arrays: np.ndarray) -> np.ndarray:
        shape: Any = np.max([a.shape for a in arrays], 0)
        margins = ([(0, 0), *((0, k) for k in (shape - a.shape)[1:])] for a in arrays)
        return np.concatenate([np.pad(a, m, "edge") for a, m in zip(arrays, margins, strict=True)])[
            order
        ]

    return jax.tree.map(join, *to_host(parts))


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
        self._verb, self._kept = verb, list[tuple[np.ndarray, Evaluator]]()
        self.plan = self._first().plan
        kernels = {own.direct and own.direct.code for _, own in self._kept}
        self._one_kernel = len(kernels) == 1 and None not in kernels

    def _first(self) -> Evaluator:
        if isinstance(self.objective.batches, Groups):  # which stay in memory in any case
            with planned_in_groups(len(list(self.objective.batches))):
                self._kept = list(self._each())
        return next(self._each())[1]

    def _each(self) -> Iterator[tuple[np.ndarray, Evaluator]]:
        parts = iter(()) if self._kept else self.objective.in_batches()
        return itertools.chain(
            self._kept, ((own, Evaluator(part, self._verb)) for own, part in parts)
        )

    @functools.cached_property
    def _minibatch(self) -> Callable:
        return self.objective.batches.minibatches()

    @property
    def chunks(self) -> int | None:
        """Not known ahead."""
        return None

    def _summed(self, evaluate: Callable[[Evaluator], Evaluation]) -> Evaluation:
        def add(total: Evaluation, part: Evaluation) -> Evaluation:
            return pool(stack([total, part]), np.float64)

        each = (evaluate(own) for _, own in self._each())
        total = functools.reduce(add, map(to_host, each))
        return pool(stack([total]), self.objective.series.dtype)

    def _pooled(self, theta: Any, shift: Any, runs: Any) -> Evaluation:
        if runs is None and self._one_kernel:
            return _in_one_launch([own for _, own in self._kept], theta, shift)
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

        def on_batch(numbers: np.ndarray, evaluate: Evaluator) -> Any:
            return evaluate.each_part(work, *jax.tree.map(lambda a: a[numbers], to_host(arrays)))

        return joined([(numbers, on_batch(numbers, own)) for numbers, own in self._each()])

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
        each = ((numbers, Evaluator(part, self._verb)) for numbers, part in placed.in_batches())
        return to_jax(
            joined([(numbers, own.models(own.objective.starts)) for numbers, own in each])
        )


def evaluator_of(objective: Objective, verb: str = "fit", *, divisible: bool = True) -> Evaluator:
    """The one that suits its data."""
    if objective.batches is None:
        return Evaluator(objective, verb, divisible=divisible)
    in_time = isinstance(objective.batches, Timeline)
    return (StretchEvaluator if in_time else BatchedEvaluator)(objective, verb)
