"""The moments of a study's runs, in NumPy or JAX, merged chunk by chunk without losing digits."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.core.linalg.factors import safe_sqrt
from kfjax.core.linalg.summation import add_compensated
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import namespace
from kfjax.studies.measures import Measured, Measures, measure, measured, side_by_side


class Moments(NamedTuple):
    """A count, a mean, and the sum of squares about that mean."""

    runs: Array
    mean: Array
    squares: Array
    carry: Array  # what rounding took from the mean, as in Kahan's sum

    def average(self) -> Array:
        """The mean; NaN of no runs."""
        return namespace(self.mean).where(self.runs > 0, self.mean, np.nan)

    def stderr(self) -> Array:
        """The standard error of the mean; NaN of fewer than two runs."""
        xp, runs = namespace(self.mean), self.runs.astype(self.mean.dtype)
        variance = self.squares / xp.maximum(runs * (runs - 1), 1)
        return xp.where(runs > 1, np.sqrt(variance) if xp is np else safe_sqrt(variance), np.nan)


def summarize(values: Array, counted: Array) -> Moments:
    """The moments over the last axis, the lanes, where `counted`. One lane stands for all.

    `counted` has the lanes alone, or as many axes as the values.
    """
    xp, runs = namespace(values), counted.sum(-1, dtype=np.int32)
    if values.shape[-1] == 1:
        mean = xp.where(runs > 0, values[..., 0], 0)
        return Moments(runs, mean, xp.zeros_like(mean), xp.zeros_like(mean))
    keep = counted.reshape((1,) * (values.ndim - counted.ndim) + counted.shape)
    mean = xp.where(keep, values, 0).sum(-1) / xp.maximum(runs, 1).astype(values.dtype)
    squares = (xp.where(keep, values - mean[..., None], 0) ** 2).sum(-1)
    return Moments(runs, mean, squares, xp.zeros_like(mean))


def merge(a: Moments, b: Moments) -> Moments:
    """Chan's update. An infinite mean, such as a diffuse filter's variance, stays infinite."""
    xp, runs = namespace(a.mean), a.runs + b.runs
    share = b.runs.astype(a.mean.dtype) / xp.maximum(runs, 1).astype(a.mean.dtype)
    finite = xp.isfinite(a.mean + b.mean)
    gap = xp.where(finite, b.mean - a.mean, 0)
    mean, carry = add_compensated(a.mean, a.carry, share * gap)
    squares = a.squares + b.squares + gap**2 * share * a.runs.astype(share.dtype)
    return Moments(runs, xp.where(finite, mean, a.mean + b.mean), squares, carry)


class Judged(NamedTuple):
    """An estimate beside the truth, with the runs last. Claims that all runs share have one."""

    error: Array  # (T, n, runs)
    variance: Array
    nees: Array  # (T, 1, runs)
    degrees: Array
    counted: Array  # (runs,); those that have an estimate
    sound: Array  # those of them that are ok, and have a NEES if there is to be one
    metrics: tuple = ()


class StateMoments(NamedTuple):
    """The moments of one estimator's errors, over the runs that have each figure."""

    error: Moments
    squared: Moments
    variance: Moments
    nees: Moments
    degrees: Moments  # of the runs that did not fail, whose covariances alone have a sure rank


class ColumnMoments(NamedTuple):
    by_step: Moments
    score: Moments


class Statistics(NamedTuple):
    """All that a study sums."""

    errors: tuple[StateMoments, ...]
    measures: ColumnMoments | None = None  # a row for each estimator
    # The states' squared errors and then the measures, less another's, for each of `pairs_of`.
    pairs: ColumnMoments | None = None
    noise: Moments | None = None


def pairs_of(estimators: int) -> list[tuple[int, int]]:
    """Each estimator with each earlier one."""
    return [(i, j) for i in range(estimators) for j in range(i)]


def merge_statistics(a: Statistics, b: Statistics) -> Statistics:
    return jax.tree.map(merge, a, b, is_leaf=lambda node: isinstance(node, Moments))


def _summarize_columns(columns: Measured) -> ColumnMoments:
    return ColumnMoments(*(summarize(a, columns.counted) for a in columns[:2]))


def _stack(trees: Iterable[PyTree]) -> Any:
    return jax.tree.map(lambda *a: namespace(a[0]).stack(a), *trees)


def _row(tree: PyTree, index: AnyArray | int) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


def _summarize_pairs(columns: Measured) -> ColumnMoments:
    """The moments of each pair's gap, in one loop. `columns` lead with the estimators."""

    def of_pair(pair: Sequence[int]) -> ColumnMoments:
        first, second = _row(columns, pair[0]), _row(columns, pair[1])
        gaps = first.by_step - second.by_step, first.score - second.score
        return _summarize_columns(Measured(*gaps, first.counted & second.counted))

    pairs = pairs_of(len(columns.score))
    if namespace(columns.score) is np or len(pairs) == 1:
        return _stack(map(of_pair, pairs))
    return loops.scan(lambda _, pair: (None, of_pair(pair)), None, np.array(pairs, np.int32))[1]


def scores_of(score: AnyArray, counted: AnyArray, real: AnyArray) -> Any:
    """Scores ``(columns, runs)``: infinite for a run without one, and 0 for a chunk's filler."""
    xp = namespace(score)
    return xp.where(real[None], xp.where(counted, score, np.inf), 0)


def reduce_judged(
    judged: Sequence[Judged], measures: Measures, real: AnyArray, noise: Moments | None = None
) -> tuple[Statistics, Any]:
    """The statistics of a chunk, and the scores of its runs: each estimator's measures in turn."""
    xp, errors, alike = namespace(judged[0].error), [], []
    for estimate in judged:
        squared = estimate.error**2
        values = estimate.error, squared, estimate.variance, estimate.nees, estimate.degrees
        claimed = estimate.sound | (estimate.counted & ~xp.isnan(estimate.nees.sum((0, 1))))
        runs = estimate.counted, estimate.counted, claimed, claimed, estimate.sound
        errors.append(StateMoments(*map(summarize, values, runs)))
        alike.append((squared, estimate.metrics, estimate.counted))

    def of_an_estimator(squared: AnyArray, metrics: tuple[Array, ...], counted: AnyArray) -> tuple:
        columns = measure(measures, squared, metrics, counted)
        scores = (
            scores_of(columns.score[0], columns.counted[0], real) if columns else squared[0, :0]
        )
        compared = None
        if len(judged) > 1:
            states = measured(squared, counted, measures.burn_in)
            compared = side_by_side([states, columns]) if columns else states
        return columns and _summarize_columns(columns), scores, compared

    if xp is np:
        columns, scores, compared = _stack(of_an_estimator(*estimate) for estimate in alike)
    else:  # compiled once for all
        columns, scores, compared = jax.vmap(of_an_estimator)(*_stack(alike))
    statistics = Statistics(tuple(errors), columns, compared and _summarize_pairs(compared), noise)
    return statistics, scores.reshape(len(judged) * scores.shape[1], len(real))
