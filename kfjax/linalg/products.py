"""Products and other rearrangements of matrices in lanes."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from kfjax.linalg import tuning


def identity(size: int, dtype: DTypeLike) -> Array:
    """The identity, shared by all lanes."""
    return jnp.asarray(np.eye(size, dtype=dtype)[..., None])


def transpose(a: Array) -> Array:
    """Swap rows and columns."""
    return jnp.swapaxes(a, -3, -2)


def symmetrize(a: Array) -> Array:
    """The symmetric part."""
    return (a + transpose(a)) / 2


def diagonal(a: Array) -> Array:
    """The diagonal, as a column."""
    *leading, size, _, lanes = a.shape
    flat = a.reshape(*leading, size * size, 1, lanes)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis=flat.ndim - 3)


def all_finite(a: Array) -> Array:
    """Whether each lane is finite, as a 1×1 matrix."""
    return jnp.isfinite(a).all((-3, -2), keepdims=True)


def concatenate(parts: Sequence[Array], axis: int) -> Array:
    """Join along rows (-3) or columns (-2), broadcasting all other axes."""
    rank = max(part.ndim for part in parts)
    shapes = [[1] * (rank - part.ndim) + list(part.shape) for part in parts]
    common = np.max(shapes, axis=0).tolist()
    for shape in shapes:
        shape[:] = [*common[:axis], shape[axis], *common[axis + 1 :]]
    return jnp.concatenate(list(map(jnp.broadcast_to, parts, shapes)), axis)


def blocks(rows: Sequence[Sequence[Array | None]]) -> Array:
    """A block matrix, with zeros for None. Each block row and column needs one real block."""
    given = [(i, j, a) for i, row in enumerate(rows) for j, a in enumerate(row) if a is not None]
    heights, widths = {i: a.shape[-3] for i, _, a in given}, {j: a.shape[-2] for _, j, a in given}

    def filled(i: int, j: int, block: Array | None) -> Array:
        return jnp.zeros((heights[i], widths[j], 1), given[0][2].dtype) if block is None else block

    joined = [
        concatenate([filled(i, j, block) for j, block in enumerate(row)], -2)
        for i, row in enumerate(rows)
    ]
    return concatenate(joined, -3)


@jax.custom_jvp
def with_value(expression: Array, value: Array) -> Array:
    """`value`, a more accurate evaluation of `expression`, with the derivative of `expression`."""
    return value


@with_value.defjvp
def _with_value_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_value(*primals), jnp.broadcast_to(tangents[0], primals[1].shape)


def _add_zero_in_place(a: Array) -> Array:
    axes = tuple(range(a.ndim))
    return lax.scatter_add(
        a,
        np.zeros((2, a.ndim), np.int32),  # one index would be rewritten into a fusible update
        np.zeros(2, a.dtype),
        lax.ScatterDimensionNumbers((), axes, axes),
        mode="promise_in_bounds",
    )


@jax.custom_jvp
def _unfusible(a: Array) -> Array:
    return lax.platform_dependent(a, cpu=_add_zero_in_place, default=lax.optimization_barrier)


@_unfusible.defjvp
def _unfusible_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _unfusible(*primals), tangents[0]


@functools.partial(jax.jit, inline=True)
def materialize(a: Array) -> Array:
    """Store `a` once. Left alone, XLA recomputes a product inside each of its consumers."""
    if tuning.BARRIERS_STOP_FUSION or jax.device_count() > 1:
        return lax.optimization_barrier(a)
    return _unfusible(a)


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


@functools.partial(jax.jit, inline=True)
def matmul(a: Array, b: Array, plus: Array | None = None) -> Array:
    """``a @ b + plus`` in each lane."""
    inner = a.shape[-2]
    limits = (tuning.ELEMENTWISE_SINGLE, tuning.ELEMENTWISE_SHARED, tuning.ELEMENTWISE_LANES)
    rank = max(a.ndim, b.ndim)
    a, b = (lax.expand_dims(x, range(rank - x.ndim)) for x in (a, b))
    if inner > limits[(a.shape[-1] > 1) + (b.shape[-1] > 1)]:
        terms = [_dot(a, b)]
    else:
        terms = [
            lax.slice_in_dim(a, k, k + 1, axis=rank - 2)
            * lax.slice_in_dim(b, k, k + 1, axis=rank - 3)
            for k in range(inner)
        ]
    if plus is not None:
        terms.append(lax.expand_dims(plus, range(max(rank - plus.ndim, 0))))
    total = functools.reduce(operator.add, terms)
    return total if inner > limits[0] and len(terms) <= 2 else materialize(total)


def sandwich(a: Array, x: Array, plus: Array | None = None) -> Array:
    """``a @ x @ a.T + plus`` in each lane."""
    return matmul(matmul(a, x), transpose(a), plus)
