"""The two scales that `tune` has to find: that of its loss, and that of the model's error bars.

The loss is weighed so that each true number counts for half a nat, as a Gaussian's squared error
does at the best variance. That weight is known only at the minimum, so the fit goes on in rounds
until its weight is that of where it ended.

No mean moves if Q, R and P0 are multiplied alike, so a loss of the means leaves that factor to
chance. It is set so that the squared errors are on average as large as the variances. Blocks of a
model that have nothing to do with each other, such as the axes of a track, each have their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import diagonal
from kfjax.core.records import amend, fields_of, stored, with_fields
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace, namespace_for, to_host, to_jax
from kfjax.data.axes import Field, is_marked, value_of, with_marks_of
from kfjax.data.diagonals import Diagonal
from kfjax.data.fields import AXES
from kfjax.learning.driver import fitted_model
from kfjax.learning.iteration import LOOSE_TOLERANCE, FitOptions
from kfjax.learning.lbfgs import Status, tolerances
from kfjax.learning.losses import LOG_DENSITY, Estimated, TruthObjective
from kfjax.learning.objective import Objective
from kfjax.learning.point import choose
from kfjax.learning.posing import Posed
from kfjax.learning.result import Fit
from kfjax.learning.streaming import evaluator_of
from kfjax.learning.truth import States

_ROUNDS, _TRACED_ROUNDS = 8, 3
_STRIDE = 5.0  # in the logarithm of a variance
_NOISES = "Q", "R", "C"
# What scaling the blocks apart may cost, in nats a parameter: the gain from chance correlations.
_CHANCE_GAIN = 2.0

Blocks = dict[str, np.ndarray]  # for each axis of the model's fields, the block of each entry


class Scored(NamedTuple):
    """An objective, with what turns its sums into means."""

    objective: TruthObjective
    steps: Any  # whose truth is known


def _weight(scored: Scored, loss: AnyArray) -> Any:
    """The weight at which each true number counts for half a nat, given the mean `loss`."""
    xp, objective = namespace_for(loss, scored), scored.objective
    if objective.loss_name == LOG_DENSITY:
        return objective.series.dtype.type(1)
    with np.errstate(all="ignore"):
        weight = objective.count / (2 * scored.steps * xp.abs(loss))
    return xp.where(xp.isfinite(weight) & (weight > 0), weight, 1).astype(objective.count.dtype)


def _joined(earlier: Fit, later: Fit, wanted: AnyArray) -> Fit:
    names = "model", "params", "log_likelihood", "status"
    outcomes = ({name: getattr(fit, name) for name in names} for fit in (later, earlier))
    fields = choose(wanted, *outcomes)
    first, second, last = to_host((earlier.history, later.history[1:], earlier.log_likelihood))
    xp = namespace_for(first, second, wanted)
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
    point, values, *_ = to_host(evaluator_of(objective, "tune").in_turn(thetas))
    xp = namespace(point.loss)
    best = xp.where(xp.isfinite(point.loss) & point.accurate, point.loss, xp.inf).argmin()
    noise = 16 * np.finfo(zeros.dtype).eps * xp.abs(point.loss[0])
    gains = point.loss[best] < point.loss[0] - xp.maximum(margin, noise)
    return jax.tree.map(lambda a: a[best * gains], values), gains


def fit_in_units(run: Callable[..., Fit], scored: Scored, options: FitOptions, loss: Any) -> Fit:
    """`run` on the objective, which starts at this `loss`. The result's likelihoods are losses."""
    margin = max(options.tolerance or 0, 2 * tolerances(scored.objective.series.dtype).at_best)
    margin = margin if options.polish else options.tolerance or LOOSE_TOLERANCE

    def weighed(objective: Objective, weight: AnyArray) -> Objective:
        return amend(objective, weight=weight, penalty_weight=weight * scored.steps)

    def one_round(objective: Objective, weight: AnyArray, **settings: object) -> Fit:
        fit = run(weighed(objective, weight), **settings)
        totals = to_host((fit.log_likelihood, fit.history))
        with np.errstate(all="ignore"):
            loss, history = (-total / (weight * scored.steps) for total in totals)
        return amend(fit, log_likelihood=loss, history=history)

    def way_on(fit: Fit, weight: AnyArray) -> tuple[Any, Any, Any]:
        """The objective and the weight of another round, and whether a minimum needs one."""
        objective, status = scored.objective.started_at(fit.params), to_host(fit.status)
        ended = (status == Status.CONVERGED.value) | (status == Status.STALLED.value)
        if scored.objective.loss_name == LOG_DENSITY or not (is_traced(ended) or ended):
            return objective, weight, np.False_
        fitting_weight = _weight(scored, fit.log_likelihood)
        values, gains = _off_a_plateau(weighed(objective, fitting_weight), margin)
        wanted = ended & (gains | (fitting_weight > 2 * weight) | (fitting_weight < weight / 2))
        return objective.started_at(values), choose(wanted, fitting_weight, weight), wanted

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


class _Ratios(TruthObjective, kw_only=True):
    """Sums each compared state's squared error over its variance, and 1, by two rows of weights."""

    emphasis: Any

    def terms(self, error: Array, has_truth: Array, trial: object, estimate: Estimated) -> Array:
        if (cov := estimate[1]) is None:
            return jnp.zeros(error.shape[:-1], error.dtype)
        variances = cov[..., 0] if cov.shape[-1] == 1 else diagonal(cov[..., None])[..., 0, 0]
        usable = has_truth & (variances > 0) & (variances < jnp.inf)
        of_ratio, of_one = self.emphasis[:, None, None]
        terms = jnp.where(usable, of_ratio * error**2 / variances + of_one, 0)
        return lax.stop_gradient(terms.sum(-1).astype(error.dtype))


def _has_a_free_scale(objective: TruthObjective) -> bool:
    """Whether all of the noise may be learned, by a loss that need not tell its size."""
    if objective.loss_name == LOG_DENSITY or objective.penalty is not None:
        return False
    if objective.build is not None or objective.base._switches:
        return objective.build is not None
    fixed = [stored(objective.base, name) for name in _NOISES if name not in objective.structures]
    return not any(is_traced(a) or np.any(a) for a in to_host(jax.tree.leaves(fixed)))


def _independent_blocks(objective: TruthObjective) -> Blocks | None:
    """The block of each state, sensor and noise of a linear model; None if there is one block."""
    from scipy.sparse.csgraph import connected_components  # which is slow to import

    if objective.build is not None or not (model := objective.base)._is_linear or is_traced(model):
        return None
    sizes = {"n": model.state_size, "m": model.observation_size, "q": value_of(model.Q).shape[-1]}
    ends = np.cumsum(list(sizes.values()))
    places = {axis: slice(end - sizes[axis], end) for axis, end in zip(sizes, ends, strict=True)}
    ties = np.zeros((ends[-1], ends[-1]), bool)
    for name in ("F", "A", "G", "H", "P0", *_NOISES):
        if (field := getattr(model, name, None)) is not None:
            entries = np.asarray(value_of(field)) != 0
            block = tuple(places[axis] for axis in AXES[name])
            ties[block] |= entries.reshape(-1, *entries.shape[-2:]).any(0)
    count, numbers = connected_components(ties, directed=False)
    return {axis: numbers[place] for axis, place in places.items()} if count > 1 else None


def _total(objective: Objective) -> Any:
    """The sum of the loss at its start; NaN unless the estimates are ok."""
    point = to_host(evaluator_of(objective, "tune")(objective.zeros()).point)
    return namespace(point.loss).where(point.accurate, -point.log_likelihood, np.nan)


def _sums(objective: TruthObjective, chosen: np.ndarray) -> list:
    """The sum of the `chosen` states' squared errors over their variances, and their number."""

    def total(row: np.ndarray) -> Any:
        def measuring(part: TruthObjective, _: np.ndarray) -> _Ratios:
            emphasis = np.outer(row, chosen).astype(objective.series.dtype)
            changes: dict[str, Any] = {"emphasis": emphasis, "strict": np.False_}
            return _Ratios(**fields_of(part) | changes)

        return _total(objective.on_each_batch(measuring))

    return list(map(total, np.eye(2)))


def _scaled_field(name: str, field: Field, factors: AnyArray, blocks: Blocks | None) -> Any:
    def scaled(leaf: Field) -> Any:
        array, factor = value_of(leaf), factors
        if blocks is not None:
            rows, columns = (factors[blocks[axis]] for axis in AXES[name])
            factor = rows if isinstance(field, Diagonal) else (rows[:, None] * columns[None]) ** 0.5
            factor = factor.reshape((1,) * (array.ndim - factor.ndim) + factor.shape)
        return with_marks_of(leaf, to_jax((array * factor).astype(array.dtype)))

    return jax.tree.map(scaled, to_host(field), is_leaf=is_marked)


def _scaled(posed: Posed, factors: AnyArray, blocks: Blocks | None) -> Posed:
    """The problem that starts with all variances times one factor, or one for each block."""
    objective = posed.objective
    if objective.build is not None:
        rates = np.where(posed.scales.added, 0, posed.scales.rates)
        theta = objective.zeros() + rates * namespace(factors).log(factors)
        values = objective.values(theta.astype(objective.series.dtype))
        return posed._replace(objective=objective.started_at(values))
    values = {
        name: _scaled_field(name, value, factors, blocks) if name in (*_NOISES, "P0") else value
        for name, value in objective.starts.items()
    }
    base, start = (
        with_fields(model, P0=_scaled_field("P0", stored(model, "P0"), factors, blocks))
        for model in (objective.base, posed.start)
    )
    return posed._replace(objective=amend(objective.started_at(values), base=base), start=start)


def calibrated(fit: Fit, posed: Posed, states: States) -> Fit:
    """`fit`, at the scale of its errors in the compared `states`, if its loss allows that."""
    objective: Any = posed.objective.started_at(fit.params)
    if not (np.any(posed.scales.rates) and _has_a_free_scale(objective)):
        return fit
    posed = posed._replace(objective=objective)
    dtype, size = objective.series.dtype, fit.model.state_size
    compared = np.array(states if states and max(states) < size else range(size))
    before, (count, loss) = _total(objective), to_host((objective.count, fit.log_likelihood))

    def tried(factors: AnyArray, blocks: Blocks | None, allowed: float) -> tuple[Any, Any]:
        """The loss with these factors as a share of that without, and whether it is low enough."""
        share = _total(_scaled(posed, factors, blocks).objective) / before
        return share, abs(share - 1) <= 2 * allowed / count + 32 * np.finfo(dtype).eps

    with np.errstate(all="ignore"):
        squares, number = _sums(objective, np.ones(len(compared)))
        factors, blocks = squares / number, None
        share, harmless = tried(factors, None, tolerances(dtype).at_best)
        if is_traced(harmless):
            factors, share = (jnp.where(harmless, a, 1) for a in (factors, share))
        elif not harmless:
            return fit
        elif apart := _independent_blocks(objective):
            by_block = np.full(1 + max(a.max() for a in apart.values()), factors)
            for block in np.unique(owners := apart["n"][compared]):
                squares, number = _sums(objective, owners == block)
                by_block[block] = squares / number if squares > 0 else factors
            if (attempt := tried(by_block, apart, _CHANCE_GAIN * fit.parameter_count))[1]:
                factors, blocks, share = by_block, apart, attempt[0]
    final = _scaled(posed, factors, blocks)
    values = to_jax(final.objective.starts)
    model = fitted_model(evaluator_of(final.objective, "tune"), final.start, values)
    return amend(fit, model=model, params=values, log_likelihood=to_jax(loss * share))
