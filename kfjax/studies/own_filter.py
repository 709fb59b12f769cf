"""A study of a linear truth's own filter on a CPU: one kernel draws, filters and sums each task.

Such errors have mean zero and their squares are chi-square, so plain sums of their powers lose no
digits, as they could for another estimator.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.entries.graph import Unsupported
from kfjax.inputs.arrays import to_host
from kfjax.inputs.axes import PerRun
from kfjax.inputs.series import Series
from kfjax.models.linear import Model
from kfjax.native.tasks import DirectCall, Specialization, Task
from kfjax.simulation.noise import stream_seed
from kfjax.studies.chunks import Errors, Experiment, Statistics, counts
from kfjax.studies.moments import Moments
from kfjax.studies.one_sweep import filter_errors

_MOST_LANES = 16  # a task is filled up to a multiple of this with runs that do not count


def _powers(model: Model, series: Series, seed: Array, number: PerRun, real: PerRun) -> tuple:
    """What one run adds to each sum."""
    error, variance, nees, degrees, ok = filter_errors(seed, model, series, number.value)
    counted = counts(real.value & ok, error, nees)

    def of(values: Array, *powers: int) -> list[Array]:
        kept = jnp.where(counted[0], values[None, ..., 0, 0], 0)
        return [kept**power for power in powers]

    return (
        counted.astype(error.dtype),
        *of(error, 1, 2, 4),
        *of(nees, 1, 2),
        *of(variance, 1),
        *of(degrees, 1),
    )


def _statistics(dtype: Any, count: Any, *sums: np.ndarray) -> Statistics:
    runs: Any = np.int32(count)

    def moments(total: np.ndarray, squares: Any = 0) -> Moments:
        mean = total / max(count, 1)
        spread = np.maximum(squares - np.where(np.isfinite(total), total * mean, 0), 0)
        return Moments(runs, *(a.astype(dtype) for a in (mean, spread, np.zeros_like(mean))))

    first, second, fourth, nees, nees_squared, variance, degrees = sums
    pairs = (first, second), (second, fourth), (variance,), (nees, nees_squared), (degrees,)
    return Statistics((Errors(*(moments(*pair) for pair in pairs)),), ((),))


def task_by_kernel(experiment: Experiment, how: Specialization) -> Callable | None:
    """A function from a task's first and last runs to their statistics, if there is a kernel."""
    series, blanks = experiment.series, (np.zeros(1, np.uint32), np.zeros(1, bool))
    given = to_host((experiment.truth, series, stream_seed(experiment.key, 0)))
    try:
        call = DirectCall(
            Task(_powers, summed=True), (*given, *map(PerRun, blanks)), series.steps, how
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
