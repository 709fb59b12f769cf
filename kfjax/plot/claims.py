"""A study's errors against what its estimators claimed."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.inputs.types import IndexLike
from kfjax.models.names import shown_names
from kfjax.plot.arguments import pick_state, read_clock
from kfjax.plot.canvas import GREY, finish, line_styles, own_axes
from kfjax.reports.text import state_names
from kfjax.studies.cramer_rao import Bound
from kfjax.studies.results import Comparison, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax, styles, markers = own_axes(ax), line_styles(), itertools.cycle("os^vDP")
    for prefix, each in _studies(study).items():
        steps, size = each.mse.shape
        clock, label = read_clock(times, steps)
        for i in range(size) if state is None else [pick_state(state, each, size)]:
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
    return finish(ax, label, "mean squared error")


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
    ax = own_axes(ax)
    for (prefix, each), style in zip(_studies(study).items(), line_styles(), strict=False):
        clock, label = read_clock(times, len(each.nees))
        ax.plot(clock, each.nees, label=prefix + "NEES", **style)
    ax.fill_between(
        clock, *each.nees_bounds, color=GREY, alpha=0.2, linewidth=0, label="95% bounds"
    )
    return finish(ax, label, "normalised error squared")
