"""A kernel called on NumPy arrays, with no XLA between, for any number of runs and steps."""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.cpu import interrupts
from kfjax.compiler.llvm.cpu.kernel import compile_kernel
from kfjax.compiler.llvm.program import Program
from kfjax.compiler.xla.types import Shaped

_ALIGNMENT = 64  # bytes; JAX then takes an array over without a copy
_WORTH_ALIGNING = 2**14  # bytes
_STAGE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * 4, ctypes.c_void_p)
# `share_out(work, items, threads)` calls `work` on each item, on up to so many threads.
ShareOut = Callable[[Callable[[Any], object], Sequence[Any], int], object]


def address_of(array: np.ndarray) -> int:
    if array.flags.writeable and array.size:  # several times quicker
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.__array_interface__["data"][0]


def aligned_empty(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """A new array; unless it is small, at an address that suits JAX and any vector."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) < _WORTH_ALIGNING:
        return np.empty(shape, dtype)
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -address_of(memory) % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def in_turn(work: Callable[[Any], object], items: Sequence[object], _: int) -> None:
    """The `ShareOut` that does all the work in the calling thread."""
    for item in items:
        work(item)


def _run(stage: Callable[..., int], *arguments: object) -> None:
    if stage(*arguments):
        raise KeyboardInterrupt(interrupts.MESSAGE)


class Job(NamedTuple):
    """Operands of one size."""

    operands: Sequence
    runs: int
    steps: int


class DirectKernel:
    """`program`, compiled. An operand or a result that is for each run leads with that axis.

    `results` are those of one run, as `jax.ShapeDtypeStruct`s whose sizes may be symbols.
    """

    def __init__(
        self,
        program: Program,
        per_run: Sequence[bool],
        results: Sequence[Shaped],
        each: Sequence[bool],
        effort: int = 1,
    ) -> None:
        self._kernel = kernel = compile_kernel(program, per_run, each, effort)
        self._shared, self._runs = _STAGE(kernel.shared), _STAGE(kernel.runs)
        affine, self._each, self._summed = program.graph.affine, each, program.summed
        self._results = [(list(map(affine, a.shape)), a.dtype) for a in results]
        read = ((program.operands[i], per_run[i]) for i in kernel.operands)
        self._operands = [(a.dtype, a.groups * a.width, affine(a.length), own) for a, own in read]

    def _given(self, operands: Sequence[ArrayLike], runs: int, steps: int) -> list[np.ndarray]:
        """The operands that the kernel reads, which must be of just the size that it will read."""
        given = []
        for i, (dtype, size, (slope, rest), own) in zip(
            self._kernel.operands, self._operands, strict=True
        ):
            given.append(array := np.ascontiguousarray(operands[i], dtype))
            if array.size != size * (slope * steps + rest) * (runs if own else 1):
                raise Unsupported("its arrays differ in their runs or steps")
        return given

    def _empty_result(self, index: int, jobs: Sequence[Job]) -> list[np.ndarray]:
        """A result's array for each job. They share a block, which gets its pages faster."""
        (sizes, dtype), shapes = self._results[index], []
        for job in jobs:
            shape = [slope * job.steps + rest for slope, rest in sizes]
            shapes.append([job.runs, *shape[1:]] if self._each[index] else shape)
        if index < self._summed:
            sums = aligned_empty([*shape[1:], self._kernel.lanes], np.float64)
            sums[...] = 0
            return [sums]
        if len(jobs) == 1:
            return [aligned_empty(shapes[0], dtype)]
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        block = aligned_empty([ends[-1]], dtype)
        return [block[a:b].reshape(k) for a, b, k in zip([0, *ends], ends, shapes, strict=False)]

    def on_jobs(self, jobs: Sequence[Job], threads: int, share_out: ShareOut) -> list[list]:
        """The results of each job. The tasks of all jobs share the threads."""
        divisions = [self._kernel.divide(job.steps, job.runs, threads) for job in jobs]
        if len(jobs) > 1:  # small ones may be worth a thread together
            steps = sum(job.runs * job.steps for job in jobs) // (runs := sum(a.runs for a in jobs))
            threads = self._kernel.divide(steps, runs, threads).threads
        else:
            threads = divisions[0].threads
        each = [self._empty_result(i, jobs) for i in range(len(self._results))]
        found, tasks = [[result[k] for result in each] for k in range(len(jobs))], list[tuple]()
        stages = []
        for (operands, runs, steps), division, results in zip(jobs, divisions, found, strict=True):
            assert not self._summed or (threads == 1 and runs % self._kernel.lanes == 0)
            shared = aligned_empty([division.shared], np.uint8)
            arrays = [*self._given(operands, runs, steps), *results, shared]
            table = (ctypes.c_uint64 * len(arrays))(*map(address_of, arrays))
            stages.append((arrays, table, steps, runs))
            firsts = range(0, runs, division.task) if any(self._each) else ()
            tasks += [(arrays, table, steps, runs, k, min(k + division.task, runs)) for k in firsts]
        sharing = self._kernel.threads_for_shared([job.steps for job in jobs], threads)
        share_out(lambda stage: _run(self._shared, *stage[1:], 0, 0, None), stages, sharing)
        memory = aligned_empty([threads, max(division.own for division in divisions)], np.uint8)
        spare = [address_of(memory) + i * memory.shape[1] for i in range(threads)]
        share_out(functools.partial(self._take, memory, spare), tasks, threads)
        return [[a.sum(-1) if i < self._summed else a for i, a in enumerate(own)] for own in found]

    def _take(self, _: np.ndarray, spare: list[int], task: tuple) -> None:
        """A thread holds on to the arrays, since an interrupt may end the call before it."""
        own = spare.pop()
        _run(self._runs, *task[1:], own)
        spare.append(own)
