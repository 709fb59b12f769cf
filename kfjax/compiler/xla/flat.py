"""The arrays of a pytree laid end to end, as one vector or as one row for each run."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Packing(NamedTuple):
    """Where each array of a pytree lies in a vector, and which type it has."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: object, leading: int = 0) -> "Packing":
        """The packing of a pytree of arrays or shapes, apart from so many `leading` axes."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[leading:] for leaf in leaves)
        return cls(structure, shapes, tuple(leaf.dtype for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The type of the vector: that of the first array of floats."""
        return next(dtype for dtype in self.dtypes if dtype.kind == "f")

    def pack(self, tree: object) -> Any:
        """The arrays end to end along a last axis; in NumPy, if all of them are."""
        leaves = jax.tree.leaves(tree)
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        return xp.concatenate([xp.asarray(a, self.dtype).reshape(*leading, -1) for a in leaves], -1)

    def unpack(self, numbers: np.ndarray | jax.Array) -> Any:
        """The pytree again, with any axes that come before the last of `numbers`."""
        bounds = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        return self.structure.unflatten(
            numbers[..., first:end].reshape(numbers.shape[:-1] + shape).astype(dtype)
            for (first, end), shape, dtype in zip(bounds, self.shapes, self.dtypes, strict=True)
        )
