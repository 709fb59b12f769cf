"""Rows for the times at which a user wants estimates, among those of the readings."""

import dataclasses
import datetime
import numbers
from typing import Any

import narwhals as nw
import numpy as np

from kfjax.data import limits
from kfjax.data.panels.cells import Cells
from kfjax.data.panels.clock import kind_of_times
from kfjax.data.panels.lattices import read_every
from kfjax.data.panels.ragged import first_rows, steps_of_rows
from kfjax.data.panels.rows import Rows


def _grid(rows: Rows, every: object) -> tuple[np.ndarray, np.ndarray]:
    """The runs and the times of a grid over each run, at the multiples of a step on the wall."""
    assert rows.clock
    clock = rows.clock
    ends = rows.times[first_rows(rows.lengths)], rows.times[rows.last]
    dated = rows.times.dtype.kind == "M"
    if dated:  # from a Monday that starts a year
        zero = clock.from_the_wall(np.array(["2001-01-01"], rows.times.dtype))
    else:
        zero = 0 * ends[0][:1]
    lattice = read_every(every, clock, zero)
    if lattice.calendar == "pandas":
        raise ValueError(f"times is {every!r}; pass that calendar's dates, from pd.date_range.")
    ticks = lattice.ticks(clock, np.concatenate([zero, *ends]))[0]
    first, last = np.floor((ticks[1:] - ticks[0]) / lattice.step).astype(np.int64).reshape(2, -1)
    counts = last - first + 2
    limits.check_memory(
        "A row at each of times", counts.sum(dtype=float), counts.dtype, "Raise it."
    )
    runs = np.repeat(np.arange(len(counts)), counts)
    if not dated and isinstance(lattice.step, float):
        zero = zero.astype(float)
    times = lattice.after(clock, zero.repeat(len(runs)), first[runs] + steps_of_rows(counts))
    if times.dtype.kind == "f":  # so that 3 × 0.1 meets a reading at 0.3
        times = np.round(times, 9 - int(np.floor(np.log10(lattice.step))))
    inside = (times >= ends[0][runs]) & (times <= ends[1][runs])
    return runs[inside], times[inside]


def _listed(rows: Rows, asked: Any) -> tuple[np.ndarray, np.ndarray]:
    """The runs and the times of the `asked` times, for each run that has started by then."""
    assert rows.clock
    column = nw.new_series("times", asked, backend=rows.clock.backend)
    times, clock = Cells(column.to_frame()).times("times", rows.clock.unit)
    rows.check_kind_of_times(kind_of_times(times, clock), "times holds {}")
    times, starts = np.unique(times), rows.times[first_rows(rows.lengths)]
    if times[0] < starts.min():
        raise ValueError(
            f"times starts before the data, at {rows.time_at(int(rows.times.argmin()))}; "
            "to go back further, add an empty row to the table."
        )
    limits.check_memory(
        "A row at each of times", len(times) * len(starts), times.dtype, "Ask for fewer."
    )
    runs, places = np.nonzero(times >= starts[:, None])
    return runs, times[places]


def with_asked_times(rows: Rows, wanted: object) -> tuple[Rows, np.ndarray]:
    """The rows with one more at each `wanted` time; and each row's old place, or −1 if new."""
    if rows.clock is None:
        raise ValueError("The data have no times; read them with kf.from_frame(table, time=...).")
    is_step = isinstance(wanted, str | numbers.Real | datetime.timedelta | np.timedelta64)
    is_offset = hasattr(wanted, "rollforward")  # one of pandas' calendars
    runs, times = _grid(rows, wanted) if is_step or is_offset else _listed(rows, wanted)
    old = len(rows.times)
    runs, times = np.concatenate([rows.runs, runs]), np.concatenate([rows.times, times])
    order = np.lexsort((times, runs))  # stable, so a reading comes before a new row at its time
    runs, times = runs[order], times[order]
    repeats = np.insert((np.diff(runs) == 0) & (times[1:] == times[:-1]), 0, False)
    asked = (order >= old) | np.append(repeats[1:], False)
    taken = np.where(order < old, order, -1)[~repeats]
    merged = dataclasses.replace(
        rows,
        lengths=np.bincount(runs[~repeats]),
        times=times[~repeats],
        source=np.where(taken < 0, -1, rows.source[taken]),
        is_reading=asked[~repeats],
        lattice=None,
        steps=None,
        by_row=False,
        uneven="Its rows are at the times that were asked for, too",
    )
    return merged, taken
