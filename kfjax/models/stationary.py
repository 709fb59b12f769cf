"""Autoregressions as states, and the law that they settle to."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import call_small
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import dense_matmul, sandwich, symmetrize, transpose
from kfjax.core.linalg.doubling import stationary_sum
from kfjax.core.records import with_fields
from kfjax.core.types import AnyArray
from kfjax.data import limits
from kfjax.data.arrays import ArrayLike, namespace_for, on_device, read_array, to_host, to_jax
from kfjax.data.axes import is_marked, map_fields, marks, select_steps, with_both_axes


def read_autoregression(ar: ArrayLike, size: int) -> Any:
    """The coefficients of an autoregression with `size` components."""
    ar = read_array("ar", ar)
    ar = ar.reshape(1) if ar.ndim == 0 else ar
    if not len(ar) or ar.shape[1:] not in ((), (size, size)):
        raise ValueError(f"ar has shape {ar.shape}; expected (p,) or (p, {size}, {size}), p ≥ 1.")
    limits.check_size("ar", len(ar) * size, limits.DIMENSION, "states")
    return ar


def companion(coefficients: AnyArray, size: int) -> Any:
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


def stationary_states(model: Any) -> np.ndarray:
    """For each state, whether it starts in its stationary law."""
    return np.broadcast_to(getattr(model, "stationary", False), model.state_size)


def with_stationary_states(model: Any, flags: ArrayLike) -> Any:
    """`model`, with these states marked as starting stationary. Its P0 is left as it is."""
    return with_fields(model, stationary=compact_flags(np.asarray(flags)))


def compact_flags(flags: np.ndarray) -> bool | tuple[bool, ...]:
    """A flag for each state, or one for all if they agree."""
    return bool(flags.all()) if flags.all() or not flags.any() else tuple(flags.tolist())


def instability(name: str, F: AnyArray) -> str | None:
    """Why a visible transition has no stationary law, if it has none."""
    if is_traced(F) or (radius := np.abs(np.linalg.eigvals(F)).max(initial=0)) < 1 - 1e-12:
        return None
    return f"{name} is not stationary (it has a root of modulus {radius:.6g})"


def stationary_transition(model: Any) -> Any:
    """The block of F that moves the stationary states, at the first step."""
    F = with_both_axes(to_host(model.F))[:, 0]
    inside = stationary_states(model)
    return F[:, inside][:, :, inside]


def with_stationary_prior(model: Any) -> Any:
    """`model`, with P0 of its stationary states at the law that they settle to; NaN if none."""
    inside = tuple(np.flatnonzero(stationary_states(model)).tolist())
    if not inside:
        return model
    fields = select_steps((model.F, model.G, model.Q), 0)
    priors = () if model.stationary is True else (model.P0,)
    is_one = not any(map(is_marked, (*fields, *priors)))
    program: Callable = functools.partial(call_small, _settle) if is_one else _settle
    settle = functools.partial(program, inside=inside)
    return with_fields(model, P0=map_fields(settle, *fields, *priors))


def _check_constant_noise(name: str, model: Any) -> None:
    if marks(model.Q)[1]:
        raise ValueError(f"The noise that drives {name} is PerStep, so it has no stationary law.")


def started_moving_average(model: Any) -> Any:
    """A ready `model` whose F only moves each state up one place, in its stationary law.

    The sum over the powers of F is then finite, and is one product.
    """
    _check_constant_noise("ar", model)
    G, Q = to_host((model.G, model.Q))
    xp, size = namespace_for(G), len(G)
    padded = xp.pad(G, [(0, size), (0, 0)])
    responses = xp.concatenate([padded[k : k + size] for k in range(size)], 1)  # each is F^k G
    spread = (np.matmul if xp is np else dense_matmul)(responses, responses.T)
    spread = (spread + spread.T) / 2
    P0 = map_fields(lambda variance: variance * spread[None, None], Q)
    P0 = jax.tree.map(lambda array: on_device(array, array.dtype), P0)
    return with_fields(with_stationary_states(model, True), P0=P0)


def started_stationary(name: str, model: Any, F: Any) -> Any:
    """A ready `model` in its stationary law. `F` is its transition before any rounding."""
    _check_constant_noise(name, model)
    if reason := instability(name, F):
        raise ValueError(f"{reason}; expected all roots inside the unit circle.")
    return with_stationary_prior(with_stationary_states(model, True))


def _settled_mean(model: Any, inside: np.ndarray) -> Any:
    """``(I − F)⁻¹ b`` of the first step at the stationary states, and 0 at the others."""

    def solve(F: AnyArray, b: AnyArray) -> Any:
        xp = jnp if is_traced(F, b) else np
        in_block = (inside & inside[:, None])[None, None]
        system = xp.eye(len(inside), dtype=F.dtype)[None, None] - xp.where(in_block, F, 0)
        return xp.linalg.solve(system, xp.where(inside[None, None], b, 0)[..., None])[..., 0]

    if model.b is None:
        return np.zeros(len(inside), model.dtype)
    return map_fields(solve, *to_host(select_steps((model.F, model.b), 0)))


def with_stationary_mean(model: Any, before: Any) -> Any:
    """`model`, with m0 at the mean that its stationary states settle to, if it was so `before`."""
    inside = stationary_states(model)
    if not inside.any() or model.b is before.b is None:
        return model

    def follow(m0: np.ndarray, old: np.ndarray, new: np.ndarray) -> Any:
        xp = jnp if is_traced(m0, old, new) else np
        was_settled = inside[None, None] & (abs(m0 - old) <= 1e-5 * abs(old))
        return xp.where(was_settled, new, m0).astype(m0.dtype)

    means = (_settled_mean(version, inside) for version in (before, model))
    return with_fields(model, m0=to_jax(map_fields(follow, to_host(model.m0), *means)))


@functools.partial(jax.jit, static_argnames="inside")
def _settle(
    F: Array, G: Array, Q: Array, P0: Array | None = None, *, inside: tuple[int, ...]
) -> Array:
    """The sum of ``F^k G Q Gᵀ F^kᵀ``, doubled, which is PSD term by term, as a prior must be."""
    rows = np.array(inside)
    if P0 is not None:
        F, G = F[..., rows[:, None], rows], G[..., rows, :]
    A, B = (matrix.astype(Q.dtype)[..., None] for matrix in (F, G))
    A, W = jnp.broadcast_arrays(A, sandwich(B, Q[..., None]))
    solvers = (lambda _, W, A=side: stationary_sum(A, W)[0] for side in (A, transpose(A)))
    P = symmetrize(lax.custom_linear_solve(lambda P: P - sandwich(A, P), W, *solvers))[..., 0]
    if P0 is None:
        return P
    others = ~np.isin(np.arange(P0.shape[-1]), rows)
    P0 = jnp.where((others & others[:, None])[None, None], P0, jnp.zeros_like(P[..., :1, :1]))
    return P0.at[..., rows[:, None], rows].set(P)
