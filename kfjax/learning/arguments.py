"""What the verbs that learn share: the checks of their arguments, and their wrapper."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import Mesh

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import progress as progress_bar
from kfjax.core.options import Options
from kfjax.core.records import amend, with_fields, with_notes
from kfjax.data import limits
from kfjax.data.arrays import read_choice, read_count
from kfjax.data.axes import extent
from kfjax.data.frames import import_pandas
from kfjax.data.labels import VARIANCES
from kfjax.data.panels.arranging import Arranged, Group, is_panel
from kfjax.data.panels.panel import Panel
from kfjax.data.series import Series
from kfjax.data.sources import Batch, is_source, source_of, stretches_of
from kfjax.learning.batches import Batches, GroupedRuns, as_batch, grouping_for
from kfjax.learning.iteration import FitOptions, default_for_minibatches
from kfjax.learning.lbfgs import tolerances
from kfjax.learning.objective import Objective
from kfjax.learning.posing import Training
from kfjax.learning.streaming import Timeline, can_be_resumed
from kfjax.methods.kalman.arguments import read_data
from kfjax.methods.kalman.panels import read_panel
from kfjax.models.defaults import in_each_mode, with_prior_as_given
from kfjax.models.first_readings import check_default_prior
from kfjax.models.names import after_changes, names_of, with_names
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.meshes import read_mesh, shard_series
from kfjax.verbs.panels import TakesPanels
from kfjax.verbs.wrapper import verb

AddTruth = Callable[[StateSpace, Series, Batch], Series]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _read_batch(mesh: Mesh | None, truth: AddTruth | None, model: Any, batch: Batch) -> Series:
    series = read_data(model, batch["y"], batch["u"], batch["mask"])[1]
    if not batch.get("first_step"):
        check_default_prior(model, series)
    series = amend(series, first_step=batch.get("first_step"))
    series = series if truth is None else truth(model, series, batch)
    if mesh is None and (sharding := execution_of(series).sharding) and not is_traced(series):
        mesh = sharding[0]
    sharding = read_mesh(mesh)
    return series if sharding is None else shard_series(series, sharding)


def read_in_memory(
    model: StateSpace, batch: Batch, mesh: Mesh | None = None, truth: AddTruth | None = None
) -> Series:
    """The data as one series, which must hold something to learn from."""
    if is_panel(batch["y"]):
        data = read_panel("fit", model, batch)[1]
        batch = as_batch(*data.groups(grouping_for(model, data, together=True)))
    if is_source(batch["y"]):
        raise ValueError("y gives batches, which EM cannot take; use kf.fit, for the same maximum.")
    series = _read_batch(mesh, truth, model, batch)
    if series.mask is not None and not is_traced(series.mask):
        with jax.ensure_compile_time_eval():
            if not series.mask.value.any():
                raise ValueError("y has nothing observed: all is NaN or masked. Check y and mask.")
    return series


def read_training(
    model: StateSpace,
    options: Options,
    batch: Batch,
    mesh: Mesh | None,
    progress: bool | None,
    in_time: bool,
    together: bool = False,
    truth: AddTruth | None = None,
) -> Training:
    """Data of any size, ready to fit. `truth(model, series, batch)` adds the true states.

    `in_time` says whether the other arguments let a long run be taken in stretches, and
    `together` whether runs of different lengths must be in one array, as for minibatches.
    """
    read, show = functools.partial(_read_batch, mesh, truth), progress_bar.wanted(progress)
    if isinstance(data := batch["y"], Arranged) or is_panel(data):
        data = data if isinstance(data, Arranged) else read_panel("fit", model, batch)[1]
        pooled = in_time and truth is None and options.gate is None
        grouping = grouping_for(model, data, together or mesh is not None, pooled)
        if grouping and len(grouping.numbers) > 1:
            groups = GroupedRuns(data, grouping, model, read)
            return Training(options, groups.first, groups)
        [data] = data.groups(grouping)
    if isinstance(data, Group):
        return Training(options, read_in_memory(model, as_batch(data), mesh, truth))
    in_time &= mesh is None and extent(model, "steps") is None
    stretches = stretches_of(batch) if in_time else None
    if stretches and can_be_resumed(model, options, read(model, stretches[0])):
        timeline = Timeline(stretches, model, read, show)
        return Training(options, timeline.first, timeline)
    if (source := source_of(batch)) is None:
        return Training(options, read_in_memory(model, batch, mesh, truth))
    batches = Batches(source, model, read, show)
    return Training(options, batches.first, batches)


def read_tolerance(tolerance: float | None) -> float | None:
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and float(tolerance) > 0):
        raise ValueError(f"tolerance is {tolerance!r}; expected a positive number of nats.")
    return None if tolerance is None else float(tolerance)


def read_max_steps(max_steps: int) -> int:
    """A count of steps. One that no fit could reach stands for the most that can be counted."""
    return min(read_count("max_steps", max_steps, 0), 2**31 - 2**10)


def read_per_run(per_run: bool, objective: Objective) -> bool:
    if read_choice("per_run", per_run, (False, True)) and objective.runs is None:
        raise ValueError("per_run is True, but y has no axis of runs; expected (runs, T, m).")
    return per_run


def read_fit_options(asked: FitOptions, objective: Objective, per_run: bool) -> FitOptions:
    """The options as they were `asked` for, checked and with their defaults."""
    max_steps, runs = read_max_steps(asked.max_steps), objective.runs
    optimizer, batch_size = asked.optimizer, asked.batch_size
    read_per_run(per_run, objective)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer is {optimizer!r}; expected one of optax's, like optax.adam(0.1)."
        )
    polish = optimizer is None
    if batch_size is not None:
        batch_size = read_count("batch_size", batch_size, 1)
        if per_run or batch_size > (runs or 0):
            raise ValueError(
                f"batch_size is {batch_size}; expected at most the {runs or 0} runs of y, "
                "in a pooled fit."
            )
        optimizer = optimizer or default_for_minibatches(max_steps)
    if optimizer is not None:  # which takes them all
        limits.check_size("max_steps", max_steps, limits.OPTIMIZER_STEPS)
        numbers = max_steps * (runs if per_run and runs else 1)
        limits.check_memory("The history", numbers, objective.series.dtype, "Lower max_steps.")
    tolerance = read_tolerance(asked.tolerance)
    if optimizer is None and not max_steps:  # there is only the start to judge
        polish, tolerance = False, tolerance or tolerances(objective.series.dtype).at_best
    show, starts = progress_bar.wanted(asked.show), read_count("starts", asked.starts, 1)
    limits.check_size("starts", starts, limits.STARTS)
    checked = FitOptions(asked.verb, max_steps, tolerance, optimizer, batch_size, polish, show)
    return checked._replace(starts=starts, checkpoint=asked.checkpoint)


def _with_chosen_start(model: StateSpace, learn: object) -> Any:
    """`model`, whose fields are no defaults for the data to replace if they are to be learned."""
    names = [learn] if isinstance(learn, str) else learn
    if not (isinstance(model, StateSpace) and isinstance(names, list | tuple | dict | set)):
        return model
    names = [name for name in names if isinstance(name, str)]
    model = with_prior_as_given(model) if {"m0", "P0"} & set(names) else model
    return in_each_mode(lambda a: with_names(a, after_changes(names_of(a), names)), model)


def _for_other_data(fitted: StateSpace, start: Any, y: object) -> Any:
    """A model that was fitted to a table, with the names of its sensors and without its R."""
    if not (isinstance(y, Panel) and (origin := y._rows.origin)):
        return fitted
    labels, sensors = dict(fitted._notes.labels), origin.columns.get("y", ())
    if labels.pop(VARIANCES, False):
        start_modes = iter(start._modes)
        fitted = in_each_mode(lambda mode: with_fields(mode, R=next(start_modes).R), fitted)
    if len(sensors) > 1 and origin.backend.is_pandas():
        labels.setdefault("m", import_pandas().Index(sensors))
    return with_notes(fitted, labels=labels)


def learning_verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a verb of a function that learns a `model`'s fields, or the `params` of a `build`."""
    signature, inner = inspect.signature(function), verb(panels=TakesPanels.ITSELF)(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        passed = signature.bind(*arguments, **keywords).arguments
        start: Any = passed.get("model", passed.get("build"))
        if isinstance(start, StateSpace):
            if "build" in passed:
                raise ValueError(
                    f"build is a {type(start).__name__}; expected a function from params to a "
                    "model. To learn a model's own fields, use kf.fit(model, y, learn)."
                )
            learn = passed.get("learn", signature.parameters["learn"].default)
            passed["model"] = _with_chosen_start(start, learn)
        result: Any = inner(**passed)  # type: ignore[call-arg]
        if VARIANCES in result.model._notes.labels and not isinstance(start, StateSpace):
            start = start(result.params)
        return with_fields(result, model=_for_other_data(result.model, start, passed["y"]))

    return call
