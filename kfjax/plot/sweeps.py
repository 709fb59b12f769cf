"""Errors against a swept value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.data.arrays import read_choice
from kfjax.plot.arguments import (
    FEWER,
    count_failed,
    estimator_label,
    expected_nees,
    read_groups,
    read_studies,
)
from kfjax.plot.canvas import BAND, BOUND, Panels, label_axes, marked_styles
from kfjax.plot.scales import fit_scale, magnify_around
from kfjax.studies.results import Study
from kfjax.studies.sweep_result import Sweep, places, position_of
from kfjax.studies.tables import Rows, Thresholds, read_thresholds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For each figure: its axis's label for a group, the columns of its interval, and that for a metric.
_FIGURES: dict[str, Any] = {
    "rmse": ("{} RMSE", ("low", "high"), "mean {}"),
    "median": ("median {} RMS error", (), "median {}"),
    "p95": ("95th percentile of {} error", (), "95th percentile of {}"),
    "lost": ("share of runs lost", ("lost low", "lost high"), "share of runs lost"),
    "nees": ("NEES", (), "NEES"),
}


def _short(label: object) -> str:
    return f"{label:.4g}" if isinstance(label, float) else str(label)


def _other_places(result: Sweep, along: str, at: object) -> list[dict[str, Any]]:
    """The labels of the other axes, for each panel."""
    others = {name: labels for name, labels in result.grid.items() if name != along}
    if not isinstance(at, Mapping) or at.keys() - others.keys():
        raise ValueError(f"at is {at!r}; expected a dict with values for some of {list(others)}.")
    fixed = {k: [others[k][position_of(f"at[{k!r}]", v, others[k])]] for k, v in at.items()}
    return list(places(others | fixed))


def _positions(panel: Axes, labels: Sequence[Any]) -> tuple[np.ndarray, Any]:
    """Where each label goes, from left to right, and which label that is."""
    if all(type(a) in (int, float) and np.isfinite(a) for a in labels):
        fit_scale(panel, "x", [labels])
        return np.sort(labels), np.argsort(labels)
    texts = list(map(_short, labels))
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, texts)) > 20 else {}
    panel.set_xticks(range(len(labels)), texts, **slant)
    return (np.arange(len(labels)),) * 2


def _column(rows: Sequence[Rows], name: str) -> np.ndarray:
    fallback = "mean" if name == "rmse" else name  # a metric has a mean in place of an RMSE
    return np.array([row.get(name, row.get(fallback)) for row in rows], float)


def _draw(
    panel: Axes, x: np.ndarray, table: Sequence[Sequence[Rows]], show: str, labels: Sequence[str]
) -> list:
    """Draw a line for each estimator, and return the values shown. `table` has rows for each x."""
    shown = []
    by_estimator = zip(*table, strict=True)
    for label, rows, style in zip(labels, by_estimator, marked_styles(), strict=False):
        if ends := _FIGURES[show][1]:
            low, high = (_column(rows, end) for end in ends)
            panel.fill_between(x, low, high, color=style["color"], **BAND)
        shown.append(_column(rows, show))
        style["markevery"] = None
        panel.plot(x, shown[-1], label=label, **style)
    if show == "rmse" and np.isfinite(floor := _column(rows, "bound")).any():
        panel.plot(x, floor, marker="_" if len(x) == 1 else None, **BOUND)
        shown.append(floor)
    return shown


def _check_lost(lost: Thresholds | None, show: str, groups: Sequence[str], study: Study) -> None:
    missing = set(groups) - read_thresholds(lost, groups, study).keys()
    if missing if show == "lost" else lost is not None:
        raise ValueError(
            f"lost is {lost!r} and show is {show!r}; expected show='lost' together with a "
            "threshold for each group that is shown."
        )


def sweep(
    result: Sweep,
    along: str | None = None,
    *,
    show: str = "rmse",
    group: str | Sequence[str] | None = None,
    lost: Thresholds | None = None,
    at: Mapping[str, object] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Any:
    """Each estimator's error against a swept value, in a panel for each value of the others.

    Args:
        result: What `kf.sweep` returned.
        along: The axis of the grid that runs from left to right; the first by default.
        show: "rmse", with its 95% band and any bound; "median"; "p95"; "lost"; or "nees".
        group: The groups or metrics to show. By default all, or the first if that makes panels.
        lost: The threshold for "lost"; for several groups, a dict of thresholds by name.
        at: Values for other axes, which then make no panels.
        ax: Axes for each panel; a new figure by default.

    Returns:
        `ax`, or else the first panel.

    Examples:
        >>> ax = kf.plot.sweep(kf.sweep(0, kf.models.motion, {"R": [0.1, 1.0]}, runs=99, steps=50))
    """
    if not isinstance(result, Sweep):
        raise ValueError(f"result is a {type(result).__name__}; expected what kf.sweep returned.")
    grid = result.grid
    show = read_choice("show", show, tuple(_FIGURES))
    along = read_choice("along", next(iter(grid)) if along is None else along, tuple(grid))
    others = _other_places(result, along, at or {})
    estimators = read_studies(result.cells[0])
    first = next(iter(estimators.values()))
    if group is None and isinstance(lost, Mapping):
        group = list(lost)
    elif group is None and (len(others) > 1 or show in ("lost", "nees")):
        group = first.groups[0]
    groups = read_groups(first, group, ax)
    _check_lost(lost, show, groups, first)
    cells = np.array([[result._index(p | {along: a}) for a in grid[along]] for p in others])
    studies = [read_studies(result.cells[i]) for i in cells.flat]
    labels = [
        estimator_label(name, sum(count_failed(cell[name], groups) for cell in studies))
        for name in estimators
    ]
    panels = Panels(
        ax, len(groups) * len(others), f"fix an axis with at=, or {FEWER}", len(groups) == 1
    )
    for name, row in zip(groups, np.reshape(panels.axes, (len(groups), -1)), strict=True):
        shown = []
        is_group = bool(first.errors(name).states)
        ylabel = _FIGURES[show][0 if is_group else 2].format(name)
        for panel, place, indices in zip(row, others, cells, strict=True):
            x, order = _positions(panel, grid[along])
            table = [result._rows_of(i, "group", name, lost) for i in indices[order]]
            shown += _draw(panel, x, table, show, labels)
            title = ", ".join(f"{axis} = {_short(label)}" for axis, label in place.items())
            label_axes(panel, along, ylabel if panels.needs_y_label(panel) else "", title)
        for panel in row:
            if show == "nees":
                magnify_around(panel, expected_nees(estimators.values()), shown)
            elif show != "lost":
                fit_scale(panel, "y", shown)
    return panels.finish()
