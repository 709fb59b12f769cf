"""The fixed-interval smoother."""

from typing import Any

from kfjax.inputs.arrays import read_count
from kfjax.kalman.arguments import read_data, read_options
from kfjax.kalman.nonlinear.linearization import Method
from kfjax.kalman.results import Smoothed
from kfjax.kalman.smoothing import smooth_series
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel


def smooth(
    model: Model | NonlinearModel,
    y: Any,
    *,
    u: Any = None,
    mask: Any = None,
    form: str = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    iterations: int = 1,
) -> Smoothed:
    """Estimate x[t] from all of y, for each t: the Rauch–Tung–Striebel estimate.

    ```text
    J = P[t|t] Fᵀ P[t+1|t]⁻¹        x[t|T] = x[t|t] + J (x[t+1|T] − x[t+1|t])
    ```

    The predicted covariance may be singular and the prior vague. The arguments are those of
    `filter`. For a nonlinear model, each of the `iterations` after the first linearises again
    about the last smoothed trajectory.

    Example:
        >>> result = kf.smooth(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0])
        >>> np.round(result.mean, 6).tolist()
        [[1.0], [2.0]]
    """
    options = read_options("smooth", model, form, parallel, method)
    iterations = read_count("iterations", iterations, 1)
    return smooth_series(model, read_data(model, y, u, mask), options, iterations)
