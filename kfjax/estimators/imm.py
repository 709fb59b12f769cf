"""The interacting multiple model filter."""

import functools
from collections.abc import Sequence

import jax

from kfjax.inputs.series import Series
from kfjax.inputs.types import FieldLike, SeriesLike
from kfjax.kalman.arguments import Options, read_data, read_options
from kfjax.kalman.non_gaussian.modes import run_modes
from kfjax.kalman.nonlinear.linearization import Method
from kfjax.kalman.results import ModeEstimate
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import Switching
from kfjax.runtime.estimate import Estimator, run_estimator


@functools.partial(jax.jit, static_argnames="options")
def _imm(model: Switching, series: Series, options: Options) -> ModeEstimate:
    assert options.method is not None
    return run_modes(model, series, options.method)[0]


def imm(
    models: Sequence[Model | NonlinearModel] | Switching,
    y: SeriesLike,
    *,
    transition: FieldLike | None = None,
    probabilities: FieldLike | None = None,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    method: Method | None = None,
) -> ModeEstimate:
    """Filter a system that jumps between modes, with one Gaussian for each.

    ```text
    update each mode j        μ[j] ∝ μ[j] p(y | mode j)        report the mixture's moments
    start mode j from the mixture with weights ∝ μ[i] transition[i, j], and predict
    ```

    With an identity transition it is a bank of filters, which is exact for linear modes.

    Args:
        models: A model for each mode, with the same states and sensors; or a `Switching`.
        y: The observations, as in `filter`.
        transition: Entry [i, j] is the chance of going from mode i to mode j; I by default.
        probabilities: Of each mode at the first observation; equal by default.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        method: How to linearise the nonlinear modes.

    Returns:
        The estimates, with the probability of each mode at each step.

    References:
        Blom and Bar-Shalom, The interacting multiple model algorithm for systems with Markovian
        switching coefficients (1988).

    Examples:
        >>> still, moving = (kf.models.local_level(Q=Q, P0=1.0) for Q in (0.01, 100.0))
        >>> found = kf.imm([still, moving], [0.0, 0.1, 9.0], transition=[[0.9, 0.1], [0.5, 0.5]])
        >>> int(found.probabilities[-1].argmax())
        1
    """
    if not isinstance(models, Switching):
        models = Switching(models, transition, probabilities)
    elif transition is not None or probabilities is not None:
        raise ValueError("models is a Switching, which has its own chances; use its replace().")
    options = read_options("imm", models, method=method, switching=True)
    models, series = read_data(models, y, u, mask)
    estimator = Estimator("imm", _imm, ModeEstimate, paddable=False)
    return run_estimator(estimator, models, series, options=options)
