"""A CPU: LLVM's kernels, with a run in each lane of a vector. They need no check."""

from collections.abc import Sequence

import jax
from jax import Array

from kfjax.compiler.devices.xla import Device
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu import handler
from kfjax.compiler.llvm.cpu.cores import thread_count
from kfjax.compiler.llvm.cpu.kernel import Kernel
from kfjax.compiler.llvm.launch import Launch
from kfjax.compiler.sweeps.loop import SweepCall
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.events import note_kernel


def kernel_of(launch: Launch) -> Kernel:
    """The machine code of a launch, made known to XLA."""
    plain = launch.plain()
    kernel = plain.work.kernel(plain.per_run, launch.runs > 1)
    handler.register(kernel)
    return kernel


class Cpu(Device):
    is_host = True
    has_kernels = True

    @property
    def kernel_name(self) -> str:  # type: ignore[override]
        host = machine.host()
        return f"LLVM's for this CPU ({host.cpu}), in vectors of {host.vector_bytes} bytes"

    def why_no_kernel(self) -> str | None:
        return machine.why_none()

    def check_runs(self, launch: Launch) -> None:
        kernel_of(launch)

    def lower_runs(self, launch: Launch, operands: Sequence[Array]) -> list[Array]:
        types = [
            jax.ShapeDtypeStruct((launch.runs, *a.shape), a.dtype) for a in launch.work.results
        ]
        threads = 1 if launch.one_thread else thread_count(modes.thread_limit.value)
        results = handler.call(kernel_of(launch), operands, types, launch.runs, threads)
        note_kernel(self.platform)
        return launch.added_up(results)

    def lower_sweep(self, sweep: SweepCall, mode: str) -> list[Array]:
        """A sweep that is not part of a kernel is quickest as the scan over matrices."""
        raise Unsupported("it has none on this CPU; kf.plan says why")
