"""The errors of a study's groups, over time and over the runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.data.types import IndexLike
from kfjax.plot.arguments import (
    FEWER,
    count_failed,
    estimator_label,
    read_clock,
    read_groups,
    read_studies,
)
from kfjax.plot.canvas import BAND, BOUND, GREY, Panels, draw_marked, label_axes, marked_styles
from kfjax.plot.scales import fit_scale
from kfjax.studies.cramer_rao import Bound
from kfjax.studies.errors import Errors
from kfjax.studies.results import Comparison, Study
from kfjax.studies.tables import Thresholds, floor_of, read_thresholds
from kfjax.studies.tally import at_ranks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 500  # of a distribution's line, evenly spaced; and as many again for its tail


def rmse(
    study: Study | Comparison,
    *,
    group: str | Sequence[str] | None = None,
    bound: Bound | None = None,
    times: IndexLike | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Any:
    """Each estimator's RMSE at each step, with its 95% band, in a panel for each group.

    Args:
        study: What `monte_carlo` returned, or a cell of a sweep.
        group: The groups or metrics to show; all by default.
        bound: What `cramer_rao` returned, to draw underneath.
        times: Labels for the horizontal axis, one for each step.
        ax: Axes for each panel; a new figure by default.

    Returns:
        `ax`, or else the first panel.

    Examples:
        >>> ax = kf.plot.rmse(kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50))
    """
    studies = read_studies(study)
    first = next(iter(studies.values()))
    groups = read_groups(first, group, ax)
    clock, xlabel = read_clock(times, len(first.mse))
    panels = Panels(ax, len(groups), FEWER)
    for panel, name in zip(panels.axes, groups, strict=True):
        shown = []
        for (estimator, one_study), style in zip(studies.items(), marked_styles(), strict=False):
            errors = one_study.errors(name)
            value, low, high = errors._band()
            called = "measured" if estimator is None and bound is not None else estimator
            label = estimator_label(called, count_failed(one_study, groups))
            panel.fill_between(clock, low, high, color=style["color"], **BAND)
            draw_marked(panel, clock, value, label=label, **style)
            shown.append(value)
        if bound is not None and errors.states:
            shown.append(np.sqrt(floor_of(bound, errors)))
            panel.plot(clock, shown[-1], **BOUND)
        fit_scale(panel, "y", shown)
        label_axes(panel, xlabel, f"{name} RMSE" if errors.states else f"mean {name}")
    return panels.finish()


def _exceedance(errors: Errors) -> tuple[np.ndarray, np.ndarray]:
    """Scores in order, and the share of the runs from each of them up."""
    tally, runs = errors._scores()
    spread = np.geomspace(1, runs, _POINTS), np.linspace(1, runs, _POINTS)
    remaining = np.unique(np.concatenate(spread).round().astype(int))[::-1]
    scores = at_ranks(tally, runs, runs - remaining)
    return scores[np.isfinite(scores)], remaining[np.isfinite(scores)] / runs


def distribution(
    study: Study | Comparison,
    *,
    group: str | Sequence[str] | None = None,
    lost: Thresholds | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Any:
    """The share of the runs whose RMS error reaches each size, on a scale that shows the tail.

    Runs that failed are beyond any size, so a line ends above their share.

    Args:
        study: What `monte_carlo` returned, or a cell of a sweep.
        group: The groups or metrics to show, each in a panel; all by default.
        lost: A threshold to mark; for several groups, a dict of thresholds by name.
        ax: Axes for each panel; a new figure by default.

    Returns:
        `ax`, or else the first panel.

    Examples:
        >>> ax = kf.plot.distribution(kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50))
    """
    from matplotlib.ticker import FuncFormatter

    studies = read_studies(study)
    first = next(iter(studies.values()))
    groups = read_groups(first, group, ax)
    thresholds = read_thresholds(lost, groups, first)
    panels = Panels(ax, len(groups), FEWER, share_y=True)
    for panel, name in zip(panels.axes, groups, strict=True):
        shown = []
        for (estimator, one_study), style in zip(studies.items(), marked_styles(), strict=False):
            errors = one_study.errors(name)
            scores, shares = _exceedance(errors)
            label = estimator_label(estimator, count_failed(one_study, groups))
            draw_marked(panel, scores, shares, label=label, **style)
            shown.append(scores)
        if name in thresholds:
            panel.axvline(thresholds[name], color=GREY, linewidth=0.8, label="lost beyond")
            shown.append(np.array(thresholds[name]))
        panel.set(yscale="log", ylim=(0.7 / int(first.runs), 1.3))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{share:g}"))
        fit_scale(panel, "x", shown)
        xlabel = f"{name} RMS error" if errors.states else name
        label_axes(panel, xlabel, "share of runs beyond" if panels.needs_y_label(panel) else "")
    return panels.finish()
