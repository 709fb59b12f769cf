"""A kernel as a custom call of XLA, which shares its runs out over XLA's own threads.

The handler is machine code too, so no Python runs in a compiled call. Its offsets are those of
``xla/ffi/api/c_api.h``, version 0.3; XLA refuses a handler whose version it no longer supports.
"""

import ctypes
import functools
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu import interrupts
from kfjax.compiler.llvm.cpu.kernel import Kernel

# A call's state is on the heap, since a helper may start only when the call is over. The last
# thread to let go of it frees it. These are its words.
_STATE = "holders taken finished places table runs task own memory stopped each".split()  # noqa: SIM905
_MESSAGE = ctypes.create_string_buffer(interrupts.MESSAGE.encode())

# `[x + k]` is a pointer to the word k bytes after the address x.
_HANDLER = """
declare i64 @kfjax.calloc(i64, i64)
declare void @kfjax.free(i64)
declare i32 @kfjax.sched_yield()

define internal void @work(i64 %state) {
entry:
  %place = atomicrmw add [%state + PLACES], i64 1 seq_cst
  %table = load i64, [%state + TABLE]
  %runs = load i64, [%state + RUNS]
  %task = load i64, [%state + TASK]
  %size = load i64, [%state + OWN]
  %memory = load i64, [%state + MEMORY]
  %offset = mul i64 %place, %size
  %own = add i64 %memory, %offset
  %address = load i64, [%state + EACH]
  %each = inttoptr i64 %address to STAGE
  br label %take
take:
  %start = atomicrmw add [%state + TAKEN], i64 %task seq_cst
  %any = icmp slt i64 %start, %runs
  br i1 %any, label %look, label %done
look:
  %earlier = load atomic i64, [%state + STOPPED] seq_cst, align 8
  %skip = icmp ne i64 %earlier, 0
  br i1 %skip, label %count, label %run
run:
  %end = add i64 %start, %task
  %short = icmp slt i64 %runs, %end
  %stop = select i1 %short, i64 %runs, i64 %end
  %stopped = call i64 %each(i64 %table, i64 0, i64 %runs, i64 %start, i64 %stop, i64 %own)
  %others = atomicrmw or [%state + STOPPED], i64 %stopped seq_cst
  br label %count
count:
  %before = atomicrmw add [%state + FINISHED], i64 %task seq_cst
  br label %take
done:
  ret void
}

define internal void @release(i64 %state) {
  %holders = atomicrmw sub [%state + HOLDERS], i64 1 seq_cst
  %last = icmp eq i64 %holders, 1
  br i1 %last, label %free, label %done
free:
  call void @kfjax.free(i64 %state)
  br label %done
done:
  ret void
}

define internal void @help(i64 %state) {
  call void @work(i64 %state)
  call void @release(i64 %state)
  ret void
}

define internal void @recruit(i64 %frame, i64 %state) {
  %space = alloca i64, i64 5
  %request = ptrtoint i64* %space to i64
  %api = load i64, [%frame + 16]
  %context = load i64, [%frame + 24]
  store i64 40, [%request + 0]
  store i64 0, [%request + 8]
  store i64 %context, [%request + 16]
  store i64 ptrtoint (void (i64)* @help to i64), [%request + 24]
  store i64 %state, [%request + 32]
  %schedule.at = load i64, [%api + 136]
  %schedule = inttoptr i64 %schedule.at to i64 (i64)*
  %error = call i64 %schedule(i64 %request)
  %failed = icmp ne i64 %error, 0
  br i1 %failed, label %no.pool, label %done
no.pool:
  store i64 24, [%request + 0]
  store i64 %error, [%request + 16]
  %destroy.at = load i64, [%api + 64]
  %destroy = inttoptr i64 %destroy.at to void (i64)*
  call void %destroy(i64 %request)
  call void @release(i64 %state)
  br label %done
done:
  ret void
}

define internal void @addresses(i64 %buffers, i64* %table) {
entry:
  %count = load i64, [%buffers + 16]
  %list.at = load i64, [%buffers + 32]
  %list = inttoptr i64 %list.at to i64*
  br label %copy
copy:
  %i = phi i64 [0, %entry], [%next, %copy]
  %item = getelementptr i64, i64* %list, i64 %i
  %buffer = load i64, i64* %item
  %data = load i64, [%buffer + 24]
  %slot = getelementptr i64, i64* %table, i64 %i
  store i64 %data, i64* %slot
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %copy, label %done
done:
  ret void
}

; No error, or XLA's error "cancelled" if Ctrl-C stopped the kernel.
define internal i64 @outcome(i64 %frame, i64 %stopped) {
  %space = alloca i64, i64 4
  %whole = icmp eq i64 %stopped, 0
  br i1 %whole, label %done, label %cancelled
cancelled:
  %request = ptrtoint i64* %space to i64
  store i64 28, [%request + 0]
  store i64 0, [%request + 8]
  store i64 MESSAGE, [%request + 16]
  store i64 1, [%request + 24]
  %api = load i64, [%frame + 16]
  %create.at = load i64, [%api + 48]
  %create = inttoptr i64 %create.at to i64 (i64)*
  %error = call i64 %create(i64 %request)
  ret i64 %error
done:
  ret i64 0
}

define i64 @kfjax_handler(i64 %frame, i64 %once.at, i64 %each.at) {
entry:
  %for.all = inttoptr i64 %once.at to STAGE
  %for.each = inttoptr i64 %each.at to STAGE
  %extension = load i64, [%frame + 8]
  %extended = icmp ne i64 %extension, 0
  br i1 %extended, label %look, label %call
look:
  %kind.word = load i64, [%extension + 8]
  %kind = trunc i64 %kind.word to i32
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %call
describe:
  %metadata = load i64, [%extension + 24]
  store i64 24, [%metadata + 8]
  store i64 0, [%metadata + 16]
  store i64 12884901888, [%metadata + 24]
  store i64 0, [%metadata + 32]
  store i64 0, [%metadata + 40]
  ret i64 0
call:
  %operands = add i64 %frame, 40
  %results = add i64 %frame, 80
  %read = load i64, [%operands + 16]
  %written = load i64, [%results + 16]
  %count = add i64 %read, %written
  %all = alloca i64, i64 %count
  %later = getelementptr i64, i64* %all, i64 %read
  call void @addresses(i64 %operands, i64* %all)
  call void @addresses(i64 %results, i64* %later)
  %all.at = ptrtoint i64* %all to i64
  %table = add i64 %all.at, 8
  %launch = load i64, i64* %all
  %runs = load i64, [%launch + 0]
  %task = load i64, [%launch + 8]
  %threads = load i64, [%launch + 16]
  %shared = load i64, [%launch + 24]
  %own = load i64, [%launch + 32]
  %end = getelementptr i64, i64* %all, i64 %count
  %final = getelementptr i64, i64* %end, i64 -1
  %common = load i64, i64* %final
  %memory = add i64 %common, %shared
  %once = call i64 %for.all(i64 %table, i64 0, i64 %runs, i64 0, i64 0, i64 0)
  %ready = icmp eq i64 %once, 0
  br i1 %ready, label %each, label %leave
each:
  %state = call i64 @kfjax.calloc(i64 11, i64 8)
  %alone = icmp eq i64 %state, 0
  br i1 %alone, label %whole, label %share
whole:
  %unshared = call i64 %for.each(i64 %table, i64 0, i64 %runs, i64 0, i64 %runs, i64 %memory)
  br label %leave
share:
  store i64 %threads, [%state + HOLDERS]
  store i64 %table, [%state + TABLE]
  store i64 %runs, [%state + RUNS]
  store i64 %task, [%state + TASK]
  store i64 %own, [%state + OWN]
  store i64 %memory, [%state + MEMORY]
  store i64 %each.at, [%state + EACH]
  br label %enough
enough:
  %started = phi i64 [1, %share], [%another, %recruit]
  %few = icmp slt i64 %started, %threads
  br i1 %few, label %recruit, label %work
recruit:
  call void @recruit(i64 %frame, i64 %state)
  %another = add i64 %started, 1
  br label %enough
work:
  call void @work(i64 %state)
  br label %wait
wait:
  %finished = load atomic i64, [%state + FINISHED] acquire, align 8
  %busy = icmp slt i64 %finished, %runs
  br i1 %busy, label %yield, label %done
yield:
  %yielded = call i32 @kfjax.sched_yield()
  br label %wait
done:
  %any = load atomic i64, [%state + STOPPED] seq_cst, align 8
  call void @release(i64 %state)
  br label %leave
leave:
  %stopped = phi i64 [%once, %call], [%unshared, %whole], [%any, %done]
  %error = call i64 @outcome(i64 %frame, i64 %stopped)
  ret i64 %error
}
"""
# XLA knows a kernel by an address of its own.
_ENTRY = """
define i64 @{name}(i64 %frame) {{
  %handler = inttoptr i64 {handler} to i64 (i64, i64, i64)*
  %error = call i64 %handler(i64 %frame, i64 {once}, i64 {each})
  ret i64 %error
}}
"""


def _with_pointers(line: str, number: int) -> str:
    if not (found := re.search(r"\[(%[\w.]+) \+ (\w+)\]", line)):
        return line
    base, word = found.groups()
    offset = word if word.isdecimal() else 8 * _STATE.index(word.lower())
    pointer = f"%a{number} = add i64 {base}, {offset}\n%p{number} = inttoptr i64 %a{number} to i64*"
    return f"{pointer}\n{line.replace(found[0], f'i64* %p{number}')}"


@functools.cache
def _handler() -> int:
    text = "\n".join(_with_pointers(line, i) for i, line in enumerate(_HANDLER.splitlines()))
    text = text.replace("STAGE", f"i64 ({', '.join(['i64'] * 6)})*")
    text = text.replace("MESSAGE", str(ctypes.addressof(_MESSAGE)))
    return machine.load(text, ["kfjax_handler"], effort=0)[0]


@functools.cache
def _register(name: str, once: int, each: int) -> None:
    text = _ENTRY.format(name=name, handler=_handler(), once=once, each=each)
    (address,) = machine.load(text, [name], effort=0)
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)
    try:
        jax.local_devices(backend="cpu")  # or a refusal would come only when that starts
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    except Exception as error:
        raise Unsupported(f"this JAX refuses its handler ({error!s:.200})") from error


def register(kernel: Kernel) -> None:
    """Make the kernel known to XLA as a custom call."""
    with machine.lock:
        _register(kernel.name, kernel.shared, kernel.runs)


def call(
    kernel: Kernel,
    operands: Sequence[jax.Array],
    results: Sequence[jax.ShapeDtypeStruct],
    runs: int,
    threads: int,
) -> list[Any]:
    """The kernel's `results` inside a program of XLA, for series whose length is known."""
    register(kernel)
    launch = kernel.divide(0, runs, threads)
    lines = (launch.shared + launch.threads * launch.own) // 64 + 1
    memory = jax.ShapeDtypeStruct((lines, 64), np.uint8)
    words = np.array([runs, *launch], np.int64).view(np.uint32)
    found = jax.ffi.ffi_call(kernel.name, [*results, memory])(
        words, *(operands[i] for i in kernel.operands)
    )
    return list(found[:-1])
