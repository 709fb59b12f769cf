"""Monte Carlo studies, in chunks of runs."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from kfjax.batching import meshes
from kfjax.batching.meshes import read_mesh
from kfjax.entries.graph import Unsupported
from kfjax.inputs import limits
from kfjax.inputs.arrays import ArrayLike, read_count, to_host
from kfjax.inputs.records import amend
from kfjax.inputs.types import KeyLike, SeriesLike
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model, has_exact_sensors
from kfjax.models.names import Names, names_of, with_names
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import Switching, modes_of
from kfjax.native.tasks import call_small
from kfjax.reports import progress as progress_bar
from kfjax.runtime.calls import Studying
from kfjax.runtime.execute import decide, reduce_runs
from kfjax.runtime.plan import Plan, Route, make_plan
from kfjax.runtime.threads import Settings
from kfjax.simulation.noise import Sampler, read_key, read_noise
from kfjax.simulation.rollout import draws_per_run
from kfjax.studies.checkpoint import Checkpoint
from kfjax.studies.chunks import Statistics, chunk_statistics, conclude, is_own_filter, reduce_chunk
from kfjax.studies.estimating import (
    Cell,
    accepts,
    estimate,
    own_filter,
    read_estimators,
    stage_estimator,
    untraced,
)
from kfjax.studies.moments import Moments, merge
from kfjax.studies.own_filter import statistics_on_the_chip, task_by_kernel
from kfjax.studies.results import Comparison
from kfjax.studies.simulate import read_truth
from kfjax.studies.trials import Experiment, read_dropout, simulate_chunk
from kfjax.xla import loops
from kfjax.xla.debugging import with_own_transfers
from kfjax.xla.programs import compiled

_SAVE_EVERY = 2.0  # seconds
_STRETCH = 40  # of XLA's tasks, which are short, between two updates of the bar


def _merge_statistics(a: Statistics, b: Statistics) -> Statistics:
    return jax.tree.map(merge, a, b, is_leaf=lambda node: isinstance(node, Moments))


def _merge_on_host(a: Statistics, b: Statistics) -> Statistics:
    with np.errstate(all="ignore"):
        return _merge_statistics(*to_host((a, b)))


@functools.partial(jax.jit, inline=True, static_argnums=3)
def _of_a_chunk(experiment: Experiment, estimators: list, first: Any, on_chip: bool) -> Statistics:
    if on_chip:
        with contextlib.suppress(Unsupported):
            return statistics_on_the_chip(experiment, first)
    return chunk_statistics(experiment, estimators, first)


def _add_runs(
    estimators: list,
    experiment: Experiment,
    statistics: Statistics,
    first: Any,
    *,
    count: int,
    on_chip: bool,
) -> Statistics:
    """Add the runs from `first` up to `experiment.runs`, which are at most `count` chunks."""

    def add(index: Array, statistics: Statistics) -> Statistics:
        start = first + jnp.uint32(index) * experiment.chunk

        def grown() -> Statistics:
            return _merge_statistics(
                statistics, _of_a_chunk(experiment, estimators, start, on_chip)
            )

        needed = (experiment.runs - first + (experiment.chunk - 1)) // experiment.chunk
        return loops.cond(jnp.uint32(index) < needed, grown, lambda: statistics)

    statistics = loops.fori_loop(0, count, add, statistics)
    return meshes.constrain(statistics, experiment.series.sharding, split=False)


def _compiled_task(plan: Plan, estimators: list, experiment: Experiment) -> Callable:
    """A function from a task's first and last runs to their statistics."""
    shapes = _of_a_chunk.eval_shape(experiment, estimators, np.uint32(0), plan.on_chip)
    empty = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    program, count = compiled(_add_runs, plan.effort), (plan.task or 0) // experiment.chunk
    return lambda first, last: program(
        estimators,
        amend(experiment, runs=np.uint32(last)),
        empty,
        np.uint32(first),
        count=count,
        on_chip=plan.on_chip,
    )


def _host_task(estimators: list, experiment: Experiment, first: int, last: int) -> Statistics:
    """A task's statistics for estimators that JAX cannot compile, which are given NumPy arrays."""

    def of_chunk(start: int) -> Statistics:
        trial = simulate_chunk(amend(experiment, runs=np.uint32(last)), np.uint32(start))
        estimates = [each(jax.tree.map(np.array, trial)) for each in estimators]
        return compiled(reduce_chunk, None)(trial, estimates)

    chunks = map(of_chunk, range(first, last, experiment.chunk))
    return functools.reduce(compiled(_merge_statistics, None), chunks)


def _run(
    plan: Plan, experiment: Experiment, cell: Cell, named: dict, staged: list, path: Any, show: bool
) -> Statistics:
    """The statistics of all runs, resumed from and saved to the checkpoint at `path`, if any."""
    if None in staged:
        on_host = [functools.partial(estimate, each, untraced(cell)) for each in named.values()]
        task: Callable = functools.partial(_host_task, on_host, experiment)
    else:
        by_kernel = plan.direct and task_by_kernel(experiment, plan.direct)
        task = by_kernel or _compiled_task(plan, staged, experiment)
    merged = _merge_on_host if plan.direct else compiled(_merge_statistics, plan.effort)
    add = functools.partial(reduce_runs, plan, task, merged)
    statistics: Any = None
    runs, done, checkpoint = plan.runs or 0, 0, None
    if path is not None:
        identities = [
            own if traced is None or own is None else traced
            for own, traced in zip(named.values(), staged, strict=True)
        ]
        checkpoint = Checkpoint(path, experiment, dict(zip(named, identities, strict=True)))
        done, statistics = checkpoint.resume(lambda count: add(None, range(count)))
    saved, tasks = time.monotonic(), 2 * plan.threads if plan.direct else _STRETCH
    with progress_bar.bar(show and plan.route is not Route.TRACED, runs, "run", done) as bar:
        while done < runs:
            stretch = range(done, min(done + tasks * (plan.task or runs), runs))
            done, statistics = stretch.stop, add(statistics, stretch)
            bar.update(len(stretch))
            if checkpoint and (done == runs or time.monotonic() > saved + _SAVE_EVERY):
                checkpoint.store(done, statistics)
                saved = time.monotonic()
    return statistics


def _read_estimators(estimator: Any, dropout: Any) -> dict[Any, Callable | None]:
    named = read_estimators(estimator, ())
    for each in named.values():
        if each is not None and dropout is not None and not accepts(each, "mask"):
            raise ValueError(
                "estimator must take mask= when there is dropout, as in "
                "lambda y, mask: kf.smooth(model, y, mask=mask)."
            )
    return named


def _read_states(states: Any, size: int) -> tuple[int, ...] | None:
    if states is None:
        return None
    array = np.atleast_1d(states)
    if array.ndim > 1 or array.dtype.kind not in "iu" or not np.isin(array, range(size)).all():
        raise ValueError(f"states is {states!r}; expected indices from 0 to {size - 1}.")
    return tuple(array.tolist())


@with_own_transfers
def monte_carlo(
    key: KeyLike,
    truth: Model | NonlinearModel | ContinuousModel | Switching,
    *,
    runs: int,
    steps: int | None = None,
    estimator: Callable | Mapping[Any, Callable | None] | None = None,
    u: SeriesLike | None = None,
    noise: str | Sampler = "gaussian",
    dropout: ArrayLike = 0.0,
    times: SeriesLike | None = None,
    states: int | Sequence[int] | None = None,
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
            array of means; by default the truth's own filter. It is passed `mask=` if there is
            dropout, and whichever it names of `u`, `truth` and `key`, a key for each run. A verb
            whose model is left open, such as `kf.smooth`, gets the truth. A dict of them by name
            gives a `Comparison` on the same noise.
        u: Known inputs, as in `filter`.
        noise: The law of the noise, as in `simulate`.
        dropout: The chance that a reading is lost; one for all sensors, or one for each.
        times: The grid for a continuous model, as in `simulate`.
        states: The truth's states that are compared, in the estimator's order; all by default.
        chunk: How many runs to hold at once. It changes nothing beyond rounding.
        mesh: A `jax.sharding.Mesh` to spread each chunk over.
        checkpoint: A file to keep the progress in. The same call, or one for more runs, goes on
            from it.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        A `Study`; for a dict of estimators, a `Comparison`.

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 5.4.

    Examples:
        >>> study = kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50)
        >>> study.mse.shape, study.consistent
        ((50, 2), True)
    """
    key, runs = read_key(key), limits.read_size("runs", runs, 1, limits.RUNS)
    model, series, _ = read_truth("monte_carlo", truth, steps, times, runs, u)
    sampler = read_noise(noise, draws_per_run(model, series.steps))
    states = _read_states(states, model.state_size)
    dropout = read_dropout(dropout, model.observation_size)
    named, sharding = _read_estimators(estimator, dropout), read_mesh(mesh)
    series, count = amend(series, sharding=sharding), np.uint32(runs)
    chunk = chunk if chunk is None else read_count("chunk", chunk, 1)
    call = Studying("monte_carlo", model, series, (key, dropout, sampler), runs, chunk=chunk)
    with meshes.own_mesh(sharding):
        early = make_plan(call, Settings.now())  # the estimators are traced for its chunk
        chunk = early.chunk or runs
        numbers = series.steps * (2 * chunk + 16 * len(named)) * (model.state_size + 1)
        what, fix = f"A chunk of {chunk:,} runs of {series.steps:,} steps", "Lower steps or chunk."
        limits.check_memory(what, numbers + series.steps * model.state_size**2, series.dtype, fix)
        exact = any(map(has_exact_sensors, modes_of(model)))
        series = amend(series, in_chunks=early.route is Route.HOST)
        experiment = Experiment(
            key, model, series, dropout, count, sampler, {}, chunk, states, exact
        )
        cell, trial = Cell(truth, {}), simulate_chunk.eval_shape(experiment, np.uint32(0))
        staged = [
            stage_estimator(each, cell, trial) if each else jax.tree_util.Partial(own_filter)
            for each in named.values()
        ]
        plan = decide(
            dataclasses.replace(
                call, compiled=None not in staged, own_filter=is_own_filter(experiment, staged)
            )
        )
        statistics = _run(
            plan, experiment, cell, named, staged, checkpoint, progress_bar.wanted(progress)
        )
        switching = isinstance(model, Switching)
        program = compiled(conclude, plan.effort)
        program = functools.partial(call_small, program) if plan.direct else program
        studies, differences = program(statistics, count, switching=switching)
    if (names := names_of(truth)) and names.states and states:
        names = Names(tuple(names.states[i] for i in states), chosen=names.chosen)
    studies = tuple(with_names(study, names) for study in studies)
    return Comparison(tuple(named), studies, differences) if None not in named else studies[0]
