"""A GPU's kernel on this CPU, thread by thread, from the very text that becomes its PTX.

Each thread of a warp has a stack, and runs until it has to wait for the others. Whatever a kernel
has not written yet is NaN, so a missing wait or a wrong index shows in its results.
"""

import contextlib
import ctypes
import functools
import platform
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu.direct import address_of, aligned_empty
from kfjax.compiler.llvm.cuda.kernel import Kernel
from kfjax.compiler.llvm.cuda.tiles import WARP
from kfjax.compiler.llvm.instructions import stored_type
from kfjax.compiler.xla.types import Shaped

_CONTEXT, _STACK = 2**13, 2**19  # bytes, for each thread
_LINK, _STACK_START, _STACK_SIZE = 1, 2, 4  # words of glibc's `ucontext_t`
_ENVIRONMENT, _DEFAULT_ENVIRONMENT = 64, ctypes.c_void_p(-1)  # bytes of a `fenv_t`; `FE_DFL_ENV`

# The warp's state: the thread that runs, the block, the count of blocks, the shared memory, the
# contexts, whether a thread has finished, the votes, and then the kernel's arguments.
_WARP = """
@warp = internal global [STATE_WORDS x i64] zeroinitializer
declare i32 @kfjax.swapcontext(i64, i64)

define internal i64* @word(i64 %i) {
  %place = getelementptr [STATE_WORDS x i64], [STATE_WORDS x i64]* @warp, i64 0, i64 %i
  ret i64* %place
}
define internal i64 @get(i64 %i) {
  %place = call i64* @word(i64 %i)
  %value = load volatile i64, i64* %place
  ret i64 %value
}
define internal void @set(i64 %i, i64 %value) {
  %place = call i64* @word(i64 %i)
  store volatile i64 %value, i64* %place
  ret void
}
define internal i32 @short(i64 %i) {
  %value = call i64 @get(i64 %i)
  %short = trunc i64 %value to i32
  ret i32 %short
}
define internal void @emulated.bar.warp.sync(i32 %mask) {
  %own = call i64 @get(i64 0)
  %step = add i64 %own, 1
  %next = urem i64 %step, 32
  call void @set(i64 0, i64 %next)
  %contexts = call i64 @get(i64 4)
  %own.offset = mul i64 %own, CONTEXT
  %next.offset = mul i64 %next, CONTEXT
  %from = add i64 %contexts, %own.offset
  %to = add i64 %contexts, %next.offset
  call i32 @kfjax.swapcontext(i64 %from, i64 %to)
  ret void
}
define internal i1 @emulated.vote.any.sync(i32 %mask, i1 %flag) {
  call void @set(i64 6, i64 0)
  call void @emulated.bar.warp.sync(i32 %mask)
  %before = call i64 @get(i64 6)
  %own = zext i1 %flag to i64
  %after = or i64 %before, %own
  call void @set(i64 6, i64 %after)
  call void @emulated.bar.warp.sync(i32 %mask)
  %votes = call i64 @get(i64 6)
  call void @emulated.bar.warp.sync(i32 %mask)
  %any = icmp ne i64 %votes, 0
  ret i1 %any
}
define i64* @NAME.state() {
  %state = call i64* @word(i64 0)
  ret i64* %state
}
define void @NAME.thread() {
ARGUMENTS
  %finished = call i64 @get(i64 5)
  %more = add i64 %finished, 1
  call void @set(i64 5, i64 %more)
  call void @emulated.bar.warp.sync(i32 -1)
  ret void
}
"""
_LANE, _BLOCK, _BLOCKS, _SHARED, _CONTEXTS, _FINISHED, _VOTES, _ARGUMENTS = range(8)


def why_none() -> str | None:
    """Why no kernel can be emulated here, if none can."""
    if sys.platform != "linux" or platform.libc_ver()[0] != "glibc":
        return "a GPU's threads are emulated only on Linux with glibc"
    return machine.why_none()


def _for_a_cpu(kernel: Kernel) -> str:
    """A kernel's text, with what is particular to a GPU given by `_WARP`."""
    text = re.sub(r"^(declare .*@llvm\.nvvm|@shared).*$", "", kernel.text, flags=re.MULTILINE)
    for register, word in (("tid", _LANE), ("ctaid", _BLOCK), ("nctaid", _BLOCKS)):
        text = text.replace(f"@llvm.nvvm.read.ptx.sreg.{register}.x()", f"@short(i64 {word})")
    start = f"%start = call i64 @get(i64 {_SHARED})\n%memory = inttoptr i64 %start to"
    text = re.sub(r"%memory = addrspacecast .* to", start, text, count=1)
    text = text.replace("@llvm.nvvm.", "@emulated.").replace("ptx_kernel", "internal")
    types = ["i32", *(stored_type(a.buffer.dtype) for a in kernel.reads + kernel.writes)]
    lines = [
        f"%w{i} = call i64 @get(i64 {_ARGUMENTS + i})\n%p{i} = inttoptr i64 %w{i} to {kind}*"
        for i, kind in enumerate(types)
    ]
    lines.append(f"call void @NAME({', '.join(f'{t}* %p{i}' for i, t in enumerate(types))})")
    warp = _WARP.replace("ARGUMENTS", "\n".join(lines)).replace("CONTEXT", str(_CONTEXT))
    text += warp.replace("STATE_WORDS", str(_ARGUMENTS + len(types)))
    return text.replace("noalias", "").replace("@NAME", f"@{kernel.name}")


@functools.cache
def _load(kernel: Kernel) -> tuple[np.ndarray, int]:
    """The warp's state, and the address at which a thread starts."""
    names = [f"{kernel.name}.state", f"{kernel.name}.thread"]
    state, thread = machine.load(_for_a_cpu(kernel), names, effort=0)
    words = ctypes.c_uint64 * (_ARGUMENTS + 1 + len(kernel.reads + kernel.writes))
    return np.ctypeslib.as_array(
        words.from_address(ctypes.CFUNCTYPE(ctypes.c_void_p)(state)())
    ), thread


def allocate(size: int) -> np.ndarray:
    """The bytes of an array, or of a block's shared memory."""
    return aligned_empty([max(size, 2**14)], np.uint8)[:size]


@contextlib.contextmanager
def _keeping_subnormals() -> Iterator[None]:
    """A GPU computes with subnormal numbers, which XLA's threads on a CPU take for zero."""
    libm, saved = ctypes.CDLL("libm.so.6"), ctypes.create_string_buffer(_ENVIRONMENT)
    libm.fegetenv(saved)
    libm.fesetenv(_DEFAULT_ENVIRONMENT)
    try:
        yield
    finally:
        libm.fesetenv(saved)


def run(
    kernel: Kernel, blocks: int, arrays: Sequence[ArrayLike], sizes: Sequence[int]
) -> list[np.ndarray]:
    """The bytes that a kernel writes, of these `sizes`, from the `arrays` that it reads."""
    given = [np.frombuffer(np.asarray(a).tobytes(), np.uint8) for a in arrays]
    buffers = [allocate(size) for size in (*map(len, given), *sizes)]
    for buffer, content in zip(buffers, [*given, *[255] * len(sizes)], strict=True):
        buffer[:] = content
    shared, stacks = allocate(kernel.shared_memory), np.empty((WARP, _STACK), np.uint8)
    contexts: Any = aligned_empty((WARP + 1, _CONTEXT // 8), np.uint64)  # the last is the caller's
    pointers, libc = [ctypes.c_void_p(address_of(row)) for row in contexts], ctypes.CDLL(None)
    with machine.lock, _keeping_subnormals():
        state, thread = _load(kernel)
        state[_ARGUMENTS:] = list(map(address_of, buffers))
        for block in range(blocks):
            shared[:] = 255
            state[:_VOTES] = 0, block, blocks, address_of(shared), address_of(contexts), 0
            for context, pointer, stack in zip(contexts, pointers, stacks, strict=False):
                libc.getcontext(pointer)
                places = pointers[-1].value, address_of(stack), _STACK
                context[[_LINK, _STACK_START, _STACK_SIZE]] = places
                libc.makecontext(pointer, ctypes.c_void_p(thread), 0)
            libc.swapcontext(pointers[-1], pointers[0])
            if state[_FINISHED] != WARP:
                raise RuntimeError("The threads of a warp did not all wait for each other.")
    return buffers[len(given) :]


def emulated(
    kernel: Kernel,
    blocks: int,
    arrays: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
) -> list[Array]:
    """A `Launcher` for any device. Arrays go as bytes, since a callback may lack float64."""

    def as_bytes(array: Array) -> Array:
        flags = array.dtype == np.bool_
        return array.astype(np.uint8) if flags else lax.bitcast_convert_type(array, np.uint8)

    def restored(numbers: Array, like: Shaped) -> Array:
        if like.dtype.itemsize == 1:
            return numbers.astype(like.dtype).reshape(like.shape)
        return lax.bitcast_convert_type(numbers.reshape(*like.shape, -1), like.dtype)

    sizes = [a.size * a.dtype.itemsize for a in results]
    found = jax.pure_callback(
        lambda *given: run(kernel, blocks, given, sizes),
        [jax.ShapeDtypeStruct((size,), np.uint8) for size in sizes],
        *map(as_bytes, arrays),
    )
    return list(map(restored, found, results))
