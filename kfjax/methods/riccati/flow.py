"""The differential Riccati equation ``dP/dt = A P + P Aᵀ + C − P J P``, over whole intervals.

With constant coefficients each interval's map is exact; see `exponential`. Coefficients that are
functions of time are taken as constant over substeps.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler import leave_to_xla
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.compiler.xla.modes import entrywise
from kfjax.compiler.xla.sizes import broadcast_size
from kfjax.compiler.xla.types import PyTreeFunction
from kfjax.core.linalg import diagonal, identity, matmul, sandwich, transpose
from kfjax.core.linalg.factors import identity_like
from kfjax.core.types import PyTree
from kfjax.methods.kalman.sweeps import at_step, broadcast_lanes, sweep
from kfjax.methods.riccati import exponential
from kfjax.methods.riccati.exponential import exponentiate, pad_square
from kfjax.methods.riccati.maps import RiccatiMap, compose, with_held_rows
from kfjax.runtime.batching.lanes import into_lanes, out_of_lanes
from kfjax.runtime.batching.runs import Layout, map_runs

_MOST_SUBSTEPS = 512

# Gauss's nodes, and the weights of Blanes and Moan's commutator-free method of order four.
_NODES = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)
_WEIGHTS = (0.25 + math.sqrt(3) / 6, 0.25 - math.sqrt(3) / 6)


def _each_interval(layout: Layout | None, work: PyTreeFunction, *parts: PyTree) -> PyTree:
    """`work` in lanes on each interval of canonical arrays, in a kernel if the `layout` lets it."""
    leaves = jax.tree.leaves(parts)
    runs, steps = (broadcast_size(leaf.shape[axis] for leaf in leaves) for axis in (0, 1))
    if entrywise.value:  # a run's own kernel takes its intervals in turn
        results = sweep(lambda _, row: (None, work(*row)), None, into_lanes(parts), steps)[1]
        return jax.tree.map(lambda a: a[..., None], out_of_lanes(results))

    def as_runs(a: Array) -> Array:
        if a.shape[:2] == (1, 1):
            return a
        return jnp.broadcast_to(a, (runs, steps, *a.shape[2:])).reshape(-1, 1, *a.shape[2:])

    # Each interval is a run, whose sweep is over the terms of the series.
    own = Layout(None, False, max(leaf.shape[2] for leaf in leaves))
    if layout:
        own = own._replace(in_chunks=layout.in_chunks, steps=exponential.ORDER, small=layout.small)
    results = map_runs(own, lambda *row: work(*at_step(row, 0)), *jax.tree.map(as_runs, parts))
    return jax.tree.map(lambda a: a.reshape(runs, steps, *a.shape[1:], 1), results)


def _over(flow: RiccatiMap, length: Array, differentiably: bool = False) -> RiccatiMap:
    doubled = exponential.doubled_differentiably if differentiably else exponential.doubled_quickly
    return exponentiate(broadcast_lanes(jax.tree.map(lambda a: a * length, flow)), doubled)


def _differentiable_flow(flow: RiccatiMap, lengths: Array) -> RiccatiMap:
    return _each_interval(None, functools.partial(_over, differentiably=True), flow, lengths)


def _change_of_maps(problem: tuple[RiccatiMap, Array], _: RiccatiMap, change: PyTree) -> RiccatiMap:
    return jax.jvp(_differentiable_flow, problem, change)[1]


def constant_flow(flow: RiccatiMap, lengths: Array, layout: Layout | None = None) -> RiccatiMap:
    """The map of each interval of each run, for canonical coefficients and `lengths`.

    With the `layout` of a filter, the maps come from a kernel if that filter's steps do.
    """
    if layout is None or not layout.small:
        return _differentiable_flow(flow, lengths)
    maps = _each_interval(layout, _over, *lax.stop_gradient((flow, lengths)))
    return with_derivative(_change_of_maps, (flow, lengths), maps)


def _about(flow: RiccatiMap, anchor: Array) -> RiccatiMap:
    """The flow of the covariance's departure from `anchor`."""
    moving = anchor.shape[-2]
    moved, J = matmul(flow.A[..., :moving, :], anchor), flow.J[..., :moving, :, :]
    noise = flow.C + moved + transpose(moved) - sandwich(anchor, J[..., :moving, :])
    return RiccatiMap(matmul(-anchor, J, flow.A), noise, flow.J)


def _spare_anchor(flow: RiccatiMap) -> Array:
    """A positive covariance of the states that the sensors see, about which the filter decays."""
    moving = flow.C.shape[-2]
    A, J = flow.A[..., :moving, :], flow.J[..., :moving, :moving, :]
    rate = jnp.sqrt(jnp.abs(A * transpose(A)).max((-3, -2), keepdims=True))
    links = transpose(A / jnp.where(rate > 0, rate, 1)) ** 2
    seen = loops.fori_loop(
        1, moving, lambda _, a: jnp.where(a > 0, a, matmul(links, a)), diagonal(J + 0 * A)
    )
    return identity_like(A) * jnp.where(seen > 0, rate / seen, 0)


def _anchored(flow: RiccatiMap, length: Array) -> tuple[RiccatiMap, Array]:
    """One interval's map about zero, or else about the spare anchor; by a loop, to compile once."""
    spare = _spare_anchor(flow)

    def attempt(state: tuple[Array, Array, RiccatiMap]) -> tuple[Array, Array, RiccatiMap]:
        anchored = state[1]
        maps = _over(_about(flow, jnp.where(anchored, spare, 0)), length)
        A = maps.A[:, : len(spare)]
        growth = jnp.abs(A * transpose(A)).max((-3, -2), keepdims=True)
        again = ~anchored & ~(growth < jnp.finfo(A.dtype).eps ** -0.25)
        return again, anchored | again, maps

    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), flow)
    start = broadcast_lanes((length >= 0, jnp.zeros_like(length, bool), blank), spare)
    _, anchored, maps = loops.while_loop(lambda state: state[0].any(), attempt, start)
    return maps, jnp.where(anchored, spare, 0)


def anchored_flow(flow: RiccatiMap, lengths: Array, layout: Layout) -> tuple[RiccatiMap, Array]:
    """The map of each interval for departures from an anchor; and that anchor.

    The anchor is zero unless an unstable mode that no noise reaches would swamp the map. The search
    for it has no derivative, so that an overflow there cannot reach one.
    """
    maps, anchor = _each_interval(layout, _anchored, *lax.stop_gradient((flow, lengths)))
    return with_derivative(_change_of_maps, (_about(flow, anchor), lengths), maps), anchor


def _in_substeps(
    flow_at: Callable[[Array], RiccatiMap],
    times: Array,
    lengths: Array,
    count: Array,
    layout: Layout | None,
) -> RiccatiMap:
    step = lengths / count.astype(lengths.dtype)

    def piece(index: Array) -> RiccatiMap:
        start = times + step * (index // 2).astype(step.dtype)
        early, late = (flow_at(start + node * step) for node in _NODES)
        weight = jnp.where(index % 2 == 0, *_WEIGHTS).astype(step.dtype)
        mixed = jax.tree.map(lambda a, b: weight * a + (0.5 - weight) * b, early, late)
        return constant_flow(mixed, step, layout)

    @jax.checkpoint
    def extend(index: Array, so_far: RiccatiMap) -> RiccatiMap:
        return loops.cond(index < 2 * count, lambda: compose(so_far, piece(index)), lambda: so_far)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(piece, 0))
    moving, size = zeros.A.shape[-3:-1]
    unmoved = jnp.broadcast_to(identity(size, step.dtype)[:moving], zeros.A.shape)
    return loops.fori_loop(0, 2 * _MOST_SUBSTEPS, extend, zeros._replace(A=unmoved))


def _close(a: RiccatiMap, b: RiccatiMap) -> Array:
    """Whether two sets of maps agree for each run, relative to each entry's natural size."""
    size = a.J.shape[-2]
    a, b = (RiccatiMap(with_held_rows(A), pad_square(C, size), J) for A, C, J in (a, b))
    noise_std, information_root = (jnp.sqrt(jnp.abs(diagonal(part))) for part in (a.C, a.J))
    ratios = jnp.where(transpose(noise_std) > 0, noise_std / transpose(noise_std), 0)
    sizes = (
        jnp.abs(a.A) + identity_like(a.A) + ratios,
        noise_std * transpose(noise_std),
        information_root * transpose(information_root),
    )
    tolerance = jnp.finfo(a.A.dtype).eps ** 0.5
    agree = [
        jnp.abs(x - y) <= tolerance * natural.max(1, keepdims=True)
        for x, y, natural in zip(a, b, sizes, strict=True)
    ]
    return (agree[0] & agree[1] & agree[2]).all((1, 2, 3), keepdims=True)


def varying_flow(
    flow_at: Callable[[Array], RiccatiMap],
    times: Array,
    lengths: Array,
    layout: Layout | None = None,
) -> RiccatiMap:
    """The maps for coefficients that are functions of time.

    The substeps are doubled until the result moves by less than √eps; NaN if that takes too many.
    """
    leave_to_xla("it refines the substeps of all intervals together")
    frozen = lax.stop_gradient((times, lengths))

    def trial(count: Array) -> RiccatiMap:
        return _in_substeps(lambda time: lax.stop_gradient(flow_at(time)), *frozen, count, layout)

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
    maps = _in_substeps(flow_at, times, lengths, count, layout)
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
