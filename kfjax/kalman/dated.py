"""A pandas Series or DataFrame with an index of times, passed to a verb as it is."""

from typing import Any

import numpy as np

from kfjax.batching.intervals import is_timed
from kfjax.inputs.arrays import read_as_given
from kfjax.inputs.axes import extent, is_marked
from kfjax.inputs.columns import is_table
from kfjax.inputs.dates import is_default, order_in_time
from kfjax.inputs.labels import steps_in
from kfjax.inputs.panels.reading import from_frame
from kfjax.kalman.panels import leaves_its_step_open, suited_to
from kfjax.models.linear import StateSpace
from kfjax.reports.frames import import_pandas

_UNSORTED = "y's index of times is not in increasing order, and {} has no labels to follow it by. "
_UNSORTED += "Give it y's index, or sort both."


def _runs_of(y: Any) -> list:
    """The pandas tables in y, one for each run."""
    runs = y if isinstance(y, list | tuple) else [y]
    return list(runs) if runs and is_table(runs[0]) and all(map(is_table, runs)) else []


def _has_labels(value: Any) -> bool:
    runs = _runs_of(value)
    return bool(runs) and not any(is_default(run.index) for run in runs)


def in_time_order(name: str, arguments: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """A verb's arguments with y's rows sorted by their times, and whether that changed them.

    What has labels follows y by those. What has none was in y's order, and is sorted with it.
    """
    y, model = arguments["y"], arguments[name]
    orders = [order_in_time(run.index) for run in _runs_of(y)]
    if all(order is None for order in orders):
        return arguments, False
    if isinstance(model, StateSpace) and extent(model, "steps") is not None:
        index = steps_in(model._notes.labels)
        if index is None or is_default(index):
            raise ValueError(_UNSORTED.format("a PerStep field of the model"))
    runs = [
        a if order is None else a.take(order) for a, order in zip(_runs_of(y), orders, strict=True)
    ]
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


def as_panel_if_timed(model: Any, y: Any) -> Any:
    """y as `from_frame` reads it, if the model is to take its intervals from y's index."""
    if not ((runs := _runs_of(y)) and all(run.index.dtype.kind in "Mmf" for run in runs)):
        return y
    if not (isinstance(model, StateSpace) and (is_timed(model) or leaves_its_step_open(model))):
        return y
    tables = [run.to_frame("y") if run.ndim == 1 else run for run in runs]
    names = list(tables[0].columns)
    if is_table(y):
        data = from_frame(tables[0].rename_axis("_time"), y=names)
    else:
        whole = import_pandas().concat(tables, keys=np.arange(len(runs)), names=["_run", "_time"])
        data = from_frame(whole, run="_run", y=names)
    return data if is_timed(suited_to(model, data)) else y
