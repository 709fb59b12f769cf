"""Dates that are written as numbers, such as 202312, whose differences are no lengths of time."""

from collections.abc import Hashable

import numpy as np

_FIRST_YEAR, _LAST_YEAR = 1900, 2100  # Unix times in seconds would be years before these
_MONTHS_IN_A_PERIOD = {"YYYYQ": 3, "YYYYMM": 1}
# Forms that are refused: the digits after the year, and the range of the first two of them.
_UNREAD = {
    "a week": (2, 53),
    "a day and an hour": (6, 12),
    "a minute": (8, 12),
    "a second": (10, 12),
}


def as_numbers(dates: np.ndarray, numeral: str) -> np.ndarray:
    """NumPy's dates, written in the form "YYYYQ", "YYYYMM" or "YYYYMMDD"."""
    months = dates.astype("M8[M]")
    years, month = np.divmod(months.astype(np.int64) + 12 * 1970, 12)
    if numeral == "YYYYQ":
        return 10 * years + month // 3 + 1
    if numeral == "YYYYMM":
        return 100 * years + month + 1
    return 10_000 * years + 100 * (month + 1) + (dates - months) // np.timedelta64(1, "D") + 1


def as_dates(numbers: np.ndarray, numeral: str) -> np.ndarray | None:
    """The inverse of `as_numbers`; None unless all the numbers are such dates."""
    years, rest = np.divmod(numbers, 10 ** (len(numeral) - 4))
    if not _are_years(years):
        return None
    period, day = np.divmod(rest, 100) if numeral == "YYYYMMDD" else (rest, 1 + 0 * rest)
    months = 12 * (years - 1970) + (period - 1) * _MONTHS_IN_A_PERIOD.get(numeral, 1)
    dates = (months.astype("M8[M]") + (day - 1).astype("m8[D]")).astype("M8[us]")
    return dates if np.array_equal(as_numbers(dates, numeral), numbers) else None


def periods_between(later: np.ndarray, earlier: np.ndarray, numeral: str) -> np.ndarray:
    """The quarters, months or days between dates of this form."""
    tick = "M8[D]" if numeral == "YYYYMMDD" else "M8[M]"
    ticks = (later.astype(tick) - earlier.astype(tick)).astype(float)
    return ticks / _MONTHS_IN_A_PERIOD.get(numeral, 1)


def _are_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= _FIRST_YEAR and numbers.max() <= _LAST_YEAR)


def _unread_form(times: np.ndarray) -> str | None:
    """Which of the forms in `_UNREAD` the numbers seem to spell after a year, if any."""
    forms = _UNREAD
    if (times != np.round(times)).any():  # 2023.12
        if np.abs(100 * times - np.round(100 * times)).max() > 1e-6:
            return None
        times, forms = np.round(100 * times), {"a month": (2, 12)}
    for form, (digits, most) in forms.items():
        years, rest = np.divmod(times, 10.0**digits)
        period, day = np.divmod(rest // 10 ** max(digits - 4, 0), 100) if digits > 2 else (rest, 1)
        # Within one year, the differences of weeks or of months are right as they are.
        jumps = np.ptp(years) > 0 if digits == 2 else np.ptp(period * 100 + day) > 0 or digits > 6
        valid = (period >= 1) & (period <= most) & (day >= 1) & (day <= 31)
        if _are_years(years) and valid.all() and jumps:
            return form
    return None


def read_dates(
    name: Hashable, times: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """A column of numbers as dates, with their form; or else as it is, with None."""
    if not _FIRST_YEAR <= times.min() <= times.max() < 1e15:
        return times, None
    if (times == np.round(times)).all():
        for numeral in ("YYYYMMDD", "YYYYMM", "YYYYQ"):
            dates = as_dates(times.astype(np.int64), numeral)
            # A count such as 20231, 20232 can be told from quarters only where a year ends.
            if dates is not None and (numeral != "YYYYQ" or np.ptp(times // 10) > 0):
                return dates, numeral
    if form := _unread_form(times.astype(float)):
        raise ValueError(
            f"Column {name!r} holds {times[0]} in row {places[0]}, which seems to be a year and "
            f"{form}; expected dates. Convert the column first, as with "
            "pd.to_datetime(column.astype(str), format=...). If it does count, subtract its first."
        )
    return times, None
