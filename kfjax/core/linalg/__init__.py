"""Small dense kernels over *lanes*.

Every matrix here has shape ``(..., rows, cols, lanes)`` and a vector is a one-column matrix.
The last axis holds independent problems, so a kernel is elementwise arithmetic that vectorises
across them. A matrix that all lanes share has one lane and broadcasts.
"""

from kfjax.core.linalg.elimination import solve
from kfjax.core.linalg.factors import Factor, Inverse, factorize, is_psd, psd_root, solve_psd
from kfjax.core.linalg.gram_schmidt import regress, triangularize
from kfjax.core.linalg.products import (
    Matrix,
    all_finite,
    blocks,
    concatenate,
    dense_matmul,
    diagonal,
    fold_rows,
    identity,
    identity_for,
    matmul,
    matrices,
    mirrored,
    sandwich,
    sum_rows,
    symmetrize,
    transpose,
    with_value,
)

__all__ = [
    "Factor",
    "Inverse",
    "Matrix",
    "all_finite",
    "blocks",
    "concatenate",
    "dense_matmul",
    "diagonal",
    "factorize",
    "fold_rows",
    "identity",
    "identity_for",
    "is_psd",
    "matmul",
    "matrices",
    "mirrored",
    "psd_root",
    "regress",
    "sandwich",
    "solve",
    "solve_psd",
    "sum_rows",
    "symmetrize",
    "transpose",
    "triangularize",
    "with_value",
]
