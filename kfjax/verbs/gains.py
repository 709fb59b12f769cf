"""Covariances and gains, ahead of any data."""

from kfjax.data import limits
from kfjax.data.axes import extent
from kfjax.data.series import blank_series
from kfjax.data.types import FieldLike, Form, SeriesLike
from kfjax.methods.kalman.arguments import read_gain, read_options
from kfjax.methods.kalman.filtering import series_gains
from kfjax.methods.kalman.results import Gains
from kfjax.models.linear import Model, require
from kfjax.runtime.deciding import run_whole


def gains(
    model: Model,
    steps: int,
    *,
    mask: SeriesLike | None = None,
    gain: FieldLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
) -> Gains:
    """The filter's covariances and gains for `steps` steps; they do not depend on y.

    ```text
    x̂[t+1] = F x̂[t] + B u[t] + L[t] (y[t] − H x̂[t])        L is `predictor_gain`
    ```

    Args:
        model: A linear model.
        steps: T, the number of steps.
        mask: True where y is observed, as in `filter`.
        gain: A gain to use instead of the optimal one, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.

    Returns:
        The covariances and gains at each step.

    References:
        Kalman, A new approach to linear filtering and prediction problems (1960).

    Examples:
        >>> result = kf.gains(kf.Model(F=0, H=1, Q=1, R=1, P0=1), 1)
        >>> float(result.gain[0, 0, 0]), float(result.predictor_gain[0, 0, 0])
        (0.5, 0.0)
    """
    require("gains", model, Model)
    options, gain = read_options("gains", model, form, parallel), read_gain(model, gain)
    steps = limits.read_size("steps", steps, 1, limits.STEPS)
    series = blank_series(model, steps, mask=mask, gain=gain)
    runs = extent((model, series), "runs") or 1
    numbers = 4 * runs * series.steps * max(model.state_size, model.observation_size) ** 2
    limits.check_memory(
        f"The covariances of {series.steps:,} steps", numbers, series.dtype, "See kf.steady_state."
    )
    return run_whole("gains", series_gains, model, series, options, gain)
