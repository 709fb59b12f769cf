"""What `backtest` returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import Record, describe, static
from kfjax.core.text import Report, table
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace_for, to_host, to_jax
from kfjax.data.frames import named_index, product_frame
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import first_rows
from kfjax.data.panels.writing import (
    columns_at,
    half_width,
    read_data_of,
    sensor_names,
    table_of,
    times_of,
    view_for,
    with_intervals,
)
from kfjax.models.gaussian import standard_deviation


@pickled_by_name
class Scores(NamedTuple):
    """The scores of the forecasts that could be compared with a reading; NaN where none could.

    Attributes:
        rmse: The root of the mean squared error, ``(horizon, m)``.
        mase: The mean of each absolute error over its own `scale`.
        coverage: The share of readings inside their intervals.
        compared: How many forecasts these are.
    """

    rmse: Float[Array, "*runs horizon m"]
    mase: Float[Array, "*runs horizon m"]
    coverage: Float[Array, "*runs horizon m"]
    compared: Int[Array, "*runs horizon m"]


class Backtest(Record):
    """Forecasts from past origins, beside what came. With many runs, each field leads with runs.

    `rmse`, `mase` and `coverage` are over all origins and runs, ``(horizon, m)``.

    Attributes:
        mean: The forecasts of y, ``(origins, horizon, m)``. NaN where nothing had been seen, or too
            little to determine a diffuse start.
        cov: Their covariances, sensor noise included, ``(origins, horizon, m, m)``.
        actual: The readings; NaN at a gap, and after the end.
        scale: The mean absolute change of y over a `season`, before each origin, ``(origins, m)``.
        origins: How many steps each had seen.
        ok: For each origin, False if the filter broke down before it, or in its forecast; under
            `jit`, before its run's last origin. No score counts those.
        converged: Whether each origin's refit did; None without `refit`.
        level: The chance that an interval is to hold its reading.
    """

    mean: Float[Array, "*runs origins horizon m"]
    cov: Float[Array, "*runs origins horizon m m"]
    actual: Float[Array, "*runs origins horizon m"]
    scale: Float[Array, "*runs origins m"]
    origins: Int[Array, "*runs origins"]
    ok: Bool[Array, "*runs origins"]
    converged: Bool[Array, "*runs origins"] | None
    _lengths: Int[Array, " runs"]
    level: float = static()
    _sensors: tuple | None = static()  # as a model labelled them

    @property
    def std(self) -> Float[Array, "*runs origins horizon m"]:
        """Standard deviations, shaped like `mean`."""
        return standard_deviation(self.cov)

    def _scores(self, axes: tuple[int, ...]) -> Scores:
        xp = namespace_for(self)
        mean, std, ok = to_host((self.mean, self.std, self.ok))
        actual, scale = to_host((self.actual, self.scale))
        used = xp.isfinite(mean) & xp.isfinite(actual) & ok[..., None, None]
        error = abs(xp.where(used, actual, 0) - xp.where(used, mean, 0))
        error = error.astype(float) if xp is np else error  # whose square float32 may not hold
        scaled = used & (scale[..., None, :] > 0)

        def average(values: AnyArray, where: AnyArray) -> Any:
            total, count = xp.where(where, values, 0).sum(axes), where.sum(axes)
            return xp.where(count > 0, total / xp.maximum(count, 1), np.nan)

        relative = error / xp.where(scaled, scale[..., None, :], 1)
        inside = error <= half_width(self.level) * std
        figures = average(error**2, used) ** 0.5, average(relative, scaled), average(inside, used)
        return to_jax(Scores._make([*(a.astype(mean.dtype) for a in figures), used.sum(axes)]))

    @property
    def _pooled(self) -> Scores:
        return self._scores(tuple(range(self.ok.ndim)))

    @property
    def per_run(self) -> Scores:
        """The scores of each run by itself."""
        return self._scores((self.ok.ndim - 1,))

    @property
    def rmse(self) -> Float[Array, "horizon m"]:
        """The root of the mean squared error, which the runs of the largest scale dominate."""
        return self._pooled.rmse

    @property
    def mase(self) -> Float[Array, "horizon m"]:
        """The mean of each absolute error over its own `scale`, so all runs count alike."""
        return self._pooled.mase

    @property
    def coverage(self) -> Float[Array, "horizon m"]:
        """The share of readings inside their intervals, which should be near `level`."""
        return self._pooled.coverage

    def summary(self) -> Report:
        """The scores by horizon, and what they leave out."""
        scores, ok = to_host((self._pooled, self.ok))
        rows = []
        for h, i in np.ndindex(scores.compared.shape):
            label = f"{h + 1}, y{i}" if scores.compared.shape[1] > 1 else f"{h + 1}"
            rows.append((label, *(score[h, i].item() for score in scores)))
        head = "horizon", "RMSE", "MASE", f"{100 * self.level:g}% coverage", "compared"
        too_early = np.isnan(self.mean).all((-2, -1)) & ok
        unconverged = self.converged is not None and ~to_host(self.converged)
        counts = {
            "had seen too little to forecast, and are left out": np.sum(too_early),
            "broke down, and are left out": np.sum(~ok),
            "come from a fit that did not converge": np.sum(unconverged),
        }
        notes = [f"{count} of {ok.size} origins {note}." for note, count in counts.items() if count]
        return Report("\n".join([table(head, rows), *notes]))

    def to_frame(self, data: Panel | None = None, names: Sequence[str] | None = None) -> Any:
        """A table of the scores by horizon; or given the `data`, of each forecast.

        Args:
            data: What `from_frame` returned. Each row then has the run's id, the last time seen as
                `origin`, the horizon and its time; and the forecast, its interval and the reading.
            names: Names for the sensors; by default the data's.
        """
        origins, horizon, sensors = self.mean.shape[-3:]
        if data is None:
            return product_frame(
                {name: np.ravel(score) for name, score in self._pooled._asdict().items()},
                named_index("horizon", range(1, horizon + 1)),
                named_index("sensor", sensor_names(None, names, sensors)),
            )
        view = view_for(read_data_of(data), np.asarray(self._lengths))
        rows = view._rows.extended(horizon)[0]
        kept = np.flatnonzero(np.asarray(self.origins).ravel().repeat(horizon) > 0)
        runs, ahead = kept // (origins * horizon), kept % horizon + 1
        seen = np.asarray(self.origins).ravel()[kept // horizon]
        last = first_rows(rows.lengths)[runs] + seen - 1
        columns = [
            ("origin", times_of(rows, last)[1]),
            ("horizon", ahead),
            times_of(rows, last + ahead),
        ]
        blocks = with_intervals(self.mean, self.std, self.level) | {"{}_actual": self.actual}
        columns += columns_at(blocks, sensor_names(data, names, sensors, self._sensors), kept)
        return table_of(rows, runs, columns)

    def __repr__(self) -> str:
        return f"Backtest(mean={describe(self.mean)})"
