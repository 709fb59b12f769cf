"""Small dense kernels over *lanes*.

Every matrix here has shape ``(..., rows, cols, lanes)`` and a vector is a one-column matrix.
The last axis holds independent problems, so a kernel is elementwise arithmetic that vectorises
across them. A matrix that all lanes share has one lane and broadcasts.
"""

from kfjax.linalg.elimination import solve
from kfjax.linalg.factors import Factor, factorize, is_psd, psd_root, solve_psd
from kfjax.linalg.gram_schmidt import regress, triangularize
from kfjax.linalg.products import (
    all_finite,
    blocks,
    concatenate,
    dense_matmul,
    diagonal,
    identity,
    materialize,
    matmul,
    sandwich,
    symmetrize,
    transpose,
    with_value,
)

__all__ = [
    "Factor",
    "all_finite",
    "blocks",
    "concatenate",
    "dense_matmul",
    "diagonal",
    "factorize",
    "identity",
    "is_psd",
    "materialize",
    "matmul",
    "psd_root",
    "regress",
    "sandwich",
    "solve",
    "solve_psd",
    "symmetrize",
    "transpose",
    "triangularize",
    "with_value",
]
