"""Covariances and gains, ahead of any data."""

import functools
from typing import Any

import jax
from jax import Array

from kfjax.batching.lanes import canonical, canonical_fields
from kfjax.batching.runs import map_runs
from kfjax.estimators.filter import covariance_half, read_gain
from kfjax.estimators.options import Options, read_options
from kfjax.estimators.problem import System, noise_regression, pose
from kfjax.inputs.arrays import read_count
from kfjax.inputs.records import Record
from kfjax.inputs.series import Series, blank_series
from kfjax.linalg import all_finite, matmul
from kfjax.models.gaussian import standard_deviation
from kfjax.models.linear import Model, require


class Gains(Record):
    """What the filter will do at each step, whatever the data. Each leads with runs if any do.

    Attributes:
        cov: Covariance after the update, ``(T, n, n)``.
        predicted_cov: Covariance before it.
        innovation_cov: ``(T, m, m)``.
        gain: K in ``x[t|t] = x[t|t−1] + K ν``, ``(T, n, m)``.
        predictor_gain: L in ``x[t+1|t] = F x[t|t−1] + B u + L ν``; ``F K + G C S⁻¹``.
        ok: False if the recursion broke down.
    """

    cov: Array
    predicted_cov: Array
    innovation_cov: Array
    gain: Array
    predictor_gain: Array
    ok: Array

    @property
    def std(self) -> Array:
        """Standard deviations after the update, ``(T, n)``."""
        return standard_deviation(self.cov[..., 0], self.cov)


@functools.partial(jax.jit, static_argnames="options")
def series_gains(model: Model, series: Series, options: Options, gain: Any) -> Gains:
    """`gains`, for a mask that has been read."""
    layout, system, _ = pose(model, series, gain=gain, form=options.form, parallel=options.parallel)
    G, C, R = canonical_fields(vars(model), "G C R", series.dtype)
    coupling = None if C is None else matmul(G, noise_regression(C, R, canonical(series.mask)))

    def work(parts: tuple[System, Array | None], _: None) -> Gains:
        system, coupling = parts
        steps, _next, ok = covariance_half(system)[0]
        predictor_gain = matmul(system.fields.F, steps.gain, coupling)
        ok &= (all_finite(steps.normalizer) & ~steps.swamped).all(0)
        covariances = steps.filtered.cov, steps.predicted_cov, steps.innovation_cov
        return Gains(*covariances, steps.gain, predictor_gain, ok[0, 0])

    return jax.tree.map(layout.matrices, map_runs(layout, work, (system, coupling)))


def gains(
    model: Model,
    steps: int,
    *,
    mask: Any = None,
    gain: Any = None,
    form: str = "joseph",
    parallel: bool = False,
) -> Gains:
    """The filter's covariances and gains for `steps` steps; they do not depend on y.

    ```text
    x̂[t+1] = F x̂[t] + B u[t] + L[t] (y[t] − H x̂[t])        L is `predictor_gain`
    ```

    The options are those of `filter`.

    Example:
        >>> found = kf.gains(kf.Model(F=0, H=1, Q=1, R=1, P0=1), 1)
        >>> float(found.gain[0, 0, 0]), float(found.predictor_gain[0, 0, 0])
        (0.5, 0.0)
    """
    require("gains", model, Model)
    options, gain = read_options("gains", model, form, parallel), read_gain(model, gain)
    series = blank_series(model, read_count("steps", steps, 1), mask=mask, gain=gain)
    return series_gains(model, series, options, gain)
