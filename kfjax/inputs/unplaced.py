"""Fields that stay in NumPy until they are read.

Handing an array to JAX costs as much as a whole live step, which can take it as it is.
"""

from typing import Any

import jax
import numpy as np

from kfjax.inputs.arrays import on_device


class Unplaced(np.ndarray):
    """A checked array that nobody else holds, bound for the default CPU."""


class PlacedWhenRead:
    """A field that is a JAX array to whoever reads it, though it may be stored `Unplaced`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, record: Any, _: type | None = None) -> Any:
        if record is None:
            return None
        value = vars(record).get(self._name)
        if type(value) is Unplaced:
            with jax.enable_x64(value.dtype == np.float64), jax.default_device(None):
                value = vars(record)[self._name] = on_device(np.asarray(value), value.dtype)
        return value

    def __set__(self, record: Any, value: Any) -> None:
        vars(record)[self._name] = value
