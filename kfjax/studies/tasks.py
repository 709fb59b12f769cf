"""A study's runs in one compiled program, a task of several chunks at a time."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.batching import meshes
from kfjax.entries.graph import Unsupported
from kfjax.inputs.records import amend
from kfjax.runtime.plan import Plan
from kfjax.studies.chunks import Functions, chunk_statistics
from kfjax.studies.findings import Findings
from kfjax.studies.own_filter import statistics_on_the_chip
from kfjax.studies.statistics import Statistics, merge_statistics
from kfjax.studies.tally import Tally, count, with_marks
from kfjax.studies.trials import Experiment
from kfjax.xla import loops
from kfjax.xla.programs import compiled


@functools.partial(jax.jit, inline=True, static_argnums=3)
def _of_a_chunk(experiment: Experiment, staged: Functions, first: Any, on_chip: bool) -> tuple:
    if on_chip:
        with contextlib.suppress(Unsupported):
            return statistics_on_the_chip(experiment, first)
    return chunk_statistics(experiment, staged, first)


def _add_runs(
    staged: Functions,
    experiment: Experiment,
    statistics: Statistics,
    first: Any,
    *,
    chunks: int,
    on_chip: bool,
) -> tuple[Statistics, Array]:
    """Add the runs from `first` up to `experiment.runs`, which fill at most so many `chunks`.

    Their scores come too, with zeros for the rest.
    """
    scores = _of_a_chunk.eval_shape(experiment, staged, first, on_chip)[1]

    def add(statistics: Statistics, index: Array) -> tuple[Statistics, Array]:
        def grown() -> tuple[Statistics, Array]:
            start = first + index * experiment.chunk
            own, scores = _of_a_chunk(experiment, staged, start, on_chip)
            return merge_statistics(statistics, own), lax.stop_gradient(scores)

        needed = (experiment.runs - first + (experiment.chunk - 1)) // experiment.chunk
        return loops.cond(index < needed, grown, lambda: (statistics, jnp.zeros_like(scores)))

    statistics, each = loops.scan(add, statistics, jnp.arange(chunks, dtype=jnp.uint32))
    found = statistics, each.swapaxes(0, 1).reshape(len(scores), chunks * experiment.chunk)
    return meshes.constrain(found, experiment.series.sharding, split=False)


def _program(plan: Plan, staged: Functions, experiment: Experiment) -> tuple[Callable, Any, int]:
    """`_add_runs` of an experiment, statistics and a first run; no statistics; and the columns."""
    shapes, scores = _of_a_chunk.eval_shape(experiment, staged, np.uint32(0), plan.on_chip)
    static = {"chunks": (plan.task or 0) // experiment.chunk, "on_chip": plan.on_chip}
    program = functools.partial(compiled(_add_runs, plan.effort), staged, **static)
    return program, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes), len(scores)


def compiled_task(plan: Plan, staged: Functions, experiment: Experiment) -> Callable:
    """A function from a task's first and last runs to their statistics and scores."""
    program, empty, _ = _program(plan, staged, experiment)
    return lambda first, last: program(
        amend(experiment, runs=np.uint32(last)), empty, np.uint32(first)
    )


def all_tasks_traced(plan: Plan, staged: Functions, experiment: Experiment, kept: int) -> Findings:
    """The whole study as part of a user's own program, which has no host to keep the tallies."""
    (program, empty, columns), runs = _program(plan, staged, experiment), plan.runs or 0
    if runs <= (size := plan.task or runs):
        statistics, scores = program(experiment, empty, np.uint32(0))
        return Findings(statistics, (), tuple(Tally(row[:runs]) for row in scores))

    def add(found: tuple, first: Array) -> tuple[tuple, None]:
        statistics, scores = program(experiment, found[0], first)
        scores = jnp.where(first + jnp.arange(size, dtype=jnp.uint32)[None] < runs, scores, jnp.nan)
        marks = jnp.where(first == 0, jnp.sort(scores[:, :kept]), found[1].first)
        counting = jax.vmap(count, (0, 0, None))
        return (statistics, counting(amend(found[1], first=marks), scores, jnp.int32(first))), None

    blank = jax.vmap(with_marks)(jnp.zeros((columns, kept), experiment.series.dtype))
    firsts = jnp.arange(0, runs, size, dtype=jnp.uint32)
    statistics, tallies = loops.scan(add, (empty, blank), firsts)[0]
    each = tuple(jax.tree.map(lambda a, k=k: a[k], tallies) for k in range(columns))
    return Findings(statistics, (), each)
