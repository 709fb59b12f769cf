"""Runs whose work is part of a JAX program, in which its kernel becomes a custom call."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from kfjax.compiler import devices
from kfjax.compiler.each_run import for_each_run
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.launch import trace_launch
from kfjax.compiler.obstacles import is_on_one_device, why_no_kernel
from kfjax.compiler.xla.sizes import count_runs, is_symbolic


@dataclasses.dataclass(frozen=True)
class TracedRuns:
    """The axes of `work(*shared, *by_run)`, whose results lead with the runs.

    The arrays of `by_run` lead with the runs, or with 1. A series has so many `steps`.
    """

    shared: Sequence[object] = ()
    by_run: Sequence[object] = ()
    steps: int = 1
    summed: object = False  # a prefix of the results: those that are added up over the runs
    one_thread: bool = False  # the caller has already given each core its work
    obstacle: str | None = None  # a reason that the caller knows for having no kernel

    @property
    def runs(self) -> int:
        return count_runs(self.by_run)

    def why_no_kernel(self) -> str | None:
        """What keeps any work on these operands out of a kernel."""
        if self.obstacle:
            return self.obstacle
        operands = self.shared, self.by_run
        sizes = [size for leaf in jax.tree.leaves(operands) for size in np.shape(leaf)]
        if any(map(is_symbolic, (self.steps, *sizes))):
            return "its sizes are symbols"
        if not is_on_one_device(operands):
            return "its runs are spread over devices"
        return why_no_kernel()

    def trace(
        self, work: Callable[..., Any], fallback: Callable[[], Any]
    ) -> Callable[[], Callable[[], Any]]:
        if reason := self.why_no_kernel():
            raise Unsupported(reason)
        launch, operands, shapes = trace_launch(
            work, self.shared, self.by_run, self.runs, self.steps
        )
        summed = tuple(jax.tree.leaves(jax.tree.broadcast(self.summed, shapes)))
        launch = dataclasses.replace(launch, summed=summed, one_thread=self.one_thread)

        def kernel() -> Any:
            results = jax.tree.unflatten(
                jax.tree.structure(shapes), for_each_run(*operands, launch=launch)
            )
            if launch.mode != "fused" or devices.target().is_gpu:
                return results
            # This program may be compiled ahead, for a device that has kernels only for sweeps.
            by_platform = dict.fromkeys(devices.WITH_KERNELS, lambda: results)
            return lax.platform_dependent(default=fallback, **by_platform)

        return lambda: kernel

    def by_xla(self, work: Callable[..., Any]) -> Callable[[], Any]:
        def for_all_runs(array: Array) -> Array:
            return jax.numpy.broadcast_to(array, (self.runs, *array.shape[1:]))

        def added_up(summed: bool, results: Any) -> Any:
            return jax.tree.map(lambda array: array.sum(0), results) if summed else results

        def mapped() -> Any:
            one_run = functools.partial(work, *self.shared)
            by_run = jax.tree.map(for_all_runs, tuple(self.by_run))
            results = jax.vmap(one_run, axis_size=self.runs)(*by_run)
            return jax.tree.map(added_up, self.summed, results)

        return mapped
