"""Whether an estimator's errors are as large as it claims: yes, no, or the runs cannot say.

Each state's squared error and the NEES are tested at each step. A chi-square bound is exact for
Gaussian errors and too narrow for others, so a complaint also needs evidence that holds for any
tails. But a margin that grows with the errors' own spread lets a few wild runs excuse themselves.
So an excess is excused only as far as the noise that was drawn can explain it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from kfjax.studies.intervals import student

FALSE_ALARM = 1e-3
FEWEST_RUNS = 10
_SPREAD_ALLOWED = 3  # times a chi-square's, for errors that modes or curvature make heavy-tailed
_MOST_EXCUSED = 5  # times the claims, on average over the steps, however wild the noise was
_POWER_IF_UNKNOWN = (0.5, 3.0)  # for a study of an earlier release, which did not record it


class Verdict(NamedTuple):
    """What is wrong; or if nothing is, why the estimator still cannot be cleared."""

    complaints: list[str]
    doubt: str | None = None


def chi_square_bounds(degrees: Any, count: Any, level: float = 0.95) -> tuple[Any, Any]:
    """The central interval of a chi-square with `degrees` degrees of freedom, over `count`."""
    degrees, tail = np.asarray(degrees, float), (1 - level) / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        low, high = (special.chdtri(degrees, p) / np.asarray(count) for p in (1 - tail, tail))
    return low, high


def evidence_of_excess(mean: Any, stderr: np.ndarray, claimed: np.ndarray, runs: int) -> np.ndarray:
    """The log-likelihood ratio against a mean of `claimed`, for values from 0 up with any tails.

    Of all samples with this mean and spread, the least telling has k equal values and zeros. The
    ratio is then that of k successes in so many `runs`, as in Hoeffding's bound (Probability
    inequalities for sums of bounded random variables, 1963).
    """
    share = np.fmax(1 / (1 + (runs - 1) * (stderr / mean) ** 2), 1 / runs)
    expected = share * claimed / mean
    divergence = special.rel_entr(share, expected) + special.rel_entr(1 - share, 1 - expected)
    return np.where(mean > claimed, runs * divergence, 0)


class _Tests(NamedTuple):
    """What the tests at all steps share."""

    runs: int
    tail: float  # the chance of a false alarm in each
    weakest: float  # the mean square of any one draw of the noise, over the runs
    strongest: float
    switching: bool

    def margin(self, stderr: np.ndarray) -> Any:
        return np.float64(student(self.runs, self.tail)) * stderr  # in float64 for any study

    def bounds(self, degrees: np.ndarray | float) -> tuple[Any, Any]:
        return chi_square_bounds(self.runs * degrees, self.runs * degrees, 1 - 2 * self.tail)

    def too_high(
        self, mean: np.ndarray, stderr: np.ndarray, claimed: np.ndarray, degrees: np.ndarray | float
    ) -> bool:
        certain = evidence_of_excess(mean, stderr, claimed, self.runs) > -np.log(self.tail)
        certain |= mean > claimed + self.margin(stderr)
        return bool((certain & (mean > claimed * self.bounds(degrees)[1])).any())

    def too_low(
        self, mean: np.ndarray, stderr: np.ndarray, claimed: np.ndarray, degrees: Any
    ) -> bool:
        """Whether a mean is too low, though heavy tails keep much variance in draws that most lack.

        A rare mode does too. The runs may all but miss it at one step, but not at every step.
        """
        if self.switching:
            mean, stderr, claimed, degrees = (
                np.mean(a, 0) if np.ndim(a) else a for a in (mean, stderr, claimed, degrees)
            )
        below = self.bounds(degrees)[0]
        least = claimed * np.minimum(below, self.weakest * np.sqrt(below))
        least = np.fmin(least, claimed - self.margin(stderr))
        return bool((np.isfinite(claimed) & (mean < least)).any())

    def unexplained(self, nees: np.ndarray, degrees: np.ndarray) -> bool:
        """Whether the NEES is too high at a step; or on average, which spreads less than a step."""
        allowed = 1 + _SPREAD_ALLOWED * (self.bounds(degrees)[1] - 1)
        overall = self._replace(tail=FALSE_ALARM / 4).bounds(degrees.mean())[1]
        excused = min(self.strongest, _MOST_EXCUSED)
        at_a_step = (nees > self.strongest * degrees * allowed).any()
        return bool(at_a_step or nees.mean() > excused * degrees.mean() * overall)


def judge(study: Any) -> Verdict:
    """The verdict on a `Study` of NumPy arrays."""
    used = int(study.runs - study.left_out)
    rounding = np.finfo(study.mse.dtype).eps * 1e3 * study.mse.max()
    figures = study.mse, study.variance, study.nees, study.degrees
    mse, variance, nees, degrees = (np.asarray(a, float) for a in figures)
    if used < 2 or not np.isfinite(variance).any():
        return Verdict([], "cannot be judged, without covariances from at least two runs")
    recorded = study._noise_power is not None and np.isfinite(study._noise_power).all()
    weakest, strongest = study._noise_power if recorded else _POWER_IF_UNKNOWN
    # Bonferroni's correction needs no independence.
    tail = FALSE_ALARM / (2 * mse.size + nees.size) / 2
    # If no draw reached its variance, the sampler is at fault, which excuses nothing.
    weakest, strongest = float(weakest / min(strongest, 1)), max(float(strongest), 1)
    tests = _Tests(used, tail, weakest, strongest, study._switching)
    omitted = f", of which the figures leave out {int(study.left_out)}" if study.left_out else ""
    with np.errstate(all="ignore"):
        normalized = nees, study.nees_stderr, degrees, degrees
        high = tests.too_high(mse, study.mse_stderr, variance + rounding, 1)
        low = tests.too_low(mse, study.mse_stderr, variance - rounding, 1)
        biased = (np.abs(study.bias) > tests.margin(study.bias_stderr) + rounding**0.5).any()
        findings = {
            "is overconfident: its errors are larger than it claims": high
            or tests.too_high(*normalized),
            "is underconfident: its errors are smaller than it claims": low
            or tests.too_low(*normalized),
            "is biased": biased,
            f"failed in {int(study.failed)} runs{omitted}": study.failed > 0,
        }
        unexplained = tests.unexplained(nees, degrees)
    doubt = None
    if unexplained:
        doubt = (
            "cannot be judged from these runs: the NEES is too high for Gaussian errors, but too "
            "few runs show it to tell a fault from a heavy tail. Use more runs"
        )
    elif used < FEWEST_RUNS:
        doubt = f"cannot be judged from {used} runs; use at least {FEWEST_RUNS}"
    return Verdict([finding for finding, holds in findings.items() if holds], doubt)
