"""Runs of different lengths, group by group, so that their cost follows the readings."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from kfjax.compiler import Job, compile
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import tuning
from kfjax.core.records import Compact, Pending, amend, assemble
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import to_jax
from kfjax.data.axes import PerRun, marked, take_runs, value_of
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.data.panels.ragged import Grouping, Ragged, is_ragged, visible
from kfjax.data.series import Series
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import Structure
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Estimator, Output
from kfjax.runtime.chunks import Operands
from kfjax.runtime.deciding import planned_in_groups
from kfjax.runtime.deferred import SOUND, Deferred, FieldProgram, Fields
from kfjax.runtime.lazy import LazyRecord
from kfjax.runtime.parts import Parts
from kfjax.runtime.plan import EstimatePlan
from kfjax.runtime.structure import shares_up_to_ends
from kfjax.runtime.threads import Settings


def find_groups(lengths: np.ndarray, overhead: float, extra_runs: float = 0) -> Grouping | None:
    """From the longest run down, each group takes runs until its padding outweighs an `overhead`.

    That is the cost of one more group, in steps of a run; the covariances that its runs share
    cost as much as so many `extra_runs`. None if all runs are of one length.
    """
    if lengths.min() == lengths.max():
        return None
    order, groups = np.argsort(-lengths, stable=True), []
    while len(order):
        padding = np.cumsum(lengths[order[0]] - lengths[order])
        count = int(np.searchsorted(padding - extra_runs * lengths[order], overhead, "right"))
        # Whole vectors of runs cost the same; and a lone run would need a program of its own.
        count = count + -count % tuning.GROUP_LANES if count > tuning.GROUP_LANES else max(count, 2)
        count += count + 1 == len(order)
        groups.append(np.sort(order[:count]))
        order = order[count:]
    return Grouping(lengths, groups)


def plan_groups(
    model: StateSpace,
    data: Arranged,
    passes: int = 1,
    *,
    at_once: bool = False,
    causal: bool = False,
) -> Grouping | None:
    """Few groups where each length is compiled, and more where one kernel serves any length.

    The data are read in so many `passes`; `at_once`, with no call of a verb for each group.
    Work that is `causal` may share covariances between runs that end apart.
    """
    settings, size = Settings.now(), model.state_size + model.observation_size
    is_plain = not (settings.tracing or is_traced(model, data.data)) and data.rows is None
    any_length = is_plain and settings.host_kernels and has_a_small_step(model)
    if settings.tracing:  # a function is jitted in order to be reused
        passes = max(passes, tuning.USUAL_EVALUATIONS)
    overhead = tuning.group_overhead(int(data.lengths.sum()), size, any_length, passes, at_once)
    may_share = causal and not settings.tracing and data.data._mask is None
    shares = may_share and shares_up_to_ends(model, Structure())
    costs = overhead, tuning.worth_in_runs(size) if shares else 0
    # Kept with the rows, so that a panel finds again the groups that it has cut.
    groupings = vars(data.data._rows).setdefault("_groupings", {})
    if costs not in groupings:
        groupings[costs] = find_groups(data.data._rows.lengths, *costs)
    return groupings[costs]


def _joined(grouping: Grouping, fields: Sequence[PyTree], by_step: bool) -> PyTree:
    """One field of each group's result, as the field for all runs."""

    def join(*arrays: AnyArray) -> Any:
        if not by_step:
            return grouping.in_order(arrays)
        return Ragged(arrays, grouping, grouping.steps[0] - arrays[0].shape[1])

    return jax.tree.map(join, *fields)


def _placed(field: PyTree) -> PyTree:
    """`field` in JAX's arrays. A `Ragged` is read on the host, so it stays there."""
    return jax.tree.map(lambda a: a if is_ragged(a) else to_jax(a), field, is_leaf=is_ragged)


def _has_steps(outputs: Mapping[str, Output], name: str) -> bool:
    return "T" in outputs[name].axes[0] if name in outputs else name != SOUND


def series_of(first: Series, group: Group) -> Series:
    """A group's series, given that of the `first` group."""
    arrays = {"y": group.y.astype(first.dtype, copy=False), "u": group.u, "mask": group.mask}
    fields = {name: None if a is None else marked(a, True, True) for name, a in arrays.items()}
    steps = group.y.shape[1]
    return amend(first, **fields, active=group.active, intervals=group.intervals, steps=steps)


class DeferredGroups(Deferred):
    """A plain call on all groups by one kernel, or else `group_by_group` if there is none."""

    def __init__(
        self,
        plan: EstimatePlan,
        estimator: Estimator,
        operands: Operands,
        static: dict[str, Any],
        groups: list[Group],
        grouping: Grouping,
        group_by_group: Callable[[], Any],
    ) -> None:
        super().__init__(plan, estimator, operands, static)
        self._groups, self._grouping = groups, grouping
        self._group_by_group = functools.cache(group_by_group)

    def _compute(self, program: FieldProgram, keep: set[str]) -> Fields:
        task, axes = self._as_a_task(program, keep)
        kernel = compile(task, axes._replace(needs_any_length=True)).kernel
        if kernel is None:
            return {name: name == SOUND or getattr(self._group_by_group(), name) for name in keep}
        results = kernel.on_jobs(self._jobs_like(kernel.job, program))
        outputs = self._estimator.result._outputs
        return {
            name: _joined(self._grouping, [a[name] for a in results], _has_steps(outputs, name))
            for name in keep
        }

    def _jobs_like(self, first: Job, program: FieldProgram) -> list[Job]:
        """The `first` group's job for each group, with its own arrays in place of the first's."""
        _, series, means, *_ = self._operands_of(program)
        by_group = {
            id(field.value): [value_of(getattr(group, name)) for group in self._groups]
            for name in ("y", "u", "mask", "active", "intervals")
            if (field := getattr(series, name)) is not None
        }
        if means is not None:
            by_group[id(means.value)] = self._unconfirmed._parts
        columns = [by_group.get(id(array)) or itertools.repeat(array) for array in first.operands]
        pairs = zip(zip(*columns, strict=False), self._groups, strict=True)
        return [Job(operands, *group.y.shape[:2]) for operands, group in pairs]

    def _placed(self, fields: Fields) -> Fields:
        return _placed(fields)


class SharedRows(Pending):
    """Covariances that are the same in all runs up to their ends: views of those of the longest."""

    def __init__(self, grouping: Grouping, of_longest: Callable[[], Any]) -> None:
        self._grouping, self._of_longest = grouping, functools.cache(of_longest)
        self._settings = Settings.now()

    def _spread(self, rows: AnyArray) -> Ragged:
        grouping, rows = self._grouping, np.asarray(rows)
        sizes = zip(map(len, grouping.numbers), grouping.steps, strict=True)
        parts = (np.broadcast_to(rows[: size[1]], size + rows.shape[1:]) for size in sizes)
        return Ragged(tuple(parts), grouping)

    def read(self, names: Sequence[str]) -> dict[str, Any]:
        with self._settings.applied():
            return {k: jax.tree.map(self._spread, getattr(self._of_longest(), k)) for k in names}


class Joined(Pending):
    """The results of the groups, whose fields wait until they are read."""

    def __init__(self, grouping: Grouping, results: Sequence[LazyRecord], ragged: bool) -> None:
        self._grouping, self._results, self._ragged = grouping, results, ragged

    def field(self, name: str) -> Any:
        by_step = self._ragged and _has_steps(self._results[0]._outputs, name)
        return _placed(_joined(self._grouping, [getattr(a, name) for a in self._results], by_step))

    def read(self, names: Iterable[str]) -> dict[str, Any]:
        """These fields, for all runs in their own order."""
        for result in self._results:
            result._resolve(names)
        return {name: self.field(name) for name in names}


def join_results(grouping: Grouping, results: Sequence[Any], ragged: bool = True) -> Any:
    """What a verb returned for each group, as one result. Its rows are `ragged`, like the data."""
    first = results[0]
    if isinstance(first, dict):
        return _joined(grouping, results, by_step=False)
    if not isinstance(first, LazyRecord):
        if first.ndim == 1:
            return to_jax(grouping.in_order(results))
        paths = Ragged(tuple(visible(a)[1].swapaxes(1, 2) for a in results), grouping)
        return [to_jax(run.swapaxes(0, 1)) for run in paths]  # samples lead each run's steps
    joined, names = Joined(grouping, results, ragged), first.__dataclass_fields__
    fields = {name: joined if name in first._outputs else joined.field(name) for name in names}
    left_out = {name: field for name, field in vars(first).items() if isinstance(field, Compact)}
    rows = first._notes.labels.get("rows")
    labels = {"rows": rows} if isinstance(rows, PerRun) else {}  # others differ between groups
    notes = dataclasses.replace(first._notes, labels=labels)
    if left_out:
        notes = dataclasses.replace(notes, find_cov=lambda: joined.field("cov"))
    return assemble(type(first), **fields | left_out, _notes=notes)


class LengthGroups(Parts[Group]):
    """A panel's runs, in groups of similar length."""

    def __init__(self, data: Arranged, grouping: Grouping | None) -> None:
        self._grouping = grouping
        super().__init__([(a.numbers, a) for a in data.groups(grouping)], len(data.lengths))

    def estimate(
        self, verb: Callable[[Any, Group], Any], model: StateSpace, ragged: bool = True
    ) -> Any:
        """`verb(model, group)` for all runs. Unlike `join`, it leaves lazy or traced fields so."""

        def on_group(numbers: np.ndarray | None, group: Group) -> Any:
            return verb(model if numbers is None else take_runs(model, numbers), group)

        with planned_in_groups(len(self._grouping.numbers) if self._grouping else 1):
            results = self.map(on_group)
        return join_results(self._grouping, results, ragged) if self._grouping else results[0]
