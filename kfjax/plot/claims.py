"""A study's errors against what its estimators claimed."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.core.text import state_names
from kfjax.data.types import IndexLike
from kfjax.models.names import shown_names
from kfjax.plot.arguments import (
    estimator_label,
    expected_nees,
    pick_state,
    read_clock,
    read_studies,
)
from kfjax.plot.canvas import (
    BAND,
    BOUND,
    GREY,
    MARKERS,
    MOST_PANELS,
    Panels,
    draw_marked,
    label_axes,
    legend_entry,
    line_styles,
    marked_styles,
    own_axes,
)
from kfjax.plot.scales import magnify_around
from kfjax.studies.cramer_rao import Bound
from kfjax.studies.results import Comparison, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_ENTRIES = 20
_MEASURED: dict[str, Any] = {"linestyle": "", "markersize": 3.5, "fillstyle": "none"}


def _draw_state(
    panel: Axes,
    clock: Any,
    study: Study,
    state: int,
    style: dict[str, Any],
    marker: str,
    label: str,
) -> Any:
    """Draw a state's measured MSE and claimed variance, and return their entry for the legend."""
    every = max(1, len(clock) // (60 if panel.bbox.width > 4 * panel.figure.dpi else 20))
    marks: dict[str, Any] = _MEASURED | {
        "marker": marker,
        "markevery": every,
        "color": style["color"],
    }
    panel.plot(clock, study.mse[:, state], **marks)
    panel.plot(clock, study.variance[:, state], **style)
    return legend_entry(label, marker=marker, **_MEASURED | style)


def _floors(bound: Bound, study: Study) -> np.ndarray:
    floors = np.asarray(bound.std) ** 2
    if study._states and max(study._states) < floors.shape[1]:
        floors = floors[:, list(study._states)]
    if floors.shape != study.mse.shape:
        raise ValueError(
            f"bound has shape {bound.std.shape}; expected the study's, {study.mse.shape}."
        )
    return floors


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

    In a new figure, a comparison has a panel for each state, and the first is returned.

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
    studies = read_studies(study)
    first = next(iter(studies.values()))
    steps, size = first.mse.shape
    states = list(range(size)) if state is None else [pick_state(state, first, size)]
    called = state_names(shown_names(first, names), size)
    clock, xlabel = read_clock(times, steps)
    apart = len(studies) > 1 and ax is None and 1 < len(states) <= MOST_PANELS
    panels = Panels(None, len(states), "") if apart else Panels(own_axes(ax), 1, "pass one")
    # Lines tell estimators apart, or else states. Marks tell states that share a panel apart.
    styles = list(itertools.islice(line_styles(), max(len(studies), size)))
    alone = apart or len(states) == 1
    entries: dict[str, Any] = {}
    for k, i in enumerate(states):
        panel = panels.axes[k if apart else 0]
        for j, (name, one_study) in enumerate(studies.items()):
            label = estimator_label(called[i] if name is None else name, one_study.failed)
            style = styles[k if name is None else j]
            marker = MARKERS[(j if alone else k) % 8]
            entries.setdefault(label, _draw_state(panel, clock, one_study, i, style, marker, label))
        if bound is not None:
            panel.plot(clock, _floors(bound, first)[:, i], **BOUND | {"linewidth": 1})
        panel.set_yscale("log")
        label_axes(panel, xlabel, f"MSE of {called[i]}" if alone else "mean squared error")
    extra = list(entries.values())
    if None not in studies and not alone:
        for entry in extra:
            entry.set_marker("")
        marks = zip(states, MARKERS, strict=False)
        extra += [legend_entry(called[i], marker=m, color=GREY, **_MEASURED) for i, m in marks]
    key = legend_entry("marks: measured\nlines: claimed", linestyle="")
    return panels.finish([*extra[:_MOST_ENTRIES], key])


def nees(
    study: Study | Comparison, *, times: IndexLike | None = None, ax: Axes | None = None
) -> Axes:
    """The mean NEES at each step, over the band that should hold it 95% of the time.

    If any strays far, the axis is finest near the expected value, and ever coarser away from it.

    Args:
        study: What `monte_carlo` returned.
        times: Labels for the horizontal axis, one for each step.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> ax = kf.plot.nees(kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50))
    """
    studies = read_studies(study)
    panels = Panels(ax, 1, "pass one")
    clock, xlabel = read_clock(times, len(next(iter(studies.values())).nees))
    (panel,) = panels.axes
    styles = marked_styles() if len(studies) > 1 else line_styles()
    for (name, one_study), style in zip(studies.items(), styles, strict=False):
        label = estimator_label("NEES" if name is None else name, one_study.failed)
        if np.isnan(one_study.nees).all() and one_study.failed < one_study.runs:
            label += " (no claims)"
        if np.isinf(one_study.nees).any():
            label += " (infinite)"
        draw_marked(panel, clock, one_study.nees, label=label, **style)
    shown = [one_study.nees for one_study in studies.values()]
    judged = (one_study for one_study in studies.values() if np.isfinite(one_study.degrees).all())
    if (most := min(judged, key=lambda one_study: int(one_study.failed), default=None)) is not None:
        panel.fill_between(
            clock, *most.nees_bounds, color=GREY, label="95% bounds", **BAND | {"alpha": 0.3}
        )
        magnify_around(panel, expected_nees([most]), [*shown, *most.nees_bounds])
    label_axes(panel, xlabel, "normalised error squared")
    return panels.finish()
