"""Orthogonal triangularisation of covariance factors, which never forms their squares.

Modified Gram–Schmidt is as stable here as Householder's method, and it passes over a zero
row (a missing sensor, a known state) without spending a column on it.
"""

import jax.numpy as jnp
from jax import Array

from kfjax.compiler.xla.fusion import materialize
from kfjax.compiler.xla.sizes import at_most
from kfjax.core import tuning
from kfjax.core.linalg.factors import (
    Factor,
    for_each_pivot,
    identity_like,
    inverse_or_zero,
    row_numbers,
    safe_sqrt,
    take,
)
from kfjax.core.linalg.products import matmul, sum_rows, transpose


def _inner(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with `b`."""
    few = at_most(a.shape[-2], tuning.ELEMENTWISE_LANES)
    return transpose(sum_rows(transpose(a * b))) if few else (a * b).sum(-2, keepdims=True)


def _orthogonalize(
    root: Array, count: int, noise: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Take the first `count` rows, in turn, out of the rows below them.

    What is left of a row counts as zero if it is within the `noise` of the rows that made it; by
    default, within the rounding of the row itself.
    """
    rows = row_numbers(root)
    columns = rows.swapaxes(-3, -2)[..., :count, :]
    rounding = jnp.asarray(root.shape[-2] + 2, root.dtype) * jnp.finfo(root.dtype).eps
    row_floors = rounding**2 * _inner(root, root)

    def step(j: int, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rest, inverse, lower, weights = carry
        row, combination = take(rest, j, -3), take(inverse, j, -3)
        if noise is None:
            floor = take(row_floors, j, -3)
        else:
            floor = matmul(jnp.abs(combination), noise) ** 2
        overlaps = materialize(_inner(rest, row))
        weight = inverse_or_zero(take(overlaps, j, -3), floor)
        multipliers = materialize(jnp.where(rows > j, overlaps * weight, 0))
        return (
            materialize(rest - multipliers * row),
            materialize(inverse - multipliers * combination),
            jnp.where((columns == j) & (rows >= j), overlaps * safe_sqrt(weight), lower),
            jnp.where(rows == j, weight, weights),
        )

    inverse = identity_like(root)[..., :count, :]
    start = (root, inverse, jnp.zeros_like(inverse), jnp.zeros_like(row_floors))
    return for_each_pivot(count, step, start)


def factorize_root(root: Array, noise: Array | None = None) -> Factor:
    """The factor of ``root rootᵀ``, given the size of the rounding errors in each row."""
    return Factor(*_orthogonalize(root, root.shape[-3], noise)[1::2])


def triangularize(root: Array, noise: Array | None = None) -> Array:
    """A square, lower triangular Z with ``Z Zᵀ = root rootᵀ``; see `factorize_root`."""
    return _orthogonalize(root, root.shape[-3], noise)[2]


def orthonormal_rows(a: Array) -> Array:
    """A basis for the rows of `a`, with a row of zeros for each that adds nothing."""
    for _ in range(2):  # the second pass mends what nearly parallel rows cost the first
        rest, _, _, weights = _orthogonalize(a, a.shape[-3])
        a = rest * safe_sqrt(weights)
    return a


def regress(root: Array, count: int) -> tuple[Factor, Array, Array]:
    """Condition the later components of a Gaussian on its first `count`, given a joint factor.

    Returns the factor of the first components' covariance, the transposed regression
    coefficients, and a (wide) root of the conditional covariance.
    """
    rest, inverse, _, weights = _orthogonalize(root, count)
    factor = Factor(inverse[..., :count, :, :], weights[..., :count, :, :])
    return factor, -transpose(inverse[..., count:, :, :]), rest[..., count:, :, :]
