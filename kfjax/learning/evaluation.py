"""The objective and its gradient: one compiled program, run on chunks of the runs in threads."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.batching.chunks import Chunks, cut_into_chunks, on_host, to_numpy
from kfjax.inputs.axes import extent
from kfjax.inputs.records import amend
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.probing import Point
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import Switching
from kfjax.runtime.threads import map_in_threads
from kfjax.xla import tuning
from kfjax.xla.extensions import inside_transformation
from kfjax.xla.programs import HostProgram


class Evaluation(NamedTuple):
    """All that a fit and its standard errors ask of the likelihood."""

    point: Point
    values: Any
    slope: Array  # the gradient in the free parameters themselves


def _shifted(objective: Objective, theta: Array, shift: Array) -> Any:
    degrees = [part.degrees for part in objective.parts]
    changes = objective.unflatten(shift, degrees, lambda part, piece: part.change(piece))
    return jax.tree.map(jnp.add, objective.values(theta), changes)


def _held_by_underflow(objective: Objective, values: Any, gradient: Array) -> Array:
    """Whether a parameter is almost too small to hold, and the likelihood still wants it less."""
    limits, sizes = jnp.finfo(gradient.dtype), [part.size for part in objective.parts]
    steep = objective.unflatten(gradient, sizes, lambda _, piece: (jnp.abs(piece) > 0.1).any())
    held = jax.tree.map(
        lambda a, pushed: pushed & ((a > 0) & (a < limits.tiny / limits.eps)).any(), values, steep
    )
    return jax.tree.reduce(jnp.logical_or, held)


@HostProgram
def _evaluate(objective: Objective, theta: Array, shift: Array, runs: Any) -> Evaluation:
    """At θ, with the free parameters then moved by `shift`: the only program with the filter."""

    def total(theta: Array, shift: Array) -> tuple[Array, tuple]:
        values = over_runs(_shifted, objective, theta, shift)
        loss, extras = (
            objective.losses(values) if objective.per_run else objective.loss(values, runs)
        )
        return loss.sum(), (values, loss, extras)

    slopes, (values, loss, extras) = jax.grad(total, (0, 1), has_aux=True)(theta, shift)
    accurate = extras[1] & ~over_runs(_held_by_underflow, objective, values, slopes[0])
    return Evaluation(Point(theta, loss, slopes[0], extras[0], accurate), values, slopes[1])


def _on_device(objective: Objective) -> Objective:
    """With its NumPy arrays moved over once, instead of at each evaluation."""
    if objective.series.sharding is not None or inside_transformation():
        return objective
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, objective)


class Evaluator:
    """Evaluates an objective, in padded chunks where a few programs can then serve all sizes."""

    def __init__(self, objective: Objective, *, whole: bool = False) -> None:
        self.objective, self.chunks = objective, None
        self.still = objective.zeros("degrees")
        # What a start or `build` holds for each step or each run cannot be cut or padded.
        base, series = objective.base, objective.series
        fixed = base if objective.build else [getattr(base, name) for name in objective.structures]
        tied = extent(fixed, "runs") is not None and (objective.build or not objective.per_run)
        if whole or tied or inside_transformation() or series.sharding or not on_host(objective):
            self.parts = [_on_device(objective)]
            return
        operands, pad = to_numpy((base, series)), extent(fixed, "steps") is None
        pad &= not (objective.options.parallel or isinstance(base, Switching))
        if isinstance(base, NonlinearModel) and self.still.shape[-1] > tuning.COSTLY_PARAMETERS:
            self.chunks = Chunks(operands, objective.runs, tuning.CHUNKS[0], None)
        else:
            self.chunks = cut_into_chunks(operands, base, series, pad, own=objective.per_run)
        self.parts = [_on_device(self._part(start)) for start in self.chunks.starts]

    def _part(self, start: int) -> Objective:
        objective, chunks = self.objective, self.chunks
        assert chunks is not None
        part = amend(objective, **dict(zip(("base", "series"), chunks.at(start), strict=True)))
        if objective.per_run:
            return amend(part, structures=self.rows(to_numpy(objective.structures), start))
        counted = start + np.arange(chunks.size) < (chunks.runs or 1)
        weight = chunks.rows(np.broadcast_to(objective.weight, chunks.runs or 1), start)
        weight = (weight * counted).astype(objective.series.dtype)
        return amend(
            part, weight=weight if chunks.runs else weight[0], penalty_weight=float(not start)
        )

    def rows(self, tree: Any, start: int) -> Any:
        """One chunk's rows of arrays that lead with runs."""
        chunks = self.chunks
        return (
            tree
            if chunks is None
            else jax.tree.map(lambda a: chunks.rows(np.asarray(a), start), tree)
        )

    def each_part(self, work: Callable, *arrays: Any) -> Any:
        """`work(evaluate, *arrays)`. Separate fits take it chunk by chunk, each in a thread."""
        if self.chunks is None or not self.objective.per_run:
            return work(self._pooled, *arrays)
        size = self.chunks.size

        def on_chunk(start: int) -> Any:
            evaluate = functools.partial(_evaluate, self.parts[start // size])
            return work(evaluate, *self.rows(arrays, start))

        return self.chunks.gather(on_chunk, lambda *_: (True, 0))

    def _pooled(self, *arguments: Any) -> Evaluation:
        if len(self.parts) == 1:
            return _evaluate(self.parts[0], *arguments)
        each = map_in_threads(
            lambda part: jax.block_until_ready(_evaluate(part, *arguments)), self.parts
        )
        point, slope = jax.tree.map(lambda *a: np.stack(a), *((e.point, e.slope) for e in each))
        loss, gradient, total = (a.sum(0) for a in point[1:4])
        point = Point(point.theta[0], loss, gradient, total, point.accurate.all())
        return Evaluation(point, each[0].values, slope.sum(0))

    def __call__(self, theta: Any, shift: Any = None, runs: Any = None) -> Evaluation:
        """At θ, with the free parameters moved by `shift`, on the numbered `runs` or on all."""
        shift = self.still if shift is None else shift
        return self.each_part(lambda evaluate, *a: evaluate(*a, runs), theta, shift)
