"""The fixed-interval smoother."""

from kfjax.data import limits
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman.adjoint import smooth_by_adjoint
from kfjax.methods.kalman.arguments import read_data, read_options
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.results import Smoothed
from kfjax.methods.kalman.smoothing import smooth_series
from kfjax.methods.kalman.step_arguments import read_start
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.filter import filter
from kfjax.verbs.panels import TakesPanels
from kfjax.verbs.wrapper import verb


@verb(panels=TakesPanels.AT_ONCE, filtered_by=lambda _: filter, on_grid=True)
def smooth(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Gaussian | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    iterations: int = 1,
    gate: float | StudentT | None = None,
) -> Smoothed:
    """Estimate x[t] from all of y, for each t: the Rauch–Tung–Striebel estimate.

    ```text
    J = P[t|t] Fᵀ P[t+1|t]⁻¹        x[t|T] = x[t|t] + J (x[t+1|T] − x[t+1|t])
    ```

    The predicted covariance may be singular and the prior vague.

    Args:
        model: The model, as in `filter`.
        y: The observations, as in `filter`.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        prior: Replaces m0 and P0; pass a filter's `next` to go on from it.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        iterations: For a nonlinear model, each after the first linearises again about the last
            smoothed trajectory.
        gate: How to treat outliers, as in `filter`, whose decisions the smoother keeps.

    Returns:
        The estimates, with their cross covariances and the log-likelihood.

    References:
        Rauch, Tung and Striebel, Maximum likelihood estimates of linear dynamic systems (1965).
        Bierman, Fixed interval smoothing with discrete measurements (1973), for the adjoint form.

    Examples:
        >>> result = kf.smooth(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0])
        >>> np.round(result.mean, 6).tolist()
        [[1.0], [2.0]]
    """
    options = read_options("smooth", model, form, parallel, method, gate)
    iterations = limits.read_size("iterations", iterations, 1, limits.REPEATS)
    start = read_start(model, prior)
    model, series = read_data(model, y, u, mask, prior=start)
    estimator = Estimator(
        "smooth",
        smooth_series,
        Smoothed,
        hands_over=True,
        by_adjoint=smooth_by_adjoint,
        ends_apart=True,
    )
    return run_estimator(estimator, model, series, start, options=options, iterations=iterations)
