"""A panel on the steps that a model takes, cut into groups of runs."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend
from kfjax.core.text import counted
from kfjax.core.types import AnyArray
from kfjax.data.arrays import default_precision, namespace_for, read_array
from kfjax.data.axes import PerRun, extent, marked, value_of
from kfjax.data.columns import order_of_columns, split_columns
from kfjax.data.digits import SINGLE, enough_precision
from kfjax.data.labels import SizedModel
from kfjax.data.panels.joining import join, rows_of_model
from kfjax.data.panels.lists import differ_in_length, from_list, with_times
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import Grouping, steps_of_rows, visible


def is_panel(y: object) -> bool:
    """Whether y is a `Panel`, or a list of runs of different lengths."""
    return isinstance(y, Panel) or differ_in_length(y)


@dataclasses.dataclass(frozen=True)
class Group:
    """Runs as rectangular arrays, which a verb is given as y."""

    numbers: np.ndarray | None  # of its runs among all; None if they are all, in order
    y: Any
    u: Any = None
    mask: Any = None
    x: Any = None
    active: Any = None  # False after each run's end; marked, as are `intervals` and `rows`
    intervals: Any = None
    rows: Any = None  # of the model's steps
    longest_interval: Any = None  # in all the data

    def with_gaps(self) -> "Group":
        """This group with gaps and no truth after each run's end, for work without `active`."""
        if self.active is None:
            return self
        active = self.active.value
        mask = active.repeat(self.y.shape[-1], -1) if self.mask is None else self.mask & active
        x = None if self.x is None else visible(self.x)[0].where(active, self.x, np.nan)
        return dataclasses.replace(self, mask=mask, x=x, active=None)


def _in_steps(array: AnyArray | None) -> Any:
    return None if array is None else marked(array, array.ndim > 1, True)


@dataclasses.dataclass(frozen=True)
class Arranged:
    """A panel, with what a model reads at each of its rows."""

    data: Panel
    rows: np.ndarray | None = None  # of the model's steps
    units: float | None = None  # of the model's time in one of the data's; None for fixed steps
    open_end: bool = False  # no time passes after a run's last row; see `verbs.pieces`

    @functools.cached_property
    def intervals(self) -> Any:
        """The time from each row to the next, in the model's unit; None for fixed steps."""
        if self.units is None:
            return None
        intervals = self.data._rows.intervals
        if self.open_end:
            intervals = intervals.copy()
            intervals[self.data._rows.last] = 0
        return intervals if self.units == 1 else intervals * self.units

    @property
    def lengths(self) -> np.ndarray:
        return self.data._rows.lengths

    def _whole(self) -> Group:
        """The one group of runs of equal length. What all share is given once, to save work."""
        data, runs = self.data, len(self.lengths)

        def shaped(array: AnyArray | None, once: bool = False) -> Any:
            if array is None:
                return None
            array = array.reshape(runs, -1, *array.shape[1:])
            once = once and not is_traced(array) and np.array_equal(array[1:], array[:-1], True)
            return array[0] if data._rows.single or once else array

        u, mask = (shaped(a, once=True) for a in (data._u, data._mask))
        intervals, rows = (_in_steps(shaped(a, once=True)) for a in (self.intervals, self.rows))
        return Group(None, shaped(data._y), u, mask, shaped(data._x), None, intervals, rows)

    def groups(self, grouping: Grouping | None) -> list[Group]:
        """The runs in groups; in one if there is no `grouping`. A panel caches its latest."""
        if self.rows is not None or is_traced(self.data):
            return self._cut(grouping)
        kept = vars(self.data).setdefault("_groups", {})
        key = grouping, self.units, self.open_end
        groups = kept.pop(key, None) or self._cut(grouping)
        vars(self.data)["_groups"] = dict([*kept.items()][-1:]) | {key: groups}
        return groups

    def _cut(self, grouping: Grouping | None) -> list[Group]:
        longest = None if self.intervals is None else self.intervals.max()
        if grouping is None:
            return [dataclasses.replace(self._whole(), longest_interval=longest)]
        in_place = self.rows is not None and np.array_equal(self.rows, steps_of_rows(self.lengths))

        def group(index: int) -> Group:
            data, places = self.data, grouping.rows(index)
            y, u, mask, x, intervals, rows = (
                None if a is None else visible(a)[1].take(places, 0)
                for a in (data._y, data._u, data._mask, data._x, self.intervals, self.rows)
            )
            rows = np.arange(places.shape[1], dtype=np.int32) if in_place else rows
            intervals, rows = map(_in_steps, (intervals, rows))
            active = marked(grouping.active(index)[..., None], True, True)
            return Group(grouping.numbers[index], y, u, mask, x, active, intervals, rows, longest)

        return list(map(group, range(len(grouping.numbers))))


def _model_columns(model: SizedModel, role: str) -> list[Hashable]:
    """A model's labels for its sensors, if the `role` is "y", or else for its inputs."""
    return list(model._notes.labels.get("m" if role == "y" else "p", ()))


def _columns(model: SizedModel, data: Panel, role: str) -> Sequence:
    """The names of the columns of y or of u: the data's own, or else the model's."""
    names = data._rows.origin.columns.get(role) if data._rows.origin else None
    return names or _model_columns(model, role)


def in_the_models_order(model: SizedModel, data: Panel, role: str) -> Any:
    """An index that puts the columns of y or of u as the model labels its sensors or inputs."""
    order = order_of_columns(role, _columns(model, data, role), _model_columns(model, role))
    return slice(None) if order is None else np.array(order)


def _with_columns_in_order(model: SizedModel, data: Panel) -> Panel:
    roles = {"_y": "y", "_mask": "y", "_u": "u"}
    orders = {name: in_the_models_order(model, data, role) for name, role in roles.items()}
    changes = {
        name: array[:, order]
        for name, order in orders.items()
        if isinstance(order, np.ndarray) and (array := getattr(data, name)) is not None
    }
    return amend(data, **changes) if changes else data


def _check_width(model: SizedModel, data: Panel) -> None:
    if (width := data._y.shape[1]) != model.observation_size and hasattr(model, "H"):
        hint = " For a column for each series, name them in series=, not y=."
        raise ValueError(
            f"y has {counted(width, 'column')} in each run; expected {model.observation_size}, "
            f"one for each of the model's sensors.{hint if data._rows.single else ''}"
        )


def _with_arguments(model: SizedModel, data: Panel, arguments: dict[str, Any]) -> Panel:
    """`data` with the u, mask and x that were passed beside it, joined to its rows."""
    changes = {}
    for name, value in arguments.items():
        if value is None:
            continue
        if name != "mask" and getattr(data, f"_{name}") is not None:
            raise ValueError(f"{name} is given, and is among the columns of y too; drop one.")
        columns = () if name == "x" else _columns(model, data, "u" if name == "u" else "y")
        changes[f"_{name}"] = join(name, value, data._rows, columns)
    if (flags := changes.get("_mask")) is not None:
        widths = 1, data._y.shape[1]
        if flags.shape[1] not in widths or not (is_traced(flags) or np.isin(flags, (0, 1)).all()):
            raise ValueError("mask does not suit y; expected True for each step or entry observed.")
        seen = np.ones(data._y.shape, bool) if data._mask is None else data._mask
        changes["_mask"] = (flags != 0) & seen
    return amend(data, **changes) if changes else data


def _check_inputs(model: SizedModel, data: Panel) -> None:
    """Raise if an input that moves the state is missing."""
    B, u = getattr(model, "B", None), data._u
    if u is None or is_traced(u, B) or (B is None and hasattr(model, "B")):
        return
    moves = True if B is None else np.asarray(value_of(B)).reshape(-1, model.input_size).any(0)
    if u.shape[1] == model.input_size and (missing := (np.isnan(u) & moves).any(1)).any():
        raise ValueError(
            f"u is missing at {data._rows.describe(int(missing.argmax()))}, where it moves the "
            "state; expected a row with inputs at every step, even if y is empty there."
        )


def _with_inputs_ahead(model: SizedModel, data: Panel, u: Any, ahead: int) -> Panel:
    """The data with so many steps to forecast after each run, and inputs for all their steps."""
    if data._u is None:
        return _with_arguments(model, data._extended(ahead, None), {"u": u})
    runs, size = len(data), model.input_size
    future: Any
    first = u[0] if isinstance(u, list | tuple) and u else u
    if isinstance(u, Mapping) or (split_columns(first) and (first is u or len(u) == runs)):
        rows = data._rows.extended(ahead)[0]
        future = join("u", u, rows, _columns(model, data, "u"), ahead).reshape(runs, ahead, -1)
    else:
        future = None if u is None else read_array("u", value_of(u))
        future = future[:, None] if future is not None and future.ndim == 1 else future
    if future is None or future.shape not in ((ahead, size), (runs, ahead, size)):
        got = "is missing" if future is None else f"has shape {future.shape}"
        raise ValueError(
            f"u {got}; y holds the past inputs, so expected those of the steps to forecast: "
            f"({ahead}, {size}), or ({runs}, {ahead}, {size}) for each run's own."
        )
    xp = namespace_for(future)
    return data._extended(ahead, xp.broadcast_to(future, (runs, ahead, size)))


def arrange(
    model: Any, arguments: dict[str, Any], timed: bool, ahead: int = 0, spare: int = 0
) -> Arranged:
    """The `arguments` y, u, mask and x, for a model that is `timed` or takes fixed steps.

    Each run goes on for `ahead` steps to forecast, or for `spare` ones whose results are dropped.
    """
    arguments, labelled = dict(arguments), None
    if not isinstance(data := arguments.pop("y"), Panel):
        data, arguments["u"], arguments["mask"], labelled = from_list(
            model, data, arguments["u"], arguments["mask"], ahead
        )
    if (times := arguments.pop("times", None)) is not None:
        data = with_times(data, times)
    _check_width(model, data)
    u = arguments.pop("u")
    data = _with_arguments(model, data, arguments)
    data = data if timed else data._filled
    if ahead:
        data = _with_inputs_ahead(model, data, u, ahead)
    else:
        data = _with_arguments(model, data, {"u": u})
    data = _with_columns_in_order(model, data)
    if default_precision() == SINGLE:  # of all runs, since one group may stand for the others
        enough_precision(SINGLE, model, data._y, data._u)
    extent({"y": None if data._rows.single else PerRun(data._rows.lengths), "model": model}, "runs")
    _check_inputs(model, data)
    if spare:
        if (u := data._u) is not None:
            u = np.zeros((len(data), spare, u.shape[1]), u.dtype)
        data = data._extended(spare, u)
    if labelled is None:
        labelled = rows_of_model(model, data._rows, ahead, spare)
    elif spare:  # whose steps repeat each run's last
        ends = np.cumsum(data._rows.lengths - spare).repeat(spare)
        labelled = np.insert(labelled, ends, labelled[ends - 1])
    return Arranged(data, labelled, 1 if timed else None)
