"""The Kalman–Bucy filter, exact over each interval on which y and u are held.

The held values join the state as constants, z = (x, y, u, 1). One Riccati map of z for each
interval then carries the covariance, the mean and the least-squares cost together.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.linalg import (
    all_finite,
    concatenate,
    diagonal,
    factorize,
    identity,
    identity_for,
    is_psd,
    matmul,
    sandwich,
    transpose,
)
from kfjax.core.types import PyTree
from kfjax.data.series import Series
from kfjax.methods.kalman import health
from kfjax.methods.kalman.gaps import observed, observed_block
from kfjax.methods.kalman.problem import layout_of
from kfjax.methods.kalman.sweeps import Peak, shift, sweep
from kfjax.methods.riccati.flow import anchored_flow, varying_flow
from kfjax.methods.riccati.maps import RiccatiMap, compose
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.continuous import ContinuousModel, Grid, check_invertible_noise, read_times
from kfjax.models.discretization import fields_at, varies
from kfjax.models.linear import require
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.runs import Layout

HeldData = tuple[Array, tuple[Array, Array | None]]  # m0, and the y and u of each interval


class Sensors(NamedTuple):
    """The sensors at some times, as they act on z."""

    misfit: Array  # takes z to H x + D u + d − y
    weight: Array  # R⁻¹ of the observed sensors
    coupling: Array  # G C R⁻¹


class Intervals(NamedTuple):
    """What the covariance half of the Kalman–Bucy filter reads."""

    maps: RiccatiMap
    anchor: Array
    sensors: Sensors
    P0: Array


class Flow(NamedTuple):
    """What the covariance half finds at each time, and for the interval that follows."""

    cov: Array
    gain: Array
    transition: Array  # of z, under the filter
    cost: Array  # the interval's integrated squared innovation, as a quadratic form in z
    ok: Array
    renewal: tuple[Array, Array, Array]  # see `health.weigh_states`


def _sensors(model: ContinuousModel, times: Array, mask: Array | None) -> Sensors:
    H, D, R, X = fields_at(model, times, "H D R X")
    weight = factorize(observed_block(mask, R)).inverse()
    regular = (factorize(R).weights > 0).all(-3, keepdims=True)
    weight = jnp.where(regular, weight, jnp.nan)
    X = jnp.zeros_like(transpose(H)) if X is None else X
    misfit = concatenate([H, -identity_for(R), D], -2)
    return Sensors(misfit, weight, matmul(X, weight))


def reduce_intervals(
    model: ContinuousModel, series: Series, grid: Grid, misfit_weight: Array | float = 1
) -> tuple[Layout, Intervals, Any]:
    """The intervals, and the data `(m0, held values)`. `misfit_weight` scales R⁻¹."""
    dtype, mask, n = series.dtype, canonical(series.mask), model.state_size
    times, lengths = (canonical(part, dtype) for part in grid)
    is_last = jnp.arange(series.steps).reshape(1, -1, 1, 1, 1) == series.steps - 1
    lengths = jnp.where(is_last, 0, lengths)  # the record ends at the last time
    layout = layout_of(
        model, series, n + model.observation_size + model.input_size + 1, times=grid.times
    )

    def flow_at(times: Array) -> RiccatiMap:
        A, B, W, X = fields_at(model, times, "A B W X")
        misfit, weight, coupling = _sensors(model, times, mask)
        A = matmul(-coupling, misfit, concatenate([A, jnp.zeros_like(coupling), B], -2))
        if X is not None:
            W = matmul(-coupling, transpose(X), W)
        information = misfit_weight * sandwich(transpose(misfit), weight)
        return RiccatiMap(A, W, information)

    if varies(model):
        maps = varying_flow(flow_at, times, lengths, layout)
        anchor = jnp.zeros_like(maps.C[:1, :1])
    else:
        maps, anchor = anchored_flow(flow_at(times), lengths, layout)
    prior = CanonicalModel(vars(model), dtype)
    m0, P0 = prior.m0, jnp.where(is_psd(prior.P0), prior.P0, jnp.nan)
    y = None if series.y is None else observed(mask, canonical(series.y, dtype))
    data = (m0, (y, canonical(series.u, dtype)))
    return layout, Intervals(maps, anchor, _sensors(model, times, mask), P0), data


def flow_covariances(intervals: Intervals) -> Flow:
    n, size = intervals.P0.shape[-2], intervals.maps.J.shape[-2]
    eye = identity(size, intervals.P0.dtype)

    def step(P: Array, row: tuple[RiccatiMap, Array, Sensors]) -> tuple[Array, tuple]:
        stretch, anchor, (misfit, weight, coupling) = row
        both = compose(RiccatiMap(eye[:n], P - anchor, 0 * eye), stretch)
        gain = matmul(matmul(P, transpose(misfit[:, :n])), weight, coupling)
        return both.C + anchor, (P, gain, both.A, both.J)

    steps, rows = intervals.maps.A.shape[0], (intervals.maps, intervals.anchor, intervals.sensors)
    last, (cov, gain, transition, cost) = sweep(step, intervals.P0[0], rows, steps)
    P, A = lax.stop_gradient((cov, transition[:, :, :n]))
    ahead = diagonal(shift(lax.stop_gradient(last), P, reverse=True))
    renewal = health.weigh_states(diagonal(P), ahead, ahead - diagonal(sandwich(A, P)))
    return Flow(cov, gain, transition, cost, all_finite(last) & all_finite(gain).all(0), renewal)


def with_held(x: Array, held: tuple[Array, Array | None]) -> Array:
    """z, from the state and the held y and u."""
    parts = [part for part in (x, *held) if part is not None]
    return concatenate([*parts, jnp.ones((1, 1, 1), x.dtype)], -3)


def flow_means(flow: Flow, data: HeldData) -> tuple[Array, Array]:
    """The estimate at each time, and whether all went well."""

    def step(x: Array, row: PyTree) -> tuple[Array, tuple]:
        ahead = matmul(row[0], with_held(x, row[1]))
        return ahead, (x, Peak(health.last_digit(ahead, row[2])))

    renewal, weights, weighed = flow.renewal
    rows = flow.transition, data[1], weights
    last, (means, peaks) = sweep(step, data[0][0], rows, flow.cov.shape[0])
    accurate = health.accumulated(peaks[0], renewal, weighed) <= health.MEAN_LIMIT**2
    return means, flow.ok & all_finite(last) & accurate


def read_grid(verb: str, model: StateSpace, times: object) -> Grid:
    """Check a continuous model for filtering, and read its times."""
    require(verb, model, ContinuousModel, diffuse=False)
    check_invertible_noise(model)
    if times is None:
        raise ValueError("times is missing; a ContinuousModel needs the time of each row of y.")
    return read_times(times)
