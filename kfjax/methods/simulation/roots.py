"""Roots of a model's covariances, which turn white noise into its own. They may be diagonal."""

import functools
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from kfjax.compiler import by_entries
from kfjax.core.linalg import identity, is_psd, matmul, psd_root, transpose
from kfjax.core.linalg.factors import row_numbers, safe_sqrt
from kfjax.data.diagonals import Diagonal
from kfjax.models.canonical import CanonicalModel

DenseOrDiagonal: TypeAlias = Array | Diagonal  # in lanes; a diagonal is a column


def columns_of(matrix: DenseOrDiagonal) -> int:
    return matrix.entries.shape[-3] if isinstance(matrix, Diagonal) else matrix.shape[-2]


def whole(matrix: DenseOrDiagonal) -> Array:
    if not isinstance(matrix, Diagonal):
        return matrix
    return jnp.where(identity(columns_of(matrix), bool), matrix.entries, 0)


def times(matrix: DenseOrDiagonal, columns: Array, addend: Array | None = None) -> Array:
    """``matrix @ columns + addend``."""
    if not isinstance(matrix, Diagonal):
        return matmul(matrix, columns, addend)
    return matrix.entries * columns if addend is None else matrix.entries * columns + addend


def root_of(cov: DenseOrDiagonal) -> Any:
    """A root of the covariance; NaN for a traced matrix that is no covariance."""
    if isinstance(cov, Diagonal):
        return Diagonal(jnp.where(cov.entries >= 0, safe_sqrt(cov.entries), jnp.nan))
    root, rows = jnp.where(by_entries(is_psd, cov), psd_root(cov), jnp.nan), row_numbers(cov)
    return jnp.where(rows >= rows.swapaxes(-3, -2), root, 0)  # zeros that a kernel passes over


def pushed(G: DenseOrDiagonal | None, root: DenseOrDiagonal) -> Any:
    """``G root``, the root of the process noise as the state feels it."""
    if G is None:
        return root
    if not isinstance(root, Diagonal):
        return times(G, root)
    if isinstance(G, Diagonal):
        return Diagonal(G.entries * root.entries)
    return G * transpose(root.entries)


def noise_roots(arrays: CanonicalModel, *, compact: bool = False) -> tuple[Any, Any, Any]:
    """What turns white noise into the prior's error, the push on the state and the sensor noise.

    They are whole matrices, unless they may be `compact`.
    """
    field: Any = arrays.compact if compact else functools.partial(getattr, arrays)
    if arrays.C is None:
        w_root, v_root = root_of(field("Q")), root_of(field("R"))
    else:
        root, q = root_of(arrays.noise), arrays.Q.shape[-2]
        w_root, v_root = root[..., :q, :q, :], root[..., q:, :, :]
    return root_of(field("P0")), pushed(field("G"), w_root), v_root
