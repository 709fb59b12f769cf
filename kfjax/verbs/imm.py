"""The interacting multiple model filter."""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from kfjax.data.axes import marked
from kfjax.data.series import Series
from kfjax.data.types import DataLike, FieldLike, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.non_gaussian.modes import run_modes
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.results import Mixture, ModeEstimate
from kfjax.methods.kalman.step_arguments import read_start
from kfjax.methods.types import Prior
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb


@functools.partial(jax.jit, static_argnames="options")
def _imm(
    model: StateSpace, series: Series, prior: Mixture | Prior, options: Options
) -> ModeEstimate:
    assert options.method is not None
    return run_modes(model, series, options.method, prior)[0]


def read_mixture(model: StateSpace, prior: Gaussian | Mixture | None) -> Any:
    """The prior of a switching model, marked: a `Mixture`, or the fields of one for all modes."""
    if prior is None or isinstance(prior, Gaussian):
        return read_start(model, prior)
    if not isinstance(prior, Mixture):
        raise ValueError(
            f"prior is a {type(prior).__name__}; expected an earlier result's next, or "
            "kf.Gaussian(mean, cov) for all modes."
        )
    if (shape := prior.means.shape[-2:]) != (len(model._modes), model.state_size):
        raise ValueError(
            f"prior has {shape[0]} modes of {shape[1]} states; expected {len(model._modes)} of "
            f"{model.state_size}, as in models."
        )
    return jax.tree.map(lambda a: marked(a, prior.means.ndim > 2, False), prior)


@verb()
def imm(
    models: Sequence[Model | TimedModel | NonlinearModel] | Switching,
    y: DataLike,
    *,
    transition: FieldLike | None = None,
    probabilities: FieldLike | None = None,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Mixture | Gaussian | None = None,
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
        prior: An earlier result's `next`, to go on from it; that replaces the modes' m0 and P0, and
            their probabilities. A `Gaussian` replaces m0 and P0 of all modes.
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
    assert isinstance(models, Switching)  # which `verb` makes of a list
    if transition is not None or probabilities is not None:
        raise ValueError("models is a Switching, which has its own chances; use its replace().")
    options = read_options("imm", models, method=method, switching=True)
    start = read_mixture(models, prior)
    models, series = read_data(models, y, u, mask, prior=start)
    estimator = Estimator("imm", _imm, ModeEstimate, paddable=False)
    return run_estimator(estimator, models, series, start, options=options)
