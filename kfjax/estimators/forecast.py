"""Prediction past the end of the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.batching.canonical import CanonicalModel
from kfjax.inputs.arrays import is_traced, read_count
from kfjax.inputs.axes import marked, marked_fields, marks, select_steps, with_both_axes
from kfjax.inputs.fields import check_finite
from kfjax.inputs.labels import align_data
from kfjax.inputs.records import amend
from kfjax.inputs.series import Series, read_inputs, read_sequence
from kfjax.inputs.types import Form, SeriesLike
from kfjax.kalman.arguments import Options, read_data, read_options
from kfjax.kalman.calls import run_estimator
from kfjax.kalman.filtering import run_filter
from kfjax.kalman.nonlinear.linearization import Method
from kfjax.kalman.results import Forecast
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel


@functools.partial(jax.jit, static_argnames=("options", "steps"))
def _forecast(model: Any, series: Series, u: Any, options: Options, steps: int) -> Forecast:
    """The future is a gap in the data."""

    def extend(field: Any) -> Any:
        widths = [(0, 0)] * (field.value.ndim - 2) + [(0, steps), (0, 0)]
        return marked(jnp.pad(field.value, widths), *marks(field))

    past, total = series.steps, series.steps + steps
    mask = series.mask or marked(jnp.ones(series.y.value.shape[-2:], bool), False, True)
    model, u = select_steps((model, u), slice(total))
    series = amend(series, y=extend(series.y), mask=extend(mask), u=u, steps=total)
    layout, covariances, means = run_filter(model, series, options)
    offset, y_mean = (
        CanonicalModel(vars(model), series.dtype, series).offset,
        means.steps.predicted_y,
    )
    y_mean = y_mean if offset is None else y_mean + offset[..., 0]
    return Forecast(
        mean=layout.vectors(means.steps.predicted_mean[:, past:]),
        cov=layout.matrices(covariances.steps.predicted_cov[:, past:]),
        ok=layout.scalars(means.ok),
        y_mean=layout.vectors(y_mean[:, past:]),
        y_cov=layout.matrices(covariances.steps.innovation_cov[:, past:]),
        _unresolved=jax.tree.map(lambda a: layout.matrices(a[:, past:]), covariances.unresolved[1]),
    )


def forecast(
    model: Model | NonlinearModel,
    y: SeriesLike,
    steps: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
    method: Method | None = None,
) -> Forecast:
    """Predict x and y for `steps` steps after the data: row j is ``x[T + j]`` given all of y.

    ```text
    x ← F x + B u + b      P ← F P Fᵀ + G Q Gᵀ      ŷ = H x + D u + d      S = H P Hᵀ + R
    ```

    `u` and `PerStep` fields must cover the T steps of y and the `steps` after them.

    Args:
        model: The model, as in `filter`.
        y: The observations, as in `filter`.
        steps: How many steps to forecast.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        method: How to linearise a nonlinear model.

    Returns:
        The forecasts of the states and of the observations.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        4.11.

    Example:
        >>> ahead = kf.forecast(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0], 2)
        >>> ahead.cov.ravel().tolist(), ahead.y_cov.ravel().tolist()
        ([1.5, 2.5], [2.5, 3.5])
    """
    options = read_options("forecast", model, form, method=method)
    y, u, mask = align_data(model, y=y, u=u, mask=mask)
    steps, u = read_count("steps", steps, 1), read_inputs(model, u, gaps=True)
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
    with jax.ensure_compile_time_eval():
        known_model, known_u = select_steps((model, u), slice(past))
    series = read_data(known_model, y, known_u, mask)
    return run_estimator(_forecast, model, series, u, options=options, steps=steps)
