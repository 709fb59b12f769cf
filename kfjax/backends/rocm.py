"""The sweep as one kernel for an AMD GPU, through Triton: a thread for each run."""

import importlib
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.backends.loop import Loop, Stream, padded
from kfjax.entries.graph import Unsupported

_WARP, _BLOCK = 32, 128
_TRITON = "jax.experimental.pallas.triton"


def has_triton() -> bool:
    """Whether this JAX can compile the kernel, as those before 0.12.2 can."""
    return importlib.util.find_spec(_TRITON) is not None


def _compiler_params(block: int) -> Any:
    if not has_triton():
        raise Unsupported("this JAX lacks Pallas's Triton backend, which went in 0.12.2")
    return importlib.import_module(_TRITON).CompilerParams(num_warps=block // _WARP, num_stages=1)


def trial_size(steps: int, lanes: int) -> tuple[int, int]:
    """Small ones that take the same block, and where they can a second that overlaps it."""
    return 5, 1 if lanes == 1 else (_BLOCK if lanes >= _BLOCK else _WARP) + 5


def run(loop: Loop, interpret: bool = False) -> tuple[list[Array], list[Array]]:
    """The last carry, and the outputs."""
    from jax.experimental import pallas as pl

    block = _BLOCK if loop.lanes >= _BLOCK else _WARP
    lanes, steps = max(loop.lanes, block), loop.steps
    loop.check_padding(lanes)
    start, inputs = padded(loop.start(), lanes), [padded(a, lanes) for a in loop.inputs()]
    shapes = [a.shape for a in inputs]

    def by_run(stream: Stream, shape: tuple) -> bool:
        """Data and means stay runs first, as the caller has them, which saves two transposes."""
        return stream.columns == 1 and shape[0] > 1 and shape[2] > 1

    def place(stream: Stream, shape: tuple, t: Array, j: int, own: Any) -> tuple:
        if by_run(stream, shape):
            return own, t * np.int32(stream.size) + np.int32(j)
        return t if shape[0] > 1 else 0, j, own if shape[2] > 1 else 0

    def kernel(first: Any, *refs: Any) -> None:
        last, sources, targets = refs[len(inputs)], refs[: len(inputs)], refs[len(inputs) + 1 :]
        # The last block overlaps its neighbour, and writes the same numbers there.
        own = pl.ds(jnp.minimum(pl.program_id(0) * np.int32(block), np.int32(lanes - block)), block)

        def advance(count: Array, carry: list) -> list:
            t = np.int32(steps - 1) - count if loop.reverse else count
            carry, outputs = loop.advance(
                carry, lambda i, j: sources[i][place(loop.reads[i], shapes[i], t, j, own)]
            )
            for target, stream, entries in zip(targets, loop.writes, outputs, strict=True):
                for j, entry in enumerate(entries):
                    target[place(stream, (steps, 0, lanes), t, j, own)] = entry
            return carry

        column = own if start.shape[1] > 1 else 0
        carry = [jnp.broadcast_to(first[j, column], block) for j in range(len(start))]
        for j, entry in enumerate(lax.fori_loop(np.int32(0), np.int32(steps), advance, carry)):
            last[j, own] = entry

    def result(stream: Stream) -> jax.ShapeDtypeStruct:
        shape = (steps, stream.size, lanes)
        stored = (lanes, steps * stream.size) if by_run(stream, shape) else shape
        return jax.ShapeDtypeStruct(stored, stream.dtype)

    call = pl.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct((len(start), lanes), start.dtype), *map(result, loop.writes)],
        grid=(pl.cdiv(lanes, block),),
        compiler_params=None if interpret else _compiler_params(block),
        interpret=interpret,
        name="kfjax_sweep",
    )
    pairs = zip(inputs, loop.reads, strict=True)
    last, *outputs = call(
        start,
        *(a.transpose(2, 0, 1).reshape(lanes, -1) if by_run(s, a.shape) else a for a, s in pairs),
    )
    return loop.split(last), [
        a.reshape(lanes, steps, -1).transpose(1, 2, 0) if a.ndim == 2 else a for a in outputs
    ]
