"""An estimate, or its gains, over time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.core.text import state_names
from kfjax.core.types import PandasIndex
from kfjax.data.frames import continue_index, import_pandas
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.writing import as_it_was_read
from kfjax.data.types import DataLike, IndexLike
from kfjax.methods.kalman.results import (
    ContinuousFiltered,
    Estimate,
    Filtered,
    Forecast,
    Gains,
    RiccatiFlow,
)
from kfjax.models.names import shown_names
from kfjax.plot.arguments import one_run, pick_state, read_clock, read_series
from kfjax.plot.canvas import COLORS, GREY, finish, line_styles, own_axes
from kfjax.plot.runs import ShownRun

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DATA_STYLES: dict[str, Any] = {
    "y": {"marker": ".", "linestyle": "", "color": GREY, "markersize": 4, "label": "data"},
    "truth": {"linestyle": "--", "color": COLORS[1], "label": "truth"},
}


def _steps_before(
    result: Estimate, past: int | None, steps: int, data: dict[str, np.ndarray]
) -> int:
    """How many steps of `data` come before the result's own, as a forecast's history does."""
    lengths = [len(values) for values in data.values() if len(values) != steps]
    if past is None and lengths and isinstance(result, Forecast):
        past = lengths[0]
    if past is None:
        for name, values in data.items():
            if (length := len(values)) != steps:
                raise ValueError(f"{name} has {length} steps; expected the estimate's {steps}.")
        return 0
    return max((past if length == past + steps else length for length in lengths), default=0)


def _long_clock(times: PandasIndex | None, past: int, steps: int) -> tuple[Any, str]:
    """The horizontal axis for `past` steps and `steps` more, continuing `times` if need be."""
    if past and times is not None and len(times) == past:
        ahead = continue_index(times, steps)
        times = import_pandas().Index(times).append(ahead)
    clock, label = read_clock(times, past + steps)
    return getattr(clock, "array", clock), label  # which is sliced by position


def estimate(
    result: Estimate,
    *,
    y: DataLike | None = None,
    truth: DataLike | None = None,
    state: int | str = 0,
    sensor: int = 0,
    run: Hashable = 0,
    times: IndexLike | Panel | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One state's estimate with its 95% band, over a sensor's data and the true state.

    Args:
        result: Any estimate.
        y: Observations to draw as dots. For a forecast: its history, which is drawn before it;
            what came true, if it is as long as the forecast; or both in one series.
        truth: True states to draw as a dashed line.
        state: Which state to show, by index or by name.
        sensor: Which sensor to show.
        run: Which run to show, of a batch; of a table, by its id.
        times: Labels for the horizontal axis, one for each step. A history's are continued. Data
            from `from_frame`, here or as y, give the run's own times.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> x, y = kf.simulate(0, kf.models.motion(), 50)
        >>> ax = kf.plot.estimate(kf.filter(kf.models.motion(), y), y=y, truth=x)
    """
    size = result.mean.shape[-1]
    ax = own_axes(ax)
    state = pick_state(state, result, size)
    shown = ShownRun(result, result.mean, 2, run, y, truth, times)
    y, truth, run = shown.readings(y), shown.truth(truth, size), shown.number
    mean, std = (one_run(a, 2, run)[:, state] for a in (result.mean, result.std))
    series = {"y": (y, sensor), "truth": (truth, state)}
    data = {name: read_series(name, a, run, k) for name, (a, k) in series.items() if a is not None}
    past = _steps_before(result, shown.past, len(mean), data)
    times = as_it_was_read(result, times)
    run_times = shown.times(times)
    if shown.past and run_times is not None and run_times is not times:
        run_times = run_times[len(run_times) - len(mean) - past :]
    clock, label = _long_clock(run_times, past, len(mean))
    for name, values in data.items():
        end = past if past and len(values) not in (len(mean), len(clock)) else len(clock)
        ax.plot(clock[end - len(values) : end], values, **_DATA_STYLES[name])
    clock = clock[past:]
    ax.plot(clock, mean, color=COLORS[0], label="estimate")
    band = (mean - 1.96 * std, mean + 1.96 * std)
    ax.fill_between(clock, *band, color=COLORS[0], alpha=0.2, linewidth=0, label="95% band")
    return finish(ax, label, state_names(shown_names(result, None), size)[state])


def gains(
    result: Gains | Filtered | ContinuousFiltered | RiccatiFlow,
    *,
    run: Hashable = 0,
    times: IndexLike | Panel | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each entry of the gain over time, from `gains`, `filter` or `kalman_bucy`.

    Args:
        result: Anything with a `gain` for each step.
        run: Which run to show, of a batch; of a table, by its id.
        times: Labels for the horizontal axis, one for each step; or what `from_frame` returned.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> ax = kf.plot.gains(kf.gains(kf.models.motion(), 50))
    """
    shown = ShownRun(result, getattr(result, "mean", result.gain[..., 0]), 2, run, times)
    ax = own_axes(ax)
    gain = one_run(result.gain, 3, shown.number)
    clock, label = read_clock(shown.times(times), len(gain))
    for (i, j), style in zip(np.ndindex(gain.shape[1:]), line_styles(), strict=False):
        ax.plot(clock, gain[:, i, j], label=f"y{j} to x{i}", **style)
    return finish(ax, label, "gain")
