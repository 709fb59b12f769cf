"""The innovation log-likelihood."""

import functools
from typing import Any

import jax
from jax import Array

from kfjax.estimators.filter import run_filter
from kfjax.estimators.linearization import Method
from kfjax.estimators.options import Options, read_options
from kfjax.estimators.problem import pose
from kfjax.estimators.score import posed_log_likelihood
from kfjax.inputs.series import Series, read_series
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel


@functools.partial(jax.jit, static_argnames="options")
def series_log_likelihood(model: Any, series: Series, options: Options) -> Array:
    """`log_likelihood`, for data that have been read."""
    if options.method is not None or model.diffuse:
        layout, _, means = run_filter(model, series, options)
        return layout.scalars(means.steps.log_likelihood)
    layout, system, data = pose(model, series, form=options.form, parallel=options.parallel)
    return layout.scalars(posed_log_likelihood(layout, system, data))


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
    return series_log_likelihood(model, read_series(model, y, u, mask), options)
