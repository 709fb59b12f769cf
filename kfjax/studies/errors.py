"""The errors of one group of states, or one metric, as a paper reports them."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, amend, describe, static
from kfjax.data.arrays import ArrayLike, namespace, read_array, read_count, read_level, read_number
from kfjax.data.types import ScalarLike
from kfjax.studies import intervals
from kfjax.studies.intervals import Interval
from kfjax.studies.tally import Tally, at_ranks, runs_over, worst_runs


class Errors(Record):
    """An estimator's errors in a group of states, or by a metric of your own.

    A run's *score* is its RMS error after the burn-in, or its metric averaged likewise. A run with
    no finite estimate has an infinite score, so it is lost, and among the worst. Means leave it
    out. Any other run counts with its own errors, even if its `ok` is False.

    Attributes:
        name: Of the group or the metric.
        states: The truth's states that are in the group; none for a metric.
        burn_in: The steps that averages over time leave out.
        mean: Of the squared error, summed over the group, or of the metric, ``(T,)``. A metric
            that gives one number for a run has it at every step.
        stderr: Its standard error.
        runs: How many runs were simulated.
        failed: How many of them failed; for a metric, how many gave it no finite value.
    """

    name: str = static()
    states: tuple[int, ...] = static()
    burn_in: int = static()
    mean: Float[Array, " T"]
    stderr: Float[Array, " T"]
    runs: Int[Array, ""]
    failed: Int[Array, ""]
    _average: Float[Array, ""]  # over time, before any root
    _average_stderr: Float[Array, ""]
    _tally: Tally | None = None  # likewise; None if single runs were not scored
    _left_out: Int[Array, ""] | None = None  # None where all runs that failed were left out

    @property
    def left_out(self) -> Int[Array, ""]:
        """How many runs have no finite score, and so are in no mean."""
        return self.failed if self._left_out is None else self._left_out

    def _mse(self) -> Array:
        if not self.states:
            raise AttributeError(f"{self.name!r} is a metric, which has no RMSE; read mean.")
        return self.mean

    @property
    def rmse(self) -> Float[Array, " T"]:
        """The root of the mean squared error at each step."""
        return self._mse() ** 0.5

    @property
    def rmse_stderr(self) -> Float[Array, " T"]:
        """The standard error of `rmse`."""
        return self.stderr / namespace(self.mean).where(self._mse() > 0, 2 * self.rmse, 1)

    def _on_host(self) -> Any:
        if is_traced(self) or np.ndim(self.runs):
            raise ValueError(
                "These errors are traced or batched; take the study out of jit, and pick one: "
                "jax.tree.map(lambda a: a[i], study). rmse, mean and stderr work as they are."
            )
        return jax.device_get(self)

    def _scores(self) -> tuple[Tally, int]:
        """The tally in the error's own units, and the number of runs."""
        host = self._on_host()
        if host._tally is None:
            raise ValueError(
                f"This study did not score {self.name!r} run by run; run it with "
                f"groups={{{self.name!r}: {list(self.states)}}}."
            )
        scores = {name: getattr(host._tally, name) for name in ("first", "worst")}
        power = 0.5 if self.states else 1
        scaled = {name: a.astype(float) ** power for name, a in scores.items() if a is not None}
        return amend(host._tally, **scaled), int(host.runs)

    def _band(self) -> np.ndarray:
        """The RMSE, or the metric's mean, at each step; and the ends of its 95% interval."""
        host = self._on_host()
        reach = intervals.student(int(host.runs - host.left_out), 0.025) * host.stderr.astype(float)
        band = np.stack([host.mean, host.mean - reach, host.mean + reach])
        return np.sqrt(np.maximum(band, 0)) if self.states else band

    def _mean_interval(self, level: float) -> Interval:
        host, tail = self._on_host(), read_level(level)
        sample = np.zeros(0) if host._tally is None else host._tally.first
        moments = float(host._average), float(host._average_stderr), int(host.runs - host.left_out)
        return intervals.of_a_mean(*moments, sample, tail)

    def average(self, level: float = 0.95) -> Interval:
        """The root of the MSE over all runs and the steps after the burn-in; or the metric's mean.

        Args:
            level: The chance that the interval holds the true figure.
        """
        interval = self._mean_interval(level)
        interval = intervals.of_a_root(interval) if self.states else interval
        return dataclasses.replace(interval, left_out=int(self.left_out))

    @property
    def precision(self) -> float:
        """How far the 95% interval of the average MSE, or metric, reaches, as a share of it."""
        value, low, high = self._mean_interval(0.95)
        reach = max(high - value, value - low)
        return reach and (reach / abs(value) if value else math.inf)

    def quantile(self, q: ArrayLike) -> Any:
        """A quantile of the runs' scores, as `numpy.quantile` gives it; failed runs are infinite.

        Args:
            q: A share of the runs from 0 to 1, such as 0.5 for the median; or an array of them.
        """
        (tally, runs), shares = self._scores(), np.asarray(read_array("q", q), float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError(f"q is {q!r:.60}; expected shares from 0 to 1, such as 0.5.")
        place = shares * (runs - 1)
        low, high = (at_ranks(tally, runs, end(place).astype(int)) for end in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            return np.where(low == high, low, low + place % 1 * (high - low))[()]

    def lost(self, threshold: ScalarLike, level: float = 0.95) -> Interval:
        """The share of the runs whose score is over a threshold, or is not finite.

        Args:
            threshold: In the units of the group's states, or of the metric.
            level: The chance that the interval holds the true share.
        """
        if math.isnan(limit := read_number("threshold", threshold)):
            raise ValueError("threshold is nan; expected one number.")
        tally, runs = self._scores()
        over = runs_over(tally, runs, min(float(limit), float(np.finfo(float).max)))
        return intervals.of_a_share(*over, runs, read_level(level))

    def worst(self, k: int = 1) -> Int[np.ndarray, " k"]:
        """The numbers of the runs with the highest scores, worst first, for `simulate(runs=)`.

        Args:
            k: How many. Of a study with fewer runs, you get them all.
        """
        tally, runs = self._scores()
        if min(read_count("k", k, 1), runs) > len(ranked := worst_runs(tally)):
            raise ValueError(f"k is {k}; expected at most {len(ranked)}, as no more are kept.")
        return ranked[:k]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.runs):
            return f"Errors({self.name!r}, mean={describe(self.mean)})"
        kind = "RMSE" if self.states else "mean"
        return f"Errors({self.name!r}, {int(self.runs)} runs, {kind} {self.average()})"
