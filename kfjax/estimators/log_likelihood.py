"""The innovation log-likelihood."""

import functools
from typing import Any

import jax
from jax import Array
from jaxtyping import Float

from kfjax.batching import meshes
from kfjax.inputs.arrays import is_traced
from kfjax.inputs.series import Series
from kfjax.inputs.types import Form, SeriesLike
from kfjax.kalman.arguments import Options, read_data, read_options
from kfjax.kalman.calls import run_estimator
from kfjax.kalman.filtering import log_likelihoods
from kfjax.kalman.nonlinear.linearization import Method
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import Switching
from kfjax.runtime.structure import run_with_structure, with_structure, without_identity
from kfjax.simulation.noise import StudentT


@functools.partial(jax.jit, static_argnames="options")
def _log_likelihood(model: Any, series: Series, options: Options) -> Array:
    return log_likelihoods(model, series, options)[1]


def log_likelihood(
    model: Model | NonlinearModel | Switching,
    y: SeriesLike,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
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
    series = read_data(model, y, u, mask)
    if isinstance(model, Model) and model.C is None and gate is None and is_traced(model, series):
        # Its closed-form gradient isolates failures by itself.
        series, model = with_structure(model, series), without_identity(model)
        with meshes.mesh_of_operands((model, series)):
            return run_with_structure(
                functools.partial(_log_likelihood, options=options), model, series
            )
    pad = not isinstance(model, Switching)
    return run_estimator(None, _log_likelihood, model, series, pad=pad, options=options)
