"""Which run and which time each row of a panel has. None of it is ever traced."""

import dataclasses
import functools
from typing import Any

import numpy as np

from kfjax.core.pickling import pickled_by_name
from kfjax.data import limits
from kfjax.data.panels.clock import Clock, Lattice, kind_of_times
from kfjax.data.panels.lattices import count_steps
from kfjax.data.panels.ragged import first_rows, steps_of_rows


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class Origin:
    """What is kept of a table, to write others like it."""

    ids: Any  # its own kind of table, with a row for each run; None for one run
    time: Any  # its column of times, if it has one
    time_name: Any
    columns: dict[str, tuple]  # the names of those of y, u and x
    backend: Any
    index: Any = None  # pandas', by which the table's other columns are recognised
    height: int | None = None  # its rows, with any that are blank
    places: Any = None  # of those that are not
    variances: Any = None  # of the readings in all its rows, if a column gave them


@pickled_by_name
@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The runs lie end to end, each in the order of its times."""

    lengths: np.ndarray
    single: bool = False  # there is no axis of runs
    ids: tuple | None = None
    origin: Origin | None = None
    clock: Clock | None = None
    times: Any = None
    source: Any = None  # each row's place in `origin.time`; −1 if it was added
    # False at added gaps and a wide table's empty cells. After `Panel.at`, True where it asked.
    is_reading: Any = None
    lattice: Lattice | None = None
    steps: Any = None  # of each row in its run, on the lattice; also if rows count as steps
    by_row: bool = False  # each row was said to be a step, whatever its time
    uneven: str = ""  # names two rows that keep the times from lying on a lattice

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def name_of(self, run: int) -> str:
        return "the data" if self.single else f"run {self.ids[run] if self.ids else run!r}"

    def of_run(self, run: int) -> slice:
        return slice(self.last[run] + 1 - self.lengths[run], self.last[run] + 1)

    def describe(self, row: int) -> str:
        """A row's time or step and its run, for a message."""
        run = int(np.searchsorted(np.cumsum(self.lengths), row, "right"))
        if self.clock is None:
            return f"step {row - first_rows(self.lengths)[run]} of {self.name_of(run)}"
        return f"{self.time_at(row)} in {self.name_of(run)}"

    def time_at(self, row: int) -> Any:
        """A row's time, as its table had it."""
        assert self.clock
        return self.clock.column(self.times[row : row + 1]).to_list()[0]

    def check_kind_of_times(self, kind: str, complaint: str) -> None:
        """Raise unless the times are of this `kind`, which fills the "{}" in `complaint`."""
        kind_of_y = kind_of_times(self.times, self.clock) if self.clock else "no times"
        if kind != kind_of_y:
            raise ValueError(f"{complaint.format(kind)}, but y has {kind_of_y}; expected one kind.")

    @functools.cached_property
    def runs(self) -> np.ndarray:
        """The number of each row's run."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def from_the_table(self) -> np.ndarray:
        """For each row, whether it is one of the table's own, other than an empty cell."""
        listed = np.ones(len(self.runs), bool) if self.source is None else self.source >= 0
        return (
            listed if self.is_reading is None or self.lattice is None else listed & self.is_reading
        )

    def on(self, lattice: Lattice) -> "Rows":
        """These rows, with their steps on a lattice that their times must lie on."""
        assert self.clock
        within = np.diff(self.runs) == 0
        counts, off = count_steps(lattice, self.clock, self.times)
        for row in np.flatnonzero(off & within)[:1]:
            raise ValueError(
                f"y goes from {self.time_at(row)} to {self.describe(row + 1)}, which is no whole "
                f"number of the earlier data's steps of {lattice.describe(self.clock)}. Give "
                "kf.from_frame the same every= for both, or use a model with dt=None."
            )
        steps = np.cumsum(np.insert(counts * within, 0, 0))
        limits.check_memory("A row for each step of y", steps[-1], steps.dtype, "Raise every.")
        steps -= steps[first_rows(self.lengths)][self.runs]
        return dataclasses.replace(self, lattice=lattice, steps=steps, uneven="")

    @functools.cached_property
    def last(self) -> np.ndarray:
        return np.cumsum(self.lengths) - 1

    @functools.cached_property
    def intervals(self) -> np.ndarray:
        """The time to each next row. A run's last repeats the one before, or else the median."""
        assert self.clock
        lengths = np.append(self.clock.between(self.times[1:], self.times[:-1]), 0)
        inner = np.delete(lengths, self.last)
        usual = np.median(inner) if inner.size else 1
        lengths[self.last] = np.where(self.lengths > 1, lengths[self.last - 1], usual)
        return lengths

    @property
    def step_length(self) -> float:
        """The length of the lattice's step, at the first row."""
        assert self.clock
        first = np.zeros(1, int)
        return float(self.clock.between(self.later(first, first + 1), self.times[:1])[0])

    def _spread(self, lengths: np.ndarray, steps: np.ndarray) -> tuple["Rows", np.ndarray]:
        """Longer runs with these rows at these `steps`; and the last old row up to each new one."""
        places = np.repeat(first_rows(lengths), self.lengths) + steps
        old = np.zeros(lengths.sum(), bool)
        old[places] = True
        before = np.cumsum(old) - 1
        seen = old if self.is_reading is None else old & self.is_reading[before]
        changes: dict[str, Any] = {"lengths": lengths, "is_reading": seen}
        later = np.arange(len(old)) - places[before]
        if self.clock is not None:
            times = self.times[before]
            times[~old] = self.later(before[~old], later[~old])
            changes |= {"times": times, "source": np.where(old, self.source[before], -1)}
        if self.steps is not None:
            changes["steps"] = self.steps[before] + later
        return dataclasses.replace(self, **changes), np.where(old, before, -1)

    def later(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The times so many steps after these rows: on the lattice, or as far apart as the last.

        A run of one row, and rows that count as steps whatever their times, take the median.
        """
        assert self.clock
        if self.lattice is not None:
            return self.lattice.after(self.clock, self.times[rows], steps)
        gaps = np.diff(self.times)
        if not (inner := np.delete(gaps, self.last[:-1])).size:
            raise ValueError(
                "y has one time in each run, which gives no step to go on by; pass every= to "
                "kf.from_frame."
            )
        median = np.sort(inner)[len(inner) // 2]
        takes_median = (steps_of_rows(self.lengths)[rows] == 0) | (self.steps is not None)
        return self.times[rows] + steps * np.where(takes_median, median, gaps[rows - 1])

    @property
    def lacks_steps(self) -> bool:
        return self.steps is not None and bool((self.steps[self.last] >= self.lengths).any())

    @functools.cached_property
    def filled(self) -> tuple["Rows", np.ndarray] | None:
        """The rows with one for each regular step, and their old places; None if complete."""
        return self._spread(self.steps[self.last] + 1, self.steps) if self.lacks_steps else None

    def extended(self, ahead: int) -> tuple["Rows", np.ndarray]:
        """The rows with `ahead` more in each run; and each row's old place, or −1 if new."""
        return self._spread(self.lengths + ahead, steps_of_rows(self.lengths))
