"""Forecasts from past origins, judged against what came."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.data import limits
from kfjax.data.arrays import namespace_for, read_choice, read_count, read_level, to_jax
from kfjax.data.axes import extent
from kfjax.data.ids import plain_id
from kfjax.data.panels.arranging import is_panel
from kfjax.data.panels.lists import from_array
from kfjax.data.types import DataLike, Form, LearnLike, SeriesLike
from kfjax.learning.fit import fit
from kfjax.methods.kalman.arguments import read_options
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.panels import read_panel, without_R
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.timed import TimedModel
from kfjax.runtime.deciding import is_only_planned
from kfjax.studies.backtest_result import Backtest
from kfjax.studies.past_forecasts import (
    compare,
    for_all_groups,
    forecasts,
    pooled,
    read_origins,
    side_by_side,
)
from kfjax.verbs.panels import TakesPanels
from kfjax.verbs.wrapper import verb


@verb(panels=TakesPanels.ITSELF)
@with_own_transfers
def backtest(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    *,
    horizon: int,
    origins: int | Sequence[Any],
    every: int = 1,
    refit: bool | LearnLike = False,
    per_run: bool = True,
    season: int = 1,
    level: float = 0.95,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
    method: Method | None = None,
    gate: float | StudentT | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast y from past origins, each from the steps before it alone, and score the forecasts.

    From the origin t they are those of ``forecast(model, y[:t], horizon)``, but one pass of the
    filter serves all origins.

    Args:
        model: The model, as in `filter`. If it was fitted to all of y, the scores flatter it.
        y: The observations, as in `filter`. A run may start late, after gaps.
        horizon: How many steps to forecast from each origin.
        origins: A count: so many of the last origins of each run that have `horizon` steps after
            them. Or a list of how many steps each has seen, which are counted from each run's end
            if negative. Or a list of dates, each the last that is seen; text such as "2022-12"
            takes in all of its month, day or minute.
        every: The steps from one origin of a count to the next.
        refit: What to learn anew at each origin from the steps before it, starting from `model`,
            as `learn` in `fit`; True for Q and R.
        per_run: Refit each run by itself, with all its origins side by side. False fits one model
            to all runs at each origin: to their rows up to its time, if they have times. Origins
            that are counted in steps then take a fit for each time at which some run has one.
        season: MASE compares with the forecast that repeats the reading so many steps before.
        level: The chance that each interval is to hold its reading.
        u: Known inputs, as in `filter`. The forecasts know them ahead.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`. They still count in the scores.
        progress: Show a bar for the refits; by default on a terminal or in a notebook.

    Returns:
        The forecasts, with their RMSE, MASE and coverage by horizon.

    References:
        Hyndman and Koehler, Another look at measures of forecast accuracy (2006).

    Examples:
        >>> model = kf.models.local_level(Q=1469.0, R=15099.0)
        >>> found = kf.backtest(model, kf.datasets.nile().volume, horizon=3, origins=20)
        >>> found.mean.shape, found.mase.shape
        ((20, 3, 1), (3, 1))
    """
    options = read_options("backtest", model, form, method=method, gate=gate)
    horizon = limits.read_size("horizon", horizon, 1, limits.STEPS)
    season = read_count("season", season, 1)
    read_level(level)
    batch: dict[str, Any] = {"y": y, "u": u, "mask": mask}
    if not is_panel(y):
        model, batch = from_array(model, **batch)
    model, data = read_panel("backtest", model, batch)
    rows, sensors = data.data._rows, model._notes.labels.get("m")
    if rows.single and extent(model, "runs"):
        raise ValueError("model has fields for each run, but y is one; pick one with model_of.")
    starts = read_origins(origins, horizon, every, rows, y)
    steps = starts.steps
    if season >= rows.lengths.max() > 1:
        raise ValueError(f"season is {season}; expected fewer than y's {rows.lengths.max()} steps.")
    numbers = 4 * steps.size * horizon * model.observation_size**2
    limits.check_memory("The forecasts", numbers, model.dtype, "Ask for fewer origins.")
    if spare := max(int((steps + horizon - rows.lengths[:, None]).max()), 0):
        data = read_panel("backtest", model, batch, spare=spare)[1]
    forecast = functools.partial(forecasts, horizon=horizon, options=options)
    if refit is False or is_only_planned("backtest"):
        fields = for_all_groups(forecast, model, data, steps)
    else:
        settings: Any = {"form": form, "method": method, "gate": gate, "progress": progress}
        learned = without_R(("Q", "R") if refit is True else refit, y)
        learn = functools.partial(fit, learn=learned, **settings)
        if read_choice("per_run", per_run, (False, True)) or len(steps) == 1:
            separately = functools.partial(side_by_side, refit=learn, forecast=forecast)
            fields = for_all_groups(separately, model, data, steps)
        else:
            fields = pooled(model, data, starts, learn, forecast)
    comparing = functools.partial(compare, horizon=horizon, season=season)
    fields |= for_all_groups(lambda _, *part: comparing(*part), model, data, steps)
    xp, made = namespace_for(fields), fields.pop("seen")[..., None]
    if model.input_size or model._is_timed or extent(model, "steps"):  # which end with the data
        made = made & (steps[..., None] + np.arange(horizon) < rows.lengths[:, None, None])
    determined = made[..., None] & xp.isfinite(xp.diagonal(fields["cov"], axis1=-2, axis2=-1))
    fields["mean"] = xp.where(determined, fields["mean"], np.nan)
    fields["cov"] = xp.where(made[..., None, None], fields["cov"], np.nan)
    fields = {"converged": None, **fields, "origins": steps.astype(np.int32)}
    fields = jax.tree.map(lambda a: a[0], fields) if rows.single else fields
    sensors = None if sensors is None else tuple(map(plain_id, sensors))
    fields = to_jax(fields | {"_lengths": rows.lengths})
    return Backtest(**fields, level=float(level), _sensors=sensors)
