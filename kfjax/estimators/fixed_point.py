"""The estimate of one state as the data come in."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.batching.canonical import CanonicalModel
from kfjax.batching.runs import run_halves
from kfjax.inputs.arrays import read_count
from kfjax.inputs.records import amend
from kfjax.inputs.series import Series
from kfjax.inputs.types import Form, SeriesLike
from kfjax.kalman.arguments import read_data, read_options
from kfjax.kalman.calls import run_estimator
from kfjax.kalman.forward import forward_covariances, forward_means
from kfjax.kalman.problem import Data, System, reduce_problem
from kfjax.kalman.results import Estimate
from kfjax.kalman.sweeps import over_time, shift, sweep
from kfjax.linalg import blocks, concatenate, identity, identity_for, matmul, sandwich, symmetrize
from kfjax.models.linear import Model, require
from kfjax.xla.sizes import at_most


def _with_copy(system: System, before: Array) -> tuple[System, Array]:
    """Add a copy of the state, which follows it while `before` and then stands still.

    Also returns the matrix that puts a push on the state onto both.
    """
    fields = system.fields
    eye = identity_for(fields.F)[None]
    both, twice = concatenate([eye, before * eye], -3), concatenate([eye, eye], -3)
    fields = fields._replace(
        F=blocks([[fields.F, None], [before * fields.F, ~before * eye]]),
        W=sandwich(both, fields.W),
        H=concatenate([fields.H, jnp.zeros_like(fields.H)], -2),
        W_root=matmul(both, fields.W_root) if system.sqrt else None,
        F_cover=None,
        H_cover=None,
    )
    return amend(system, fields=fields, P0=sandwich(twice, system.P0)), both


@functools.partial(jax.jit, static_argnames="form")
def _fixed_point(model: Model, series: Series, step: Array, form: str) -> Estimate:
    size, steps = model.state_size, series.steps
    before = jnp.arange(steps).reshape(-1, 1, 1, 1) < step

    def to_target(apply: Any, transfer: Array, pushes: Array) -> Array:
        """What the `pushes` of the steps after each one add up to at the target."""
        arriving = jnp.where(before, apply(transfer, pushes), 0)
        return shift(0 * arriving[0], jnp.cumsum(arriving[::-1], 0)[::-1], reverse=True)

    def following(rows: Array, last: Array) -> Array:
        return shift(last, rows, reverse=True)

    def covariance_half(parts: tuple[System, Array, Array]) -> tuple[Array, Any]:
        system, both = _with_copy(parts[0], before)
        covariances = forward_covariances(system)
        eye = identity(size, system.P0.dtype)
        # Row t takes x[t+1] to the target.
        transfer = sweep(
            lambda later, F: (matmul(later, F), later),
            eye,
            jnp.where(before, over_time(parts[1], steps), eye[None]),
            steps,
            reverse=True,
        )[1]
        P = following(covariances.steps.predicted_cov, covariances.next_cov)[:, :size, :size]
        predicted = symmetrize(sandwich(transfer, P, to_target(sandwich, transfer, parts[2])))
        cov = jnp.where(before, predicted, covariances.steps.filtered.cov[:, size:, size:])
        return cov, (system, both, covariances, transfer)

    def mean_half(_: Any, intermediates: Any, parts: tuple[Data, Any]) -> tuple[Array, Array]:
        (system, both, covariances, transfer), ((m0, inputs), drift) = intermediates, parts
        if inputs.drift is not None:
            inputs = inputs._replace(drift=matmul(both, inputs.drift))
        means = forward_means(system, covariances, Data(concatenate([m0, m0], -3), inputs))
        x = following(means.steps.predicted_mean, means.next_mean)[:, :size]
        predicted = matmul(
            transfer, x, None if drift is None else to_target(matmul, transfer, drift)
        )
        return jnp.where(before, predicted, means.steps.mean[:, size:]), means.ok

    layout, system, data = reduce_problem(model, series, form=form)
    layout = layout._replace(size=max(layout.size, 2 * size))
    plain = CanonicalModel(vars(model), series.dtype, series)  # with no y, C plays no part
    F, W, drift = plain.F, plain.W, plain.drift
    cov, (mean, ok) = run_halves(layout, (system, F, W), (data, drift), covariance_half, mean_half)
    return Estimate(layout.vectors(mean), layout.matrices(cov), layout.scalars(ok))


def fixed_point(
    model: Model,
    y: SeriesLike,
    step: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
) -> Estimate:
    """Follow one state: row t is ``x[step]`` given ``y[0..t]``.

    ```text
    x̂[t] = E[ x[step] | y[0], ..., y[t] ]
    ```

    That is a prediction while t < step and a smoothing after. The cost is linear in T.

    Args:
        model: A linear model with a proper prior.
        y: The observations, as in `filter`.
        step: The index of the state to follow.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.

    Returns:
        The estimate of that one state after each observation.

    References:
        Anderson and Moore, Optimal Filtering (1979), section 7.2.

    Example:
        >>> first = kf.fixed_point(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0], 0)
        >>> np.round(first.mean, 6).tolist()
        [[0.5], [1.0]]
    """
    require("fixed_point", model, Model, diffuse=False)
    read_options("fixed_point", model, form)
    step, series = read_count("step", step, 0), read_data(model, y, u, mask)
    if at_most(series.steps, step):
        raise ValueError(
            f"step is {step}; expected 0 to {series.steps - 1}. Use kf.forecast for later states."
        )
    return run_estimator(Estimate, _fixed_point, model, series, np.int32(step), form=form)
