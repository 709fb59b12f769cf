"""`lax.scan` over entries, a few steps at a time, which XLA fuses into a few kernels."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Entry
from kfjax.compiler.sweeps.evaluation import needed_for
from kfjax.compiler.sweeps.loop import Loop, Stream
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.types import PyTree, PyTreeFunction

_rows = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_with_rows = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def _entry(rows: list[Array], t: int, i: int, j: int) -> Array:
    return rows[i][t % len(rows[i]), j]


def _size(streams: list[Stream]) -> int:
    return sum(stream.size for stream in streams)


def _in_order(
    loop: Loop, advance: PyTreeFunction, inputs: list[Array], writes: list[Stream], operations: int
) -> tuple[Array, list[Array]]:
    """The last carry and the outputs of `advance`, which is called like `Loop.advance`."""
    lanes = loop.lanes
    stride = min(tuning.unrolled_steps(operations, lanes), loop.steps)
    # Entries that are kept apart are updated in place, if one kernel can make them all. If it takes
    # several, each is first copied in a launch of its own, so they are then kept in one array.
    arrays = len(inputs) + 2 * _size(loop.carries) + stride * _size(writes)
    apart = lanes > tuning.FEW_RUNS and arrays <= tuning.FUSION_ARRAYS

    def stretch(state: tuple[PyTree, list[Array]], first: Array | int, count: int) -> tuple:
        rows = [a if len(a) == 1 else _rows(a, first, count) for a in inputs]
        carry, steps = list(state[0]), {}
        for t in range(count)[:: -1 if loop.reverse else 1]:
            carry, steps[t] = advance(carry, functools.partial(_entry, rows, t))
        if apart:
            carry, steps = lax.optimization_barrier((carry, steps))
        parts = (
            jnp.stack([entry for t in range(count) for entry in steps[t][i]])
            for i in range(len(writes))
        )
        return carry if apart else jnp.stack(carry), [
            _with_rows(whole, part.reshape(count, -1, lanes), first, 0)
            for whole, part in zip(state[1], parts, strict=True)
        ]

    def next_stretch(i: Array, state: tuple[PyTree, list[Array]]) -> tuple:
        return stretch(state, loop.steps - (i + 1) * stride if loop.reverse else i * stride, stride)

    whole, spare = divmod(loop.steps, stride)
    carry = jnp.broadcast_to(loop.start(), (_size(loop.carries), lanes))
    outputs = [lax.empty((loop.steps, stream.size, lanes), stream.dtype) for stream in writes]
    state = loops.fori_loop(0, whole, next_stretch, (list(carry) if apart else carry, outputs))
    if spare:
        state = stretch(state, 0 if loop.reverse else whole * stride, spare)
    return jnp.asarray(state[0]), state[1]


def _recursion_first(loop: Loop) -> tuple[Array, list[Array]]:
    """Scan the carry alone, and then compute the outputs from it for all steps at once."""

    def advance(carry: list[Array], read: Callable[[int, int], Array]) -> tuple[list, list[list]]:
        return loop.advance(carry, read)[0], [carry]

    carried = Stream(_size(loop.carries), 1, loop.carries[0].dtype)
    inputs = loop.inputs()
    last, (entering,) = _in_order(loop, advance, inputs, [carried], loop.recursion_operations)
    outputs = loop.advance(list(entering.swapaxes(0, 1)), lambda i, j: inputs[i][:, j])[1]
    return last, [jnp.stack(entries, 1) for entries in outputs]


def _recursion_last(loop: Loop, early: list[Entry]) -> tuple[Array, list[Array]]:
    """Compute the `early` entries, which need no carry, for all steps at once; scan the rest."""
    inputs = [*loop.inputs(), jnp.stack(loop.at_every_step(early), 1)]

    def advance(carry: list[Array], read: Callable[[int, int], Array]) -> tuple[list, list[list]]:
        return loop.advance(carry, read, {e: read(-1, j) for j, e in enumerate(early)})

    return _in_order(loop, advance, inputs, loop.writes, loop.operations - len(needed_for(early)))


def _worth_finding_early(loop: Loop) -> list[Entry]:
    """A few entries that take most of a step without the carry, as a study's random numbers do."""
    early = [
        entry
        for entry in loop.independent()
        if entry.dtype == loop.carries[0].dtype and len(needed_for([entry])) > tuning.WORTH_STORING
    ]
    few = len(early) <= 2 * _size(loop.carries)
    return early if few and 2 * len(needed_for(early)) > loop.operations else []


def run(loop: Loop) -> tuple[list[Array], list[Array]]:
    """The last carry, and the outputs."""
    # Each output costs a launch in every pass, which is all the cost there is with few runs.
    if loop.lanes <= tuning.FEW_RUNS and len(loop.writes) > 2:
        last, outputs = _recursion_first(loop)
    elif early := _worth_finding_early(loop):
        last, outputs = _recursion_last(loop, early)
    else:
        last, outputs = _in_order(loop, loop.advance, loop.inputs(), loop.writes, loop.operations)
    return loop.split(last), outputs
