"""A backtest's origins, and its forecasts, each from the steps before its origin alone."""

import dataclasses
import datetime
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.core import tuning
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.core.types import AnyArray, NativeTable
from kfjax.data import limits
from kfjax.data.arrays import namespace_for, read_count, to_host
from kfjax.data.axes import PerRun, marked, take_runs
from kfjax.data.columns import is_table
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.data.panels.ragged import first_rows, steps_of_rows
from kfjax.data.panels.rows import Rows
from kfjax.data.times import as_times
from kfjax.learning.result import Fit
from kfjax.models.state_space import StateSpace
from kfjax.runtime.groups import LengthGroups, plan_groups
from kfjax.verbs.forecast import at_origins

Forecasts = dict[str, Any]  # fields of a `Backtest`, which lead with runs and origins
Forecaster = Callable[[StateSpace, Group, np.ndarray], Forecasts]  # of the origins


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


def _span(origin: object) -> tuple[Any, Any, bool]:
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


def _at_dates(origins: Any, rows: Rows, y: NativeTable) -> tuple[np.ndarray, np.ndarray]:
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


def read_origins(origins: Any, horizon: int, every: int, rows: Rows, y: NativeTable) -> Origins:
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
    xp, y = namespace_for(group.y, group.mask), to_host(group.y)
    y = y if group.mask is None else xp.where(group.mask.reshape(-1, *y.shape[-2:]), y, np.nan)
    y = xp.broadcast_to(y, (len(origins), *y.shape[-2:]))
    runs = np.arange(len(origins))[:, None]

    def before(values: AnyArray, late: int) -> Any:
        """Sums over the steps before each origin, of values that start so many steps `late`."""
        sums = xp.cumsum(xp.pad(values, [(0, 0), (late + 1, 0), (0, 0)]), 1)
        return sums[runs, origins]

    with np.errstate(invalid="ignore"):  # of infinite readings
        changes = abs(y[:, season:] - y[:, :-season])
    total = before(xp.where(changes == changes, changes, 0), season)
    count = before(changes == changes, season)
    return {
        "actual": y[runs[..., None], origins[..., None] + np.arange(horizon)],
        "scale": xp.where(count > 0, total / xp.maximum(count, 1), np.nan).astype(y.dtype),
        "seen": before(y == y, 0).any(-1),
    }


def seen_until(group: Group, steps: np.ndarray) -> Group:
    """`group` with gaps in place of all but the first so many `steps` of each run."""
    xp = namespace_for(group.y, group.mask)
    shape = len(steps), *group.y.shape[-2:]
    seen = np.broadcast_to(np.arange(shape[1])[None, :, None] < steps[:, None, None], shape)
    y = xp.where(seen, group.y.reshape(-1, *shape[1:]), 0)
    shared = np.ndim(group.mask) < 3 and (steps == steps[0]).all()  # and so are covariances then
    mask = seen[0] if shared else seen
    if group.mask is not None:
        mask = mask & (group.mask if shared else group.mask.reshape(-1, *group.mask.shape[-2:]))
    return dataclasses.replace(group, y=y, mask=mask)


def where_chosen(chosen: np.ndarray, new: Forecasts, old: Forecasts) -> Forecasts:
    """The `new` forecasts at the `chosen` runs and origins, and the `old` ones elsewhere."""
    xp = namespace_for(new, old)
    return jax.tree.map(
        lambda a, b: xp.where(np.expand_dims(chosen, tuple(range(2, a.ndim))), a, b), new, old
    )


def _in_one_pass(
    model: StateSpace, group: Group, origins: np.ndarray, horizon: int, options: Options
) -> Forecasts:
    """The forecasts from one pass of the filter, whose `ok` is that of each whole run."""
    starts = origins[0] if (origins == origins[:1]).all() else PerRun(origins)
    predicted = at_origins("backtest", model, group, starts, horizon, options, of_sensors=True)
    mean, cov, ok = to_host((predicted.y_mean, predicted.y_cov, predicted.ok))
    shape = (*origins.shape, horizon, mean.shape[-1])
    ok = ok.reshape(-1, 1).repeat(origins.shape[1], 1)
    return {"mean": mean.reshape(shape), "cov": cov.reshape(*shape, shape[-1]), "ok": ok}


def forecasts(
    model: StateSpace, group: Group, origins: np.ndarray, horizon: int, options: Options
) -> Forecasts:
    """The forecasts from `origins`, ``(runs, origins)``. A breakdown spoils only later origins."""

    def up_to(last: np.ndarray) -> Forecasts:
        """Forecast with each run ended at its `last` origin, which stands in for later ones."""
        active = np.arange(group.y.shape[-2])[None, :, None] <= last[:, None, None]
        ended = dataclasses.replace(seen_until(group, last), active=marked(active, True, True))
        return _in_one_pass(model, ended, np.minimum(origins, last[:, None]), horizon, options)

    if inside_transformation():  # where `ok` cannot choose the passes
        return _in_one_pass(model, seen_until(group, origins.max(1)), origins, horizon, options)
    best = _in_one_pass(model, group, origins, horizon, options)
    # Bisect for how many of each run's origins come before its breakdown; most often, all do.
    ordered, count = np.sort(origins, 1), origins.shape[1]
    sound, spoiled = count * best["ok"][:, 0], np.full(len(origins), count + 1)
    tried = spoiled - 1
    while (spoiled - sound > 1).any():
        last = ordered[np.arange(len(origins)), np.maximum(tried, 1) - 1]
        ok = (shorter := up_to(last))["ok"][:, 0]
        gained = (ok & (tried > sound))[:, None] & (origins <= last[:, None])
        best = where_chosen(gained, shorter, best)
        unsettled = tried > sound
        sound, spoiled = np.where(ok, tried, sound), np.where(unsettled & ~ok, tried, spoiled)
        tried = (sound + spoiled) // 2
    return best


def for_all_groups(
    work: Forecaster, model: StateSpace, data: Arranged, origins: np.ndarray
) -> Forecasts:
    """`work(model, group, its origins)` for all runs, in their order."""
    grouping = plan_groups(model, data)

    def of_group(group_model: StateSpace, group: Group) -> Forecasts:
        its_origins = origins if group.numbers is None else origins[group.numbers]
        return work(group_model, group, its_origins)

    return LengthGroups(data, grouping).estimate(of_group, model)


def _joined(parts: list[Forecasts], axis: int) -> Forecasts:
    return jax.tree.map(lambda *arrays: namespace_for(arrays).concatenate(arrays, axis), *parts)


def _converged(fitted: Fit) -> Any:
    return amend(fitted, status=to_host(fitted.status)).converged  # NumPy compiles nothing


def side_by_side(
    model: Any, group: Group, origins: np.ndarray, refit: Callable[..., Fit], forecast: Forecaster
) -> Forecasts:
    """Each origin of each run becomes a run, which is fitted by itself to what it has seen."""
    runs, count = origins.shape

    def of_piece(places: np.ndarray) -> Forecasts:
        source, own_origins = places // count, origins.ravel()[places]
        arrays = {name: getattr(group, name) for name in ("y", "u", "mask")}
        copied = {name: a[source] for name, a in arrays.items() if np.ndim(a) == 3}
        copied |= take_runs({k: getattr(group, k) for k in ("active", "intervals", "rows")}, source)
        pasts = seen_until(dataclasses.replace(group, numbers=None, **copied), own_origins)
        fitted = refit(take_runs(model, source), pasts, per_run=True)
        converged = _converged(fitted)[:, None]
        return forecast(fitted.model, pasts, own_origins[:, None]) | {"converged": converged}

    # Each origin has a copy of its run, so they go in pieces; of one size, which compiles once.
    numbers = group.y.shape[-2] * (model.state_size + model.observation_size) ** 2
    pieces = math.ceil(origins.size / max(tuning.REFIT_NUMBERS // numbers, 1))
    places = np.minimum(np.arange(pieces * math.ceil(origins.size / pieces)), origins.size - 1)
    joined = _joined(list(map(of_piece, places.reshape(pieces, -1))), 0)
    return {k: a[: origins.size].reshape(runs, count, *a.shape[2:]) for k, a in joined.items()}


def pooled(
    model: Any, data: Arranged, origins: Origins, refit: Callable[..., Fit], forecast: Forecaster
) -> Forecasts:
    """The forecasts of one model that is refitted to all runs at each origin."""
    panel, steps = data.data, steps_of_rows(data.lengths)

    def at_origin(column: np.ndarray, pasts: Iterator[tuple[np.ndarray, np.ndarray]]) -> Forecasts:
        so_far: Forecasts = {}
        for chosen, past in pasts:
            seen = (steps < past.repeat(data.lengths))[:, None].repeat(panel._y.shape[1], 1)
            masked = amend(panel, _mask=seen if panel._mask is None else seen & panel._mask)
            fitted = refit(model, dataclasses.replace(data, data=masked))
            latest = for_all_groups(forecast, fitted.model, data, column[:, None])
            latest["converged"] = _converged(fitted) & (column[:, None] >= 0)
            so_far = where_chosen(chosen[:, None], latest, so_far or latest)
        return so_far

    return _joined([at_origin(a, origins.pasts(k)) for k, a in enumerate(origins.steps.T)], 1)
