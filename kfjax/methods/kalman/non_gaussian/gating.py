"""Outliers. A first pass weighs each step by its innovation; any estimator then takes the weights.

A step of weight w has the noise R / w, and one of weight 0 is a gap. The likelihood is the product
of a heavy-tailed density of each innovation. With d² its NIS over k sensors, that is Student's t
for a soft gate. For a hard one it is the Gaussian, with d² replaced beyond the threshold c by ``c +
(k + 1) log(d² / c)``. That tail has a finite mass, so shrinking S to reject everything loses.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from kfjax.core.linalg import concatenate, diagonal, sum_rows, transpose, triangularize
from kfjax.core.linalg.factors import row_numbers, safe_sqrt
from kfjax.core.options import Gate, Options
from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.data.axes import Field, map_fields, marked
from kfjax.data.series import Series
from kfjax.methods.kalman import health
from kfjax.methods.kalman.linear.forward import prior_cov
from kfjax.methods.kalman.nonlinear.passes import Row, filter_step, reduce_nonlinear
from kfjax.methods.kalman.problem import StepData, reduce_problem
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import Correction, MeanUpdate, covariance_step, mean_step
from kfjax.methods.kalman.sweeps import Total, at_step, sweep
from kfjax.methods.types import Moments, Prior, StepIndex
from kfjax.models.canonical import canonical
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.batching.runs import map_runs

_OUTLIER = 0.05  # a weight below this


class InnovationStats(NamedTuple):
    """An innovation's Gaussian density, in parts: ``exp(−(normalizer + nis) / 2)``."""

    nis: Array
    degrees: Array
    normalizer: Array


class Gating(NamedTuple):
    """What a gate's first pass found, in the shapes of a result."""

    weights: Any = None
    excess: Any = None  # of the log-likelihood, over the Gaussian one of the weighted data
    resisted: Any = True  # no outlier came through a sensor that has no noise to inflate

    def total(self, log_likelihood: Array) -> Array:
        """The log-likelihood under the gate."""
        return log_likelihood if self.excess is None else log_likelihood + self.excess

    def annotate(self, result: Any) -> Any:
        """An estimate, with what the gate did."""
        if self.weights is None:
            return result
        if hasattr(result, "log_likelihood"):
            result = amend(result, log_likelihood=self.total(result.log_likelihood))
        ok = result.ok & jnp.isfinite(self.excess) & self.resisted
        return amend(result, weights=self.weights, ok=ok)


def _innovation_stats(correction: Correction, updated: MeanUpdate, y: Array) -> InnovationStats:
    weights = correction.factor.weights
    nis = health.squared_innovations(updated.whitened, weights, y, correction.exact_scale)
    return InnovationStats(nis, sum_rows((weights > 0).astype(nis.dtype)), correction.normalizer)


def _by_degrees(function: Callable[[int], float], degrees: Array, most: int) -> Array:
    """`function` of a count of sensors, looked up; 0 for none."""
    values = jnp.zeros_like(degrees)
    for count in range(1, most + 1):
        values = jnp.where(degrees == count, float(function(count)), values)
    return values


def _weigh(
    gate: Gate, stats: InnovationStats, sensors: int, rejected: Array | None
) -> tuple[Array, Array]:
    """The step's weight, and the log-density of its innovation."""
    nis, k, normalizer = stats
    if (df := gate.df) is not None:

        def constant(k: int) -> float:
            return math.lgamma((df + k) / 2) - math.lgamma(df / 2) + k / 2 * math.log(2 / df)

        density = _by_degrees(constant, k, sensors) - (df + k) * jnp.log1p(nis / df) / 2
        return (df + k) / (df + nis), density - normalizer / 2
    tail = 1 - (gate.probability or 0)
    threshold = _by_degrees(lambda k: min(special.chdtri(k, tail), 1e30), k, sensors)
    beyond = (k > 0) & (nis > threshold)
    rejected = beyond if rejected is None else rejected
    tailed = beyond & rejected
    ratio = jnp.where(tailed, nis, 1) / jnp.where(tailed, threshold, 1)
    squares = jnp.where(tailed, threshold + (k + 1) * jnp.log(ratio), nis)
    return 1 - rejected.astype(nis.dtype), -(normalizer + squares) / 2


def _weighted(gate: Gate, sensors: Any, weight: Array) -> Any:
    """The sensors' fields, with R divided by a soft `weight`, or masked by a hard one."""
    if gate.df is not None:
        root = getattr(sensors, "R_root", None)
        roots = {} if root is None else {"R_root": root / jnp.sqrt(lax.stop_gradient(weight))}
        return sensors._replace(R=sensors.R / weight, **roots)
    return sensors._replace(
        mask=(weight > 0) if sensors.mask is None else sensors.mask & (weight > 0)
    )


def _with_flat_start(
    root: Array, whitened: Array, weights: Array, proper: InnovationStats
) -> tuple:
    """The start's information after a step, and the step's NIS, under a diffuse prior.

    The NIS is what the step adds to the residual of the start's regression. `root` is that of the
    information, with a last row for the data.
    """
    joined = concatenate([root, transpose(safe_sqrt(weights) * whitened)], -2)
    size, start = len(root) - 1, row_numbers(root) < len(root) - 1
    lengths = jnp.sqrt((lax.stop_gradient(joined) ** 2).sum(-2, keepdims=True))
    grown = triangularize(joined, 64 * jnp.finfo(root.dtype).eps * lengths * start)
    pivots = [diagonal(factor)[:size] for factor in (grown, root)]
    ranks = [sum_rows((a > 0).astype(a.dtype)) for a in pivots]
    logs = [sum_rows(jnp.log(jnp.where(a > 0, a, 1))) for a in pivots]
    degrees = proper.degrees - (ranks[0] - ranks[1])
    nis = jnp.where(degrees > 0, grown[size:, size:] ** 2, 0)
    normalizer = proper.normalizer + 2 * (logs[0] - logs[1])
    return grown * start.swapaxes(0, 1), InnovationStats(nis, degrees, normalizer)


class _Belief(NamedTuple):
    """What the linear pass carries."""

    cov: FactoredCov
    mean: Array
    flat: tuple[Array, Array] | None  # the response to a diffuse start, and its information's root


def _linear_step(
    gate: Gate, state: _Belief, row: PyTree, weight: Array | None
) -> tuple[_Belief, InnovationStats]:
    (factored, x, flat), (fields, inputs, uncoupled) = state, row
    if weight is not None:
        fields = _weighted(gate, fields, weight)
    if weight is not None and uncoupled is not None:  # what y says of w shrinks with its weight
        (F, W, W_root, drift), share = uncoupled, safe_sqrt(weight)
        noise = jax.tree.map(
            functools.partial(jnp.where, weight > 0), (fields.W, fields.W_root), (W, W_root)
        )
        fields = fields._replace(F=F + share * (fields.F - F), W=noise[0], W_root=noise[1])
        drift = 0 if drift is None else drift
        inputs = inputs._replace(drift=drift + share * (inputs.drift - drift))
    factored, correction = covariance_step(factored, fields)
    x, updated = mean_step(x, ((fields, correction), inputs))
    stats = _innovation_stats(correction, updated, inputs.y)
    if flat is None:
        return _Belief(factored, x, None), stats
    A, response = mean_step(
        flat[0], ((fields, correction), StepData(jnp.zeros_like(inputs.y), None))
    )
    whitened = concatenate([response.whitened, updated.whitened], -2)
    root, stats = _with_flat_start(flat[1], whitened, correction.factor.weights, stats)
    return _Belief(factored, x, (A, root)), stats


def _linear_pass(
    model: StateSpace, series: Series, options: Options, prior: Prior, gain: Field | None
) -> tuple:
    settings: dict[str, Any] = {"prior": prior, "gain": gain, "form": options.form}
    layout, system, data = reduce_problem(model, series, **settings)
    uncoupled, flat = None, None
    if model._has_correlated_noise:
        _, plain, inputs = reduce_problem(amend(model, C=None), series, **settings)
        uncoupled = plain.fields.F, plain.fields.W, plain.fields.W_root, inputs.inputs.drift
    if (E := system.diffuse) is not None:
        flat = E, jnp.zeros((1, 1, E.shape[-2] + 1, E.shape[-2] + 1, 1), E.dtype)
    start, rows = _Belief(prior_cov(system), data.m0, flat), (system.fields, data.inputs, uncoupled)
    return layout, _linear_step, start, rows


def _nonlinear_pass(
    model: StateSpace, series: Series, options: Options, prior: Prior, first: StepIndex
) -> tuple:
    def take(
        gate: Gate, belief: Moments, row: Row, weight: Array | None
    ) -> tuple[tuple, InnovationStats]:
        row = row if weight is None else _weighted(gate, row, weight)
        following, (correction, updated, *_) = filter_step(model, options.method, belief, row)
        return following, _innovation_stats(correction, updated, row.y)

    layout, problem = reduce_nonlinear(model, series, prior, first)
    return layout, take, (problem.m0, problem.P0), problem.rows


def first_pass(
    model: StateSpace,
    series: Series,
    options: Options,
    prior: Prior,
    gain: Field | None = None,
    first_step: StepIndex = 0,
) -> tuple[Gating, Array]:
    """The gate's weights, and each step's NIS. Without a gate, all weights are 1."""
    gate, sensors = options.gate or Gate(probability=1.0), series.y.value.shape[-1]
    if options.method is None:
        layout, take, start, rows = _linear_pass(model, series, options, prior, gain)
    else:
        layout, take, start, rows = _nonlinear_pass(model, series, options, prior, first_step)

    def step(state: PyTree, row: PyTree) -> tuple[tuple, tuple]:
        fields = row[0] if options.method else row[0][0]
        stats = take(gate, state, row[0], None)[1]
        weight, density = _weigh(gate, stats, sensors, row[1])
        state, weighted = take(gate, state, row[0], weight)
        excess = density + (weighted.normalizer + weighted.nis) / 2
        excess = excess if gate.df else jnp.where(weight == 0, excess, 0)
        exact = ~fields.has_noise if fields.mask is None else fields.mask & ~fields.has_noise
        followed = sum_rows(exact.astype(weight.dtype)) * (weight < _OUTLIER) * bool(gate.df)
        return state, (weight, stats.nis, Total(excess), Total(followed))

    def work(start: PyTree, rows: PyTree, active: Array | None) -> tuple:
        return sweep(step, at_step(start, 0), rows, series.steps, active=active)[1]

    parts = start, (rows, canonical(series.rejected)), canonical(series.active)
    weights, nis, excess, followed = map_runs(layout, work, *parts)
    weights, nis = (layout.each_run(a[..., 0, 0]) for a in (weights, nis))
    return Gating(weights, layout.scalars(excess), layout.scalars(followed) == 0), nis


def with_weights(
    model: StateSpace, series: Series, weights: Array, soft: bool
) -> tuple[Any, Series]:
    """The ordinary problem whose steps count for these `weights`."""
    field = marked(weights[..., None], weights.ndim > 1, True)
    structure = execution_of(series).structure._replace(sensors=None)
    series = planned(amend(series, rejected=None), structure=structure)
    if not soft:
        mask = series.mask or np.ones(series.y.value.shape[-1], bool)
        return model, amend(series, mask=map_fields(lambda seen, w: seen & (w > 0), mask, field))

    def divided(name: str, power: float) -> Any:
        def divide(noise: Array, w: Array) -> Array:
            return noise / jnp.where(w > 0, w, 1)[..., None] ** power

        return map_fields(divide, getattr(model, name), field)

    correlated = {} if not model._has_correlated_noise else {"C": divided("C", 0.5)}
    return amend(model, R=divided("R", 1), **correlated), series


def apply_gate(
    model: StateSpace, series: Series, options: Options, prior: Prior = None, *rest: Any
) -> tuple[Any, Series, Gating]:
    """The ordinary problem that the gate leaves, if there is a gate. See `first_pass`."""
    if options.gate is None:
        return model, series, Gating()
    gating = first_pass(model, series, options, prior, *rest)[0]
    return *with_weights(model, series, gating.weights, options.gate.df is not None), gating


def gated(estimator: Callable[..., Estimate]) -> Callable:
    """`estimator(model, series, ..., options=)`, on the data that its gate leaves."""

    @functools.wraps(estimator)
    def behind_the_gate(
        model: StateSpace, series: Series, *others: object, options: Options, **rest: object
    ) -> Any:
        model, series, gating = apply_gate(model, series, options)
        ordinary = options._replace(gate=None)
        return gating.annotate(estimator(model, series, *others, options=ordinary, **rest))

    return behind_the_gate
