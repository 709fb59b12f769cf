"""Estimators whose row t has seen the data up to some other step, under any prior."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import concatenate, matmul
from kfjax.core.options import Options
from kfjax.core.types import PyTree
from kfjax.data.series import Series
from kfjax.methods.kalman.diffuse import augmented
from kfjax.methods.kalman.linear.forward import forward_covariances
from kfjax.methods.kalman.problem import Data, System, reduce_problem
from kfjax.methods.kalman.results import Estimate
from kfjax.models.canonical import CanonicalModel
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.runs import run_halves


class Horizon(NamedTuple):
    """An estimator whose row t has seen the data up to another step, written for a proper prior.

    Besides the reduced problem, its halves are given F, W and the drift as they are with no y,
    where C plays no part.
    """

    covariance_half: Callable  # (system, F, W) to covariances, and intermediates
    mean_half: Callable  # (system, F, intermediates, data, drift) to means, and `ok`
    offset: Any  # row t has seen y up to t + offset
    width: int = 1  # the copies of the state that it carries


def _after_seeing(horizon: Horizon, steps: int, nothing: PyTree, after: PyTree) -> Any:
    """For each row, the entry of `after` at its last observation; `nothing` if it has none."""
    seen = jnp.clip(jnp.arange(steps) + horizon.offset + 1, 0, steps)
    return jax.tree.map(lambda a, b: concatenate([a[:1], b], -4)[seen], nothing, after)


def _covariance_half(horizon: Horizon, parts: tuple[System, Array, Array]) -> tuple[tuple, Any]:
    system, F, _ = parts
    cov, intermediates = horizon.covariance_half(*parts)
    if system.diffuse is None:
        return (cov, None), (intermediates, None)
    covariances = forward_covariances(system)
    response = augmented.diffuse_response(system, covariances)
    before, after = augmented.running_estimates(system, response)
    start = _after_seeing(horizon, system.steps, before, after)
    A = horizon.mean_half(system, F, intermediates, augmented.start_alone(system), None)[0]
    exposure = augmented.expose(start, A, response.means.steps.predicted_mean)
    return augmented.add_start(cov, start, exposure), (
        intermediates,
        (covariances, response, after, A),
    )


def _mean_half(
    horizon: Horizon,
    parts: tuple[System, Array, Array],
    intermediates: PyTree,
    inputs: tuple[Data, Array | None],
) -> tuple:
    (system, F, _), (proper, flat), (data, drift) = parts, intermediates, inputs
    if flat is None:
        return horizon.mean_half(system, F, proper, data, drift)
    covariances, response, after, A = flat
    delta, means = augmented.means_from_estimated_start(system, covariances, response, data)
    departures = augmented.running_departures(covariances, response, after, delta, means)
    located = data._replace(m0=matmul(system.diffuse, delta, data.m0))
    mean, ok = horizon.mean_half(system, F, proper, located, drift)
    return matmul(A, _after_seeing(horizon, system.steps, -delta, departures), mean), ok & means.ok


def run_horizon(horizon: Horizon, model: StateSpace, series: Series, options: Options) -> Estimate:
    layout, system, data = reduce_problem(model, series, **options.numerics)
    layout = layout._replace(size=max(layout.size, horizon.width * model.state_size))
    plain = CanonicalModel(vars(model), series.dtype, series)
    halves = (functools.partial(half, horizon) for half in (_covariance_half, _mean_half))
    covariances, (mean, ok) = run_halves(
        layout, (system, plain.F, plain.W), (data, plain.drift), *halves
    )
    cov, unresolved = jax.tree.map(layout.matrices, covariances)
    return Estimate(layout.vectors(mean), cov, layout.scalars(ok), _unresolved=unresolved)
