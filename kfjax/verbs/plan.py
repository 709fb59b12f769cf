"""Asking how a call would run, without running it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

import jax

from kfjax.compiler.each_run import kernels_in, why_no_kernel
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cuda import emulator
from kfjax.compiler.sweeps.primitive import check_sweeps
from kfjax.compiler.xla.modes import kernel_mode, known_target, target
from kfjax.runtime.execute import Planned, dry_run
from kfjax.runtime.plan import Plan

_HOMES_OF_VERBS = tuple(f"kfjax.{home}." for home in ("verbs", "learning", "methods", "studies"))


def _what_it_lacks(found: Plan) -> str:
    return "XLA vectorises its sample as well" if found.sample else "it has no sweep over time"


def _describe_cpu_kernel(work: Callable[[], object], found: Plan) -> str:
    """Which kernel `work()` gets on the CPU, or why it gets none."""
    try:
        if reason := why_no_kernel():
            raise Unsupported(reason)
        if not (found.direct and found.steps is None):  # a live step's has been compiled
            with kernel_mode("native"):
                calls = kernels_in(jax.make_jaxpr(work)())
            if not calls and not found.direct:
                raise Unsupported(_what_it_lacks(found))
            programs = [(len(call.plain().work.program.results), call) for call in calls]
            if programs:  # a failure of LLVM itself shows with any of them
                min(programs, key=lambda pair: pair[0])[1].kernel()
    except Unsupported as reason:
        return f"none on this CPU, since {reason}"
    except Exception as error:  # whatever a user's function raises
        return f"not known for this CPU, since tracing it alone raises {type(error).__name__}"
    processor = machine.host()
    return f"LLVM's for this CPU ({processor.cpu}), in vectors of {processor.vector_bytes} bytes"


def _describe_kernels(work: Callable[[], object], found: Plan) -> str:
    """The same on an accelerator."""
    mode, platform = found.settings.kernels, target()
    if mode == "scan":
        return "none, since kf.kernels('scan') is set"
    try:
        if mode == "interpret" and platform == "cuda" and (reason := emulator.why_none()):
            raise Unsupported(reason)
        with kernel_mode("fused"), known_target(platform):
            traced, live = jax.make_jaxpr(work)(), found.direct and found.steps is None
            if not (check_sweeps(traced, platform) or kernels_in(traced) or live):
                raise Unsupported(_what_it_lacks(found))
    except Exception as error:  # whatever Pallas or a user's function raises
        cause = error.__cause__ if isinstance(error.__cause__, Unsupported) else error
        if not isinstance(cause, Unsupported):
            return f"not known, since tracing it alone raises {type(error).__name__}"
        return f"none, since {cause}"
    kind = "LLVM's for an NVIDIA GPU" if platform == "cuda" else f"Pallas for {platform}"
    return kind + {"auto": ", once it has passed its check", "interpret": ", interpreted"}.get(
        mode, ""
    )


def plan(verb: Callable, /, *arguments: object, **options: object) -> Plan:
    """How ``verb(*arguments, **options)`` would run. Its arguments are checked, and no more.

    Print the result to see the route, the structure that was found, which fields are computed
    together, and the device's kernel or why there is none. It is meant to be read: its wording and
    its attributes may change between releases.

    Args:
        verb: A function of kfjax that estimates, fits, simulates or solves, such as `kf.filter`.
        *arguments: The verb's own arguments.
        **options: The verb's own keyword arguments.

    Returns:
        The plan.

    Examples:
        >>> planned = kf.plan(kf.filter, kf.models.motion(), np.zeros((5000, 200, 1)))
        >>> str(planned).splitlines()[0]
        'filter: 5000 runs of 200 steps'
    """
    if isinstance(verb, functools.partial):
        return plan(verb.func, *verb.args, *arguments, **verb.keywords | options)
    if not (
        str(getattr(verb, "__module__", "")).startswith(_HOMES_OF_VERBS)
        and inspect.isfunction(verb)
    ):
        raise ValueError(
            f"verb is {verb!r:.60}; expected one of kfjax's, such as kf.filter, uncalled."
        )
    token = dry_run.set(verb.__name__)
    try:
        verb(*arguments, **options)
    except Planned as stop:
        found: Plan = stop.args[0]
    finally:
        dry_run.reset(token)
    traceable = {k: value for k, value in options.items() if k not in ("checkpoint", "precision")}
    work, settings = functools.partial(verb, *arguments, **traceable), found.settings
    if settings.platform == "cpu" and settings.kernels != "interpret":
        return dataclasses.replace(found, kernel=_describe_cpu_kernel(work, found))
    return dataclasses.replace(found, kernel=_describe_kernels(work, found))
