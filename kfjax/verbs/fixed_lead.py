"""Prediction with a fixed lead."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.sizes import at_most
from kfjax.core.linalg import identity_for, matmul, sandwich, symmetrize
from kfjax.data.arrays import read_count
from kfjax.data.series import Series
from kfjax.data.types import DataLike, Form, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.filtering import filtered_estimate
from kfjax.methods.kalman.linear.forward import Covariances, forward_covariances, forward_means
from kfjax.methods.kalman.linear.horizons import Horizon, run_horizon
from kfjax.methods.kalman.non_gaussian.gating import gated
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.linearized import predictions
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.sweeps import broadcast_lanes, over_time, shift
from kfjax.methods.kalman.windows import Algebra, over_windows
from kfjax.methods.simulation.noise import StudentT
from kfjax.methods.types import Transport
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb

# The longest lead that is cheaper to take step by step than as a sliding window.
_SHORT_LEAD = 16


def _look_ahead(
    system: System, lead: int, apply: Transport, rows: Array, F: Array, offset: Array | None
) -> Array:
    """From one-step predictions, of which the first is the prior, to `lead`-step ones."""
    rows = broadcast_lanes(rows, F, offset)
    if lead <= _SHORT_LEAD:
        return loops.fori_loop(1, lead, lambda _, a: shift(rows[0], apply(F, a, offset)), rows)
    # Row t gets the map that leads into x[t]. Windows look towards later rows, so time is reversed.
    F, offset = over_time((F, jnp.zeros_like(rows[0]) if offset is None else offset), system.steps)
    arriving = shift((F[0], rows[0]), (F, offset))
    maps, ends = jax.tree.map(lambda a: lax.rev(a, (0,)), (arriving, rows))
    algebra = Algebra(identity_for(F), matmul, apply)
    return lax.rev(over_windows(algebra, maps, jnp.int32(lead - 1), system, ends), (0,))


@functools.partial(jax.jit, static_argnames=("lead", "options"))
@gated
def _fixed_lead(model: StateSpace, series: Series, lead: int, options: Options) -> Estimate:
    if not lead:
        return filtered_estimate(model, series, options)
    if options.method is not None:
        return predictions(model, series, options.method, lead)

    def covariance_half(system: System, F: Array, W: Array) -> tuple[Array, Any]:
        covariances = forward_covariances(system)
        ahead = _look_ahead(system, lead, sandwich, covariances.steps.predicted_cov, F, W)
        return symmetrize(ahead), covariances

    def mean_half(
        system: System, F: Array, covariances: Covariances, data: Data, drift: Array | None
    ) -> tuple:
        means = forward_means(system, covariances, data)
        return _look_ahead(system, lead, matmul, means.steps.predicted_mean, F, drift), means.ok

    return run_horizon(Horizon(covariance_half, mean_half, -lead), model, series, options)


@verb()
def fixed_lead(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    lead: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
) -> Estimate:
    """Predict `lead` steps ahead: row t is ``x[t]`` given ``y[0..t − lead]``.

    ```text
    x̂[t] = E[ x[t] | y[0], ..., y[t − lead] ]
    ```

    While t < lead that is the propagated prior. A lead of 0 is the filter. The cost is linear in
    T for any lead; for a nonlinear model it is T times the lead.

    Args:
        model: The model, as in `filter`.
        y: The observations, as in `filter`.
        lead: How many steps ahead to predict.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`.

    Returns:
        The early prediction of each state.

    References:
        Anderson and Moore, Optimal Filtering (1979), chapter 3.

    Examples:
        >>> early = kf.fixed_lead(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0, 9.0], 2)
        >>> early.mean.ravel().tolist(), early.cov.ravel().tolist()
        ([0.0, 0.0, 0.5], [1.0, 2.0, 2.5])
    """
    options = read_options("fixed_lead", model, form, parallel, method, gate)
    lead = read_count("lead", lead, 0)
    model, series = read_data(model, y, u, mask)
    lead = series.steps if at_most(series.steps, lead) else lead
    estimator = Estimator("fixed_lead", _fixed_lead, Estimate)
    return run_estimator(estimator, model, series, lead=lead, options=options)
