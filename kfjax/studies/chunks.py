"""One chunk of a study: simulate it, estimate it, and reduce it to moments."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler import devices
from kfjax.compiler.xla.fusion import materialize
from kfjax.compiler.xla.modes import kernel_mode
from kfjax.data.axes import select_runs
from kfjax.methods.simulation.noise import Sampler, is_gaussian, stream_seed
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import Layout, axes_of
from kfjax.studies.consistency import (
    certain_and_wrong,
    lost_variances,
    normalized_square,
    read_reported,
)
from kfjax.studies.estimating import own_filter
from kfjax.studies.one_sweep import filter_errors
from kfjax.studies.statistics import Judged, Statistics, reduce_judged
from kfjax.studies.trials import Experiment, Trial, run_numbers, simulate_chunk


class Functions(NamedTuple):
    """The user's, staged: an estimator takes a trial, and a metric an estimate too."""

    estimators: list
    metrics: list


def counts(wanted: Array, error: Array, nees: Array | None) -> Array:
    """Which of the `wanted` runs have errors that are finite, and a NEES if there is to be one."""
    wanted &= jnp.isfinite((error**2).sum((0, 1, 2)))
    return wanted if nees is None else wanted & ~jnp.isnan(nees.sum((0, 1, 2)))


def _judged(columns: Sequence[Array], wanted: Array, ok: Any, has_claims: bool = True) -> Judged:
    counted = counts(wanted, columns[0], None)
    sound = counts(
        wanted if ok is None else wanted & ok, columns[0], columns[2] if has_claims else None
    )
    error, variance, nees, degrees = (a[:, :, 0] for a in columns)
    return Judged(error, variance, nees, degrees, counted, sound)


def judge(trial: Trial, mean: Array, cov: Any, ok: Any) -> Judged:
    """An estimate of these runs, beside their truth. A `cov` of one column is its variances."""
    (steps, size), own_claims = trial.x.shape[1:], np.ndim(cov) == 4
    mean, x = (jnp.moveaxis(a, 0, -1)[:, :, None] for a in (mean.astype(trial.x.dtype), trial.x))
    error = materialize(trial.space.minus(mean, x))
    if cov is None:
        unknown = jnp.full((steps, size, 1, 1), jnp.nan, error.dtype)
        values = error, unknown, unknown[:, :1], unknown[:, :1]
        return _judged(values, trial.counted, ok, has_claims=False)
    cov = jnp.moveaxis(cov, 0, -1) if own_claims else cov[..., None]
    cov = jnp.broadcast_to(cov.astype(error.dtype), (steps, *cov.shape[-3:]))
    reported = read_reported(cov, lost_variances(x) if trial.exact else None)
    nees = normalized_square(reported, error)
    if own_claims:  # a variance of 0 in all runs is judged by the MSE
        nees = jnp.where(certain_and_wrong(reported, error, x), jnp.inf, nees)
    values = error, reported.variance, nees, reported.degrees
    return _judged(values, trial.counted, ok)


def suits_own_filter(
    truth: Any, dropout: Any, sampler: Sampler, states: tuple | None, exact: bool
) -> bool:
    """Whether the truth is one that `one_sweep` can study: linear, whole, on Gaussian noise."""
    plain = truth._has_transition_matrix and not truth._has_correlated_noise and dropout is None
    return plain and not (states or exact) and is_gaussian(sampler)


def _has_a_kernel(experiment: Experiment) -> bool:
    if kernel_mode.value in ("fused", "interpret") or not devices.target().is_host:
        return True
    layout = Layout(None, False, 0, execution_of(experiment.series).sharding)
    return not axes_of(layout.sweeping(experiment.truth, experiment.series), (), ()).why_no_kernel()


@functools.partial(jax.jit, inline=True)
def chunk_statistics(
    experiment: Experiment, staged: Functions, first: Array
) -> tuple[Statistics, Array]:
    """`reduce_judged` for the runs from number `first` on."""
    numbers, real = run_numbers(experiment, first)
    alone = [getattr(each, "func", None) for each in staged.estimators] == [own_filter]
    drawn = experiment.truth, experiment.dropout, experiment.sampler
    suits = suits_own_filter(*drawn, experiment.states, experiment.exact)
    if staged.metrics or not (alone and suits and _has_a_kernel(experiment)):
        trial = simulate_chunk(experiment, first)
        judged = [
            judge(trial, *found)._replace(metrics=tuple(m(trial, found) for m in staged.metrics))
            for found in (estimator(trial) for estimator in staged.estimators)
        ]
        return reduce_judged(judged, experiment.measures, real, trial.noise)
    model, series = select_runs((experiment.truth, experiment.series), numbers)
    *values, ok = filter_errors(stream_seed(experiment.key, 0), model, series, numbers)
    return reduce_judged([_judged(values, real, ok)], experiment.measures, real)
