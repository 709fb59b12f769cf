"""The differential Riccati equation ``dP/dt = A P + P Aᵀ + C − P J P``, over whole intervals.

With constant coefficients an interval's map is exact: a series over a small part of it, doubled
until it spans the interval. Unlike the exponential of the Hamiltonian, which holds each mode
and its mirror image, nothing here grows when the system is stiff.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.core.linalg import blocks, diagonal, matmul, sandwich, solve, symmetrize, transpose
from kfjax.core.linalg.doubling import balance
from kfjax.core.linalg.factors import identity_like
from kfjax.methods.riccati.maps import RiccatiMap, compose, compose_with_loss
from kfjax.runtime.batching.runs import Layout, map_runs

_ORDER = 12  # of the series, on an interval where the Hamiltonian's norm is below 1/16
_MOST_DOUBLINGS = 96
_MOST_SUBSTEPS = 512

# Gauss's nodes, and the weights of Blanes and Moan's commutator-free method of order four.
_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_WEIGHTS = (0.25 + math.sqrt(3) / 6, 0.25 - math.sqrt(3) / 6)


def pad_square(matrix: Array, size: int) -> Array:
    """`matrix` in the top left corner of zeros: the rest of the state is held constant."""
    rows, columns = matrix.shape[-3:-1]
    edges = [(0, 0)] * (matrix.ndim - 3) + [(0, size - rows), (0, size - columns), (0, 0)]
    return jnp.pad(matrix, edges)


def _short_interval(hamiltonian: Array) -> tuple[RiccatiMap, Array]:
    """The map of a short interval, and its transition's diagonal less 1."""
    size, eye = hamiltonian.shape[-2] // 2, identity_like(hamiltonian)

    def horner(k: int, tail: Array) -> Array:
        return matmul(hamiltonian, eye + tail) / jnp.asarray(_ORDER - k, tail.dtype)

    excess = loops.fori_loop(0, _ORDER, horner, jnp.zeros_like(hamiltonian))
    corner, eye = excess[size:, size:], eye[:size, :size]
    inverse = solve(eye + corner, eye)
    C, J = matmul(excess[:size, size:], inverse), matmul(inverse, excess[size:, :size])
    stretch = RiccatiMap(transpose(inverse), symmetrize(C), symmetrize(J))
    return stretch, -diagonal(matmul(inverse, corner))


def _double(stretch: RiccatiMap, excess: Array) -> tuple[RiccatiMap, Array]:
    """The map of twice the interval. Its diagonal's excess over 1 is kept apart from rounding."""
    doubled, loss = compose_with_loss(stretch, stretch)
    on_diagonal = identity_like(stretch.A) > 0
    E = jnp.where(on_diagonal, excess, stretch.A)
    excess = 2 * excess + diagonal(matmul(-matmul(loss, stretch.J), stretch.A, matmul(E, E)))
    near_one = jnp.abs(excess) < 0.5
    A = jnp.where(on_diagonal & near_one, 1 + excess, doubled.A)
    return doubled._replace(A=A), jnp.where(near_one, excess, diagonal(doubled.A) - 1)


def _hamiltonian(flow: RiccatiMap) -> Array:
    return blocks([[flow.A, flow.C], [flow.J, -transpose(flow.A)]])


def _in_units(flow: RiccatiMap, d: Array) -> RiccatiMap:
    """The `flow` of the states divided by d."""
    return RiccatiMap(
        flow.A * (transpose(d) / d), flow.C / d / transpose(d), flow.J * d * transpose(d)
    )


def _exponentiate(flow: RiccatiMap) -> RiccatiMap:
    """The map of one unit of time, in lanes."""
    size = flow.A.shape[-2]
    d = balance(_hamiltonian(flow))
    d = jnp.exp2(jnp.round(jnp.log2(d[:size] / d[size:]) / 2))
    # Left alone unless the units are far apart, so that released runs keep their last bit.
    d = jnp.where(jnp.maximum(d, 1 / d).max(0, keepdims=True) > 2**7, d, 1)
    hamiltonian = _hamiltonian(_in_units(flow, d))
    norm = jnp.abs(lax.stop_gradient(hamiltonian)).sum(0, keepdims=True).max(1, keepdims=True)
    needed = jnp.maximum(jnp.frexp(norm)[1] + 4, 0)
    scale = jnp.where(needed > _MOST_DOUBLINGS, jnp.nan, jnp.ldexp(jnp.ones_like(norm), -needed))

    @jax.checkpoint
    def double(count: Array, state: tuple[RiccatiMap, Array]) -> tuple[RiccatiMap, Array]:
        def where_needed() -> tuple:
            pending = count < needed
            return jax.tree.map(lambda a, b: jnp.where(pending, a, b), _double(*state), state)

        return loops.cond(count < needed.max(), where_needed, lambda: state)

    doubled = loops.fori_loop(0, _MOST_DOUBLINGS, double, _short_interval(hamiltonian * scale))[0]
    return _in_units(doubled, 1 / d)


def constant_flow(flow: RiccatiMap, lengths: Array) -> RiccatiMap:
    """The map of each interval of each run, for canonical coefficients and `lengths`."""
    shape = jnp.broadcast_shapes(*(part.shape for part in (*flow, lengths)))
    scaled = jax.tree.map(lambda a: jnp.broadcast_to(a * lengths, shape), flow)
    intervals = jax.tree.map(lambda a: a.reshape(-1, 1, *shape[2:]), scaled)
    maps = map_runs(
        Layout(None, False, shape[2]),
        lambda part: _exponentiate(jax.tree.map(lambda a: a[0], part)),
        intervals,
    )
    return jax.tree.map(lambda a: a.reshape(shape), maps)


def anchored_flow(flow: RiccatiMap, lengths: Array, states: int) -> tuple[RiccatiMap, Array]:
    """The map of each interval for departures from an anchor; and that anchor.

    The anchor is zero unless an unstable mode that no noise reaches would swamp the map. Then
    it is a positive covariance of the first `states`, about which the closed loop decays.
    """
    A, C, J = lax.stop_gradient(flow)
    eye = identity_like(A)
    rate = jnp.sqrt(jnp.abs(A * transpose(A)).max((-3, -2), keepdims=True))
    links = transpose(A / jnp.where(rate > 0, rate, 1)) ** 2
    seen = loops.fori_loop(
        1, states, lambda _, a: jnp.where(a > 0, a, matmul(links, a)), diagonal(J + 0 * A)
    )
    is_state = jnp.arange(A.shape[-2]).reshape(1, 1, -1, 1, 1) < states
    spare = eye * jnp.where(is_state & (seen > 0), rate / seen, 0)

    def about(anchor: Array) -> RiccatiMap:
        moved = matmul(flow.A, anchor)
        noise = flow.C + moved + transpose(moved) - sandwich(anchor, flow.J)
        return constant_flow(RiccatiMap(matmul(-anchor, flow.J, flow.A), noise, flow.J), lengths)

    def needs_anchor(maps: RiccatiMap) -> Array:
        growth = jnp.abs(maps.A * transpose(maps.A)).max((-3, -2), keepdims=True)
        return ~(growth < jnp.finfo(A.dtype).eps ** -0.25)

    # The trial has no derivative, so that an overflow in it cannot reach one.
    anchor = jnp.where(needs_anchor(constant_flow(RiccatiMap(A, C, J), lengths)), spare, 0)
    return about(anchor), anchor


def _in_substeps(
    flow_at: Callable[[Array], RiccatiMap], times: Array, lengths: Array, count: Array
) -> RiccatiMap:
    step = lengths / count.astype(lengths.dtype)

    def piece(index: Array) -> RiccatiMap:
        start = times + step * (index // 2).astype(step.dtype)
        early, late = (flow_at(start + node * step) for node in _NODES)
        weight = jnp.where(index % 2 == 0, *_WEIGHTS).astype(step.dtype)
        mixed = jax.tree.map(lambda a, b: weight * a + (0.5 - weight) * b, early, late)
        return constant_flow(mixed, step)

    @jax.checkpoint
    def extend(index: Array, so_far: RiccatiMap) -> RiccatiMap:
        return loops.cond(index < 2 * count, lambda: compose(so_far, piece(index)), lambda: so_far)

    zeros = jnp.zeros(jax.eval_shape(piece, 0).A.shape, step.dtype)
    return loops.fori_loop(
        0, 2 * _MOST_SUBSTEPS, extend, RiccatiMap(identity_like(zeros), zeros, zeros)
    )


def _close(a: RiccatiMap, b: RiccatiMap) -> Array:
    """Whether two sets of maps agree for each run, relative to each entry's natural size."""
    noise_std, information_root = (jnp.sqrt(jnp.abs(diagonal(part))) for part in (a.C, a.J))
    ratios = jnp.where(transpose(noise_std) > 0, noise_std / transpose(noise_std), 0)
    sizes = (
        jnp.abs(a.A) + identity_like(a.A) + ratios,
        noise_std * transpose(noise_std),
        information_root * transpose(information_root),
    )
    tolerance = jnp.finfo(a.A.dtype).eps ** 0.5
    agree = [
        jnp.abs(x - y) <= tolerance * size.max(1, keepdims=True)
        for x, y, size in zip(a, b, sizes, strict=True)
    ]
    return (agree[0] & agree[1] & agree[2]).all((1, 2, 3), keepdims=True)


def varying_flow(
    flow_at: Callable[[Array], RiccatiMap], times: Array, lengths: Array
) -> RiccatiMap:
    """The maps for coefficients that are functions of time.

    The substeps are doubled until the result moves by less than √eps; NaN if that takes too many.
    """
    frozen = lax.stop_gradient((times, lengths))

    def trial(count: Array) -> RiccatiMap:
        return _in_substeps(lambda time: lax.stop_gradient(flow_at(time)), *frozen, count)

    def refine(state: tuple[Array, RiccatiMap, Array]) -> tuple[Array, RiccatiMap, Array]:
        count = jnp.maximum(2 * state[0], 2)
        maps = trial(count)
        return count, maps, _close(maps, state[1])

    blank = jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan, a.dtype), jax.eval_shape(trial, 1))
    count, _, close = loops.while_loop(
        lambda state: (state[0] < _MOST_SUBSTEPS) & ~state[2].all(),
        refine,
        (jnp.int32(0), blank, _close(blank, blank)),
    )
    maps = _in_substeps(flow_at, times, lengths, count)
    return jax.tree.map(lambda a: jnp.where(close, a, jnp.nan), maps)


def unobserved_flow(
    system_at: Callable[[Array], tuple[Array, Array]], times: Array, lengths: Array, varies: bool
) -> tuple[Array, Array]:
    """The `models.discretization.Integrator` that takes the Riccati flow with no information."""

    def flow_at(times: Array) -> RiccatiMap:
        A, W = system_at(times)
        size = A.shape[-2]
        A = pad_square(A, size)
        return RiccatiMap(A, pad_square(W, size), jnp.zeros_like(A))

    if varies:
        return varying_flow(flow_at, times, lengths)[:2]
    return constant_flow(flow_at(times), lengths)[:2]
