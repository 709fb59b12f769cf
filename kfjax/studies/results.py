"""What a Monte Carlo study returns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from kfjax.inputs.records import Record, describe, static
from kfjax.inputs.types import IndexLike
from kfjax.models.names import shown_names
from kfjax.reports.frames import frame
from kfjax.reports.text import Report, state_names, table
from kfjax.studies.verdict import Verdict, chi_square_bounds, judge


def _time_average(values: Any) -> np.ndarray:
    return np.asarray(values).mean(0)


class Study(Record):
    """An estimator's measured errors at each step, over the runs in which it did not fail.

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
        failed: How many of them were left out, for `ok` False or an error that is not finite.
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

    @property
    def nees_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square interval that holds `nees` at 95% of steps, if errors are Gaussian."""
        used = np.asarray(self.runs - self.failed, float)[..., None]
        return chi_square_bounds(used * np.asarray(self.degrees), used)

    def _verdict(self) -> Verdict:
        if self.mse.ndim != 2:
            raise ValueError(
                "This is a sweep; pick one study: jax.tree.map(lambda a: a[i], study)."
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
        columns = map(_time_average, (self.mse, self.variance, self.bias))
        rows = list(zip(state_names(names, self.mse.shape[-1]), *columns, strict=True))
        lines = [
            f"{int(self.runs)} runs of {len(self.mse)} steps; {int(self.failed)} failed.",
            table(("state", "MSE", "claimed", "bias"), rows),
        ]
        if np.isfinite(self.nees).all():
            low, high = self.nees_bounds
            inside = np.mean((low <= self.nees) & (self.nees <= high))
            lines.append(
                f"NEES {_time_average(self.nees):.4g}, against {_time_average(self.degrees):.4g}; "
                f"within its 95% bounds at {inside:.0%} of steps."
            )
        wrong = complaints and f"is not consistent. It {'; it '.join(complaints)}"
        verdict = wrong or doubt or "is consistent"
        return Report("\n".join([*lines, f"The estimator {verdict}."]))

    def to_frame(self, index: IndexLike | None = None, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each step; the arguments are those of an estimate's."""
        fields = ("mse", "mse_stderr", "bias", "variance")
        blocks = {"{}_" + name: getattr(self, name) for name in fields}
        names = shown_names(self, names, table=True)
        return frame(blocks | {"nees": self.nees[..., None]}, index, names)

    def __repr__(self) -> str:
        shown = {"runs": self.runs, "failed": self.failed, "mse": self.mse}
        return f"Study({', '.join(f'{k}={describe(v)}' for k, v in shown.items())})"


class Difference(Record):
    """One estimator's squared error less another's, on the runs in which neither failed.

    Attributes:
        mse: At each step, ``(T, n)``.
        stderr: Its standard error, which pairing makes much smaller than either estimator's.
        average: `mse` averaged over time, ``(n,)``.
        average_stderr: Its standard error, allowing for the correlation between steps.
    """

    mse: Float[Array, "T n"]
    stderr: Float[Array, "T n"]
    average: Float[Array, " n"]
    average_stderr: Float[Array, " n"]


class Comparison(Record, Mapping[str, Study]):
    """Several estimators on the same noise: a mapping from each one's name to its `Study`."""

    names: tuple[str, ...] = static()
    studies: tuple[Study, ...]
    differences: tuple[tuple[Difference, ...], ...]  # [i][j] is i less j, for j < i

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

    def difference(self, first: str, second: str) -> Difference:
        """The MSE of `first` less that of `second`."""
        i, j = self._position(first), self._position(second)
        if i == j:
            raise ValueError(f"first and second are both {first!r}; expected two estimators.")
        if j < i:
            return self.differences[i][j]
        other = self.differences[j][i]
        return Difference(-other.mse, other.stderr, -other.average, other.average_stderr)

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
        parts += [table((f"MSE less that of {self.names[0]}", "difference", "std. error"), rows)]
        return Report("\n\n".join(parts[: None if rows else -1]))

    def __repr__(self) -> str:
        return f"Comparison({', '.join(map(str, self.names))})"
