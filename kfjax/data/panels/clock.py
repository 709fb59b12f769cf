"""A table's times: their kind and their unit, and the regular steps that they may lie on."""

import dataclasses
import functools
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from kfjax.core.pickling import pickled_by_name
from kfjax.data.frames import import_pandas
from kfjax.data.panels import numerals
from kfjax.data.times import difference

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "D": 86400}
SECONDS |= {"W": 7 * 86400}
_WORDS = "nanosecond", "microsecond", "millisecond", "second", "minute", "hour", "day", "week"
_SPELLINGS = dict(zip(_WORDS, SECONDS, strict=True)) | {"d": "D", "w": "W"}
DAY = np.timedelta64(1, "D")


def short_unit(word: str) -> str:
    """The key in `SECONDS` of a unit however it is spelled; any other word in the singular."""
    singular = word.removesuffix("s") if len(word) > 3 else word
    return _SPELLINGS.get(singular, singular)


def read_unit(unit: object) -> str | None:
    """The key in `SECONDS` of the `unit` that a user passed, or None."""
    name = short_unit(unit) if isinstance(unit, str) else None
    if unit is not None and name not in SECONDS:
        raise ValueError(f"unit is {unit!r}; expected one of {', '.join(map(repr, SECONDS))}.")
    return name


def unit_ratio(unit: str | None, other: str | None) -> float:
    """How many of the `other` unit make one `unit`; 1 unless both are known."""
    return SECONDS[unit] / SECONDS[other] if unit and other else 1


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class Clock:
    """How times are held: as numbers, as NumPy's dates in UTC or durations, or as ordinals."""

    backend: Any  # its library, as narwhals names it
    unit: str | None  # of the intervals; None for plain numbers, or for periods that are counted
    zone: str | None = None
    period: Any = None  # pandas' frequency
    whole_days: bool = False  # the column has dates without a time of day
    numeral: str | None = None  # the column has dates as numbers; see `numerals`

    def _periods(self, ordinals: np.ndarray) -> Any:
        pandas = self.backend.to_native_namespace()
        return pandas.PeriodIndex.from_ordinals(ordinals, freq=self.period)

    def column(self, times: np.ndarray) -> nw.Series:
        """These times as their table had them."""
        values: Any = times if self.period is None else self._periods(times)
        if self.numeral:
            values = numerals.as_numbers(times, self.numeral)
        if self.whole_days:
            values = times.astype("M8[D]").tolist()
        column = nw.new_series("time", values, backend=self.backend)
        if self.zone is None:
            return column
        return column.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)

    def on_the_wall(self, times: np.ndarray) -> np.ndarray:
        """What a clock in their zone shows; a period's start. That is also what a plot draws."""
        if self.period is not None:
            return np.asarray(self._periods(times).to_timestamp())
        if self.zone is None:
            return times
        return self.column(times).dt.replace_time_zone(None).to_numpy().astype(times.dtype)

    def from_the_wall(self, shown: np.ndarray) -> np.ndarray:
        """The UTC times of dates on the zone's wall clock, even in a skipped or repeated hour."""
        if self.zone is None:
            return shown
        times = shown
        for _ in range(2):  # the zone's offset is first taken at a time that is off by that offset
            times = shown - (self.on_the_wall(times) - times)
        return times

    def between(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """The intervals from `earlier` to `later`, in this clock's unit."""
        if self.numeral and self.unit is None:
            return numerals.periods_between(later, earlier, self.numeral)
        if self.period is not None and self.unit is not None:
            later, earlier = self.on_the_wall(later), self.on_the_wall(earlier)
        lengths = difference(later, earlier).astype(float)
        return lengths / SECONDS[self.unit or "s"] if later.dtype.kind in "Mm" else lengths


def kind_of_times(times: np.ndarray, clock: Clock) -> str:
    """What kind these times are, in words. Times of different kinds cannot be compared."""
    if clock.period is not None:
        return f"periods of {clock.period.rule_code}"
    zone = " with a time zone" if clock.zone else " without a time zone"
    return {"M": f"dates{zone}", "m": "durations"}.get(times.dtype.kind, "numbers")


def in_utc(column: nw.Series) -> np.ndarray:
    """A column of dates with a time zone, as NumPy's dates in UTC."""
    return column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()


@pickled_by_name
class Lattice(NamedTuple):
    """Regular steps, each of so many ticks: of the times themselves, or of a calendar."""

    step: Any
    calendar: str | None = None  # "D", "B" for working days, "M", or "pandas" for an offset of its
    # Of each time from the start of its day or month; negative from the month's end. Without one,
    # a time may lie anywhere in its month.
    offset: Any = None
    weekdays: str = "1111100"  # the working ones, from Monday on
    roll: str | None = None  # "forward" or "backward", from a month's day to a working one
    in_utc: bool = False  # the calendar is not that of the times' own zone

    def _shown(self, clock: Clock, times: np.ndarray) -> np.ndarray:
        return times if self.in_utc else clock.on_the_wall(times)

    def _in_months(self, months: np.ndarray, offset: np.timedelta64 | np.ndarray) -> np.ndarray:
        """The time in each month. A day that a month lacks becomes its last."""
        days, time_of_day = np.divmod(offset, DAY)
        first, following = (a.astype("M8[D]") for a in (months, months + np.timedelta64(1, "M")))
        dates = np.minimum(np.where(days < 0, following, first) + days * DAY, following - DAY)
        if self.roll:
            dates = np.busday_offset(dates, 0, self.roll, self.weekdays)  # type: ignore[call-overload]
        return dates + time_of_day

    def _range(self, shown: np.ndarray, further: int = 0) -> Any:
        """pandas' own dates over all of `shown`, and so many `further`."""
        dates = functools.partial(import_pandas().date_range, shown.min(), freq=self.offset)
        return dates(periods=len(dates(shown.max())) + further) if further else dates(shown.max())

    def ticks(self, clock: Clock, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The count of ticks at each time, and whether the time is at one."""
        if self.calendar is None:
            return times, np.ones(len(times), bool)
        shown = self._shown(clock, times)
        if self.calendar == "pandas":
            return (places := self._range(shown).get_indexer(shown)), places >= 0
        if self.calendar == "M":
            months = shown.astype("M8[M]")
            due = shown if self.offset is None else self._in_months(months, self.offset)
            return months.astype(np.int64), shown == due
        days = shown.astype("M8[D]")
        at_a_tick = shown - days == self.offset
        if self.calendar == "D":
            return days.astype(np.int64), at_a_tick
        working = np.is_busday(days, self.weekdays)
        return np.busday_count(days.min(), days, self.weekdays), at_a_tick & working

    def after(self, clock: Clock, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The times that are so many `steps` later."""
        ticks = steps * self.step
        if self.calendar is None or not len(times):
            return times if self.calendar else (times + ticks).astype(times.dtype)
        shown = self._shown(clock, times)
        if self.calendar == "pandas":
            dates = self._range(shown, int(ticks.max()))
            later = np.asarray(dates)[dates.get_indexer(shown) + ticks]
        elif self.calendar == "M":
            months = shown.astype("M8[M]")
            offset = shown - months if self.offset is None else self.offset
            later = self._in_months(months + ticks.astype("m8[M]"), offset)
        elif self.calendar == "B":
            later = np.busday_offset(shown.astype("M8[D]"), ticks, "raise", self.weekdays)
            later = later + self.offset
        else:
            later = shown + ticks * DAY
        later = later.astype(times.dtype)
        return later if self.in_utc else clock.from_the_wall(later)

    def describe(self, clock: Clock) -> str:
        """One step, in words."""
        if self.calendar == "pandas":
            return repr((self.step * self.offset).freqstr)
        if self.calendar or clock.period:
            words = {"D": "day", "B": "working day", "M": "month", None: "period"}
            return f"{self.step} {words[self.calendar]}{'' if self.step == 1 else 's'}"
        return describe_interval(self.step)


def describe_interval(length: float | np.timedelta64) -> str:
    """A number as it is, and a duration in the largest unit that it is a whole number of."""
    if not isinstance(length, np.timedelta64):
        return f"{length:g}"
    counts = {unit: length / np.timedelta64(1, "s") / size for unit, size in SECONDS.items()}
    whole = (
        unit for unit in reversed(counts) if np.isclose(counts[unit], round(counts[unit]) or 1)
    )
    unit = next(whole, "s")
    return f"{counts[unit]:g} {unit}"
