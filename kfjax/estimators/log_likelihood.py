"""The innovation log-likelihood."""

from typing import Any

from jax import Array

from kfjax.kalman.arguments import read_data, read_options
from kfjax.kalman.filtering import series_log_likelihood
from kfjax.kalman.nonlinear.linearization import Method
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel


def log_likelihood(
    model: Model | NonlinearModel,
    y: Any,
    *,
    u: Any = None,
    mask: Any = None,
    form: str = "joseph",
    parallel: bool = False,
    method: Method | None = None,
) -> Array:
    """The log-density of the observed y: a scalar, or ``(runs,)``.

    ```text
    −½ Σ_t [ log det(2π S[t]) + ν[t]ᵀ S[t]⁻¹ ν[t] ]      ν the innovation, S its covariance
    ```

    It stores no trajectory, and is not finite for a run that broke down. The arguments are those
    of `filter`.

    Example:
        >>> round(float(kf.log_likelihood(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0])), 5)
        -1.51551
    """
    options = read_options("log_likelihood", model, form, parallel, method)
    return series_log_likelihood(model, read_data(model, y, u, mask), options)
