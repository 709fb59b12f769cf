"""A kernel for one small call, such as a live step, whose arrays go in and come out as bytes."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu import interrupts
from kfjax.compiler.llvm.cpu.kernel import compile_kernel
from kfjax.compiler.llvm.program import Program, program_of
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.events import note_kernel
from kfjax.compiler.xla.flat import Packing
from kfjax.compiler.xla.types import PyTree

# Making a kernel's table in Python would take as long as all the rest of the call.
_WITH_A_TABLE = """
define i64 @kfjax_with_a_table(i64 %kernel, i64 %in, i64 %out, i64 %size) {
  %table = alloca i64, i64 3
  %second = getelementptr i64, i64* %table, i64 1
  %third = getelementptr i64, i64* %table, i64 2
  %memory = add i64 %out, %size
  store i64 %in, i64* %table
  store i64 %out, i64* %second
  store i64 %memory, i64* %third
  %stage = inttoptr i64 %kernel to i64 (i64*, i64, i64, i64, i64, i64)*
  %stopped = call i64 %stage(i64* %table, i64 0, i64 1, i64 0, i64 0, i64 0)
  ret i64 %stopped
}
"""


@functools.cache
def _with_a_table() -> int:
    return machine.load(_WITH_A_TABLE, ["kfjax_with_a_table"], effort=0)[0]


class PackedKernel:
    """A `program` with one flat operand and one flat result, called on their bytes.

    `results` is the pytree of shapes that the result stands for.
    """

    def __init__(self, program: Program, given: int, size: int, results: PyTree) -> None:
        self.results, self._given, self._size = results, given, size
        kernel = compile_kernel(program, [False], [False])
        if not kernel.operands:
            raise Unsupported("it reads nothing")
        note_kernel("cpu")
        self._space = ctypes.c_char * (self._size + kernel.divide(0, 1, 1).shared)
        # Keeping Python's lock is quicker, but would stop every thread for as long as a loop lasts.
        kind = ctypes.CFUNCTYPE if program.graph.may_be_endless else ctypes.PYFUNCTYPE
        signature = kind(ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64)
        self._call = functools.partial(signature(_with_a_table()), kernel.shared)

    def __call__(self, numbers: bytes) -> bytes:
        if len(numbers) != self._given:
            raise Unsupported("its arrays are not of the size that it was made for")
        if self._call(numbers, space := self._space(), self._size):
            raise KeyboardInterrupt(interrupts.MESSAGE)
        return space.raw[: self._size]


class PackedRun(NamedTuple):
    """The axes of `work(*arrays)` for one run, whose arrays and results are bytes, end to end."""

    arrays: Packing

    def _flat(self, work: Callable[..., Any], numbers: jax.Array) -> tuple[jax.Array, Any]:
        results = work(*self.arrays.unpack(numbers))
        if any(leaf.dtype != numbers.dtype for leaf in jax.tree.leaves(results)):
            raise Unsupported("its results are of several types")
        return Packing.of(results).pack(results), results

    def trace(self, work: Callable[..., Any], fallback: object) -> Callable[[], PackedKernel]:
        dtype = self.arrays.dtype
        with modes.tracing_one_run():
            trace = jax.make_jaxpr(functools.partial(self._flat, work), return_shape=True)
            closed, (flat, results) = trace(jax.ShapeDtypeStruct((self.arrays.size,), dtype))
        program = program_of(closed, 1, {0: None}, results=1)
        sizes = self.arrays.size * dtype.itemsize, flat.size * dtype.itemsize
        return functools.partial(PackedKernel, program, *sizes, results)

    def by_xla(self, work: Callable[..., Any]) -> Callable[[bytes], bytes]:
        flat = jax.jit(lambda numbers: self._flat(work, numbers)[0])
        return lambda numbers: np.asarray(flat(np.frombuffer(numbers, self.arrays.dtype))).tobytes()
