"""Whether the first readings contradict the prior of a fitted model.

The fit will have made the noise larger to excuse them. So for a linear model the noise is first
brought back to the size that the same data give it under a diffuse prior.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from kfjax.core.records import amend
from kfjax.data.axes import select_runs, with_both_axes
from kfjax.learning.objective import Objective, over_runs
from kfjax.methods.kalman.non_gaussian.gating import first_pass
from kfjax.runtime.batching.execution import planned

_ENOUGH_RUNS = 1000  # of a pooled fit
_CHANCE = 1e-6
_LEAST_EXCESS = 4.0  # over the expected squares; many runs would show the slightest misfit


def _first_squares(objective: Objective, values: Any) -> Array:
    """The summed NIS of as many first readings as there are states, and its degrees of freedom."""
    model = objective.model(values)
    series = planned(amend(objective.series, rejected=None), reaching=None)
    if (objective.runs or 1) > _ENOUGH_RUNS:
        unsharded = planned(series, sharding=None)
        model, series = select_runs((model, unsharded), np.arange(_ENOUGH_RUNS))

    def nis_of(model: Any) -> Array:
        options = objective.options._replace(gate=None)
        return first_pass(model, series, options, None)[1].reshape(-1, series.steps)

    flat = nis_of(amend(model, diffuse=True) if model._has_transition_matrix else model)
    seen = True if series.mask is None else with_both_axes(series.mask)
    sensors = jnp.broadcast_to(seen, (*flat.shape, series.y.value.shape[-1])).sum(-1)
    nis = flat
    if model._has_transition_matrix:
        spare = jnp.maximum(sensors.sum(1) - model.state_size, 0).sum()
        share = jnp.where(spare >= 5, jnp.minimum(flat.sum() / jnp.maximum(spare, 1), 1), 1)
        noise = {name: getattr(model, name) for name in "QRC"}
        nis = nis_of(amend(model, **jax.tree.map(lambda a: a * share.astype(a.dtype), noise)))
    first = (sensors > 0).cumsum(1) <= model.state_size
    return jnp.stack([jnp.where(first, a, 0).sum().astype(nis.dtype) for a in (nis, sensors)])


@jax.jit
def _of_each_fit(objective: Objective) -> Array:
    return over_runs(lambda problem: _first_squares(problem, problem.starts), objective)


def count_contradictions(objective: Objective, values: Any) -> int:
    """The number of fits, of one or of one for each run, whose data contradict their prior."""
    model = objective.base
    if model._switches or np.all(model._diffuse):
        return 0
    by_batch, runs = [], 0
    for numbers, part in objective.started_at(values).in_batches():
        by_batch.append(np.asarray(_of_each_fit(part), float).reshape(-1, 2))
        runs += len(numbers)
        if part.series.first_step is not None or (runs >= _ENOUGH_RUNS and not part.per_run):
            break
    rows = np.concatenate(by_batch)
    squares, degrees = rows.T if objective.per_run else rows.sum(0)
    unlikely = special.chdtrc(degrees, squares) < _CHANCE
    return int(np.sum(unlikely & (squares > _LEAST_EXCESS * degrees)))
