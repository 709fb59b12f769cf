"""The direction of L-BFGS: optax's under JAX, and the same in NumPy, which compiles nothing.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), algorithm 7.4.
"""

from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from kfjax.core.types import PyTree
from kfjax.data.arrays import namespace


def _transformation(size: int) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(2 * size + 2, 30))


def blank_memory(theta: Array) -> Any:
    return _transformation(len(theta)).init(theta)


@jax.jit
def _by_optax(gradient: Array, memory: PyTree, position: Array) -> tuple[Array, Any]:
    return _transformation(len(gradient)).update(gradient, memory, position)


def _in_numpy(gradient: Any, memory: Any, position: Any) -> tuple[Any, Any]:
    count, room = int(memory.count), len(memory.weights_memory)
    moves, changes = memory.diff_params_memory.copy(), memory.diff_updates_memory.copy()
    weights = memory.weights_memory.copy()
    if count:
        move, change, slot = position - memory.params, gradient - memory.updates, (count - 1) % room
        curvature, length = change @ move, change @ change
        moves[slot], changes[slot], weights[slot] = move, change, curvature and 1 / curvature
        scale = curvature / length if length > 0 else 1
    else:
        scale = np.minimum(1, 1 / np.sqrt(gradient @ gradient))
    slots = [k % room for k in range(max(count - room, 0), count)]  # the oldest first
    direction, shares = gradient, {}
    for k in reversed(slots):
        shares[k] = weights[k] * moves[k].dot(direction)
        direction = direction - shares[k] * changes[k]
    direction = scale * direction
    for k in slots:
        direction = direction + (shares[k] - weights[k] * changes[k].dot(direction)) * moves[k]
    return direction.astype(gradient.dtype), memory._replace(
        count=np.int32(count + 1),
        params=position,
        updates=gradient,
        diff_params_memory=moves,
        diff_updates_memory=changes,
        weights_memory=weights,
    )


def ascent(gradient: Array, memory: PyTree, position: Array) -> tuple[Array, Any]:
    """The inverse Hessian of L-BFGS times the gradient, and its new memory."""
    if namespace(gradient) is np:
        return _in_numpy(gradient, memory, position)
    with jax.disable_jit(False):  # its loops stay loops in a kernel too
        return _by_optax(gradient, memory, position)
