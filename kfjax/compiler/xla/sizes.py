"""Questions about sizes that have answers under `jax.export` too, where one may be a symbol."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import jax

# An int, or under `jax.export` a symbol, whose class JAX keeps private.
Size: TypeAlias = Any


def is_symbolic(size: Size) -> bool:
    """Whether `size` is known only when the exported program runs."""
    return jax.export.is_symbolic_dim(size)


def broadcast_size(sizes: Iterable[Size]) -> Size:
    return next((size for size in sizes if size != 1), 1)


def count_runs(tree: object) -> Size:
    """The runs of a pytree whose arrays all lead with those, or with 1."""
    return broadcast_size(leaf.shape[0] for leaf in jax.tree.leaves(tree))


def at_most(size: Size, limit: int) -> bool:
    """Whether `size` is known not to exceed `limit`."""
    return not is_symbolic(size) and size <= limit
