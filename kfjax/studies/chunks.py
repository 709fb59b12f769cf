"""One chunk of a study: simulate it, estimate it, and reduce it to moments."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.batching.runs import Layout, why_not_in_a_kernel
from kfjax.inputs.axes import select_runs
from kfjax.kalman.nonlinear.linearization import wrap
from kfjax.models.linear import Model
from kfjax.simulation.noise import is_gaussian, stream_seed
from kfjax.studies.consistency import (
    certain_and_wrong,
    lost_variances,
    normalized_square,
    read_reported,
)
from kfjax.studies.estimating import own_filter
from kfjax.studies.moments import Moments, summarize
from kfjax.studies.one_sweep import filter_errors
from kfjax.studies.results import Difference, Study
from kfjax.studies.trials import Experiment, Trial, run_numbers, simulate_chunk
from kfjax.xla.fusion import materialize
from kfjax.xla.modes import kernel_mode, target


class Errors(NamedTuple):
    """One estimator's moments."""

    error: Moments
    squared: Moments
    variance: Moments
    nees: Moments
    degrees: Moments


class Statistics(NamedTuple):
    """The moments of each estimator, and of each pair's difference by step and on average."""

    errors: tuple[Errors, ...]
    pairs: tuple[tuple[tuple[Moments, Moments], ...], ...]
    noise: Moments | None = None


def _summarize_errors(
    counted: Array, error: Array, variance: Array, nees: Array, degrees: Array
) -> tuple[Errors, Array, Array]:
    """One estimator's moments; and for pairing, its squared errors and the runs that count."""
    squared = error**2
    values = (error, squared, variance, nees, degrees)
    return Errors(*(summarize(a[:, :, 0], counted) for a in values)), squared[:, :, 0], counted


def counts(wanted: Array, error: Array, nees: Array | None) -> Array:
    """Which of the `wanted` runs have errors that are finite, and a NEES if there is to be one."""
    wanted &= jnp.isfinite((error**2).sum((0, 1, 2)))
    return wanted if nees is None else wanted & ~jnp.isnan(nees.sum((0, 1, 2)))


def _judge(trial: Trial, mean: Array, cov: Any, ok: Any) -> tuple[Errors, Array, Array]:
    """`_summarize_errors` for an estimate of these runs."""
    steps, size = trial.x.shape[1:]
    mean, x = (jnp.moveaxis(a, 0, -1)[:, :, None] for a in (mean.astype(trial.x.dtype), trial.x))
    error = materialize(wrap(mean - x, trial.periodic))
    counted = trial.counted if ok is None else trial.counted & ok
    if cov is None:
        unknown = jnp.full((steps, size, 1, 1), jnp.nan, error.dtype)
        return _summarize_errors(
            counts(counted, error, None), error, unknown, unknown[:, :1], unknown[:, :1]
        )
    cov = jnp.moveaxis(cov, 0, -1) if cov.ndim == 4 else cov[..., None]
    cov = jnp.broadcast_to(cov.astype(error.dtype), (steps, *cov.shape[-3:]))
    reported = read_reported(cov, lost_variances(x) if trial.exact else None)
    nees = normalized_square(reported, error)
    if cov.shape[-1] > 1:  # a variance of 0 in all runs is judged by the MSE
        nees = jnp.where(certain_and_wrong(reported, error, x), jnp.inf, nees)
    return _summarize_errors(
        counts(counted, error, nees), error, reported.variance, nees, reported.degrees
    )


def reduce_chunk(trial: Trial, estimates: list[tuple]) -> Statistics:
    """The moments of one chunk."""
    errors, squares, counted = zip(*(_judge(trial, *result) for result in estimates), strict=True)

    def pair(i: int, j: int) -> tuple[Moments, Moments]:
        gap, both = squares[i] - squares[j], counted[i] & counted[j]
        return summarize(gap, both), summarize(gap.mean(0), both)

    pairs = tuple(tuple(pair(i, j) for j in range(i)) for i in range(len(errors)))
    return Statistics(errors, pairs, trial.noise)


def is_own_filter(experiment: Experiment, estimators: list) -> bool:
    """Whether it is a linear truth's own filter of all its states, on Gaussian noise."""
    truth, own = experiment.truth, getattr(estimators[0], "func", None) is own_filter
    plain = isinstance(truth, Model) and truth.C is None and experiment.dropout is None
    whole = not (experiment.states or experiment.exact)
    return own and len(estimators) == 1 and plain and whole and is_gaussian(experiment.sampler)


def _has_a_kernel(experiment: Experiment) -> bool:
    if kernel_mode.value in ("fused", "interpret") or target() != "cpu":
        return True
    layout = Layout(None, False, 0, experiment.series.sharding)
    return not why_not_in_a_kernel(layout.sweeping(experiment.truth, experiment.series), ())


@functools.partial(jax.jit, inline=True)
def chunk_statistics(experiment: Experiment, estimators: list, first: Array) -> Statistics:
    """The moments of the runs from number `first` on, for staged estimators."""
    if not (is_own_filter(experiment, estimators) and _has_a_kernel(experiment)):
        trial = simulate_chunk(experiment, first)
        return reduce_chunk(trial, [estimator(trial) for estimator in estimators])
    numbers, counted = run_numbers(experiment, first)
    model, series = select_runs((experiment.truth, experiment.series), numbers)
    error, variance, nees, degrees, ok = filter_errors(
        stream_seed(experiment.key, 0), model, series, numbers
    )
    errors = _summarize_errors(counts(counted & ok, error, nees), error, variance, nees, degrees)[0]
    return Statistics((errors,), ((),))


def conclude(
    statistics: Statistics, runs: Array, *, switching: bool
) -> tuple[tuple[Study, ...], tuple]:
    """Each estimator's study, and each pair's difference."""
    power = jnp.ones(1, jnp.float32) if statistics.noise is None else statistics.noise.average()

    def study(errors: Errors) -> Study:
        return Study(
            mse=errors.squared.average(),
            mse_stderr=errors.squared.stderr(),
            bias=errors.error.average(),
            bias_stderr=errors.error.stderr(),
            variance=errors.variance.average(),
            nees=errors.nees.average()[:, 0],
            nees_stderr=errors.nees.stderr()[:, 0],
            degrees=errors.degrees.average()[:, 0],
            runs=runs.astype(jnp.int32),
            failed=runs.astype(jnp.int32) - errors.error.runs,
            _noise_power=jnp.stack([power.min(), power.max()]),
            _switching=switching,
        )

    def difference(by_step: Moments, overall: Moments) -> Difference:
        return Difference(by_step.average(), by_step.stderr(), overall.average(), overall.stderr())

    differences = tuple(tuple(difference(*pair) for pair in row) for row in statistics.pairs)
    return tuple(map(study, statistics.errors)), differences
