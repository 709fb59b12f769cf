"""Products and other rearrangements of matrices in lanes."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.compiler.xla.fusion import materialize
from kfjax.compiler.xla.modes import entrywise
from kfjax.compiler.xla.sizes import at_most, broadcast_size
from kfjax.core import tuning

_REDUCTIONS: dict[Callable, Callable[..., Array]] = {
    operator.add: jnp.sum,
    jnp.maximum: jnp.max,
    jnp.minimum: jnp.min,
    jnp.logical_and: jnp.all,
    jnp.logical_or: jnp.any,
}


def identity(size: int, dtype: DTypeLike) -> Array:
    """The identity, shared by all lanes."""
    return jnp.asarray(np.eye(size, dtype=dtype)[..., None])


def identity_for(a: Array) -> Array:
    return identity(a.shape[-3], a.dtype)


def transpose(a: Array) -> Array:
    return jnp.swapaxes(a, -3, -2)


def symmetrize(a: Array) -> Array:
    return (a + transpose(a)) / 2


def mirrored(a: Array) -> Array:
    """A matrix that is symmetric but for rounding. A kernel computes only its lower triangle."""
    if not entrywise.value:
        return a
    lower = np.tri(a.shape[-3], dtype=bool)[..., None]
    return lax.select(jnp.broadcast_to(lower, a.shape), a, transpose(a))


def diagonal(a: Array) -> Array:
    """The diagonal, as a column."""
    size = a.shape[-3]
    # In two moves, since JAX 0.10 cannot follow a mesh's explicit axes through one.
    flat = lax.expand_dims(lax.collapse(a, a.ndim - 3, a.ndim - 1), (a.ndim - 2,))
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis=flat.ndim - 3)


def fold_rows(operation: Callable[[Array, Array], Array], a: Array) -> Array:
    """Combine the rows into one. Written out, this vectorises over lanes; a reduction does not."""
    if entrywise.value and a.shape[-3] > tuning.FEW_STATES:  # a kernel makes a loop of it
        return _REDUCTIONS[operation](a, -3, keepdims=True)
    rows = (lax.slice_in_dim(a, i, i + 1, axis=a.ndim - 3) for i in range(a.shape[-3]))
    return functools.reduce(operation, rows)


def sum_rows(a: Array) -> Array:
    """The sum down each column."""
    few = at_most(a.shape[-3], tuning.ELEMENTWISE_LANES)
    return fold_rows(operator.add, a) if few else a.sum(-3, keepdims=True)


def all_finite(a: Array) -> Array:
    """Whether each lane is finite, as a 1×1 matrix."""
    return jnp.isfinite(a).all((-3, -2), keepdims=True)


def concatenate(parts: Sequence[Array], axis: int) -> Array:
    """Join along rows (-3) or columns (-2), broadcasting all other axes."""
    rank = max(part.ndim for part in parts)
    shapes = [[1] * (rank - part.ndim) + list(part.shape) for part in parts]
    common = [broadcast_size(sizes) for sizes in zip(*shapes, strict=True)]
    for shape in shapes:
        shape[:] = [*common[:axis], shape[axis], *common[axis + 1 :]]
    return jnp.concatenate(list(map(jnp.broadcast_to, parts, shapes)), axis)


def blocks(rows: Sequence[Sequence[Array | None]]) -> Array:
    """A block matrix, with zeros for None. Each block row and column needs one real block."""
    present = [(i, j, a) for i, row in enumerate(rows) for j, a in enumerate(row) if a is not None]
    heights, widths = (
        {i: a.shape[-3] for i, _, a in present},
        {j: a.shape[-2] for _, j, a in present},
    )

    def filled(i: int, j: int, block: Array | None) -> Array:
        return (
            jnp.zeros((heights[i], widths[j], 1), present[0][2].dtype) if block is None else block
        )

    joined = [
        concatenate([filled(i, j, block) for j, block in enumerate(row)], -2)
        for i, row in enumerate(rows)
    ]
    return concatenate(joined, -3)


def _same_change(_: Array, value: Array, change: Array) -> Array:
    return jnp.broadcast_to(change, value.shape)


def with_value(expression: Array, value: Array) -> Array:
    """`value`, a more accurate evaluation of `expression`, with the derivative of `expression`."""
    return with_derivative(_same_change, expression, lax.stop_gradient(value))


def dense_matmul(*matrices: Array) -> Array:
    """The product of ordinary ``(..., rows, cols)`` matrices, at full precision on any device."""
    in_lanes = [matrix[..., None] for matrix in matrices]
    return functools.reduce(matmul, in_lanes)[..., 0]


def _dot(a: Array, b: Array) -> Array:
    contract = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
    if a.shape[-1] == 1:
        return contract("...ik,...kjl->...ijl", a[..., 0], b)
    if b.shape[-1] == 1:
        return contract("...ikl,...kj->...ijl", a, b[..., 0])
    return contract("...ikl,...kjl->...ijl", a, b)


def _by_library(a: Array, b: Array) -> bool:
    limits = (tuning.ELEMENTWISE_SINGLE, tuning.ELEMENTWISE_SHARED, tuning.ELEMENTWISE_LANES)
    limit = limits[(a.shape[-1] != 1) + (b.shape[-1] != 1)]
    if a.shape[-1] == b.shape[-1] == 1 and max(a.ndim, b.ndim) > 4:  # once, ahead of any sweep
        limit = tuning.FEW_STATES
    return not at_most(a.shape[-2], limit)


def _same_rank(a: Array, b: Array) -> Iterator[Array]:
    return (lax.expand_dims(x, range(max(a.ndim, b.ndim) - x.ndim)) for x in (a, b))


@functools.partial(jax.jit, inline=True)
def _product(a: Array, b: Array) -> Array:
    a, b = _same_rank(a, b)
    sizes = *a.shape[-3:-1], b.shape[-2]
    is_large = entrywise.value and not all(at_most(size, tuning.FEW_STATES) for size in sizes)
    is_plain = a.shape[-1] == b.shape[-1] == 1 and a.shape[:-3] == b.shape[:-3]
    if entrywise.value and is_plain and a.dtype == b.dtype and (a.ndim == 3 or is_large):
        # The fewest equations, since tracing them is most of the wait for a kernel.
        leading = tuple(range(a.ndim - 3))
        numbers = ((a.ndim - 2,), (a.ndim - 3,)), (leading, leading)
        return lax.dot_general(lax.squeeze(a, [-1]), b, numbers, lax.Precision.HIGHEST)
    if is_large or _by_library(a, b):
        return _dot(a, b)
    terms = (
        lax.slice_in_dim(a, k, k + 1, axis=a.ndim - 2)
        * lax.slice_in_dim(b, k, k + 1, axis=a.ndim - 3)
        for k in range(a.shape[-2])
    )
    return functools.reduce(operator.add, terms)


class Matrix:
    """A matrix in lanes with the operators of the textbook, for `kfjax.core.equations`.

    XLA would recompute a product for each entry that reads it. So a product, with whatever has
    been added to it, is stored when it first enters another.
    """

    def __init__(self, array: Array, fusible: bool = False) -> None:
        self.array, self._fusible = array, fusible

    def stored(self) -> Array:
        """The array, for a caller that reads each entry more than once."""
        if self._fusible:
            self.array, self._fusible = materialize(self.array), False
        return self.array

    @property
    def T(self) -> "Matrix":
        return Matrix(transpose(self.stored()))

    def __matmul__(self, other: "Matrix") -> "Matrix":
        a, b = self.stored(), other.stored()
        return Matrix(_product(a, b), not _by_library(a, b))

    def __add__(self, other: "Matrix") -> "Matrix":
        return Matrix(jnp.add(*_same_rank(self.array, other.array)), self._fusible | other._fusible)

    def __sub__(self, other: "Matrix") -> "Matrix":
        difference = jnp.subtract(*_same_rank(self.array, other.array))
        return Matrix(difference, self._fusible | other._fusible)


def matrices(*arrays: Array | None) -> list[Any]:
    """Each array as a `Matrix`; None stays None."""
    return [None if array is None else Matrix(array) for array in arrays]


def matmul(a: Array, b: Array, addend: Array | None = None) -> Array:
    """``a @ b + addend`` in each lane."""
    product = Matrix(a) @ Matrix(b)
    return (product if addend is None else product + Matrix(addend)).stored()


def sandwich(a: Array, x: Array, addend: Array | None = None) -> Array:
    """``a @ x @ a.T + addend`` in each lane."""
    return matmul(matmul(a, x), transpose(a), addend)
