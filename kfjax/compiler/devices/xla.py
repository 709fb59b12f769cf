"""Any device that XLA compiles for, such as an AMD GPU. The others add kernels to this."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.launch import Launch
from kfjax.compiler.sweeps import scan
from kfjax.compiler.sweeps.loop import Loop, SweepCall


class Device:
    """A kind of device: its limits, and how work is lowered for it.

    A method that lowers raises `Unsupported` to refuse, and the caller then takes the fallback.
    """

    is_host = False  # NumPy can read its arrays, and threads share out its runs
    is_gpu = False  # it has kernels for whole runs, whose launches cost more than small work does
    has_kernels = False  # for whole runs, by `lower_runs`
    takes_shards = False  # its kernels also run inside `shard_map`
    widest_float: type = np.float64
    kernel_name = ""  # as `kf.plan` calls it

    def __init__(self, platform: str) -> None:
        self.platform = platform

    def __repr__(self) -> str:
        return self.platform

    def local_devices(self) -> list[jax.Device]:
        """This process's devices of this kind; none if it only compiles for them."""
        try:
            return jax.local_devices(backend=self.platform)
        except RuntimeError:
            return []

    def why_no_kernel(self) -> str | None:
        """What keeps this device from having any kernel for whole runs just now."""
        return f"it is for {self.platform}"

    def takes_step(self, rows: int, columns: int) -> bool:
        """Whether a kernel is meant for a step on matrices of these sizes.

        The step carries a square of so many `rows`, and factorises one of so many `columns`.
        """
        return 2 * rows <= tuning.LARGEST_MATRIX and columns <= tuning.LARGEST_MATRIX

    def check_runs(self, launch: Launch) -> None:
        """Refuse now if `lower_runs` would."""
        raise Unsupported(self.why_no_kernel())

    def lower_runs(self, launch: Launch, operands: Sequence[Array]) -> list[Array]:
        """The results of whole runs, by one kernel."""
        raise Unsupported(self.why_no_kernel())

    def lower_sweep(self, sweep: SweepCall, mode: str) -> list[Array]:
        """The used results of one loop over time, with their runs last."""
        loop = Loop(sweep)
        return loop.used(scan.run(loop))
