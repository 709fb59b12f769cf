"""The way from an estimator's checked arguments to its result."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from kfjax.compiler import missing_kernel, why_no_host_kernel
from kfjax.compiler.xla.debugging import own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend, assemble, with_fields, with_notes
from kfjax.data.axes import take_runs
from kfjax.data.panels.ragged import Ragged
from kfjax.data.series import Series, with_gaps_after_ends
from kfjax.models.defaults import default_states
from kfjax.models.first_readings import check_default_prior
from kfjax.models.intervals import is_timed
from kfjax.models.names import names_of, with_names
from kfjax.models.staged import calls_back, stage_model
from kfjax.models.timed import is_linear
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.calls import Estimation, Estimator
from kfjax.runtime.deciding import decide
from kfjax.runtime.execute import offer_numbers
from kfjax.runtime.failures import isolating_failures
from kfjax.runtime.groups import DeferredGroups, SharedRows, join, series_of
from kfjax.runtime.lazy import Deferred, model_for
from kfjax.runtime.plan import Route
from kfjax.runtime.structure import unless_a_sensor_is_exact


def _for_all_groups(
    estimator: Estimator,
    model: Any,
    first: Series,
    cut: tuple,
    others: tuple,
    static: dict[str, Any],
) -> Any:
    """By one kernel if there is one for any length, and otherwise group by group."""
    (groups, grouping), first = cut, planned(first, groups=None)

    def run(series: Series, without: tuple[str, ...] = ()) -> Any:
        return run_estimator(estimator._replace(without=without), model, series, *others, **static)

    def in_turn() -> Any:
        on_host = shared if plan.route is Route.HOST else {}
        each = [run(series_of(first, group), tuple(on_host)) for group in groups]
        return with_fields(join(grouping, each), **on_host)

    kind, options, staged = estimator.result, static["options"], stage_model(model, first.dtype)
    known, shared = kind._known_fields(staged, first, options), {}
    alike = is_linear(model) and not options.gate and first.mask is first.intervals is None
    if estimator.causal and alike:
        rows = SharedRows(grouping, lambda: run(take_runs(amend(first, active=None), slice(2))))
        each = ((name, output.axes[0][:2]) for name, output in kind._outputs.items())
        shared = {name: rows for name, axes in each if axes == ("#runs", "T") and name not in known}
    known |= shared
    outputs = {name: output for name, output in kind._outputs.items() if name not in known}
    # So many of the longest runs are as much work as all.
    runs = max(sum(group.y[..., 0].size for group in groups) // first.steps, 2)
    asked: Any = {"estimator": estimator, "options": options, "outputs": outputs, "runs": runs}
    plan = decide(Estimation(estimator.verb, staged, first, others, **asked, groups=len(groups)))
    if not (is_linear(model) and plan.route is Route.HOST and plan.direct):
        return in_turn()
    operands = staged, planned(first, structure=plan.structure), *others
    waiting = DeferredGroups(plan, estimator, operands, static, (groups, grouping), in_turn)
    if known.get("mask") is not None:
        known["mask"] = Ragged(tuple(group.mask for group in groups), grouping)
    return with_names(assemble(kind, **known, **dict.fromkeys(outputs, waiting)), names_of(model))


def _unless(contradicted: jax.Array, result: Any) -> Any:
    """`result`, not `ok` for the traced runs whose readings contradict a default prior."""
    if "ok" in result._outputs:
        return with_fields(result, ok=result.ok & ~contradicted)
    total = result.log_likelihood
    return with_fields(
        result, log_likelihood=total + jax.numpy.where(contradicted, jax.numpy.nan, 0)
    )


def run_estimator(
    estimator: Estimator, model: Any, series: Series, *others: Any, **static: Any
) -> Any:
    """The result of `estimator.program(model, series, *others, **static)`, as the plan says."""
    if cut := execution_of(series).groups:
        for group in cut[0] if default_states(model) else ():
            check_default_prior(model, series_of(planned(series, groups=None), group))
        return _for_all_groups(estimator, model, series, cut, others, static)
    contradicted = check_default_prior(model, series)
    names, kind, options = names_of(model), estimator.result, static.get("options")
    if (rows := series.rows) is not None:
        series = amend(series, rows=None)
    if not estimator.paddable:
        series = with_gaps_after_ends(series)
    model, known = stage_model(model, series.dtype), kind._known_fields(model, series, options)
    known |= dict.fromkeys(estimator.without)
    outputs = {name: output for name, output in kind._outputs.items() if name not in known}
    asked: Any = {"estimator": estimator, "options": options, "outputs": outputs}
    plan = decide(Estimation(estimator.verb, model, series, others, **asked))
    operands = model, planned(series, structure=plan.structure), *others
    program: Callable = functools.partial(estimator.program, **static)

    if not plan.groups:
        operands = model_for(estimator, *operands[:2]), *operands[1:]
        offer_numbers(model, estimator.program, *operands, **static)
        if is_traced(operands) and not estimator.own_gradient:
            program = functools.partial(isolating_failures, program)
        with meshes.mesh_of_operands(operands), own_transfers():
            result = unless_a_sensor_is_exact(program, *operands)(*operands)
    elif plan.route is Route.HOST and plan.settings.kernels == "fused" and not plan.direct:
        raise missing_kernel(why_no_host_kernel() or "its step is too large")
    else:
        deferred = Deferred(plan, estimator, operands, static)
        if not (is_linear(model) or is_timed(model)):
            deferred.rehearse()
        waiting = dict.fromkeys(outputs, deferred)
        result = assemble(kind, **jax.device_put(known), **waiting)
        if not is_linear(model) and calls_back(model):  # what it reads may change
            result._resolve(outputs)
    result = result if contradicted is None else _unless(contradicted, result)
    steps = series.steps if series.active is None else None
    result = with_notes(result, step=steps, labels={} if rows is None else {"rows": rows})
    return with_names(result, names)
