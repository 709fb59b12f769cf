"""A kernel for one small call, such as a live step, whose arrays go in and come out as bytes."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.host_runs import program_of
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu import interrupts
from kfjax.compiler.llvm.cpu.kernel import compile_kernel
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.events import note_kernel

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


def unpack(numbers: Any, shapes: Sequence[tuple]) -> list:
    """Arrays of these shapes, which lie one after another."""
    ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int).tolist()
    return [
        numbers[end - math.prod(s) : end].reshape(s) for s, end in zip(shapes, ends, strict=True)
    ]


class PackedKernel:
    """`function(*arrays)`, for arrays of these `shapes`. Its `results` have the same `dtype`."""

    def __init__(self, function: Callable, shapes: Sequence[tuple], dtype: np.dtype) -> None:
        def packed(numbers: jax.Array) -> jax.Array:
            found = function(*unpack(numbers, shapes))
            self.results = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found)
            if any(a.dtype != dtype for a in jax.tree.leaves(found)):
                raise Unsupported("its results are of several types")
            return jnp.concatenate([a.ravel() for a in jax.tree.leaves(found)])

        blank = jax.ShapeDtypeStruct((sum(map(math.prod, shapes)),), dtype)
        with modes.tracing_one_run():
            closed = jax.make_jaxpr(packed)(blank)
        program = program_of(closed, 1, {0: None})
        kernel = compile_kernel(program, [False], [False])
        if not kernel.operands:
            raise Unsupported("it reads nothing")
        note_kernel("cpu")
        self._given, self._size = (
            blank.size * dtype.itemsize,
            closed.out_avals[0].size * dtype.itemsize,
        )
        self._space = ctypes.c_char * (self._size + kernel.launch(0, 1, 1).shared)
        # Keeping Python's lock is quicker, but would stop every thread for as long as a loop lasts.
        kind = ctypes.CFUNCTYPE if program.graph.may_be_endless else ctypes.PYFUNCTYPE
        signature = kind(ctypes.c_int64, *[ctypes.c_void_p] * 3, ctypes.c_int64)
        self._call = functools.partial(signature(_with_a_table()), kernel.shared)

    def __call__(self, numbers: bytes) -> bytes:
        """The results' bytes."""
        if len(numbers) != self._given:
            raise Unsupported("its arrays are not of the size that it was made for")
        if self._call(numbers, space := self._space(), self._size):
            raise KeyboardInterrupt(interrupts.MESSAGE)
        return space.raw[: self._size]
