"""A study's chunk in stages that the host joins: simulating, each estimator, judging, summing.

That is the way for NumPy code. It is also how a sweep on a CPU compiles each estimator once for all
lengths: as a kernel, where it can be one.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax.compiler import Compiled, HostKernel, Specialization, Task, any_length, compile
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.programs import compiled
from kfjax.compiler.xla.staging import Staged
from kfjax.core.records import Record, amend
from kfjax.core.types import PyTree
from kfjax.data.arrays import to_host
from kfjax.data.axes import Field, is_marked, marked, marks, select_runs, value_of, with_marks_of
from kfjax.methods.simulation.noise import is_gaussian
from kfjax.runtime.host_runs import host_runs
from kfjax.runtime.plan import StudyPlan
from kfjax.studies.chunks import Functions, judge
from kfjax.studies.estimating import Cell, Estimator, stage_estimator
from kfjax.studies.measures import Estimated
from kfjax.studies.simulate import simulate_by_kernel
from kfjax.studies.statistics import Judged, Statistics, merge_statistics, reduce_judged
from kfjax.studies.trials import Experiment, Trial, simulate_chunk

_ANY_LENGTH = Specialization(many=True, among_many=True, any_length=True)
_DATA = ("x", "y", "u", "mask", "keys", "counted")


def _with_marks(trial: Trial) -> Trial:
    """The trial as a kernel takes it, which has no use for the moments of the noise."""
    axes = dict.fromkeys(_DATA, (True, True)) | dict.fromkeys(("keys", "counted"), (True, False))
    axes["u"] = getattr(trial.u, "ndim", 0) == 3, True
    present = {name: array for name in _DATA if (array := getattr(trial, name)) is not None}
    return amend(trial, noise=None, **{k: _marked(a, *axes[k]) for k, a in present.items()})


def _marked(array: object, per_run: bool, per_step: bool) -> Any:
    return with_marks_of(marked(np.zeros((1, 1)), per_run, per_step), array)  # shapes will do too


def _without_marks(trial: Trial) -> Trial:
    return amend(trial, **{name: value_of(getattr(trial, name)) for name in _DATA})


def _of_one_run(field: Field) -> Any:
    (per_run, per_step), array = marks(field), value_of(field)
    shape = (1,) * per_run + (any_length(),) * per_step + array.shape[per_run + per_step :]
    return with_marks_of(field, jax.ShapeDtypeStruct(shape, array.dtype))


def _call(function: Callable[..., PyTree], *arguments: PyTree) -> Any:
    return function(*arguments)


def _estimate_one_run(estimator: Staged, trial: Trial) -> tuple:
    return estimator(_without_marks(trial))


def _lead_with_runs(estimate: Estimated) -> list[bool]:
    return [a.ndim == rank for a, rank in zip(estimate, (3, 4, 1), strict=True) if a is not None]


class EstimatorKernel(Record):
    """An estimator that has been traced for one run of any length."""

    staged: Staged

    def compiled(self, trial: Trial, threads: int = 1) -> Compiled[HostKernel]:
        arguments = to_host((self.staged, _with_marks(trial)))
        axes = host_runs(arguments, _ANY_LENGTH, len(trial.x), trial.x.shape[1], threads)
        return compile(Task(_estimate_one_run, per_run=_lead_with_runs), axes)


def stage_as_kernel(estimator: Estimator, cell: Cell, trial: Trial) -> EstimatorKernel | None:
    """None if the estimator needs the length, or does what no kernel can. `trial` is of shapes."""
    one_run = _without_marks(jax.tree.map(_of_one_run, _with_marks(trial), is_leaf=is_marked))
    blank = jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape), trial)
    with contextlib.suppress(Exception):  # any real mistake comes up again with a length
        with modes.entrywise(True), modes.among_many(True), modes.without_collecting():
            staged = stage_estimator(estimator, cell, one_run)
        if staged is not None and EstimatorKernel(staged).compiled(blank).kernel:
            return EstimatorKernel(staged)
    return None


def _judge_one_run(trial: Trial, estimate: Estimated) -> Judged:
    judged = judge(_without_marks(trial), *map(value_of, estimate))
    return jax.tree.map(lambda a: jax.numpy.moveaxis(a, -1, 0), judged)


def _judge_by_kernel(plan: StudyPlan, trial: Trial, mean: Any, cov: Any, ok: Any) -> Judged | None:
    axes = (True, True), (np.ndim(cov) == 4, np.ndim(cov) > 2), (np.ndim(ok) == 1, False)
    pairs = zip((mean, cov, ok), axes, strict=True)
    estimate = tuple(a if a is None else _marked(a, *marks_of_array) for a, marks_of_array in pairs)
    operands = _with_marks(trial), estimate
    runs = host_runs(operands, _ANY_LENGTH, len(mean), mean.shape[1], plan.settings.threads)
    if (kernel := compile(Task(_judge_one_run), runs).kernel) is None:
        return None
    judged = jax.tree.map(lambda a: np.moveaxis(a, 0, -1), kernel())
    shared = ["variance", "degrees"] if np.ndim(cov) < 4 else []
    shared += ["nees"] if cov is None else []
    return judged._replace(**{name: getattr(judged, name)[..., :1] for name in shared})


def _judge(plan: StudyPlan, trial: Trial, estimate: Estimated) -> Judged:
    # What counts as exact depends on all runs.
    by_kernel = plan.each_a_kernel and not trial.exact and _judge_by_kernel(plan, trial, *estimate)
    return by_kernel or jax.device_get(compiled(judge, plan.effort)(trial, *estimate))


def _apply(plan: StudyPlan, function: Callable[..., PyTree], trial: Trial, *estimate: tuple) -> Any:
    """An estimator or a metric, however it has been staged."""
    if isinstance(function, EstimatorKernel):
        return function.compiled(trial, plan.settings.threads)()
    if isinstance(function, Staged | Record | jax.tree_util.Partial):
        return jax.device_get(compiled(_call, plan.effort)(function, trial, *estimate))
    return jax.device_get(function(jax.tree.map(np.array, trial), *estimate))  # which it may change


def _simulate(plan: StudyPlan, experiment: Experiment, first: int) -> Trial:
    drawn, truth = None, experiment.truth
    if plan.each_a_kernel and is_gaussian(experiment.sampler) and not truth._switches:
        numbers = np.arange(first, first + experiment.chunk, dtype=np.uint32)
        numbers = np.where(numbers < experiment.runs, numbers, 0)
        model, series = select_runs((truth, experiment.series), numbers)
        key, sampler = experiment.key, experiment.sampler
        drawn = simulate_by_kernel(plan, _ANY_LENGTH, key, model, series, sampler, numbers)
    return jax.device_get(simulate_chunk(experiment, np.uint32(first), drawn))


def merge_on_host(a: Statistics, b: Statistics) -> Statistics:
    with np.errstate(all="ignore"):
        return merge_statistics(*to_host((a, b)))


def task_in_stages(
    plan: StudyPlan, staged: Functions, experiment: Experiment, first: int, last: int
) -> tuple[Statistics, np.ndarray]:

    def judged(trial: Trial, estimator: Callable[..., PyTree]) -> Judged:
        estimate = _apply(plan, estimator, trial)
        metrics = tuple(_apply(plan, metric, trial, estimate) for metric in staged.metrics)
        return _judge(plan, trial, estimate)._replace(metrics=metrics)

    statistics, scores = None, []
    for start in range(first, last, experiment.chunk):
        trial = _simulate(plan, amend(experiment, runs=np.uint32(last)), start)
        estimates = [judged(trial, estimator) for estimator in staged.estimators]
        with np.errstate(all="ignore"):
            added, scored = reduce_judged(
                estimates, experiment.measures, trial.counted, trial.noise
            )
        statistics = added if statistics is None else merge_on_host(statistics, added)
        scores.append(scored)
    assert statistics is not None
    return statistics, np.concatenate(scores, 1)
