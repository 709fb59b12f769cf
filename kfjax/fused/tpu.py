"""The sweep as one TPU kernel: a vector register for each entry, and time in stretches in VMEM."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.fused.entries import Unsupported
from kfjax.fused.loop import Loop, padded

_ROWS, _COLUMNS = 8, 128  # of a vector register
_VMEM = 4 * 2**20  # bytes for the stretches in hand; as much again is being fetched


def _stored(dtype: Any) -> Any:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype


def run(loop: Loop, interpret: bool = False) -> tuple[Array, list[Array]]:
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
    moving = [a.shape[1] for a in inputs if len(a) > 1] + [s.size for s in loop.writes]
    fitting = _VMEM // (4 * _ROWS * _COLUMNS * max(sum(moving), 1))
    stretch = min(steps, 8 * min(max(fitting // 8, 1), 8))
    stretches = pl.cdiv(steps, stretch)

    def in_order(k: Array) -> Array:
        return np.int32(stretches - 1) - k if loop.reverse else k

    def spec(length: int, size: int, width: int) -> Any:
        """What all runs share goes to scalar memory."""
        zero = np.int32(0)
        span, when = (stretch, in_order) if length > 1 else (1, lambda _: zero)
        if width == 1:
            return pl.BlockSpec((span, size), lambda _, k: (when(k), zero), memory_space=tpu.SMEM)
        return pl.BlockSpec((span, size, *tile), lambda i, k: (when(k), zero, i, zero))

    def kernel(first: Any, *refs: Any) -> None:
        last, sources, targets = refs[len(inputs)], refs[: len(inputs)], refs[len(inputs) + 1 :]
        entries = range(start.shape[1])

        @pl.when(pl.program_id(1) == 0)
        def _() -> None:
            for j in entries:
                last[0, j] = jnp.broadcast_to(first[0, j], tile)

        begun = in_order(pl.program_id(1)) * np.int32(stretch)
        length = jnp.minimum(np.int32(steps) - begun, np.int32(stretch))

        def advance(count: Array, carry: list) -> list:
            t = length - np.int32(1) - count if loop.reverse else count

            def read(i: int, j: int) -> Array:
                entry = jnp.broadcast_to(sources[i][t if len(inputs[i]) > 1 else 0, j], tile)
                return entry.astype(loop.reads[i].dtype)

            carry, outputs = loop.advance(carry, read)
            for target, output in zip(targets, outputs, strict=True):
                for j, entry in enumerate(output):
                    target[t, j] = entry.astype(target.dtype)
            return carry

        carry = lax.fori_loop(np.int32(0), length, advance, [last[0, j] for j in entries])
        for j in entries:
            last[0, j] = carry[j]

    def tiled(a: Array) -> Array:
        return a[..., 0] if a.shape[2] == 1 else a.reshape(*a.shape[:2], -1, _COLUMNS)

    results = [(1, start.shape[1], start.dtype)] + [(steps, s.size, s.dtype) for s in loop.writes]
    arrays = pl.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct((*r[:2], tiles * rows, _COLUMNS), _stored(r[2])) for r in results],
        grid=(tiles, stretches),
        in_specs=[spec(*a.shape) for a in (start, *inputs)],
        out_specs=[spec(*result[:2], lanes) for result in results],
        compiler_params=tpu.CompilerParams(dimension_semantics=("parallel", "arbitrary")),
        interpret=interpret,
        name="kfjax_sweep",
    )(*map(tiled, (start, *inputs)))
    last, *outputs = (
        a.reshape(*r[:2], lanes).astype(r[2]) for a, r in zip(arrays, results, strict=True)
    )
    return last[0], outputs
