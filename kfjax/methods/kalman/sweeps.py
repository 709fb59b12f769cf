"""Ways to take a step through time: in order, or all at once after an associative scan.

A step is `step(carry, row) -> (carry, outputs)`, written with kernels that broadcast over
leading axes. Given the carry that enters each step, it can therefore take all steps in one call.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import sweep_on_any_device
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.fusion import as_one_kernel
from kfjax.compiler.xla.modes import differentiated, jitted
from kfjax.compiler.xla.sizes import broadcast_size
from kfjax.core.linalg import concatenate, identity, matmul
from kfjax.core.linalg.affine import compose_affine
from kfjax.core.linalg.summation import add_compensated
from kfjax.core.types import PyTree
from kfjax.methods.kalman.problem import System
from kfjax.methods.types import Step, Transport


class Total(NamedTuple):
    """Marks an output of a step to be summed over time, to a time axis of length 1."""

    term: Array


class Peak(NamedTuple):
    """Marks an output that is never negative, to be reduced to its largest value over time."""

    term: Array


def _is_reduced(node: object) -> bool:
    return isinstance(node, Total | Peak)


def broadcast_lanes(tree: PyTree, *others: PyTree) -> Any:
    """`tree` with as many lanes as the widest of it and `others`."""
    lanes = broadcast_size(leaf.shape[-1] for leaf in jax.tree.leaves((tree, others)))
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], lanes)), tree)


def over_time(tree: PyTree, steps: int) -> Any:
    """`tree` with constants repeated for each step."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (steps, *a.shape[-3:])), tree)


def at_step(tree: PyTree, step: int) -> Any:
    """The row of each sequence, constant or not, at one step."""
    return jax.tree.map(
        lambda a: lax.index_in_dim(a, step if a.shape[0] != 1 else 0, 0, False), tree
    )


def shift(first: PyTree, sequence: PyTree, reverse: bool = False) -> Any:
    """`sequence` one step later with `first` in front; or one step earlier with it behind."""

    def move(first: Array, rows: Array) -> Array:
        return concatenate([rows[1:], first[None]] if reverse else [first[None], rows[:-1]], -4)

    return jax.tree.map(move, first, sequence)


def _accumulate(total: tuple[Array, Array], output: Total | Peak) -> tuple[Array, Array]:
    if isinstance(output, Peak):
        return jnp.maximum(total[0], output.term), total[1]
    if output.term.dtype.itemsize > 4:
        return total[0] + output.term, total[1]
    return add_compensated(*total, output.term)  # a long sum in float32 would lose most digits


def sweep(
    step: Step,
    start: PyTree,
    rows: PyTree,
    steps: int,
    reverse: bool = False,
    active: Array | None = None,
) -> tuple:
    """`lax.scan`, for rows that may be constant and outputs that may be a `Total` or a `Peak`.

    A step that is not `active` leaves the carry as it is, gives zeros, and has no derivative.
    """
    step = jitted(step)
    shapes = jax.eval_shape(step, broadcast_lanes(start, rows), at_step(rows, 0))[1]
    if active is not None:
        step, rows = jax.jit(functools.partial(_if_active, step), inline=True), (rows, active)
    parts, outline = jax.tree.flatten(shapes, is_leaf=_is_reduced)
    advance = functools.partial(_with_totals, step)

    terms = {i: part.term for i, part in enumerate(parts) if _is_reduced(part)}

    def loop(start: PyTree, rows: PyTree) -> tuple:
        totals = {i: (jnp.zeros(term.shape, term.dtype),) * 2 for i, term in terms.items()}
        return scan_rows(advance, (start, totals), rows, steps, reverse)

    def reference(state: PyTree, rows: PyTree) -> tuple:
        start = broadcast_lanes(state[0], rows)
        return loop(start, rows) if steps == 1 else as_one_kernel(loop, start, rows)

    zeros = {i: (np.zeros((*a.shape[:-1], 1), a.dtype),) * 2 for i, a in terms.items()}
    (carry, totals), stacked = sweep_on_any_device(
        reference, advance, (start, zeros), rows, steps, reverse
    )
    outputs = [totals[i][0][None] if i in totals else rows for i, rows in enumerate(stacked)]
    return carry, jax.tree.unflatten(outline, outputs)


def zero_unless(active: Array | None, tree: PyTree) -> Any:
    """`tree`, with zeros at the steps that padding added."""
    if active is None:
        return tree
    return jax.tree.map(lambda a: _select(active, a, jnp.zeros((), a.dtype)), tree)


@functools.partial(jax.jit, inline=True)
def _select(condition: Array, a: Array, b: Array) -> Array:
    if a.ndim > condition.ndim:  # it has an axis of modes
        condition = jnp.expand_dims(condition, range(a.ndim - condition.ndim))
    return jnp.where(condition.reshape(condition.shape[condition.ndim - a.ndim :]), a, b)


def _without_derivative_unless(active: Array, step: Step, *arguments: PyTree) -> tuple:
    """`step`, cut off from all it reads unless `active`, lest a NaN meet a zero cotangent."""

    def cut_off(a: Array) -> Array:
        floating = jnp.issubdtype(a.dtype, jnp.floating)
        return lax.select(active.reshape(()), a, lax.stop_gradient(a)) if floating else a

    closed, constants = jax.closure_convert(step, *arguments)
    return closed(*jax.tree.map(cut_off, (*arguments, *constants)))


def _if_active(step: Step, carry: PyTree, row: PyTree) -> tuple:
    if differentiated.value:
        step = functools.partial(_without_derivative_unless, row[1], step)
    following, outputs = step(carry, row[0])
    kept = jax.tree.map(functools.partial(_select, row[1]), following, carry)
    return kept, zero_unless(row[1], outputs)


def _with_totals(step: Step, state: tuple[Any, dict], row: PyTree) -> tuple[tuple, list]:
    carry, outputs = step(state[0], row)
    outputs = jax.tree.flatten(outputs, is_leaf=_is_reduced)[0]
    sums = {i: _accumulate(total, outputs[i]) for i, total in state[1].items()}
    stacked = [None if i in sums else output for i, output in enumerate(outputs)]
    return (broadcast_lanes(carry, state[0]), sums), stacked


def scan_rows(advance: Step, state: PyTree, rows: PyTree, steps: int, reverse: bool) -> tuple:
    """`lax.scan`, for rows that may be constant. Unlike in `sweep`, a step may mix lanes."""
    leaves, structure = jax.tree.flatten(rows)
    constants = [leaf[0] if leaf.shape[0] == 1 else None for leaf in leaves]
    varying = [leaf if leaf.shape[0] != 1 else None for leaf in leaves]

    def with_constants(state: PyTree, row: list[Array | None]) -> tuple:
        merged = [b if a is None else a for a, b in zip(constants, row, strict=True)]
        return advance(state, jax.tree.unflatten(structure, merged))

    return loops.scan(with_constants, state, varying, steps, reverse)


def all_steps(
    step: Step, entering: PyTree, rows: PyTree, steps: int, reverse: bool = False
) -> tuple:
    """What `sweep` returns, from the carry that enters each step."""
    carry, outputs = step(entering, rows)

    def finish(output: PyTree) -> Array:
        if _is_reduced(output):
            reduce = jnp.sum if isinstance(output, Total) else jnp.max
            return reduce(over_time(output.term, steps), 0, keepdims=True)
        return over_time(output, steps)

    last = at_step(carry, 0 if reverse else -1)
    return last, jax.tree.map(finish, outputs, is_leaf=_is_reduced)


def entering_values(
    apply: Transport, start: Array, A: Array, offset: Array, steps: int, reverse: bool
) -> Array:
    """The value before each step of ``x ← apply(A[t], x, offset[t])``, in logarithmic depth.

    `apply` is `matmul` for vectors and `sandwich` for covariances.
    """
    maps = over_time((A, broadcast_lanes(offset, A)), steps)
    A, offset = lax.associative_scan(
        functools.partial(compose_affine, apply), maps, reverse=reverse
    )
    return shift(start, apply(A, start[None], offset), reverse)


def affine_sweep(
    step: Step,
    start: PyTree,
    coefficients: PyTree,
    inputs: PyTree,
    system: System,
    reverse: bool = False,
) -> tuple:
    """Sweep a mean half: a step on rows `(coefficients, inputs)`, linear in carry and inputs."""
    rows = (coefficients, inputs)
    if not system.parallel:
        return sweep(step, start, rows, system.steps, reverse, system.active)

    parts, structure = jax.tree.flatten(start)
    edges = np.cumsum([part.shape[-3] for part in parts])

    def split(stacked: Array) -> Any:
        return jax.tree.unflatten(structure, jnp.split(stacked, edges[:-1], -3))

    def image(stacked: Array, inputs: PyTree) -> Array:
        carry = step(split(stacked[None]), (coefficients, inputs))[0]
        return concatenate(jax.tree.leaves(carry), -3)

    stacked = concatenate(parts, -3)
    no_data = jax.tree.map(lambda a: jnp.zeros((1, a.shape[-3], 1, 1), a.dtype), inputs)
    A = image(identity(int(edges[-1]), stacked.dtype), no_data)
    offset = image(jnp.zeros_like(stacked), inputs)
    entering = entering_values(matmul, stacked, A, offset, system.steps, reverse)
    return all_steps(step, split(entering), rows, system.steps, reverse)
