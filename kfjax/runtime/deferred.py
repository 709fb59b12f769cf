"""A plain call returns at once. What stands in its fields runs a program when one is read."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from kfjax.compiler import HostRuns, Task, compile, missing_kernel
from kfjax.compiler.xla.extensions import cached
from kfjax.compiler.xla.modes import entrywise, keeping_its_form, kernel_mode
from kfjax.compiler.xla.programs import compiled
from kfjax.core import tuning
from kfjax.core.records import Pending
from kfjax.core.types import PyTree
from kfjax.data import limits
from kfjax.data.arrays import quickly_to_jax, to_host, to_jax
from kfjax.data.axes import Marked, marked, value_of
from kfjax.data.panels.ragged import is_ragged
from kfjax.data.series import Series
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import at_intervals, execution_of, planned
from kfjax.runtime.calls import Estimator, Output, Use
from kfjax.runtime.chunks import Chunks, Operands, run_in_chunks
from kfjax.runtime.host_runs import host_runs
from kfjax.runtime.plan import EstimatePlan, Route, Shortcut

Fields = dict[str, PyTree]
Static = tuple[tuple[str, Hashable], ...]

SOUND = "sound"  # a further field, which says for each run whether a shortcut vouches for it
_SOUND = Output((("runs",),), Use.USUAL)


class FieldProgram(NamedTuple):
    """Which fields of an estimator are computed together, and how. It selects the compiled code."""

    estimator: Estimator
    static: Static
    names: tuple[str, ...]
    shortcut: Shortcut | None


@cached(256)
def _traced_once(function: Callable[..., Any], static: Static) -> Callable[..., Any]:
    """`function`, jitted, so that the kernels for several sets of its fields share a trace."""
    return keeping_its_form(jax.jit, functools.partial(function, **dict(static)))


def model_for(estimator: Estimator, model: StateSpace, series: Series) -> Any:
    """The model as the estimator takes it: if timed, on its steps, unless it learns intensities."""
    return model if estimator.derivatives else at_intervals(model, series)


def _fields(
    model: Any, series: Series, returned: Marked | None, *others: PyTree, program: FieldProgram
) -> Fields:
    """The `program`'s fields. Its `ok` also answers for the means that were already `returned`."""
    estimator, static, names, shortcut = program
    model, verdicts = model_for(estimator, model, series), {}
    if shortcut and shortcut.by_adjoint and estimator.by_adjoint:
        only_means = names == ("mean",)
        result, means_are_sound, rest_is_sound = estimator.by_adjoint(
            model, series, shortcut.options, shortcut.recomputes and only_means
        )
        verdicts[SOUND] = means_are_sound if only_means else means_are_sound & rest_is_sound
    else:
        settings = dict(static) | ({"options": shortcut.options} if shortcut else {})
        if entrywise.value:
            result = _traced_once(estimator.program, (*settings.items(),))(model, series, *others)
        else:
            result = estimator.program(model, series, *others, **settings)
        if shortcut:
            verdicts[SOUND] = result.ok
    if returned is not None:
        active = None if estimator.rows else value_of(series.active)
        verdicts["ok"] = result.ok & result._confirms(value_of(returned), model, active)
    return {name: getattr(result, name) for name in names} | verdicts


def _leading_axes(estimator: Estimator, fields: Fields) -> list[tuple[bool, bool]]:
    """For each array of these fields, whether it has an axis of runs, and one of padded steps."""
    outputs, is_padded = estimator.result._outputs, estimator.rows is None
    return [
        (per_run, per_step and is_padded)
        for name in sorted(fields)
        for per_run, per_step in outputs.get(name, _SOUND).leading_axes(fields[name])
    ]


@functools.lru_cache(256)
def _lead_with_runs(estimator: Estimator) -> Callable[[Fields], list[bool]]:
    """Says which arrays of some fields lead with runs. It is cached, since it selects a kernel."""
    return lambda fields: [per_run for per_run, _ in _leading_axes(estimator, fields)]


def _with_copies(
    tree: PyTree, copy: Callable[[list[Any]], Sequence[Array]], also_numpy: bool
) -> PyTree:
    """`tree`, with a `copy` of its small arrays of JAX's; with `also_numpy`, of NumPy's too."""

    def is_copied(leaf: object) -> bool:
        return leaf.size <= tuning.MOST_COPIED_ON_DEVICE if isinstance(leaf, Array) else also_numpy

    leaves, structure = jax.tree.flatten(tree)
    chosen = list(filter(is_copied, leaves))
    copies = iter(copy(chosen) if chosen else ())
    return jax.tree.unflatten(structure, [next(copies) if is_copied(a) else a for a in leaves])


def _held_on_device(plan: EstimatePlan, model: StateSpace, *data: PyTree) -> Operands:
    """The operands, safe from being donated; but for large arrays, which are not worth a copy.

    One program copies the model's many arrays at once. For the data, each length would compile that
    program again. Data from the host that are to be padded stay on the host until then.
    """
    if plan.settings.kind.is_host:  # the data are on a device that is not the default
        return jax.device_put((model, *data), may_alias=False)
    model = _with_copies(model, lambda arrays: quickly_to_jax(*arrays), also_numpy=False)
    put = functools.partial(jax.device_put, may_alias=False)
    return model, *_with_copies(data, put, also_numpy=not plan.chunk)


def _any_deleted(tree: PyTree) -> bool:
    return any(isinstance(leaf, Array) and leaf.is_deleted() for leaf in jax.tree.leaves(tree))


def _check_alive(operands: Operands) -> None:
    if _any_deleted(operands):
        model, series = operands[:2]
        named = {"model": model, "y": series.y, "u": series.u, "mask": series.mask}
        name = next((name for name, tree in named.items() if _any_deleted(tree)), "An argument")
        raise ValueError(
            f"{name} was donated or deleted before this field of its result was read, and an "
            "accelerator keeps no copy of so large an array. Read the fields first, or pass a "
            "copy, as in y.copy()."
        )


class Deferred(Pending):
    """A plain call whose arguments are safe from the caller, and whose fields wait to be read."""

    def __init__(
        self, plan: EstimatePlan, estimator: Estimator, operands: Operands, static: dict[str, Any]
    ) -> None:
        self._plan, self._estimator, self._static = plan, estimator, tuple(static.items())
        on_host = plan.route is Route.HOST
        self._operands = to_host(operands) if on_host else _held_on_device(plan, *operands)
        self._dtype = operands[1].dtype
        self._shortcut = plan.shortcut  # until it has failed once
        self._programs = plan.programs  # the one that ran last comes first
        self._computed: Fields = {}
        self._unconfirmed: Any = None  # means that came from a program without `ok`

    def read(self, names: Sequence[str]) -> Fields:
        """These fields, as JAX arrays."""
        with self._plan.settings.applied():
            while missing := [name for name in names if name not in self._computed]:
                program = self._program_for(missing)
                keep = (set(program.names) & {*missing, *self._plan.kept}) - self._computed.keys()
                fields = self._compute(program, keep | {SOUND} if program.shortcut else keep)
                if program.shortcut and not np.all(fields.pop(SOUND)):
                    self._shortcut = None
                    continue
                if "mean" in fields and "ok" not in program.names:
                    self._unconfirmed = fields["mean"]
                self._computed |= fields
            return self._placed({name: self._computed[name] for name in names})

    def rehearse(self) -> None:
        """Trace the estimator, so that a mistake in a function of the model shows now."""
        program = FieldProgram(self._estimator, self._static, self._programs[0], None)
        if self._plan.direct and not compile(*self._as_a_task(program, set(program.names))).reason:
            return
        jitted: Any = self._estimator.program
        jitted.eval_shape(*Chunks(self._plan, self._operands).first(), **dict(self._static))

    def _program_for(self, missing: Sequence[str]) -> FieldProgram:
        for name in missing:
            fix = "Read only the fields that you need, or pass the data in pieces."
            limits.check_memory(name, self._plan.sizes.get(name, 0), self._dtype, fix)
        suitable = (names for names in self._programs if set(missing) <= set(names))
        names, shortcut = next(suitable, tuple(missing)), self._shortcut
        self._programs = names, *self._programs
        if shortcut and shortcut.means_only and names != ("mean",):
            shortcut = None
        return FieldProgram(self._estimator, self._static, names, shortcut)

    def _operands_of(self, program: FieldProgram) -> Operands:
        """The arguments of `_fields`."""
        model, series, *others = self._operands
        # A smoother's covariances depend on the end. Its means need them once the adjoint fails.
        by_adjoint_alone = program.names == ("mean",) and program.shortcut == self._plan.shortcut
        if self._plan.ends_apart and (by_adjoint_alone or not self._estimator.by_adjoint):
            series = planned(series, ends_apart=True)
        means = self._unconfirmed if "ok" in program.names else None
        means = means._parts[0] if is_ragged(means) else means
        if means is None or _any_deleted(means):
            return model, series, None, *others
        return model, series, marked(means, means.ndim > 2, not self._estimator.rows), *others

    def _as_a_task(self, program: FieldProgram, keep: set[str]) -> tuple[Task, HostRuns]:
        """`program` as work for one kernel, with its axes."""
        plan, operands = self._plan, self._operands_of(program)
        specialization = plan.direct
        assert specialization is not None
        if program.shortcut and program.shortcut.options.handover:
            specialization = specialization._replace(any_length=False)
        static = (("program", program),)
        task = Task(_fields, static, frozenset(keep), _lead_with_runs(self._estimator))
        sizes = plan.runs or 1, operands[1].steps, plan.settings.threads
        return task, host_runs(operands, specialization, *sizes)

    def _compute(self, program: FieldProgram, keep: set[str]) -> Fields:
        mode = self._plan.settings.kernels
        if not self._plan.direct:
            return self._in_chunks(program, keep, mode)
        by_the_scan = functools.partial(self._in_chunks, program, keep, "scan")
        whole = compile(*self._as_a_task(program, keep), by_the_scan)
        if mode == "fused" and whole.kernel is None:
            raise missing_kernel(whole.reason)
        return whole()

    def _in_chunks(self, program: FieldProgram, keep: set[str], mode: str) -> Fields:
        plan, operands = self._plan, self._operands_of(program)
        if execution_of(operands[1]).ends_apart:
            plan = dataclasses.replace(plan, chunk=plan.sharing_chunk)
        _check_alive(self._operands)
        jitted = functools.partial(compiled(_fields, plan.effort), program=program)
        axes = functools.partial(_leading_axes, self._estimator)
        with kernel_mode(mode):
            return run_in_chunks(plan, jitted, operands, axes, keep)

    def _placed(self, fields: Fields) -> Fields:
        return to_jax(fields)
