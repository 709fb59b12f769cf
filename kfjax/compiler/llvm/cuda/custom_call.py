"""A GPU's kernels inside a program of XLA, with their arrays laid out as they need them."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler import tuning
from kfjax.compiler.llvm.cuda.buffers import Argument, Order
from kfjax.compiler.llvm.cuda.kernel import Kernel
from kfjax.compiler.llvm.cuda.tiles import WARP

CUSTOM_CALL = "__gpu$xla.gpu.ptx"

# Takes a kernel, its count of blocks, the arrays that it reads, and the types of those it writes.
Launcher = Callable[[Kernel, int, Sequence, Sequence[jax.ShapeDtypeStruct]], Sequence[Array]]


def on_a_gpu(
    kernel: Kernel, blocks: int, arrays: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Array]:
    """XLA hands the PTX to the driver, and launches it."""
    escaped = kernel.ptx.translate({ord(c): f"\\{ord(c):02X}" for c in '\\"\n\t'})
    config = (
        f'{{name = "{kernel.name}", kernel_type = "ptx", kernel_data = "{escaped}", '
        f"grid_x = {blocks}, grid_y = 1, grid_z = 1, block_x = {WARP}, block_y = 1, block_z = 1, "
        "shared_mem_bytes = 0}"
    )
    call = jax.ffi.ffi_call(
        CUSTOM_CALL, results, custom_call_api_version=2, legacy_backend_config=config
    )
    return call(*arrays)


def launched_blocks(kernel: Kernel, runs: int) -> int:
    """A block for each warp of runs, unless their scratch memory would be too much."""
    scratch = (a for a in kernel.writes if a.order is Order.SCRATCH)
    each = WARP * sum(a.entries * a.buffer.dtype.itemsize for a in scratch)
    warps = 1 if kernel.once else math.ceil(runs / WARP)
    turns = math.ceil(warps / max(tuning.MOST_SCRATCH // max(each, 1), 1))
    return math.ceil(warps / turns)


def shape_of(argument: Argument, runs: int, blocks: int) -> tuple[int, ...]:
    """The shape of an argument's array, for so many runs in so many launched blocks."""
    entries, warps = argument.entries, math.ceil(runs / WARP)
    return {
        Order.COMMON: (entries,),
        Order.RUNS_FIRST: (runs, entries),
        Order.RUNS_LAST: (entries, warps * WARP),
        Order.INTERLEAVED: (warps, entries, WARP),
        Order.SUMMED: (warps, entries),
        Order.SCRATCH: (blocks, entries, WARP),
    }[argument.order]


def _type_of(argument: Argument, runs: int, blocks: int) -> jax.ShapeDtypeStruct:
    """The shape and type of an array that a kernel writes.

    What only kernels read goes as words, since a kernel keeps indices and reduced angles in 64 bits
    even where JAX has no such types.
    """
    shape, dtype = shape_of(argument, runs, blocks), argument.buffer.dtype
    if argument.role == "result" or dtype.itemsize < 8:
        return jax.ShapeDtypeStruct(shape, dtype)
    return jax.ShapeDtypeStruct((*shape[:-1], 2 * shape[-1]), np.uint32)


def _laid_out(array: Array, argument: Argument, runs: int) -> Array:
    if argument.role == "handed":
        return array
    if argument.order not in (Order.RUNS_LAST, Order.INTERLEAVED):
        return array.reshape(shape_of(argument, runs, 0))
    # Idle threads repeat the last run, so that they end every loop when it does.
    rows = jnp.pad(array.reshape(runs, -1), ((0, -runs % WARP), (0, 0)), "edge")
    if argument.order is Order.INTERLEAVED:
        rows = rows.reshape(-1, WARP, argument.entries)
    return rows.swapaxes(-2, -1)


def launch(
    kernels: Sequence[Kernel],
    operands: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
    runs: int,
    launcher: Launcher,
    most_blocks: int = 2**31 - 1,
) -> list[Array]:
    """Arrays like `results`, which lead with the runs, or with the warps that have summed them."""
    arrays = {("operand", i): array for i, array in enumerate(operands)}
    # A result that is empty is written by no kernel.
    found = [jnp.zeros((runs, *a.shape), a.dtype) for a in results]
    for kernel in kernels:
        blocks = min(launched_blocks(kernel, runs), most_blocks)
        count = np.array([1 if kernel.once else runs], np.uint32)
        given = [_laid_out(arrays[a.role, a.number], a, runs) for a in kernel.reads]
        types = [_type_of(a, runs, blocks) for a in kernel.writes]
        for a, array in zip(
            kernel.writes, launcher(kernel, blocks, [count, *given], types), strict=True
        ):
            arrays[a.role, a.number] = array
            if a.role == "result":
                if a.order in (Order.RUNS_LAST, Order.INTERLEAVED):
                    array = array.swapaxes(-2, -1).reshape(-1, a.entries)[:runs]
                found[a.number] = array.reshape(-1, *results[a.number].shape)
    return found
