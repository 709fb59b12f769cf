"""The one place that decides how a call runs. It computes nothing, and changes nothing."""

import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler import Specialization, devices, tuning
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.options import Options
from kfjax.data.axes import extent
from kfjax.data.series import has_own_ends
from kfjax.models.continuous import ContinuousModel
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import modes_of
from kfjax.models.timed import is_linear
from kfjax.runtime import costs
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import Structure, execution_of, shaping_covariances
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Call, Estimation, Fitting, Simulating, Studying, Use
from kfjax.runtime.description import describe_plan
from kfjax.runtime.structure import (
    find_structure,
    shares_up_to_ends,
    steps_to_determine,
    timed_structure,
)
from kfjax.runtime.threads import Settings


class Route(enum.Enum):
    """Where a call's programs run, and on how much of the data at a time."""

    TRACED = "part of your own transformation, from which XLA drops what goes unused"
    WHOLE = "all runs at once"
    ON_DEVICE = "on the data's device"
    HOST = "on the CPU"


class Shortcut(NamedTuple):
    """A cheaper program to try first. Where it cannot vouch for its numbers, the usual one runs."""

    options: Options
    by_adjoint: bool = False
    means_only: bool = False
    recomputes: bool = False  # the means alone are found without storing the covariances


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """How a call runs."""

    verb: str
    route: Route
    settings: Settings
    runs: int | None
    steps: int | None
    shared: bool  # all runs have the same covariances
    effort: int | None  # LLVM's level for programs that the host starts; None leaves all to XLA
    compressed: bool
    structure: Structure = Structure()
    shortcut: Shortcut | None = None
    direct: Specialization | None = None  # of a kernel for the whole program, to be tried first
    chunk: int | None = None  # runs in one program; None for all
    task: int | None = None  # runs that a thread of a study takes at a time
    padded_steps: int | None = None
    threads: int = 1
    groups: tuple[tuple[str, ...], ...] = ()  # the fields of each program that a result may need
    kept: frozenset[str] = frozenset()  # those that are stored even when only another was read
    sizes: Mapping[str, int] = dataclasses.field(default_factory=dict)  # numbers in each field
    steps_in_numpy: bool = False  # a fit's optimiser is not compiled
    steps_in_a_kernel: bool = False  # a fit's optimiser steps in a GPU's kernel
    unwatched: int = 1  # steps of a fit's optimiser between two waits for the device
    trimmed_on_host: bool = False  # a device's small results lose their padding in NumPy
    on_chip: bool = False  # a GPU's kernel sums a study's errors as it goes
    each_a_kernel: bool = False  # each estimator of a study is tried as one, for any length
    sample: int | None = None  # particles or members, in place of a covariance
    groups_of_runs: int = 1  # of different lengths; `steps` are those of the longest
    # Runs that end apart share the filter's covariances; and if so, their number in a chunk.
    ends_apart: bool = False
    sharing_chunk: int | None = None
    kernel: str = ""  # only `kfjax.plan` fills it in, since that takes tracing

    def __repr__(self) -> str:
        return describe_plan(self)


def make_plan(call: Call, settings: Settings) -> Plan:
    """The plan for `call`, which depends on these arguments alone."""
    model, series = call.model, call.series
    route = _find_route(call.operands, settings)
    shared = is_linear(model) and extent((model, shaping_covariances(series)), "runs") is None
    runs, effort = call.runs or extent(call.operands, "runs"), None
    if route is not Route.TRACED and settings.kind.is_host:
        small = all(is_linear(m) and _size(m) <= tuning.FEW_STATES for m in modes_of(model))
        effort = tuning.SMALL_LINEAR_EFFORT if small else tuning.FULL_EFFORT
    steps = series and series.steps
    plan = Plan(call.verb, route, settings, runs, steps, shared, effort, call.compressed)
    plan = plan if call.groups == 1 else dataclasses.replace(plan, groups_of_runs=call.groups)
    match call:
        case Estimation(estimator=estimator) if estimator.sample:
            return _plan_sampling(call, plan, estimator.sample)
        case Estimation():
            return _plan_estimation(call, plan)
        case Fitting():
            return _plan_fit(call, plan)
        case Studying():
            return _plan_study(call, plan)
        case Simulating(gaussian=True) if route is Route.HOST:
            plan = _as_one_kernel(call, plan, any_length=True, known=False)
        case Call(by_kernel=True):
            plan = dataclasses.replace(plan, direct=Specialization())
    return plan if route is Route.TRACED else dataclasses.replace(plan, route=Route.WHOLE)


def _find_route(operands: Any, settings: Settings) -> Route:
    arrays = [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array)]
    if settings.tracing or is_traced(arrays):
        return Route.TRACED
    homes = [array.devices() for array in arrays if array.committed]
    if settings.debugging or settings.mesh_is_set or any(len(home) > 1 for home in homes):
        return Route.WHOLE
    if not settings.kind.is_host:
        return Route.ON_DEVICE
    usual = all(home == {devices.HOST.local_devices()[0]} for home in homes)
    return Route.HOST if usual else Route.ON_DEVICE


def _size(model: Any, structure: Structure = Structure()) -> int:
    """Rows of the largest matrix that a step squares."""
    few_sensors = structure.sensors
    return model.state_size if few_sensors else max(model.state_size, model.observation_size)


def _in_chunks(call: Call, plan: Plan, paddable: bool, chunk: int | None = None) -> Plan:
    """The plan with chunks and padded steps of a few sizes, so that a few programs serve all."""
    y, runs, size = call.series.y.value, plan.runs or 1, _size(call.model, plan.structure)
    steps, padded = call.series.steps, None
    if paddable and y.size <= tuning.MOST_PADDED:
        padded = tuning.padded_steps(steps, runs, size, plan.shared)
    chunk = chunk or tuning.chunk_runs(runs, steps, size, plan.shared, y.shape[-1])
    threads = min(plan.settings.threads, math.ceil(runs / chunk))
    return dataclasses.replace(plan, chunk=chunk, padded_steps=padded, threads=threads)


def _in_one_padded_piece(call: Call, plan: Plan, paddable: bool) -> Plan:
    """The plan for an accelerator. Small data are padded, so that a few programs serve all."""
    if plan.settings.kind.is_host or call.series.y.value.size > tuning.MOST_COPIED_ON_DEVICE:
        return plan
    arrays = (leaf for leaf in jax.tree.leaves(call.operands) if isinstance(leaf, jax.Array))
    if any(isinstance(array.sharding, jax.NamedSharding) for array in arrays):
        return plan  # results keep the places that a mesh gives their runs, even on one device
    steps = tuning.padded_steps_on_device(call.series.steps) if paddable else None
    return dataclasses.replace(plan, chunk=tuning.padded_runs(plan.runs or 1), padded_steps=steps)


def _has_a_kernel(call: Call, plan: Plan) -> bool:
    """Whether its sweeps are small enough for a kernel on this CPU."""
    carried = call.estimator.derivatives if isinstance(call, Estimation) else 0
    return plan.settings.host_kernels and has_a_small_step(
        call.model, plan.structure, devices.HOST, carried
    )


def _as_one_kernel(call: Call, plan: Plan, any_length: bool, known: bool) -> Plan:
    """The plan with the whole program as a kernel, unless XLA has to collapse its sensors."""
    if not _has_a_kernel(call, plan) or plan.structure.sensors:
        return plan
    if plan.structure.expansion and plan.structure.expansion.doublings is None:
        return plan  # their number is found for all runs together
    many = (plan.runs or 1) > 1
    known &= is_linear(call.model)  # a zero may meet a NaN in a function of the user's
    how = Specialization(many, many and not plan.shared, any_length, int(known))
    return dataclasses.replace(plan, direct=how)


def _plan_estimation(call: Estimation, plan: Plan) -> Plan:
    structure = find_structure(call.model, call.series, plan.settings)
    if call.estimator.derivatives:
        structure = timed_structure(call.model, call.series)
        plan = dataclasses.replace(plan, shared=False)
    plan = dataclasses.replace(plan, structure=structure)
    paddable = call.estimator.paddable and not (call.options and call.options.parallel)
    if plan.route is Route.HOST:
        own_flow = extent((call.model, call.series.mask, call.others), "runs") is not None
        one_flow = isinstance(call.model, ContinuousModel) and not own_flow
        chunk = tuning.shared_flow_runs(plan.runs or 1) if one_flow else None
        plan = _in_chunks(call, plan, paddable, chunk)
        if call.estimator.as_one_kernel and not (
            isinstance(call.model, ContinuousModel) or (call.options and call.options.parallel)
        ):
            work = plan.runs or 1, call.series.steps, _size(call.model), plan.shared
            plan = _as_one_kernel(call, plan, paddable, tuning.worth_a_pattern(*work))
    elif plan.route is Route.ON_DEVICE:
        plan = _in_one_padded_piece(call, plan, paddable)
    else:
        return plan
    if _ends_apart(call, structure):
        sharing = dataclasses.replace(plan, shared=True)
        chunk = (_in_chunks(call, sharing, False) if plan.route is Route.HOST else plan).chunk
        plan = dataclasses.replace(plan, ends_apart=True, sharing_chunk=chunk)
    sizes = _numbers(call, plan, plan.runs or 1)
    if plan.route is Route.ON_DEVICE and plan.chunk and _came_from_the_host(call):
        small = sum(sizes.values()) <= tuning.MOST_TRIMMED_ON_HOST
        plan = dataclasses.replace(plan, trimmed_on_host=small)
    groups, kept = _group_fields(call, plan, sizes)
    shortcut = _find_shortcut(call, plan)
    if shortcut and shortcut.recomputes:
        groups = tuple(dict.fromkeys([("mean",), *groups]))
    if shortcut and shortcut.means_only and ("mean",) not in groups:
        shortcut = None
    return dataclasses.replace(plan, groups=groups, kept=kept, sizes=sizes, shortcut=shortcut)


def _came_from_the_host(call: Call) -> bool:
    """Whether y is in NumPy, and no array says on which device the results are to be."""
    tied = (getattr(leaf, "committed", False) for leaf in jax.tree.leaves(call.operands))
    return isinstance(call.series.y.value, np.ndarray) and not any(tied)


def _ends_apart(call: Estimation, structure: Structure) -> bool:
    """Whether only their ends would give the runs covariances of their own."""
    estimator, series = call.estimator, call.series
    forms = [Options()] if estimator.by_adjoint else [Options(), Options("sqrt")]
    asked = estimator.ends_apart and call.options in forms and has_own_ends(series)
    return asked and shares_up_to_ends(call.model, structure, series.mask, call.others)


def _plan_sampling(call: Estimation, plan: Plan, sample: int) -> Plan:
    """One program finds all fields: two would round differently, and so pick other particles."""
    plan = dataclasses.replace(plan, shared=False, sample=sample)
    if plan.route is Route.HOST:
        size = _size(call.model)
        chunk = tuning.sampled_runs(plan.runs or 1, call.series.steps, size, sample)
        plan = dataclasses.replace(plan, effort=tuning.FULL_EFFORT)
        plan = _in_chunks(call, plan, False, chunk)
    elif plan.route is not Route.ON_DEVICE:
        return plan
    sizes = _numbers(call, plan, plan.runs or 1)
    most = tuning.MOST_UNASKED // call.series.dtype.itemsize
    usual = tuple(name for name, out in call.outputs.items() if out.use is not Use.DETAIL)
    groups = tuple(dict.fromkeys([usual, tuple(call.outputs)]))
    kept = frozenset(name for name in call.outputs if name != "next" or sizes[name] <= most)
    return dataclasses.replace(plan, groups=groups, kept=kept, sizes=sizes)


def _find_shortcut(call: Estimation, plan: Plan) -> Shortcut | None:
    model, estimator = call.model, call.estimator
    if call.options != Options() or not is_linear(model):
        return None
    if any(other is not None for other in call.others):
        return None
    hands_over = estimator.hands_over and not plan.structure.sensors
    options = Options(handover=steps_to_determine(model, call.series) if hands_over else None)
    small = model.state_size <= tuning.FEW_STATES
    if estimator.by_adjoint and ((plan.shared and not plan.direct) or not small):
        stored = call.series.steps * model.state_size**2 * call.series.dtype.itemsize
        alone = (plan.chunk or plan.runs or 1) == 1 and not (small or model.diffuse)
        return Shortcut(options, True, small, alone and stored > tuning.MOST_STORED)
    return Shortcut(options) if options.handover else None


def _numbers(call: Estimation, plan: Plan, runs: int, rows: int | None = None) -> dict[str, int]:
    """How many numbers each field of the result holds, for so many runs."""
    sizes = {"n": call.model.state_size, "m": call.series.y.value.shape[-1]}
    sizes["N"] = call.estimator.sample or 1
    sizes["T"] = rows or call.estimator.rows or call.series.steps
    sizes |= {"runs": runs, "#runs": 1 if plan.shared else runs}
    return {name: output.size(sizes) for name, output in call.outputs.items()}


def _group_fields(
    call: Estimation, plan: Plan, sizes: dict[str, int]
) -> tuple[tuple[tuple[str, ...], ...], frozenset]:
    """The fields of each program, and those that are small enough to store unasked.

    Each further program is a wait, and each further field in the first costs time at every call.
    So the means get a program to themselves only where the other fields would cost too much.
    """
    model, series, runs = call.model, call.series, plan.runs or 1
    n, m, linear = model.state_size, series.y.value.shape[-1], is_linear(model)

    def small(numbers: int) -> bool:
        return numbers * series.dtype.itemsize <= tuning.MOST_UNASKED

    # A forecast, too, finds its fields at every step.
    at_once = _numbers(call, plan, runs if plan.direct else plan.chunk or runs, series.steps)
    names = {use: tuple(k for k, out in call.outputs.items() if out.use is use) for use in Use}
    fitting = {use: tuple(name for name in names[use] if small(at_once[name])) for use in Use}
    means, usual, details = names[Use.MEAN], fitting[Use.USUAL], fitting[Use.DETAIL]
    alone = [(name,) for name in call.outputs if name not in (*means, *usual, *details)]

    def worth_a_wait(extra: tuple[str, ...]) -> bool:
        stored = sum(sizes[k] * (tuning.RARITY if k in details else 1) for k in extra)
        # The means of a shared smoother take nearly all of its kernel's compiling in any case.
        free = plan.direct and plan.shared and call.estimator.by_adjoint
        checked = 0 if free else runs * series.steps
        return tuning.worth_a_program(stored, checked, n, m, plan.shared, linear)

    groups = [means + usual, details]
    if not worth_a_wait(usual + details):
        groups = [means + usual + details]
    elif worth_a_wait(usual) and not (runs == 1 and n > tuning.FEW_STATES):
        groups.insert(0, means)  # one large run spends its time on covariances in any case
    kept = frozenset(name for name in call.outputs if small(sizes[name]))
    return tuple(dict.fromkeys(filter(None, groups + alone))), kept


def _plan_fit(call: Fitting, plan: Plan) -> Plan:
    shared = plan.shared and not call.per_run
    plan = dataclasses.replace(plan, structure=execution_of(call.series).structure, shared=shared)
    if plan.route is Route.HOST:
        in_numpy = not call.per_run and call.parameters <= tuning.FEW_PARAMETERS
        plan = dataclasses.replace(plan, steps_in_numpy=in_numpy)
    if plan.route is Route.ON_DEVICE and execution_of(call.series).sharding is None:
        return _plan_fit_on_device(call, plan)
    if plan.route is not Route.HOST or execution_of(call.series).sharding or not call.divisible:
        return plan
    if isinstance(call.model, NonlinearModel) and call.parameters > tuning.COSTLY_PARAMETERS:
        return _in_chunks(call, plan, False, tuning.CHUNKS[0])
    plan = _in_chunks(call, plan, call.paddable)
    if call.parallel or call.any_length is False:
        return plan
    return _as_one_kernel(call, plan, call.any_length or call.paddable, known=True)


def _plan_fit_on_device(call: Fitting, plan: Plan) -> Plan:
    few = call.parameters <= tuning.KERNEL_PARAMETERS
    plan = dataclasses.replace(plan, steps_in_a_kernel=plan.settings.gpu_kernels and few)
    if plan.settings.gpu_kernels and has_a_small_step(call.model, plan.structure, devices.target()):
        work = plan.runs or 1, call.series.steps, _size(call.model, plan.structure), plan.shared
        plan = dataclasses.replace(plan, unwatched=costs.unwatched_evaluations(*work))
    if call.per_run or not call.divisible:
        return plan
    return _in_one_padded_piece(call, plan, call.paddable)


def _study_chunk(call: Studying, plan: Plan) -> int:
    """The runs in one chunk of a study, on all the devices together."""
    runs, steps, settings = plan.runs or 1, call.series.steps, plan.settings
    count, size = meshes.device_count(execution_of(call.series).sharding), _size(call.model)
    if settings.kind.is_host:
        fitting = tuning.cpu_study_chunk(steps, size)
    else:
        # The processes of a mesh have to agree on the chunk, whatever each finds on its device.
        memory = tuning.USUAL_MEMORY if execution_of(call.series).sharding else settings.memory
        numbers = memory // call.series.dtype.itemsize
        fitting = tuning.device_study_chunk(steps, size, numbers, plan.on_chip)
    # With few runs, only a power of two's worth, so that few programs serve all.
    enough = max(2 ** (runs - 1).bit_length(), 32)
    chunk = min(call.chunk, runs) if call.chunk else min(count * fitting, enough)
    return count * math.ceil(chunk / count)


def _plan_study(call: Studying, plan: Plan) -> Plan:
    runs, steps, size = plan.runs or 1, call.series.steps, _size(call.model)
    on_one_gpu = plan.settings.gpu_kernels and execution_of(call.series).sharding is None
    on_chip = (
        call.own_filter and on_one_gpu and has_a_small_step(call.model, device=devices.target())
    )
    chunk = _study_chunk(call, plan := dataclasses.replace(plan, on_chip=on_chip))
    on_host = plan.route is Route.HOST and execution_of(call.series).sharding is None
    if call.own_filter and on_host and runs > 1 and steps * size <= tuning.LONGEST_SUMS:
        plan = _as_one_kernel(
            call, plan, True, tuning.worth_a_pattern(runs, steps, size, plan.shared)
        )
    work = tuning.KERNEL_STUDY_TASK if plan.direct else tuning.STUDY_TASK
    task = min(runs, call.kept) if plan.route is Route.TRACED else work / steps
    task = chunk * math.ceil(task / chunk)
    each = call.many_lengths and on_host and not plan.direct and _has_a_kernel(call, plan)
    threaded = on_host and call.compiled and not each
    threads = min(plan.settings.threads, math.ceil(runs / task)) if threaded else 1
    return dataclasses.replace(plan, chunk=chunk, task=task, threads=threads, each_a_kernel=each)
