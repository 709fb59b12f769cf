"""Telling where a value is: being traced, on a CPU, or tied to a device."""

import jax
import numpy as np


def is_traced(*trees: object) -> bool:
    """Whether any leaf of these pytrees is a tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_usual_array(array: object) -> bool:
    """Whether `array` is NumPy's, or a concrete one of JAX's that is tied to no device."""
    if isinstance(array, (np.ndarray, np.generic)):
        return True
    return isinstance(array, jax.Array) and not (
        isinstance(array, jax.core.Tracer) or array.committed
    )


def is_on_one_cpu(array: object) -> bool:
    """Whether NumPy can read `array` where it is, which compiles nothing."""
    devices = array.devices() if isinstance(array, jax.Array) else ()
    return len(devices) <= 1 and all(device.platform == "cpu" for device in devices)
