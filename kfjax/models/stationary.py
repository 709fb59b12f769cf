"""Autoregressions as states, and the law that they settle to."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.inputs.arrays import is_traced, read_array
from kfjax.inputs.axes import map_fields, marks
from kfjax.linalg import sandwich, symmetrize, transpose
from kfjax.linalg.doubling import stationary_sum


def read_autoregression(ar: Any, size: int) -> Any:
    """The coefficients of an autoregression with `size` components."""
    ar = read_array("ar", ar)
    ar = ar.reshape(1) if ar.ndim == 0 else ar
    if not len(ar) or ar.shape[1:] not in ((), (size, size)):
        raise ValueError(f"ar has shape {ar.shape}; expected (p,) or (p, {size}, {size}), p ≥ 1.")
    return ar


def companion(coefficients: Any, size: int) -> Any:
    """The transition of ``(z[t], ..., z[t−p+1])``, where z has `size` components.

    `coefficients` is ``(p,)``, the same for each component, or ``(p, size, size)``.
    """
    xp = jnp if is_traced(coefficients) else np
    coefficients = xp.asarray(coefficients)
    if coefficients.ndim == 1:
        coefficients = coefficients[:, None, None] * np.eye(size, dtype=coefficients.dtype)[None]
    width = len(coefficients) * size
    delay = np.eye(width - size, width, dtype=coefficients.dtype)
    return xp.concatenate([xp.concatenate(list(coefficients), 1), delay])


def stationary_covariance(name: str, F: Any, G: Any, Q: Any) -> Any:
    """The covariance that ``x ← F x + G w`` settles to, marked like Q; NaN if traced and none.

    The sum of ``F^k G Q Gᵀ F^kᵀ``, doubled, is PSD term by term, as a prior must be.
    """
    if marks(Q)[1]:
        raise ValueError(f"The noise that drives {name} is PerStep, so it has no stationary law.")
    if not is_traced(F) and (radius := np.abs(np.linalg.eigvals(F)).max()) >= 1 - 1e-12:
        raise ValueError(
            f"{name} is not stationary (it has a root of modulus {radius:.6g}); "
            "expected all roots inside the unit circle."
        )

    return map_fields(functools.partial(_settle, F, G), Q)


@jax.jit
def _settle(F: Array, G: Array, Q: Array) -> Array:
    A, B = (jnp.asarray(matrix, Q.dtype)[..., None] for matrix in (F, G))
    W = sandwich(B, Q[..., None])
    A = jnp.broadcast_to(A, W.shape)
    solvers = (lambda _, W, A=side: stationary_sum(A, W)[0] for side in (A, transpose(A)))
    return symmetrize(lax.custom_linear_solve(lambda P: P - sandwich(A, P), W, *solvers))[..., 0]
