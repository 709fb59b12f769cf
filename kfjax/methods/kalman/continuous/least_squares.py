"""Willems's deterministic reading of the Kalman–Bucy filter."""

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import matmul, sandwich, symmetrize, transpose
from kfjax.data.series import Series
from kfjax.methods.kalman.continuous.filtering import (
    Flow,
    HeldData,
    Intervals,
    flow_covariances,
    flow_means,
    reduce_intervals,
    with_held,
)
from kfjax.methods.kalman.results import Explanation
from kfjax.methods.kalman.sweeps import sweep
from kfjax.models.canonical import canonical
from kfjax.models.continuous import ContinuousModel, Grid
from kfjax.models.discretization import fields_at
from kfjax.runtime.batching.runs import run_halves


def _covariance_half(parts: tuple[Intervals, ...]) -> tuple[Array, Flow]:
    flow = flow_covariances(parts[0])
    n = flow.cov.shape[-2]

    def step(N: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        P, transition, cost = row
        N = sandwich(transpose(transition[:, :n]), N, cost[:n, :n])
        return N, symmetrize(P - sandwich(P, N))

    rows = (flow.cov, flow.transition, flow.cost)
    return sweep(step, jnp.zeros_like(flow.cov[0]), rows, len(flow.cov), reverse=True)[1], flow


def _mean_half(
    parts: tuple[Intervals, Array, Array, Array | None, Array], flow: Flow, data: HeldData
) -> tuple:
    (intervals, G, Q, C, R), (filtered, ok) = parts, flow_means(flow, data)
    n, z = filtered.shape[-3], with_held(filtered, data[1])
    pull = matmul(flow.cost, z)

    def step(costate: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        costate = matmul(transpose(row[0][:, :n]), costate, -row[1])
        return costate, costate

    rows = (flow.transition, pull[:, :n])
    costate = sweep(step, jnp.zeros_like(filtered[0]), rows, len(z), reverse=True)[1]
    x, pushed = matmul(flow.cov, costate, filtered), matmul(transpose(G), costate)
    misfit, weight, coupling = intervals.sensors
    error = matmul(-weight, matmul(misfit, with_held(x, data[1])))
    error = matmul(-transpose(coupling), costate, error)
    w, v = matmul(Q, pushed), matmul(R, error)
    if C is not None:
        w, v = matmul(C, error, w), matmul(transpose(C), pushed, v)
    return (z * pull).sum((0, 1), keepdims=True), x, w, v, ok


@jax.jit
def explain_continuous(model: ContinuousModel, series: Series, grid: Grid) -> Explanation:
    noise = fields_at(model, canonical(grid.times, series.dtype), "G Q C R")

    def least_cost(misfit_weight: Array) -> tuple[Array, tuple]:
        layout, intervals, data = reduce_intervals(model, series, grid, misfit_weight)
        parts = (intervals, *noise)
        cov, (cost, *paths, ok) = run_halves(layout, parts, data, _covariance_half, _mean_half)
        x, w, v = map(layout.vectors, paths)
        return layout.scalars(cost), (x, layout.matrices(cov), layout.scalars(ok), w, v)

    # The envelope theorem: the least cost moves with the misfit's weight at the rate of the misfit.
    one = jnp.ones((), series.dtype)
    cost, misfit, paths = jax.jvp(least_cost, (one,), (one,), has_aux=True)
    return Explanation(*paths, cost - misfit, misfit)  # type: ignore[call-arg]
