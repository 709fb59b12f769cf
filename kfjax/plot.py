"""Figures, with matplotlib (the `plot` extra). Each function takes `ax=` and returns it.

Lines differ in style as well as in colour, and the colours are Okabe and Ito's, which people
with any common colour blindness can tell apart.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.inputs.arrays import read_array, read_choice, read_count
from kfjax.inputs.types import IndexLike, SeriesLike
from kfjax.kalman.results import (
    ContinuousFiltered,
    Estimate,
    Filtered,
    Forecast,
    Gains,
    RiccatiFlow,
)
from kfjax.learning.result import Fit
from kfjax.models.names import position, shown_names
from kfjax.reports.frames import continue_index, import_pandas
from kfjax.reports.text import state_names
from kfjax.studies.cramer_rao import Bound
from kfjax.studies.diagnose import Diagnostics, diagnose
from kfjax.studies.results import Comparison, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["estimate", "gains", "history", "innovations", "mse", "nees"]

_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_GREY = "#666666"
_DATA_STYLES: dict[str, Any] = {
    "y": {"marker": ".", "linestyle": "", "color": _GREY, "markersize": 4, "label": "data"},
    "truth": {"linestyle": "--", "color": _COLORS[1], "label": "truth"},
}


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib; install kfjax with its plot extra: pip install ".[plot]".'
        ) from error
    return pyplot


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(7.6, 3.6), layout="constrained")[1] if ax is None else ax


def _styles() -> Iterator[dict[str, str]]:
    for color, line in zip(itertools.cycle(_COLORS), itertools.cycle(("-", "--", "-.", ":"))):
        yield {"color": color, "linestyle": line}


def _finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        # Beside the axes, where it can hide nothing.
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax


def _pick(name: str, index: int, count: int) -> int:
    if read_count(name, index, 0) >= count:
        raise ValueError(f"{name} is {index}; expected 0 to {count - 1}.")
    return index


def _pick_state(state: int | str, result: Any, size: int) -> int:
    return (
        position("state", state, result, size)
        if isinstance(state, str)
        else _pick("state", state, size)
    )


def _one_run(values: Any, rank: int, run: int) -> np.ndarray:
    array = np.asarray(values)
    return array[_pick("run", run, len(array))] if array.ndim > rank else array


def _series(name: str, values: Any, run: int, column: int) -> np.ndarray:
    array = _one_run(read_array(name, values), 2, run)
    return (
        array
        if array.ndim == 1
        else array[:, _pick(f"the column of {name}", column, array.shape[1])]
    )


def _clock(times: Any, steps: int) -> tuple[Any, str]:
    if times is not None and len(times) != steps:
        raise ValueError(f"times has {len(times)} entries; expected {steps}, one for each step.")
    times = times.to_timestamp() if hasattr(times, "start_time") else times  # periods have no axis
    return (np.arange(steps), "step") if times is None else (times, "time")


def _steps_before(result: Estimate, steps: int, data: dict[str, np.ndarray]) -> int:
    """How many steps of `data` come before the result's own, as a forecast's history does."""
    lengths = [len(values) for values in data.values() if len(values) != steps]
    past: Any = result._notes.labels.get("past")
    if past is None and lengths and isinstance(result, Forecast):
        past = lengths[0]
    for name, values in data.items():
        if past is None and len(values) != steps:
            raise ValueError(f"{name} has {len(values)} steps; expected the estimate's {steps}.")
    return max((past if length == past + steps else length for length in lengths), default=0)


def _long_clock(times: Any, past: int, steps: int) -> tuple[Any, str]:
    """The clock of a history and the `steps` after it, for which the history's will do."""
    if past and times is not None and len(times) == past:
        ahead = continue_index(times, steps)
        times = import_pandas().Index(times).append(ahead)
    clock, label = _clock(times, past + steps)
    return getattr(clock, "array", clock), label  # which is sliced by position


def estimate(
    result: Estimate,
    *,
    y: SeriesLike | None = None,
    truth: SeriesLike | None = None,
    state: int | str = 0,
    sensor: int = 0,
    run: int = 0,
    times: IndexLike | None = None,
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
        run: Which run to show, of a batch.
        times: Labels for the horizontal axis, one for each step. A history's are continued.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> x, y = kf.simulate(0, kf.models.motion(), 50)
        >>> ax = kf.plot.estimate(kf.filter(kf.models.motion(), y), y=y, truth=x)
    """
    size = result.mean.shape[-1]
    ax, state = _axes(ax), _pick_state(state, result, size)
    mean, std = (_one_run(a, 2, run)[:, state] for a in (result.mean, result.std))
    given = {"y": (y, sensor), "truth": (truth, state)}
    data = {name: _series(name, a, run, k) for name, (a, k) in given.items() if a is not None}
    past = _steps_before(result, len(mean), data)
    clock, label = _long_clock(times, past, len(mean))
    for name, values in data.items():
        end = past if past and len(values) not in (len(mean), len(clock)) else len(clock)
        ax.plot(clock[end - len(values) : end], values, **_DATA_STYLES[name])
    clock = clock[past:]
    ax.plot(clock, mean, color=_COLORS[0], label="estimate")
    band = (mean - 1.96 * std, mean + 1.96 * std)
    ax.fill_between(clock, *band, color=_COLORS[0], alpha=0.2, linewidth=0, label="95% band")
    return _finish(ax, label, state_names(shown_names(result, None), size)[state])


def gains(
    result: Gains | Filtered | ContinuousFiltered | RiccatiFlow,
    *,
    run: int = 0,
    times: IndexLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each entry of the gain over time, from `gains`, `filter` or `kalman_bucy`.

    Args:
        result: Anything with a `gain` for each step.
        run: Which run to show, of a batch.
        times: Labels for the horizontal axis, one for each step.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> ax = kf.plot.gains(kf.gains(kf.models.motion(), 50))
    """
    ax, gain = _axes(ax), _one_run(result.gain, 3, run)
    clock, label = _clock(times, len(gain))
    for (i, j), style in zip(np.ndindex(gain.shape[1:]), _styles(), strict=False):
        ax.plot(clock, gain[:, i, j], label=f"y{j} to x{i}", **style)
    return _finish(ax, label, "gain")


def _studies(study: Any) -> dict[str, Any]:
    return {f"{k}: ": v for k, v in study.items()} if isinstance(study, Comparison) else {"": study}


def mse(
    study: Study | Comparison,
    *,
    state: int | str | None = None,
    names: Sequence[str] | None = None,
    bound: Bound | None = None,
    times: IndexLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The measured MSE (marks) against the claimed variance (lines), of all states or of one.

    Args:
        study: What `monte_carlo` returned.
        state: The one state to show; all by default.
        names: Names for the states.
        bound: What `cramer_rao` returned, to draw underneath.
        times: Labels for the horizontal axis, one for each step.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> ax = kf.plot.mse(kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50))
    """
    ax, styles, markers = _axes(ax), _styles(), itertools.cycle("os^vDP")
    for prefix, each in _studies(study).items():
        steps, size = each.mse.shape
        clock, label = _clock(times, steps)
        for i in range(size) if state is None else [_pick_state(state, each, size)]:
            style, name = next(styles), prefix + state_names(shown_names(each, names), size)[i]
            marks = {"markersize": 3.5, "fillstyle": "none", "markevery": max(1, steps // 60)}
            ax.plot(
                clock,
                each.mse[:, i],
                next(markers),
                color=style["color"],
                label=f"{name} measured",
                **marks,
            )
            ax.plot(clock, each.variance[:, i], label=f"{name} claimed", **style)
    if bound is not None:
        if bound.std.shape != (steps, size):
            raise ValueError(
                f"bound has shape {bound.std.shape}; expected the study's, {steps, size}."
            )
        floors = np.asarray(bound.std)[:, slice(None) if state is None else [i]] ** 2
        lines = ax.plot(clock, floors, color="black", linewidth=1, zorder=1)
        lines[0].set_label("Cramér–Rao bound")
    ax.set_yscale("log")
    return _finish(ax, label, "mean squared error")


def nees(
    study: Study | Comparison, *, times: IndexLike | None = None, ax: Axes | None = None
) -> Axes:
    """The mean NEES at each step, over the band that should hold it 95% of the time.

    Args:
        study: What `monte_carlo` returned.
        times: Labels for the horizontal axis, one for each step.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> ax = kf.plot.nees(kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50))
    """
    ax = _axes(ax)
    for (prefix, each), style in zip(_studies(study).items(), _styles(), strict=False):
        clock, label = _clock(times, len(each.nees))
        ax.plot(clock, each.nees, label=prefix + "NEES", **style)
    ax.fill_between(
        clock, *each.nees_bounds, color=_GREY, alpha=0.2, linewidth=0, label="95% bounds"
    )
    return _finish(ax, label, "normalised error squared")


def history(fit: Fit, *, run: int = 0, ax: Axes | None = None) -> Axes:
    """How far a fit's log-likelihood was below its best, at each step.

    Args:
        fit: What a fit returned.
        run: Which run to show, of a batch.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> ax = kf.plot.history(kf.fit(kf.models.local_level(), kf.datasets.nile().volume))
    """
    ax, values = _axes(ax), _one_run(fit.history, 1, run)
    ax.plot(np.max(values) - values, "o-", color=_COLORS[0], markersize=3)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set_ylim(bottom=-0.002)
    ax.locator_params(axis="x", integer=True)
    return _finish(ax, "optimiser step", "log-likelihood below the best")


def innovations(
    diagnostics: Diagnostics | Filtered,
    *,
    kind: str = "series",
    sensor: int = 0,
    run: int = 0,
    times: IndexLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A sensor's standardised innovations, against what the right model would give.

    Args:
        diagnostics: What `diagnose` returned, or what `filter` did.
        kind: "series" (one run over time) or, pooled over runs, "autocorrelation" or "histogram".
        sensor: Which sensor to show.
        run: Which run to show, of a batch.
        times: Labels for the horizontal axis, one for each step.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> result = kf.filter(kf.models.local_level(Q=1469, R=15099), kf.datasets.nile().volume)
        >>> ax = kf.plot.innovations(kf.diagnose(result), kind="autocorrelation")
    """
    read_choice("kind", kind, ("series", "autocorrelation", "histogram"))
    diagnostics = diagnose(diagnostics) if isinstance(diagnostics, Filtered) else diagnostics
    ax, z = _axes(ax), np.asarray(diagnostics.standardized)
    z = z[..., _pick("sensor", sensor, z.shape[-1])]
    seen = z[np.isfinite(z)]
    band = {"color": _GREY, "alpha": 0.2, "linewidth": 0, "label": "95% band"}
    if kind == "series":
        clock, label = _clock(times, z.shape[-1])
        ax.axhspan(-1.96, 1.96, **band)
        ax.plot(clock, _one_run(z, 1, run), ".-", color=_COLORS[0], linewidth=0.7)
        return _finish(ax, label, "standardised innovation")
    if kind == "autocorrelation":
        ax.axhspan(*(np.array([-1.96, 1.96]) / np.sqrt(seen.size)), **band)
        values = np.asarray(diagnostics.pooled.autocorrelation)[:, sensor]
        ax.bar(np.arange(1, len(values) + 1), values, width=0.4, color=_COLORS[0])
        return _finish(ax, "lag", "autocorrelation")
    grid = np.linspace(-4, 4, 200)
    ax.hist(seen, bins="sturges", density=True, color=_COLORS[5], label="innovations")
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", label="N(0, 1)")
    return _finish(ax, "standardised innovation", "density")
