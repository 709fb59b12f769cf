"""Fits that take several rounds: under a hard gate, and of a timed model's A.

A hard gate's likelihood jumps wherever a step crosses the threshold. A smooth fit with heavy tails
comes first, since a gate at a poor start would reject good data. Then the gate's decisions are held
while the parameters are fitted, and made afresh, until they repeat.

A kernel has to know how large A may become. The fit starts with room to spare, beyond which the
likelihood is NaN. If it ends near that limit, it goes on with the steps that serve any A.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.options import Gate
from kfjax.core.records import amend
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import to_host, to_jax
from kfjax.data.axes import marked
from kfjax.learning.iteration import LOOSE_TOLERANCE
from kfjax.learning.lbfgs import Status
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.result import Fit
from kfjax.methods.kalman.filtering import log_likelihoods
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.models.intervals import Expansion, is_well_within, with_room
from kfjax.runtime.batching.execution import execution_of, expansion_of, planned

_ROUNDS, _TRACED_ROUNDS = 12, 3
_FIRST = Gate(df=4.0)


@jax.jit
def _decide_in_memory(objective: Objective, values: PyTree) -> tuple[Array, Array]:
    """The steps that the gate rejects at these values, and the log-likelihood."""

    def one(problem: Objective, values: PyTree) -> tuple[Array, Array]:
        arguments = problem.model(values), problem.series, problem.options
        return apply_gate(*arguments)[2].weights == 0, log_likelihoods(*arguments)[0].sum()

    return over_runs(one, objective, values)


def _decide(objective: Objective, values: PyTree) -> tuple[Any, Any]:
    """`_decide_in_memory` for data of any size. Runs that are shorter than others end in False."""
    if objective.batches is None:
        return _decide_in_memory(objective, values)
    parts = objective.started_at(values).in_batches()
    decisions = ((k, *to_host(_decide_in_memory(part, part.starts))) for k, part in parts)
    numbers, steps, totals = zip(*decisions, strict=True)
    order = np.argsort(np.concatenate(numbers))
    longest = max(a.shape[-1] for a in steps)
    rejected = np.concatenate([np.pad(a, [(0, 0), (0, longest - a.shape[-1])]) for a in steps])
    total = np.concatenate(totals)[order] if objective.per_run else np.sum(totals, dtype=np.float64)
    return to_jax((rejected[order], total.astype(objective.series.dtype)))


def _holding(objective: Objective, rejected: AnyArray) -> Objective:
    held = marked(rejected[..., None], rejected.ndim > 1, True)
    return amend(objective, series=amend(objective.series, rejected=held))


def _frozen(objective: Objective, values: PyTree, rejected: AnyArray) -> Objective:
    """The objective from `values` on, with the gate's decisions held. Batches make theirs again."""
    placed = objective.started_at(values)
    if objective.batches is None:
        return _holding(placed, rejected)

    def decided(part: Objective, numbers: np.ndarray) -> Objective:
        rows = jax.tree.map(lambda a: a[numbers], to_host(values)) if part.per_run else values
        return _holding(part, _decide_in_memory(part, rows)[0])

    return placed.on_each_batch(decided)


def fit_with_gate(run: Callable[..., Fit], objective: Objective, tolerance: float | None) -> Fit:
    """`run(objective)`; under a hard gate, in rounds, until one changes no decision.

    The later rounds are `run(objective, again=True)`, from where the last one ended.
    """
    if not (objective.options.gate and objective.options.gate.probability):
        return run(objective)
    soft = amend(objective, options=objective.options._replace(gate=_FIRST))
    fit = run(soft)
    first, steps, rejected = fit, fit.steps, _decide(objective, fit.params)[0]
    for _ in range(_TRACED_ROUNDS if inside_transformation() else _ROUNDS):
        held, fit = rejected, run(_frozen(objective, fit.params, rejected), again=True)
        (rejected, total), steps = _decide(objective, fit.params), steps + fit.steps
        same = (rejected == held).reshape(*fit.status.shape, -1).all(-1)
        # In much data a few steps lie on the threshold, and make no difference either way.
        settled = same | (fit.log_likelihood - fit.history[..., 0] < (tolerance or LOOSE_TOLERANCE))
        if not is_traced(settled) and settled.all():
            break
    status = jnp.where(fit.converged & ~settled, Status.STALLED.value, fit.status)
    fit = amend(fit, starts=first.starts, agreed=first.agreed)
    return amend(fit, status=status, steps=steps, log_likelihood=total, rejected=rejected)


def _expanded(objective: Objective, expansion: Expansion) -> Objective:
    structure = execution_of(objective.series).structure._replace(expansion=expansion)
    return amend(objective, series=planned(objective.series, structure=structure))


def within_reach(run: Callable[..., Fit], objective: Objective, **options: object) -> Fit:
    """`run(objective, **options)`, by the quicker steps for as long as they are exact."""
    series, hidden = objective.series, inside_transformation() or is_traced(objective)
    if hidden or not objective.base._is_timed or expansion_of(series).doublings is not None:
        return run(objective, **options)
    if (expansion := with_room(objective.base, series)) is None:
        return run(objective, **options)
    first = run(_expanded(objective, expansion), **options)
    if is_well_within(first.model, series, expansion):
        return first
    fit = run(objective.started_at(first.params), again=True)
    return amend(fit, steps=first.steps + fit.steps, starts=first.starts, agreed=first.agreed)
