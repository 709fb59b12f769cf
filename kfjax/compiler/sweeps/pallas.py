"""The sweep as one TPU kernel: a vector register for each entry, and time in stretches in VMEM."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.sweeps.loop import Loop, Stream, padded

_ROWS, _COLUMNS = 8, 128  # of a vector register
_VMEM = 4 * 2**20  # bytes for the stretches in hand; as much again is being fetched
_LONGEST_STRETCH = 64


def _stored(dtype: np.dtype) -> Any:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype


class _Layout(NamedTuple):
    """A sequence as XLA tiles it, so that it need not be copied: a matrix's rows by 128 runs.

    What all runs share goes to scalar memory instead.
    """

    steps: int
    stream: Stream
    lanes: int

    @property
    def height(self) -> int:
        return self.stream.columns if self.stream.columns > 1 else self.stream.rows

    @property
    def groups(self) -> int:
        return self.stream.size // self.height

    @property
    def padded_size(self) -> int:
        return self.groups * _ROWS * math.ceil(self.height / _ROWS) if self.lanes > 1 else 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.steps, self.groups, self.lanes // _COLUMNS, self.height, _COLUMNS

    def place(self, t: Array | int, j: int) -> tuple:
        t = t if self.steps > 1 else 0
        return (t, j) if self.lanes == 1 else (t, j // self.height, slice(None), j % self.height)

    def store(self, array: Array) -> Array:
        if self.lanes == 1:
            return array[..., 0]
        return array.reshape(self.steps, self.groups, self.height, -1, _COLUMNS).swapaxes(2, 3)

    def restore(self, array: Array) -> Array:
        return array.swapaxes(2, 3).reshape(self.steps, -1, self.lanes).astype(self.stream.dtype)


def trial_size(steps: int, lanes: int) -> tuple[int, int]:
    """Few steps and lanes that take the same tile and stretch, and a part of another of each."""
    rows = math.ceil(lanes / _COLUMNS)
    lanes = 1 if lanes == 1 else (rows if rows < _ROWS else _ROWS + 1) * _COLUMNS - 5
    return min(steps, _LONGEST_STRETCH + 3), lanes


def run(loop: Loop, interpret: bool = False) -> tuple[list[Array], list[Array]]:
    """The last carry, and the outputs."""
    from jax.experimental import pallas as pl
    from jax.experimental.pallas import tpu

    rows = min(_ROWS, pl.cdiv(loop.lanes, _COLUMNS))
    tile, tiles, steps = (rows, _COLUMNS), pl.cdiv(loop.lanes, rows * _COLUMNS), loop.steps
    lanes = tiles * rows * _COLUMNS
    loop.check_padding(lanes)
    start = padded(loop.start(), lanes)[None]
    if start.dtype.itemsize > 4 and not interpret:
        raise Unsupported("a TPU has no float64")
    inputs = [padded(a, lanes).astype(_stored(a.dtype)) for a in loop.inputs()]
    initial = _Layout(1, Stream(start.shape[1], 1, start.dtype), start.shape[2])
    state = [_Layout(1, stream, lanes) for stream in loop.carries]
    reads = [_Layout(len(a), s, a.shape[2]) for a, s in zip(inputs, loop.reads, strict=True)]
    writes = [_Layout(steps, stream, lanes) for stream in loop.writes]
    moving = sum(each.padded_size for each in reads + writes if each.steps > 1)
    fitting = _VMEM // (4 * _ROWS * _COLUMNS * max(moving, 1))
    stretch = min(steps, 8 * max(fitting // 8, 1), _LONGEST_STRETCH)
    stretches = pl.cdiv(steps, stretch)

    def in_order(k: Array) -> Array:
        return np.int32(stretches - 1) - k if loop.reverse else k

    def spec(layout: _Layout) -> Any:
        zero = np.int32(0)
        span, when = (stretch, in_order) if layout.steps > 1 else (1, lambda _: zero)
        if layout.lanes == 1:
            block: tuple = (span, layout.stream.size)
            return pl.BlockSpec(block, lambda _, k: (when(k), zero), memory_space=tpu.SMEM)
        block = (span, layout.groups, rows, layout.height, _COLUMNS)
        return pl.BlockSpec(block, lambda i, k: (when(k), zero, i, zero, zero))

    def kernel(first: Any, *refs: Any) -> None:
        sources, results = refs[: len(inputs)], refs[len(inputs) :]
        pairs, targets = zip(results, state, strict=False), results[len(state) :]
        last = [(ref, each.place(0, j)) for ref, each in pairs for j in range(each.stream.size)]

        @pl.when(pl.program_id(1) == 0)
        def _() -> None:
            for j, (ref, place) in enumerate(last):
                ref[place] = jnp.broadcast_to(first[initial.place(0, j)], tile)

        begun = in_order(pl.program_id(1)) * np.int32(stretch)
        length = jnp.minimum(np.int32(steps) - begun, np.int32(stretch))

        def advance(count: Array, carry: list[Array]) -> list:
            t = length - np.int32(1) - count if loop.reverse else count

            def read(i: int, j: int) -> Array:
                entry = jnp.broadcast_to(sources[i][reads[i].place(t, j)], tile)
                return entry.astype(reads[i].stream.dtype)

            carry, outputs = loop.advance(carry, read)
            for target, layout, output in zip(targets, writes, outputs, strict=True):
                for j, entry in enumerate(output):
                    target[layout.place(t, j)] = entry.astype(target.dtype)
            return carry

        carry = lax.fori_loop(np.int32(0), length, advance, [ref[place] for ref, place in last])
        for (ref, place), entry in zip(last, carry, strict=True):
            ref[place] = entry

    arrays = pl.pallas_call(
        kernel,
        [
            jax.ShapeDtypeStruct(each.shape, _stored(each.stream.dtype))
            for each in (*state, *writes)
        ],
        grid=(tiles, stretches),
        in_specs=list(map(spec, (initial, *reads))),
        out_specs=list(map(spec, (*state, *writes))),
        compiler_params=tpu.CompilerParams(dimension_semantics=("parallel", "arbitrary")),
        interpret=interpret,
        name="kfjax_sweep",
    )(*map(_Layout.store, (initial, *reads), (start, *inputs)))
    arrays = list(map(_Layout.restore, (*state, *writes), arrays))
    return [a[0] for a in arrays[: len(state)]], arrays[len(state) :]
