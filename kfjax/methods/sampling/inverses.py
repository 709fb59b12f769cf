"""Inverses and roots of one matrix ``I + Y Yᵀ``, and whether rounding has left them sound."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from kfjax.compiler import devices
from kfjax.compiler.xla import loops, modes
from kfjax.core import tuning
from kfjax.core.linalg import factorize
from kfjax.core.linalg.factors import safe_sqrt
from kfjax.methods.sampling.moments import dot

_MOST_LOST = 1e-3  # of a pivot or an eigenvalue, to rounding


def _by_factors(square: Array) -> Array:
    whitener, weights = factorize(square[..., None])
    return (whitener * safe_sqrt(weights))[..., 0]


def _by_cholesky(square: Array) -> Array:
    root = lax.linalg.cholesky(square)
    return solve_triangular(root, jnp.eye(len(square), dtype=square.dtype), lower=True)


def inverse_root(square: Array) -> Array:
    """The lower triangular Z with ``Zᵀ Z = square⁻¹``."""
    if not devices.target().is_host:  # with runs side by side, `factorize` would fall back too
        return modes.by_device(square, host=_by_factors, accelerator=_by_cholesky)
    if len(square) not in tuning.BY_HALVES:
        return _by_factors(square)
    half = len(square) // 2
    first = inverse_root(square[:half, :half])
    explained = dot(square[half:, :half], first.T)
    second = inverse_root(square[half:, half:] - dot(explained, explained.T))
    top = jnp.pad(first, [(0, 0), (0, len(second))])
    return jnp.block([[top], [-dot(second, dot(explained, first)), second]])


class Inverted(NamedTuple):
    """A matrix, with its `inverse_root`."""

    square: Array
    root: Array
    log_det: Array
    sound: Array


def invert(square: Array) -> Inverted:
    pivots = jnp.diagonal(root := inverse_root(square)) ** 2
    lost = jnp.diagonal(square) * pivots * jnp.finfo(square.dtype).eps
    return Inverted(square, root, -jnp.log(pivots).sum(), ((lost > 0) & (lost < _MOST_LOST)).all())


def _improve(root: Array, inverse: Array, least: Array) -> tuple[Array, Array, Array]:
    """One Newton–Schulz step, where ``inverse root`` has eigenvalues from `least` squared to 1."""
    scale = jnp.sqrt(3 / (1 + least + least**2))
    factor = scale / 2 * (3 * jnp.eye(len(root), dtype=root.dtype) - scale**2 * dot(inverse, root))
    least *= scale * (3 - (scale * least) ** 2) / 2
    return dot(root, factor), dot(factor, inverse), least


def symmetric_roots(inverted: Inverted) -> tuple[Array, Array, Array]:
    """The matrix's symmetric root, the inverse of that, and whether they are sound.

    This is Newton and Schulz's iteration, scaled at each step by a bound on the least eigenvalue
    (Chen and Chow, 2014). Unlike eigenvectors, it has derivatives where eigenvalues repeat.
    """
    square, eps = inverted.square, float(jnp.finfo(inverted.square.dtype).eps)
    eye = jnp.eye(len(square), dtype=square.dtype)
    largest = 1 + jnp.linalg.norm(lax.stop_gradient(square) - eye)
    condition = largest * jnp.minimum(1, (lax.stop_gradient(inverted.root) ** 2).sum())

    def unless_converged(_: int, state: tuple[Array, Array, Array]) -> tuple:
        return loops.cond(state[2] < 1 - 8 * eps, _improve, lambda *same: same, *state)

    most = math.ceil(-math.log(eps) / 2 / math.log(2.5)) + 4
    start = square / largest, eye, 0.99 * lax.rsqrt(condition)
    root, inverse, _ = loops.fori_loop(0, most, unless_converged, start)
    return root * jnp.sqrt(largest), inverse * lax.rsqrt(largest), eps * condition < 10 * _MOST_LOST
