"""Results as tables, with the ids and times of their data and in its library."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
from scipy.special import ndtri

from kfjax.core.records import Record, amend
from kfjax.core.text import state_names
from kfjax.core.types import AnyArray, NativeTable, PandasIndex
from kfjax.data.arrays import read_level
from kfjax.data.columns import is_table
from kfjax.data.dates import order_in_time
from kfjax.data.frames import Blocks, import_pandas, named_columns
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import Ragged, is_ragged, steps_of_rows
from kfjax.data.panels.rows import Origin, Rows


def half_width(level: float) -> float:
    """The standard deviations to each side that hold this share of a Gaussian."""
    return -float(ndtri(read_level(level)))


def with_intervals(mean: Any, std: Any, level: float | None) -> dict[str, Any]:
    """The blocks of an estimate's table, each under a template for its columns' names."""
    blocks = {"{}": mean, "{}_std": std}
    if level is None:
        return blocks
    mean, std = (a if is_ragged(a) else np.asarray(a) for a in (mean, std))
    width = half_width(level) * std
    return blocks | {"{}_low": mean - width, "{}_high": mean + width}


def read_data_of(data: object) -> Panel:
    """The data that a result's table is to be like."""
    if not isinstance(data, Panel):
        raise ValueError(f"data is a {type(data).__name__}; expected what kf.from_frame returned.")
    return data


def numbered(lengths: np.ndarray) -> Panel:
    """Data with no ids but the runs' numbers, for a pandas table of a list's result."""
    ids = import_pandas().DataFrame({"run": np.arange(len(lengths))})
    origin = Origin(ids, None, None, {}, nw.Implementation.PANDAS)
    return Panel(np.empty((lengths.sum(), 0)), None, None, None, Rows(lengths, origin=origin))


def panel_for(index: object, field: object) -> Panel | None:
    """The data that the table of this field is to be like, if it is that of a panel."""
    if isinstance(index, Panel):
        return index
    if not is_ragged(field):
        return None
    if index is not None:
        raise ValueError(
            "index labels one length of run, but these differ; pass what kf.from_frame returned, "
            "or nothing."
        )
    return numbered(field.lengths)


def as_it_was_read(result: Record, index: Any) -> Any:
    """The labels of y in `index`, in the order and on the regular steps of the `result`."""
    labels = result._notes.labels
    if isinstance(index, Panel):
        if (ids := index._rows.ids) and labels.get("ids", ids) != ids:
            raise ValueError(
                f"The result is for the ids {labels['ids']!r:.60}, in that order, but the data "
                f"have {ids!r:.60}; expected the data that it was computed from."
            )
        if "lattice" in labels:
            return amend(index, _rows=index._rows.on(labels["lattice"]))
        return index
    if index is None or "sorted" not in labels:
        return index
    labelled = index if is_table(index) else import_pandas().Index(index)
    order = order_in_time(index.index if is_table(index) else labelled)
    return index if order is None else labelled.take(order)


def sensor_names(
    data: Panel | None,
    names: Sequence[str] | None,
    count: int,
    model_order: PandasIndex | None = None,
) -> list[str]:
    """The `names` if any; or else the data's columns, in the `model_order`; or else y0, y1, ..."""
    if names is not None:
        return state_names(names, count)
    origin = None if data is None else data._rows.origin
    columns = origin.columns.get("y", ("y",)) if origin else ()
    if model_order is not None and set(model_order) == set(columns):
        columns = tuple(model_order)
    return list(map(str, columns)) if len(columns) == count else [f"y{i}" for i in range(count)]


def table_of(rows: Rows, runs: np.ndarray | None, columns: list[tuple[Any, Any]]) -> NativeTable:
    """A table like the one that `rows` came from, with the ids of these `runs` in front."""
    assert rows.origin
    backend, keys = rows.origin.backend, []
    if rows.origin.ids is not None and runs is not None:
        ids = nw.from_native(rows.origin.ids, eager_only=True)[runs]
        keys = [(name, ids.get_column(name)) for name in ids.columns]
    named: dict[Any, Any] = {}
    for name, values in keys + columns:
        while name in named:  # as when a state is called like the column of ids
            name = f"{name}_"
        is_series = isinstance(values, nw.Series)
        column = values if is_series else nw.new_series("column", values, backend=backend)
        named[name] = column.to_native()
    if backend.is_pandas_like():  # which would align the columns by their old labels
        arrays = {name: column.array for name, column in named.items()}
        return backend.to_native_namespace().DataFrame(arrays, copy=False)
    return nw.from_dict(named, backend=backend).to_native()


def times_of(rows: Rows, places: np.ndarray) -> tuple[Any, Any]:
    """The name and the column of the times of these rows; without times, of their steps."""
    assert rows.origin
    if rows.clock is None:
        return "step", steps_of_rows(rows.lengths)[places]
    if (rows.source[places] < 0).any():
        return rows.origin.time_name, rows.clock.column(rows.times[places])
    column = nw.from_native(rows.origin.time, series_only=True)
    return rows.origin.time_name, column[rows.source[places]]


def lengths_of(array: AnyArray | Ragged, rank: int = 2) -> np.ndarray:
    """The number of steps of each run in a result's field, which has this `rank` for one run."""
    if is_ragged(array):
        return array.lengths
    return np.full(array.shape[0] if array.ndim > rank else 1, array.shape[-rank])


def view_for(data: Panel, lengths: np.ndarray) -> Panel:
    """The data as a result with these lengths had them: as they came, or with gaps filled in."""
    if np.array_equal(lengths, data._rows.lengths):
        return data
    if not np.array_equal(lengths, data._filled._rows.lengths):
        raise ValueError(
            f"The result has {lengths.sum():,} steps in {len(lengths):,} runs, which are not those "
            f"of {data!r}; expected the data that it was computed from."
        )
    return data._filled


def view_ahead(data: Panel, ahead: int, past: np.ndarray | int | None) -> tuple[Rows, np.ndarray]:
    """The rows of the data and of a forecast after them, and the places of the latter."""
    view = data if past is None else view_for(data, np.atleast_1d(past))
    rows = view._rows.extended(ahead)[0]
    return rows, (rows.last[:, None] + np.arange(1 - ahead, 1)).ravel()


def columns_at(
    blocks: Blocks, names: Sequence[str], kept: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    """The named columns of `blocks`, at the `kept` ones of the rows of all runs, end to end."""

    def kept_rows(block: AnyArray | Ragged) -> np.ndarray:
        rows = block.values if isinstance(block, Ragged) else np.asarray(block)
        rows = rows.reshape(-1, block.shape[-1])
        return rows if len(kept) == len(rows) else rows.take(kept, 0)

    return named_columns({template: kept_rows(block) for template, block in blocks.items()}, names)


def panel_frame(
    data: Panel,
    blocks: Blocks,
    names: list[str],
    gaps: bool,
    future: tuple[Rows, np.ndarray] | None = None,
) -> NativeTable:
    """A table like that of `data`, of blocks ``([runs,] T, k)``.

    For a forecast, `future` is what `view_ahead` returned.
    """
    lengths = lengths_of(next(iter(blocks.values())))
    kept = np.arange(lengths.sum())
    if future is None:
        rows = view_for(data, lengths)._rows
        if not gaps and rows.is_reading is not None:
            kept = np.flatnonzero(rows.is_reading)
        places = kept
    elif len(lengths) != len(data):
        raise ValueError(f"The forecast has {len(lengths):,} runs; expected those of {data!r}.")
    else:
        rows, places = future
    runs = np.repeat(np.arange(len(lengths)), lengths)[kept]
    return table_of(rows, runs, [times_of(rows, places), *columns_at(blocks, names, kept)])
