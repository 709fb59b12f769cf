"""Learning a timed model's A by a kernel, which has to know how large A may become.

The fit starts with room to spare, beyond which the likelihood is NaN. If it ends near that limit,
it goes on from there with the steps that serve any A.
"""

from collections.abc import Callable
from typing import Any

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend
from kfjax.learning.objective import Objective
from kfjax.learning.result import Fit
from kfjax.models.intervals import Expansion, is_well_within, with_room
from kfjax.runtime.batching.execution import execution_of, expansion_of, planned


def _expanded(objective: Objective, how: Expansion) -> Objective:
    series = objective.series
    return amend(
        objective,
        series=planned(series, structure=execution_of(series).structure._replace(expansion=how)),
    )


def within_reach(run: Callable[..., Fit], objective: Objective, **options: Any) -> Fit:
    """`run(objective, **options)`, by the quicker steps for as long as they are exact."""
    series, hidden = objective.series, inside_transformation() or is_traced(objective)
    if hidden or not objective.base._is_timed or expansion_of(series).doublings is not None:
        return run(objective, **options)
    if (how := with_room(objective.base, series)) is None:
        return run(objective, **options)
    first = run(_expanded(objective, how), **options)
    if is_well_within(first.model, series, how):
        return first
    fit = run(objective.started_at(first.params), again=True)
    return amend(fit, steps=first.steps + fit.steps, starts=first.starts, agreed=first.agreed)
