"""Lyapunov equations: ``P = A P Aᵀ + W``, and ``0 = A P + P Aᵀ + W``."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.core.linalg import all_finite, matmul, sandwich, solve, transpose
from kfjax.core.linalg.doubling import balance, stationary_sum
from kfjax.core.linalg.factors import identity_like
from kfjax.methods.riccati.maps import RiccatiMap, cayley

# Most states for which an unstable A is solved for, as a system in n² unknowns.
LARGEST_UNSTABLE = 32

# `method(A, W, continuous)` gives a solution, and whether its residual is worth refining.
_Method = Callable[[Array, Array, bool], tuple[Array, Array]]


def _operator(A: Array, P: Array, continuous: bool) -> Array:
    """The W that P solves the equation for."""
    return -matmul(A, P, matmul(P, transpose(A))) if continuous else P - sandwich(A, P)


def _by_doubling(A: Array, W: Array, continuous: bool) -> tuple[Array, Array]:
    """Smith's iteration, which gives NaN unless A is stable."""
    if continuous:
        A, W, _ = cayley(RiccatiMap(A, W, jnp.zeros_like(A)))
    return stationary_sum(A, W)


def _refined(method: _Method, A: Array, W: Array, continuous: bool) -> Array:
    d = balance(A)
    A, W = A * (transpose(d) / d), W / d / transpose(d)

    def improve(count: int, P: Array) -> Array:
        change, refinable = method(A, W - _operator(A, P, continuous), continuous)
        return P + jnp.where(refinable | (count == 0), change, 0)

    return loops.fori_loop(0, 2, improve, jnp.zeros_like(W)) * d * transpose(d)


def _by_kronecker(A: Array, W: Array, continuous: bool) -> Array:
    """Solve for the n² entries at once; NaN if the equation is singular, to rounding."""
    size, lanes = A.shape[-2:]

    def kronecker(a: Array, b: Array) -> Array:
        return (a[:, None, :, None] * b[None, :, None, :]).reshape(size**2, size**2, lanes)

    eye = identity_like(A)
    terms = (-kronecker(A, eye), -kronecker(eye, A))
    terms = terms if continuous else (kronecker(eye, eye), -kronecker(A, A))
    source = W.reshape(size**2, 1, lanes)
    P = solve(terms[0] + terms[1], source)
    rounding = jnp.finfo(A.dtype).eps * matmul(jnp.abs(terms[0]) + jnp.abs(terms[1]), jnp.abs(P))
    meaningful = 64 * rounding.max(0, keepdims=True) <= jnp.abs(source).max(0, keepdims=True)
    return jnp.where(meaningful, P.reshape(W.shape), jnp.nan)


def _by_either(A: Array, W: Array, continuous: bool) -> tuple[Array, Array]:
    P, refinable = _by_doubling(A, W, continuous)
    solved = all_finite(P)
    if A.shape[-2] <= LARGEST_UNSTABLE:
        mended = lambda: jnp.where(solved, P, _by_kronecker(A, W, continuous))  # noqa: E731
        return loops.cond(solved.all(), lambda: P, mended), refinable | ~solved
    return P, refinable


def _implicitly(method: _Method, A: Array, W: Array, continuous: bool) -> Array:
    A, W = jnp.broadcast_arrays(A, W)
    return lax.custom_linear_solve(
        lambda P: _operator(A, P, continuous),
        W,
        lambda _, W: _refined(method, A, W, continuous),
        lambda _, W: _refined(method, transpose(A), W, continuous),
    )


def solve_stable_lyapunov(A: Array, W: Array, continuous: bool) -> Array:
    """The solution in each lane where A is stable, and NaN in the others."""
    return _implicitly(_by_doubling, A, W, continuous)


def solve_lyapunov(A: Array, W: Array, continuous: bool) -> Array:
    """The solution in each lane where it is unique, and NaN in the others."""
    return _implicitly(_by_either, A, W, continuous)
