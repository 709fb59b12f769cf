"""Minimising a loss of any size with an optimiser whose tolerances are in nats.

The loss is weighed so that each true number counts for half a nat, as a Gaussian's squared error
does at the best variance. That weight is known only at the minimum, so the fit goes on in rounds
until its weight is that of where it ended.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend
from kfjax.data.arrays import namespace, to_host, to_jax
from kfjax.learning.branches import choose
from kfjax.learning.iteration import LOOSE_TOLERANCE, FitOptions
from kfjax.learning.lbfgs import Status, tolerances
from kfjax.learning.losses import LOG_DENSITY, TruthObjective
from kfjax.learning.objective import Objective
from kfjax.learning.result import Fit
from kfjax.learning.streaming import evaluator_of

_ROUNDS, _TRACED_ROUNDS = 8, 3
_STRIDE = 5.0  # in the logarithm of a variance


class Scored(NamedTuple):
    """An objective, with what turns its sums into means."""

    objective: TruthObjective
    steps: Any  # whose truth is known


def _weight(scored: Scored, loss: Any) -> Any:
    """For this mean `loss`."""
    xp, objective = jnp if is_traced(loss, scored) else np, scored.objective
    if objective.loss_name == LOG_DENSITY:
        return objective.series.dtype.type(1)
    with np.errstate(all="ignore"):
        weight = objective.count / (2 * scored.steps * xp.abs(loss))
    return xp.where(xp.isfinite(weight) & (weight > 0), weight, 1).astype(objective.count.dtype)


def _joined(earlier: Fit, later: Fit, wanted: Any) -> Fit:
    """Both rounds as one, if the later one was `wanted`."""
    names = "model", "params", "log_likelihood", "status"
    fields = choose(
        wanted, *({name: getattr(fit, name) for name in names} for fit in (later, earlier))
    )
    first, second, last = to_host((earlier.history, later.history[1:], earlier.log_likelihood))
    xp = jnp if is_traced(first, second, wanted) else np
    history = xp.concatenate([first, xp.where(wanted, second, last)])
    return amend(earlier, **fields, steps=earlier.steps + wanted * later.steps, history=history)


def _off_a_plateau(objective: Objective, margin: float) -> tuple[Any, Any]:
    """The best values that moving one variance far, or all, can reach, and whether those gain.

    Once a variance dwarfs another, the gains no longer move, and rounding hides which way is down.
    """
    scales = np.concatenate([part.log_scales() for part in objective.parts]) > 0
    zeros, axes = objective.zeros(), np.eye(len(scales))[scales]
    if not len(axes):
        return objective.starts, np.False_
    axes = np.vstack([axes, scales]) if len(axes) > 1 else axes
    far = -2 * np.log(np.finfo(zeros.dtype).eps)
    moves = np.concatenate([sign * np.arange(_STRIDE, far, _STRIDE) for sign in (1, -1)])
    thetas = (axes[:, None] * moves[None, :, None]).reshape(-1, len(zeros))
    thetas = np.vstack([zeros, thetas]).astype(zeros.dtype)
    point, values, _ = to_host(evaluator_of(objective, "tune").in_turn(thetas))
    xp = namespace(point.loss)
    best = xp.where(xp.isfinite(point.loss) & point.accurate, point.loss, xp.inf).argmin()
    noise = 16 * np.finfo(zeros.dtype).eps * xp.abs(point.loss[0])
    gains = point.loss[best] < point.loss[0] - xp.maximum(margin, noise)
    return jax.tree.map(lambda a: a[best * gains], values), gains


def fit_in_units(run: Callable[..., Fit], scored: Scored, options: FitOptions, loss: Any) -> Fit:
    """`run` on the objective, which starts at this `loss`. The result's likelihoods are losses."""
    margin = max(options.tolerance or 0, 2 * tolerances(scored.objective.series.dtype).at_best)
    margin = margin if options.polish else options.tolerance or LOOSE_TOLERANCE

    def weighed(objective: Objective, weight: Any) -> Objective:
        return amend(objective, weight=weight, penalty_weight=weight * scored.steps)

    def one_round(objective: Objective, weight: Any, **settings: Any) -> Fit:
        fit = run(weighed(objective, weight), **settings)
        totals = to_host((fit.log_likelihood, fit.history))
        with np.errstate(all="ignore"):
            loss, history = (-total / (weight * scored.steps) for total in totals)
        return amend(fit, log_likelihood=loss, history=history)

    def way_on(fit: Fit, weight: Any) -> tuple[Any, Any, Any]:
        """The objective and the weight of another round, and whether a minimum needs one."""
        objective, status = scored.objective.started_at(fit.params), to_host(fit.status)
        ended = (status == Status.CONVERGED.value) | (status == Status.STALLED.value)
        if scored.objective.loss_name == LOG_DENSITY or not (is_traced(ended) or ended):
            return objective, weight, np.False_
        right = _weight(scored, fit.log_likelihood)
        values, gains = _off_a_plateau(weighed(objective, right), margin)
        wanted = ended & (gains | (right > 2 * weight) | (right < weight / 2))
        return objective.started_at(values), choose(wanted, right, weight), wanted

    # An optimiser of the user's has taken its steps, and is only judged again.
    later = options._replace(optimizer=None, batch_size=None)
    fit = one_round(scored.objective, weight := _weight(scored, loss))
    objective, weight, wanted = way_on(fit, weight)
    for _ in range((_TRACED_ROUNDS if inside_transformation() else _ROUNDS) - 1):
        if not (is_traced(wanted) or wanted):
            break
        objective = objective if options.polish else objective.started_at(fit.params)
        settings = {"options": later if options.polish else later._replace(max_steps=0)}
        fit = _joined(fit, one_round(objective, weight, again=True, **settings), wanted)
        objective, weight, wanted = way_on(fit, weight)
    status = namespace(wanted).where(wanted, Status.STALLED.value, to_host(fit.status))
    numbers = {"log_likelihood": fit.log_likelihood, "history": fit.history}
    return amend(fit, **to_jax(numbers | {"status": status.astype(np.int32)}))
