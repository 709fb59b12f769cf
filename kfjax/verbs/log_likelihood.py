"""The innovation log-likelihood."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import assemble, stored
from kfjax.data.axes import is_marked
from kfjax.data.series import Series
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.filtering import log_likelihoods
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.results import Likelihood, Mixture
from kfjax.methods.kalman.step_arguments import read_start
from kfjax.methods.simulation.noise import StudentT
from kfjax.methods.types import Prior
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.filter import filter
from kfjax.verbs.imm import imm, read_mixture
from kfjax.verbs.panels import TakesPanels
from kfjax.verbs.wrapper import verb


@functools.partial(jax.jit, static_argnames="options")
def _log_likelihood(
    model: StateSpace, series: Series, prior: Mixture | Prior = None, *, options: Options
) -> Likelihood:
    return Likelihood(log_likelihoods(model, series, options, prior)[1])


def _without_identity(model: StateSpace) -> Any:
    """`model` with no G, if that is plainly I, which saves two products and their derivatives."""
    G = stored(model, "G")
    plain = not (is_traced(G) or is_marked(G)) and np.array_equal(G, np.eye(model.state_size))
    return assemble(Model, **vars(model) | {"G": None}) if plain else model


@verb(panels=TakesPanels.CAUSALLY, filtered_by=lambda model: imm if model._switches else filter)
def log_likelihood(
    model: Model | TimedModel | NonlinearModel | Switching,
    y: DataLike,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Gaussian | Mixture | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
) -> Float[Array, "*runs"]:
    """The log-density of the observed y: a scalar, or ``(runs,)``.

    ```text
    −½ Σ_t [ log det(2π S[t]) + ν[t]ᵀ S[t]⁻¹ ν[t] ]      ν the innovation, S its covariance
    ```

    It stores no trajectory, and is not finite for a run that broke down or was lost in rounding.

    Under a gate it is the density of the same data for innovations with heavy tails: Student's t
    with the scale S, or a Gaussian whose NIS counts as ``c + (k + 1) log(NIS / c)`` beyond the
    threshold c for k sensors. A rejected step is thus charged for, and rejecting more never pays.

    Args:
        model: The model, as in `filter`; for a `Switching`, the likelihood is that of `imm`.
        y: The observations, as in `filter`.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        prior: Replaces m0 and P0; pass a filter's `next` to go on from it.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`.

    Returns:
        One number for each run.

    References:
        Schweppe, Evaluation of likelihood functions for Gaussian signals (1965).
        Koopman and Shephard, Exact score for time series models in state space form (1992).

    Examples:
        >>> round(float(kf.log_likelihood(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0])), 5)
        -1.51551
    """
    options = read_options("log_likelihood", model, form, parallel, method, gate, switching=True)
    read: Callable[..., Any] = read_mixture if model._switches else read_start
    start = read(model, prior)
    model, series = read_data(model, y, u, mask, prior=start)
    closed_form = model._has_transition_matrix and not model._has_correlated_noise
    estimator = Estimator("log_likelihood", _log_likelihood, Likelihood, hands_over=True)
    estimator = estimator._replace(paddable=not model._switches, ends_apart=True)
    if closed_form and gate is start is None and is_traced(model, series):
        model, estimator = _without_identity(model), estimator._replace(own_gradient=True)
    others = () if start is None else (start,)
    return run_estimator(estimator, model, series, *others, options=options).log_likelihood
