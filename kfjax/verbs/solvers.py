"""Riccati and Lyapunov solvers with SciPy's arguments, batched over any leading axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import symmetrize, transpose
from kfjax.data.arrays import ArrayLike, default_precision, precision, read_array
from kfjax.data.fields import check_finite, check_invertible, check_symmetric
from kfjax.methods.riccati.algebraic import Equation, solve_riccati
from kfjax.methods.riccati.lyapunov import solve_lyapunov
from kfjax.runtime.batching.runs import Layout, map_runs
from kfjax.runtime.deciding import run_whole

_AXES = {"a": "nn", "b": "nm", "q": "nn", "r": "mm", "s": "nm"}


def _read(symmetric: str, **arguments: ArrayLike) -> tuple[dict[str, Any], Any]:
    matrices, sizes = {}, {}  # type: ignore[var-annotated]
    for name, value in arguments.items():
        matrix = read_array(name, value)
        matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
        expected = tuple(map(sizes.setdefault, _AXES[name], matrix.shape[-2:]))
        if matrix.shape[-2:] != expected or matrix.size == 0:
            raise ValueError(f"{name} has shape {matrix.shape}; expected {expected}.")
        check_finite(name, matrix)
        if name in symmetric and not is_traced(matrix):
            check_symmetric(name, matrix)
        matrices[name] = matrix
    batches = {name: matrix.shape[:-2] for name, matrix in matrices.items()}
    try:
        jnp.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(f"The leading axes are {batches}; expected them to broadcast.") from None
    return matrices, precision(arguments) or default_precision()


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def _batched(
    solver: Callable[..., Array], continuous: bool, matrices: dict[str, Array], dtype: DTypeLike
) -> Array:
    batch = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices.values()))

    def canonical(matrix: Array) -> Array:
        matrix = jnp.broadcast_to(matrix.astype(dtype), batch + matrix.shape[-2:])
        return matrix.reshape(-1, 1, *matrix.shape[-2:], 1)

    def work(parts: dict[str, Array]) -> Array:
        return solver(continuous, **{name: part[0] for name, part in parts.items()})

    size = matrices["a"].shape[-1]
    layout = Layout(None, False, size).iterating(size, matrices.get("b", matrices["a"]).shape[-1])
    solution = map_runs(layout, work, jax.tree.map(canonical, matrices))
    return solution.reshape(*batch, size, size)


def _riccati(
    continuous: bool, a: Array, b: Array, q: Array, r: Array, s: Array | None = None
) -> Array:
    s = jnp.zeros_like(b) if s is None else s
    dual = Equation(transpose(a), transpose(b), symmetrize(q), symmetrize(r), s)
    return solve_riccati(dual, continuous)


def _lyapunov(continuous: bool, a: Array, q: Array) -> Array:
    return solve_lyapunov(a, -q if continuous else q, continuous)


def _by_schur(
    continuous: bool,
    a: np.ndarray,
    b: np.ndarray,
    q: np.ndarray,
    r: np.ndarray,
    s: np.ndarray | None = None,
) -> Any:
    """SciPy's solution, if it is strictly stabilising and solves the equation; else NaN."""
    from scipy import linalg

    s, margin = np.zeros_like(b) if s is None else s, np.finfo(float).eps ** 0.5
    solver = linalg.solve_continuous_are if continuous else linalg.solve_discrete_are
    try:
        x = solver(a, b, (q + q.T) / 2, (r + r.T) / 2, s=s)
        cross, weight = (x @ b + s, r) if continuous else (a.T @ x @ b + s, r + b.T @ x @ b)
        gain = np.linalg.solve(weight, cross.T)
        poles = np.linalg.eigvals(a - b @ gain)
    except (np.linalg.LinAlgError, ValueError):
        return np.nan
    stable = poles.real < -margin * np.abs(poles) if continuous else np.abs(poles) < 1 - margin
    terms = np.array([*((a.T @ x, x @ a) if continuous else (a.T @ x @ a, -x)), -cross @ gain, q])
    return x if stable.all() and np.abs(terms.sum(0)).max() < 1e-4 * np.abs(terms).max() else np.nan


def _solve_riccati(continuous: bool, matrices: dict[str, Any], dtype: DTypeLike) -> Array:
    """Solve by doubling, and then give each concrete equation that defeated it to SciPy."""
    solutions = _batched(_riccati, continuous, matrices, dtype)
    if is_traced(solutions) or not np.isnan(solutions).any():
        return solutions
    mended, batch = np.array(solutions), solutions.shape[:-2]
    on_host = {
        k: np.broadcast_to(np.asarray(m, float), batch + m.shape[-2:]) for k, m in matrices.items()
    }
    for index in map(tuple, np.argwhere(np.isnan(mended[..., 0, 0]))):
        mended[index] = _by_schur(continuous, **{name: m[index] for name, m in on_host.items()})
    return jnp.asarray(mended)


def solve_dare(
    a: ArrayLike, b: ArrayLike, q: ArrayLike, r: ArrayLike, s: ArrayLike | None = None
) -> Float[Array, "*batch n n"]:
    """The stabilising solution X of the discrete algebraic Riccati equation, or NaN.

    ```text
    aᵀ X a − X − (aᵀ X b + s) (r + bᵀ X b)⁻¹ (aᵀ X b + s)ᵀ + q = 0
    ```

    `a` and `r` may be singular and `q` indefinite. Derivatives are implicit.

    Args:
        a: ``(n, n)``. Leading axes of any argument are batches.
        b: ``(n, m)``.
        q: ``(n, n)``.
        r: ``(m, m)``.
        s: The cross term, ``(n, m)``; 0 by default.

    Returns:
        X, or NaN where there is no stabilising solution.

    References:
        Chu, Fan, Lin and Wang, Structure-preserving algorithms for periodic discrete-time algebraic
        Riccati equations (2004).

    Examples:
        >>> round(float(kf.solve_dare(1, 1, 1, 1)[0, 0]), 6)
        1.618034
    """
    cross = {} if s is None else {"s": s}
    return run_whole("solve_dare", _solve_riccati, False, *_read("qr", a=a, b=b, q=q, r=r, **cross))


def solve_care(
    a: ArrayLike, b: ArrayLike, q: ArrayLike, r: ArrayLike, s: ArrayLike | None = None
) -> Float[Array, "*batch n n"]:
    """The stabilising solution X of the continuous algebraic Riccati equation, or NaN.

    ```text
    aᵀ X + X a − (X b + s) r⁻¹ (X b + s)ᵀ + q = 0
    ```

    Args:
        a: ``(n, n)``. Leading axes of any argument are batches.
        b: ``(n, m)``.
        q: ``(n, n)``.
        r: ``(m, m)``, invertible.
        s: The cross term, ``(n, m)``; 0 by default.

    Returns:
        X, or NaN where there is no stabilising solution.

    References:
        Chu, Fan and Lin, A structure-preserving doubling algorithm for continuous-time algebraic
        Riccati equations (2005).

    Examples:
        >>> round(float(kf.solve_care(0, 1, 4, 1)[0, 0]), 6)
        2.0
    """
    cross = {} if s is None else {"s": s}
    matrices, dtype = _read("qr", a=a, b=b, q=q, r=r, **cross)
    if not is_traced(matrices["r"]):
        check_invertible("r", matrices["r"])
    return run_whole("solve_care", _solve_riccati, True, matrices, dtype)


def solve_discrete_lyapunov(a: ArrayLike, q: ArrayLike) -> Float[Array, "*batch n n"]:
    """The solution X of ``a X aᵀ − X + q = 0``; NaN if it is not unique.

    An unstable `a` is solved for up to 32 states, and gives NaN beyond.

    Args:
        a: ``(n, n)``. Leading axes of any argument are batches.
        q: ``(n, n)``.

    Returns:
        X, or NaN.

    References:
        Smith, Matrix equation XA + BX = C (1968).

    Examples:
        >>> round(float(kf.solve_discrete_lyapunov(0.5, 3)[0, 0]), 6)
        4.0
    """
    return run_whole("solve_discrete_lyapunov", _batched, _lyapunov, False, *_read("", a=a, q=q))


def solve_continuous_lyapunov(a: ArrayLike, q: ArrayLike) -> Float[Array, "*batch n n"]:
    """The solution X of ``a X + X aᵀ = q``, with SciPy's sign; NaN if it is not unique.

    Shapes and limits are those of `solve_discrete_lyapunov`.

    Args:
        a: ``(n, n)``. Leading axes of any argument are batches.
        q: ``(n, n)``.

    Returns:
        X, or NaN.

    References:
        Smith, Matrix equation XA + BX = C (1968).

    Examples:
        >>> round(float(kf.solve_continuous_lyapunov(-1, -4)[0, 0]), 6)
        2.0
    """
    return run_whole("solve_continuous_lyapunov", _batched, _lyapunov, True, *_read("", a=a, q=q))
