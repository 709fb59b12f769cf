"""What estimators return."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from kfjax.inputs.records import Record
from kfjax.models.gaussian import Gaussian, project_moments, standard_deviation
from kfjax.reports.frames import continue_index, frame


class Estimate(Record):
    """An estimate of the state at each step. With many runs, `mean` and `ok` lead with runs.

    Attributes:
        mean: ``(T, n)``.
        cov: Error covariance, ``(T, n, n)``. It leads with runs only if the model or the mask
            differs between them, and broadcasts against `mean` either way.
        ok: False for a run that broke down; its numbers mean nothing.
    """

    mean: Array
    cov: Array
    ok: Array

    @property
    def std(self) -> Array:
        """Standard deviations, shaped like `mean`."""
        return standard_deviation(self.mean, self.cov)

    def project(self, L: Any) -> "Estimate":
        """The estimate of ``z = L x``, for L of shape ``(k, n)``; a vector is one row."""
        return Estimate(*project_moments(L, self.mean, self.cov), self.ok)

    def to_frame(self, index: Any = None, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each step (of each run), and means and `std` as columns.

        Args:
            index: Labels for the steps, such as the data's own index.
            names: Names for the states.
        """
        return frame({"{}": self.mean, "{}_std": self.std}, index, names)


class Filtered(Estimate):
    """x[t] given y[0..t], and what the filter found on the way.

    Attributes:
        predicted_mean: x[t] given y[0..t−1], ``(T, n)``.
        predicted_cov: Its covariance, ``(T, n, n)``.
        innovation: y[t] less its prediction, ``(T, m)``; 0 at a gap.
        innovation_cov: Its covariance, ``(T, m, m)``; at a gap, what it would have been.
        gain: K in ``mean = predicted_mean + K innovation``, ``(T, n, m)``.
        log_likelihood: One number for each run.
        next: The prior for the step after the last, for `filter(prior=...)`.
        mask: True where y was observed; None if it was everywhere.
    """

    predicted_mean: Array
    predicted_cov: Array
    innovation: Array
    innovation_cov: Array
    gain: Array
    log_likelihood: Array
    next: Gaussian
    mask: Array | None


class Smoothed(Estimate):
    """x[t] given all of y.

    Attributes:
        cross_cov: Row t is cov(x[t], x[t+1]) given y, ``(T − 1, n, n)``.
        log_likelihood: One number for each run.
    """

    cross_cov: Array
    log_likelihood: Array


class Forecast(Estimate):
    """The states and observations after the last step, given all of y.

    Attributes:
        y_mean: The forecast of y, ``(steps, m)``.
        y_cov: Its covariance, sensor noise included, ``(steps, m, m)``.
    """

    y_mean: Array
    y_cov: Array

    @property
    def y(self) -> "Forecast":
        """The forecast of y as the estimate, with its own `std` and `to_frame`."""
        return Forecast(self.y_mean, self.y_cov, self.ok, self.y_mean, self.y_cov)

    def to_frame(self, index: Any = None, names: Sequence[str] | None = None) -> Any:
        """A pandas table. `index` is the regular index of the past data, and is continued."""
        steps = self.mean.shape[-2]
        return super().to_frame(None if index is None else continue_index(index, steps), names)


class Explanation(Estimate):
    """The least-squares reading of y: the cheapest start and disturbances that reproduce it.

    Attributes:
        w: The process disturbance at each step, ``(T, q)``.
        v: The sensor error at each step, ``(T, m)``.
        latency: The cost of the start and of w, one number for each run.
        misfit: The cost of v.
    """

    w: Array
    v: Array
    latency: Array
    misfit: Array
