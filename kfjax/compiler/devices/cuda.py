"""A work's kernels on an NVIDIA GPU: launched at once, after their check, or emulated."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from kfjax.compiler.devices import trial
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.cpu.direct import DirectKernel, in_turn
from kfjax.compiler.llvm.cuda import emulator, launch
from kfjax.compiler.llvm.cuda.kernel import Kernel, kernels_for
from kfjax.compiler.llvm.program import Program
from kfjax.compiler.llvm.work import Work
from kfjax.compiler.xla.events import note_kernel

# Two blocks take these, so that one goes round twice; the second time, most of its threads idle.
_TRIAL_RUNS, _TRIAL_BLOCKS = 69, 2
_TRIAL_BYTES = 2**26
_LARGEST_LANDMARK = 1e7  # larger ones belong to the series for sines and powers


def _results(
    kernels: Sequence[Kernel],
    results: Sequence[jax.ShapeDtypeStruct],
    summed: Sequence[bool],
    runs: int,
    *given: Array,
    **how: Any,
) -> list[Array]:
    found = launch.launch(kernels, given, results, runs, **how)
    return [a.sum(0) if flag else a for a, flag in zip(found, summed, strict=True)]


def _landmarks(program: Program) -> list[float]:
    """The large numbers that a program subtracts, as f or h does the centre of its domain."""
    shifts = (
        (entry.op, entry.operands[1].value)
        for entry in program.graph.entries
        if entry.op in ("add", "sub") and entry.dtype.kind == "f"
    )
    centres = {float(a if op == "sub" else -a) for op, a in shifts if a is not None and abs(a) > 2}
    return sorted(centre for centre in centres if abs(centre) < _LARGEST_LANDMARK)


def _find_fault(work: Work, per_run: tuple, summed: tuple, many: bool) -> str | None:
    """Against the CPU's kernel, which compiles sooner than a scan and rounds just as these do."""
    program, own = work.short_program(), [many and flag for flag in per_run]
    if program is work.program:
        kernels = work.gpu_kernels(per_run, many, summed)
    else:
        kernels = kernels_for(program, own, many, summed)
    operands, results = (
        [a.update(shape=tuple(map(program.graph.shortened, a.shape))) for a in arrays]
        for arrays in (work.operands, work.results)
    )
    size = sum(math.prod(a.shape) * a.dtype.itemsize for a in operands + results)
    runs = min(max(_TRIAL_BYTES // size, 2), _TRIAL_RUNS) if many else 1
    of_one_run = [a.update(shape=(1, *a.shape)) for a in work.results]
    as_on_a_gpu = program._replace(keeps_subnormals=True)
    on_the_cpu = DirectKernel(as_on_a_gpu, own, of_one_run, [many] * len(results))
    how = {"launcher": launch.on_a_gpu, "most_blocks": _TRIAL_BLOCKS}
    compiled = jax.jit(functools.partial(_results, kernels, results, summed, runs, **how))

    def expected(*operands: np.ndarray) -> list:
        found = on_the_cpu(operands, runs, 0, 1, in_turn)
        return [a.sum(0)[None] if flag else a for a, flag in zip(found, summed, strict=True)]

    def found(*operands: np.ndarray) -> list:
        arrays = map(np.asarray, compiled(*operands))
        return [a[None] if flag else a for a, flag in zip(arrays, summed, strict=True)]

    pairs = zip(operands, per_run, strict=True)
    blanks = [a.update(shape=(runs,) * flag + a.shape) for a, flag in pairs]
    inputs = trial.trials(blanks, example=work.example(), landmarks=_landmarks(program))
    return trial.disagreement(found, expected, inputs)


def checked_kernels(
    work: Work, per_run: tuple, summed: tuple, runs: int, mode: str
) -> tuple[Kernel, ...]:
    """The kernels of a work; `Unsupported` if it has none, or they may not run here."""
    if mode == "interpret" and (reason := emulator.why_none()):
        raise Unsupported(reason)
    if mode == "auto" and not trial.devices_of("cuda"):
        raise Unsupported("there is no GPU to check it on")
    kernels = work.gpu_kernels(per_run, runs > 1, summed)
    check = functools.partial(_find_fault, work, per_run, summed, runs > 1)
    form, has_example = (runs > 1, *(kernel.form for kernel in kernels)), bool(work.example())
    if mode == "auto" and not trial.passes("cuda", form, check, has_example):
        raise Unsupported("it has not passed its check")
    return kernels


def run(
    work: Work, per_run: tuple, summed: tuple, runs: int, mode: str, operands: Sequence[Array]
) -> list[Array]:
    """Its results for each run, or `summed` over them; `Unsupported` if it has no kernels here."""
    kernels = checked_kernels(work, per_run, summed, runs, mode)
    launcher = emulator.emulated if mode == "interpret" else launch.on_a_gpu
    results = _results(kernels, work.results, summed, runs, *operands, launcher=launcher)
    note_kernel("emulated" if mode == "interpret" else "cuda")
    return results
