"""What estimators return."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.core import tuning
from kfjax.core.options import Options
from kfjax.core.records import Record, with_notes
from kfjax.data.arrays import ArrayLike
from kfjax.data.axes import PerStep, value_of
from kfjax.data.panels.panel import Panel
from kfjax.data.series import Series
from kfjax.data.types import IndexLike
from kfjax.methods.kalman.health import MEAN_LIMIT
from kfjax.methods.kalman.tables import estimate_frame
from kfjax.models.gaussian import (
    Gaussian,
    Unresolved,
    project_moments,
    roots_of,
    standard_deviation,
)
from kfjax.models.names import Names, position
from kfjax.models.places import Place, Placed
from kfjax.models.state_space import StateSpace
from kfjax.runtime.calls import Use
from kfjax.runtime.lazy import LazyRecord, output


class Estimate(LazyRecord):
    """An estimate of the state at each step. With many runs, `mean` and `ok` lead with runs.

    If the runs differ in length, each field that has steps is a `Ragged`.

    Attributes:
        mean: ``(T, n)``.
        cov: Error covariance, ``(T, n, n)``. It leads with runs only if the model or the mask
            differs between them, and broadcasts against `mean` either way.
        ok: False for a run that broke down; its numbers mean nothing.
        weights: Under a gate, what each step's reading counted for, ``(T,)``; otherwise None.
    """

    mean: Float[Array, "*runs T n"] = output("runs T n", use=Use.MEAN)
    cov: Float[Array, "*#runs T n n"] = output("#runs T n n")
    ok: Bool[Array, "*runs"] = output("runs")
    _unresolved: Unresolved | None = output("#runs T n n", default=None, kw_only=True)
    weights: Float[Array, "*runs T"] | None = output("runs T", default=None, kw_only=True)

    @classmethod
    def _known_fields(
        cls, model: StateSpace, series: Series, options: Options | None
    ) -> dict[str, Any]:
        fields: dict[str, Any] = {} if model._diffuse else {"_unresolved": None}
        fields |= {} if options and options.gate else {"weights": None}
        has_mask = "mask" in cls.__dataclass_fields__
        return fields | ({"mask": value_of(series.mask)} if has_mask else {})

    def _confirms(self, mean: Array, model: StateSpace, active: Array | None) -> Array:
        """For each run, whether another program's `mean` agrees with this at `active` steps."""
        gap = jnp.abs(model._state_space.minus(mean, self.mean, -1))
        # A state that is known exactly still has the rounding of the others.
        rounding = 64 * jnp.finfo(gap.dtype).eps * jnp.abs(self.mean).max((-2, -1), keepdims=True)
        near = gap <= MEAN_LIMIT * self._stored_std() + rounding
        near = near if active is None else near | ~jnp.broadcast_to(active, gap.shape)
        return near.all((-2, -1))

    def _stored_std(self) -> Array:
        """`std`, from the least that has to be stored for it."""
        return standard_deviation(self.cov, self.mean.shape)

    @property
    def std(self) -> Float[Array, "*runs T n"]:
        """Standard deviations, shaped like `mean`."""
        return self._stored_std() if self._waits("cov") else Estimate._stored_std(self)

    @property
    @with_own_transfers
    def rejected(self) -> Bool[Array, "*runs T"] | None:
        """True at the steps that a gate turned into gaps; None with no gate."""
        return None if self._gate_weights is None else self._gate_weights == 0

    @property
    def _gate_weights(self) -> Array | None:
        return self.weights

    def project(self, L: ArrayLike | PerStep | str) -> "Estimate":
        """The estimate of ``z = L x``.

        Args:
            L: ``(k, n)``, or a `PerStep` of such; a vector is one row. Or the name of a state.
        """
        size, names = self.mean.shape[-1], None
        if isinstance(L, str):
            L, names = np.eye(size)[position("L", L, self, size)], Names((L,), chosen=True)
        moments = project_moments(L, self.mean, self.cov, self._unresolved)
        projected = Estimate(**moments, ok=self.ok, weights=self._gate_weights)
        return with_notes(projected, names=names, labels=self._notes.labels)

    def to_frame(
        self,
        index: IndexLike | Panel | None = None,
        names: Sequence[str] | None = None,
        *,
        level: float | None = None,
        gaps: bool = False,
    ) -> Any:
        """A table of the means and `std`, with a row for each step of each run.

        Args:
            index: What `from_frame` returned: the table is then in that library, with a row for
                each reading, and with its ids and times. Otherwise it is pandas', with these labels
                for the steps, such as the data's own index. A forecast continues either.
            names: Names for the states; by default those that you gave the model's.
            level: Add the ends of intervals that hold this share, such as 0.95.
            gaps: Add rows for the regular steps that the data had no row for, or a wide table no
                value. A timed model's filter or smoother is run again for those.
        """
        return estimate_frame(self, index, names, level, gaps, ahead=isinstance(self, Forecast))


class Filtered(Estimate):
    """x[t] given y[0..t], and what the filter found on the way.

    Attributes:
        predicted_mean: x[t] given y[0..t−1], ``(T, n)``.
        predicted_cov: Its covariance, ``(T, n, n)``.
        innovation: y[t] less its prediction, ``(T, m)``; 0 at a gap.
        innovation_cov: Its covariance, ``(T, m, m)``; at a gap, what it would have been.
        gain: K in ``mean = predicted_mean + K innovation``, ``(T, n, m)``.
        log_likelihood: One number for each run.
        next: The prior for the step after the last, for `prior=`. It knows its `step`, and from
            a table its `time` and its `ids`.
        mask: True where y was observed; None if it was everywhere.
    """

    predicted_mean: Float[Array, "*runs T n"] = output("runs T n", use=Use.DETAIL)
    predicted_cov: Float[Array, "*#runs T n n"] = output("#runs T n n", use=Use.DETAIL)
    innovation: Float[Array, "*runs T m"] = output("runs T m", use=Use.DETAIL)
    innovation_cov: Float[Array, "*#runs T m m"] = output("#runs T m m", use=Use.DETAIL)
    gain: Float[Array, "*#runs T n m"] = output("#runs T n m", use=Use.DETAIL)
    log_likelihood: Float[Array, "*runs"] = output("runs")
    next: Gaussian = output("runs n", "#runs n n", "#runs n n", "#runs n n")
    mask: Bool[Array, "*#runs T m"] | None
    # Of a large model, so that `std` need not store `cov`.
    _variances: Float[Array, "*#runs T n"] | None = output("#runs T n", default=None, kw_only=True)

    @classmethod
    def _known_fields(
        cls, model: StateSpace, series: Series, options: Options | None
    ) -> dict[str, Any]:
        fields = super()._known_fields(model, series, options)
        return fields if model.state_size > tuning.FEW_STATES else fields | {"_variances": None}

    def _stored_std(self) -> Array:
        if self._variances is None:
            return super()._stored_std()
        return roots_of(self._variances, self.mean.shape)


class Smoothed(Estimate):
    """x[t] given all of y.

    Attributes:
        cross_cov: Row t is cov(x[t], x[t+1]) given y, ``(T − 1, n, n)``.
        log_likelihood: One number for each run.
    """

    cross_cov: Float[Array, "*#runs T-1 n n"] = output("#runs T n n", use=Use.DETAIL)
    log_likelihood: Float[Array, "*runs"] = output("runs")


class Mixture(Record, Placed):
    """A belief about the state and the mode at one step, from which `imm` goes on.

    Attributes:
        means: Of the state in each mode, ``(modes, n)``.
        covs: Its covariances, ``(modes, n, n)``.
        log_probabilities: Of each mode, ``(modes,)``. As logarithms, none is rounded to zero.
        step: The index t of its step, from which `imm` goes on counting.
        ok: False if the filter that it comes from had failed.
    """

    means: Float[Array, "*runs modes n"]
    covs: Float[Array, "*runs modes n n"]
    log_probabilities: Float[Array, "*runs modes"]
    step: Int[Array, "*runs"]
    ok: Bool[Array, "*runs"]
    _place: Place | None = dataclasses.field(default=None, init=False)

    @property
    def probabilities(self) -> Float[Array, "*runs modes"]:
        """The probability of each mode, ``(modes,)``."""
        return jnp.exp(self.log_probabilities)


_AXES_OF_A_MIXTURE = "runs modes n", "runs modes n n", "runs modes", "runs", "runs"


class ModeEstimate(Estimate):
    """x[t] given y[0..t], over all the modes of a switching system.

    Attributes:
        probabilities: Of each mode given y[0..t], ``(T, modes)``.
        log_likelihood: One number for each run.
        next: The prior for the step after the last, for `imm(prior=...)`.
    """

    probabilities: Float[Array, "*runs T modes"] = output("runs T modes")
    log_likelihood: Float[Array, "*runs"] = output("runs")
    next: Mixture | None = output(*_AXES_OF_A_MIXTURE, default=None, kw_only=True)


class Likelihood(LazyRecord):
    """What `log_likelihood` computes."""

    log_likelihood: Float[Array, "*runs"] = output("runs", use=Use.MEAN)

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        return jnp.isfinite(self.log_likelihood)


class Innovation(Record):
    """How a reading compares with its prediction. With many readings, each leads with that axis.

    Attributes:
        innovation: y less its prediction, ``(m,)``; 0 at a gap.
        cov: Its covariance S, ``(m, m)``, of all sensors.
        nis: ``νᵀ S⁻¹ ν`` over the observed sensors: chi-square, with as many degrees of freedom.
        log_likelihood: The log-density of the observed y.
        ok: False if the computation broke down.
    """

    innovation: Float[Array, "*runs m"]
    cov: Float[Array, "*#runs m m"]
    nis: Float[Array, "*runs"]
    log_likelihood: Float[Array, "*runs"]
    ok: Bool[Array, "*runs"]


class Forecast(Estimate):
    """The states and observations after the last step, given all of y.

    Attributes:
        y_mean: The forecast of y, ``(steps, m)``.
        y_cov: Its covariance, sensor noise included, ``(steps, m, m)``.
    """

    y_mean: Float[Array, "*runs T m"] = output("runs T m")
    y_cov: Float[Array, "*#runs T m m"] = output("#runs T m m")

    @property
    def y(self) -> "Forecast":
        """The forecast of y as the estimate, with its own `std` and `to_frame`."""
        sensors = Forecast(self.y_mean, self.y_cov, self.ok, self.y_mean, self.y_cov)
        return with_notes(sensors, labels={**self._notes.labels, "sensors": True})


class Explanation(Estimate):
    """The least-squares reading of y: the cheapest start and disturbances that reproduce it.

    Attributes:
        w: The process disturbance at each step, ``(T, q)``.
        v: The sensor error at each step, ``(T, m)``.
        latency: The cost of the start and of w, one number for each run.
        misfit: The cost of v.
    """

    w: Float[Array, "*runs T q"] = output("runs T q")
    v: Float[Array, "*runs T m"] = output("runs T m")
    latency: Float[Array, "*runs"] = output("runs")
    misfit: Float[Array, "*runs"] = output("runs")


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

    cov: Float[Array, "*runs T n n"]
    predicted_cov: Float[Array, "*runs T n n"]
    innovation_cov: Float[Array, "*runs T m m"]
    gain: Float[Array, "*runs T n m"]
    predictor_gain: Float[Array, "*runs T n m"]
    ok: Bool[Array, "*runs"]

    @property
    def std(self) -> Float[Array, "*runs T n"]:
        """Standard deviations after the update, ``(T, n)``."""
        return standard_deviation(self.cov)


class SteadyState(Record):
    """The limits of a filter's covariances and gains. Each leads with runs for a `PerRun` model.

    Attributes:
        cov: Error covariance, ``(n, n)``; in discrete time, after the update.
        gain: K of the update, or L of the Kalman–Bucy filter, ``(n, m)``.
        ok: False if there is no stabilising solution; the rest is then NaN.
        predicted_cov: Covariance before the update; None in continuous time.
        predictor_gain: The observer's L, ``F K + G C S⁻¹``; None in continuous time.
    """

    cov: Float[Array, "*runs n n"]
    gain: Float[Array, "*runs n m"]
    ok: Bool[Array, "*runs"]
    predicted_cov: Float[Array, "*runs n n"] | None = None
    predictor_gain: Float[Array, "*runs n m"] | None = None

    @property
    def std(self) -> Float[Array, "*runs n"]:
        """Standard deviations, ``(n,)``."""
        return standard_deviation(self.cov)


class ContinuousFiltered(Estimate):
    """The Kalman–Bucy estimate at each of the times.

    Attributes:
        gain: ``L = (P Hᵀ + G C) R⁻¹`` at each time, ``(T, n, m)``.
    """

    gain: Float[Array, "*#runs T n m"] = output("#runs T n m", use=Use.DETAIL)


class RiccatiFlow(Record):
    """The Kalman–Bucy filter's covariance and gain. Each leads with runs if any field does.

    Attributes:
        cov: ``(T, n, n)``.
        gain: ``(T, n, m)``.
        ok: False if the flow broke down.
    """

    cov: Float[Array, "*runs T n n"]
    gain: Float[Array, "*runs T n m"]
    ok: Bool[Array, "*runs"]

    @property
    def std(self) -> Float[Array, "*runs T n"]:
        """Standard deviations, ``(T, n)``."""
        return standard_deviation(self.cov)
