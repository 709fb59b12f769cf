"""A study of a linear truth's own filter, in one kernel that draws, filters and sums.

Such errors have mean zero and their squares are chi-square, so plain sums of their powers lose no
digits, as they could for another estimator.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.entries.graph import Unsupported
from kfjax.inputs.arrays import namespace, to_host
from kfjax.inputs.axes import PerRun, is_marked, select_runs
from kfjax.inputs.series import Series
from kfjax.models.linear import Model
from kfjax.native.primitive import as_kernel
from kfjax.native.tasks import DirectCall, Specialization, Task
from kfjax.simulation.noise import stream_seed
from kfjax.studies.chunks import Errors, Statistics, counts
from kfjax.studies.moments import Moments
from kfjax.studies.one_sweep import filter_errors
from kfjax.studies.trials import Experiment, run_numbers
from kfjax.xla import loops

_MOST_LANES = 16  # a task is filled up to a multiple of this with runs that do not count


def _powers(values: tuple, counted: Array) -> list[Array]:
    """What one run adds to each sum, ``(steps, columns)``, from the values of `filter_errors`."""
    error, variance, nees, degrees = (jnp.where(counted[0], a[..., 0, 0], 0) for a in values)
    return [error, error**2, error**4, nees, nees**2, variance, degrees]


def _judged(model: Model, series: Series, seed: Array, number: Array, wanted: Array) -> tuple:
    """One run's values, and whether it counts."""
    *values, ok = filter_errors(seed, model, series, number)
    return values, counts(wanted & ok, values[0], values[2])


def _on_a_cpu(model: Model, series: Series, seed: Array, number: PerRun, real: PerRun) -> tuple:
    values, counted = _judged(model, series, seed, number.value, real.value)
    return counted.astype(values[0].dtype), *(a[None] for a in _powers(values, counted))


def _statistics(dtype: Any, count: Any, *sums: Any) -> Statistics:
    xp = namespace(sums[0])

    def moments(total: Any, squares: Any = 0) -> Moments:
        mean = total / xp.maximum(count, 1).astype(total.dtype)
        spread = xp.maximum(squares - xp.where(xp.isfinite(total), total * mean, 0), 0)
        parts = (a.astype(dtype) for a in (mean, spread, xp.zeros_like(mean)))
        return Moments(count.astype(np.int32), *parts)

    first, second, fourth, nees, nees_squared, variance, degrees = sums
    pairs = (first, second), (second, fourth), (variance,), (nees, nees_squared), (degrees,)
    return Statistics((Errors(*(moments(*pair) for pair in pairs)),), ((),))


def statistics_on_the_chip(experiment: Experiment, first: Array) -> Statistics:
    """Of the chunk from run `first` on, which a GPU sums step by step; or `Unsupported`.

    Whether a run counts is known only at its end. If one does not, the chunk is summed again.
    """
    numbers, real = run_numbers(experiment, first)
    given = select_runs((experiment.truth, experiment.series), numbers)
    fields, outline = jax.tree.flatten(given, is_leaf=is_marked)
    own = {i: field for i, field in enumerate(fields) if isinstance(field, PerRun)}
    shared = {i: field for i, field in enumerate(fields) if i not in own}

    def one_run(shared: dict, seed: Array, *each: Any) -> tuple[Array, Array]:
        own, number, wanted = jax.tree.map(lambda a: a[None], each)
        model, series = jax.tree.unflatten(outline, map((shared | own).get, range(len(fields))))
        values, counted = _judged(model, series, seed, number, wanted)
        return jnp.concatenate(_powers(values, wanted), 1), counted[0]

    @jax.jit
    def summed(wanted: Array) -> tuple[Array, Array]:
        arguments = (shared, stream_seed(experiment.key, 0)), (own, numbers, wanted)
        traced = as_kernel(one_run, *arguments, len(numbers), experiment.series.steps)
        return traced.results(summed=(True, False))

    found = summed(real)
    sums, counted = loops.cond((found[1] == real).all(), lambda: found, lambda: summed(found[1]))
    n = experiment.truth.state_size
    parts = jnp.split(sums, np.cumsum([n, n, n, 1, 1, n]), 1)
    return _statistics(sums.dtype, counted.sum(), *parts)


def task_by_kernel(experiment: Experiment, how: Specialization) -> Callable | None:
    """A function from a task's first and last runs to their statistics, if there is a kernel."""
    series, blanks = experiment.series, (np.zeros(1, np.uint32), np.zeros(1, bool))
    given = to_host((experiment.truth, series, stream_seed(experiment.key, 0)))
    try:
        call = DirectCall(
            Task(_on_a_cpu, summed=True), (*given, *map(PerRun, blanks)), series.steps, how
        )
        call.kernel()
    except Unsupported:
        return None

    def task(first: int, last: int) -> Statistics:
        places = np.arange(first, last + -(last - first) % _MOST_LANES)
        numbers = np.minimum(places, last - 1)
        sums = call.of_runs(numbers, 2)(len(numbers), (numbers.astype(np.uint32), places < last))
        with np.errstate(all="ignore"):
            return _statistics(series.dtype, *sums)

    return task
