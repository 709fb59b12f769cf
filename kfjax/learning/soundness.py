"""The last check of a fit: that the filter of its model is `ok` on its data.

A likelihood stays good for longer than the estimates do. Above all, a variance that is best at zero
sinks far below what rounding leaves of the others. It is then raised to where it is about to count.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import fields_of
from kfjax.data.arrays import namespace, to_host
from kfjax.data.series import Series
from kfjax.learning.evaluation import Evaluation, Evaluator
from kfjax.learning.iteration import Ascent
from kfjax.learning.lbfgs import Status, tolerances
from kfjax.learning.objective import Objective
from kfjax.learning.streaming import evaluator_of
from kfjax.methods.kalman.non_gaussian.modes import run_modes
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import planned
from kfjax.verbs.filter import FILTER


class _Filtering(Objective):
    """An objective that is level, and accurate where the filter is ok."""

    def log_likelihoods(self, model: StateSpace, series: Series) -> tuple[Array, Array]:
        model, series = lax.stop_gradient(model), planned(series, reaching=None)
        if model._switches and self.options.method:
            ok = run_modes(model, series, self.options.method)[0].ok
        else:
            ok = FILTER.program(model, series, None, None, options=self.options).ok
        return jnp.zeros(ok.shape, series.dtype), jnp.where(ok, 0, jnp.nan)


def _with_variances_raised(evaluate: Evaluator, theta: Array) -> Array:
    """θ, with each variance on which the loss has ceased to depend raised until it just does."""
    axes = np.concatenate([part.log_scales() for part in evaluate.objective.parts]) > 0
    if not axes.any():
        return theta
    point = to_host(evaluate(theta).point)
    xp, digits = namespace(point.loss), np.finfo(theta.dtype)
    # Near zero the loss is linear in a variance, so its slope in the logarithm is all that it adds.
    budget, added = tolerances(theta.dtype).accepted / 2, xp.abs(point.gradient)
    rises = np.log(budget) - xp.log(xp.where(added > 0, xp.minimum(added, budget), budget))
    one_hot = np.eye(len(axes), dtype=bool)[axes].reshape(-1, *(1,) * (theta.ndim - 1), len(axes))
    moves = xp.where(one_hot, rises[None], 0).astype(theta.dtype)
    losses = to_host(evaluate.in_turn(theta[None] + moves).point.loss)
    allowed = point.loss + 2 * budget + 16 * digits.eps * xp.abs(point.loss)
    return theta + xp.where((losses <= allowed[None])[..., None], moves, 0).sum(0)


def with_a_sound_filter(
    objective: Objective, evaluate: Evaluator, end: Ascent, last: Evaluation
) -> Ascent:
    """Where a fit ended, moved if need be so that its filter is ok; or else marked as stalled.

    `evaluate` may be of fewer runs that stand for those of the `objective`. `last` is what it
    gave at the end.
    """
    theta, status = to_host((end.theta, end.status))
    converged, traced = status == Status.CONVERGED.value, is_traced(theta, status)
    if not objective.is_a_likelihood or not (traced or converged.any()):
        return end
    objective = evaluate.objective if objective.batches else objective  # they are dear to read
    is_judged = last.filter_ok is not None and evaluate.objective is objective
    if is_judged and (last.filter_ok | ~converged).all():
        return end
    check = evaluator_of(_Filtering(**fields_of(objective)))
    if not traced and (to_host(check(theta).point.accurate) | ~converged).all():
        return end
    xp = jnp if traced else np
    with np.errstate(all="ignore"):
        raised = _with_variances_raised(evaluate, theta)
    ok, mended = to_host(check.in_turn(xp.stack([theta, raised])).point.accurate)
    return end._replace(
        theta=xp.where((converged & ~ok & mended)[..., None], raised, theta),
        status=xp.where(converged & ~ok & ~mended, np.int32(Status.STALLED), status),
    )
