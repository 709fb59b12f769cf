"""Prediction past the end of the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.compiler.xla.tracing import is_on_one_cpu, is_traced
from kfjax.core import tuning
from kfjax.core.records import amend, with_notes
from kfjax.data import limits
from kfjax.data.arrays import namespace, to_host
from kfjax.data.axes import (
    Field,
    Marked,
    PerRun,
    extent,
    marked,
    marked_fields,
    marks,
    select_steps,
    value_of,
    with_both_axes,
)
from kfjax.data.fields import check_finite
from kfjax.data.pairing import pair_data
from kfjax.data.panels.arranging import Group, is_panel
from kfjax.data.series import Series, read_inputs, read_sequence
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.filtering import run_filter
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.origins import forecast_from, predictions_of
from kfjax.methods.kalman.panels import read_panel
from kfjax.methods.kalman.results import Forecast
from kfjax.methods.kalman.step_arguments import read_start
from kfjax.methods.simulation.noise import StudentT
from kfjax.methods.types import Prior
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.runtime.groups import LengthGroups, plan_groups
from kfjax.verbs.filter import filter
from kfjax.verbs.panels import TakesPanels, share_of, with_sensor_order
from kfjax.verbs.wrapper import verb


def _with_the_future_as_a_gap(series: Series, u: Field | None, steps: int) -> Series:
    def extend(field: Marked) -> Marked:
        xp, widths = namespace(field.value), [(0, steps), (0, 0)]
        return amend(field, value=xp.pad(field.value, [(0, 0)] * (field.value.ndim - 2) + widths))

    xp = jnp if is_symbolic(series.steps) else np
    mask = series.mask or marked(xp.ones(series.y.value.shape[-2:], bool), False, True)
    y = series.y if is_traced(series.y) or not is_on_one_cpu(series.y.value) else to_host(series.y)
    return amend(series, y=extend(y), mask=extend(mask), u=u, steps=series.steps + steps)


@functools.partial(jax.jit, static_argnames=("options", "steps"))
def _forecast(
    model: StateSpace, series: Series, prior: Prior, options: Options, steps: int
) -> Forecast:
    past = (series.steps if series.active is None else series.active.value.sum()) - steps

    def future(rows: Array) -> Array:
        return lax.dynamic_slice_in_dim(rows, past, steps, 1)

    model, series, gating = apply_gate(model, series, options, prior)
    layout, covariances, means = run_filter(model, series, options, prior)
    fields = jax.tree.map(future, predictions_of(model, series, covariances, means))
    means_ahead: Any = {name: layout.vectors(fields.pop(name)) for name in ("mean", "y_mean")}
    ok = layout.scalars(means.ok) & gating.resisted
    return Forecast(**means_ahead, **jax.tree.map(layout.matrices, fields), ok=ok)


def _suits_one_kernel(model: StateSpace, series: Series, origins: Field, horizon: int) -> bool:
    """Whether a kernel can take the origins in turn. XLA takes them side by side."""
    numbers = horizon * model.observation_size**2
    if not model._is_linear or horizon > tuning.KERNEL_HORIZON or numbers > tuning.KERNEL_FORECAST:
        return False
    if not marks(origins)[0]:
        return True
    # Each run then searches all its steps for each of its origins, and can pick only one row.
    is_constant = extent((model, series.u, series.intervals), "steps") is None
    return is_constant and value_of(origins).shape[-1] <= tuning.OWN_ORIGINS


def at_origins(
    name: str,
    model: StateSpace,
    group: Group,
    origins: Field,
    horizon: int,
    options: Options,
    *,
    of_sensors: bool = False,
    prior: Gaussian | None = None,
) -> Forecast:
    """`forecast_from`, for a group of runs that has all the steps to forecast."""
    start = read_start(model, prior)
    model, series = read_data(model, group, None, None, prior=start)
    rows = value_of(origins).shape[-1] * horizon
    in_turn = _suits_one_kernel(model, series, origins, horizon)
    estimator = Estimator(name, forecast_from, Forecast, rows=rows, as_one_kernel=in_turn)
    origins = jax.tree.map(lambda a: a.astype(np.int32), origins)
    static: dict[str, Any] = {"options": options, "horizon": horizon, "of_sensors": of_sensors}
    return run_estimator(estimator, model, amend(series, rows=None), origins, start, **static)


def _of_panel(
    model: StateSpace, inputs: dict[str, Any], steps: int, options: Options, prior: Gaussian | None
) -> Forecast:
    """The forecast of a panel, in which each run goes on from its own end."""
    model, data = read_panel("forecast", model, inputs, ahead=steps)
    past, grouping = data.lengths - steps, plan_groups(model, data)

    def of_group(of_runs: StateSpace, group: Group) -> Forecast:
        if grouping:
            origins = PerRun(past[group.numbers, None])
            serial, share = options._replace(parallel=False), share_of("prior", prior, group, data)
            return at_origins("forecast", of_runs, group, origins, steps, serial, prior=share)
        of_runs, series = read_data(
            of_runs, group, None, None, prior=(start := read_start(of_runs, prior))
        )
        series = amend(series, rows=select_steps(series.rows, slice(-steps, None)))
        return _after(of_runs, series, start, steps, options)

    result = LengthGroups(data, grouping).estimate(of_group, model, ragged=False)
    labels = {"ids": ids} if (ids := data.data._rows.ids) else {}
    return with_sensor_order(result, model, past=past, **labels)


def _after(
    model: StateSpace, series: Series, start: Prior, steps: int, options: Options
) -> Forecast:
    """The forecast of the last `steps` of a series, which are gaps."""
    estimator = Estimator("forecast", _forecast, Forecast, rows=steps, hands_over=True)
    return run_estimator(estimator, model, series, start, options=options, steps=steps)


@verb(panels=TakesPanels.ITSELF, filtered_by=lambda _: filter)
@with_own_transfers
def forecast(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    steps: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Gaussian | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
) -> Forecast:
    """Predict x and y for `steps` steps after the data: row j is ``x[T + j]`` given all of y.

    ```text
    x ← F x + B u + b      P ← F P Fᵀ + G Q Gᵀ      ŷ = H x + D u + d      S = H P Hᵀ + R
    ```

    `u` and `PerStep` fields must cover the T steps of y and the `steps` after them. Tables are
    paired with y by their labels. Runs of different lengths go on from their own ends. For data
    from `from_frame` that hold their own inputs, `u` has only the `steps` ahead; and a timed model
    takes their regular step, or else repeats each run's last interval.

    Args:
        model: The model, as in `filter`.
        y: The observations, as in `filter`.
        steps: How many steps to forecast.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        prior: Replaces m0 and P0; pass a filter's `next` to go on from it.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`, which also shows the steps rejected.

    Returns:
        The forecasts of the states and of the observations.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        4.11.

    Examples:
        >>> ahead = kf.forecast(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0], 2)
        >>> ahead.cov.ravel().tolist(), ahead.y_cov.ravel().tolist()
        ([1.5, 2.5], [2.5, 3.5])
    """
    options = read_options("forecast", model, form, parallel, method, gate)
    steps = limits.read_size("steps", steps, 1, limits.STEPS)
    if is_panel(y):
        return _of_panel(model, {"y": y, "u": u, "mask": mask}, steps, options, prior)
    model, y, u, mask, rows = pair_data(model, y, u, mask, steps)
    u = read_inputs(model, u, gaps=True)
    past = read_sequence("y", y, model.observation_size).value.shape[-2]
    for name, field in marked_fields({**vars(model), "u": u}).items():
        per_run, per_step = marks(field)
        if per_step and field.value.shape[int(per_run)] < past + steps:
            raise ValueError(
                f"{name} has {field.value.shape[int(per_run)]} steps; expected {past + steps}, "
                f"for the {past} steps of y and the {steps} to forecast."
            )
        if per_step and not name.startswith("params") and not is_traced(field):
            future = np.asarray(with_both_axes(field))[:, past : past + steps]
            check_finite(f"After the data, {name}", future if per_run else future[0])
    past_model, past_u = select_steps((model, u), slice(past))
    series = read_data(past_model, y, past_u, mask, prior=(start := read_start(model, prior)))[1]
    runs = extent((model, series), "runs") or 1
    numbers = runs * steps * (model.state_size + 2 * model.observation_size)
    limits.check_memory(f"A forecast of {steps:,} steps", numbers, series.dtype, "Lower steps.")
    series = _with_the_future_as_a_gap(series, select_steps(u, slice(past + steps)), steps)
    series = amend(series, rows=select_steps(rows, slice(-steps, None)))
    result = _after(model, series, start, steps, options)
    return with_notes(result, labels={**result._notes.labels, "past": past})
