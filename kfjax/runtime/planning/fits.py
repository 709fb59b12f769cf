"""The plan of a fit: how its likelihood is evaluated, and where its optimiser steps."""

from dataclasses import replace

from kfjax.compiler import devices
from kfjax.core import tuning
from kfjax.runtime import costs
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Fitting
from kfjax.runtime.plan import FitPlan, Route
from kfjax.runtime.planning.choices import (
    as_one_kernel,
    first_plan,
    in_chunks,
    in_one_padded_piece,
    largest_matrix,
)
from kfjax.runtime.threads import Settings


def plan_fit(call: Fitting, settings: Settings) -> FitPlan:
    plan, execution = first_plan(FitPlan, call, settings), execution_of(call.series)
    has_few_parameters = not call.per_run and call.parameters <= tuning.FEW_PARAMETERS
    plan = replace(
        plan,
        structure=execution.structure,
        shared=plan.shared and not call.per_run,
        steps_in_numpy=plan.route is Route.HOST and has_few_parameters,
        costly=call.series.steps * call.model.state_size**2 > tuning.COSTLY_RUN * call.parameters,
    )
    if execution.sharding:
        return plan
    if plan.route is Route.ON_DEVICE:
        return _on_a_device(call, plan)
    return _on_the_host(call, plan) if plan.route is Route.HOST and call.divisible else plan


def _on_the_host(call: Fitting, plan: FitPlan) -> FitPlan:
    if call.model._has_f_and_h and call.parameters > tuning.COSTLY_PARAMETERS:
        return in_chunks(call, plan, paddable=False, chunk=tuning.CHUNKS[0])
    plan = in_chunks(call, plan, call.paddable)
    if call.parallel or call.any_length is False:
        return plan
    return as_one_kernel(call, plan, call.any_length or call.paddable, patterned=True)


def _on_a_device(call: Fitting, plan: FitPlan) -> FitPlan:
    if plan.settings.gpu_kernels:
        plan = replace(plan, steps_in_a_kernel=call.parameters <= tuning.KERNEL_PARAMETERS)
        if has_a_small_step(call.model, plan.structure, devices.target()):
            size = largest_matrix(call.model, plan.structure)
            count = costs.unwatched_evaluations(
                plan.runs or 1, call.series.steps, size, plan.shared
            )
            plan = replace(plan, unwatched=count)
    if call.per_run or not call.divisible:
        return plan
    return in_one_padded_piece(call, plan, call.paddable)
