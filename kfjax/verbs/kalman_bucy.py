"""Filtering in continuous time."""

import jax
from jax import Array

from kfjax.data.series import Series
from kfjax.data.types import DataLike, SeriesLike
from kfjax.methods.kalman.arguments import read_data
from kfjax.methods.kalman.continuous.filtering import (
    Flow,
    Intervals,
    flow_covariances,
    flow_means,
    read_grid,
    reduce_intervals,
)
from kfjax.methods.kalman.results import ContinuousFiltered
from kfjax.models.continuous import ContinuousModel, Grid
from kfjax.models.discretization import varies
from kfjax.runtime.batching.runs import run_halves
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb


@jax.jit
def _kalman_bucy(model: ContinuousModel, series: Series, grid: Grid) -> ContinuousFiltered:
    def covariances(intervals: Intervals) -> tuple[tuple[Array, Array], Flow]:
        flow = flow_covariances(intervals)
        return (flow.cov, flow.gain), flow

    layout, intervals, data = reduce_intervals(model, series, grid)
    (cov, gain), (mean, ok) = run_halves(
        layout, intervals, data, covariances, lambda _, flow, data: flow_means(flow, data)
    )
    return ContinuousFiltered(
        layout.vectors(mean), layout.matrices(cov), layout.scalars(ok), layout.matrices(gain)
    )


@verb()
def kalman_bucy(
    model: ContinuousModel,
    y: DataLike,
    times: SeriesLike | None = None,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
) -> ContinuousFiltered:
    """Filter in continuous time. Row k is the estimate at ``times[k]``, so row 0 is the prior.

    ```text
    dx̂/dt = A x̂ + B u + L (y − H x̂)      L = P Hᵀ R⁻¹
    dP/dt = A P + P Aᵀ + G Q Gᵀ − P Hᵀ R⁻¹ H P
    ```

    ``y[k]`` and ``u[k]`` are held from ``times[k]`` to ``times[k+1]``. With fields that are
    constant over each interval the result is exact, on any grid.

    Args:
        model: A continuous model with a proper prior and an invertible R.
        y: The observations, as in `filter`.
        times: The time of each step, ``(T,)`` or `PerRun`; for a list of runs, a list. A table has
            its own.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.

    Returns:
        The estimate and the gain at each time.

    References:
        Kalman and Bucy, New results in linear filtering and prediction theory (1961).

    Examples:
        >>> model = kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=0)
        >>> round(float(kf.kalman_bucy(model, [1.0, 1.0], [0.0, 1.0]).cov[1, 0, 0]), 5)  # tanh 1
        0.76159
    """
    grid = read_grid("kalman_bucy", model, times)
    estimator = Estimator(
        "kalman_bucy",
        _kalman_bucy,
        ContinuousFiltered,
        paddable=False,
        as_one_kernel=not varies(model),
    )
    return run_estimator(estimator, *read_data(model, y, u, mask, times=grid.times), grid)
