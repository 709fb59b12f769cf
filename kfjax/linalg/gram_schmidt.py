"""Orthogonal triangularisation of covariance factors, which never forms their squares.

Modified Gram–Schmidt is as stable here as Householder's method, and it passes over a zero
row (a missing sensor, a known state) without spending a column on it.
"""

import jax.numpy as jnp
from jax import Array

from kfjax.linalg.factors import (
    Factor,
    for_each_pivot,
    identity_like,
    inverse_or_zero,
    row_numbers,
    take,
)
from kfjax.linalg.products import sum_rows, transpose
from kfjax.xla.fusion import materialize


def _orthogonalize(root: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Take the first `count` rows, in turn, out of the rows below them."""
    rows = row_numbers(root)
    columns = rows.swapaxes(-3, -2)[..., :count, :]
    rounding = (root.shape[-2] + 2) * jnp.finfo(root.dtype).eps
    floor = rounding**2 * transpose(sum_rows(transpose(root**2)))

    def step(j: int, carry: tuple) -> tuple[Array, Array, Array, Array]:
        rest, inverse, lower, weights = carry
        row = take(rest, j, -3)
        overlaps = materialize(transpose(sum_rows(transpose(rest * row))))
        weight = inverse_or_zero(take(overlaps, j, -3), take(floor, j, -3))
        multipliers = materialize(jnp.where(rows > j, overlaps * weight, 0))
        return (
            materialize(rest - multipliers * row),
            materialize(inverse - multipliers * take(inverse, j, -3)),
            jnp.where((columns == j) & (rows >= j), overlaps * jnp.sqrt(weight), lower),
            jnp.where(rows == j, weight, weights),
        )

    inverse = identity_like(root)[..., :count, :]
    start = (root, inverse, jnp.zeros_like(inverse), jnp.zeros_like(floor))
    return for_each_pivot(count, step, start)


def triangularize(root: Array) -> Array:
    """A square, lower triangular Z with ``Z Zᵀ = root rootᵀ``."""
    return _orthogonalize(root, root.shape[-3])[2]


def regress(root: Array, count: int) -> tuple[Factor, Array, Array]:
    """Condition the later components of a Gaussian on its first `count`, given a joint factor.

    Returns the factor of the first components' covariance, the transposed regression
    coefficients, and a (wide) root of the conditional covariance.
    """
    rest, inverse, _, weights = _orthogonalize(root, count)
    factor = Factor(inverse[..., :count, :, :], weights[..., :count, :, :])
    return factor, -transpose(inverse[..., count:, :, :]), rest[..., count:, :, :]
