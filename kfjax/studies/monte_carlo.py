"""Monte Carlo studies, in chunks of runs."""

import functools
import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from kfjax.batching import meshes
from kfjax.batching.meshes import read_mesh
from kfjax.inputs.arrays import ArrayLike, is_traced, read_array, read_count
from kfjax.inputs.records import amend
from kfjax.inputs.types import KeyLike, SeriesLike
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.reports import progress as progress_bar
from kfjax.simulation.noise import Sampler, read_key, read_noise
from kfjax.studies.checkpoint import Checkpoint
from kfjax.studies.chunks import (
    Experiment,
    Statistics,
    accepts,
    conclude,
    estimate,
    reduce_chunk,
    simulate_chunk,
)
from kfjax.studies.moments import Moments, merge
from kfjax.studies.results import Comparison
from kfjax.studies.simulate import read_truth
from kfjax.xla import tuning

_SAVE_EVERY = 2.0  # seconds
_STRETCH = 4_000_000  # steps of all runs, between two updates of the bar


def _merge_statistics(a: Statistics, b: Statistics) -> Statistics:
    return jax.tree.map(merge, a, b, is_leaf=lambda node: isinstance(node, Moments))


@functools.partial(jax.jit, inline=True)
def _chunk_statistics(experiment: Experiment, index: Array) -> Statistics:
    trial = simulate_chunk(experiment, index)
    return reduce_chunk(trial, [estimate(each, trial) for each in experiment.estimators])


@functools.partial(jax.jit, static_argnames="count")
def _compiled(
    experiment: Experiment, statistics: Statistics, first: Any, last: Any, count: int
) -> Statistics:
    """Add the chunks from `first` up to `last`, of which there are at most `count`."""

    def add(offset: Array, statistics: Statistics) -> Statistics:
        index = (first + offset).astype(jnp.int32)
        grown = lambda: _merge_statistics(statistics, _chunk_statistics(experiment, index))  # noqa: E731
        return lax.cond(index < last, grown, lambda: statistics)

    statistics = lax.fori_loop(0, count, add, statistics)
    return meshes.constrain(statistics, experiment.series.sharding, split=False)


def _on_the_host(
    experiment: Experiment, statistics: Any, first: Any, last: Any, count: int
) -> Statistics:
    """The same for an estimator that JAX cannot trace, which is given NumPy arrays."""
    for index in range(first, last):
        trial = jax.jit(simulate_chunk)(experiment, np.int32(index))
        arrays = jax.tree.map(np.array, trial)
        result = jax.jit(reduce_chunk)(trial, [estimate(e, arrays) for e in experiment.estimators])
        statistics = (
            result if statistics is None else jax.jit(_merge_statistics)(statistics, result)
        )
    return statistics


def _start(experiment: Experiment) -> tuple[Callable, Any]:
    """How to add chunks, and the statistics of none. Mistakes in an estimator show up here."""
    try:
        shapes = _chunk_statistics.eval_shape(experiment, np.int32(0))
    except (AttributeError, IndexError, TypeError, ValueError):
        # NumPy code fails on tracers in many ways. A real mistake comes up again on the host.
        if is_traced(experiment) or experiment.estimators == (None,):
            raise
        return _on_the_host, None
    return _compiled, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)


def _run(experiment: Experiment, runs: int, names: list, path: Any, show: bool) -> Statistics:
    add, statistics = _start(experiment)
    total, chunk = math.ceil(runs / experiment.chunk), experiment.chunk
    if path is None and not show:
        # Rounded up, so that most numbers of runs share one compiled program.
        return add(experiment, statistics, 0, total, 32 ** math.ceil(math.log(total + 0.5, 32)))

    stretch = math.ceil(_STRETCH / (chunk * experiment.series.steps))
    done, statistics = 1, add(experiment, statistics, 0, 1, stretch)
    checkpoint = None if path is None else Checkpoint(path, experiment, names, statistics)
    if checkpoint is not None:
        done, statistics = checkpoint.restore(statistics)
        checkpoint.store(done, statistics)
    if is_traced(statistics):
        return add(experiment, statistics, done, total, total)
    saved = time.monotonic()
    with progress_bar.bar(show, runs, "run", min(done * chunk, runs)) as bar:
        while done < total:
            last = min(done + stretch, total)
            done, statistics = (
                last,
                jax.block_until_ready(add(experiment, statistics, done, last, stretch)),
            )
            bar.update(min(done * chunk, runs) - bar.n)
            if checkpoint and (done == total or time.monotonic() > saved + _SAVE_EVERY):
                checkpoint.store(done, statistics)
                saved = time.monotonic()
    return statistics


def _read_estimators(estimator: Any, dropout: Any) -> dict[Any, Callable | None]:
    named = dict(estimator) if isinstance(estimator, Mapping) else {None: estimator}
    if not named or not all(each is None or callable(each) for each in named.values()):
        raise ValueError(
            f"estimator is {estimator!r:.60}; expected a function of y, or a dict of them by name."
        )
    for each in named.values():
        if each is not None and dropout is not None and not accepts(each, "mask"):
            raise ValueError(
                "estimator must take mask= when there is dropout, as in "
                "lambda y, mask: kf.smooth(model, y, mask=mask)."
            )
    return named


def _read_dropout(dropout: Any, sensors: int) -> Any:
    rate = read_array("dropout", dropout)
    inside = is_traced(rate) or ((np.asarray(rate) >= 0) & (np.asarray(rate) <= 1)).all()
    if not inside or rate.shape not in ((), (sensors,)):
        raise ValueError(f"dropout is {dropout!r}; expected one or {sensors} rates from 0 to 1.")
    return rate.astype(np.float32) if is_traced(rate) or np.any(np.asarray(rate)) else None


def monte_carlo(
    key: KeyLike,
    truth: Model | NonlinearModel | ContinuousModel,
    *,
    runs: int,
    steps: int | None = None,
    estimator: Callable | Mapping[Any, Callable | None] | None = None,
    u: SeriesLike | None = None,
    noise: str | Sampler = "gaussian",
    dropout: ArrayLike = 0.0,
    times: SeriesLike | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Simulate, estimate and reduce to a `Study`: ``mse[t] = mean over runs of (x̂[t] − x[t])²``.

    Args:
        key: A JAX key or an integer seed. The runs are those that `simulate` gives for it.
        truth: The model that makes the data.
        runs: How many trajectories. Memory does not grow with it.
        steps: T, the number of steps.
        estimator: A function from y, ``(chunk, T, m)``, to an estimate, a pair (mean, cov) or an
            array of means; by default the truth's own filter. It is also passed `u=` if it takes
            that, and `mask=` if there is dropout. A dict of them by name gives a `Comparison` on
            the same noise.
        u: Known inputs, as in `filter`.
        noise: The law of the noise, as in `simulate`.
        dropout: The chance that a reading is lost; one for all sensors, or one for each.
        times: The grid for a continuous model, as in `simulate`.
        chunk: How many runs to hold at once. It changes nothing beyond rounding.
        mesh: A `jax.sharding.Mesh` to spread each chunk over.
        checkpoint: A file to keep the progress in. The same call then goes on from it.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        A `Study`; for a dict of estimators, a `Comparison`.

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 5.4.

    Example:
        >>> study = kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50)
        >>> study.mse.shape, study.consistent
        ((50, 2), True)
    """
    key, sampler, runs = read_key(key), read_noise(noise), read_count("runs", runs, 1)
    if runs >= 2**31:
        raise ValueError(f"runs is {runs}; expected fewer than 2**31.")
    model, series, _ = read_truth("monte_carlo", truth, steps, times, runs, u)
    dropout = _read_dropout(dropout, model.observation_size)
    named, sharding = _read_estimators(estimator, dropout), read_mesh(mesh)
    devices = meshes.device_count(sharding)
    if chunk is None:
        size = max(model.state_size, model.observation_size)
        chunk = devices * tuning.study_chunk(series.steps, size)
    chunk = devices * math.ceil(min(read_count("chunk", chunk, 1), runs) / devices)

    series, count = amend(series, sharding=sharding), np.uint32(runs)
    experiment = Experiment(key, model, series, dropout, count, chunk, sampler, (*named.values(),))
    statistics = _run(experiment, runs, list(named), checkpoint, progress_bar.wanted(progress))
    studies, differences = conclude(statistics, count)
    return Comparison(tuple(named), studies, differences) if None not in named else studies[0]
