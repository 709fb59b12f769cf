"""The LDL factorisation as a primitive, so that a kernel can give it loops of its own.

Its operands are matrices in lanes, ``(..., m, m, lanes)``, and a column of floors for the pivots.
Its results are the inverse of the unit lower triangle, and the inverse of each pivot, which is 0
for a pivot that is not above its floor or is subnormal. Its parameter `plain` computes the same.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import extensions, modes
from kfjax.compiler.xla.types import Shaped

Plain = Callable[[Array, Array], Sequence[Array]]


def _plainly(matrices: Array, floors: Array, *, plain: Plain) -> list[Array]:
    return list(plain(matrices, floors))


def _result_types(matrices: Shaped, floors: Shaped, *, plain: Plain) -> list[Shaped]:
    return [matrices, floors]


def _no_derivative(*_: object, plain: Plain) -> None:
    raise TypeError("The caller of `eliminate` supplies its derivative.")


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, plain: Plain) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    front = (lax.broadcast(a, (size,)) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs)
    return _primitive(*front, plain=plain), [0, 0]


_primitive: Any = extensions.define(
    "eliminate",
    evaluate=_plainly,
    result_types=_result_types,
    lowerings={None: lambda _, *operands, plain: _plainly(*operands, plain=plain)},
    jvp=_no_derivative,
    batch=_batch,
)


def eliminate(plain: Plain, matrices: Array, floors: Array) -> Sequence[Array]:
    """`plain(matrices, floors)`, without a derivative."""
    alike = matrices.shape == (*floors.shape[:-2], *floors.shape[-3::2])
    if not (modes.entrywise.value and alike and _primitive):
        return plain(matrices, floors)
    return _primitive(*lax.stop_gradient((matrices, floors)), plain=plain)
