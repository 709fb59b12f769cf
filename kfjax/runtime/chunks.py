"""A plan's chunks: parts of one padded size, so that one compiled program serves them all.

Chunks depend on the problem alone, so any number of threads gives the same numbers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler import offer_examples
from kfjax.core.records import amend
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import to_host
from kfjax.data.axes import PerRun, PerStep, is_marked, marked
from kfjax.data.series import Series, has_own_ends
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import planned
from kfjax.runtime.parts import Parts, edge_padded
from kfjax.runtime.plan import EstimatePlan, Plan, Route, StudyPlan
from kfjax.runtime.threads import map_in_threads

Total = TypeVar("Total")
Operands = tuple[PyTree, ...]
# For each array of some results, whether it has an axis of runs, and one of padded steps.
LeadingAxes = Callable[[PyTree], list[tuple[bool, bool]]]


def offer_numbers(
    model: StateSpace, program: Callable[..., object], /, *arguments: object, **static: object
) -> None:
    """Let a GPU check the kernels of `program` on the numbers that it is about to be called with.

    Only a nonlinear `model` needs that. A linear one's kernels are defined for any numbers.
    """
    if any(mode._has_f_and_h for mode in model._modes):
        offer_examples(program, *arguments, **static)


@functools.partial(jax.jit, static_argnums=1)
def _resized(arrays: list[jax.Array], leading: tuple[tuple[int, ...], ...]) -> list[jax.Array]:
    """Arrays on a device, with their `leading` axes cut or padded to these lengths."""

    def resize(array: jax.Array, lengths: tuple[int, ...]) -> jax.Array:
        array = array[tuple(map(slice, lengths))]
        shape = *lengths, *array.shape[len(lengths) :]
        widths = [(0, a - b) for a, b in zip(shape, array.shape, strict=True)]
        return array if shape == array.shape else jnp.pad(array, widths, "edge")

    return list(map(resize, arrays, leading))


def _padded(array: AnyArray, leading: tuple[int, ...]) -> AnyArray:
    if not isinstance(array, jax.Array):
        return edge_padded(array, leading)
    return array if array.shape[: len(leading)] == leading else _resized([array], (leading,))[0]


def _with_padded_length(series: Series, steps: int) -> Series:
    """`series`, which says that it has so many `steps` and which of them are real."""
    active = marked(np.arange(steps)[:, None] < series.steps, False, True)
    if has_own_ends(series):
        added = (0, 0), (0, steps - series.steps), (0, 0)
        active = marked(np.pad(series.active.value, added), True, True)
    return amend(series, steps=steps, active=active)


class _Shares(Sequence[tuple[slice, Operands]]):
    """Each chunk's share of marked operands, cut and padded by the thread that takes it."""

    def __init__(self, plan: Plan, size: int, operands: Operands) -> None:
        self._size, self._starts = size, range(0, plan.runs or 1, size)
        self._steps = (plan.padded_steps,) if plan.padded_steps else ()
        self._on_host = plan.route is not Route.ON_DEVICE

        def announced(series: Series) -> Series:
            series = _with_padded_length(series, *self._steps) if self._steps else series
            return planned(series, in_chunks=self._on_host)

        operands = tuple(announced(a) if isinstance(a, Series) else a for a in operands)
        operands = to_host(operands) if self._on_host else operands
        fields, self._structure = jax.tree.flatten(operands, is_leaf=is_marked)
        self._fields = [
            amend(field, value=_padded(field.value, self._steps))
            if type(field) is PerStep
            else field
            for field in fields
        ]

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        return self._cut(self._starts[index]) if index else self._first

    @functools.cached_property
    def _first(self) -> tuple[slice, Operands]:
        return self._cut(0)

    def _cut(self, start: int) -> tuple[slice, Operands]:
        numbers = slice(start, start + self._size)

        def share(field: PerRun) -> PerRun:
            rows = field.value[numbers] if self._on_host else field.value
            leading = (self._size, *self._steps) if field.per_step else (self._size,)
            return amend(field, value=_padded(rows, leading))

        fields = [share(field) if type(field) is PerRun else field for field in self._fields]
        return numbers, jax.tree.unflatten(self._structure, fields)


class Chunks(Parts[Any]):
    """The marked `operands` of a call, in the chunks of its plan; whole, if that has none."""

    def __init__(self, plan: Plan, operands: Operands) -> None:
        self._plan, runs = plan, plan.runs or 1
        shares = _Shares(plan, plan.chunk, operands) if plan.chunk else [(slice(0, runs), operands)]
        super().__init__(shares, runs, plan.threads)

    def first(self) -> Any:
        return next(iter(self))[1]

    def rows_of(self, tree: PyTree, numbers: Any) -> PyTree:
        if not (size := self._plan.chunk):
            return tree
        return jax.tree.map(lambda a: edge_padded(np.asarray(a)[numbers], (size,)), tree)

    def join(self, work: Callable[[Any, Any], PyTree], lead_with_runs: Any = None) -> PyTree:
        """Results that need neither joining nor trimming stay where they were computed."""
        if _is_one_unpadded_chunk(self._plan):
            return work(*next(iter(self)))
        return super().join(work, lead_with_runs)


def _spare_steps(plan: Plan) -> int:
    return plan.padded_steps - plan.steps if plan.padded_steps and plan.steps else 0


def _is_one_unpadded_chunk(plan: Plan) -> bool:
    fills_a_device = plan.route is Route.ON_DEVICE and plan.chunk == (plan.runs or 1)
    return not plan.chunk or (fills_a_device and not _spare_steps(plan))


def _without_padding(plan: Plan, results: PyTree, axes: LeadingAxes) -> PyTree:
    """A chunk's results with no more runs and steps than the call has, on a device or in NumPy."""
    arrays, structure = jax.tree.flatten(results)
    lengths = []
    for array, (per_run, per_step) in zip(arrays, axes(results), strict=True):
        runs = (min(len(array), plan.runs or 1),) if per_run else ()
        lengths.append((*runs, array.shape[per_run] - _spare_steps(plan)) if per_step else runs)
    if any(isinstance(array, jax.Array) for array in arrays):
        return jax.tree.unflatten(structure, _resized(arrays, tuple(lengths)))
    pairs = zip(arrays, lengths, strict=True)
    return jax.tree.unflatten(structure, [a[(*map(slice, sizes), ...)] for a, sizes in pairs])


def run_in_chunks(
    plan: EstimatePlan,
    program: functools.partial[dict[str, PyTree]],
    operands: Operands,
    axes: LeadingAxes,
    keep: set[str],
) -> dict[str, PyTree]:
    """The fields to `keep` of a compiled `program` of the `operands`, for all runs."""
    chunks = Chunks(plan, operands)
    first = chunks.first()
    offer_numbers(first[0], program.func, *first, **program.keywords)
    started = [program(*first)]  # compiled in the caller's thread, and left running

    def fields_of(numbers: slice, share: Operands) -> dict[str, PyTree]:
        results = program(*share) if numbers.start else started.pop()
        return {name: results[name] for name in keep}

    if _is_one_unpadded_chunk(plan):
        return fields_of(slice(0, None), first)
    if plan.route is Route.ON_DEVICE and not plan.trimmed_on_host:
        return _without_padding(plan, fields_of(slice(0, None), first), axes)
    return chunks.join(
        lambda *chunk: _without_padding(plan, to_host(fields_of(*chunk)), axes),
        lambda results: [per_run for per_run, _ in axes(results)],
    )


def reduce_runs(
    plan: StudyPlan,
    work: Callable[[int, int], Total],
    merge: Callable[[Total, Total], Total],
    total: Total | None,
    runs: range,
) -> Total:
    """`total` merged with `work(first, last)` of each of a study's tasks, in the order of the runs.

    An accelerator is handed one task after another, and is not waited for.
    """
    size = plan.task or len(runs)

    def task(first: int) -> Total:
        found = work(first, min(first + size, runs.stop))
        return jax.block_until_ready(found) if plan.settings.kind.is_host else found

    totals = map_in_threads(task, runs[::size], plan.threads)
    return functools.reduce(merge, totals if total is None else [total, *totals])
