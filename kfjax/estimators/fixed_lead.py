"""Prediction with a fixed lead."""

import functools
from typing import Any

import jax
from jax import Array

from kfjax.batching.canonical import CanonicalModel
from kfjax.batching.runs import run_halves
from kfjax.inputs.arrays import read_count
from kfjax.inputs.series import Series
from kfjax.inputs.types import Form, SeriesLike
from kfjax.kalman.arguments import read_data, read_options
from kfjax.kalman.calls import run_estimator
from kfjax.kalman.forward import forward_covariances, forward_means
from kfjax.kalman.problem import Data, System, reduce_problem
from kfjax.kalman.results import Estimate
from kfjax.kalman.sweeps import broadcast_lanes, shift
from kfjax.linalg import matmul, sandwich, symmetrize
from kfjax.models.linear import Model, require
from kfjax.xla import loops
from kfjax.xla.sizes import at_most


def _look_ahead(lead: int, apply: Any, prior: Array, rows: Array, F: Array, offset: Any) -> Array:
    """From one-step predictions to `lead`-step ones, moving all rows on together."""

    def advance(_: int, rows: Array) -> Array:
        return shift(prior[0], apply(F, rows, offset))

    return loops.fori_loop(1, lead, advance, broadcast_lanes(rows, F, offset))


@functools.partial(jax.jit, static_argnames=("lead", "form"))
def _fixed_lead(model: Model, series: Series, lead: int, form: str) -> Estimate:
    def covariance_half(both: tuple[System, Array, Array]) -> tuple[Array, Any]:
        system, F, W = both
        covariances = forward_covariances(system)
        ahead = _look_ahead(lead, sandwich, system.P0, covariances.steps.predicted_cov, F, W)
        return symmetrize(ahead) if lead else covariances.steps.filtered.cov, covariances

    def mean_half(both: tuple, covariances: Any, inputs: tuple[Data, Any]) -> tuple[Array, Array]:
        (system, F, _), (data, drift) = both, inputs
        means = forward_means(system, covariances, data)
        ahead = _look_ahead(lead, matmul, data.m0, means.steps.predicted_mean, F, drift)
        return ahead if lead else means.steps.mean, means.ok

    layout, system, data = reduce_problem(model, series, form=form)
    plain = CanonicalModel(vars(model), series.dtype, series)  # with no y, C plays no part
    F, W, drift = plain.F, plain.W, plain.drift
    cov, (mean, ok) = run_halves(layout, (system, F, W), (data, drift), covariance_half, mean_half)
    return Estimate(layout.vectors(mean), layout.matrices(cov), layout.scalars(ok))


def fixed_lead(
    model: Model,
    y: SeriesLike,
    lead: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
) -> Estimate:
    """Predict `lead` steps ahead: row t is ``x[t]`` given ``y[0..t − lead]``.

    ```text
    x̂[t] = E[ x[t] | y[0], ..., y[t − lead] ]
    ```

    While t < lead that is the propagated prior. A lead of 0 is the filter. The cost is T times
    the lead.

    Args:
        model: A linear model with a proper prior.
        y: The observations, as in `filter`.
        lead: How many steps ahead to predict.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.

    Returns:
        The early prediction of each state.

    References:
        Anderson and Moore, Optimal Filtering (1979), chapter 3.

    Example:
        >>> early = kf.fixed_lead(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0, 9.0], 2)
        >>> early.mean.ravel().tolist(), early.cov.ravel().tolist()
        ([0.0, 0.0, 0.5], [1.0, 2.0, 2.5])
    """
    require("fixed_lead", model, Model, diffuse=False)
    read_options("fixed_lead", model, form)
    lead, series = read_count("lead", lead, 0), read_data(model, y, u, mask)
    return run_estimator(
        Estimate,
        _fixed_lead,
        model,
        series,
        lead=series.steps if at_most(series.steps, lead) else lead,
        form=form,
    )
