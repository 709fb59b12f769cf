"""The observed information, from differences of the gradient that the fit has already compiled.

As in `probing`, each free parameter's direction is made conjugate to those before it and measured
again at its own scale. The variance along a narrow valley thus keeps its digits. All arrays here
are NumPy's and lead with runs; a pooled fit has one.
"""

from typing import Any, NamedTuple

import numpy as np

from kfjax.learning.evaluation import Evaluator
from kfjax.learning.objective import Objective
from kfjax.learning.probing import curvature_reach

_TRIES = 12
_REDIRECTIONS = 8


class Measurement(NamedTuple):
    """A step along a direction, and what it did to the gradient."""

    step: np.ndarray
    change: np.ndarray
    bend: np.ndarray  # the change along the direction, times the step

    @property
    def width(self) -> np.ndarray:
        """A standard deviation along the direction; infinite unless the loss curves upwards."""
        return np.where(self.bend > 0, np.abs(self.step) / np.sqrt(self.bend), np.inf)


class Neighbourhood:
    """The loss about the estimate, as a function of a change in the free parameters."""

    def __init__(self, objective: Objective) -> None:
        self._evaluate, self._theta = Evaluator(objective), objective.zeros()
        self.dtype, self.size = objective.series.dtype, objective.zeros("degrees").shape[-1]
        self.runs = len(np.atleast_2d(self._theta))
        self.loss, self._slope = self.at(np.zeros((self.runs, self.size)))
        # In standard deviations: as short as rounding allows.
        self.reach = np.full(self.runs, 1e-3 if self.dtype.itemsize > 4 else 0.05)

    def at(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its gradient."""
        shift = shift.reshape(*self._theta.shape[:-1], -1).astype(self.dtype)
        result = self._evaluate(self._theta, shift)
        loss, slope = np.asarray(result.point.loss, float), np.asarray(result.slope, float)
        return loss.reshape(-1), np.where(np.isfinite(loss)[..., None], slope, np.nan).reshape(
            self.runs, -1
        )

    def _difference(self, direction: np.ndarray, step: np.ndarray) -> Measurement:
        change = self.at(step[:, None] * direction)[1] - self._slope
        return Measurement(step, change, step * (change * direction).sum(1))

    def central(self, direction: np.ndarray, forward: Measurement) -> Measurement:
        """`forward`, averaged with the step back wherever that is allowed."""
        back = self._difference(direction, -forward.step)
        change = np.where(
            np.isfinite(back.change), (forward.change - back.change) / 2, forward.change
        )
        return Measurement(forward.step, change, forward.step * (change * direction).sum(1))

    def search(self, direction: np.ndarray, step: np.ndarray, longest: Any = np.inf) -> Measurement:
        """The step, from this guess, over which the loss bends by about `reach` squared."""
        longest = np.minimum(longest, np.finfo(self.dtype).max ** 0.4)
        short, long = np.zeros(self.runs), np.full(self.runs, np.inf)
        done = ~direction.any(1) | ~np.isfinite(self.loss)
        for attempt in range(2 * _TRIES):
            result = self._difference(direction, step)
            factor, size = self.reach / np.sqrt(np.abs(result.bend)), np.abs(step)
            blocked = np.isnan(factor)
            done |= (factor > 0.5) & ((factor < 2) | (size >= longest) | (long < 1.1 * size))
            if done.all():
                break
            turn = blocked & (attempt == 0)  # against a boundary, perhaps, so try the other way
            short, long = (
                np.where(factor > 1, size, short),
                np.where((factor > 1) | turn, long, size),
            )
            guess = size * np.where(blocked, 0.01, np.clip(factor, 1e-4, 1e4))
            guess = np.where((guess <= short) | (guess >= long), np.sqrt(short * long), guess)
            step = np.where(
                done, step, np.where(turn, -step, np.sign(step) * np.minimum(guess, longest))
            )
        return result

    def is_quadratic(self, direction: np.ndarray, measured: Measurement) -> np.ndarray:
        """Whether twice the step bends four times as much. Along a curved ridge it is sixteen."""
        twice = self.central(direction, self._difference(direction, 2 * measured.step))
        return np.abs(twice.bend / measured.bend - 4) < 1.5


def standard_errors(near: Neighbourhood, axes: list[Measurement], free: np.ndarray) -> np.ndarray:
    """Of the `free` parameters, with the others held; NaN for one that a flat direction moves."""
    widths = np.stack([axis.width for axis in axes], 1)
    root = np.zeros((near.runs, near.size, near.size))  # rows of unit curvature, conjugate
    unidentified = ~free | np.isinf(widths)
    for k, measured in enumerate(axes):
        direction = np.eye(1, near.size, k) * ~unidentified[:, k : k + 1]
        pending, longest = direction.any(1), widths[:, k] * curvature_reach(near.dtype)
        for count in range(_REDIRECTIONS if pending.any() else 0):
            measured = near.central(direction, measured)
            overlaps = np.einsum("rij,rj->ri", root[:, :k], measured.change)
            left = measured.bend - (overlaps**2).sum(1)
            conjugate = (
                direction - np.einsum("ri,rij->rj", overlaps, root[:, :k]) / measured.step[:, None]
            )
            curved = measured.bend > near.reach**2 / 16
            again = pending & curved & (left < measured.bend / 4) & (count < _REDIRECTIONS - 1)
            firm = pending & curved & (left >= measured.bend / 4)
            if count and firm.any():
                firm &= near.is_quadratic(direction, measured)
            root[firm, k] = (conjugate * (measured.step / np.sqrt(left))[:, None])[firm]
            moved = np.abs(np.nan_to_num(conjugate, nan=1.0)) / widths
            unidentified |= (pending & ~firm & ~again)[:, None] & (
                moved > 0.01 * moved[:, k : k + 1]
            )
            if not (pending := again).any():
                break
            direction = np.where(pending[:, None], conjugate, 0)
            longer = np.clip(np.sqrt(measured.bend / np.abs(left)), 1, 1e3)
            measured = near.search(direction, np.where(pending, measured.step * longer, 1), longest)
    return np.where(unidentified, np.nan, np.sqrt((root**2).sum(1)))
