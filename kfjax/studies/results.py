"""What a Monte Carlo study returns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from kfjax.core.records import Record, amend, describe, static
from kfjax.core.text import Report, state_names, table
from kfjax.core.types import AnyArray
from kfjax.data.frames import frame
from kfjax.data.types import IndexLike
from kfjax.models.names import shown_names
from kfjax.studies.errors import Errors
from kfjax.studies.tables import By, Thresholds, as_frame, as_text, rows_of
from kfjax.studies.verdict import Verdict, chi_square_bounds, judge


class Study(Record):
    """An estimator's measured errors at each step, over the runs in which it gave an estimate.

    Attributes:
        mse: The mean squared error of each state, ``(T, n)``.
        mse_stderr: Its standard error.
        bias: The mean of the estimate less the truth, ``(T, n)``.
        bias_stderr: Its standard error.
        variance: The variance that the estimator claimed, ``(T, n)``; NaN if it claimed none.
        nees: The mean of ``eᵀ P⁻¹ e``, ``(T,)``; `degrees` for a consistent estimator.
        nees_stderr: Its standard error.
        degrees: The mean rank of the claimed covariance, ``(T,)``; usually n.
        runs: How many runs were simulated.
        failed: How many of them had `ok` False, or an error or a NEES that is not a number.
    """

    mse: Float[Array, "T n"]
    mse_stderr: Float[Array, "T n"]
    bias: Float[Array, "T n"]
    bias_stderr: Float[Array, "T n"]
    variance: Float[Array, "T n"]
    nees: Float[Array, " T"]
    nees_stderr: Float[Array, " T"]
    degrees: Float[Array, " T"]
    runs: Int[Array, ""]
    failed: Int[Array, ""]
    # The least and the greatest mean square, over the runs, of any one draw of the noise.
    _noise_power: Float[Array, " 2"] | None = None
    _switching: bool = static(default=False)  # whether the truth has modes
    _errors: tuple[Errors, ...] = ()  # of each group, and then of each metric
    _burn_in: int = static(default=0)
    _states: tuple[int, ...] | None = static(default=None)  # those of the truth, unless all
    _left_out: Int[Array, ""] | None = None  # None where all runs that failed were left out

    @property
    def left_out(self) -> Int[Array, ""]:
        """How many of the runs that failed gave no finite estimate, and so are in no mean."""
        return self.failed if self._left_out is None else self._left_out

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of its groups, and then of its metrics; if it has none, of its states."""
        return tuple(errors.name for errors in self._errors) or self._state_names()

    def _state_names(self) -> tuple[str, ...]:
        numbers = self._states or range(self.mse.shape[-1])
        return tuple(shown_names(self, None) or (f"x{i}" for i in numbers))

    def errors(self, group: str | None = None) -> Errors:
        """The RMSE, the tails and the lost tracks of a group of states, or of a metric.

        Args:
            group: Its name; the first by default. A state that is no group gives its RMSE alone.
        """
        group, states = self.groups[0] if group is None else group, self._state_names()
        if named := [errors for errors in self._errors if errors.name == group]:
            return named[0]
        if group not in states:
            raise ValueError(
                f"group is {group!r}; expected one of {', '.join(self.groups)}. Others are "
                "declared with monte_carlo(groups=) or metrics=."
            )
        i = states.index(group)
        mean, stderr = self.mse[..., i], self.mse_stderr[..., i]
        # However the steps are correlated, a mean of them spreads no more than they do on average.
        averages = mean[..., self._burn_in :].mean(-1), stderr[..., self._burn_in :].mean(-1)
        members = (self._states[i] if self._states else i,)
        figures = mean, stderr, self.runs, self.failed, *averages
        return Errors(group, members, self._burn_in, *figures, _left_out=self._left_out)

    @property
    def nees_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square interval that holds `nees` at 95% of steps, if errors are Gaussian."""
        used = np.asarray(self.runs - self.left_out, float)[..., None]
        return chi_square_bounds(used * np.asarray(self.degrees), used)

    def _time_average(self, values: AnyArray) -> np.ndarray:
        return np.asarray(values)[self._burn_in :].mean(0)

    def _verdict(self) -> Verdict:
        if self.mse.ndim != 2:
            raise ValueError(
                "This is a batch of studies; pick one study: jax.tree.map(lambda a: a[i], study)."
            )
        return judge(jax.device_get(self))

    @property
    def consistent(self) -> bool:
        """Whether the runs show that the errors match the claims; `summary` says why not."""
        return not any(self._verdict())

    def summary(self, names: Sequence[str] | None = None) -> Report:
        """The figures averaged over time and a verdict, as text; `names` are the states'."""
        names = shown_names(self, names)
        self = jax.device_get(self)  # where small operations compile nothing
        complaints, doubt = self._verdict()
        columns = map(self._time_average, (self.mse, self.variance, self.bias))
        rows = list(zip(state_names(names, self.mse.shape[-1]), *columns, strict=True))
        since = f" Averages are from step {self._burn_in} on." if self._burn_in else ""
        lines = [
            f"{int(self.runs)} runs of {len(self.mse)} steps; {int(self.failed)} failed.{since}",
            table(("state", "MSE", "claimed", "bias"), rows),
        ]
        if any(len(errors.states) != 1 for errors in self._errors):
            lines.append(as_text(rows_of(self, by="group"), leave_out=("nees", "runs")))
        if np.isfinite(self.nees).all():
            low, high = self.nees_bounds
            inside = np.mean((low <= self.nees) & (self.nees <= high))
            nees, degrees = map(self._time_average, (self.nees, self.degrees))
            lines.append(
                f"NEES {nees:.4g}, against {degrees:.4g}; "
                f"within its 95% bounds at {inside:.0%} of steps."
            )
        wrong = complaints and f"is not consistent. It {'; it '.join(complaints)}"
        verdict = wrong or doubt or "is consistent"
        return Report("\n".join([*lines, f"The estimator {verdict}."]))

    def to_frame(
        self,
        index: IndexLike | None = None,
        names: Sequence[str] | None = None,
        *,
        by: By | None = None,
        group: str | Sequence[str] | None = None,
        lost: Thresholds | None = None,
    ) -> Any:
        """A pandas table. By default it has a row for each step, and columns for each state.

        Args:
            index: Labels for those steps.
            names: Names for those states.
            by: As in `Comparison.to_frame`, whose tidy rows any of these three arguments gives.
            group: Likewise.
            lost: Likewise.
        """
        if by is None and group is None and lost is None:
            fields = ("mse", "mse_stderr", "bias", "variance")
            blocks = {"{}_" + name: getattr(self, name) for name in fields}
            names = shown_names(self, names, table=True)
            return frame(blocks | {"nees": self.nees[..., None]}, index, names)
        if index is not None or names is not None:
            raise ValueError(
                "index and names are for the table of states; drop by, group and lost."
            )
        return as_frame(rows_of(self, by or "group", group, lost))

    def __repr__(self) -> str:
        shown = {"runs": self.runs, "failed": self.failed, "mse": self.mse}
        return f"Study({', '.join(f'{k}={describe(v)}' for k, v in shown.items())})"


class Difference(Record):
    """One estimator's squared error less another's, on the runs in which both gave an estimate.

    Attributes:
        mse: At each step, ``(T, n)``; for a group or a metric, ``(T,)``.
        stderr: Its standard error, which pairing makes much smaller than either estimator's.
        average: `mse` averaged over the steps after the burn-in, ``(n,)`` or one number.
        average_stderr: Its standard error, allowing for the correlation between steps.
    """

    mse: Float[Array, "T ..."]
    stderr: Float[Array, "T ..."]
    average: Float[Array, "..."]
    average_stderr: Float[Array, "..."]


class Comparison(Record, Mapping[str, Study]):
    """Several estimators on the same noise: a mapping from each one's name to its `Study`."""

    names: tuple[str, ...] = static()
    studies: tuple[Study, ...]
    differences: tuple[tuple[Difference, ...], ...]  # [i][j] is i less j, for j < i
    _measured: tuple[tuple[Difference, ...], ...] = ()  # the same in the groups and the metrics

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise KeyError(f"There is no estimator {name!r}; expected one of {self.names}.")
        return self.names.index(name)

    def __getitem__(self, name: str) -> Study:
        return self.studies[self._position(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def difference(self, first: str, second: str, group: str | None = None) -> Difference:
        """The MSE of `first` less that of `second`: of each state, or of a `group` or a metric."""
        i, j = self._position(first), self._position(second)
        if i == j:
            raise ValueError(f"first and second are both {first!r}; expected two estimators.")
        gap = self.differences[max(i, j)][min(i, j)]
        if group is not None:
            columns = (study := self.studies[0])._state_names()
            if study.errors(group) in study._errors:
                gap, columns = self._measured[max(i, j)][min(i, j)], study.groups
            gap = jax.tree.map(lambda a: a[..., columns.index(group)], gap)
        return gap if j < i else amend(gap, mse=-gap.mse, average=-gap.average)

    def to_frame(
        self,
        *,
        by: By = "group",
        group: str | Sequence[str] | None = None,
        lost: Thresholds | None = None,
    ) -> Any:
        """A pandas table of tidy rows, for `to_latex` or seaborn.

        Args:
            by: A row for each estimator and "group"; or within those for each "step", or each
                "run". The manual lists their columns.
            group: Only this group or metric, or these.
            lost: A threshold, which adds the share of the runs that are lost; for several groups,
                a dict of thresholds by name.
        """
        return as_frame(rows_of(self, by, group, lost))

    def summary(self, names: Sequence[str] | None = None) -> Report:
        """Each estimator's summary, and how the others differ from the first, as text."""
        states = state_names(shown_names(self.studies[0], names), self.studies[0].mse.shape[-1])
        parts = [f"{name}: {study.summary(names)}" for name, study in self.items()]
        rows = [
            (f"{name}, {state}", *row)
            for name in self.names[1:]
            for gap in [self.difference(name, self.names[0])]
            for state, *row in zip(states, gap.average, gap.average_stderr, strict=True)
        ]
        rows += [
            (f"{name}, {errors.name}", gap.average, gap.average_stderr)
            for name in self.names[1:]
            for errors in self.studies[0]._errors
            if len(errors.states) != 1
            for gap in [self.difference(name, self.names[0], errors.name)]
        ]
        parts += [table((f"MSE less that of {self.names[0]}", "difference", "std. error"), rows)]
        return Report("\n\n".join(parts[: None if rows else -1]))

    def __repr__(self) -> str:
        return f"Comparison({', '.join(map(str, self.names))})"
