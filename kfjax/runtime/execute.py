"""Carrying out a plan: the only chunking, padding and threading, for calls, fits and studies.

Chunks depend on the problem alone, so any number of threads gives the same numbers.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler import aligned_empty, offer_examples
from kfjax.core.records import amend
from kfjax.data.arrays import to_host
from kfjax.data.axes import PerRun, PerStep, is_marked, marked
from kfjax.data.series import Series, has_own_ends
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import modes_of
from kfjax.runtime.batching.execution import planned
from kfjax.runtime.plan import Plan, Route
from kfjax.runtime.threads import map_in_threads

# For each array of some results, whether it has an axis of runs, and one of padded steps.
LeadingAxes = Callable[[Any], list[tuple[bool, bool]]]


def offer_numbers(model: Any, program: Callable, /, *arguments: Any, **static: Any) -> None:
    """Let a GPU check the kernels of `program` on the numbers that it is about to be called with.

    Only a nonlinear `model` needs that. A linear one's kernels are defined for any numbers.
    """
    if any(isinstance(mode, NonlinearModel) for mode in modes_of(model)):
        offer_examples(program, *arguments, **static)


@functools.partial(jax.jit, static_argnums=1)
def _resized(arrays: list, leading: tuple[tuple[int, ...], ...]) -> list:
    """Arrays on a device, with their `leading` axes cut or padded to these lengths."""

    def resize(array: jax.Array, lengths: tuple[int, ...]) -> jax.Array:
        array = array[tuple(map(slice, lengths))]
        shape = *lengths, *array.shape[len(lengths) :]
        widths = [(0, a - b) for a, b in zip(shape, array.shape, strict=True)]
        return array if shape == array.shape else jnp.pad(array, widths, "edge")

    return list(map(resize, arrays, leading))


def _padded(array: Any, leading: tuple[int, ...]) -> Any:
    """`array`, with its last row repeated along each of its `leading` axes to make them so long."""
    if array.shape[: len(leading)] == leading:
        return array
    if isinstance(array, jax.Array):
        return _resized([array], (leading,))[0]
    result = aligned_empty((*leading, *array.shape[len(leading) :]), array.dtype)
    inside = tuple(map(slice, array.shape[: len(leading)]))
    result[inside] = array
    for axis in reversed(range(len(leading))):
        end = array.shape[axis]
        result[(*inside[:axis], slice(end, None))] = result[(*inside[:axis], slice(end - 1, end))]
    return result


def starts(plan: Plan) -> range:
    """The first run of each chunk."""
    return range(0, plan.runs or 1, plan.chunk) if plan.chunk else range(1)


def chunk_rows(plan: Plan, tree: Any, start: int) -> Any:
    """The chunk from `start` of arrays that lead with runs."""
    if not (size := plan.chunk):
        return tree
    return jax.tree.map(lambda a: _padded(np.asarray(a)[start : start + size], (size,)), tree)


def cut(plan: Plan, operands: tuple) -> Callable[[int], tuple]:
    """A function from a chunk's first run to its share of the marked `operands`, padded."""
    if not (size := plan.chunk):
        return lambda _: operands
    steps = (plan.padded_steps,) if plan.padded_steps else ()
    on_host = plan.route is not Route.ON_DEVICE

    def announced(series: Series) -> Series:
        if not steps:
            return planned(series, in_chunks=on_host)
        active = marked(np.arange(*steps)[:, None] < series.steps, False, True)
        if has_own_ends(series):
            added = (0, 0), (0, steps[0] - series.steps), (0, 0)
            active = marked(np.pad(series.active.value, added), True, True)
        return planned(amend(series, steps=steps[0], active=active), in_chunks=on_host)

    operands = tuple(announced(a) if isinstance(a, Series) else a for a in operands)
    fields, structure = jax.tree.flatten(
        to_host(operands) if on_host else operands, is_leaf=is_marked
    )
    fields = [amend(f, value=_padded(f.value, steps)) if type(f) is PerStep else f for f in fields]

    def share(start: int, field: PerRun) -> PerRun:
        leading = (size, *steps * field.per_step)
        rows = field.value[start : start + size] if on_host else field.value
        return amend(field, value=_padded(rows, leading))

    return lambda start: jax.tree.unflatten(
        structure, [share(start, field) if type(field) is PerRun else field for field in fields]
    )


def in_threads(plan: Plan, work: Callable[[Any], Any], items: Sequence) -> list:
    """`work` on each item, finished, on the plan's threads."""
    return map_in_threads(lambda item: jax.block_until_ready(work(item)), items, plan.threads)


def _spare_steps(plan: Plan) -> int:
    return plan.padded_steps - plan.steps if plan.padded_steps and plan.steps else 0


def _trimmed_on_device(plan: Plan, results: Any, axes: LeadingAxes) -> Any:
    """The `results` of an accelerator's one chunk, without the padding."""
    arrays, structure = jax.tree.flatten(results)
    leading = tuple(
        (plan.runs or 1,) * per_run
        + ((array.shape[per_run] - _spare_steps(plan),) if timed else ())
        for array, (per_run, timed) in zip(arrays, axes(results), strict=True)
    )
    return jax.tree.unflatten(structure, _resized(arrays, leading))


def gather(plan: Plan, work: Callable[[int], Any], axes: LeadingAxes | None = None) -> Any:
    """`work(start)` for each chunk, joined in NumPy and without the padding.

    Without `axes`, every array of the results leads with runs, and none has steps. Rows of
    different lengths are filled up with their last entries.
    """
    if not (size := plan.chunk):
        return work(0)
    spare = _spare_steps(plan)
    if plan.route is Route.ON_DEVICE and not spare and size == (plan.runs or 1):
        return work(0)
    if plan.route is Route.ON_DEVICE and axes and not plan.trimmed_on_host:
        return _trimmed_on_device(plan, work(0), axes)
    lock, joined, uneven = threading.Lock(), list[Any](), dict[tuple[int, int], Any]()

    def store(start: int) -> Any:
        arrays, structure = jax.tree.flatten(results := to_host(work(start)))
        leading = axes(results) if axes else [(True, False)] * len(arrays)
        for i, (array, (per_run, timed)) in enumerate(zip(arrays, leading, strict=True)):
            part = np.asarray(array)
            part = part[(slice(None),) * per_run + (slice(-spare),)] if timed and spare else part
            with lock:
                if len(joined) == i:
                    shape = (plan.runs or 1, *part.shape[1:])
                    joined.append(aligned_empty(shape, part.dtype) if per_run else part)
                if per_run and part.shape[1:] != joined[i].shape[1:]:  # as a fit's history grew
                    uneven[start, i] = part
                    continue
            if per_run:
                joined[i][start : start + size] = part[: len(joined[i]) - start]
        return structure

    structure = map_in_threads(store, starts(plan), plan.threads)[0]
    for (start, i), part in uneven.items():
        width = max(part.shape[1], joined[i].shape[1])
        joined[i], part = (_padded(a, (len(a), width)) for a in (joined[i], part))
        joined[i][start : start + size] = part[: len(joined[i]) - start]
    return structure.unflatten(joined)


def run_in_chunks(
    plan: Plan,
    program: functools.partial,
    operands: tuple,
    axes: LeadingAxes | None = None,
    keep: Any = None,
) -> Any:
    """`gather` of a compiled `program` of the `operands`; of a dict, only the names to `keep`."""
    chunk = cut(plan, operands)
    given = chunk(0)
    offer_numbers(given[0], program.func, *given, **program.keywords)
    first = [program(*given)]  # compiled in the caller's thread, and left running

    def work(start: int) -> Any:
        results = program(*chunk(start)) if start else first.pop()
        return results if keep is None else {name: results[name] for name in keep}

    return gather(plan, work, axes)


def reduce_runs(plan: Plan, work: Callable, merge: Callable, total: Any, runs: range) -> Any:
    """`total` merged with `work(first, last)` of each task, in the order of the runs.

    An accelerator is handed one task after another, and is not waited for.
    """
    size = plan.task or len(runs)

    def task(first: int) -> Any:
        return work(first, min(first + size, runs.stop))

    firsts = runs[::size]
    parts = in_threads(plan, task, firsts) if plan.settings.kind.is_host else map(task, firsts)
    return functools.reduce(merge, parts if total is None else [total, *parts])
