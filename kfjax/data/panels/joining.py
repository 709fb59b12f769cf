"""Joining whatever comes beside a panel to its rows: by time and id, or as its table's column."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from kfjax.core.records import Record
from kfjax.core.types import NativeTable, PandasIndex
from kfjax.data.arrays import read_array, read_as_given
from kfjax.data.axes import extent, marked_fields, marks
from kfjax.data.columns import column_labels, is_table, order_of_columns, split_columns
from kfjax.data.dates import is_default, is_of_times
from kfjax.data.fields import AT_GAPS
from kfjax.data.frames import import_pandas
from kfjax.data.ids import plain_id
from kfjax.data.labels import VARIANCES, has_columns, steps_in
from kfjax.data.panels.cells import Cells
from kfjax.data.panels.clock import kind_of_times
from kfjax.data.panels.lists import on_rows
from kfjax.data.panels.ragged import steps_of_rows
from kfjax.data.panels.rows import Origin, Rows

_NEAR = 1e-6  # of the shortest interval, within which two times that are floats are one


def _id_names(origin: Origin) -> list:
    return [] if origin.ids is None else nw.from_native(origin.ids, eager_only=True).columns


def _counts_time(index: PandasIndex, rows: Rows) -> bool:
    """Whether an index of numbers holds times, and not the labels of the rows of y's table."""
    assert rows.origin and rows.clock
    numeric = rows.clock.numeral or (rows.times.dtype.kind in "if" and rows.clock.period is None)
    if not numeric or index.dtype.kind not in "iuf" or is_default(index):
        return False
    y_index = rows.origin.index
    return y_index is None or y_index.name == rows.origin.time_name or not y_index.isin(index).all()


def _keys_in_index(index: PandasIndex, rows: Rows) -> dict[Any, Any]:
    """The levels of a pandas index that hold times or ids, under the data's names for those."""
    assert rows.origin
    time, ids = rows.origin.time_name, _id_names(rows.origin)
    keys = {}
    for level in map(index.get_level_values, range(index.nlevels)):
        if level.name is not None and level.name in (time, *ids):
            keys[level.name] = level
        elif rows.clock and (
            is_of_times(level) or (index.nlevels == 1 and _counts_time(level, rows))
        ):
            keys[time] = level
        elif len(ids) == 1 and rows.ids and index.nlevels > 1 and level.isin(rows.ids).any():
            keys[ids[0]] = level
    return keys


def _index_of(table: NativeTable | PandasIndex) -> PandasIndex:
    """The index of a pandas table, or `table` itself if it is an index; otherwise None."""
    if is_table(table):
        return table.index
    return table if hasattr(table, "nlevels") else None


def _keys(table: NativeTable, rows: Rows) -> Cells | None:
    """The times and ids that a table, a column or a pandas index has, if any."""
    assert rows.origin
    names = [rows.origin.time_name, *_id_names(rows.origin)]
    if (index := _index_of(table)) is not None:
        keys = _keys_in_index(index, rows)
        keys |= {k: table[k].array for k in names if k in getattr(table, "columns", ())}
        return Cells(nw.from_native(import_pandas().DataFrame(keys))) if keys else None
    opened = nw.from_native(table, eager_only=True, pass_through=True)
    present = [name for name in names if name in getattr(opened, "columns", ())]
    return Cells(opened.select(present)) if present else None


def _time_codes(offered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integers for two sets of times, which are equal where the times are."""
    times, codes = np.unique(np.concatenate([offered, wanted]), return_inverse=True)
    if times.dtype.kind == "f" and len(distinct := np.unique(wanted)) > 1:
        apart = np.diff(times) > _NEAR * np.diff(distinct).min()
        codes = np.cumsum(np.insert(apart, 0, False))[codes]
    return codes[: len(offered)], codes[len(offered) :]


def _runs_of_ids(keys: Cells, rows: Rows) -> np.ndarray | None:
    """The run that each row of `keys` belongs to, or −1; None if they have no ids."""
    assert rows.origin
    names = _id_names(rows.origin)
    if not (rows.ids and set(names) <= set(keys.table.columns)):
        return None
    ids, numbers = keys.ids(names)
    runs = {plain_id(id_): run for run, id_ in enumerate(rows.ids)}
    return np.array([runs.get(plain_id(id_), -1) for id_ in ids])[numbers]


def _by_keys(
    name: str, keys: Cells | None, runs: np.ndarray | None, rows: Rows, first: np.ndarray | int
) -> np.ndarray:
    """The place of each row among those with these `keys`, which are of these `runs` if given.

    Without times, those of a run go in order, from its step `first` on.
    """
    assert rows.origin
    if keys is not None and runs is None:
        runs = _runs_of_ids(keys, rows)
    if keys is not None and rows.clock and rows.origin.time_name in keys.table.columns:
        times, clock = keys.times(rows.origin.time_name, rows.clock.unit)
        rows.check_kind_of_times(kind_of_times(times, clock), name + " has {} as its times")
        offered, wanted = _time_codes(times, rows.times)
    elif runs is not None:
        offered = steps_of_rows(np.bincount(runs + 1))[np.argsort(np.argsort(runs, stable=True))]
        wanted = np.maximum(steps_of_rows(rows.lengths) - first, -1)
    else:
        raise ValueError(f"{name} has only some of y's ids; expected all of them, or the times.")
    if runs is not None:
        size = max(offered.max(), wanted.max()) + 2
        offered = np.where(runs < 0, -2 - np.arange(len(offered)), offered + size * runs)
        wanted = wanted + size * rows.runs
    order = np.argsort(offered, stable=True)
    for place in order[1:][np.diff(offered[order]) == 0][:1]:
        raise ValueError(
            f"Row {place} of {name} repeats the time of another; expected each time once, or "
            "once for each of y's ids, with those as a column or a level of the index."
        )
    nearest = order[np.searchsorted(offered, wanted, sorter=order).clip(max=len(offered) - 1)]
    return np.where(offered[nearest] == wanted, nearest, -1)


def _as_a_column(name: str, index: PandasIndex, length: int, rows: Rows) -> np.ndarray | None:
    """The place of each row in a column of y's own table, which may have been sorted or cut."""
    origin = rows.origin
    assert origin
    if origin.height is None:  # a pickle of an earlier release
        return None
    unlabelled = index is None or is_default(index)
    places = np.arange(origin.height)
    if index is not None and origin.index is not None and not index.equals(origin.index):
        comparable = index.is_unique and origin.index.is_unique and not is_of_times(origin.index)
        by_label = index.get_indexer(origin.index) if comparable else -1 - places
        rows_alone = unlabelled and (is_default(origin.index) or (by_label < 0).any())
        if not rows_alone and (by_label < 0).all():
            raise ValueError(
                f"{name} has labels that are neither y's times nor those of its table's rows, or "
                "that repeat; give it the table's index, or its columns of times and ids."
            )
        if not rows_alone:
            places, length = by_label, origin.height
    if length == origin.height:
        return np.where(rows.source < 0, -1, places[origin.places[rows.source]])
    if rows.single and (np.diff(rows.source[rows.source >= 0]) < 0).any():
        raise ValueError(
            f"{name} has {length} rows without times, and y's table has {origin.height} that are "
            "not in the order of their times; give it the times, as a column or as its index."
        )
    return None


def locate(
    name: str, table: NativeTable, rows: Rows, runs: np.ndarray | None = None
) -> np.ndarray | None:
    """The place of each of the `rows` in `table`, or −1; None if that has to go by position.

    `table` is a table, a column or a pandas index. Its rows belong to these `runs`, if given.
    """
    if rows.origin is None:
        return None
    index, y_index = _index_of(table), rows.origin.index
    keys = _keys(table, rows)
    same_rows = index is not None and y_index is not None and index.equals(y_index)
    # A table that was sorted and numbered again has the same index, but says when its rows are.
    in_columns = keys is not None and rows.origin.time_name in column_labels(table)
    if keys is None or (same_rows and not in_columns and not index.is_unique):
        return _as_a_column(name, index, len(table), rows)
    return _by_keys(name, keys, runs, rows, 0)


def value_columns(table: NativeTable, rows: Rows) -> list:
    """The labels of a table's columns, but for those of the data's times and ids."""
    assert rows.origin
    keys = rows.origin.time_name, *_id_names(rows.origin)
    return [label for label in column_labels(table) if label not in keys]


def _numbers(name: str, table: NativeTable, rows: Rows, wanted: Sequence[Hashable]) -> np.ndarray:
    """The columns of `table` other than times and ids, ``(rows, k)``, in the `wanted` order."""
    columns, has_many = split_columns(table) or ([], False)
    kept = set(value_columns(table, rows))
    columns = [column for column in columns if not has_many or column[0] in kept]
    order = order_of_columns(name, [label for label, _ in columns], wanted, spare=True)
    read = read_as_given if name == "mask" else read_array
    taken = columns if order is None else [columns[i] for i in order]
    return np.stack([read(f"column {label!r} of {name}", values) for label, values in taken], 1)


def _of_each_run(name: str, value: object, rows: Rows) -> Any:
    """A dict by id as a list, in the order of the runs. Any other `value` stays as it is."""
    if not (isinstance(value, Mapping) and rows.ids):
        return value
    for missing in (id_ for id_ in rows.ids if id_ not in value):
        raise ValueError(f"{name} has nothing for the id {missing!r}; expected each of y's.")
    return [value[id_] for id_ in rows.ids]


def join(
    name: str, value: Any, rows: Rows, columns: Sequence[Hashable] = (), ahead: int = 0
) -> np.ndarray:
    """The u, mask or x in `value` on the `rows` of a panel, ``(rows, k)``, with these `columns`.

    With `ahead`, it is only for so many last rows of each run. Bare arrays go by position.
    """
    table = value = _of_each_run(name, value, rows)
    lengths = np.full_like(rows.lengths, ahead) if ahead else rows.lengths
    runs = None
    if isinstance(value, list | tuple) and len(value) == len(lengths) and all(map(is_table, value)):
        table = import_pandas().concat(value)
        runs = np.repeat(np.arange(len(value)), list(map(len, value)))
    if rows.origin is None or isinstance(table, np.ndarray) or not split_columns(table):
        return on_rows(name, value, lengths)
    ids = rows.ids or ()
    is_wide = runs is None and bool(ids) and set(ids) <= set(column_labels(table))
    values = _numbers(name, table, rows, ids if is_wide else columns)
    keys = _keys(table, rows)
    first = (rows.lengths - lengths)[rows.runs]
    if keys is None and (ahead or (runs is not None and all(is_default(a.index) for a in value))):
        places = None
    elif ahead:
        places = _by_keys(name, keys, runs, rows, first)
    else:
        places = locate(name, table, rows, runs)
    if places is None and runs is not None:
        return on_rows(name, np.split(values, np.flatnonzero(np.diff(runs)) + 1), lengths)
    if places is None:
        return on_rows(name, values.T[..., None] if is_wide else values, lengths)
    wanted = steps_of_rows(rows.lengths) >= first
    if name != "x":  # the truth may be unknown; and only a gap that moves the state needs its u
        needed = wanted if ahead else rows.from_the_table
        for row in np.flatnonzero(needed & (places < 0))[:1]:
            raise ValueError(f"{name} has no row for {rows.describe(row)}; expected one for each.")
    taken = values[places, rows.runs][:, None] if is_wide else values[places]
    return np.where(places[:, None] < 0, False if name == "mask" else np.nan, taken)[wanted]


def varies_only_at_sensors(model: Record) -> bool:
    """Whether a model moves in the same way at every step."""
    varying = (name for name, field in marked_fields(model).items() if marks(field)[1])
    return all(set(name.split(".")) & set(AT_GAPS) for name in varying)


def rows_of_model(model: Record, rows: Rows, ahead: int, spare: int) -> np.ndarray | None:
    """Which of a model's steps each row takes: by their labels, or else from the first on.

    The model need not cover the last `spare` steps of a run, which then repeat its last.
    """
    if (length := extent(model, "steps")) is None:
        return None
    labels = model._notes.labels
    steps = steps_of_rows(rows.lengths)
    places = None
    if (index := steps_in(labels)) is not None:
        places = locate("The model", index, rows)
    elif rows.origin and has_columns(labels):
        places = _as_a_column("The model", None, length, rows)
    if places is not None:
        needed = steps < (rows.lengths - spare)[rows.runs]
        if varies_only_at_sensors(model):  # a gap reads no sensor
            to_forecast = steps >= (rows.lengths - ahead)[rows.runs]
            needed &= rows.from_the_table | (to_forecast & (VARIANCES not in labels))
        for row in np.flatnonzero((places < 0) & needed)[:1]:
            raise ValueError(
                f"The model has no row for {rows.describe(row)}; expected one for each."
            )
        latest = np.maximum.accumulate(np.where(places < 0, 0, np.arange(len(places))))
        return np.maximum(places[latest], 0).astype(np.int32)
    longest = int(rows.lengths.max()) - spare
    open_ended = getattr(model, "_open_ended", False)
    if length < longest or (length > longest and not (ahead or open_ended)):
        raise ValueError(
            f"The model has {length} steps, but the longest run of y needs {longest}; expected "
            "the same number."
        )
    return np.minimum(steps, length - 1).astype(np.int32)
