"""Composing a map with itself until it has died out."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.core.linalg.affine import compose_affine
from kfjax.core.linalg.factors import factor_and_root, identity_like, is_positive
from kfjax.core.linalg.products import all_finite, diagonal, matmul, sandwich, transpose

# A linear map, as a tuple of arrays of which the first is its transition.
Stretch = TypeVar("Stretch", bound=tuple[Array, ...])
# A transition, the sum so far, and the growth or the basis that is followed beside them.
_Sum = tuple[Array, Array, Array]

_MILD_GROWTH = 1e3  # of the product of two entries of a power, which has no units


def double_until_decayed(
    compose: Callable[[Stretch, Stretch], Stretch], stretch: Stretch, active: Array | bool = True
) -> tuple[Stretch, Array]:
    """Compose a map with itself until its transition has died out, and say where it did.

    The number of doublings allows for any pole that rounding can tell from the boundary.
    """
    precision = jnp.finfo(stretch[0].dtype)

    def size(stretch: Stretch) -> Array:
        return jnp.abs(stretch[0]).max((-3, -2), keepdims=True)

    def unfinished(state: tuple[int, Stretch]) -> Array:
        pending = (size(state[1]) > precision.eps**2) & all_finite(state[1][0])
        return (state[0] < precision.nmant + 2) & (active & pending).any()

    def double(state: tuple[int, Stretch]) -> tuple[int, Stretch]:
        return state[0] + 1, compose(state[1], state[1])

    stretch = loops.while_loop(unfinished, double, (0, stretch))[1]
    return stretch, (size(stretch) <= precision.eps**2) & all_finite(stretch[0])


def balance(A: Array) -> Array:
    """A column d for which ``A[i, j] d[j] / d[i]`` has rows and columns of like size (Osborne)."""
    links = lax.stop_gradient(jnp.abs(A))
    links += identity_like(A) * jnp.sqrt(links * transpose(links)).max((-3, -2), keepdims=True)

    def adjust(d: Array, _: None) -> tuple[Array, None]:
        scaled = links * (transpose(d) / d)
        rows, columns = scaled.sum(-2, keepdims=True), transpose(scaled.sum(-3, keepdims=True))
        ratio = jnp.where(is_positive(rows) & is_positive(columns), rows / columns, 1)
        return d * jnp.sqrt(jnp.sqrt(ratio)), None

    d = loops.scan(adjust, jnp.ones_like(diagonal(A)), length=24)[0]
    return jnp.exp2(jnp.round(jnp.log2(d)))


def _double_plainly(first: _Sum, second: _Sum) -> _Sum:
    A = first[0]
    doubled = compose_affine(sandwich, first[:2], second[:2])
    return *doubled, jnp.maximum(first[2], jnp.abs(A * transpose(A)))


def _double_in_its_own_basis(first: _Sum, _: _Sum) -> _Sum:
    A, W, basis = first
    inverse, root = factor_and_root(matmul(A, transpose(A), identity_like(A)))
    inverse = jnp.where(diagonal(inverse) > 0, inverse, jnp.nan)
    A, W = matmul(matmul(inverse, A), root), sandwich(inverse, W)
    return *compose_affine(sandwich, (A, W), (A, W)), matmul(basis, root)


def stationary_sum(A: Array, W: Array) -> tuple[Array, Array]:
    """The sum of ``Aᵏ W Aᵏᵀ``, NaN unless A is stable; and whether plain squaring was enough.

    With repeated roots the powers of A grow before they decay, and squaring them cancels. They are
    then squared in a basis that follows their growth.
    """
    (_, P, growth), stable = double_until_decayed(_double_plainly, (A, W, jnp.zeros_like(A)))
    plain = (growth < _MILD_GROWTH).all((-3, -2), keepdims=True)

    def with_change_of_basis() -> Array:
        d = balance(A)
        start = A * (transpose(d) / d), W / d / transpose(d), identity_like(A) * d
        (_, inner, basis), decayed = double_until_decayed(_double_in_its_own_basis, start, ~plain)
        return jnp.where(decayed, sandwich(basis, inner), jnp.nan)

    P = jnp.where(stable, P, jnp.nan)
    P = loops.cond(plain.all(), lambda: P, lambda: jnp.where(plain, P, with_change_of_basis()))
    return P, plain
