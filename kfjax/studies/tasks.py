"""A study's runs in one compiled program, a task of several chunks at a time.

A linear truth's own filter has one kernel that draws, filters and sums. Its errors have mean zero
and their squares are chi-square, so plain sums of their powers lose no digits, as they could for
another estimator.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import Specialization, Task, TracedRuns, compile, has_checked_kernels
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.programs import compiled
from kfjax.core.records import amend
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import namespace, to_host, to_jax
from kfjax.data.axes import Field, PerRun, is_marked, select_runs
from kfjax.data.series import Series
from kfjax.methods.simulation.noise import stream_seed
from kfjax.models.linear import Model
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.chunks import offer_numbers
from kfjax.runtime.host_runs import host_runs
from kfjax.runtime.plan import Route, StudyPlan
from kfjax.studies.chunks import Functions, chunk_statistics, counts, filter_errors
from kfjax.studies.findings import Findings
from kfjax.studies.measures import Measures, after_burn_in, group_squares
from kfjax.studies.statistics import (
    ColumnMoments,
    Moments,
    StateMoments,
    Statistics,
    merge_statistics,
    scores_of,
    summarize,
)
from kfjax.studies.tally import Tally, count, with_marks
from kfjax.studies.trials import Experiment, run_numbers

_MOST_LANES = 16  # a task is filled up to a multiple of this with runs that do not count


def _powers(values: Sequence[Array], counted: Array, measures: Measures) -> list[Array]:
    """What one run adds to each sum, ``(steps, columns)``, from the values of `filter_errors`."""
    error, variance, nees, degrees = (jnp.where(counted[0], a[..., 0, 0], 0) for a in values)
    powers = [error, error**2, error**4, nees, nees**2, variance, degrees]
    wide = _of_several_states(measures)
    return powers + ([group_squares(wide, error**2) ** 2] if wide else [])


def _of_several_states(measures: Measures) -> list[tuple[int, ...]]:
    return [group for group in measures.groups if len(group) > 1]


def _score(error: Array, counted: Array, measures: Measures) -> Array | None:
    """One run's score in each group, ``(1, groups)``."""
    if not measures.groups:
        return None
    squares = group_squares(measures.groups, error[..., 0, 0] ** 2)
    return jnp.where(counted[0], after_burn_in(squares, measures.burn_in), jnp.inf)


def _judged(model: Model, series: Series, seed: Array, number: Array, wanted: Array) -> tuple:
    """One run's values, whether it counts, and whether it is also ok."""
    *values, ok = filter_errors(seed, model, series, number)
    counted = counts(wanted, values[0], values[2])
    return values, counted, counted & ok


def _on_a_cpu(
    model: Model, series: Series, seed: Array, measures: Measures, number: PerRun, real: PerRun
) -> tuple:
    values, counted, sound = _judged(model, series, seed, number.value, real.value)
    powers = (a[None] for a in _powers(values, counted, measures))
    flags = (a.astype(values[0].dtype) for a in (counted, sound))
    return *flags, *powers, _score(values[0], counted, measures)


def _statistics(
    dtype: np.dtype, measures: Measures, real: Any, runs: PyTree, sums: PyTree, score: Any
) -> tuple[Statistics, Any]:
    """What `reduce_judged` gives, from sums. `runs` are how many count, and how many are ok."""
    xp, (count, sound) = namespace(sums[0]), (a.astype(np.int32) for a in runs)

    def moments(total: AnyArray, squares: AnyArray | int = 0) -> Moments:
        mean = total / xp.maximum(count, 1).astype(total.dtype)
        spread = xp.maximum(squares - xp.where(xp.isfinite(total), total * mean, 0), 0)
        return Moments(count, *(a.astype(dtype) for a in (mean, spread, xp.zeros_like(mean))))

    first, second, fourth, nees, nees_squared, variance, degrees, *wide = sums
    pairs = (first, second), (second, fourth), (variance,), (nees, nees_squared)
    ranks = moments(degrees)._replace(runs=sound)
    errors = (StateMoments._make([*(moments(*pair) for pair in pairs), ranks]),)
    if score is None:
        return Statistics(errors), xp.zeros((0, len(real)), dtype)
    places = _of_several_states(measures)
    squares = [
        wide[0][:, places.index(group)] if group in places else fourth[:, group[0]]
        for group in measures.groups
    ]
    by_step = moments(group_squares(measures.groups, second), xp.stack(squares, 1))
    score = np.ascontiguousarray(score.T) if xp is np else score.T
    counted = xp.isfinite(score) & real[None]
    overall = summarize(score[None], counted[None])
    columns = ColumnMoments(by_step._replace(runs=overall.runs), overall)
    statistics = Statistics(errors, jax.tree.map(lambda a: a[None], columns))
    return statistics, scores_of(score, counted, real)


def statistics_on_the_chip(
    experiment: Experiment, first: Array, hopeful: bool
) -> tuple[Statistics, Array]:
    """The statistics of the chunk from run `first` on, which a GPU sums step by step.

    Whether a run counts is known only at its end. If one does not, the chunk is summed again.
    A GPU stops at that branch for the host to decide, so a `hopeful` program leaves it out. Its
    statistics are right only if they count every run.
    """
    numbers, real = run_numbers(experiment, first)
    problem = select_runs((experiment.truth, experiment.series), numbers)
    fields, outline = jax.tree.flatten(problem, is_leaf=is_marked)
    per_run = {i: field for i, field in enumerate(fields) if isinstance(field, PerRun)}
    shared = {i: field for i, field in enumerate(fields) if i not in per_run}

    def one_run(shared: dict[int, Field], seed: Array, measures: Measures, *of_run: Any) -> tuple:
        per_run, number, wanted = jax.tree.map(lambda a: a[None], of_run)
        model, series = jax.tree.unflatten(outline, map((shared | per_run).get, range(len(fields))))
        values, counted, sound = _judged(model, series, seed, number, wanted)
        powers = jnp.concatenate(_powers(values, wanted, measures), 1)
        score = _score(values[0], counted, measures)
        return powers, (counted[0], sound[0], score if score is None else score[0])

    @jax.jit
    def summed(wanted: Array) -> tuple:
        common = shared, stream_seed(experiment.key, 0), experiment.measures
        by_run = per_run, numbers, wanted
        axes = TracedRuns(common, by_run, experiment.series.steps, (True, False))
        return compile(one_run, axes)()

    totals = summed(real)
    if not hopeful:  # the second pass gives all the results again, so that one kernel serves both
        once, counted = totals, totals[1][0]
        totals = loops.cond((counted == real).all(), lambda: once, lambda: summed(counted))
    sums, (counted, sound, score) = totals
    n = experiment.truth.state_size
    widths = (
        [n, n, n, 1, 1, n, 1] if _of_several_states(experiment.measures) else [n, n, n, 1, 1, n]
    )
    parts = jnp.split(sums, np.cumsum(widths), 1)
    runs = counted.sum(), sound.sum()
    return _statistics(sums.dtype, experiment.measures, real, runs, parts, score)


def task_by_kernel(experiment: Experiment, specialization: Specialization) -> Callable | None:
    """A function from a task's first and last runs to their statistics, if there is a kernel."""
    measures = experiment.measures
    series, blanks = experiment.series, (np.zeros(1, np.uint32), np.zeros(1, bool))
    shared = to_host((experiment.truth, series, stream_seed(experiment.key, 0), measures))
    summed = 9 + bool(_of_several_states(measures))  # the counts, and the powers
    axes = host_runs((*shared, *map(PerRun, blanks)), specialization, 1, series.steps)
    if (kernel := compile(Task(_on_a_cpu, summed=summed), axes).kernel) is None:
        return None

    def task(first: int, last: int) -> tuple[Statistics, np.ndarray]:
        places = np.arange(first, last + -(last - first) % _MOST_LANES)
        numbers, real = np.minimum(places, last - 1), places < last
        of_task = kernel.of_runs(numbers, later=2)
        count, sound, *sums, score = of_task(numbers.astype(np.uint32), real)
        with np.errstate(all="ignore"):
            return _statistics(series.dtype, measures, real, (count, sound), sums, score)

    return task


@functools.partial(jax.jit, inline=True, static_argnames=("on_chip", "hopeful"))
def _of_a_chunk(
    experiment: Experiment, staged: Functions, first: Array, on_chip: bool, hopeful: bool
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
    first: Array,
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

    def add(so_far: tuple[Statistics, Tally], first: Array) -> tuple[tuple, None]:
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
