"""The Riccati map of one interval with constant coefficients, in lanes.

It is exact: a series over a small part of the interval, doubled until it spans the whole. Unlike
the exponential of the Hamiltonian, which holds each mode and its mirror image, nothing here grows
when the system is stiff.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.core.linalg import (
    blocks,
    concatenate,
    diagonal,
    identity,
    identity_for,
    matmul,
    solve,
    symmetrize,
    transpose,
)
from kfjax.core.linalg.doubling import balance
from kfjax.methods.riccati.maps import RiccatiMap, compose_with_loss

ORDER = 12  # of the series, on an interval where the Hamiltonian's norm is below 1/16
_MOST_DOUBLINGS = 96

# A map, and its transition's diagonal less 1, which is kept apart from rounding.
_Stretch = tuple[RiccatiMap, Array]
# Doubles a stretch as often as each lane needs.
_Doubling = Callable[[Array, _Stretch], _Stretch]


def pad_square(matrix: Array, size: int) -> Array:
    """`matrix` in the top left corner of zeros: the rest of the state is held constant."""
    rows, columns = matrix.shape[-3:-1]
    edges = [(0, 0)] * (matrix.ndim - 3) + [(0, size - rows), (0, size - columns), (0, 0)]
    return jnp.pad(matrix, edges)


def _short_interval(hamiltonian: Array, moving: int) -> _Stretch:
    size, dtype = hamiltonian.shape[-2] // 2, hamiltonian.dtype
    # A held state has a row of zeros, and its costate a column of zeros. Both are left out.
    rates = concatenate([hamiltonian[:moving], hamiltonian[size:]], -3)[:, : size + moving]
    held, eye = jnp.zeros_like(rates[: size - moving]), identity_for(rates)

    def horner(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        tail, power = state
        tail = concatenate([tail[:moving], held, tail[moving : 2 * moving]], -3)
        return (matmul(rates, eye + tail) / power, power - 1), None

    start = jnp.zeros_like(rates), jnp.asarray(ORDER, dtype)
    excess = loops.scan(horner, start, length=ORDER)[0][0]
    states, costates, held_costates = jnp.split(excess, [moving, 2 * moving])
    corner, eye = costates[:, size:], identity(moving, dtype)
    inverse = solve(eye + corner, eye)
    C, J = matmul(states[:, size:], inverse), matmul(inverse, costates[:, :size])
    transposed = inverse
    if moving < size:
        coupling = -held_costates[:, size:]
        transposed = concatenate([inverse, matmul(coupling, inverse)], -3)
        J = concatenate([J, matmul(coupling, J, held_costates[:, :size])], -3)
    stretch = RiccatiMap(transpose(transposed), symmetrize(C), symmetrize(J))
    return stretch, -diagonal(matmul(inverse, corner))


def _double(stretch: RiccatiMap, excess: Array) -> _Stretch:
    """The map of twice the interval."""
    (doubled, loss), (moving, size) = compose_with_loss(stretch, stretch), stretch.A.shape[:2]
    on_diagonal = identity(size, excess.dtype)[:moving] > 0
    E, square = jnp.where(on_diagonal, excess, stretch.A)[:, :moving], stretch.A[:, :moving]
    damped = matmul(-matmul(loss, stretch.J[:moving, :moving]), square, matmul(E, E))
    excess = 2 * excess + diagonal(damped)
    near_one = jnp.abs(excess) < 0.5
    A = jnp.where(on_diagonal & near_one, 1 + excess, doubled.A)
    return doubled._replace(A=A), jnp.where(near_one, excess, diagonal(doubled.A[:, :moving]) - 1)


def _double_where(pending: Array, stretch: _Stretch) -> _Stretch:
    return jax.tree.map(lambda a, b: jnp.where(pending, a, b), _double(*stretch), stretch)


def doubled_quickly(needed: Array, stretch: _Stretch) -> _Stretch:
    """By a loop that stops when it is done, through which there is no gradient."""
    return loops.while_loop(
        lambda state: (state[0] > 0).any(),
        lambda state: (state[0] - 1, _double_where(state[0] > 0, state[1])),
        (needed, stretch),
    )[1]


def doubled_differentiably(needed: Array, stretch: _Stretch) -> _Stretch:
    """By a loop of a fixed length, which passes over the steps that no lane needs."""

    @jax.checkpoint
    def double(count: Array, state: _Stretch) -> _Stretch:
        return loops.cond(
            count < needed.max(), lambda: _double_where(count < needed, state), lambda: state
        )

    return loops.scan(lambda a, i: (double(i, a), None), stretch, jnp.arange(_MOST_DOUBLINGS))[0]


def _hamiltonian(flow: RiccatiMap) -> Array:
    A, C = (pad_square(part, flow.J.shape[-2]) for part in flow[:2])
    return blocks([[A, C], [flow.J, -transpose(A)]])


def _in_units(flow: RiccatiMap, d: Array) -> RiccatiMap:
    """The `flow` of the states divided by d."""
    moving = d[: len(flow.A)]
    A, C = flow.A * (transpose(d) / moving), flow.C / moving / transpose(moving)
    return RiccatiMap(A, C, flow.J * d * transpose(d))


def _halvings(norm: Array) -> tuple[Array, Array]:
    """The halvings that take `norm` below 1/16, and their product; 0 and NaN if too many.

    They are read from its bits, since JAX 0.12's `frexp` and `ldexp` have no form in a kernel.
    """
    digits = jnp.finfo(norm.dtype)
    bias, bits = digits.maxexp - 1, lax.bitcast_convert_type(jnp.abs(norm), f"int{digits.bits}")
    count = jnp.maximum((bits >> digits.nmant) - bias + 5, 0)
    scale = lax.bitcast_convert_type((bias - count) << digits.nmant, norm.dtype)
    possible = count <= _MOST_DOUBLINGS
    return jnp.where(possible, count, 0), jnp.where(possible, scale, jnp.nan)


def exponentiate(flow: RiccatiMap, doubled: _Doubling) -> RiccatiMap:
    """The map of one unit of time. All parts of `flow` have the same lanes."""
    moving, size = flow.A.shape[:2]
    d = balance(_hamiltonian(flow))
    d = jnp.exp2(jnp.round(jnp.log2(d[:size] / d[size:]) / 2))
    # Left alone unless the units are far apart, so that released runs keep their last bit.
    d = jnp.where(jnp.maximum(d, 1 / d).max(0, keepdims=True) > 2**7, d, 1)
    hamiltonian = _hamiltonian(_in_units(flow, d))
    norm = jnp.abs(lax.stop_gradient(hamiltonian)).sum(0, keepdims=True).max(1, keepdims=True)
    needed, scale = _halvings(norm)
    short = _short_interval(hamiltonian * scale, moving)
    return _in_units(doubled(needed, short)[0], 1 / d)
