"""The plan of an estimator: its savings, and which of its fields are computed together."""

from dataclasses import replace

import jax
import numpy as np

from kfjax.core import tuning
from kfjax.core.options import Options
from kfjax.data.axes import extent
from kfjax.data.series import has_own_ends
from kfjax.runtime.calls import Estimation, Use
from kfjax.runtime.plan import EstimatePlan, Route, Shortcut
from kfjax.runtime.planning.choices import (
    as_one_kernel,
    first_plan,
    in_chunks,
    in_one_padded_piece,
    largest_matrix,
)
from kfjax.runtime.structure import (
    find_structure,
    shares_up_to_ends,
    steps_to_determine,
    timed_structure,
)
from kfjax.runtime.threads import Settings


def plan_estimate(call: Estimation, settings: Settings) -> EstimatePlan:
    plan = first_plan(EstimatePlan, call, settings)
    if call.estimator.sample:
        return _plan_sampling(call, replace(plan, shared=False, sample=call.estimator.sample))
    if call.estimator.derivatives:  # each run then learns a noise of its own
        plan = replace(plan, shared=False, structure=timed_structure(call.model, call.series))
    else:
        plan = replace(plan, structure=find_structure(call.model, call.series, settings))
    if plan.route in (Route.TRACED, Route.WHOLE):
        return plan

    plan = _on_the_host(call, plan) if plan.route is Route.HOST else _on_a_device(call, plan)
    if _share_up_to_their_ends(call, plan):
        sharing = replace(plan, shared=True)
        if plan.route is Route.HOST:
            sharing = in_chunks(call, sharing, paddable=False)
        plan = replace(plan, ends_apart=True, sharing_chunk=sharing.chunk)
    return _with_shortcut(call, _with_programs(call, plan))


def _is_parallel(call: Estimation) -> bool:
    return call.options is not None and call.options.parallel


def _on_the_host(call: Estimation, plan: EstimatePlan) -> EstimatePlan:
    model, series, runs = call.model, call.series, plan.runs or 1
    paddable = call.estimator.paddable and not _is_parallel(call)
    if model._is_continuous:
        shares_its_flow = extent((model, series.mask, call.others), "runs") is None
        chunk = tuning.shared_flow_runs(runs) if shares_its_flow else None
        plan = in_chunks(call, plan, paddable, chunk)
        whole = call.estimator.as_one_kernel
        return as_one_kernel(call, plan, any_length=True, patterned=False) if whole else plan
    plan = in_chunks(call, plan, paddable)
    if _is_parallel(call) or not call.estimator.as_one_kernel:
        return plan
    patterned = tuning.worth_a_pattern(runs, series.steps, largest_matrix(model), plan.shared)
    return as_one_kernel(call, plan, any_length=paddable, patterned=patterned)


def _on_a_device(call: Estimation, plan: EstimatePlan) -> EstimatePlan:
    plan = in_one_padded_piece(call, plan, call.estimator.paddable and not _is_parallel(call))
    is_tied = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(call.operands))
    came_from_the_host = isinstance(call.series.y.value, np.ndarray) and not is_tied
    is_small = sum(_field_sizes(call, plan).values()) <= tuning.MOST_TRIMMED_ON_HOST
    return replace(plan, trimmed_on_host=bool(plan.chunk) and came_from_the_host and is_small)


def _plan_sampling(call: Estimation, plan: EstimatePlan) -> EstimatePlan:
    """One program finds all fields: two would round differently, and so pick other particles."""
    if plan.route in (Route.TRACED, Route.WHOLE):
        return plan
    if plan.route is Route.HOST:
        size = largest_matrix(call.model)
        chunk = tuning.sampled_runs(plan.runs or 1, call.series.steps, size, plan.sample or 1)
        plan = in_chunks(call, replace(plan, effort=tuning.FULL_EFFORT), False, chunk)
    sizes = _field_sizes(call, plan)
    usual = tuple(name for name, output in call.outputs.items() if output.use is not Use.DETAIL)
    programs = tuple(dict.fromkeys([usual, tuple(call.outputs)]))
    kept = frozenset(name for name in sizes if name != "next" or _is_small(call, sizes[name]))
    return replace(plan, programs=programs, kept=kept, sizes=sizes)


def _share_up_to_their_ends(call: Estimation, plan: EstimatePlan) -> bool:
    """Whether only their ends would give the runs covariances of their own."""
    estimator, series = call.estimator, call.series
    forms = [Options()] if estimator.by_adjoint else [Options(), Options("sqrt")]
    if not (estimator.ends_apart and call.options in forms and has_own_ends(series)):
        return False
    return shares_up_to_ends(call.model, plan.structure, series.mask, call.others)


def _field_sizes(
    call: Estimation, plan: EstimatePlan, runs: int | None = None, rows: int | None = None
) -> dict[str, int]:
    """How many numbers each field of the result holds, for all `runs` and `rows` or for so many."""
    runs = runs or plan.runs or 1
    axes = {
        "n": call.model.state_size,
        "m": call.series.y.value.shape[-1],
        "N": call.estimator.sample or 1,
        "T": rows or call.estimator.rows or call.series.steps,
        "runs": runs,
        "#runs": 1 if plan.shared else runs,
    }
    return {name: output.size(axes) for name, output in call.outputs.items()}


def _is_small(call: Estimation, numbers: int) -> bool:
    """Whether a field of so many numbers may be computed, or stored, before anyone has read it."""
    return numbers * call.series.dtype.itemsize <= tuning.MOST_UNASKED


def _with_programs(call: Estimation, plan: EstimatePlan) -> EstimatePlan:
    """The plan with the fields of each program, and with those that are stored unasked.

    Each further program is a wait, and each further field in the first costs time at every call.
    So the means get a program to themselves only where the other fields would cost too much.
    """
    model, series, runs = call.model, call.series, plan.runs or 1
    sizes = _field_sizes(call, plan)
    # What one program holds at a time. A forecast, too, finds its fields at every step.
    held = _field_sizes(call, plan, None if plan.direct else plan.chunk, series.steps)

    def fields(use: Use) -> tuple[str, ...]:
        names = (name for name, output in call.outputs.items() if output.use is use)
        return tuple(name for name in names if use is Use.MEAN or _is_small(call, held[name]))

    means, usual, details = fields(Use.MEAN), fields(Use.USUAL), fields(Use.DETAIL)

    def worth_leaving_out(names: tuple[str, ...]) -> bool:
        stored = sum(sizes[name] * (tuning.RARITY if name in details else 1) for name in names)
        # The means of a shared smoother take nearly all of its kernel's compiling in any case.
        checks_are_free = plan.direct and plan.shared and call.estimator.by_adjoint
        checked = 0 if checks_are_free else runs * series.steps
        n, m = model.state_size, series.y.value.shape[-1]
        return tuning.worth_a_program(stored, checked, n, m, plan.shared, model._is_linear)

    # One large run spends its time on covariances in any case.
    is_one_large_run = runs == 1 and model.state_size > tuning.FEW_STATES
    if not worth_leaving_out(usual + details):
        programs = [means + usual + details]
    elif worth_leaving_out(usual) and not is_one_large_run:
        programs = [means, means + usual, details]
    else:
        programs = [means + usual, details]
    programs += [(name,) for name in call.outputs if name not in means + usual + details]
    return replace(
        plan,
        programs=tuple(dict.fromkeys(names for names in programs if names)),
        kept=frozenset(name for name in sizes if _is_small(call, sizes[name])),
        sizes=sizes,
    )


def _find_shortcut(call: Estimation, plan: EstimatePlan) -> Shortcut | None:
    model, series, estimator = call.model, call.series, call.estimator
    has_extras = any(other is not None for other in call.others)
    if call.options != Options() or not model._is_linear or has_extras:
        return None
    hands_over = estimator.hands_over and not plan.structure.sensors
    options = Options(handover=steps_to_determine(model, series) if hands_over else None)
    few_states = model.state_size <= tuning.FEW_STATES
    adjoint_pays = not few_states or (plan.shared and not plan.direct)
    if not (estimator.by_adjoint and adjoint_pays):
        return Shortcut(options) if options.handover else None
    stored = series.steps * model.state_size**2 * series.dtype.itemsize
    can_recompute = (plan.chunk or plan.runs or 1) == 1 and not (few_states or model.diffuse)
    recomputes = can_recompute and stored > tuning.MOST_STORED
    return Shortcut(options, by_adjoint=True, means_only=few_states, recomputes=recomputes)


def _with_shortcut(call: Estimation, plan: EstimatePlan) -> EstimatePlan:
    shortcut, programs = _find_shortcut(call, plan), plan.programs
    if shortcut and shortcut.recomputes:
        programs = tuple(dict.fromkeys([("mean",), *programs]))
    if shortcut is None or (shortcut.means_only and ("mean",) not in programs):
        return plan
    return replace(plan, shortcut=shortcut, programs=programs)
