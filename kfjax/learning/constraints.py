"""Structures for the bounded parameters of time series."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import static
from kfjax.data.arrays import namespace
from kfjax.learning.structures import Structure, along_each


def _squash(free: Array) -> Array:
    """Map the line onto (−1, 1). Unlike tanh it nears the ends slowly, so a fit can come back."""
    return free / jnp.sqrt(1 + free * free)


def _stretch(inside: Any) -> Any:
    """The inverse of `_squash`, as far out as rounding leaves its first digit alone."""
    xp = namespace(inside)
    least = (10 * float(xp.finfo(inside.dtype).eps)) ** (2 / 3)
    return inside / xp.sqrt(xp.maximum((1 - inside) * (1 + inside), least))


def partial_autocorrelations(ar: Any) -> Any:
    """Of an autoregression, which is stationary if all lie in (−1, 1)."""
    xp, found = jnp if is_traced(ar) else np, []
    while len(ar):
        found.append(last := ar[-1])
        ar = (ar[:-1] + last * ar[-2::-1]) / (1 - last * last)
    return xp.stack(found[::-1])


def _autoregression(partials: Any) -> Any:
    """Durbin and Levinson's recursion, the inverse of `partial_autocorrelations`."""
    xp, ar = jnp if is_traced(partials) else np, partials[:1]
    for k in range(1, len(partials)):
        ar = xp.concatenate([ar - partials[k] * ar[::-1], partials[k : k + 1]])
    return ar


class Bounded(Structure):
    """Values whose θ is squashed between limits."""

    def unbounded(self, entries: Any) -> Any:
        """What is squashed to give the value whose `entries` are along the first axis."""
        raise NotImplementedError


class BetweenLimits(Bounded):
    """Values strictly between two limits."""

    low: float = static()
    high: float = static()

    def value(self, theta: Array) -> Array:
        """The value at θ."""
        centre, radius = (self.high + self.low) / 2, (self.high - self.low) / 2
        return centre + radius * _squash(self.unbounded(self.start) + self.change(theta))

    def unbounded(self, entries: Any) -> Any:
        """See `Bounded.unbounded`."""
        return _stretch((entries - (self.high + self.low) / 2) / ((self.high - self.low) / 2))

    def edges(self, value: np.ndarray) -> list:
        """See `Structure.edges`."""
        return along_each(np.minimum(value - self.low, self.high - value).ravel())

    def positive_entries(self) -> np.ndarray:
        """See `Structure.positive_entries`."""
        return np.full(self.start.shape, self.low >= 0)


class StablePolynomial(Bounded):
    """Coefficients c for which ``1 − sign Σ c zᵏ`` has its roots outside the unit circle."""

    sign: int = static()

    def value(self, theta: Array) -> Array:
        """The value at θ."""
        partials = _squash(self.unbounded(self.start.ravel()) + theta)
        return self.change(self.sign * _autoregression(partials))

    def unbounded(self, entries: Any) -> Any:
        """See `Bounded.unbounded`."""
        return _stretch(partial_autocorrelations(self.sign * entries))

    def edges(self, value: np.ndarray) -> list:
        """A partial autocorrelation may reach ±1. The coefficients are linear in each."""
        partials = partial_autocorrelations(self.sign * value.ravel())
        steps = (
            _autoregression(partials + e) - _autoregression(partials) for e in np.eye(value.size)
        )
        return [(step, 1 - abs(r), step != 0) for step, r in zip(steps, partials, strict=True)]


class Simplex(Structure):
    """Rows that sum to one. Zeros stay, and one entry of each is what the free `entries` leave."""

    entries: tuple[int, ...] = static()
    remainders: tuple[int, ...] = static()  # for each of `entries`, that of its row

    @property
    def degrees(self) -> int:
        """The number of free parameters."""
        return len(self.entries)

    def _basis(self) -> np.ndarray:
        eye = np.eye(self.start.size, dtype=self.start.dtype)
        return eye[list(self.entries)] - eye[list(self.remainders)]

    def value(self, theta: Array) -> Array:
        """The value at θ."""
        growth = jnp.exp((theta[:, None] * (self._basis() > 0)).sum(0))
        weights = self.start * growth.reshape(self.start.shape)
        return weights / weights.sum(-1, keepdims=True)

    def change(self, natural: Array) -> Array:
        """See `Structure.change`."""
        return (natural[:, None] * self._basis()).sum(0).reshape(self.start.shape)

    def errors(self, natural: np.ndarray) -> np.ndarray:
        """That of a remainder of several would need their correlations, so it is NaN."""
        errors = np.zeros(self.start.size)
        errors[list(self.entries)] = errors[list(self.remainders)] = natural
        errors[np.bincount(self.remainders, minlength=errors.size) > 1] = np.nan
        return errors.reshape(self.start.shape)

    def edges(self, value: np.ndarray) -> list:
        """See `Structure.edges`."""
        flat = value.ravel()
        return along_each(np.minimum(flat[list(self.entries)], flat[list(self.remainders)]))

    def positive_entries(self) -> np.ndarray:
        """See `Structure.positive_entries`."""
        return np.ones(self.start.shape, bool)


def simplex(name: str, start: Any) -> Simplex:
    """The structure of chances that start so."""
    rows = (np.ones(start.shape) if is_traced(start) else np.asarray(start)).reshape(
        -1, start.shape[-1]
    )
    remainders = (np.arange(len(rows)) * rows.shape[1] + rows.argmax(1)).repeat(rows.shape[1])
    free = np.flatnonzero((rows.ravel() > 0) & (np.arange(rows.size) != remainders))
    if not len(free):
        raise ValueError(
            f"{name} starts with only zeros and ones, which stay; start it in between."
        )
    return Simplex(start, tuple(free.tolist()), tuple(remainders[free].tolist()))
