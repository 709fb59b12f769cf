"""The time update, for a live feed or a scan of your own."""

from typing import Any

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
    u: Any = None,
    y: Any = None,
    mask: Any = None,
    step: Any = None,
    method: Method | None = None,
) -> Gaussian:
    """Carry a belief about x[t] to x[t+1]: ``x ← F x + B u + b``, ``P ← F P Fᵀ + G Q Gᵀ``.

    The arguments are those of `update`. With correlated noise (C), y[t] says something about
    w[t], so pass the same `y` and `mask` as to `update`; otherwise they are not used.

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
