"""What `tune` minimises: an estimator's loss against the truth, as an objective."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla.staging import stage_pure
from kfjax.core.linalg import diagonal, factorize, matmul, sum_rows
from kfjax.core.records import Record, amend, fields_of, static
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import namespace_for
from kfjax.data.axes import Field, PerRun, is_marked, value_of
from kfjax.data.series import Series
from kfjax.learning.lbfgs import tolerances
from kfjax.learning.objective import Objective
from kfjax.learning.structures import Family, Pattern
from kfjax.learning.truth import States
from kfjax.methods.kalman import health
from kfjax.methods.kalman.gaps import observed, observed_block
from kfjax.models.names import Names, with_names
from kfjax.models.spaces import VECTORS, Space
from kfjax.models.state_space import StateSpace
from kfjax.verbs.filter import filter
from kfjax.verbs.fixed_lag import fixed_lag
from kfjax.verbs.fixed_lead import fixed_lead
from kfjax.verbs.imm import imm
from kfjax.verbs.scoring import (
    asked_of_a_run,
    checked_values,
    of_each_run,
    read_estimate,
    take_states,
)
from kfjax.verbs.smooth import smooth

Data = tuple[Field | None, ...]  # y, u, the mask and x
Estimated = tuple[Any, Any, Any]  # the mean, the covariance and `ok`
SQUARED, LOG_DENSITY = LOSSES = "squared", "log_density"
_FREE_REACH = 5.0  # of the logarithm of a variance
# R's shape is held by a nat for so many true numbers, and by one nat at most.
_NUMBERS_FOR_A_NAT = 2000
_OWN_VERBS = (filter, fixed_lag, fixed_lead, imm, smooth)


class _Trial(NamedTuple):
    """The runs that an estimate is compared with, as `kfjax.verbs.scoring` reads them."""

    x: Any
    y: Any
    states: States
    space: Space = VECTORS


def _estimate(estimator: Callable[..., object], states: States, model: Any, data: Data) -> tuple:
    """The mean, covariance and `ok` of the compared states."""
    y, u, mask, x = map(value_of, data)
    inputs = {name: array for name, array in (("u", u), ("mask", mask)) if array is not None}
    size, result = model.state_size, estimator(model, y, **inputs)
    if states and len(states) == size and max(states) >= size:
        states = None  # they are places in a truth that has more
    mean, cov, ok = read_estimate(result, _Trial(x, y, states), size)
    if states and len(states) == size:  # all of them, in another order
        mean, cov = take_states(mean, cov, states)
    return mean, cov, jnp.broadcast_to(True if ok is None else ok, x.shape[:-2])


class _OwnEstimator(Record):
    """A verb of kfjax, which takes any number of runs and steps."""

    verb: Callable = static()
    keywords: tuple = static()
    states: States = static()

    def __call__(self, model: StateSpace, data: Data) -> tuple:
        verb = functools.partial(self.verb, **dict(self.keywords))
        return _estimate(verb, self.states, model, data)


def _for_each_run(function: Callable[..., PyTree], *arguments: PyTree) -> tuple:
    """`function` on batches of one run, so that one trace serves any number of them."""
    fields, outline = jax.tree.flatten(arguments, is_leaf=is_marked)
    per_run = {i: a.value[:, None] for i, a in enumerate(fields) if isinstance(a, PerRun)}

    def of_one(per_run: dict[int, Array]) -> tuple:
        placed = (amend(a, value=per_run[i]) if i in per_run else a for i, a in enumerate(fields))
        mean, cov, ok = function(*jax.tree.unflatten(outline, placed))
        cov = None if cov is None else jnp.broadcast_to(cov, (*mean.shape, cov.shape[-1]))[0]
        return mean[0], cov, ok[0]

    return jax.vmap(of_one)(per_run) if per_run else function(*arguments)


def _of_one_run(tree: PyTree) -> Any:
    def blank(field: Field) -> Any:
        array = value_of(field)
        shape = (1, *array.shape[1:]) if isinstance(field, PerRun) else array.shape
        array = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(array.dtype))
        return amend(field, value=array) if is_marked(field) else array

    return jax.tree.map(blank, tree, is_leaf=is_marked)


def _data_of(series: Series) -> tuple:
    return series.y, series.u, series.mask, series.truth


def _minus_log_density(error: Array, cov: Array | None, has_truth: Array, x: Array) -> Array:
    """Minus the log-density of the true states, less those that a diffuse start leaves open."""
    if cov is None or cov.shape[-1] != error.shape[-1]:
        raise ValueError(
            "loss is 'log_density', but estimator returns no whole covariance; expected an "
            "estimate that has one, or a pair (mean, cov)."
        )
    cov = jnp.broadcast_to(cov, (*error.shape, error.shape[-1]))[..., None].astype(error.dtype)
    error, has_truth, x = (a[..., None, None] for a in (error, has_truth, x))
    has_truth &= diagonal(cov) != jnp.inf
    factor = factorize(cov := observed_block(has_truth, cov))
    whitened, kept = matmul(factor.whitener, observed(has_truth, error)), factor.weights > 0
    exact_scale = jnp.where(kept, jnp.inf, jnp.sqrt(jnp.abs(lax.stop_gradient(diagonal(cov)))))
    squares = health.squared_innovations(whitened, factor.weights, x, exact_scale)
    constant = math.log(2 * math.pi) * sum_rows(kept.astype(error.dtype))
    return (constant + factor.log_det() + squares)[..., 0, 0, 0] / 2


def _excursion(part: Family, value: Array, start: AnyArray) -> Any:
    """Half the mean square of how far a parameter's log variances are beyond a free reach."""
    if not part.log_scales().any():
        return 0
    variances = (start > 0) & (part.positive_entries() if isinstance(part, Pattern) else True)
    now, first = (jnp.log(jnp.where(variances, a, 1)) for a in (value, start))
    beyond = jnp.maximum(jnp.abs(now - first) - _FREE_REACH, 0)
    return (beyond**2).sum() / (2 * jnp.maximum(variances.sum(), 1))


def _change_of_shape(R: Array, start: Array) -> Array:
    """How far the correlations of R, and the ratios of its variances, are from those at the start.

    It is half the sum of their squared changes, but grows only linearly for large ones.
    """
    noisy = jnp.diagonal(start) > 0
    now, first = (jnp.sqrt(jnp.where(noisy, jnp.diagonal(a), 1)) for a in (R, start))
    turned = R / jnp.outer(now, now) - start / jnp.outer(first, first)
    growth = 2 * jnp.log(now / first)
    changes = jnp.concatenate([turned.ravel(), growth - growth.mean()])
    return (jnp.sqrt(1 + changes**2) - 1).sum()


class TruthObjective(Objective, kw_only=True):
    """Each run's loss, summed over the steps that have a truth, stands for minus its likelihood.

    The optimiser's tolerances are in nats, so `weight` has to give a loss their size.
    """

    estimator: Any
    loss_name: str | None = static()
    loss_function: Any = None  # staged for one run, if it has no name
    space: Space = static(default=VECTORS)  # of the compared states
    count: Any = None  # of the true numbers, in all the data
    strict: Any = np.False_  # an estimate that is not ok has no loss, lest rounding pass for a gain
    anchor: Any = None  # the user's start

    is_a_likelihood = False

    @property
    def takes_any_length(self) -> bool:
        """A kernel for one length would write out each step of a short series, for minutes."""
        return isinstance(self.estimator, _OwnEstimator) and self.loss_function is None

    def terms(self, error: Array, has_truth: Array, trial: _Trial, estimate: Estimated) -> Array:
        """The loss of each run at each step, or at all, for an estimate's mean, cov and `ok`."""
        if self.loss_name == SQUARED:
            return (error * error).sum(-1)
        if self.loss_name == LOG_DENSITY:
            return _minus_log_density(error, estimate[1], has_truth, trial.x)
        runs = of_each_run(trial, *estimate, names=self.loss_function.keywords)
        values = checked_values("loss", jax.vmap(self.loss_function)(**runs), trial)
        return values.T if values.ndim > 1 else values[:, None]

    def log_likelihoods(self, model: StateSpace, series: Series) -> tuple[Array, Array]:
        """Minus each run's loss; and the same, NaN where its estimate cannot be trusted."""
        is_verb = isinstance(self.estimator, _OwnEstimator)
        call = self.estimator if is_verb else functools.partial(_for_each_run, self.estimator)
        mean, cov, ok = call(model, _data_of(series))
        truth, y = series.truth.value, series.y.value
        if truth.ndim == 2:
            mean, truth = mean[None], truth[None]
        cov = None if cov is None else jnp.expand_dims(cov, range(4 - cov.ndim))
        y = jnp.broadcast_to(y, (len(truth), *y.shape[-2:]))
        has_truth, mean = truth == truth, mean.astype(truth.dtype)
        trial = _Trial(jnp.where(has_truth, truth, mean), y, None, self.space)
        error = jnp.where(has_truth, self.space.minus(mean, trial.x, -1), 0)
        terms = self.terms(error, has_truth, trial, (mean, cov, ok))
        totals = -jnp.where(has_truth.any(-1), terms, 0).sum(-1).reshape(ok.shape)
        checked = totals + jnp.where(ok, 0, jnp.nan)
        return jnp.where(self.strict, checked, totals), checked

    def loss(self, values: PyTree, runs: Array | None = None) -> tuple[Array, tuple[Array, ...]]:
        """`Objective.loss`, with weak pulls along the directions in which no mean changes.

        Means do not change if all variances grow alike, and along such a level valley an optimiser
        drifts to overflow. So variances far from their start are drawn back, by less than counts.
        With several sensors, Q and R can also change shape together, so R's is weakly held.
        """
        loss, extras = super().loss(values, runs)
        if self.loss_name == LOG_DENSITY:
            return loss, extras
        strength = (self.penalty_weight > 0) * tolerances(self.series.dtype).at_best / 100
        excursions = map(_excursion, self.parts, *map(jax.tree.leaves, (values, self.anchor)))
        loss += strength * sum(excursions)
        both = self.build is None and {"Q", "R"} <= values.keys()
        if both and values["R"].ndim == 2 and len(values["R"]) > 1:
            held = _change_of_shape(values["R"], self.anchor["R"])
            nats = jnp.minimum(self.count / _NUMBERS_FOR_A_NAT, 1)
            loss += (self.penalty_weight > 0) * nats * held
        return loss.astype(self.series.dtype), extras

    def settings(self) -> dict[str, Any]:
        return {"loss": self.loss_name, "x, states or validation": float(self.count)}

    def observations(self) -> Any:
        """How many true numbers are known."""
        return self.count

    def compressed(self, evaluations: float | None = None) -> Objective:
        return self


def count_known(series: Series) -> Any:
    """How many true numbers are known, and at how many steps."""
    truth = series.truth.value
    xp, has_truth = namespace_for(truth), truth == truth
    return xp.stack([has_truth.sum(), has_truth.any(-1).sum()])


def _as_own_verb(estimator: Callable[..., object], states: States) -> _OwnEstimator | None:
    verb, keywords = estimator, {}
    if isinstance(estimator, functools.partial) and not estimator.args:
        verb, keywords = estimator.func, estimator.keywords
    plain = all(isinstance(a, int | str) for a in keywords.values()) and "parallel" not in keywords
    is_ours = plain and any(verb is ours for ours in _OWN_VERBS)
    return _OwnEstimator(verb, tuple(sorted(keywords.items())), states) if is_ours else None


class Scorer:
    """Makes an objective one of the truth. The user's functions are traced once for each length."""

    def __init__(self, estimator: Any, loss: Any, states: States, names: Names | None) -> None:
        self._estimator, self._loss, self._states, self._names = estimator, loss, states, names
        self._staged: dict[Any, dict[str, Any]] = {}

    def _stage_estimator(self, objective: Objective, data: Data) -> Any:
        estimator = self._estimator or (imm if objective.base._switches else filter)
        if verb := _as_own_verb(estimator, self._states):
            return verb

        def estimate(model: StateSpace, data: Data) -> tuple:
            return _estimate(estimator, self._states, with_names(model, self._names), data)

        model = _of_one_run(jax.eval_shape(objective.model, objective.starts))
        return _traced("estimator", estimate, model, data)

    def _stage_loss(self, y: Any, x: Any) -> dict[str, Any]:
        if isinstance(self._loss, str):
            return {"loss_name": self._loss}
        x, y = (jax.ShapeDtypeStruct(a.value.shape[-2:], x.value.dtype) for a in (x, y))
        cov = jax.ShapeDtypeStruct((*x.shape, x.shape[-1]), x.dtype)
        blanks = {name: {"y": y, "cov": cov}.get(name, x) for name in asked_of_a_run(self._loss)}
        function = _traced("loss", lambda **run: jnp.asarray(self._loss(**run)), **blanks)
        return {"loss_name": None, "loss_function": function}

    def __call__(self, objective: Objective) -> TruthObjective:
        """The objective of the truth on the data that `objective` holds."""
        data, size = _of_one_run(_data_of(objective.series)), objective.base.state_size
        shapes, outline = jax.tree.flatten(data)
        if (key := (outline, *shapes)) not in self._staged:
            states = self._states if max(self._states or [size]) < size else range(size)
            self._staged[key] = self._stage_loss(data[0], data[3]) | {
                "estimator": self._stage_estimator(objective, data),
                "space": objective.base._state_space.of_components(states or ()),
            }
        fields = {"anchor": objective.starts} | fields_of(objective) | self._staged[key]
        return TruthObjective(**fields)


def _traced(name: str, function: Callable[..., PyTree], *arguments: Any, **keywords: PyTree) -> Any:
    try:
        return stage_pure(name, function, *arguments, **keywords)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{name} cannot be differentiated, since it needs plain numbers; write it with "
            "jax.numpy, and with jnp.where for a choice."
        ) from error
