"""The time update, for a live feed or a scan of your own."""

from jax import Array

from kfjax.inputs.arrays import ArrayLike
from kfjax.kalman.arguments import read_options
from kfjax.kalman.live import advance_belief, read_step
from kfjax.kalman.nonlinear.linearization import Method
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel


def predict(
    model: Model | NonlinearModel,
    state: Gaussian,
    *,
    u: ArrayLike | None = None,
    y: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    step: int | Array | None = None,
    method: Method | None = None,
) -> Gaussian:
    """Carry a belief about x[t] to x[t+1]: ``x ← F x + B u + b``, ``P ← F P Fᵀ + G Q Gᵀ``.

    With correlated noise (C), y[t] says something about
    w[t], so pass the same `y` and `mask` as to `update`; otherwise they are not used.

    Args:
        model: A linear or nonlinear model.
        state: The belief after the update.
        u: This step's input, as in `update`.
        y: This step's observation, for a model with C.
        mask: True where that y is observed.
        step: The index t, for a model that changes with time.
        method: How to linearise a nonlinear model.

    Returns:
        The belief about the next state.

    References:
        Kalman, A new approach to linear filtering and prediction problems (1960).

    Example:
        >>> kf.predict(kf.Model(F=2, H=1, Q=1, R=1, P0=1), kf.Gaussian(1.0, 1.0)).cov.tolist()
        [[5.0]]
    """
    options = read_options("predict", model, method=method)
    correlated = getattr(model, "C", None) is not None
    if correlated and y is None:
        raise ValueError(
            "y is missing; with C, predict needs the y that updated the state (NaN if none did)."
        )
    y, unused = (y, "") if correlated else (None, "D d")
    return advance_belief(*read_step(model, state, y, u, mask, step, unused), step, options, True)
