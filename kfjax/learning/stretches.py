"""A fit of runs that are each too long for memory.

The belief after each stretch of time is the prior of the next. One reading finds those beliefs,
and a second, from the last stretch to the first, carries the gradient back through them.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.programs import compiled
from kfjax.core import progress
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.data.arrays import to_host
from kfjax.data.axes import extent, marked
from kfjax.data.series import Series, count_observed
from kfjax.data.sources import Stretches
from kfjax.learning.batches import Reader, Steps, checksum
from kfjax.learning.evaluation import Evaluation, Evaluator, plan_of, pool, shifted, stack
from kfjax.learning.objective import Objective
from kfjax.learning.point import Point
from kfjax.runtime.estimate import run_estimator
from kfjax.runtime.parts import Parts
from kfjax.verbs.filter import FILTER


def can_be_resumed(model: Any, options: Options, first: Series) -> bool:
    """Whether all that the `first` stretch leaves to the next is a finite Gaussian."""
    timeless = model._has_transition_matrix or (model._has_f_and_h and not model._reads_the_step)
    if not timeless or (options.gate and options.gate.probability):
        return False
    if not model._diffuse:
        return True
    return not np.isinf(
        run_estimator(FILTER, model, first, None, None, options=options).next.cov
    ).any()


class Timeline(Steps):
    """The stretches, surveyed once as they are opened. It stands in for `Batches`."""

    alike, ordered = False, True

    def __init__(self, source: Stretches, model: Any, read: Reader, show: bool) -> None:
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


def _belief_after(objective: Objective, theta: Any, shift: Any, belief: Any) -> dict[str, Any]:
    model = amend(objective, belief=belief).model(shifted(objective, theta, shift))
    after = FILTER.program(model, objective.series, None, None, options=objective.options).next
    mean, cov = after.mean, after.cov
    return {"m0": marked(mean, mean.ndim > 1, False), "P0": marked(cov, cov.ndim > 2, False)}


def _pull_back(objective: Objective, theta: Any, shift: Any, belief: Any, later: Any) -> tuple:
    """A stretch's share of the evaluation; and the gradient in its `belief`, given the `later`."""

    def total(theta: Any, shift: Any, belief: Any) -> tuple:
        values = shifted(objective, theta, shift)
        loss, extras = amend(objective, belief=belief).loss(values)
        after = later and _belief_after(objective, theta, shift, belief)
        onward = sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), after, later)))
        return loss + onward, (values, loss, extras)

    slopes, (values, loss, extras) = jax.grad(total, (0, 1, 2), has_aux=True)(theta, shift, belief)
    return Evaluation(Point(theta, loss, slopes[0], *extras), values, slopes[1]), slopes[2]


class StretchEvaluator(Evaluator):
    """Each evaluation is two readings of the data."""

    def __init__(self, objective: Objective, verb: str) -> None:
        self.objective, self.zero_shift = objective, objective.zeros("degrees")
        self.plan = plan_of(self._stretch(0), verb, divisible=False)
        self.direct, self.parts = None, Parts([(None, objective)], 1)

    def _stretch(self, index: int) -> Objective:
        return self.objective.of_batch(*self.objective.batches[index])

    def _pooled(self, theta: Any, shift: Any, runs: Any) -> Evaluation:
        timeline, beliefs, each, later = self.objective.batches, [None], list[Evaluation](), None
        forward, back = (compiled(work, self.plan.effort) for work in (_belief_after, _pull_back))
        with progress.bar(timeline.show, 2 * timeline.count - 1, "stretch") as bar:
            for index in range(timeline.count - 1):
                beliefs.append(to_host(forward(self._stretch(index), theta, shift, beliefs[-1])))
                bar.update()
            for index in reversed(range(timeline.count)):
                part = self._stretch(index)
                found, later = to_host(back(part, theta, shift, beliefs.pop(), later))
                each = [pool(stack([*each, found]), np.float64)]
                bar.update()
        return pool(stack(each), self.objective.series.dtype)

    at_each = Evaluator.in_turn
