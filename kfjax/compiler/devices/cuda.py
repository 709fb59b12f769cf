"""An NVIDIA GPU: LLVM's kernels with a thread for each run, once they have passed their check."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler import tuning
from kfjax.compiler.devices import trial
from kfjax.compiler.devices.xla import Device
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu.direct import DirectKernel, Job, in_turn
from kfjax.compiler.llvm.cuda import custom_call, emulator
from kfjax.compiler.llvm.cuda.kernel import Kernel, kernels_for
from kfjax.compiler.llvm.launch import Launch, trace_launch
from kfjax.compiler.llvm.program import Program
from kfjax.compiler.llvm.work import Work
from kfjax.compiler.sweeps.loop import SweepCall
from kfjax.compiler.xla import modes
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
    found = custom_call.launch(kernels, given, results, runs, **how)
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


def _find_fault(
    work: Work, per_run: tuple[bool, ...], summed: tuple[bool, ...], many: bool
) -> str | None:
    """What is wrong with a work's kernels, held against the CPU's, which round just as they do."""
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
    how = {"launcher": custom_call.on_a_gpu, "most_blocks": _TRIAL_BLOCKS}
    compiled = jax.jit(functools.partial(_results, kernels, results, summed, runs, **how))

    def expected(*operands: np.ndarray) -> list:
        found = on_the_cpu.on_jobs([Job(operands, runs, 0)], 1, in_turn)[0]
        return [a.sum(0)[None] if flag else a for a, flag in zip(found, summed, strict=True)]

    def found(*operands: np.ndarray) -> list:
        arrays = map(np.asarray, compiled(*operands))
        return [a[None] if flag else a for a, flag in zip(arrays, summed, strict=True)]

    pairs = zip(operands, per_run, strict=True)
    blanks = [a.update(shape=(runs,) * flag + a.shape) for a, flag in pairs]
    inputs = trial.trials(blanks, example=work.example(), landmarks=_landmarks(program))
    return trial.disagreement(found, expected, inputs)


class Cuda(Device):
    is_gpu = True
    has_kernels = True
    takes_shards = True
    kernel_name = "LLVM's for an NVIDIA GPU"

    def why_no_kernel(self) -> str | None:
        mode = modes.kernel_mode.value
        if self.platform in trial.broken and mode != "fused":
            return f"the first to be tried {trial.broken[self.platform]}"
        return emulator.why_none() if mode == "interpret" else machine.why_none()

    def takes_step(self, rows: int, columns: int) -> bool:
        """Larger matrices are better shared out over many threads, as XLA's library does."""
        return max(rows, columns) <= tuning.LARGEST_IN_A_THREAD

    def _checked_kernels(self, launch: Launch) -> tuple[Kernel, ...]:
        work, many = launch.work, launch.runs > 1
        if launch.mode == "auto" and not self.local_devices():
            raise Unsupported("there is no GPU to check it on")
        kernels = work.gpu_kernels(launch.per_run, many, launch.summed)
        if launch.mode == "auto":
            form = (many, *(kernel.form for kernel in kernels))
            check = functools.partial(_find_fault, work, launch.per_run, launch.summed, many)
            if not trial.passes(self, form, check, bool(work.example())):
                raise Unsupported("it has not passed its check")
        return kernels

    def check_runs(self, launch: Launch) -> None:
        self._checked_kernels(launch.keeping([True] * len(launch.summed))[0].plain())

    def lower_runs(self, launch: Launch, operands: Sequence[Array]) -> list[Array]:
        launch, emulated = launch.plain(), launch.mode == "interpret"
        kernels = self._checked_kernels(launch)
        launcher = emulator.emulated if emulated else custom_call.on_a_gpu
        results = _results(
            kernels, launch.work.results, launch.summed, launch.runs, *operands, launcher=launcher
        )
        note_kernel("emulated" if emulated else self.platform)
        return results

    def lower_sweep(self, sweep: SweepCall, mode: str) -> list[Array]:
        """The sweep as a kernel for whole runs that do nothing else."""
        if mode != "scan":
            with contextlib.suppress(Unsupported) if mode == "auto" else contextlib.nullcontext():
                constants, by_run = sweep.runs_first()
                with modes.kernel_mode(mode):
                    work = jax.disable_jit(False)(sweep.one_run)
                    launch, operands, _ = trace_launch(
                        work, [constants], by_run, sweep.lanes, sweep.steps
                    )
                return [jnp.moveaxis(a[..., 0], 0, -1) for a in self.lower_runs(launch, operands)]
        return super().lower_sweep(sweep, mode)
