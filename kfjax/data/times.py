"""Dates and durations, as seconds."""

import datetime
from typing import Any

import numpy as np

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_SECONDS = {"W": 604_800, "D": 86_400, "h": 3_600, "m": 60, "s": 1}
_PER_SECOND = {unit: 1000 ** (k + 1) for k, unit in enumerate(("ms", "us", "ns", "ps", "fs", "as"))}


def _is_time(item: object) -> bool:
    return isinstance(item, _TIMES) or hasattr(item, "start_time")


def _in_numpy(item: Any) -> Any:
    """A date in UTC, or a duration. Python would subtract two dates of one zone by their clocks."""
    item = getattr(item, "start_time", item)
    if hasattr(item, "asm8"):  # pandas', which have nanoseconds
        return item.asm8
    if isinstance(item, datetime.datetime):
        offset = np.timedelta64(item.utcoffset() or datetime.timedelta())
        return np.datetime64(item.replace(tzinfo=None)) - offset
    is_date = isinstance(item, datetime.date | np.datetime64)
    return np.datetime64(item) if is_date else np.timedelta64(item)


def _from_objects(name: str, items: np.ndarray) -> np.ndarray:
    if other := [item for item in items.flat if not _is_time(item) or item != item]:
        raise ValueError(
            f"{name} holds {other[0]!r} among its times; expected a time in each place."
        )
    times = list(map(_in_numpy, items.flat))
    zoned = (getattr(item, "tzinfo", None) is not None for item in items.flat)
    if len(set(zip(map(type, times), zoned, strict=True))) > 1:
        raise ValueError(
            f"{name} mixes dates with a time zone, dates without one, or durations; "
            "expected one kind."
        )
    return np.array(times).reshape(items.shape)


def as_times(name: str, value: Any) -> np.ndarray | None:
    """Dates or durations in any form, as NumPy's; None for anything else."""
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    kind = getattr(getattr(first, "dtype", None), "kind", "O")
    if kind not in "OMm" or isinstance(first, float | int):
        return None
    if kind == "M" and first is value and hasattr(value.dtype, "tz"):
        value = getattr(value, "dt", value).tz_convert(None)  # or NumPy would be given objects
    times = np.asarray(value if _is_time(first) or hasattr(first, "__array__") else ())
    if times.dtype == object and times.size and _is_time(times.flat[0]):
        times = _from_objects(name, times)
    if times.dtype.kind not in "Mm":
        return None
    if np.ma.is_masked(value) or np.isnat(times).any():
        times = np.where(np.ma.getmask(value), np.array("NaT", times.dtype), times)
    calendar = np.datetime_data(times.dtype)[0] in ("Y", "M", "generic")
    return times.astype(f"{times.dtype.kind}8[s]") if calendar else times


def difference(later: Any, earlier: Any) -> Any:
    """``later − earlier`` as floats, in seconds for times, with no overflow or early rounding."""
    if later.dtype.kind == "f":
        return later - earlier
    if not isinstance(later, np.ndarray):  # traced, where JAX may have no wider integers
        return (later.astype(int) - earlier.astype(int)) * 1.0
    kind = np.uint64 if later.dtype.kind == "u" else np.int64
    (a1, a0), (b1, b0) = (np.divmod(a.astype(kind), 2**32) for a in (later, earlier))
    ticks = (a1 * 1.0 - b1) * 2**32 + (a0 * 1.0 - b0)
    if later.dtype.kind not in "Mm":
        return ticks
    unit, count = np.datetime_data(later.dtype)
    seconds = ticks * count * _SECONDS.get(unit, 1) / _PER_SECOND.get(unit, 1)
    return np.where(np.isnat(later) | np.isnat(earlier), np.nan, seconds)


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Durations in seconds, and dates in seconds since the first."""
    dated = times.dtype.kind == "M" and times.ndim
    return difference(times, times[..., :1] if dated else np.zeros((), times.dtype))
