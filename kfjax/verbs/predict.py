"""The time update, for a live feed or a scan of your own."""

import functools

from jax import Array

from kfjax.data.arrays import ArrayLike
from kfjax.data.types import Form
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.single_step import checked_step
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.runtime.live import run_step
from kfjax.verbs.first_steps import noted, unjudged


def predict(
    model: Model | NonlinearModel,
    state: Gaussian,
    *,
    u: ArrayLike | None = None,
    y: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    step: int | Array | None = None,
    method: Method | None = None,
    form: Form = "joseph",
) -> Gaussian:
    """Carry a belief about x[t] to x[t+1]: ``x ← F x + B u + b``, ``P ← F P Fᵀ + G Q Gᵀ``.

    With correlated noise (C), y[t] says something about w[t], so pass the same `y` and `mask` as
    to `update`; otherwise they are not used.

    Args:
        model: A linear or nonlinear model.
        state: The belief after the update.
        u: This step's input, as in `update`.
        y: This step's observation, for a model with C.
        mask: True where that y is observed.
        step: The index t, for a model that changes with time.
        method: How to linearise a nonlinear model.
        form: "joseph" or "sqrt", as in `update`.

    Returns:
        The belief about the next state.

    References:
        Kalman, A new approach to linear filtering and prediction problems (1960).

    Examples:
        >>> kf.predict(kf.Model(F=2, H=1, Q=1, R=1, P0=1), kf.Gaussian(1.0, 1.0)).cov.tolist()
        [[5.0]]
    """
    choices = "predict", form, method, None
    ahead = run_step(checked_step, choices, model, state, y, u, mask, step)
    if (note := unjudged(state)) is None:
        return ahead
    again = functools.partial(run_step, checked_step, choices, model)
    return noted(ahead, note, lambda earlier: again(earlier, y, u, mask, step), ahead=True)
