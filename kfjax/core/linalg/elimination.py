"""General linear systems, by Gauss–Jordan elimination with scaled partial pivoting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.core.linalg.factors import row_numbers, take
from kfjax.core.linalg.products import Matrix, concatenate, matmul


@jax.custom_jvp
def solve(a: Array, b: Array) -> Array:
    """``a⁻¹ b`` in each lane; not finite where `a` is singular."""
    return solve_with_log_det(a, b)[0]


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    x = solve(a, b)
    inverse = solve(a, jnp.eye(a.shape[-3], dtype=a.dtype)[..., None])
    return x, matmul(inverse, matmul(-tangents[0], x, tangents[1]))


def solve_with_log_det(a: Array, b: Array) -> tuple[Array, Array]:
    size = a.shape[-3]
    scales = jnp.abs(a).max(-2, keepdims=True)
    work = concatenate([a, b], -2)
    scales = jnp.broadcast_to(scales, take(work, 0, -2).shape)
    rows = row_numbers(work)

    def step(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, log_det = carry
        sizes = jnp.where(rows >= j, jnp.abs(take(work, j, -2)), -1)
        chosen = rows == lax.argmax(sizes, sizes.ndim - 3, jnp.int32)[..., None, :, :]
        pivot_row = jnp.where(chosen, work, 0).sum(-3, keepdims=True)
        pivot = take(pivot_row, j, -2)
        work = jnp.where(chosen, take(work, j, -3), work)
        pivot_row = pivot_row / pivot
        work = jnp.where(rows == j, pivot_row, work - take(work, j, -2) * pivot_row)
        return work, log_det + jnp.log(jnp.abs(pivot))

    start = (work / scales, jnp.log(scales).sum(-3, keepdims=True))
    work, log_det = loops.fori_loop(0, size, step, start)
    return work[..., size:, :], log_det


class GeneralInverse(NamedTuple):
    """``a⁻¹`` as something to multiply by, which solves instead."""

    a: Array

    def __matmul__(self, b: Matrix) -> Matrix:
        return Matrix(solve(self.a, b.stored()))
