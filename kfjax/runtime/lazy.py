"""Fields on demand: a plain call returns at once, and computes a field when it is first read."""

import dataclasses
import functools
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any, dataclass_transform

import jax
import numpy as np
from jax import Array

from kfjax.compiler import HostRuns, Task, compile, missing_kernel, tuning
from kfjax.compiler.xla.extensions import cached
from kfjax.compiler.xla.modes import entrywise, keeping_its_form, kernel_mode
from kfjax.compiler.xla.programs import compiled
from kfjax.core.records import OnDemand, Pending, Record
from kfjax.data import limits
from kfjax.data.arrays import quickly_to_jax, to_host, to_jax
from kfjax.data.axes import marked, value_of
from kfjax.data.panels.ragged import is_ragged
from kfjax.runtime.batching.execution import at_intervals, execution_of, planned
from kfjax.runtime.calls import Estimator, Output, Use
from kfjax.runtime.execute import cut, run_in_chunks
from kfjax.runtime.host_runs import host_runs
from kfjax.runtime.plan import Plan, Route, Shortcut

_SOUND = Output((("runs",),), Use.USUAL)  # whether a shortcut vouches for each run


def output(*axes: str, use: Use = Use.USUAL, **options: Any) -> Any:
    """Declare a field that may wait until it is read, with the `Output.axes` of its arrays."""
    declared = Output(tuple(tuple(each.split()) for each in axes), use)
    return dataclasses.field(metadata={"output": declared}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(output,))
class LazyRecord(Record):
    """A result whose `output` fields may wait until they are read."""

    _outputs = types.MappingProxyType[str, Output]({})

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = cls.__dataclass_fields__.values()
        declared = {f.name: f.metadata["output"] for f in fields if "output" in f.metadata}
        cls._outputs = types.MappingProxyType(declared)
        for name in cls._outputs:
            setattr(cls, name, OnDemand(name))

    @classmethod
    def _known_fields(cls, model: Any, series: Any, options: Any) -> dict[str, Any]:
        """Those that a call knows without computing."""
        return {}

    def _waits(self, name: str) -> bool:
        return isinstance(vars(self).get(name), Pending)

    def _resolve(self, names: Iterable[str]) -> None:
        names = list(names)
        while waiting := list(filter(self._waits, names)):
            source = vars(self)[waiting[0]]
            found = source.read([k for k in waiting if vars(self)[k].comes_from(source, k)])
            vars(self).update({k: a for k, a in found.items() if vars(self)[k] is source})


@cached(256)
def _traced_once(program: Callable, *settings: tuple[str, Any]) -> Callable:
    """So that the kernels for several groups of fields share a trace."""
    return keeping_its_form(jax.jit, functools.partial(program, **dict(settings)))


def model_for(estimator: Estimator, model: Any, series: Any) -> Any:
    """What its program takes: a timed model on its steps, unless that learns the intensities."""
    return model if estimator.derivatives else at_intervals(model, series)


def _fields(
    model: Any,
    series: Any,
    returned: Any,
    *others: Any,
    estimator: Estimator,
    static: tuple,
    names: tuple[str, ...],
    shortcut: Shortcut | None,
) -> dict[str, Any]:
    """These fields of the result. Its `ok` also answers for the means already `returned`."""
    settings, verdict = dict(static) | ({"options": shortcut.options} if shortcut else {}), {}
    model = model_for(estimator, model, series)
    if shortcut and shortcut.by_adjoint and estimator.by_adjoint:
        again = shortcut.recomputes and names == ("mean",)
        result, means, rest = estimator.by_adjoint(model, series, shortcut.options, again)
        verdict["sound"] = means if names == ("mean",) else means & rest
    else:
        program = _traced_once(estimator.program, *settings.items()) if entrywise.value else None
        result = (program or functools.partial(estimator.program, **settings))(
            model, series, *others
        )
        verdict = {"sound": result.ok} if shortcut else {}
    if returned is not None:
        active = None if estimator.rows else value_of(series.active)
        verdict["ok"] = result.ok & result._confirms(value_of(returned), model, active)
    return {name: getattr(result, name) for name in names} | verdict


def _leading_axes(estimator: Estimator, fields: dict[str, Any]) -> list[tuple[bool, bool]]:
    outputs, padded = estimator.result._outputs, estimator.rows is None
    each = (outputs.get(name, _SOUND).leading_axes(fields[name]) for name in sorted(fields))
    return [(per_run, timed and padded) for axes in each for per_run, timed in axes]


@functools.lru_cache(256)
def _per_run(estimator: Estimator) -> Callable[[dict[str, Any]], list[bool]]:
    """Says which arrays of some fields lead with runs. It is part of the key to a kernel."""
    return lambda fields: [per_run for per_run, _ in _leading_axes(estimator, fields)]


def _with_copies(tree: Any, copy: Callable[[list], Sequence], also_numpy: bool) -> Any:
    """`tree`, with a `copy` of its small arrays of JAX's; with `also_numpy`, of NumPy's too."""

    def is_copied(leaf: Any) -> bool:
        return leaf.size <= tuning.MOST_COPIED_ON_DEVICE if isinstance(leaf, Array) else also_numpy

    leaves, outline = jax.tree.flatten(tree)
    chosen = list(filter(is_copied, leaves))
    copies = iter(copy(chosen) if chosen else ())
    return jax.tree.unflatten(outline, [next(copies) if is_copied(a) else a for a in leaves])


def _held_on_device(plan: Plan, model: Any, *data: Any) -> tuple:
    """The operands, safe from being donated; but for large arrays, which are not worth a copy.

    One program copies the model's many arrays at once. For the data, each length would compile it
    again. Data from the host that are to be padded are so there.
    """
    if plan.settings.kind.is_host:  # the data are on a device that is not the default
        return jax.device_put((model, *data), may_alias=False)
    model = _with_copies(model, lambda arrays: quickly_to_jax(*arrays), False)
    put = functools.partial(jax.device_put, may_alias=False)
    return model, *_with_copies(data, put, not plan.chunk)


def _check_alive(operands: tuple) -> None:
    def any_deleted(tree: Any) -> bool:
        return any(isinstance(a, Array) and a.is_deleted() for a in jax.tree.leaves(tree))

    if any_deleted(operands):
        model, series = operands[:2]
        named = {"model": model, "y": series.y, "u": series.u, "mask": series.mask}
        name = next((name for name, tree in named.items() if any_deleted(tree)), "An argument")
        raise ValueError(
            f"{name} was donated or deleted before this field of its result was read, and an "
            "accelerator keeps no copy of so large an array. Read the fields first, or pass a "
            "copy, as in y.copy()."
        )


class Deferred(Pending):
    """A plain call whose arguments are safe from the caller, and whose fields wait to be read."""

    def __init__(self, plan: Plan, estimator: Estimator, operands: tuple, static: dict) -> None:
        self._plan, self._estimator, self._static = plan, estimator, tuple(static.items())
        on_host = plan.route is Route.HOST
        self._operands = to_host(operands) if on_host else _held_on_device(plan, *operands)
        self._shortcut, self._groups = plan.shortcut, plan.groups
        self._dtype = operands[1].dtype
        self._computed: dict[str, Any] = {}
        self._unconfirmed: Any = None  # means that came from a program without `ok`

    def _group_for(self, names: Sequence[str]) -> tuple[str, ...]:
        """The fields to compute, by the program that ran last if that has them."""
        group = next((g for g in self._groups if set(names) <= set(g)), tuple(names))
        self._groups = group, *self._groups
        return group

    def _shares(self, group: tuple[str, ...], shortcut: Shortcut | None) -> bool:
        """Whether this program shares covariances between runs that end apart.

        A smoother's own depend on the end, and its means need them once the adjoint form fails.
        """
        means = group == ("mean",) and shortcut == self._plan.shortcut
        return self._plan.ends_apart and (means or not self._estimator.by_adjoint)

    def _program(self, group: tuple[str, ...], shortcut: Shortcut | None) -> tuple[dict, tuple]:
        """The static arguments of `_fields`, and the others."""
        model, series, *others = self._operands
        if self._shares(group, shortcut):
            series = planned(series, ends_apart=True)
        means: Any = self._unconfirmed if "ok" in group else None
        means = means._parts[0] if is_ragged(means) else means
        if means is not None:
            donated = isinstance(means, jax.Array) and means.is_deleted()
            means = None if donated else marked(means, means.ndim > 2, not self._estimator.rows)
        choices = {"estimator": self._estimator, "static": self._static, "shortcut": shortcut}
        return choices | {"names": group}, (model, series, means, *others)

    def _as_a_task(self, choices: dict, operands: tuple, keep: set[str]) -> tuple[Task, HostRuns]:
        """`_fields` as work for one kernel, with its axes."""
        plan, shortcut = self._plan, choices["shortcut"]
        specialization = plan.direct
        assert specialization is not None
        if shortcut and shortcut.options.handover:
            specialization = specialization._replace(any_length=False)
        task = Task(_fields, tuple(choices.items()), frozenset(keep), _per_run(self._estimator))
        sizes = plan.runs or 1, operands[1].steps, plan.settings.threads
        return task, host_runs(operands, specialization, *sizes)

    def _in_chunks(self, choices: dict, operands: tuple, keep: set[str], mode: str) -> dict:
        plan = self._plan
        if execution_of(operands[1]).ends_apart:
            plan = dataclasses.replace(plan, chunk=plan.sharing_chunk)
        program = functools.partial(compiled(_fields, plan.effort), **choices)
        _check_alive(self._operands)
        with kernel_mode(mode):
            axes = functools.partial(_leading_axes, self._estimator)
            return run_in_chunks(plan, program, operands, axes, keep)

    def _compute(self, group: tuple[str, ...], shortcut: Shortcut | None, keep: set[str]) -> dict:
        work, mode = (*self._program(group, shortcut), keep), self._plan.settings.kernels
        if not self._plan.direct:
            return self._in_chunks(*work, mode)

        def by_the_scan() -> dict:
            if mode == "fused":
                raise missing_kernel(whole.reason)
            return self._in_chunks(*work, "scan")

        whole = compile(*self._as_a_task(*work), by_the_scan)
        return whole()

    def rehearse(self) -> None:
        """Trace the estimator, so that a mistake in a function of the model shows now."""
        group = self._groups[0]
        if self._plan.direct:
            task, axes = self._as_a_task(*self._program(group, None), set(group))
            if compile(task, axes).reason is None:
                return
        program: Any = self._estimator.program
        program.eval_shape(*cut(self._plan, self._operands)(0), **dict(self._static))

    def read(self, names: Sequence[str]) -> dict[str, Any]:
        """These fields, as JAX arrays."""
        plan = self._plan
        with plan.settings.applied():
            while missing := [name for name in names if name not in self._computed]:
                for name in missing:
                    fix = "Read only the fields that you need, or pass the data in pieces."
                    limits.check_memory(name, plan.sizes.get(name, 0), self._dtype, fix)
                group, shortcut = self._group_for(missing), self._shortcut
                if shortcut and shortcut.means_only and group != ("mean",):
                    shortcut = None
                keep = (set(group) & {*missing, *plan.kept}) - self._computed.keys()
                keep |= {"sound"} if shortcut else set()
                found = self._compute(group, shortcut, keep)
                if shortcut and not np.all(found.pop("sound")):
                    self._shortcut = None
                    continue
                if "mean" in found and "ok" not in group:
                    self._unconfirmed = found["mean"]
                self._computed |= found
            return self._placed({name: self._computed[name] for name in names})

    def _placed(self, fields: dict[str, Any]) -> dict[str, Any]:
        return to_jax(fields)
