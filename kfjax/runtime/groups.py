"""Runs of different lengths, group by group, so that their cost follows the readings."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from kfjax.compiler import Job, compile, tuning
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Compact, Pending, amend, assemble
from kfjax.data.arrays import to_jax
from kfjax.data.axes import PerRun, marked, take_runs, value_of
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.data.panels.ragged import Grouping, Ragged, is_ragged, visible
from kfjax.data.panels.rows import Rows
from kfjax.data.series import Series
from kfjax.runtime.batching.execution import Structure
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Estimator, Output
from kfjax.runtime.deciding import planned_in_groups
from kfjax.runtime.lazy import Deferred
from kfjax.runtime.plan import Plan, Shortcut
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


def _groups_of(rows: Rows, *costs: float) -> Grouping | None:
    found = vars(rows).setdefault("_groupings", {})  # so that a panel finds what it has cut
    if costs not in found:
        found[costs] = find_groups(rows.lengths, *costs)
    return found[costs]


def plan_groups(
    model: Any, data: Arranged, passes: int = 1, *, at_once: bool = False, causal: bool = False
) -> Grouping | None:
    """Few groups where each length is compiled, and more where one kernel serves any length.

    The data are read in so many `passes`; `at_once`, with no call of a verb for each group.
    Work that is `causal` may share covariances between runs that end apart.
    """
    settings, size = Settings.now(), model.state_size + model.observation_size
    any_length = settings.host_kernels and not settings.tracing and has_a_small_step(model)
    any_length &= not is_traced(model, data.data) and data.rows is None
    passes = max(passes, tuning.USUAL_EVALUATIONS * settings.tracing)  # it is jitted to be reused
    causal &= not settings.tracing and data.data._mask is None
    shared, steps = causal and shares_up_to_ends(model, Structure()), int(data.lengths.sum())
    overhead = tuning.group_overhead(steps, size, any_length, passes, at_once)
    return _groups_of(data.data._rows, overhead, shared * tuning.worth_in_runs(size))


def _joined(grouping: Grouping, parts: Sequence, by_step: bool) -> Any:
    """One field of each group, as that of all runs."""
    if not by_step:
        return jax.tree.map(lambda *own: grouping.in_order(own), *parts)
    fewer = grouping.steps[0]
    return jax.tree.map(lambda *own: Ragged(own, grouping, fewer - own[0].shape[1]), *parts)


def _placed(field: Any) -> Any:
    """A `Ragged` is read on the host, so it stays there."""
    return jax.tree.map(lambda a: a if is_ragged(a) else to_jax(a), field, is_leaf=is_ragged)


def _has_steps(outputs: Mapping[str, Output], name: str) -> bool:
    return "T" in outputs[name].axes[0] if name in outputs else name != "sound"


def series_of(first: Series, group: Group) -> Series:
    """That of a group, from that of the first."""
    arrays = {"y": group.y.astype(first.dtype, copy=False), "u": group.u, "mask": group.mask}
    own = {name: None if a is None else marked(a, True, True) for name, a in arrays.items()}
    return amend(
        first, **own, active=group.active, intervals=group.intervals, steps=group.y.shape[1]
    )


class DeferredGroups(Deferred):
    """A plain call on all groups by one kernel, with no more than a launch for each."""

    def __init__(
        self,
        plan: Plan,
        estimator: Estimator,
        operands: tuple,
        static: dict,
        groups: tuple,
        in_turn: Callable,
    ) -> None:
        super().__init__(plan, estimator, operands, static)
        (self._each, self._grouping), self._in_turn = groups, functools.cache(in_turn)

    def _compute(self, group: tuple[str, ...], shortcut: Shortcut | None, keep: set[str]) -> dict:
        choices, operands = self._program(group, shortcut)
        task, axes = self._as_a_task(choices, operands, keep)
        kernel = compile(task, axes._replace(needs_any_length=True)).kernel
        if kernel is None:
            return {name: name == "sound" or getattr(self._in_turn(), name) for name in keep}
        series, means = operands[1:3]
        parts = {
            id(field.value): [value_of(getattr(each, name)) for each in self._each]
            for name in ("y", "u", "mask", "active", "intervals")
            if (field := getattr(series, name)) is not None
        } | ({} if means is None else {id(means.value): self._unconfirmed._parts})
        columns = [parts.get(id(a)) or itertools.repeat(a) for a in kernel.job.operands]
        pairs = zip(zip(*columns, strict=False), self._each, strict=True)
        found = kernel.on_jobs([Job(own, *each.y.shape[:2]) for own, each in pairs])
        outputs = self._estimator.result._outputs
        return {
            name: _joined(self._grouping, [own[name] for own in found], _has_steps(outputs, name))
            for name in keep
        }

    def _placed(self, fields: dict[str, Any]) -> dict[str, Any]:
        return _placed(fields)


class SharedRows(Pending):
    """Covariances that are the same in all runs up to their ends: views of those of the longest."""

    def __init__(self, grouping: Grouping, of_longest: Callable[[], Any]) -> None:
        self._grouping, self._of_longest = grouping, functools.cache(of_longest)
        self._settings = Settings.now()

    def _spread(self, rows: Any) -> Ragged:
        grouping, rows = self._grouping, np.asarray(rows)
        sizes = zip(map(len, grouping.numbers), grouping.steps, strict=True)
        parts = (np.broadcast_to(rows[: size[1]], size + rows.shape[1:]) for size in sizes)
        return Ragged(tuple(parts), grouping)

    def read(self, names: Sequence[str]) -> dict[str, Any]:
        """These fields."""
        with self._settings.applied():
            return {k: jax.tree.map(self._spread, getattr(self._of_longest(), k)) for k in names}


class Joined(Pending):
    """The results of the groups, whose fields wait until they are read."""

    def __init__(self, grouping: Grouping, results: Sequence, ragged: bool) -> None:
        self._grouping, self._results, self._ragged = grouping, results, ragged

    def _field(self, name: str) -> Any:
        by_step = self._ragged and _has_steps(self._results[0]._outputs, name)
        return _placed(_joined(self._grouping, [getattr(a, name) for a in self._results], by_step))

    def read(self, names: Iterable[str]) -> dict[str, Any]:
        """These fields, for all runs in their own order."""
        for result in self._results:
            result._resolve(names)
        return {name: self._field(name) for name in names}


def join(grouping: Grouping, results: Sequence, ragged: bool = True) -> Any:
    """What a verb returned for each group, as one result. Its rows are `ragged`, like the data."""
    if not hasattr(first := results[0], "_outputs"):
        if first.ndim == 1:
            return to_jax(grouping.in_order(results))
        paths = Ragged(tuple(visible(a)[1].swapaxes(1, 2) for a in results), grouping)
        return [to_jax(run.swapaxes(0, 1)) for run in paths]  # samples lead each run's steps
    joined, names = Joined(grouping, results, ragged), first.__dataclass_fields__
    left_out = {k: a for k, a in vars(first).items() if isinstance(a, Compact)}
    fields = {name: joined if name in first._outputs else joined._field(name) for name in names}
    notes = dataclasses.replace(first._notes, labels={})
    if left_out:
        notes = dataclasses.replace(notes, find_cov=lambda: joined._field("cov"))
    if isinstance(rows := first._notes.labels.get("rows"), PerRun):  # which differ between runs
        notes = dataclasses.replace(notes, labels={"rows": rows})
    return assemble(type(first), **fields | left_out, _notes=notes)


def each_group(
    work: Callable[[Any, Group], Any], model: Any, data: Arranged, grouping: Any
) -> list:
    """`work` on the model and the data of each group. A plan is that of the longest runs."""
    with planned_in_groups(len(grouping.numbers) if grouping else 1):
        return [
            work(model if a.numbers is None else take_runs(model, a.numbers), a)
            for a in data.groups(grouping)
        ]
