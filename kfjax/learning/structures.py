"""Structures: how a vector θ, free of constraints and zero at the start, gives a value."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import dense_matmul, psd_root
from kfjax.core.records import Record, static
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace, namespace_for


class Family(Record):
    """A starting value, and the family of values around it that a fit may reach."""

    start: Any

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.degrees

    @property
    def degrees(self) -> int:
        """The number of free parameters."""
        return int(self.start.size)

    def value(self, theta: Array) -> Array:
        """The value at θ."""
        raise NotImplementedError

    def change(self, natural: Array) -> Array:
        """The change in the value for a step in its free parameters, in which it is linear."""
        return natural.reshape(self.start.shape)

    def errors(self, natural: np.ndarray) -> np.ndarray:
        """The standard errors of the value's entries, from those of the free parameters."""
        return np.abs(self.change(natural))  # type: ignore[arg-type]

    def coordinates(self, value: np.ndarray) -> np.ndarray:
        """The free parameters of `value`."""
        numbers: Any = np.arange(1, self.degrees + 1)
        labels, places = np.unique(np.asarray(self.change(numbers)), return_index=True)
        return np.ravel(value)[places[labels > 0]]

    def edges(self, value: np.ndarray) -> list[tuple[np.ndarray, float, np.ndarray]]:
        """The ways from `value` to the boundary of the family.

        Each is a direction in the free parameters, the distance along it, and which parameters
        lose their meaning there.
        """
        return []

    def positive_entries(self) -> np.ndarray:
        """Where the value cannot be negative."""
        return np.zeros(self.start.shape, bool)

    def log_scales(self) -> np.ndarray:
        """The direction in θ that adds to the logarithm of a positive value, or of a covariance."""
        return np.zeros(self.size)


def _place(values: AnyArray, shape: tuple[int, ...], *places: np.ndarray) -> Any:
    """Zeros of `shape`, with `values` at each set of flat `places`. It keeps NumPy in NumPy."""
    source = np.full(math.prod(shape), -1)
    for indices in places:
        source[indices] = np.arange(len(values))
    if np.array_equal(source, np.arange(len(values))):
        return values.reshape(shape)
    source = source.reshape(shape)  # a kernel would take one long, flat axis for time
    return namespace(values).where(source < 0, 0, values[np.maximum(source, 0)])


def _unless_underflowed(value: Array, positive: AnyArray) -> Array:
    """NaN where a `positive` entry has reached zero, so that a fit backs out of the step.

    Readings with no variance left would drop out of the likelihood, which then looks level.
    """
    return jnp.where(positive & (value == 0), jnp.nan, value)


def along_each(values: np.ndarray) -> list:
    """The `edges` of parameters that each have a boundary of their own, at these distances."""
    return [(row, value, row > 0) for row, value in zip(np.eye(len(values)), values, strict=True)]


class Free(Family):
    """Any values at the flat indices `entries`."""

    entries: tuple[int, ...] = static()

    @property
    def degrees(self) -> int:
        return len(self.entries)

    def value(self, theta: Array) -> Array:
        return self.start + self.change(theta)

    def change(self, natural: Array) -> Array:
        return _place(natural, self.start.shape, np.array(self.entries, int))


class Scale(Family):
    """A multiple of the start; a positive one for a covariance."""

    positive: bool = static()

    @property
    def degrees(self) -> int:
        return 1

    def value(self, theta: Array) -> Array:
        if not self.positive:
            return self.start * (1 + theta[0])
        return _unless_underflowed(self.start * jnp.exp(theta[0]), self.start > 0)

    def change(self, natural: Array) -> Array:
        return self.start * natural[0]

    def coordinates(self, value: np.ndarray) -> np.ndarray:
        return np.array([np.abs(value).sum() / np.abs(self.start).sum()])

    def edges(self, value: np.ndarray) -> list:
        return along_each(self.coordinates(value)) if self.positive else []

    def positive_entries(self) -> np.ndarray:
        return (np.asarray(self.start) > 0) & self.positive

    def log_scales(self) -> np.ndarray:
        return np.full(1, float(self.positive))


class Exponential(Family):
    """Positive values, ``start · exp(θ)``."""

    def value(self, theta: Array) -> Array:
        value = self.start * jnp.exp(theta).reshape(self.start.shape)
        return _unless_underflowed(value, self.start > 0)

    def edges(self, value: np.ndarray) -> list:
        return along_each(value.ravel())

    def positive_entries(self) -> np.ndarray:
        return np.ones(self.start.shape, bool)

    def log_scales(self) -> np.ndarray:
        return np.ones(self.size)


class Pattern(Family):
    """A covariance whose `entries` in the lower triangle are free, and whose others are fixed.

    Where the entries fill blocks, each is ``D M Mᵀ D``: D is diagonal and exponential in θ, for
    any order of magnitude; M is triangular and linear in θ, so that a singular optimum is an
    ordinary one. Other patterns move variances and covariances directly, and the fit backs out
    of any step that leaves the covariances.
    """

    entries: tuple[tuple[int, int], ...] = static()
    in_blocks: bool = static()

    def _indices(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.array(self.entries, int).T
        return rows, columns

    def _movable(self) -> np.ndarray:
        """The entries of M that move; D already covers the first of each block."""
        rows, columns = self._indices()
        return np.isin(rows, rows[rows > columns]) if self.in_blocks else rows > columns

    @property
    def degrees(self) -> int:
        return len(self.entries)

    @property
    def size(self) -> int:
        return sum(row == column for row, column in self.entries) + int(self._movable().sum())

    def value(self, theta: Array) -> Array:
        variances = self.positive_entries() & (self.start > 0)
        return _unless_underflowed(self._covariance(theta), variances)

    def _covariance(self, theta: Array) -> Array:
        (rows, columns), movable = self._indices(), self._movable()
        start, scaled = jnp.asarray(self.start), rows[rows == columns]
        std = jnp.sqrt(jnp.diagonal(start))[:, None]
        growth = jnp.exp(_place(theta[: len(scaled)], std.shape, scaled) / 2)
        if len(scaled) == len(rows):  # only variances are free
            fixed = np.diag(np.isin(range(len(start)), scaled)) == 0
            return jnp.where(fixed, start, start * growth**2)
        moved = _place(theta[len(scaled) :], start.shape, (rows * len(start) + columns)[movable])
        if self.in_blocks:
            root = growth * (psd_root(start[..., None])[..., 0] + std * moved)
            value = dense_matmul(root, root.T)
        else:
            value = growth * (start + std * (moved + moved.T) * std.T) * growth.T
        free = np.zeros(start.shape, bool)
        free[rows, columns] = free[columns, rows] = True
        return jnp.where(free, (value + value.T) / 2, start)

    def change(self, natural: Array) -> Array:
        rows, columns = self._indices()
        size = len(self.start)
        if np.array_equal(rows, columns):  # a kernel then places a column, and not each entry
            variances = _place(natural, (size, 1), rows)
            return namespace(natural).where(np.eye(size, dtype=bool), variances, 0)
        return _place(natural, self.start.shape, rows * size + columns, columns * size + rows)

    def edges(self, value: np.ndarray) -> list:
        """A variance may go to zero, or a combination of the components may lose its own."""
        rows, columns = self._indices()
        edges = [
            ((rows == i) & (columns == i), value[i, i], (rows == i) | (columns == i))
            for i in rows[rows == columns]
        ]
        std = np.sqrt(np.diagonal(value))
        std = np.where(std > 0, std, 1)
        sizes, directions = np.linalg.eigh(value / np.outer(std, std))
        for size, direction in zip(sizes, directions.T, strict=True):
            involved = np.abs(direction) > 0.01
            if involved.sum() > 1 and size < 0.5:
                step = (direction * std)[rows] * (direction * std)[columns]
                edges.append((step, size, involved[rows] & involved[columns]))
        return edges

    def positive_entries(self) -> np.ndarray:
        return np.eye(len(self.start), dtype=bool)

    def log_scales(self) -> np.ndarray:
        return 1.0 * (np.arange(self.size) < self.size - self._movable().sum())


def _squash(free: Array) -> Array:
    """Map the line onto (−1, 1). Unlike tanh it nears the ends slowly, so a fit can come back."""
    return free / jnp.sqrt(1 + free * free)


def _stretch(inside: AnyArray) -> Any:
    """The inverse of `_squash`, as far out as rounding leaves its first digit alone."""
    xp = namespace(inside)
    least = (10 * float(xp.finfo(inside.dtype).eps)) ** (2 / 3)
    return inside / xp.sqrt(xp.maximum((1 - inside) * (1 + inside), least))


def partial_autocorrelations(ar: AnyArray) -> Any:
    """An autoregression is stationary if all of its partial autocorrelations lie in (−1, 1)."""
    xp, partials = namespace_for(ar), []
    while len(ar):
        partials.append(last := ar[-1])
        ar = (ar[:-1] + last * ar[-2::-1]) / (1 - last * last)
    return xp.stack(partials[::-1])


def _autoregression(partials: AnyArray) -> Any:
    """Durbin and Levinson's recursion, the inverse of `partial_autocorrelations`."""
    xp, ar = namespace_for(partials), partials[:1]
    for k in range(1, len(partials)):
        ar = xp.concatenate([ar - partials[k] * ar[::-1], partials[k : k + 1]])
    return ar


class Bounded(Family):
    """Values whose θ is squashed between limits."""

    def unbounded(self, entries: AnyArray) -> Any:
        """What is squashed to give the value whose `entries` are along the first axis."""
        raise NotImplementedError


class BetweenLimits(Bounded):
    """Values strictly between two limits."""

    low: float = static()
    high: float = static()

    def value(self, theta: Array) -> Array:
        centre, radius = (self.high + self.low) / 2, (self.high - self.low) / 2
        return centre + radius * _squash(self.unbounded(self.start) + self.change(theta))

    def unbounded(self, entries: AnyArray) -> Any:
        return _stretch((entries - (self.high + self.low) / 2) / ((self.high - self.low) / 2))

    def edges(self, value: np.ndarray) -> list:
        return along_each(np.minimum(value - self.low, self.high - value).ravel())

    def positive_entries(self) -> np.ndarray:
        return np.full(self.start.shape, self.low >= 0)


class StablePolynomial(Bounded):
    """Coefficients c for which ``1 − sign Σ c zᵏ`` has its roots outside the unit circle."""

    sign: int = static()

    def value(self, theta: Array) -> Array:
        partials = _squash(self.unbounded(self.start.ravel()) + theta)
        return self.change(self.sign * _autoregression(partials))

    def unbounded(self, entries: AnyArray) -> Any:
        return _stretch(partial_autocorrelations(self.sign * entries))

    def edges(self, value: np.ndarray) -> list:
        """A partial autocorrelation may reach ±1. The coefficients are linear in each."""
        partials = partial_autocorrelations(self.sign * value.ravel())
        unmoved = _autoregression(partials)
        steps = (_autoregression(partials + e) - unmoved for e in np.eye(value.size))
        return [(step, 1 - abs(r), step != 0) for step, r in zip(steps, partials, strict=True)]


class Simplex(Family):
    """Rows that sum to one. Zeros stay, and one entry of each is what the free `entries` leave."""

    entries: tuple[int, ...] = static()
    remainders: tuple[int, ...] = static()  # for each of `entries`, that of its row

    @property
    def degrees(self) -> int:
        return len(self.entries)

    def _basis(self) -> np.ndarray:
        eye = np.eye(self.start.size, dtype=self.start.dtype)
        return eye[list(self.entries)] - eye[list(self.remainders)]

    def value(self, theta: Array) -> Array:
        growth = jnp.exp((theta[:, None] * (self._basis() > 0)).sum(0))
        weights = self.start * growth.reshape(self.start.shape)
        return weights / weights.sum(-1, keepdims=True)

    def change(self, natural: Array) -> Array:
        return (natural[:, None] * self._basis()).sum(0).reshape(self.start.shape)

    def errors(self, natural: np.ndarray) -> np.ndarray:
        """Each entry's standard error; NaN for a remainder of several, which needs correlations."""
        errors = np.zeros(self.start.size)
        errors[list(self.entries)] = errors[list(self.remainders)] = natural
        errors[np.bincount(self.remainders, minlength=errors.size) > 1] = np.nan
        return errors.reshape(self.start.shape)

    def edges(self, value: np.ndarray) -> list:
        flat = value.ravel()
        return along_each(np.minimum(flat[list(self.entries)], flat[list(self.remainders)]))

    def positive_entries(self) -> np.ndarray:
        return np.ones(self.start.shape, bool)


def simplex(name: str, start: AnyArray) -> Simplex:
    chances = np.ones(start.shape) if is_traced(start) else np.asarray(start)
    rows = chances.reshape(-1, start.shape[-1])
    remainders = (np.arange(len(rows)) * rows.shape[1] + rows.argmax(1)).repeat(rows.shape[1])
    free = np.flatnonzero((rows.ravel() > 0) & (np.arange(rows.size) != remainders))
    if not len(free):
        raise ValueError(
            f"{name} starts with only zeros and ones, which stay; start it in between."
        )
    return Simplex(start, tuple(free.tolist()), tuple(remainders[free].tolist()))
