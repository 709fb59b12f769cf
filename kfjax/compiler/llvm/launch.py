"""One run's traced work, with all that a kernel needs to know of the runs that it is called for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu.kernel import schedule_for
from kfjax.compiler.llvm.work import Work, kept, work_of
from kfjax.compiler.xla import modes


@dataclass(frozen=True)
class Launch:
    """A `work` for so many `runs`. Each result has an axis of runs, unless it is `summed`.

    If some operands are `moved`, the results are the work's tangents, and the tangents of those
    operands follow all the others.
    """

    work: Work
    per_run: tuple[bool, ...]
    runs: int
    mode: str  # see `kfjax.kernels`
    summed: tuple[bool, ...]
    one_thread: bool = False  # it keeps to the thread that calls it
    moved: tuple[int, ...] = ()

    def plain(self) -> "Launch":
        """This launch, with any tangents as a work of their own."""
        return replace(self, work=self.work.tangent(self.moved), moved=()) if self.moved else self

    def result_types(self) -> list[jax.core.ShapedArray]:
        return [
            jax.core.ShapedArray(
                result.shape if summed else (self.runs, *result.shape), result.dtype
            )
            for result, summed in zip(self.work.results, self.summed, strict=True)
        ]

    def added_up(self, for_each_run: Sequence[Array]) -> list[Array]:
        """The launch's results, from results that all have an axis of runs."""
        pairs = zip(for_each_run, self.summed, strict=True)
        return [result.sum(0) if summed else result for result, summed in pairs]

    def keeping(self, wanted: Sequence[bool]) -> tuple["Launch", list[bool]]:
        """The launch of the `wanted` results alone, and which operands that still takes."""
        work, needed = self.work.pruned(tuple(wanted))
        moved = tuple(sum(needed[:i]) for i in self.moved if needed[i])
        if self.moved and not moved:
            return self.plain().keeping(wanted)
        needed = needed + [needed[i] for i in self.moved]
        per_run = tuple(kept(self.per_run, needed))
        summed = tuple(kept(self.summed, wanted))
        return replace(self, work=work, per_run=per_run, summed=summed, moved=moved), needed


@modes.without_collecting()
def trace_launch(
    function: Callable[..., Any],
    shared: Sequence[object],
    by_run: Sequence[object],
    runs: int,
    steps: int,
) -> tuple[Launch, list[Array], Any]:
    """The launch of `function(*shared, *by_run)`, its operands, and one run's results as shapes.

    The arrays of `by_run` lead with the runs, or with 1. Work with no kernel is `Unsupported`.
    """
    leaves, structure = jax.tree.flatten((*shared, *by_run))
    count = len(jax.tree.leaves(shared))
    per_run = [i >= count and len(leaf) > 1 for i, leaf in enumerate(leaves)]
    operands = [
        leaf[0] if i >= count and len(leaf) == 1 else jnp.asarray(leaf)
        for i, leaf in enumerate(leaves)
    ]
    blanks = [
        jax.ShapeDtypeStruct(operand.shape[1:] if has_runs else operand.shape, operand.dtype)
        for operand, has_runs in zip(operands, per_run, strict=True)
    ]
    with modes.tracing_one_run(runs > 1):
        trace = jax.make_jaxpr(function, return_shape=True)
        closed, shapes = trace(*jax.tree.unflatten(structure, blanks))
    work, constants = work_of(closed, steps)
    per_run += [False] * len(constants)
    # Scheduling refuses now what would otherwise be refused only when the program is lowered.
    schedule_for(machine.host(), work.program, per_run, [True] * len(work.results))
    summed = (False,) * len(work.results)
    launch = Launch(work, tuple(per_run), runs, modes.kernel_mode.value, summed)
    return launch, [*operands, *constants], shapes
