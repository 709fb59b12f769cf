"""Checks of a filter against its own innovations, which need no truth."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, erfc, gammainc, gammaincc
from jaxtyping import Bool, Float

from kfjax.core.linalg import diagonal, factorize, matmul
from kfjax.core.records import Record, describe, static, with_fields
from kfjax.core.text import Report, table
from kfjax.data.arrays import read_count
from kfjax.data.frames import frame
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import grouped_like, map_groups, padded
from kfjax.data.panels.writing import as_it_was_read, panel_for, panel_frame, sensor_names
from kfjax.data.types import IndexLike
from kfjax.methods.kalman.gaps import observed_block
from kfjax.methods.kalman.results import Filtered
from kfjax.runtime.batching.runs import Layout, map_runs
from kfjax.runtime.deciding import run_whole
from kfjax.studies.verdict import chi_square_bounds

_LEVEL = 0.01  # for each finding in a summary
_MANY_DEGREES = 1000


class InnovationTests(Record):
    """Tests on standardised innovations, with gaps left out. Small p-values mean trouble.

    Attributes:
        nis: Their mean square, which is 1 for the right model.
        nis_pvalue: Two-sided, from its chi-square law.
        mean: Their mean, ``(m,)``.
        mean_pvalue: For a mean of zero, by Student's t; NaN for fewer than two readings.
        autocorrelation: At lags 1, 2, ..., ``(lags, m)``.
        ljung_box: The Ljung–Box statistic of whiteness, ``(m,)``.
        ljung_box_pvalue: Its p-value.
        jarque_bera: The Jarque–Bera statistic of normality, ``(m,)``.
        jarque_bera_pvalue: Its p-value.
    """

    nis: Float[Array, "*runs"]
    nis_pvalue: Float[Array, "*runs"]
    mean: Float[Array, "*runs m"]
    mean_pvalue: Float[Array, "*runs m"]
    autocorrelation: Float[Array, "*runs lags m"]
    ljung_box: Float[Array, "*runs m"]
    ljung_box_pvalue: Float[Array, "*runs m"]
    jarque_bera: Float[Array, "*runs m"]
    jarque_bera_pvalue: Float[Array, "*runs m"]


class Diagnostics(Record):
    """How a filter's innovations behave. With many runs, all but `pooled` lead with runs.

    Attributes:
        standardized: ``S^(−1/2) ν``, with the lower Cholesky factor, ``(T, m)``; NaN at a gap,
            where a diffuse prior leaves S infinite, and in a run that failed.
        nis: The normalised innovation squared, ``νᵀ S⁻¹ ν``, ``(T,)``.
        per_run: The tests for each run.
        pooled: The tests on all runs together.
        ok: The filter's.
    """

    standardized: Float[Array, "*runs T m"]
    nis: Float[Array, "*runs T"]
    per_run: InnovationTests
    pooled: InnovationTests
    ok: Bool[Array, "*runs"]
    lags: int = static()

    @property
    def nis_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square interval that holds each `nis` 95% of the time."""
        return chi_square_bounds(np.isfinite(padded(self.standardized)).sum(-1), 1)

    def summary(self) -> Report:
        """The pooled tests, and what looks wrong in words."""
        tests = jax.device_get(self.pooled)
        pvalues = (tests.mean_pvalue, tests.ljung_box_pvalue, tests.jarque_bera_pvalue)
        rows = [(f"y{i}", *row) for i, row in enumerate(zip(*pvalues, strict=True))]
        findings = []
        if tests.nis_pvalue < _LEVEL:
            size, fix = ("larger", "small") if tests.nis > 1 else ("smaller", "large")
            findings.append(f"The innovations are {size} than predicted: Q or R is too {fix}.")
        meanings = (
            "are biased: a drift, an offset or an input is missing.",
            "are correlated in time, not white: the dynamics or the ratio of Q to R is wrong.",
            "are not normal: look for outliers or a changing variance.",
        )
        for name, *sensor_pvalues in rows:
            for meaning, pvalue in zip(meanings, sensor_pvalues, strict=True):
                if pvalue < _LEVEL / len(rows):
                    findings.append(f"The innovations of {name} {meaning}")
        if failed := int(np.sum(~self.ok)):
            findings.append(f"The filter failed in {failed} runs, which are left out.")
        if np.isnan(pvalues).any():
            findings.append("Some sensors have too few observations to test.")
        lines = [
            f"NIS per observation {tests.nis:.4g}, against 1 (p = {tests.nis_pvalue:.3g}).",
            table(("p-value of", "zero mean", f"white ({self.lags} lags)", "normal"), rows),
        ]
        return Report("\n".join(lines + (findings or ["Nothing looks wrong."])))

    def to_frame(
        self, index: IndexLike | Panel | None = None, names: Sequence[str] | None = None
    ) -> Any:
        """A table of the standardised innovations and the NIS; `names` are the sensors'."""
        size, nis = self.standardized.shape[-1], map_groups(lambda a: a[..., None], self.nis)
        blocks, index = {"{}": self.standardized, "nis": nis}, as_it_was_read(self, index)
        data = panel_for(index, nis)
        names = sensor_names(data, names, size, self._notes.labels.get("m"))
        if data is None:
            return frame(blocks, index, names)
        return panel_frame(data, blocks, names, gaps=False)

    def __repr__(self) -> str:
        return f"Diagnostics(standardized={describe(self.standardized)}, lags={self.lags})"


class _Sums(NamedTuple):
    """What the tests need of some runs, about a common centre. Each is a column for the sensors."""

    seen: Array
    total: Array
    squares: Array
    central: tuple[Array, ...]  # powers 2, 3 and 4
    products: Array  # at each lag, of the pairs that were both seen
    pairs: Array


def _sums(z: Array, centre: Array | None, lags: int) -> _Sums:
    """The sums of each lane of z, which is NaN where unseen; by default about its own mean."""
    seen = (z == z).astype(z.dtype)
    z = jnp.where(z == z, z, 0)
    count, total = seen.sum(0), z.sum(0)
    centred = seen * (z - (total / count if centre is None else centre)[None])

    def at_lag(lag: Array) -> list[Array]:
        inside = (jnp.arange(len(z)) >= lag).reshape(-1, 1, 1, 1)
        return [jnp.where(inside, a * jnp.roll(a, lag, 0), 0).sum(0) for a in (centred, seen)]

    central = tuple((centred**k).sum(0) for k in (2, 3, 4))
    return _Sums(count, total, (z**2).sum(0), central, *lax.map(at_lag, jnp.arange(1, lags + 1)))


def _t_test(mean: Array, variance: Array, count: Array) -> Array:
    """The two-sided p-value of a zero mean, from `count` numbers with this plain `variance`."""
    degrees, ratio = count - 1, mean**2 / variance  # the ratio is t² over the degrees
    exact = betainc(jnp.clip(degrees, 1, _MANY_DEGREES) / 2, 0.5, 1 / (1 + ratio))
    # The incomplete beta function loses its digits where the normal law of this is nearly exact.
    near_normal = erfc(jnp.sqrt((degrees - 0.5) * jnp.log1p(ratio) / 2))
    return jnp.where(degrees < 1, jnp.nan, jnp.where(degrees > _MANY_DEGREES, near_normal, exact))


def _tests(sums: _Sums) -> InnovationTests:
    count, total, squares, central, products, pairs = jax.tree.map(lambda a: a[..., 0], sums)
    mean, (second, third, fourth) = total / count, (a / count for a in central)
    jarque_bera = count / 6 * (third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4)
    autocorrelation = products / (second * count)[None]
    ljung_box = count * (count + 2) * (autocorrelation**2 / jnp.maximum(pairs, 1)).sum(0)
    lags_seen = (pairs > 0).sum(0).astype(count.dtype)
    half_degrees, half_squares = count.sum() / 2, squares.sum() / 2
    tails = gammainc(half_degrees, half_squares), gammaincc(half_degrees, half_squares)
    return InnovationTests(
        nis=half_squares / half_degrees,
        nis_pvalue=2 * jnp.minimum(*tails),
        mean=mean,
        mean_pvalue=_t_test(mean, second, count),
        autocorrelation=autocorrelation,
        ljung_box=ljung_box,
        ljung_box_pvalue=jnp.where(lags_seen > 0, gammaincc(lags_seen / 2, ljung_box / 2), jnp.nan),
        jarque_bera=jarque_bera,
        jarque_bera_pvalue=jnp.exp(-jarque_bera / 2),
    )


def _standardize(
    lags: int, innovation: Array, cov: Array, mask: Array | None, kept: Array | None, ok: Array
) -> tuple:
    """In lanes: the standardised innovations, the NIS, and each run's own sums."""
    masks = (a for a in (mask, kept) if a is not None)
    seen = functools.reduce(jnp.logical_and, masks, jnp.isfinite(diagonal(cov)))
    whitener, weights = factorize(observed_block(seen, cov))
    used = (weights > 0) & ok
    z = jnp.where(used, jnp.sqrt(jnp.where(used, weights, 1)) * matmul(whitener, innovation), 0)
    nis = jnp.where(used.any(1), (z**2).sum(1), jnp.nan)
    z = jnp.where(used, z, jnp.nan)
    return z, nis, _sums(z, None, lags)


@functools.partial(jax.jit, static_argnames="lags")
def _diagnose(
    innovation: Array, cov: Array, mask: Array | None, weights: Array | None, ok: Array, lags: int
) -> Diagnostics:
    """In blocks of runs, so that nothing as large as the data is held besides the result."""

    def canonical(array: Array, axes: int) -> Any:
        """`array` with its runs first, and its last `axes` as steps, rows and columns."""
        shape = array.shape[array.ndim - axes :]
        return array.reshape(-1, *shape, *(1,) * (4 - axes))

    layout = Layout(len(ok) if ok.ndim else None, False, 1)
    arrays = innovation, cov, mask, None if weights is None else weights > 0, ok
    ranks = 2, 3, 2, 1, 0
    parts = [None if a is None else canonical(a, k) for a, k in zip(arrays, ranks, strict=True)]
    z, nis, run_sums = map_runs(layout, functools.partial(_standardize, lags), *parts)
    centre = jnp.nan_to_num(run_sums.total.sum(0) / run_sums.seen.sum(0))[None, None, ..., None]
    pooled = map_runs(layout, lambda z, centre: _sums(z, centre[0], lags), z[..., None], centre)
    by_run = z[..., 0], nis[..., 0], jax.vmap(_tests)(run_sums)
    z, nis, run_tests = jax.tree.map(layout.each_run, by_run)
    pooled_tests = _tests(jax.tree.map(lambda a: a.sum(0), pooled))
    return Diagnostics(z, nis, run_tests, pooled_tests, ok, lags)


def diagnose(filtered: Filtered, *, lags: int | None = None) -> Diagnostics:
    """Test whether a filter's standardised innovations, ``S^(−1/2) ν``, are white N(0, I).

    Args:
        filtered: What `filter` returned.
        lags: How many autocorrelations the Ljung–Box test uses; min(10, T / 5) by default.

    Returns:
        The standardised innovations, and tests on them for each run and pooled.

    References:
        Ljung and Box, On a measure of lack of fit in time series models (1978).
        Jarque and Bera, A test for normality of observations and regression residuals (1987).

    Examples:
        >>> nile = kf.models.local_level(Q=1469.1, R=15099.0)
        >>> kf.diagnose(kf.filter(nile, kf.datasets.nile().volume)).summary().splitlines()[-1]
        'Nothing looks wrong.'
    """
    if not isinstance(filtered, Filtered):
        raise ValueError(f"filtered is a {type(filtered).__name__}; expected kf.filter's result.")
    steps = filtered.innovation.shape[-2]
    lags = max(1, min(10, steps // 5)) if lags is None else read_count("lags", lags, 1)
    if lags >= max(steps, 2):
        raise ValueError(f"lags is {lags}; expected fewer than the {steps} steps.")
    fields = filtered.innovation, filtered.innovation_cov, filtered.mask, filtered.weights
    # The NaN that pads a shorter run counts as a gap.
    result = run_whole("diagnose", _diagnose, *map(padded, fields), filtered.ok, lags)
    by_step = {k: grouped_like(fields[0], getattr(result, k)) for k in ("standardized", "nis")}
    return with_fields(result, **by_step, _notes=filtered._notes)
