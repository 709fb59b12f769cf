"""The plan of a study: the runs in each chunk and in each thread's task, and what is a kernel."""

import math
from dataclasses import replace

from kfjax.compiler import devices
from kfjax.core import tuning
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Studying
from kfjax.runtime.plan import Route, StudyPlan
from kfjax.runtime.planning.choices import (
    as_one_kernel,
    first_plan,
    has_a_host_kernel,
    largest_matrix,
)
from kfjax.runtime.threads import Settings


def plan_study(call: Studying, settings: Settings) -> StudyPlan:
    plan = first_plan(StudyPlan, call, settings)
    runs, steps, size = plan.runs or 1, call.series.steps, largest_matrix(call.model)
    on_one_device = execution_of(call.series).sharding is None
    on_host = on_one_device and plan.route is Route.HOST

    if call.own_filter and on_one_device and settings.gpu_kernels:
        plan = replace(plan, on_chip=has_a_small_step(call.model, device=devices.target()))
    if call.own_filter and on_host and runs > 1 and steps * size <= tuning.LONGEST_SUMS:
        patterned = tuning.worth_a_pattern(runs, steps, size, plan.shared)
        plan = as_one_kernel(call, plan, any_length=True, patterned=patterned)
    if call.many_lengths and on_host and not plan.direct:
        plan = replace(plan, each_a_kernel=has_a_host_kernel(call, plan))

    chunk = _runs_in_a_chunk(call, plan)
    if plan.route is Route.TRACED:
        wanted: float = min(runs, call.kept)
    elif plan.direct:
        wanted = tuning.kernel_study_task(steps, size)
    else:
        wanted = tuning.STUDY_TASK / steps
    task = chunk * math.ceil(wanted / chunk)
    is_threaded = on_host and call.compiled and not plan.each_a_kernel
    threads = min(settings.threads, math.ceil(runs / task)) if is_threaded else 1
    return replace(plan, chunk=chunk, task=task, threads=threads)


def _runs_in_a_chunk(call: Studying, plan: StudyPlan) -> int:
    """The runs in one chunk, on all the devices together."""
    runs, steps, size = plan.runs or 1, call.series.steps, largest_matrix(call.model)
    sharding = execution_of(call.series).sharding
    if plan.settings.kind.is_host:
        fitting = tuning.cpu_study_chunk(steps, size)
    else:
        # The processes of a mesh have to agree on the chunk, whatever each finds on its device.
        memory = tuning.USUAL_MEMORY if sharding else plan.settings.memory
        numbers = memory // call.series.dtype.itemsize
        fitting = tuning.device_study_chunk(steps, size, numbers, plan.on_chip)
    # With few runs, only a power of two's worth, so that few programs serve all.
    enough = max(2 ** (runs - 1).bit_length(), 32)
    count = meshes.device_count(sharding)
    chunk = min(call.chunk, runs) if call.chunk else min(count * fitting, enough)
    return count * math.ceil(chunk / count)
