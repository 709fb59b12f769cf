"""The origins of a backtest, and what each can be compared with."""

import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.data import limits
from kfjax.data.arrays import read_count, to_host
from kfjax.data.columns import is_table
from kfjax.data.panels.arranging import Group
from kfjax.data.panels.ragged import first_rows
from kfjax.data.panels.rows import Rows
from kfjax.data.times import as_times


class Origins(NamedTuple):
    """A backtest's origins in each run of some `rows`. The arrays are ``(runs, origins)``."""

    steps: np.ndarray  # that each has seen; 0 if it lies outside its run
    reached: np.ndarray  # the same, but all the steps of a run that has ended by then
    rows: Rows
    are_dates: bool = False

    def pasts(self, origin: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The runs that have this origin at one time, and every run's steps up to then; in turn."""
        steps, rows = self.steps[:, origin], self.rows
        if self.are_dates or rows.clock is None:
            yield np.ones(len(steps), bool), self.reached[:, origin]
            return
        times = rows.times[first_rows(rows.lengths) + np.maximum(steps, 1) - 1]
        for time in np.unique(times[steps > 0]):
            chosen = (times == time) & (steps > 0)
            yield chosen, np.where(chosen, steps, _count_in_runs(rows.times <= time, rows))


def _count_in_runs(flags: np.ndarray, rows: Rows) -> np.ndarray:
    return np.add.reduceat(flags, first_rows(rows.lengths), dtype=int)


def _span(origin: Any) -> tuple[Any, Any, bool]:
    """The first and the last instant that a date stands for, and whether it has a time zone."""
    if isinstance(origin, str) and re.search(r":\d\d(\.\d+)? ?(Z|[+-][\d:]+)$", origin):
        origin = datetime.datetime.fromisoformat(origin)
    if isinstance(origin, str):  # it takes in all of its last unit, as text does in pandas
        first = np.datetime64(origin)
        following = first + np.ones((), first.dtype.str.replace("M8", "m8"))
        return first, following - np.timedelta64(1, "ns" if "." in origin else "us"), False
    dates = as_times("origins", [origin, getattr(origin, "end_time", origin)])
    if dates is None or dates.dtype.kind != "M":
        raise ValueError("It is no date.")
    return dates[0], dates[1], getattr(origin, "tzinfo", None) is not None


def _at_dates(origins: Any, rows: Rows, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The steps of each run up to and including each date, and whether it had ended before.

    A date without a zone is local.
    """
    if is_table(y) and y.index.inferred_type.startswith(("date", "period")):
        index = y.index.sort_values()
        stops = np.array([[index.slice_indexer(None, date).stop for date in origins]])
        return stops, np.zeros_like(stops, bool)
    if rows.clock is None or not (rows.times.dtype.kind == "M" or rows.clock.period):
        raise ValueError(
            f"origins is {origins!r:.60}, but y has no dates; expected a count, or a list of how "
            "many steps each origin has seen."
        )
    try:
        spans = list(map(_span, origins))
    except (TypeError, ValueError):
        spans = []
    if not spans or any(np.isnat(first) for first, _, _ in spans):
        raise ValueError(f"origins is {origins!r:.60}; expected steps, or dates like '2024-03-31'.")
    shown, steps, ended = rows.clock.on_the_wall(rows.times), [], []
    for first, last, zoned in spans:
        times = rows.times if zoned and rows.clock.zone else shown
        steps.append(_count_in_runs(times <= last, rows))
        ended.append(times[rows.last] < first)
    return np.stack(steps, 1), np.stack(ended, 1)


def read_origins(origins: Any, horizon: int, every: Any, rows: Rows, y: Any) -> Origins:
    """The `origins` argument of `backtest`, checked."""
    lengths, every = rows.lengths[:, None], read_count("every", every, 1)
    if not hasattr(origins, "__len__") or isinstance(origins, str):
        count = read_count("origins", origins, 1)
        if (needed := horizon + (count - 1) * every) >= lengths.max():
            raise ValueError(
                f"origins is {count}, which with this horizon takes more than {needed} steps, but "
                f"y has {lengths.max()}; ask for fewer."
            )
        steps = np.maximum(lengths - horizon - every * np.arange(count)[::-1], 0)
        return Origins(steps, steps, rows)
    if every != 1:
        raise ValueError("every spaces a count of origins, but origins lists them; drop it.")
    if isinstance(origins, range):  # which may be far longer than memory
        origins = limits.read_items("origins", origins, max(limits.REPEATS, int(lengths.max())))
    if not len(origins) or np.ndim(origins) != 1:
        raise ValueError(f"origins is {origins!r:.60}; expected a count, or a list of one or more.")
    if are_dates := np.asarray(origins).dtype.kind not in "iu":
        steps, ended = _at_dates(origins, rows, y)
    else:
        steps = np.asarray(origins, np.int64)[None]
        steps = np.where(steps < 0, lengths + steps, steps)
        ended = steps > lengths
    reached = np.clip(steps, 0, lengths)
    inside = (reached > 0) & ~ended
    for k in np.flatnonzero(~inside.any(0))[:1]:
        raise ValueError(
            f"origins has {list(origins)[k]}, which is within no run of y; expected how many steps "
            f"it has seen, from 1 to {lengths.max()} or negative from the end, or a date of y's."
        )
    return Origins(np.where(inside, reached, 0), reached, rows, are_dates)


def compare(group: Group, origins: np.ndarray, horizon: int, season: int) -> dict[str, Any]:
    """The readings after each origin; and before it, their scale and whether there were any."""
    group = group.with_gaps()
    xp, y = jnp if is_traced(group.y, group.mask) else np, to_host(group.y)
    y = y if group.mask is None else xp.where(group.mask.reshape(-1, *y.shape[-2:]), y, np.nan)
    y = xp.broadcast_to(y, (len(origins), *y.shape[-2:]))
    runs = np.arange(len(origins))[:, None]

    def before(values: Any, late: int) -> Any:
        """Sums over the steps before each origin, of values that start so many steps `late`."""
        sums = xp.cumsum(xp.pad(values, [(0, 0), (late + 1, 0), (0, 0)]), 1)
        return sums[runs, origins]

    with np.errstate(invalid="ignore"):  # of infinite readings
        changes = abs(y[:, season:] - y[:, :-season])
    total, count = (
        before(a, season) for a in (xp.where(changes == changes, changes, 0), changes == changes)
    )
    return {
        "actual": y[runs[..., None], origins[..., None] + np.arange(horizon)],
        "scale": xp.where(count > 0, total / xp.maximum(count, 1), np.nan).astype(y.dtype),
        "seen": before(y == y, 0).any(-1),
    }
