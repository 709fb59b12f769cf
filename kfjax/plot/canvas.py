"""Figures, axes, styles and legends."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#666666"


def import_pyplot() -> Any:
    """pyplot, or an error that says how to get it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib; install kfjax with its plot extra: pip install ".[plot]".'
        ) from error
    return pyplot


def own_axes(ax: Any) -> Any:
    """`ax`, or else those of a new figure."""
    return (
        import_pyplot().subplots(figsize=(7.6, 3.6), layout="constrained")[1] if ax is None else ax
    )


def line_styles() -> Iterator[dict[str, str]]:
    """One for each line in turn."""
    for color, line in zip(itertools.cycle(COLORS), itertools.cycle(("-", "--", "-.", ":"))):
        yield {"color": color, "linestyle": line}


def finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Label `ax`, and give it a legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        # Beside the axes, where it can hide nothing.
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax
