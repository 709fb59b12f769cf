"""The covariance of the Kalman–Bucy filter, ahead of any data."""

import jax

from kfjax.data.series import Series, blank_series
from kfjax.data.types import SeriesLike
from kfjax.methods.kalman.continuous.filtering import (
    Intervals,
    flow_covariances,
    read_grid,
    reduce_intervals,
)
from kfjax.methods.kalman.results import RiccatiFlow
from kfjax.models.continuous import ContinuousModel, Grid
from kfjax.models.staged import stage_model
from kfjax.runtime.batching.runs import map_runs
from kfjax.runtime.deciding import run_whole


@jax.jit
def _riccati_flow(model: ContinuousModel, series: Series, grid: Grid) -> RiccatiFlow:
    def work(intervals: Intervals) -> RiccatiFlow:
        flow = flow_covariances(intervals)
        return RiccatiFlow(flow.cov, flow.gain, flow.ok[0, 0])

    layout, intervals, _ = reduce_intervals(model, series, grid)
    return jax.tree.map(layout.matrices, map_runs(layout, work, intervals))


def riccati_flow(
    model: ContinuousModel, times: SeriesLike, *, mask: SeriesLike | None = None
) -> RiccatiFlow:
    """The covariance and gain of `kalman_bucy` at `times`, ahead of any data.

    ```text
    dP/dt = A P + P Aᵀ + G Q Gᵀ − P Hᵀ R⁻¹ H P
    ```

    Args:
        model: A continuous model, as in `kalman_bucy`.
        times: The time of each step, ``(T,)`` or `PerRun`.
        mask: True where y is observed, as in `filter`.

    Returns:
        The covariance and the gain at each time.

    References:
        Kalman and Bucy, New results in linear filtering and prediction theory (1961).

    Examples:
        >>> model = kf.ContinuousModel(A=0, H=1, Q=1, R=4, P0=0)
        >>> round(float(kf.riccati_flow(model, [0.0, 100.0]).cov[1, 0, 0]), 6)
        2.0
    """
    grid = read_grid("riccati_flow", model, times)
    series = blank_series(model, grid.times.value.shape[-1], mask=mask, times=grid.times)
    return run_whole("riccati_flow", _riccati_flow, stage_model(model, model.dtype), series, grid)
