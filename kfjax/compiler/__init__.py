"""From one run's plain JAX to a kernel for many runs. It knows nothing of models or series.

`compile` is the way in. The work is traced, `entries` takes the trace apart into single numbers,
`llvm` makes machine code of those, and `devices` says what each kind of device runs.
"""

from kfjax.compiler.devices.examples import offer_examples
from kfjax.compiler.door import Compiled, compile, leave_to_xla, missing_kernel
from kfjax.compiler.explaining import describe_kernel, has_checked_kernels
from kfjax.compiler.host_runs import (
    FlatArguments,
    HostKernel,
    HostRuns,
    Specialization,
    Task,
    any_length,
)
from kfjax.compiler.llvm.cpu.cores import thread_count
from kfjax.compiler.llvm.cpu.direct import Job, aligned_empty
from kfjax.compiler.llvm.cpu.packed import PackedKernel, PackedRun
from kfjax.compiler.obstacles import is_on_one_device, why_no_host_kernel, why_no_kernel
from kfjax.compiler.small_matrices import by_entries, call_small
from kfjax.compiler.sweeps.primitive import sweep_on_any_device
from kfjax.compiler.traced_runs import TracedRuns

__all__ = [
    "Compiled",
    "FlatArguments",
    "HostKernel",
    "HostRuns",
    "Job",
    "PackedKernel",
    "PackedRun",
    "Specialization",
    "Task",
    "TracedRuns",
    "aligned_empty",
    "any_length",
    "by_entries",
    "call_small",
    "compile",
    "describe_kernel",
    "has_checked_kernels",
    "is_on_one_device",
    "leave_to_xla",
    "missing_kernel",
    "offer_examples",
    "sweep_on_any_device",
    "thread_count",
    "why_no_host_kernel",
    "why_no_kernel",
]
