"""Carrying a study out: staging its functions, going through its runs, and making its result."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.notices import warn
from kfjax.compiler.xla.programs import compiled
from kfjax.core.records import amend
from kfjax.data.arrays import to_host, to_jax
from kfjax.models.names import Names, names_of, with_names
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.checkpoints.files import ProgressStore
from kfjax.runtime.chunks import reduce_runs
from kfjax.runtime.deciding import decide
from kfjax.runtime.plan import Route, StudyPlan
from kfjax.runtime.planning import make_plan
from kfjax.runtime.threads import Settings
from kfjax.studies.checkpoint import Checkpoint
from kfjax.studies.chunks import Functions
from kfjax.studies.design import Design
from kfjax.studies.estimating import Estimator, estimate, own_filter, stage_estimator, untraced
from kfjax.studies.findings import Findings, conclude, followed_by, with_all_tallied
from kfjax.studies.measures import stage_metric
from kfjax.studies.results import Comparison, Study
from kfjax.studies.stages import merge_on_host, stage_as_kernel, task_in_stages
from kfjax.studies.statistics import merge_statistics
from kfjax.studies.tasks import all_tasks_traced, can_sum_on_the_chip, compiled_task, task_by_kernel
from kfjax.studies.trials import shapes_of_a_trial

_STRETCH = 40  # of XLA's tasks, which are short, between two updates of the bar
_FIRST_LOOK = 256  # runs; the spread of fewer says too little


def _stage(design: Design, as_kernels: bool) -> Functions:
    """Each function in the best form that it can take; at worst a `partial`, for NumPy arrays."""
    cell, trial = design.cell, functools.cache(lambda: shapes_of_a_trial(design.experiment))

    def staged(estimator: Estimator) -> Any:
        if as_kernels and (kernel := stage_as_kernel(estimator, cell, trial())):
            return kernel
        if estimator is None:
            return jax.tree_util.Partial(own_filter)
        on_host = functools.partial(estimate, estimator, untraced(cell))
        return stage_estimator(estimator, cell, trial()) or on_host

    metrics = [stage_metric(name, metric, trial()) for name, metric in design.metrics.items()]
    return Functions(list(map(staged, design.estimators.values())), metrics)


def _on_host(design: Design, plan: StudyPlan) -> bool:
    """Whether NumPy can read the statistics where they are, which saves compiling."""
    return plan.route is Route.HOST and execution_of(design.experiment.series).sharding is None


def _task(design: Design, plan: StudyPlan, staged: Functions, hopeful: bool) -> Callable:
    """A function from a task's first and last runs to their statistics and scores."""
    if plan.each_a_kernel or not design.call.compiled:
        return functools.partial(task_in_stages, plan, staged, design.experiment)
    by_kernel = plan.direct and task_by_kernel(design.experiment, plan.direct)
    return by_kernel or compiled_task(plan, staged, design.experiment, hopeful)


def _adder(design: Design, plan: StudyPlan, staged: Functions) -> Callable:
    """A function that adds a range of runs to the findings so far, if there are any."""
    in_numpy = plan.each_a_kernel or not design.call.compiled or _on_host(design, plan)
    merge = merge_on_host if in_numpy else compiled(merge_statistics, plan.effort)
    join, hopeful = functools.partial(followed_by, merge), plan.on_chip
    task = _task(design, plan, staged, hopeful)

    def findings(first: int, last: int) -> Findings:
        statistics, scores = task(first, last)
        return Findings(statistics, ((scores, last - first),))

    def add(earlier: Findings | None, runs: range) -> Findings:
        nonlocal task, hopeful
        if hopeful:
            added = reduce_runs(plan, findings, join, None, runs)
            if to_host(added.statistics.errors[0].error.runs) == len(runs):
                return added if earlier is None else join(earlier, added)
            task, hopeful = _task(design, plan, staged, False), False
        return reduce_runs(plan, findings, join, earlier, runs)

    return add


def _studies(design: Design, plan: StudyPlan, findings: Findings, runs: int) -> Study | Comparison:
    experiment, columns = design.experiment, design.columns
    static: Any = {"columns": columns, "switching": experiment.truth._switches}
    if _on_host(design, plan):
        with np.errstate(all="ignore"):
            concluded = conclude(to_host(findings.statistics), np.uint32(runs), **static)
        concluded, tallies = jax.device_put((concluded, findings.tallies))
    else:
        concluded = compiled(conclude, plan.effort)(findings.statistics, np.uint32(runs), **static)
        tallies = to_jax(findings.tallies)
    (studies, *differences), burn_in = concluded, int(experiment.measures.burn_in)
    tallies = iter(tallies)
    if (names := names_of(design.cell.truth)) and names.states and experiment.states:
        names = Names(tuple(names.states[i] for i in experiment.states), chosen=names.chosen)

    def whole(study: Study) -> Study:
        errors = tuple(amend(e, burn_in=burn_in, _tally=next(tallies)) for e in study._errors)
        study = amend(study, _errors=errors, _burn_in=burn_in, _states=experiment.states)
        return with_names(study, names if names and names.states else None)

    studies, named = tuple(map(whole, studies)), tuple(design.estimators)
    return studies[0] if None in named else Comparison(named, studies, *differences)


def _reached(result: Study | Comparison) -> float:
    """The precision of the group and the estimator that are known least well."""
    studies = result.studies if isinstance(result, Comparison) else [result]
    groups = [errors for study in studies for errors in study._errors if errors.states]
    return float(np.max([errors.precision for errors in groups]))


def warn_if_imprecise(precision: float | None, results: Sequence[Study | Comparison]) -> None:
    if precision and (missed := [p for p in map(_reached, results) if not p <= precision]):
        where = f" in {len(missed)} of {len(results)} cells" if len(results) > 1 else ""
        share = f"to {np.max(missed):.2%}" if np.isfinite(missed).all() else "not at all"
        warn(
            f"precision={precision} was not reached{where}: an MSE is known {share}. Raise runs; "
            "or if a few lost tracks make most of it, report quantiles and the share that is lost."
        )


def _next_look(done: int) -> int:
    """Four numbers of runs in each octave, so that no chunk or checkpoint moves the stop."""
    stride = 2 ** max(done.bit_length() - 3, 0)
    return max(_FIRST_LOOK, (done // stride + 1) * stride)


def _go_through_runs(
    design: Design, plan: StudyPlan, add: Callable, checkpoint: Checkpoint | None, bar: Any
) -> Study | Comparison:
    runs, kept, precision = plan.runs or 0, design.call.kept, design.precision
    tallied = functools.partial(with_all_tallied, plan, kept)
    findings: Any = None
    done, stretch = 0, (2 * plan.threads if plan.direct else _STRETCH) * (plan.task or runs)
    if checkpoint:
        first = min(design.experiment.chunk, runs, _FIRST_LOOK if precision else runs)
        done, findings = checkpoint.resume(first, lambda count: tallied(add(None, range(count))))
        bar.update(done)
    while True:
        looks = precision and done and done == _next_look(done - 1)
        if done == runs or looks:
            result = _studies(design, plan, findings := tallied(findings), done)
            if done == runs or _reached(result) <= (precision or 0):
                break
        if checkpoint and checkpoint.file.is_due():
            checkpoint.store(done, findings := tallied(findings))
        span = range(done, min(done + stretch, _next_look(done) if precision else runs, runs))
        done, findings = span.stop, add(findings, span)
        if done - findings.tallied >= 4 * kept or not design.columns:  # each tallying has its cost
            findings = tallied(findings)
        bar.update(len(span))
    if checkpoint:
        checkpoint.store(done, findings)
    bar.update(runs - done)
    return result


def carry_out(design: Design, file: ProgressStore | None, bar: Any) -> Study | Comparison:
    """Run a study, resumed from and saved to the checkpoint `file`, if any. `bar` counts runs."""
    with meshes.own_mesh(execution_of(design.experiment.series).sharding):
        staged = _stage(design, make_plan(design.call, Settings.now()).each_a_kernel)
        traced = functools.partial not in map(type, (*staged.estimators, *staged.metrics))
        design = dataclasses.replace(design, call=dataclasses.replace(design.call, compiled=traced))
        plan = decide(design.call)
        if plan.on_chip and not can_sum_on_the_chip(plan, staged, design.experiment):
            plan = decide(call := dataclasses.replace(design.call, own_filter=False))
            experiment = amend(design.experiment, chunk=plan.chunk)
            design = dataclasses.replace(design, call=call, experiment=experiment)
        if plan.route is Route.TRACED and traced and file is None:
            findings = all_tasks_traced(plan, staged, design.experiment, design.call.kept)
            return _studies(design, plan, findings, plan.runs or 0)
        checkpoint = file and Checkpoint(file, design, staged)
        return _go_through_runs(design, plan, _adder(design, plan, staged), checkpoint, bar)
