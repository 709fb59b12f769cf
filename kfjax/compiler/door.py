"""The one way to a kernel, and the one place that takes the fallback when there is none."""

import functools
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.xla import modes

Work = TypeVar("Work", contravariant=True)
Kernel = TypeVar("Kernel", bound=Callable[..., Any], covariant=True)


class Axes(Protocol[Work, Kernel]):
    """The operands of some work, and which of their axes are runs and steps.

    `TracedRuns` are part of a JAX program, `HostRuns` are NumPy arrays, and a `PackedRun` is bytes.
    """

    def trace(self, work: Work, fallback: Callable[..., Any]) -> Callable[[], Kernel]:
        """Trace one run of `work`, and return what makes its kernel. Either may be refused."""

    def by_xla(self, work: Work) -> Callable[..., Any]:
        """What gives the kernel's results without a kernel."""


class Compiled(Generic[Kernel]):
    """Work that runs: by its kernel, or by its fallback if that was refused for a `reason`."""

    def __init__(self, fallback: Callable[..., Any]) -> None:
        self.reason: str | None = None
        self.make_kernel: Callable[[], Kernel] | None = None
        self._fallback = fallback

    def __enter__(self) -> None:
        """Begin a step towards the kernel's results. A refusal ends it, and is the `reason`."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        refused = isinstance(error, Unsupported) and modes.kernel_mode.value != modes.EXPLAINING
        if refused:
            self.reason = str(error)
        return refused

    @functools.cached_property
    def kernel(self) -> Kernel | None:
        """The kernel, whose machine code is made when it is first asked for; None if refused."""
        with self:
            return self.make_kernel() if self.make_kernel else None
        return None

    def __call__(self, *arguments: object) -> Any:
        if self.kernel is not None:
            with self:
                return self.kernel(*arguments)
        return self._fallback(*arguments)


def compile(
    work: Work, axes: Axes[Work, Kernel], fallback: Callable[..., Any] | None = None
) -> Compiled[Kernel]:
    """`work` for one run, as something that runs for all the runs of `axes`.

    Args:
        work: Plain JAX for one run. It is traced now, so a mistake in it is raised now.
        axes: The operands, with their axes of runs and steps.
        fallback: Gives the same results if there is no kernel. By default XLA runs `work` itself.

    Returns:
        A function for the results, which also holds its kernel or the reason why it has none.
    """
    fallback = fallback or axes.by_xla(work)
    compiled: Compiled[Kernel] = Compiled(fallback)
    with compiled:
        compiled.make_kernel = axes.trace(work, fallback)
    return compiled


def leave_to_xla(reason: str) -> None:
    """If the calling work is being traced for a kernel, give that up for this `reason`."""
    if modes.entrywise.value:
        raise Unsupported(reason)


def missing_kernel(reason: object) -> ValueError:
    """The error for work without a kernel under ``kf.kernels("fused")``."""
    return ValueError(
        f"kf.kernels('fused') has no kernel for this call, since {reason}; use 'auto'."
    )
