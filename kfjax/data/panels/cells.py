"""The columns of a table as numbers, times and ids, with a message for any cell that is none."""

import datetime
import difflib
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from kfjax.compiler.xla.notices import warn
from kfjax.core.text import first_few
from kfjax.data.panels import numerals
from kfjax.data.panels.clock import Clock, in_utc
from kfjax.data.times import as_times

_FOR_TEXT = (
    "If the file has decimal commas, thousands separators or its own word for a missing value, "
    "say so where it is read, as with pandas' decimal=, thousands= or na_values=."
)


def is_missing(item: object) -> bool:
    """Whether a cell is None, NaN, NA, NaT or blank text."""
    if isinstance(item, str):
        return not item.strip()
    return item is None or type(item).__name__ == "NAType" or item != item


class Cells:
    """Some rows of a table. Messages count rows from 0, as the table was given."""

    def __init__(self, table: nw.DataFrame) -> None:
        self.table, self.places = table, np.arange(len(table))

    def names(self, argument: str, value: Any) -> list:
        """The columns that an argument names."""
        if value is None:
            return []
        listed = np.iterable(value) and not isinstance(value, str)
        names = list(value) if listed else [value]
        columns = self.table.columns
        if not names or (listed and not all(isinstance(a, str | int | np.integer) for a in names)):
            raise ValueError(f"{argument} is {value!r:.60}; expected the names of columns.")
        present = set(columns)
        for name in (name for name in names if name not in present):
            lowered = {str(column).lower(): column for column in columns}
            near = difflib.get_close_matches(str(name).lower(), lowered, 1)
            shown = first_few(columns, 12)
            hint = f" Did you mean {lowered[near[0]]!r}?" if near else ""
            if len(columns) == 1 and any(mark in str(columns[0]) for mark in ";\t|"):
                hint = " The file seems to have another separator than it was read with."
            raise ValueError(
                f"{argument} names the column {name!r}, but the table has only {shown}.{hint}"
            )
        return names

    def drop_blank_rows(self, keys: Sequence[str]) -> None:
        """Leave out the rows that are empty throughout, which spreadsheets put at the end."""
        blank = np.ones(len(self.table), bool)
        for name in [*keys, *self.table.columns]:
            if not blank.any():
                return
            column = self.table.get_column(name)
            if column.dtype == nw.String:
                blank &= np.fromiter(map(is_missing, column.to_list()), bool)
            else:
                blank &= np.asarray(column.is_null().to_numpy(), bool)
        kept = np.flatnonzero(~blank)
        self.table, self.places = self.table[kept.tolist()], self.places[kept]

    def error(
        self, name: Hashable, row: int | np.integer, item: object, expected: str
    ) -> ValueError:
        held = "is empty" if is_missing(item) else f"holds {item!r:.40}"
        return ValueError(f"Column {name!r} {held} in row {self.places[row]}; expected {expected}")

    def numbers(self, name: str, hint: str = "") -> np.ndarray:
        """A column as floats, with NaN for a missing value."""
        column = self.table.get_column(name)
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            single = column.dtype == nw.Float32
            values = (column if single else column.cast(nw.Float64)).to_numpy()
            values = np.asarray(values, np.float32 if single else float)
        else:
            items = [np.nan if is_missing(item) else item for item in column.to_list()]
            if other := [i for i, a in enumerate(items) if not isinstance(a, numbers.Number)]:
                row = next((i for i in other if not _spells_a_number(items[i])), other[0])
                worded = hint and not any(re.fullmatch(r"[-+\d., ]+", str(a)) for a in items)
                for_text = _FOR_TEXT if isinstance(items[row], str) else ""
                fix = hint if worded else for_text
                raise self.error(name, row, items[row], f"a number. {fix}".strip())
            values = np.array(items, float)
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise self.error(name, row, float(values[row]), "a finite number, or an empty cell.")
        return values

    def ids(self, names: Sequence[str]) -> tuple[tuple, np.ndarray]:
        """The different ids, sorted, and the number among them of each row's."""
        columns = [self.table.get_column(name).to_list() for name in names]
        for name, items in zip(names, columns, strict=True):
            if any(map(is_missing, set(items))):
                row = next(i for i, item in enumerate(items) if is_missing(item))
                raise self.error(name, row, None, "the id of its run. Fill it in, or drop the row.")
            self._warn_of_lookalikes(name, items)
        items = columns[0] if len(names) == 1 else list(zip(*columns, strict=True))
        try:
            ids = sorted(set(items))
        except TypeError:  # numbers beside text
            ids = sorted(set(items), key=repr)
        number = {id_: i for i, id_ in enumerate(ids)}
        return tuple(ids), np.fromiter(map(number.__getitem__, items), np.int64, len(items))

    def _warn_of_lookalikes(self, name: str, items: list[Any]) -> None:
        spellings: dict[str, str] = {}
        for item in (item for item in dict.fromkeys(items) if isinstance(item, str)):
            if (first := spellings.setdefault(" ".join(item.casefold().split()), item)) != item:
                return warn(
                    f"Column {name!r} holds {item!r} in row {self.places[items.index(item)]}, "
                    f"which differs from {first!r} only in its spaces or its case, and is taken as "
                    "another run. If they are one, spell them alike."
                )
        return None

    def times(self, name: str, unit: str | None) -> tuple[np.ndarray, Clock]:
        """A column of times as numbers or NumPy's times, and the `Clock` that reads them."""
        column, backend = self.table.get_column(name), self.table.implementation
        missing = np.asarray(column.is_null().to_numpy(), bool)
        if column.dtype.is_float():
            missing = missing | ~np.isfinite(np.asarray(column.to_numpy(), float))
        for row in np.flatnonzero(missing)[:1]:
            raise self.error(name, row, column.to_list()[row], "a time. Give it one, or drop it.")
        native = column.to_native()
        if period := getattr(getattr(native, "dtype", None), "freq", None):
            return native.array.asi8, Clock(backend, unit, period=period)
        if column.dtype.is_numeric():
            kind = nw.Int64 if column.dtype.is_integer() else nw.Float64
            times = (column if column.dtype == nw.Float32 else column.cast(kind)).to_numpy()
            times, numeral = numerals.read_dates(name, np.asarray(times), self.places)
            return times, Clock(backend, unit, numeral=numeral)
        clock = Clock(backend, unit or "s", getattr(column.dtype, "time_zone", None))
        if clock.zone:
            return in_utc(column), clock
        if column.dtype in (nw.Datetime, nw.Duration):
            return column.to_numpy(), clock
        return self._spelled_times(name, column.to_list(), clock)

    def _spelled_times(self, name: str, items: list[Any], clock: Clock) -> tuple[np.ndarray, Clock]:
        """Python's dates, or text in the order of year, month and day, which has one reading."""
        number = {item: i for i, item in enumerate(dict.fromkeys(items))}
        parsed = list(map(_parse_date, number))
        for item in (item for item, date in zip(number, parsed, strict=True) if date is None):
            expected = (
                "a number, a date or a period, or text like '2024-03-31 12:00'. Convert the "
                "column first, as with pd.to_datetime(column, format=...)."
            )
            raise self.error(name, items.index(item), item, expected)
        times: Any = as_times(f"Column {name!r}", parsed)
        zone = "UTC" if getattr(parsed[0], "tzinfo", None) else None
        whole_days = times.dtype == "M8[D]"
        times = times.astype(f"{times.dtype.kind}8[us]")[list(map(number.__getitem__, items))]
        return times, Clock(clock.backend, clock.unit, zone, whole_days=whole_days)


def _spells_a_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return True


def _parse_date(item: object) -> Any:
    if not isinstance(item, str):
        return item if isinstance(item, datetime.date | datetime.timedelta) else None
    text = item.strip().replace("/", "-")
    if not re.match(r"\d{4}-\d\d", text):
        return None
    is_month = len(text) == len("2024-03")
    try:
        return datetime.datetime.fromisoformat(f"{text}-01" if is_month else text)
    except ValueError:
        return None
