"""Figures, panels, styles and legends.

Lines differ in dashes and marks as well as in colour, so that they can be told apart in grey. The
colours are Okabe and Ito's and two dark ones, which suit any common colour blindness.
"""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.core.types import AnyArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#661100")
GREY = "#666666"
BAND: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}
BOUND: dict[str, Any] = {
    "color": "black",
    "linewidth": 1.8,
    "label": "Cramér–Rao bound",
    "zorder": 1.5,
}
MARKERS = "os^vDx+*"
MOST_PANELS = 12
_DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (6, 4)))
_WIDTH = 7.0  # inches: the text of a page
_LEGEND = {"fontsize": "small", "frameon": False, "handlelength": 3, "columnspacing": 1.2}
_LONGEST_LABEL = 30
_ROW = 0.19  # inches that a line of a legend takes


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib; install kfjax with its plot extra: pip install ".[plot]".'
        ) from error
    return pyplot


def own_axes(ax: Axes | None) -> Axes:
    """`ax`, or else the axes of a new figure."""
    if ax is not None:
        return ax
    return import_pyplot().subplots(figsize=(7.6, 3.6), layout="constrained")[1]


def line_styles() -> Iterator[dict[str, Any]]:
    """A style for each line in turn. After eight, the dashes move on against the colours."""
    for i in itertools.count():
        yield {"color": COLORS[i % 8], "linestyle": _DASHES[(i + i // 8) % 8]}


def marked_styles() -> Iterator[dict[str, Any]]:
    """A style for each line in turn, with marks that lie elsewhere than the last line's."""
    for i, style in enumerate(line_styles()):
        marks = {"marker": MARKERS[i % 8], "markersize": 4.5, "markerfacecolor": "white"}
        yield style | marks | {"markevery": (0.03 * (i % 8), 0.25), "linewidth": 1.2}


def draw_marked(ax: Axes, x: Any, y: AnyArray, **style: Any) -> None:
    """Draw a line in one of `marked_styles`, even one with no points to spread marks along."""
    if not np.isfinite(y).any():
        style["markevery"] = None
    ax.plot(x, y, **style)


def label_axes(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> None:
    """Label `ax`, and take away its top and right edges."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if title:
        ax.set_title(title, fontsize="medium")


def _entries(axes: Sequence[Axes], extra: Sequence[Artist]) -> tuple[list, list[str]]:
    by_label: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            by_label.setdefault(label, handle)
    by_label |= {str(handle.get_label()): handle for handle in extra}
    labels = [text if "\n" in text else textwrap.fill(text, _LONGEST_LABEL) for text in by_label]
    return list(by_label.values()), labels


def _legend_beside(ax: Any, handles: list[Artist], labels: list[str]) -> None:
    """Put a legend where it hides nothing. In a figure with no layout, the axes make room."""
    rows = max(4, ax.bbox.height / ax.figure.dpi // _ROW)
    columns = math.ceil(sum(1 + label.count("\n") for label in labels) / rows)
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": columns}
    legend = ax.legend(handles, labels, **place, **_LEGEND)
    figure = ax.figure.figure
    if figure.get_layout_engine() is None:
        excess = (legend.get_window_extent().x1 - figure.bbox.x1) / ax.figure.bbox.width + 0.01
        left, bottom, width, height = ax.get_position(original=True).bounds
        if 0 < excess < width:
            ax.set_position((left, bottom, width - excess, height))


def finish(ax: Axes, xlabel: str, ylabel: str) -> Any:
    label_axes(ax, xlabel, ylabel)
    return Panels(ax, 1, "pass one").finish()


class Panels:
    """Axes with one legend: the user's own, or else those of a new figure as wide as a page."""

    def __init__(self, ax: Any, count: int, fewer: str, share_y: bool = False) -> None:
        self._users_axes = ax
        self._share_y = share_y and ax is None
        if ax is not None:
            self.axes = list(np.ravel(ax))
            if len(self.axes) != count:
                raise ValueError(f"ax has {len(self.axes)} axes; expected {count}. Or {fewer}.")
            return
        if count > MOST_PANELS:
            raise ValueError(
                f"This would be {count} panels; expected at most {MOST_PANELS}: {fewer}."
            )
        rows = math.ceil(count / 3)
        size = _WIDTH, rows * (2.4 if count > 1 else 3.0)
        figure = import_pyplot().figure(figsize=size, layout="constrained")
        self.axes = []
        for i in range(count):
            like = self.axes[0] if share_y and i else None
            self.axes.append(figure.add_subplot(rows, math.ceil(count / rows), i + 1, sharey=like))
            self.axes[-1].tick_params(labelleft=self.needs_y_label(self.axes[-1]))

    def needs_y_label(self, panel: Any) -> bool:
        """False for a panel that has the scale of the one on its left."""
        return not self._share_y or panel.get_subplotspec().is_first_col()

    def finish(self, extra: Sequence[Artist] = ()) -> Any:
        """Add the legend, with any `extra` handles. Return the user's axes, or the first panel."""
        handles, labels = _entries(self.axes, extra)
        if self._users_axes is not None:
            if handles:
                _legend_beside(self.axes[-1], handles, labels)
            return self._users_axes
        if handles:
            self._legend_above(handles, labels)
        return self.axes[0]

    def _legend_above(self, handles: list[Artist], labels: list[str]) -> None:
        """Put the legend in as few rows as fit. The figure grows, so the panels keep their size."""
        figure = self.axes[0].figure
        for rows in range(1, len(labels) + 1):
            place = {"loc": "outside upper center", "ncols": math.ceil(len(labels) / rows)}
            legend = figure.legend(handles, labels, **place, **_LEGEND)
            if (box := legend.get_window_extent()).width < 0.97 * figure.bbox.width:
                break
            legend.remove()
        figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)


def legend_entry(label: str, **style: object) -> Any:
    """A handle that stands for many lines in a legend."""
    return import_pyplot().Line2D([], [], label=label, **style)
