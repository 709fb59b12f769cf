"""Finding the regular steps that a table's times lie on, or checking those that were stated."""

import datetime
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from kfjax.data.frames import import_pandas
from kfjax.data.panels.clock import DAY, SECONDS, Clock, Lattice, short_unit
from kfjax.data.times import as_times

_SPARSEST = 20  # steps for each reading; beyond, times only happen to be rounded to a step
_SLACK, _SLACK_IF_STATED = 1e-6, 0.1  # of a step
_MONTHS = {"M": 1, "mo": 1, "month": 1, "Q": 3, "q": 3, "quarter": 3}
_MONTHS |= {"Y": 12, "y": 12, "A": 12, "year": 12}
# pandas' names say where in a month or a week the times lie, which they also show themselves.
_ANCHORED = re.compile(r"B?([MQYA])[SE]?(?:-[A-Z]{3})?|(W)-[A-Z]{3}")
_FEWEST_WORKING_DAYS, _FEWEST_OF_ANOTHER_WEEK = 6, 20  # rows that could not miss the rest by chance
_RARE_DAY = 0.02  # the share of the rows below which a weekend's are strays


def count_steps(
    lattice: Lattice, clock: Clock, times: np.ndarray, slack: float = _SLACK_IF_STATED
) -> tuple[np.ndarray, np.ndarray]:
    """The steps from each time to the next, and whether they are not a positive whole number."""
    ticks, at_a_tick = lattice.ticks(clock, times)
    steps = np.diff(ticks) / lattice.step
    if ticks.dtype.kind == "f":
        rounding = 2 * float(np.spacing(np.abs(ticks).max()))
        slack += min(rounding / lattice.step, _SLACK_IF_STATED)
    counts = np.round(steps)
    off = (np.abs(steps - counts) > (0 if lattice.calendar else slack)) | (counts < 1)
    return counts.clip(0, 2**53).astype(np.int64), off | ~(at_a_tick[1:] & at_a_tick[:-1])


def _calendars(clock: Clock, times: np.ndarray) -> Iterator[Lattice]:
    """The calendars that all these times are at ticks of, coarsest first."""
    if times.dtype.kind != "M":
        return
    # Midnight in UTC stays so when the zone's clocks change.
    zones = [False] if clock.zone is None else [False, True]
    zones = zones[::-1] if (times == times.astype("M8[D]")).all() else zones
    times = np.unique(times)
    for monthly, in_utc in itertools.product((True, False), zones):
        shown = times if in_utc else clock.on_the_wall(times)
        months = shown.astype("M8[M]")
        hour = shown[0] - shown[0].astype("M8[D]")
        if not (shown - shown.astype("M8[D]") == hour).all():
            continue
        from_the_end = shown[0] - (months[0] + np.timedelta64(1, "M"))
        anchors: list[tuple] = [
            (hour - DAY, None),
            ((shown - months).max(), None),
            (from_the_end, None),
            (hour - DAY, "backward"),
            (hour, "forward"),
        ]
        by_month = [Lattice(1, "M", offset, roll=roll, in_utc=in_utc) for offset, roll in anchors]
        for lattice in by_month if monthly else [Lattice(1, "D", hour, in_utc=in_utc)]:
            if lattice.ticks(clock, times)[1].all():
                yield lattice


def _read_frequency(every: object) -> tuple[Any, str | None] | None:
    """The step of dates that `every` spells, with its calendar; None if it spells none."""
    name = getattr(every, "freqstr", every)
    if isinstance(name, str) and (parts := re.fullmatch(r"(\d*\.?\d+)? *([A-Za-z-]+)", name)):
        anchored = _ANCHORED.fullmatch(parts[2])
        count, word = float(parts[1] or 1), short_unit(parts[2])
        word = anchored[1] or anchored[2] if anchored else word
        if count >= 1 and count.is_integer() and word in ("B", *_MONTHS):
            return (int(count), "B") if word == "B" else (int(count) * _MONTHS[word], "M")
        if count > 0 and word in SECONDS:
            return np.timedelta64(round(count * SECONDS[word] * 1e9), "ns"), None
    if isinstance(every, datetime.timedelta | np.timedelta64):
        step: Any = as_times("every", every)
        return (step[()], None) if step > step - step else None
    if not isinstance(name, str):
        return None
    try:
        offset = import_pandas().tseries.frequencies.to_offset(every)
    except (ImportError, ValueError):
        return None
    if isinstance(every, str) and offset.freqstr != every:  # such as "1h30min", which is "90min"
        return _read_frequency(offset)
    return (offset, "pandas") if offset.n > 0 else None


def read_every(every: Any, clock: Clock, times: np.ndarray) -> Lattice:
    """The lattice of a stated step, anchored where the times lie."""
    dated = times.dtype.kind in "Mm"
    if isinstance(every, int | float | np.integer | np.floating) and every > 0:
        if not dated:
            return Lattice(every if times.dtype.kind == "f" or float(every) % 1 else int(every))
        if clock.numeral:  # it counts the column's own periods
            every = f"{every}{clock.numeral[-1]}"
    frequency = _read_frequency(every) if dated else None
    if frequency is None or (frequency[1] and times.dtype.kind == "m"):
        example = 'a duration such as "1h" or "3M"' if dated else "a positive number"
        raise ValueError(f'every is {every!r}; expected {example}, or "row".')
    step, calendar = frequency
    if calendar == "pandas":
        return Lattice(step.n, calendar, step.base)
    if calendar == "M":
        months = [lattice for lattice in _calendars(clock, times) if lattice.calendar == "M"]
        if "B" in getattr(every, "freqstr", every).partition("-")[0]:  # on working days
            months.sort(key=lambda lattice: lattice.roll is None)
        return next(iter(months), Lattice(1, "M"))._replace(step=step)
    days = next((lattice for lattice in _calendars(clock, times) if lattice.calendar == "D"), None)
    if calendar == "B":
        first = clock.on_the_wall(times[:1])[0]
        days = days or Lattice(1, "D", first - first.astype("M8[D]"))
        return days._replace(step=step, calendar="B")
    return days._replace(step=int(step // DAY)) if days and not step % DAY else Lattice(step)


def _with_shortest_step(lattice: Lattice, ticks: np.ndarray, within: np.ndarray) -> Lattice:
    gaps = np.diff(ticks)[within]
    if ticks.dtype.kind != "f":
        return lattice._replace(step=gaps.min())
    # One gap has the rounding of its ends, and all together have no more.
    gaps = gaps.astype(float)
    return lattice._replace(step=float(f"{gaps.sum() / np.round(gaps / gaps.min()).sum():.15g}"))


def _on_working_days(daily: Lattice, days: np.ndarray) -> Lattice:
    """`daily`, without the days of the week on which the rows evidently do not fall."""
    days = np.unique(days)
    share = np.bincount((days + 3) % 7, minlength=7) / len(days)  # day 0 was a Thursday
    weekdays = share > _RARE_DAY
    usual = not weekdays[5:].any() and len(days) >= _FEWEST_WORKING_DAYS
    weekdays = np.arange(7) < 5 if usual else weekdays
    enough = usual or (len(days) >= _FEWEST_OF_ANOTHER_WEEK and weekdays.sum() >= 4)
    if weekdays.all() or not enough:
        return daily
    return daily._replace(calendar="B", weekdays="".join(map(str, weekdays.astype(int))))


def _has_strays(counts: np.ndarray) -> bool:
    """Whether only a few rows lie between those of a longer, usual interval."""
    values, frequencies = np.unique(counts, return_counts=True)
    usual = values[frequencies.argmax()]
    prevails = usual > 1 and frequencies.max() >= len(counts) / 2
    return bool(prevails and (counts % usual > 0).mean() <= 0.25)


def _least_usual(times: np.ndarray, within: np.ndarray, off: np.ndarray) -> int:
    """The first row whose interval is plainly no multiple of the usual one, or else is `off`."""
    gaps = np.diff(times)
    ratios = gaps / np.sort(gaps[within])[within.sum() // 2]
    plainly = within & (np.abs(ratios - np.round(ratios).clip(1)) > 0.12)  # months differ by less
    return int((plainly if plainly.any() else off).argmax())


def find_lattice(
    clock: Clock, times: np.ndarray, within: np.ndarray, every: object
) -> Lattice | int:
    """The regular steps; or without them, a row that is no whole step before the next of its run.

    `within` says of each row whether the next is of the same run.
    """
    if every is not None:
        lattice = read_every(every, clock, times)
        off = count_steps(lattice, clock, times)[1] & within
        return int(off.argmax()) if off.any() else lattice
    lattice = next(_calendars(clock, times), Lattice(1))
    ticks = lattice.ticks(clock, times)[0]
    lattice = _with_shortest_step(lattice, ticks, within)
    if lattice.calendar == "D" and lattice.step == 1:
        lattice = _on_working_days(lattice, ticks)
    counts, off = count_steps(lattice, clock, times, _SLACK)
    off &= within
    if lattice.calendar == "B" and off.any():
        return int(off.argmax())
    counts = counts[within]
    if off.any() or counts.sum(dtype=float) > _SPARSEST * len(times) or _has_strays(counts):
        return _least_usual(times, within, off)
    return lattice
