"""Affine maps ``x ↦ apply(A, x, offset)``, where `apply` is `matmul` or `sandwich`."""

from collections.abc import Callable

from jax import Array

from kfjax.core.linalg.products import matmul

AffineMap = tuple[Array, Array]


def compose_affine(
    apply: Callable[[Array, Array, Array], Array], first: AffineMap, second: AffineMap
) -> AffineMap:
    """The map that applies `first`, then `second`."""
    return matmul(second[0], first[0]), apply(second[0], first[1], second[1])
