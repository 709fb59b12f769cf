"""One run's track in the plane."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.core.text import state_names
from kfjax.data.arrays import read_array, read_count, read_level
from kfjax.data.panels.ragged import is_ragged
from kfjax.data.types import DataLike
from kfjax.methods.kalman.results import Estimate
from kfjax.models.names import names_of, shown_names
from kfjax.plot.arguments import one_run, pick_state
from kfjax.plot.canvas import GREY, Panels, label_axes, legend_entry, marked_styles
from kfjax.plot.runs import ShownRun

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ELLIPSES = 8  # along a track, by default


def _read_estimates(result: Estimate | Mapping[Any, Estimate]) -> dict[Any, Estimate]:
    estimates = dict(result) if isinstance(result, Mapping) else {"estimate": result}
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates.values()):
        raise ValueError(
            f"result is {result!r:.60}; expected an estimate, or a dict of them by name."
        )
    return estimates


def _read_plane(states: Any, result: Estimate) -> list[int]:
    if states is None:
        groups = names.groups if (names := names_of(result)) else ()
        states = next((members[:2] for _, members in groups[:1] if len(members) > 1), (0, 1))
    size = result.mean.shape[-1]
    if np.shape(states) != (2,) or size < 2:
        raise ValueError(f"states is {states!r}, of {size}; expected two, by index or by name.")
    return [pick_state(state, result, size) for state in states]


def _points(name: str, values: object, run: int, columns: list[int]) -> np.ndarray:
    array = one_run(values if is_ragged(values) else read_array(name, values), 2, run)
    if array.ndim != 2 or array.shape[1] <= max(columns):
        raise ValueError(
            f"{name} has shape {array.shape}; expected (T, {max(columns) + 1}) or wider."
        )
    return array[:, columns].T


def _ellipse(centre: np.ndarray, cov: np.ndarray, level: float, **style: Any) -> Any:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Ellipse

    variances, directions = np.linalg.eigh(cov)
    minor, major = 2 * np.sqrt(-2 * np.log1p(-level) * np.maximum(variances, 0))
    angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
    shade = to_rgba(style["edgecolor"], 0.12)
    return Ellipse(
        tuple(centre), major, minor, angle=angle, facecolor=shade, linewidth=0.8, **style
    )


def track(
    result: Estimate | Mapping[Any, Estimate],
    *,
    truth: DataLike | None = None,
    readings: DataLike | None = None,
    states: Sequence[int | str] | None = None,
    run: Hashable = 0,
    every: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One run's estimated track in the plane, with its error ellipses, over the true one.

    Args:
        result: Any estimate, or a dict of them by name.
        truth: True states, to draw as a black line. A dot marks each step that has ellipses.
        readings: Points in the plane, ``(T, 2)``, to draw as grey dots.
        states: The two that span the plane; by default a ready model's position, or the first two.
        run: Which run to show, of a batch; of a table, by its id.
        every: The steps from one ellipse to the next; by default there are about eight.
        level: The chance, as the estimate claims it, that an ellipse holds the truth.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> x, y = kf.simulate(0, kf.models.coordinated_turn(), 40)
        >>> ax = kf.plot.track(kf.filter(kf.models.coordinated_turn(), y), truth=x)
    """
    estimates = _read_estimates(result)
    read_level(level)
    first = next(iter(estimates.values()))
    plane = _read_plane(states, first)
    shown = ShownRun(first, first.mean, 2, run, readings, truth)
    run = shown.number
    steps, size = one_run(first.mean, 2, run).shape
    readings, truth = shown.readings(readings), shown.truth(truth, size)
    every = max(1, steps // _ELLIPSES) if every is None else read_count("every", every, 1)
    marked = slice(every - 1, None, every)
    panels = Panels(ax, 1, "pass one")
    (panel,) = panels.axes
    if ax is None:
        panel.figure.set_size_inches(5, 4.2)
    if readings is not None:
        dots = _points("readings", readings, run, [0, 1])
        panel.plot(*dots, ".", color=GREY, markersize=3, alpha=0.6, label="readings")
    if truth is not None:
        path = _points("truth", truth, run, plane)
        panel.plot(
            *path, ".-", color="black", linewidth=1.5, markersize=6, markevery=marked, label="truth"
        )
    for (name, estimate), style in zip(estimates.items(), marked_styles(), strict=False):
        mean = _points("result", estimate.mean, run, plane)
        cov = one_run(estimate.cov, 3, run)[:, plane][:, :, plane].astype(float)
        label = str(name) if one_run(estimate.ok, 0, run) else f"{name} (failed)"
        panel.plot(*mean, label=label, **style | {"markevery": marked, "markersize": 3})
        outline = {"edgecolor": style["color"], "linestyle": style["linestyle"]}
        for centre, spread in zip(mean.T[marked], cov[marked], strict=True):
            if np.isfinite(centre).all() and np.isfinite(spread).all():
                panel.add_patch(_ellipse(centre, spread, level, **outline))
    panel.set_aspect("equal", adjustable="datalim")
    panel.autoscale_view()
    called = state_names(shown_names(first, None), size)
    label_axes(panel, *(called[i] for i in plane))
    ring: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "linestyle": ""}
    return panels.finish([legend_entry(f"{100 * level:g}% ellipse", color=GREY, **ring)])
