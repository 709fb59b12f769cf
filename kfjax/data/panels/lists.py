"""Runs that come as a list or as an array, and the inputs and masks that come beside a panel."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, amend, with_notes
from kfjax.data.arrays import namespace_for, precision, read_array, read_as_given
from kfjax.data.axes import extent, is_marked, value_of
from kfjax.data.columns import column_labels, is_table, split_columns
from kfjax.data.dates import is_default
from kfjax.data.digits import enough_precision
from kfjax.data.labels import steps_in
from kfjax.data.pairing import pair_data
from kfjax.data.panels.clock import Clock
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import is_ragged, steps_of_rows, visible
from kfjax.data.panels.rows import Rows
from kfjax.data.series import read_inputs, read_sequence


def _length(item: object) -> int | None:
    """The number of steps in `item`, if it could be one run."""
    rank = getattr(item, "ndim", 1)
    if isinstance(item, str | Mapping) or rank not in (1, 2) or not hasattr(item, "__len__"):
        return None
    batch = isinstance(item, tuple) and item and getattr(item[0], "ndim", 0) == 3
    return None if batch else len(item)


def differ_in_length(runs: object) -> bool:
    """Whether `runs` is a list of runs that make no rectangular array."""
    if not isinstance(runs, list | tuple) or len(runs) < 2 or _length(runs[0]) is None:
        return is_ragged(runs)
    lengths = set(map(_length, runs))
    return len(lengths) > 1 and None not in lengths


def _end_to_end(name: str, runs: Sequence[Any], lengths: np.ndarray | None = None) -> Any:
    """The runs of a list, ``(rows, k)``. They must have these `lengths`."""
    if lengths is not None and len(runs) != len(lengths):
        raise ValueError(
            f"{name} has {len(runs)} runs, but y has {len(lengths)}; expected the same."
        )
    read = read_as_given if name == "mask" else read_array
    arrays = []
    for i, run in enumerate(runs):
        usual = type(run) is np.ndarray and run.dtype.char in "fd"
        array = run if usual else read(f"Run {i} of {name}", run)
        array = array[:, None] if array.ndim == 1 else array
        arrays.append(array)
        steps = max(len(array), 1) if lengths is None else int(lengths[i])
        if array.shape != (expected := (steps, arrays[0].shape[-1])):
            raise ValueError(f"Run {i} of {name} has shape {array.shape}; expected {expected}.")
    return namespace_for(arrays).concatenate(arrays)


def on_rows(name: str, value: Any, lengths: np.ndarray) -> Any:
    """`value` as ``(rows, k)``. It has an array for each run, or one as long as the longest."""
    listed = isinstance(value, list | tuple) and len(value) == len(lengths)
    if differ_in_length(value) or (listed and list(map(_length, value)) == lengths.tolist()):
        return _end_to_end(name, value, lengths)
    read = read_as_given if name == "mask" else read_array
    array = visible(read(name, value_of(value)))[1]
    shape = array.shape
    array = array[:, None] if array.ndim == 1 else array
    longest = int(lengths.max())
    if array.shape[:-1] not in ((longest,), (len(lengths), longest)):
        raise ValueError(
            f"{name} has shape {shape}; expected a list with an array for each run of y, or an "
            f"array of {longest} steps, for the longest."
        )
    steps = steps_of_rows(lengths)
    if array.ndim == 2:
        return array[steps]
    return array[np.arange(len(lengths)).repeat(lengths), steps]


def _paired_by_label(model: Record, data: dict[str, Any], ahead: int) -> tuple[dict[str, Any], Any]:
    """Lists of tables with their columns in one order and their rows aligned; the model's rows."""
    labels = dict(model._notes.labels)
    for name, axis in (("y", "m"), ("u", "p")):
        first: Any = data[name][0] if isinstance(data[name], list | tuple) else None
        if len(columns := column_labels(first)) > 1:
            labels.setdefault(axis, first.columns if is_table(first) else columns)
    model_steps = steps_in(labels)
    model = with_notes(model, labels=labels)

    def of_run(value: object, run: int) -> Any:
        return value[run] if isinstance(value, list | tuple) and len(value) == count else value

    count = len(data["y"])
    paired = [
        pair_data(model, **{k: of_run(a, i) for k, a in data.items()}, ahead=ahead)
        for i in range(count)
    ]
    tables = {k for k, a in data.items() if a is not None and split_columns(of_run(a, 0))}
    data = {k: [getattr(run, k) for run in paired] if k in tables else a for k, a in data.items()}
    if model_steps is None or is_default(model_steps):
        return data, None
    rows = (np.arange(len(a.y) + ahead) if a.rows is None else a.rows.value for a in paired)
    return data, np.concatenate(list(rows))


def from_list(
    model: Any, y: Iterable[object], u: object, mask: object, ahead: int = 0
) -> tuple[Panel, Any, Any, Any]:
    """The panel of a list of runs; u and the mask to match; and the model's rows, if labelled."""
    data: dict[str, Any] = {"y": list(y), "u": u, "mask": mask}
    rows = None
    if split_columns(data["y"][0]) and not is_marked(u):
        data, rows = _paired_by_label(model, data, ahead)
    readings = _end_to_end("y", data["y"])
    dtype = enough_precision(precision(data["y"]) or model.dtype, model, readings, None)
    readings = readings.astype(dtype, copy=False)
    lengths = np.array(list(map(len, data["y"])))
    gaps = None if is_traced(readings) or (seen := readings == readings).all() else seen
    return Panel(readings, None, gaps, None, Rows(lengths)), data["u"], data["mask"], rows


def with_times(data: Panel, times: Any) -> Panel:
    """`data`, with these numbers as the times of its rows."""
    times = np.asarray(on_rows("times", times, data._rows.lengths))[:, 0]
    rows = dataclasses.replace(
        data._rows, clock=Clock(nw.Implementation.UNKNOWN, None), times=times
    )
    if not (rows.intervals >= 0).all():
        raise ValueError("times decrease, or hold NaN; expected them sorted within each run.")
    return amend(data, _rows=rows)


def from_array(model: Any, y: object, u: object, mask: object) -> tuple[Any, dict[str, Any]]:
    """The model on the steps of a rectangular y; and y as a panel, with its u and its mask."""
    model, paired_y, u, mask, _ = pair_data(model, y, u, mask)
    y = visible(read_sequence("y", paired_y, model.observation_size).value)[1]
    y = y.astype(enough_precision(precision(paired_y) or model.dtype, model, y, None))
    if y.ndim == 2 and (runs := extent((model, read_inputs(model, u, gaps=True)), "runs")):
        y = y[None].repeat(runs, 0)
    rows = Rows(np.full(len(y) if y.ndim == 3 else 1, y.shape[-2]), single=y.ndim == 2)
    panel = Panel(y.reshape(-1, y.shape[-1]), None, None, None, rows)
    return model, {"y": panel, "u": u, "mask": mask}
