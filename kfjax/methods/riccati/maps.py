"""Riccati maps, and how two of them make one.

Any stretch of a Kalman filter, discrete or continuous, takes a covariance to

    P ↦ A (I + P J)⁻¹ P Aᵀ + C.

Composing these maps is the parallel filter; composing one with itself is the doubling that
solves algebraic Riccati equations and integrates differential ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.linalg import blocks, concatenate, identity, matmul, solve, symmetrize, transpose
from kfjax.core.linalg.elimination import solve_with_log_det
from kfjax.core.linalg.factors import identity_like, is_positive


class RiccatiMap(NamedTuple):
    """Transition A, noise C and information J of a stretch of time.

    If the last states are held constant, A may lack their rows, and C their rows and columns.
    """

    A: Array
    C: Array
    J: Array


def with_held_rows(A: Array) -> Array:
    """The square transition, with the rows of the states that are held constant."""
    moving, size = A.shape[-3:-1]
    return A if moving == size else concatenate([A, identity(size, A.dtype)[moving:]], -3)


def compose_with_loss(first: RiccatiMap, second: RiccatiMap) -> tuple[RiccatiMap, Array]:
    """The composed map, and the Z for which its transition is ``(A₂ − Z J₂) A₁``."""
    moving, size = first.A.shape[-3:-1]
    damping = matmul(first.C, second.J[..., :moving, :moving, :], identity(moving, first.A.dtype))
    undamped = first.A
    if moving < size:
        pull = matmul(-first.C, second.J[..., :moving, moving:, :], first.A[..., moving:, :])
        undamped = concatenate([first.A[..., :moving, :], pull], -2)
    both, onward = solve(damping, concatenate([undamped, first.C], -2)), second.A[..., :moving, :]
    A, loss = with_held_rows(both[..., :size, :]), matmul(onward, both[..., size:, :])
    composed = RiccatiMap(
        matmul(second.A, A),
        symmetrize(matmul(loss, transpose(onward), second.C)),
        symmetrize(matmul(transpose(with_held_rows(first.A)), matmul(second.J, A), first.J)),
    )
    return composed, loss


def compose(first: RiccatiMap, second: RiccatiMap) -> RiccatiMap:
    return compose_with_loss(first, second)[0]


def cayley(flow: RiccatiMap) -> RiccatiMap:
    """A discrete map with the fixed points of ``dP/dt = A P + P Aᵀ + C − P J P``."""
    A, C, J = flow
    size, eye = A.shape[-2], identity_like(A)
    # Balanced, or pivots on a large J would leave rounding errors that swamp a tiny C.
    sizes = [jnp.sqrt(jnp.abs(lax.stop_gradient(a)).max((-3, -2), keepdims=True)) for a in (C, J)]
    balance = jnp.where(is_positive(sizes[0]) & is_positive(sizes[1]), sizes[0] / sizes[1], 1)
    C, J = C / balance, J * balance
    hamiltonian = lax.stop_gradient(blocks([[A, C], [J, -transpose(A)]]))
    log_det = solve_with_log_det(hamiltonian, hamiltonian[..., :1, :])[1]
    # Near the geometric mean of the rates, but not on it: it may be an eigenvalue.
    rate = 1.37 * jnp.exp(log_det / (2 * size))
    shifted = blocks([[rate * eye - A, C], [-J, rate * eye - transpose(A)]])
    inverse = 2 * rate * solve(shifted, identity_like(shifted))
    return RiccatiMap(
        inverse[..., :size, :size, :] - eye,
        -inverse[..., :size, size:, :] * balance,
        inverse[..., size:, :size, :] / balance,
    )
