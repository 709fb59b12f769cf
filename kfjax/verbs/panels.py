"""What lets a verb take a panel: each group of runs gets its share of the other arguments."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.core.records import Record, amend, with_more_labels
from kfjax.data.arrays import to_jax
from kfjax.data.axes import PerRun, extent, is_marked, select_steps, take_runs
from kfjax.data.labels import with_runs_of
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.methods.kalman.panels import read_panel
from kfjax.methods.kalman.results import Mixture
from kfjax.methods.sampling.results import Particles
from kfjax.models.beliefs import take_beliefs
from kfjax.models.gaussian import Gaussian
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import FirstGroup
from kfjax.runtime.groups import LengthGroups, plan_groups


class TakesPanels(enum.Enum):
    """How a verb's function takes runs of different lengths."""

    ITSELF = enum.auto()  # it is given the whole panel
    GROUP_BY_GROUP = enum.auto()  # it is called for each group of runs of similar length
    AT_ONCE = enum.auto()  # it is called once, unless the groups differ in more than their data
    CAUSALLY = enum.auto()  # at once, and runs that end apart may share their covariances


def share_of(name: str, value: Any, group: Group, data: Arranged) -> Any:
    """A group's part of an argument that may have an axis of runs or of steps."""
    if isinstance(value, Gaussian | Mixture | Particles):
        return to_jax(take_beliefs(value, group.numbers, len(data.lengths)))
    if name == "key" and getattr(value, "ndim", 0) > (getattr(value, "dtype", None) == np.uint32):
        value = amend(PerRun(0), value=value)
    if not is_marked(value):
        return value
    extent({name: value, "y": PerRun(data.lengths)}, "runs")
    extent({name: value}, "steps", {"the longest run of y": int(data.lengths.max())})
    if name == "key":
        return value.value[group.numbers]
    return take_runs(select_steps(value, slice(group.y.shape[1])), group.numbers)


def _times_of(data: Arranged, group: Group) -> Any:
    """A group's times for a continuous model: numbers as they are, dates from each run's first."""
    rows, lengths = data.data._rows, group.intervals.value
    if group.active is not None:  # no time passes after a run's end
        lengths = lengths * np.roll(group.active.value[..., 0], -1, 1)
    first = rows.times[rows.last - rows.lengths + 1]
    first = first if first.dtype.kind in "if" else np.zeros(len(first))
    first = first if group.numbers is None else first[group.numbers]
    times = first[:, None] + np.cumsum(np.insert(lengths[..., :-1], 0, 0, -1), -1)
    return times[0] if group.active is None and (times == times[:1]).all() else PerRun(times)


def with_sensor_order(result: Any, model: StateSpace, **labels: object) -> Any:
    """`result`, noting a model's labelled sensors, whose order may not be the columns'."""
    if (sensors := model._notes.labels.get("m")) is not None:
        labels["m"] = sensors
    return with_more_labels(result, **labels)


@with_own_transfers
def read_arguments(
    verb: str, name: str, arguments: dict[str, Any], diffuse: bool
) -> tuple[Any, Arranged, dict[str, Any]]:
    """The model of this `name`, the panel that is y, and the rest with their runs in its order."""
    rest = dict(arguments)
    model, inputs = rest.pop(name), {key: rest.pop(key, None) for key in ("y", "u", "mask")}
    if "times" in rest and getattr(model, "_is_continuous", False):
        inputs["times"] = rest.pop("times")
    model, data = read_panel(verb, model, inputs, diffuse=diffuse)
    if ids := data.data._rows.ids:
        rest |= {k: with_runs_of(k, a, ids) for k, a in rest.items() if isinstance(a, PerRun)}
    return model, data, rest


@with_own_transfers
def by_groups(
    verb: Callable[..., Any],
    panels: TakesPanels,
    name: str,
    model: StateSpace,
    data: Arranged,
    arguments: dict[str, Any],
) -> Any:
    """`verb` on each group of runs, for what `read_arguments` gave."""
    alike = data.rows is None and not extent(model, "runs")
    alike &= not any(isinstance(a, Record) for a in arguments.values())  # marked, or a belief
    at_once = alike and panels in (TakesPanels.AT_ONCE, TakesPanels.CAUSALLY)
    causal = at_once and panels is TakesPanels.CAUSALLY and arguments.get("gate") is None
    grouping = plan_groups(model, data, at_once=at_once, causal=causal)
    if grouping and arguments.get("parallel") is True:  # that form cannot end a run early
        arguments["parallel"] = False

    def work(of_runs: StateSpace, group: Group) -> Any:
        shares = {k: share_of(k, a, group, data) if grouping else a for k, a in arguments.items()}
        if model._is_continuous:
            shares["times"] = _times_of(data, group)
            group = dataclasses.replace(group, intervals=None, longest_interval=None)
        return verb(**{name: of_runs}, y=group, **shares)

    if grouping and at_once:
        first, *_ = groups = data.groups(grouping)
        together = FirstGroup(**vars(first), groups=(groups, grouping))
        return with_sensor_order(work(model, together), model)
    return with_sensor_order(LengthGroups(data, grouping).estimate(work, model), model)
