"""Names for the parts of a trace, whose classes differ between versions of JAX."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np

PyTree: TypeAlias = Any  # any nesting of containers and records that `jax.tree` can walk
PyTreeFunction: TypeAlias = Callable[..., PyTree]
Jaxpr: TypeAlias = Any  # open or closed
Equation: TypeAlias = Any
Atom: TypeAlias = Any  # a variable or a literal in a jaxpr
Params: TypeAlias = Mapping[str, Any]  # of a primitive


class Shaped(Protocol):
    """An array, or just its type."""

    @property
    def shape(self) -> tuple[Any, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def size(self) -> Any: ...
