"""The way from an estimator's checked arguments to its result."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp

from kfjax.compiler import missing_kernel, why_no_host_kernel
from kfjax.compiler.xla.debugging import own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend, assemble, with_fields, with_notes
from kfjax.core.types import PyTree
from kfjax.data.axes import take_runs
from kfjax.data.panels.arranging import Group
from kfjax.data.panels.ragged import Grouping, Ragged
from kfjax.data.series import Series, with_gaps_after_ends
from kfjax.models.defaults import default_states
from kfjax.models.first_readings import check_default_prior
from kfjax.models.names import names_of, with_names
from kfjax.models.staged import calls_back, stage_model
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.calls import Estimation, Estimator
from kfjax.runtime.chunks import Operands, offer_numbers
from kfjax.runtime.deciding import decide
from kfjax.runtime.deferred import Deferred, Fields, model_for
from kfjax.runtime.failures import isolating_failures
from kfjax.runtime.groups import DeferredGroups, SharedRows, join_results, series_of
from kfjax.runtime.plan import EstimatePlan, Route
from kfjax.runtime.structure import unless_a_sensor_is_exact


def run_estimator(
    estimator: Estimator,
    model: StateSpace,
    series: Series,
    *others: PyTree,
    without: Collection[str] = (),
    **static: Any,
) -> Any:
    """The result of `estimator.program(model, series, *others, **static)`, as its plan says.

    The fields that it is to go `without` are left None, for a caller that has them from elsewhere.
    """
    if all_groups := execution_of(series).groups:
        first = planned(series, groups=None)
        return _for_all_groups(estimator, model, first, *all_groups, others, static)
    contradicted = check_default_prior(model, series)
    names, rows = names_of(model), series.rows
    if rows is not None:
        series = amend(series, rows=None)
    if not estimator.paddable:
        series = with_gaps_after_ends(series)
    known = estimator.result._known_fields(model, series, static.get("options"))
    known |= dict.fromkeys(without)
    model = stage_model(model, series.dtype)

    plan = decide(_estimation(estimator, (model, series, *others), static, known))
    series = planned(series, structure=plan.structure)
    if plan.programs:
        result = _on_demand(plan, estimator, (model, series, *others), static, known)
    else:
        operands = model_for(estimator, model, series), series, *others
        offer_numbers(model, estimator.program, *operands, **static)
        with meshes.mesh_of_operands(operands), own_transfers():
            result = _whole_program(estimator, operands, static)(*operands)

    if contradicted is not None:
        result = _flagged(result, contradicted)
    steps = series.steps if series.active is None else None
    result = with_notes(result, step=steps, labels={} if rows is None else {"rows": rows})
    return with_names(result, names)


def _estimation(
    estimator: Estimator, operands: Operands, static: dict[str, Any], known: Fields, **sizes: Any
) -> Estimation:
    """The call that computes all fields but the `known` ones."""
    outputs = {k: output for k, output in estimator.result._outputs.items() if k not in known}
    asked: Any = {"estimator": estimator, "options": static.get("options"), "outputs": outputs}
    return Estimation(estimator.verb, operands[0], operands[1], operands[2:], **asked, **sizes)


def _whole_program(
    estimator: Estimator, operands: Operands, static: dict[str, Any]
) -> Callable[..., Any]:
    """The function of the `operands` that finds all fields now, as under a transformation."""
    program: Callable[..., Any] = functools.partial(estimator.program, **static)
    if is_traced(operands) and not estimator.own_gradient:
        program = isolating_failures(program)
    return unless_a_sensor_is_exact(program, *operands[:2])


def _on_demand(
    plan: EstimatePlan,
    estimator: Estimator,
    operands: Operands,
    static: dict[str, Any],
    known: Fields,
) -> Any:
    """A result with the `known` fields, whose others are computed when they are read."""
    if plan.route is Route.HOST and plan.settings.kernels == "fused" and not plan.direct:
        raise missing_kernel(why_no_host_kernel() or "its step is too large")
    model, deferred = operands[0], Deferred(plan, estimator, operands, static)
    if not (model._is_linear or model._is_timed):
        deferred.rehearse()
    waiting = dict.fromkeys(plan.sizes, deferred)
    result = assemble(estimator.result, **jax.device_put(known), **waiting)
    if not model._is_linear and calls_back(model):  # what a callback reads may change
        result._resolve(waiting)
    return result


def _flagged(result: Any, contradicted: jax.Array) -> Any:
    """`result`, not `ok` for the traced runs whose readings contradict a default prior."""
    if "ok" in result._outputs:
        return with_fields(result, ok=result.ok & ~contradicted)
    spoiled = jnp.where(contradicted, jnp.nan, 0)
    return with_fields(result, log_likelihood=result.log_likelihood + spoiled)


def _for_all_groups(
    estimator: Estimator,
    model: StateSpace,
    first: Series,
    groups: list[Group],
    grouping: Grouping,
    others: Operands,
    static: dict[str, Any],
) -> Any:
    """The result for groups of runs: by one kernel for any length, or else group by group."""
    if default_states(model):
        for group in groups:
            check_default_prior(model, series_of(first, group))

    def estimate(series: Series, without: Collection[str] = ()) -> Any:
        return run_estimator(estimator, model, series, *others, without=without, **static)

    staged, options = stage_model(model, first.dtype), static["options"]
    known, shared = estimator.result._known_fields(staged, first, options), {}
    differ_only_in_length = not options.gate and first.mask is None and first.intervals is None
    if estimator.causal and model._is_linear and differ_only_in_length:
        longest = amend(first, active=None)
        rows = SharedRows(grouping, lambda: estimate(take_runs(longest, slice(2))))
        for name, output in estimator.result._outputs.items():
            if output.axes[0][:2] == ("#runs", "T") and name not in known:
                shared[name] = rows
    known |= shared

    # So many of the longest runs are as much work as all.
    runs = max(sum(group.y[..., 0].size for group in groups) // first.steps, 2)
    operands = staged, first, *others
    plan = decide(_estimation(estimator, operands, static, known, runs=runs, groups=len(groups)))

    def group_by_group() -> Any:
        views = shared if plan.route is Route.HOST else {}
        results = [estimate(series_of(first, group), without=views) for group in groups]
        return with_fields(join_results(grouping, results), **views)

    if not (model._is_linear and plan.route is Route.HOST and plan.direct):
        return group_by_group()
    operands = staged, planned(first, structure=plan.structure), *others
    deferred = DeferredGroups(plan, estimator, operands, static, groups, grouping, group_by_group)
    if known.get("mask") is not None:
        known["mask"] = Ragged(tuple(group.mask for group in groups), grouping)
    result = assemble(estimator.result, **known, **dict.fromkeys(plan.sizes, deferred))
    return with_names(result, names_of(model))
