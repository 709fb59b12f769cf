"""The LDL factorisation of positive semidefinite matrices, singular ones included."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve, solve_triangular

from kfjax.compiler.elimination import eliminate
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.compiler.xla.fusion import materialize
from kfjax.compiler.xla.modes import by_device, entrywise, traced_once
from kfjax.compiler.xla.sizes import broadcast_size
from kfjax.core import tuning
from kfjax.core.linalg.products import (
    Matrix,
    diagonal,
    identity,
    matmul,
    sandwich,
    sum_rows,
    symmetrize,
    transpose,
)

Carry = TypeVar("Carry")


class Factor(NamedTuple):
    """``S⁻ = whitenerᵀ diag(weights) whitener``, a generalised inverse of S.

    `whitener` is unit lower triangular: it takes from each component what the earlier ones
    explain. `weights` holds the inverse of the variance left, or 0 where none is left.
    """

    whitener: Array
    weights: Array

    def solve(self, b: Array) -> Array:
        """``S⁻ b``."""
        whitened = (Matrix(self.whitener) @ Matrix(b)).array
        whitened = materialize(whitened, however_small=b.shape[-3] > 1)
        return matmul(transpose(self.whitener), self.weights * whitened)

    def inverse(self) -> Array:
        """``S⁻``."""
        return matmul(transpose(self.whitener), self.weights * self.whitener)

    def log_det(self) -> Array:
        """The logarithm of the product of the pivots that were kept."""
        return -sum_rows(jnp.log(jnp.where(self.weights == 0, 1, self.weights)))


def for_each_pivot(size: int, body: Callable[..., Carry], carry: Carry) -> Carry:
    """Run `body(j, carry)` for each j: in straight-line code when small, else in a loop."""
    if size > tuning.UNROLLED_FACTOR:
        return loops.fori_loop(0, size, body, carry)
    for j in range(size):
        carry = body(j, carry)
    return carry


def take(a: Array, index: int | Array, axis: int) -> Array:
    """One row (-3) or column (-2), kept as a matrix."""
    if isinstance(index, int):
        return lax.slice_in_dim(a, index, index + 1, axis=a.ndim + axis)
    return lax.dynamic_slice_in_dim(a, index, 1, axis=a.ndim + axis)


def row_numbers(a: Array) -> np.ndarray:
    """0, 1, ... down the rows of `a`, broadcastable against it."""
    return np.arange(a.shape[-3], dtype=np.int32).reshape((1,) * (a.ndim - 3) + (-1, 1, 1))


def identity_like(a: Array) -> Array:
    """An identity with the rows, lanes and leading axes of `a`."""
    size = a.shape[-3]
    return jnp.broadcast_to(identity(size, a.dtype), (*a.shape[:-2], size, a.shape[-1]))


def is_positive(a: Array) -> Array:
    """``a > 0``, for what is to be divided by.

    A variance that dies away becomes 0 on a CPU. On a GPU it becomes a subnormal number, whose
    inverse is infinite.
    """
    return a >= jnp.finfo(a.dtype).tiny


def safe_sqrt(a: Array) -> Array:
    """The square root, with 0 and a derivative of 0 for what is not positive."""
    return jnp.where(a <= 0, 0, jnp.sqrt(jnp.where(a <= 0, 1, a)))


def inverse_or_zero(pivot: Array, floor: Array) -> Array:
    """``1 / pivot``, or 0 for a pivot lost in rounding. A NaN stays a NaN."""
    dropped = (pivot <= floor) | (pivot < jnp.finfo(pivot.dtype).tiny)  # see `is_positive`
    return jnp.where(dropped, 0, 1 / jnp.where(dropped, 1, pivot))


def _eliminate(s: Array, floor: Array) -> Factor:
    rows, size = row_numbers(s), s.shape[-3]

    def step(j: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, whitener, weights = carry
        column = take(rest, j, -2)
        weight = materialize(inverse_or_zero(take(column, j, -3), take(floor, j, -3)))
        weights = jnp.where(rows == j, weight, weights)
        if isinstance(j, int) and j == size - 1:
            return rest, whitener, weights
        multipliers = jnp.where(rows > j, column * weight, 0)
        rest = rest - multipliers * transpose(column)
        whitener = whitener - multipliers * take(whitener, j, -3)
        if size > 2:
            rest, whitener = materialize(rest), materialize(whitener)
        return rest, whitener, weights

    start = (s, identity_like(s), jnp.zeros_like(take(s, 0, -2)))
    return Factor(*for_each_pivot(size, step, start)[1:])


def _solve_by_elimination(s: Array, b: Array, floor: Array) -> tuple[Factor, Array]:
    is_tiny = s.shape[-3] <= tuning.TINY_FACTOR
    factor = _eliminate(s, floor) if is_tiny else Factor(*eliminate(_eliminate, s, floor))
    return factor, factor.solve(b)


def _solve_by_cholesky(s: Array, b: Array, floor: Array) -> tuple[Factor, Array]:
    """Factorise and solve by the library's Cholesky, or by elimination if a pivot is dropped."""

    def dense(a: Array) -> Array:
        return jnp.moveaxis(a, -1, -3)

    def in_lanes(a: Array) -> Array:
        return jnp.moveaxis(a, -3, -1)

    eye, empty = identity_like(s), diagonal(s) == 0
    root = lax.linalg.cholesky(dense(s + eye * empty), symmetrize_input=False)
    roots = diagonal(in_lanes(root))
    usable = jnp.all((roots**2 > floor) & is_positive(roots**2))
    whitener = roots * in_lanes(solve_triangular(root, dense(eye), lower=True))
    weights = jnp.where(empty, 0, roots**-2)
    solution = jnp.where(empty, 0, in_lanes(cho_solve((root, True), dense(b))))
    # One `cond` for each result, so that an unused one is never computed.
    factor = loops.cond(usable, lambda: Factor(whitener, weights), lambda: _eliminate(s, floor))
    return factor, loops.cond(usable, lambda: solution, lambda: _eliminate(s, floor).solve(b))


def differentiable(s: Array, b: Array, factor: Factor, solution: Array) -> tuple[Factor, Array]:
    """Give a factor of `s` and its solution for `b`, however computed, their derivatives."""
    return with_derivative(_solution_change, (s, b), (factor, solution))


def _solution_change(
    _: object, values: tuple[Factor, Array], changes: tuple[Array, Array]
) -> tuple[Factor, Array]:
    factor, solution = values
    ds, db = symmetrize(changes[0]), changes[1]
    rows = row_numbers(ds)
    whitened = sandwich(factor.whitener, ds)
    below = jnp.where(rows > rows.swapaxes(-3, -2), whitened * transpose(factor.weights), 0)
    d_factor = Factor(
        -matmul(below, factor.whitener), -(diagonal(whitened) * factor.weights) * factor.weights
    )
    if ds.shape[-3] == 1:  # under `vmap`, JAX fails on a mapped tangent of this constant whitener
        d_factor = d_factor._replace(whitener=jnp.zeros_like(factor.whitener))
    return d_factor, factor.solve(matmul(-ds, solution, db))


@functools.partial(jax.jit, inline=True)
def solve_psd(s: Array, b: Array, scale: Array | None = None) -> tuple[Factor, Array]:
    """Factorise `s` and solve ``s x = b``.

    A pivot counts as zero when it is within rounding of `scale`, the size of the terms that
    made each diagonal entry (by default the entry itself). The test has no units.
    """
    size = s.shape[-3]
    lanes = broadcast_size(a.shape[-1] for a in (s, scale) if a is not None)
    s = jnp.broadcast_to(s, (*s.shape[:-1], lanes))
    floor = (size + 2) * jnp.finfo(s.dtype).eps * jnp.abs(diagonal(s) if scale is None else scale)
    operands = lax.stop_gradient((s, b, floor))
    if (
        size <= tuning.OWN_FACTOR
        or entrywise.value
        or (*b.shape[:-2], b.shape[-1]) != (*s.shape[:-2], lanes)
    ):
        result = _solve_by_elimination(*operands)
    else:  # batched LAPACK can deadlock on a CPU, so there it gets one matrix at a time
        single = s.size == size * size
        on_cpu = sequential_vmap(_solve_by_cholesky) if single else _solve_by_elimination
        result = by_device(
            *operands, host=on_cpu, accelerator=_solve_by_cholesky, kernel=_solve_by_elimination
        )
    return differentiable(s, b, *result)


def factorize(s: Array, scale: Array | None = None) -> Factor:
    """The `Factor` of `s`, with the test for zero pivots that `solve_psd` describes."""
    return solve_psd(s, take(s, 0, -2), scale)[0]


class Inverse:
    """``S⁻`` as something to multiply by, which solves instead; `factor` is left by the solve."""

    factor: Factor

    def __init__(self, s: Array, scale: Array | None = None) -> None:
        self._s, self._scale = s, scale

    def __matmul__(self, b: Matrix) -> Matrix:
        self.factor, solution = solve_psd(self._s, b.stored(), self._scale)
        return Matrix(solution)


def factor_and_root(s: Array, scale: Array | None = None) -> tuple[Array, Array]:
    """A generalised inverse of `psd_root(s)`, and that root."""
    whitener, weights = factorize(s, scale)
    rows = row_numbers(s)
    inverse = materialize(whitener * safe_sqrt(weights))
    return inverse, jnp.where(rows >= rows.swapaxes(-3, -2), matmul(s, transpose(inverse)), 0)


def psd_root(s: Array) -> Array:
    """A lower triangular Z with ``Z Zᵀ = s``, whose derivative is finite at any rank."""
    return factor_and_root(s)[1]


@traced_once
def is_psd(s: Array) -> Array:
    """Whether each lane is finite and positive semidefinite to rounding, as a 1×1 matrix."""
    s = lax.stop_gradient(s)
    variances = diagonal(s)
    margin = jnp.finfo(s.dtype).eps ** 0.5
    kept = factorize(s + identity_like(s) * (margin * variances)).weights > 0
    empty = (jnp.abs(s) < jnp.finfo(s.dtype).tiny).all(-2, keepdims=True)
    return (kept | empty).all(-3, keepdims=True)
