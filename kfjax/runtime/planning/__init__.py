"""The one place that decides how a call runs. It computes nothing, and changes nothing."""

from dataclasses import replace
from typing import Any

from kfjax.compiler import Specialization
from kfjax.runtime.calls import Call, Estimation, Fitting, P, Simulating, Studying
from kfjax.runtime.plan import Plan, Route
from kfjax.runtime.planning.choices import as_one_kernel, first_plan
from kfjax.runtime.planning.estimates import plan_estimate
from kfjax.runtime.planning.fits import plan_fit
from kfjax.runtime.planning.studies import plan_study
from kfjax.runtime.threads import Settings

_PLANNERS = {Estimation: plan_estimate, Fitting: plan_fit, Studying: plan_study}


def make_plan(call: Call[P], settings: Settings) -> P:
    """The plan for `call`, which depends on these arguments alone."""
    planner: Any = _PLANNERS.get(type(call), _plan_one_program)
    return planner(call, settings)


def _plan_one_program(call: Call[Plan], settings: Settings) -> Plan:
    plan = first_plan(Plan, call, settings)
    if isinstance(call, Simulating) and call.gaussian and plan.route is Route.HOST:
        plan = as_one_kernel(call, plan, any_length=True, patterned=False)
    elif call.by_kernel:
        plan = replace(plan, direct=Specialization())
    return plan if plan.route is Route.TRACED else replace(plan, route=Route.WHOLE)
