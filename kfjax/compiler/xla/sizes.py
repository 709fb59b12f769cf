"""Questions about sizes that have answers under `jax.export` too, where one may be a symbol."""

from collections.abc import Iterable
from typing import Any

import jax


def is_symbolic(size: Any) -> bool:
    """Whether it is known only when the exported program runs."""
    return jax.export.is_symbolic_dim(size)


def broadcast_size(sizes: Iterable) -> Any:
    """The size that these broadcast to."""
    return next((size for size in sizes if size != 1), 1)


def at_most(size: Any, limit: int) -> bool:
    """Whether `size` is known not to exceed `limit`."""
    return not is_symbolic(size) and size <= limit
