"""A pandas Series or DataFrame with an index of times, passed to a verb as it is."""

from typing import Any

import numpy as np

from kfjax.data.arrays import read_as_given
from kfjax.data.axes import extent, is_marked
from kfjax.data.columns import is_table
from kfjax.data.dates import is_default, is_of_times, order_in_time
from kfjax.data.frames import import_pandas
from kfjax.data.labels import steps_in
from kfjax.data.panels.joining import varies_only_at_sensors
from kfjax.data.panels.reading import from_frame
from kfjax.methods.kalman.panels import leaves_its_step_open, suited_to
from kfjax.models.places import Stamp
from kfjax.models.state_space import StateSpace

_UNSORTED = "y's index of times is not in increasing order, and {} has no labels to follow it by. "
_UNSORTED += "Give it y's index, or sort both."


def _runs_of(y: object) -> list:
    """The pandas tables in y, one for each run; none if y is anything else."""
    runs = y if isinstance(y, list | tuple) else [y]
    return list(runs) if runs and is_table(runs[0]) and all(map(is_table, runs)) else []


def _has_labels(value: object) -> bool:
    runs = _runs_of(value)
    return bool(runs) and not any(is_default(run.index) for run in runs)


def in_time_order(name: str, arguments: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """A verb's arguments with y's rows sorted by their times, and whether that changed them.

    What has labels follows y by those. What has none was in y's order, and is sorted with it.
    """
    y, model = arguments["y"], arguments[name]
    runs = _runs_of(y)
    orders = [order_in_time(run.index) for run in runs]
    if all(order is None for order in orders):
        return arguments, False
    if isinstance(model, StateSpace) and extent(model, "steps") is not None:
        index = steps_in(model._notes.labels)
        if index is None or is_default(index):
            raise ValueError(_UNSORTED.format("a PerStep field of the model"))
    runs = [a if order is None else a.take(order) for a, order in zip(runs, orders, strict=True)]
    changes = {"y": runs[0] if is_table(y) else runs}
    for other in ("u", "mask", "x"):
        if (value := arguments.get(other)) is None or _has_labels(value):
            continue
        array = None if is_marked(value) or not is_table(y) else read_as_given(other, value)
        if array is None or array.ndim not in (1, 2) or len(array) != len(y):
            raise ValueError(_UNSORTED.format(other))
        changes[other] = (
            value.take(orders[0]).set_axis(runs[0].index) if is_table(value) else array[orders[0]]
        )
    return arguments | changes, True


def check_no_missing_rows(model: object, y: object) -> None:
    """Raise if a model of fixed steps would pass over rows that a regular index plainly lacks.

    Holidays among working days are no steps, and uneven times leave each row a step.
    """
    if not (
        (runs := _runs_of(y)) and isinstance(model, StateSpace) and varies_only_at_sensors(model)
    ):
        return
    for index in (run.index for run in runs):
        complete = getattr(index, "freq", None) and index.dtype.kind in "Mm"
        if complete or not is_of_times(index) or not index.is_unique or index.hasnans:
            continue
        rows = from_frame(import_pandas().Series(0.0, index.rename("time")))._rows
        if rows.lacks_steps and rows.lattice and rows.lattice.calendar != "B":
            strides = np.diff(rows.steps)
            if (strides == 1).mean() > 0.5:
                row = int((strides > 1).argmax())
                raise ValueError(
                    f"y has no rows between {index[row]} and {index[row + 1]}, though its others "
                    "are regular. Pass kf.from_frame(y) to make gaps of those, or y.to_numpy() if "
                    "each row is a step."
                )


def as_panel_if_timed(model: object, y: object, earlier: Stamp | None) -> Any:
    """y as `from_frame` reads it, if the model or an `earlier` table needs its index's times."""
    if not ((runs := _runs_of(y)) and all(run.index.dtype.kind in "Mmf" for run in runs)):
        return y
    goes_on = earlier is not None and earlier.last is not None
    if not (
        isinstance(model, StateSpace)
        and (goes_on or model._is_timed or leaves_its_step_open(model))
    ):
        return y
    tables = [run.to_frame("y") if run.ndim == 1 else run for run in runs]
    names = list(tables[0].columns)
    if is_table(y):
        data = from_frame(tables[0].rename_axis("_time"), y=names)
    else:
        whole = import_pandas().concat(tables, keys=np.arange(len(runs)), names=["_run", "_time"])
        data = from_frame(whole, run="_run", y=names)
    if goes_on or model._is_timed:
        return data
    # Whole days or months only count the steps, since such an index says nothing of a unit.
    by_calendar = data._rows.lattice is not None and data._rows.lattice.calendar is not None
    return y if by_calendar or not suited_to(model, data)._is_timed else data
