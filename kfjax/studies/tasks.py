"""A study's runs in one compiled program, a task of several chunks at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import has_checked_kernels
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.programs import compiled
from kfjax.core.records import amend
from kfjax.data.arrays import to_jax
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.chunks import offer_numbers
from kfjax.runtime.plan import Route, StudyPlan
from kfjax.studies.chunks import Functions, chunk_statistics
from kfjax.studies.findings import Findings
from kfjax.studies.own_filter import statistics_on_the_chip
from kfjax.studies.statistics import Statistics, merge_statistics
from kfjax.studies.tally import Tally, count, with_marks
from kfjax.studies.trials import Experiment


@functools.partial(jax.jit, inline=True, static_argnames=("on_chip", "hopeful"))
def _of_a_chunk(
    experiment: Experiment, staged: Functions, first: Any, on_chip: bool, hopeful: bool
) -> tuple:
    if on_chip:
        return statistics_on_the_chip(experiment, first, hopeful)
    return chunk_statistics(experiment, staged, first)


def can_sum_on_the_chip(plan: StudyPlan, staged: Functions, experiment: Experiment) -> bool:
    """Whether a GPU has the kernel and may use it. Without it, so large a chunk would not fit."""
    flags = {"on_chip": True, "hopeful": plan.route is not Route.TRACED}
    return has_checked_kernels(_of_a_chunk.trace(experiment, staged, np.uint32(0), **flags).jaxpr)


def _add_runs(
    staged: Functions,
    experiment: Experiment,
    statistics: Statistics,
    first: Any,
    *,
    chunks: int,
    on_chip: bool,
    hopeful: bool,
) -> tuple[Statistics, Array]:
    """Add the runs from `first` up to `experiment.runs`, which fill at most so many `chunks`.

    Their scores come too, with zeros for the rest.
    """
    flags = {"on_chip": on_chip, "hopeful": hopeful}
    scores = _of_a_chunk.eval_shape(experiment, staged, first, **flags)[1]

    def with_chunk(statistics: Statistics, start: Array) -> tuple[Statistics, Array]:
        of_chunk, scores = _of_a_chunk(experiment, staged, start, **flags)
        return merge_statistics(statistics, of_chunk), lax.stop_gradient(scores)

    def add(statistics: Statistics, index: Array) -> tuple[Statistics, Array]:
        needed = (experiment.runs - first + (experiment.chunk - 1)) // experiment.chunk
        return loops.cond(
            index < needed,
            lambda: with_chunk(statistics, first + index * experiment.chunk),
            lambda: (statistics, jnp.zeros_like(scores)),
        )

    if chunks == 1:  # a GPU would stop at the loop and at the branch, for the host to decide
        statistics, only = with_chunk(statistics, first)
        by_chunk = only[None]
    else:
        statistics, by_chunk = loops.scan(add, statistics, jnp.arange(chunks, dtype=jnp.uint32))
    results = statistics, by_chunk.swapaxes(0, 1).reshape(len(scores), chunks * experiment.chunk)
    return meshes.constrain(results, execution_of(experiment.series).sharding, split=False)


def _program(
    plan: StudyPlan, staged: Functions, experiment: Experiment, hopeful: bool = False
) -> tuple[Callable, Any, int]:
    """`_add_runs` of an experiment, statistics and a first run; no statistics; and the columns."""
    operands = experiment, staged, np.uint32(0)
    flags = {"on_chip": plan.on_chip, "hopeful": hopeful}
    shapes, scores = _of_a_chunk.eval_shape(*operands, **flags)
    offer_numbers(experiment.truth, _of_a_chunk, *operands, **flags)
    static = {"chunks": (plan.task or 0) // experiment.chunk, **flags}
    program = functools.partial(compiled(_add_runs, plan.effort), staged, **static)
    return program, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes), len(scores)


def compiled_task(
    plan: StudyPlan, staged: Functions, experiment: Experiment, hopeful: bool = False
) -> Callable:
    """A function from a task's first and last runs to their statistics and scores.

    For `hopeful`, see `statistics_on_the_chip`.
    """
    program, empty, _ = _program(plan, staged, experiment, hopeful)
    if plan.route is Route.ON_DEVICE and execution_of(experiment.series).sharding is None:
        empty = to_jax(empty)  # once, and not for each task
    return lambda first, last: program(
        amend(experiment, runs=np.uint32(last)), empty, np.uint32(first)
    )


def all_tasks_traced(
    plan: StudyPlan, staged: Functions, experiment: Experiment, kept: int
) -> Findings:
    """The whole study as part of a user's own program, which has no host to keep the tallies."""
    (program, empty, columns), runs = _program(plan, staged, experiment), plan.runs or 0
    if runs <= (size := plan.task or runs):
        statistics, scores = program(experiment, empty, np.uint32(0))
        return Findings(statistics, (), tuple(Tally(row[:runs]) for row in scores))

    def add(so_far: tuple, first: Array) -> tuple[tuple, None]:
        statistics, scores = program(experiment, so_far[0], first)
        scores = jnp.where(first + jnp.arange(size, dtype=jnp.uint32)[None] < runs, scores, jnp.nan)
        marks = jnp.where(first == 0, jnp.sort(scores[:, :kept]), so_far[1].first)
        counting = jax.vmap(count, (0, 0, None))
        return (statistics, counting(amend(so_far[1], first=marks), scores, jnp.int32(first))), None

    blank = jax.vmap(with_marks)(jnp.zeros((columns, kept), experiment.series.dtype))
    firsts = jnp.arange(0, runs, size, dtype=jnp.uint32)
    statistics, tallies = loops.scan(add, (empty, blank), firsts)[0]
    by_column = tuple(jax.tree.map(lambda a, k=k: a[k], tallies) for k in range(columns))
    return Findings(statistics, (), by_column)
