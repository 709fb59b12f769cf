"""Where states and readings lie, and so how they are moved, compared and averaged.

A point's components run along `axis`. By default that is the axis of a column in lanes.
"""

import dataclasses
import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def average(columns: Array, weights: Array | None) -> Array:
    """The weighted sum of the columns, as a column. Any `weights` add up to 1."""
    if weights is None:
        return columns.mean(-1, keepdims=True)
    return (columns * weights[..., None, :]).sum(-1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Space:
    """Plain vectors; other spaces subclass it. It is hashable, since it selects a program."""

    @property
    def angles(self) -> tuple[int, ...]:
        return ()

    @property
    def is_flat(self) -> bool:
        """Whether `plus` and `minus` are ordinary arithmetic."""
        return type(self) is Space

    def plus(self, x: Array, e: Array, axis: int = -3) -> Array:
        """The point x, moved by the vector e."""
        return self.normalize(x + e, axis)

    def minus(self, x: Array, origin: Array, axis: int = -3) -> Array:
        """The shortest vector that moves `origin` to x."""
        return self.normalize(x - origin, axis)

    def mean(self, points: Array, weights: Array | None) -> Array:
        """The mean of the columns of `points`, as a column. Any `weights` add up to 1."""
        return self.centre(points, weights)[0]

    def centre(self, points: Array, weights: Array | None) -> tuple[Array, Array]:
        """The `mean` of the columns of `points`, and each one's deviation from it."""
        origin = self._origin_among(points, weights)
        offsets = self.minus(points, origin, -2)
        shift = average(offsets, weights)
        return self.plus(origin, shift, -2), offsets - shift

    def normalize(self, x: Array, axis: int = -3) -> Array:
        """The usual way to write the point x, if there are several."""
        return x

    def whole_turns(self, e: Array, axis: int = -3) -> Array:
        """The part of the vector e that leads back to where it began, and that `minus` loses."""
        return jnp.zeros_like(e)

    def of_components(self, chosen: Iterable[int]) -> "Space":
        """The space of only the `chosen` components, in that order."""
        return with_angles(i for i, component in enumerate(chosen) if component in self.angles)

    def _origin_among(self, points: Array, weights: Array | None) -> Array:
        """Sums are taken about one point, so a component that all agree on has no spread at all."""
        return lax.stop_gradient(points[..., :1])


def _nearest_turns(angles: Array) -> Array:
    return 2 * math.pi * jnp.round(angles / (2 * math.pi))


@dataclasses.dataclass(frozen=True)
class WithAngles(Space):
    """Vectors whose `periodic` components are angles in radians, written from −π to π."""

    periodic: tuple[int, ...]

    @property
    def angles(self) -> tuple[int, ...]:
        return self.periodic

    def normalize(self, x: Array, axis: int = -3) -> Array:
        return jnp.where(self._is_angle(x, axis), x - _nearest_turns(x), x)

    def whole_turns(self, e: Array, axis: int = -3) -> Array:
        return jnp.where(self._is_angle(e, axis), _nearest_turns(e), 0)

    def _is_angle(self, x: Array, axis: int) -> np.ndarray:
        shape = [1] * x.ndim
        shape[axis] = -1
        return np.isin(np.arange(x.shape[axis]), self.periodic).reshape(shape)

    def _origin_among(self, points: Array, weights: Array | None) -> Array:
        """For the angles, their circular mean."""
        origin, rows = super()._origin_among(points, weights), np.array(self.periodic)
        angles = lax.stop_gradient(points[..., rows, :]) - origin[..., rows, :]
        sin, cos = (average(part(angles), weights) for part in (jnp.sin, jnp.cos))
        return origin.at[..., rows, :].add(lax.stop_gradient(jnp.arctan2(sin, cos)))


VECTORS = Space()


def with_angles(components: Iterable[int]) -> Space:
    """The space in which these components, if there are any, are angles."""
    periodic = tuple(sorted(set(components)))
    return WithAngles(periodic) if periodic else VECTORS
