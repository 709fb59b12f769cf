"""How a fit went, and whether its model suits the data."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.data.arrays import read_choice
from kfjax.data.ids import ids_of
from kfjax.data.panels.panel import Panel
from kfjax.data.types import IndexLike
from kfjax.learning.result import Fit
from kfjax.learning.tuned import Tuned
from kfjax.methods.kalman.results import Filtered
from kfjax.plot.arguments import one_run, pick, read_clock
from kfjax.plot.canvas import COLORS, GREY, finish, own_axes
from kfjax.plot.runs import ShownRun, find_run
from kfjax.studies.diagnose import Diagnostics, diagnose

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def history(fit: Fit | Tuned, *, run: Hashable = 0, ax: Axes | None = None) -> Axes:
    """How far a fit's log-likelihood was below its best at each step; or the loss of `tune`.

    Args:
        fit: What a fit or `tune` returned.
        run: Which run to show, of a batch; of a table, by its id.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> ax = kf.plot.history(kf.fit(kf.models.local_level(), kf.datasets.nile().volume))
    """
    ax = own_axes(ax)
    values = one_run(fit.history, 1, find_run(run, ids_of(fit.model)))
    if isinstance(fit, Tuned):
        ax.plot(values, "o-", color=COLORS[0], markersize=3)
        ax.locator_params(axis="x", integer=True)
        return finish(ax, "optimiser step", "loss")
    ax.plot(np.max(values) - values, "o-", color=COLORS[0], markersize=3)
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set_ylim(bottom=-0.002)
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "optimiser step", "log-likelihood below the best")


def innovations(
    diagnostics: Diagnostics | Filtered,
    *,
    kind: str = "series",
    sensor: int = 0,
    run: Hashable = 0,
    times: IndexLike | Panel | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A sensor's standardised innovations, against what the right model would give.

    Args:
        diagnostics: What `diagnose` returned, or what `filter` did.
        kind: "series" (one run over time) or, pooled over runs, "autocorrelation" or "histogram".
        sensor: Which sensor to show.
        run: Which run to show, of a batch; of a table, by its id.
        times: Labels for the horizontal axis, one for each step; or what `from_frame` returned.
        ax: The axes to draw on; a new figure by default.

    Returns:
        The axes.

    Examples:
        >>> result = kf.filter(kf.models.local_level(Q=1469, R=15099), kf.datasets.nile().volume)
        >>> ax = kf.plot.innovations(kf.diagnose(result), kind="autocorrelation")
    """
    read_choice("kind", kind, ("series", "autocorrelation", "histogram"))
    diagnostics = diagnostics if isinstance(diagnostics, Diagnostics) else diagnose(diagnostics)
    ax = own_axes(ax)
    z = np.asarray(diagnostics.standardized)
    z = z[..., pick("sensor", sensor, z.shape[-1])]
    seen = z[np.isfinite(z)]
    band: dict[str, Any] = {"color": GREY, "alpha": 0.2, "linewidth": 0, "label": "95% band"}
    if kind == "series":
        shown = ShownRun(diagnostics, diagnostics.standardized, 2, run, times)
        z = one_run(diagnostics.standardized, 2, shown.number)[:, sensor]
        clock, label = read_clock(shown.times(times), len(z))
        ax.axhspan(-1.96, 1.96, **band)
        ax.plot(clock, z, ".-", color=COLORS[0], linewidth=0.7)
        return finish(ax, label, "standardised innovation")
    if kind == "autocorrelation":
        ax.axhspan(*(np.array([-1.96, 1.96]) / np.sqrt(seen.size)), **band)
        values = np.asarray(diagnostics.pooled.autocorrelation)[:, sensor]
        ax.bar(np.arange(1, len(values) + 1), values, width=0.4, color=COLORS[0])
        return finish(ax, "lag", "autocorrelation")
    grid = np.linspace(-4, 4, 200)
    ax.hist(seen, bins="sturges", density=True, color=COLORS[5], label="innovations")
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", label="N(0, 1)")
    return finish(ax, "standardised innovation", "density")
