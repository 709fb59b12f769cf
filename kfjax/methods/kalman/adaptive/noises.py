"""The learned covariances, and the directions in which each can change."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kfjax.core.linalg import matmul, mirrored, psd_root, transpose


class Noise(NamedTuple):
    """A field, and its free entries in the lower triangle; none if it is a multiple of its start.

    What is carried is that field, or else the multiple. A parameter is a change relative to it:
    with ``V = L Lᵀ``, it is an entry of Δ in ``L (I + Δ) Lᵀ``.
    """

    name: str
    entries: tuple[tuple[int, int], ...] = ()

    @property
    def places(self) -> tuple[tuple[int, int], ...]:
        """The row and column of each parameter, in the matrix that is carried."""
        return self.entries or ((0, 0),)

    @property
    def is_diagonal(self) -> bool:
        return all(i == j for i, j in self.places)

    def value(self, carried: Array, start: Array) -> Array:
        """The field, or its change, at a step where the model has this `start`."""
        return carried if self.entries else carried * start

    def seen(self, sensors: Array) -> Array:
        """For each parameter, whether it has a part in the reading of these `sensors`."""
        if self.name == "R" and self.entries:
            return jnp.stack([sensors[i] & sensors[j] for i, j in self.entries])
        return sensors.any(-3, keepdims=True).repeat(len(self.places), -3)

    def directions(self, carried: Array) -> list[Array]:
        """The change in what is carried, for a unit of each parameter."""
        eye = np.eye(len(carried), dtype=carried.dtype)[..., None]
        if self.is_diagonal:
            return [carried * (eye[:, i, None] * eye[None, i]) for i, _ in self.places]
        root = psd_root(carried)
        products = (root[:, i, None] * transpose(root[:, j, None]) for i, j in self.places)
        pairs = zip(products, self.places, strict=True)
        return [a if i == j else a + transpose(a) for a, (i, j) in pairs]

    def moved(
        self, carried: Array, directions: list[Array], changes: Array, factors: Array
    ) -> Array:
        """The `carried` matrix after these `changes`, with its variances times `factors`."""
        for k, direction in enumerate(directions):
            carried = carried + changes[k : k + 1] * direction
        spread = np.zeros((len(carried), len(self.places), 1), carried.dtype)
        for k, (i, j) in enumerate(self.places):
            spread[i, k] = i == j
        untouched = 1 - spread.sum(1, keepdims=True)
        roots = matmul(jnp.asarray(spread), jnp.sqrt(factors), jnp.asarray(untouched))
        return mirrored(roots * transpose(roots) * carried)


class Kinds(NamedTuple):
    """What kind each parameter is, as columns with a row for each."""

    variances: np.ndarray
    of_process: np.ndarray  # the variances of Q
    # The largest changes. With no variance more than halved, ``I + Δ`` is diagonally dominant.
    most: np.ndarray


def kinds_of(noises: tuple[Noise, ...], dtype: DTypeLike) -> Kinds:
    rows = [
        (i == j, i == j and noise.name == "Q", 1 if i == j else 0.4 / noise.places[-1][0])
        for noise in noises
        for i, j in noise.places
    ]
    variances, of_process, most = np.array(rows, dtype).T[..., None, None]
    return Kinds(variances > 0, of_process > 0, most)


def count_parameters(noises: tuple[Noise, ...]) -> int:
    return sum(len(noise.places) for noise in noises)
