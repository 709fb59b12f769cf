"""The square-root form: values from roots, with the derivatives of the plain equations."""

from typing import Any, NamedTuple

from jax import Array, lax

from kfjax.core.linalg import (
    Factor,
    blocks,
    concatenate,
    matmul,
    regress,
    transpose,
    triangularize,
    with_value,
)
from kfjax.core.linalg.factors import differentiable


class FactoredCov(NamedTuple):
    """A covariance, with its root in the square-root form."""

    cov: Array
    root: Any = None


def from_root(cov: Array, root: Array) -> FactoredCov:
    """The value from `root`, with the derivative of `cov`: a singular root has none."""
    root = lax.stop_gradient(root)
    return FactoredCov(with_value(cov, matmul(root, transpose(root))), root)


def from_parts(cov: Array, *roots: Array) -> FactoredCov:
    """`from_root`, for a sum of independent terms with these roots."""
    return from_root(cov, triangularize(lax.stop_gradient(concatenate(roots, -2))))


def condition(
    root: Array, H: Array, noise_root: Array, S: Array, cross: Array
) -> tuple[Factor, Array, Array]:
    """Condition x on ``H x + noise``: the factor of S, the gain, and a root of what is left."""
    joint = lax.stop_gradient(blocks([[matmul(H, root), noise_root], [root, None]]))
    factor, solution, root = regress(joint, H.shape[-3])
    factor, solution = differentiable(S, cross, factor, solution)
    return factor, transpose(solution), root
