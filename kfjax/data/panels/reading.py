"""Reading a long or a wide table as runs."""

import dataclasses
import datetime
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from kfjax.core.types import NativeTable, PandasIndex
from kfjax.data.arrays import Table
from kfjax.data.columns import is_table
from kfjax.data.panels.cells import Cells
from kfjax.data.panels.clock import Lattice, read_unit
from kfjax.data.panels.lattices import find_lattice
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import first_rows, steps_of_rows
from kfjax.data.panels.rows import Origin, Rows

Columns = Hashable | Sequence[Hashable] | None
_IF_LONG = "If it tells runs apart, pass it as run=, with y=; or list the columns in series=."


def _frequency(index: PandasIndex, time: Hashable) -> Any:
    """The frequency of a pandas index of dates, if they are the column of times."""
    frequency = getattr(index, "freq", None) if index.dtype.kind in "Mm" else None
    if frequency is None or time != ("time" if index.name is None else index.name):
        return None
    return -frequency if frequency.n < 0 else frequency


def _index_as_columns(table: NativeTable, run: Columns, time: Hashable) -> tuple[Any, Any]:
    """A pandas table with its index among its columns, and the column of times."""
    table = table.to_frame("y" if table.name is None else table.name) if table.ndim == 1 else table
    if table.columns.nlevels > 1:
        raise ValueError("table has several levels of columns; stack them into a long table.")
    index = table.index
    if index.nlevels == 1 and index.name is None:
        # Unnamed integers are what shuffling or filtering leaves of the row numbers.
        if time is not None or index.dtype.kind in "iu":
            if time is None and run is None and (np.diff(index) != 1).any():
                raise ValueError(
                    "table has an index of integers with no name, which skip or are out of order. "
                    'If they are times, pass table.rename_axis("time"); if each row is a step, '
                    "pass table.reset_index(drop=True)."
                )
            return table.reset_index(drop=True), time
        table = table.rename_axis("time")
    runs = run if isinstance(run, list | tuple) else [run]
    levels = [name for name in table.index.names if name is not None]
    if time is None and len(left := [name for name in levels if name not in runs]) == 1:
        time = left[0]
    moved = [name for name in levels if name not in table.columns]
    return (table.reset_index(moved) if moved else table).reset_index(drop=True), time


def _open(table: NativeTable) -> nw.DataFrame:
    try:
        opened = nw.from_native(table, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"table has columns of the same name; rename them. {error}") from error
    opened = opened.collect() if isinstance(opened, nw.LazyFrame) else opened
    if not isinstance(opened, nw.DataFrame):
        raise ValueError(
            f"table is a {type(table).__name__}; expected one of pandas, polars or Arrow."
        )
    return opened


def _series_of_a_wide_table(cells: Cells, taken: list[str]) -> list:
    """The columns not `taken`, but for any that a spreadsheet left without a name or a value."""
    names = []
    for name in (name for name in cells.table.columns if name not in taken):
        if not str(name).strip() or str(name).startswith(("Unnamed: ", "_duplicated_")):
            if np.isnan(cells.numbers(name, _IF_LONG)).all():
                continue
            raise ValueError(
                f"Column {name!r} has no name, as a saved index has; drop it, or list the columns "
                "to read in series=."
            )
        names.append(name)
    if not names:
        raise ValueError("table has no column for a series; expected one or more besides time.")
    return names


def _in_time(
    cells: Cells, rows: Rows, runs: np.ndarray, name: str | None, unit: str | None, every: object
) -> Rows:
    """`rows`, with their times and steps. Their `source` sorts the table by `runs` and times."""
    if name is None:
        if unit is not None or every not in (None, "row"):
            raise ValueError("unit and every describe times; pass their column as time=.")
        order = np.argsort(runs, stable=True)
        return dataclasses.replace(rows, source=order, steps=steps_of_rows(rows.lengths))
    times, clock = cells.times(name, read_unit(unit))
    order = np.lexsort((times, runs))
    times, within = times[order], np.diff(runs[order]) == 0
    rows = dataclasses.replace(rows, clock=clock, times=times, source=order)

    def pair(row: int) -> str:
        return f"Rows {cells.places[order[row]]} and {cells.places[order[row + 1]]}"

    for row in np.flatnonzero(within & (times[1:] == times[:-1]))[:1]:
        fix = "pass the column that tells them apart as run=" if rows.single else "drop one"
        raise ValueError(
            f"{pair(row)} both have {name!r} = {rows.describe(row)}; expected each time once in a "
            f"run. Merge them, or {fix}."
        )
    by_row = isinstance(every, str) and every == "row"
    if by_row or (every is None and not within.any()):
        return dataclasses.replace(rows, steps=steps_of_rows(rows.lengths), by_row=by_row)
    lattice = find_lattice(clock, times, within, every)
    if isinstance(lattice, Lattice):
        return rows.on(lattice)
    row = lattice  # the one that keeps the times off any lattice
    odd = f"from {rows.time_at(row)} to {rows.describe(row + 1)}"
    if every is not None:
        raise ValueError(
            f"{pair(row)} are no whole number of steps of every={every!r} apart in {name!r}, "
            f"{odd}; round the times, or leave every out and use a model that takes its intervals "
            "from them."
        )
    return dataclasses.replace(rows, uneven=f"{pair(row)} are not the usual interval apart, {odd}")


def _widened(rows: Rows, names: list[str], y: np.ndarray) -> Rows:
    """The rows of one run, for each of these series. An empty cell is no reading."""
    per_row = {name: getattr(rows, name) for name in ("lengths", "times", "source", "steps")}
    tiled: Any = {name: np.tile(a, len(names)) for name, a in per_row.items() if a is not None}
    seen = ~np.isnan(y[:, 0])
    return dataclasses.replace(rows, **tiled, single=False, ids=tuple(names), is_reading=seen)


def _check_roles(roles: dict[str, list]) -> None:
    of_a_long_table = roles["run"] or roles["y"] or roles["x"] or roles["R"]
    if roles["series"] and of_a_long_table:
        raise ValueError(
            "series is for a wide table, and run, y, x and R for a long one; drop one."
        )
    if not roles["y"] and of_a_long_table:
        raise ValueError("y is missing; expected the names of the columns that hold the readings.")
    if len(roles["R"]) not in (0, 1, len(roles["y"])):
        raise ValueError(f"R is {roles['R']}; expected one column, or one for each of y.")
    if len(roles["time"]) > 1:
        raise ValueError(f"time is {roles['time']}; expected one column. Join them into dates.")
    for role in ("run", "y", "u", "x", "series"):
        if len(set(roles[role])) < len(roles[role]):
            raise ValueError(f"{role} names a column twice; expected each once.")


def _read_variances(
    cells: Cells, names: list[str], sensors: list[str], height: int
) -> np.ndarray | None:
    """Each reading's variance, ``(rows, sensors)``, in the table's order; at gaps, the median."""
    if not names:
        return None
    table = np.ones((height, len(sensors)))
    for column, name, sensor in zip(table.T, itertools.cycle(names), sensors):
        variances, seen = cells.numbers(name), ~np.isnan(cells.numbers(sensor))
        valid = variances >= 0
        for row in np.flatnonzero(seen & ~valid)[:1]:
            expected = f"the variance of its reading of {sensor!r}."
            raise cells.error(name, row, float(variances[row]), expected)
        usual = np.median(variances[valid]) if valid.any() else 1
        column[cells.places] = np.where(valid, variances, usual)
    return table


def from_frame(
    table: Table,
    *,
    run: Columns = None,
    time: Hashable | None = None,
    y: Columns = None,
    u: Columns = None,
    x: Columns = None,
    R: Columns = None,
    series: Columns = None,
    unit: str | None = None,
    every: float | str | datetime.timedelta | None = None,
) -> Panel:
    """Read a table of pandas, polars or Arrow as runs, which every verb takes as y.

    A long table has a row for each reading, in any order, and its runs start at their own first
    times. A wide table, for which y is left out, has a column for each series, and all start at its
    first row. An empty cell is a gap. So is a missing row, if the times lie on regular steps.

    Args:
        table: The table. The named levels of a pandas index count as columns.
        run: The column of ids, or several. Without it a long table is one run.
        time: The column of numbers, dates, durations or periods; by default a pandas index that is
            named or holds dates. Without any, the rows of a run are its steps, as they come.
        y: The columns of the sensors.
        u: The columns of known inputs. Those of a wide table act on every series.
        x: The columns of true states, for `tune`.
        R: The column of each reading's variance, or one for each column of y. It takes the place
            of the model's R.
        series: The columns of a wide table to read; by default all others.
        unit: That of the intervals, and so of an intensity: "ns", "us", "ms", "s", "min", "h", "D"
            or "W". Dates count in seconds by default, and periods one by one. For numbers it says
            what they are in.
        every: The regular step, on which times must lie to a tenth of it: a number, a duration, or
            any of pandas' frequencies, such as "15min", "B" or "QS". By default it is the index's
            own frequency, or else the usual interval if the others are multiples of that. "row"
            makes each row one step, whatever its time.

    Returns:
        The data, which `to_frame` of a result also takes.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": ["a", "a", "b"], "t": [0, 0.7, 3], "y": [1.0, 2.0, 5.0]})
        >>> data = kf.from_frame(table, run="id", time="t", y="y")
        >>> kf.filter(kf.models.constant_velocity(dt=None), data).to_frame(data).shape
        (3, 6)
    """
    index = getattr(table, "index", None) if is_table(table) else None
    if index is not None:
        table, time = _index_as_columns(table, run, time)
        every = _frequency(index, time) if every is None and run is None else every
    cells = Cells(_open(table))
    height = len(cells.table)
    arguments = {"run": run, "time": time, "y": y, "u": u, "x": x, "R": R, "series": series}
    roles = {role: cells.names(role, names) for role, names in arguments.items()}
    _check_roles(roles)
    if keyed := roles["time"] + roles["run"]:  # otherwise an empty row is a gap
        cells.drop_blank_rows(keyed)
    if not len(cells.table):
        raise ValueError("table has no rows; expected one for each reading.")
    ids, runs = cells.ids(roles["run"]) if roles["run"] else (None, 0 * cells.places)
    time = next(iter(roles["time"]), None)
    rows = _in_time(cells, Rows(np.bincount(runs), ids is None, ids), runs, time, unit, every)

    def stacked(names: list[str], hint: str = "") -> Any:
        columns = [cells.numbers(name, hint) for name in names]
        return np.stack(columns, 1).take(rows.source, 0) if names else None

    inputs, truth = stacked(roles["u"]), stacked(roles["x"])
    if roles["y"]:
        readings = stacked(roles["y"])
        firsts = rows.source[first_rows(rows.lengths)].tolist()
        id_columns = list(map(cells.table.columns.index, roles["run"]))
        keys = cells.table[firsts, id_columns] if ids else None
    else:
        names = roles["series"] or _series_of_a_wide_table(cells, roles["time"] + roles["u"])
        readings = stacked(names, "" if series else _IF_LONG).T.reshape(-1, 1)
        inputs = None if inputs is None else np.tile(inputs, (len(names), 1))
        rows = _widened(rows, names, readings)
        keys = nw.from_dict({"series": names}, backend=cells.table.implementation)
    origin = Origin(
        keys if keys is None else keys.to_native(),
        None if time is None else cells.table.get_column(time).to_native(),
        time,
        {role: tuple(roles[role]) for role in "yux" if roles[role]},
        cells.table.implementation,
        index,
        height,
        cells.places,
        _read_variances(cells, roles["R"], roles["y"], height),
    )
    mask = None if (seen := readings == readings).all() else seen
    return Panel(readings, inputs, mask, truth, dataclasses.replace(rows, origin=origin))
