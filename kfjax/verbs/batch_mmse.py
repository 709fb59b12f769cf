"""Conditioning on all observations at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import (
    Factor,
    all_finite,
    concatenate,
    diagonal,
    identity,
    matmul,
    sandwich,
    solve_psd,
    symmetrize,
    transpose,
)
from kfjax.data.axes import extent
from kfjax.data.series import Series
from kfjax.data.types import DataLike, SeriesLike
from kfjax.methods.kalman import health
from kfjax.methods.kalman.arguments import read_data
from kfjax.methods.kalman.gaps import observed, observed_block
from kfjax.methods.kalman.problem import Data, System, reduce_problem
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.sweeps import over_time, sweep
from kfjax.models.linear import Model, require
from kfjax.models.timed import TimedModel
from kfjax.runtime.batching.execution import shaping_covariances
from kfjax.runtime.batching.runs import run_halves
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb

_MEMORY_LIMIT = 2 * 2**30
_MATRICES_AT_ONCE = 8


def _stack(rows: Array) -> Array:
    return rows.reshape(-1, *rows.shape[2:])


def _block_diagonal(rows: Array) -> Array:
    steps, height, width, lanes = rows.shape
    eye = jnp.eye(steps, dtype=rows.dtype)[:, None, :, None, None]
    return (eye * rows[:, :, None]).reshape(steps * height, steps * width, lanes)


def _covariance_half(system: System) -> tuple[Array, Any]:
    steps, size = system.steps, system.P0.shape[-2]
    fields = over_time(system.fields, steps)
    # x = paths · (x[0], w[0], ..., w[T−2]), and those causes are independent.
    eye = identity(steps * size, fields.F.dtype)
    causes = eye.reshape(steps, size, -1, 1)
    paths = sweep(
        lambda x, row: (matmul(row[0], x, row[1]), x),
        causes[0],
        (fields.F, jnp.roll(causes, -1, 0)),
        steps,
    )[1]
    prior = _block_diagonal(concatenate([system.P0, fields.W[:-1]], -4))
    mask = None if fields.mask is None else _stack(fields.mask)
    H, R = _stack(matmul(fields.H, paths)), _block_diagonal(fields.R)
    HP = matmul(H, prior)
    S = observed_block(mask, matmul(HP, transpose(H), R))
    factor, solution = solve_psd(S, HP)
    cancelled = (
        jnp.finfo(S.dtype).eps * diagonal(S) * factor.weights > health.VARIANCE_LIMIT / steps
    )
    gain = matmul(_stack(paths), transpose(solution))

    def by_step(matrix: Array) -> Array:
        return matrix.reshape(steps, size, *matrix.shape[1:])

    left = by_step(matmul(-gain, H, _stack(paths)))
    cov = symmetrize(sandwich(left, prior, sandwich(by_step(gain), R)))
    lost = observed(mask, (factor.weights == 0) & _stack(fields.has_noise) | cancelled).any(
        0, keepdims=True
    )
    ok = system.valid[0] & ~lost & all_finite(cov).all(0)
    passed_on = health.variance_error(by_step(matmul(gain**2, diagonal(S))), diagonal(cov), fields)
    gain_error = jnp.finfo(S.dtype).eps * passed_on.max(0) * diagonal(S)
    return cov, (by_step(gain), ok, factor, gain_error)


def _mean_half(
    system: System, intermediates: tuple[Array, Array, Factor, Array], data: Data
) -> tuple[Array, Array]:
    (gain, ok, factor, gain_error), rows = intermediates, (system.fields.F, data.inputs.drift)
    x = sweep(lambda x, row: (matmul(row[0], x, row[1]), x), data.m0[0], rows, system.steps)[1]
    innovation = observed(system.fields.mask, matmul(-system.fields.H, x, data.inputs.y))
    mean = matmul(gain, _stack(innovation), x)
    H, R, mask = system.fields.H, system.fields.R, system.fields.mask
    offset = None if data.inputs.offset is None else jnp.abs(data.inputs.offset)
    weights = observed(mask, jnp.where(system.fields.has_noise, 1 / diagonal(R), 0))
    rounding = health.last_digit(matmul(jnp.abs(H), jnp.abs(mean), offset), weights)
    accurate = rounding.sum((0, 1), keepdims=True)[0] <= health.MEAN_LIMIT**2
    weighted = factor.solve(_stack(innovation))
    accurate &= (weighted * gain_error * weighted).sum(0, keepdims=True) <= health.MEAN_LIMIT**2
    return mean, ok & all_finite(mean).all(0) & accurate


@jax.jit
def _batch_mmse(model: Model, series: Series) -> Estimate:
    layout, system, data = reduce_problem(model, series)
    layout = layout._replace(size=layout.size * series.steps, small=False)
    cov, (mean, ok) = run_halves(layout, system, data, _covariance_half, _mean_half)
    return Estimate(layout.vectors(mean), layout.matrices(cov), layout.scalars(ok))


@verb(diffuse=False)
def batch_mmse(
    model: Model | TimedModel,
    y: DataLike,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
) -> Estimate:
    """The smoother's answer, by conditioning the joint Gaussian of all x and y in one go.

    ```text
    E[x | y] = E[x] + cov(x, y) cov(y)⁻¹ (y − E[y])
    ```

    It takes time T³ and memory T², so it is for checks and teaching, and refuses a problem that
    needs over 2 GiB.

    Args:
        model: A linear model with a proper prior.
        y: The observations, as in `filter`.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.

    Returns:
        The estimate of each state from all of y.

    References:
        Anderson and Moore, Optimal Filtering (1979), chapter 5.

    Examples:
        >>> np.round(kf.batch_mmse(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0]).mean, 6).tolist()
        [[1.0], [2.0]]
    """
    require("batch_mmse", model, Model, TimedModel, diffuse=False)
    model, series = read_data(model, y, u, mask)
    rows = series.steps * max(model.state_size, model.observation_size)
    copies = extent((model, shaping_covariances(series)), "runs") or 1
    needed = _MATRICES_AT_ONCE * rows**2 * copies * series.dtype.itemsize
    if needed > _MEMORY_LIMIT:
        raise ValueError(
            f"y has {series.steps} steps, for which batch_mmse would need {needed / 2**30:.3g} GiB "
            "of memory; use kf.smooth, which gives the same answer in linear time."
        )
    estimator = Estimator("batch_mmse", _batch_mmse, Estimate, paddable=False, as_one_kernel=False)
    return run_estimator(estimator, model, series)
