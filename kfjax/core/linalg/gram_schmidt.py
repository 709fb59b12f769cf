"""Orthogonal triangularisation of covariance factors, which never forms their squares.

Modified Gram–Schmidt is as stable here as Householder's method, and it passes over a zero
row (a missing sensor, a known state) without spending a column on it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler.xla.fusion import materialize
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


def _orthogonalize(
    root: Array, count: int, noise: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Take the first `count` rows, in turn, out of the rows below them.

    What is left of a row counts as zero if it is within the `noise` of the rows that made it; by
    default, within the rounding of the row itself. The loop holds the rows as columns, so that a
    kernel's vectors run across them and no inner product needs a transpose.
    """
    vectors, numbers = transpose(root), row_numbers(root)
    places, pivots = numbers.swapaxes(-3, -2), numbers[..., :count, :, :]
    rounding = jnp.asarray(root.shape[-2] + 2, root.dtype) * jnp.finfo(root.dtype).eps
    floors = rounding**2 * sum_rows(vectors * vectors)

    def step(j: int, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rest, inverse, upper, weights = carry
        vector, combination = take(rest, j, -2), take(inverse, j, -2)
        if noise is None:
            floor = take(floors, j, -2)
        else:
            floor = matmul(transpose(jnp.abs(combination)), noise) ** 2
        overlaps = materialize(sum_rows(rest * vector))
        weight = inverse_or_zero(take(overlaps, j, -2), floor)
        multipliers = materialize(jnp.where(places > j, overlaps * weight, 0))
        return (
            materialize(rest - multipliers * vector),
            materialize(inverse - multipliers * combination),
            jnp.where((pivots == j) & (places >= j), overlaps * safe_sqrt(weight), upper),
            jnp.where(places == j, weight, weights),
        )

    inverse = identity_like(root)[..., :count, :, :]
    start = (vectors, inverse, jnp.zeros_like(inverse), jnp.zeros_like(floors))
    return jax.tree.map(transpose, for_each_pivot(count, step, start))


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
