"""`lax.scan` over entries, a few steps at a time, which XLA fuses into a few kernels."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from kfjax.fused.loop import Loop
from kfjax.xla import loops, tuning


def _entry(rows: list[Array], t: int, i: int, j: int) -> Array:
    return rows[i][t % len(rows[i]), j]


def run(loop: Loop) -> tuple[list[Array], list[Array]]:
    """The last carry, and the outputs."""
    inputs, lanes = loop.inputs(), loop.lanes
    stride = min(tuning.unrolled_steps(loop.operations), loop.steps)

    def stretch(state: tuple, first: Array | int, count: int) -> tuple:
        rows = [a if len(a) == 1 else lax.dynamic_slice_in_dim(a, first, count) for a in inputs]
        carry, steps = state[0], {}
        for t in range(count)[:: -1 if loop.reverse else 1]:
            carry, steps[t] = loop.advance(carry, functools.partial(_entry, rows, t))
        parts = (
            jnp.stack([entry for t in range(count) for entry in steps[t][i]])
            for i in range(len(loop.writes))
        )
        return carry, [
            lax.dynamic_update_slice_in_dim(whole, part.reshape(count, -1, lanes), first, 0)
            for whole, part in zip(state[1], parts, strict=True)
        ]

    whole, spare = divmod(loop.steps, stride)
    carry = [jnp.broadcast_to(entry, lanes) for entry in loop.start()]
    state = carry, [lax.empty((loop.steps, s.size, lanes), s.dtype) for s in loop.writes]

    def advance(i: Array, state: tuple) -> tuple:
        return stretch(state, loop.steps - (i + 1) * stride if loop.reverse else i * stride, stride)

    state = loops.fori_loop(0, whole, advance, state)
    if spare:
        state = stretch(state, 0 if loop.reverse else whole * stride, spare)
    return list(map(jnp.stack, loop.split(state[0]))), state[1]
