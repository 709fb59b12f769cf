"""Asking which kernel some work would get, or why it would get none, without running it."""

from collections.abc import Callable

import jax

from kfjax.compiler import devices
from kfjax.compiler.devices import Device
from kfjax.compiler.each_run import launches_in
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.obstacles import why_no_kernel
from kfjax.compiler.sweeps.primitive import check_sweeps
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.events import note_fallback
from kfjax.compiler.xla.types import Jaxpr


def _has_a_kernel_on_the_host(work: Callable[[], object]) -> bool:
    with modes.kernel_mode(modes.EXPLAINING):
        launches = launches_in(jax.make_jaxpr(work)())
    # Translating each shows what it lacks. A failure of LLVM itself shows with the smallest.
    sizes = [len(launch.plain().work.program.results) for launch in launches]
    if launches:
        devices.HOST.check_runs(launches[sizes.index(min(sizes))])
    return bool(launches)


def _has_a_kernel_on(device: Device, work: Callable[[], object]) -> bool:
    with modes.kernel_mode("fused"), modes.known_target(device.platform):
        traced = jax.make_jaxpr(work)()
        return bool(check_sweeps(traced, device) or launches_in(traced))


def describe_kernel(work: Callable[[], object] | None, if_it_holds_none: str | None) -> str:
    """In words, the kernel that `work()` gets on the current device, or why it gets none.

    Args:
        work: What to trace, or None if it is already known to have a kernel.
        if_it_holds_none: The reason to give if the trace asks for no kernel. None says that the
            work has one all the same, outside any trace.
    """
    mode, device = modes.kernel_mode.value, devices.target()
    here = " on this CPU" if device.is_host else ""
    try:
        if device.is_host or mode == "scan" or (mode == "interpret" and device.is_gpu):
            if reason := why_no_kernel():
                raise Unsupported(reason)
        elif not device.kernel_name:
            raise Unsupported(device.why_no_kernel())
        if work is not None:
            holds_one = (
                _has_a_kernel_on_the_host(work)
                if device.is_host
                else _has_a_kernel_on(device, work)
            )
            if not holds_one and if_it_holds_none:
                raise Unsupported(if_it_holds_none)
    except Exception as error:  # or whatever Pallas or a user's function raises
        cause = error.__cause__ if isinstance(error.__cause__, Unsupported) else error
        if isinstance(cause, Unsupported):
            return f"none{here}, since {cause}"
        here = here.replace(" on ", " for ")
        return f"not known{here}, since tracing it alone raises {type(error).__name__}"
    conditions = {"auto": ", once it has passed its check", "interpret": ", interpreted"}
    return device.kernel_name + ("" if device.is_host else conditions.get(mode, ""))


def has_checked_kernels(jaxpr: Jaxpr) -> bool:
    """Whether a program holds kernels, all of which the current device may run."""
    launches = launches_in(jaxpr)
    try:
        for launch in launches:
            devices.target().check_runs(launch)
    except Unsupported as reason:
        note_fallback(reason)
        return False
    return bool(launches)
