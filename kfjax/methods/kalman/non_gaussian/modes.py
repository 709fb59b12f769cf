"""Interacting multiple models: each mode takes the one step, and their beliefs are mixed between.

Modes are a leading axis of every matrix, over which the step broadcasts.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla.fusion import materialize
from kfjax.core.linalg import all_finite, symmetrize, transpose
from kfjax.core.types import PyTree
from kfjax.data.axes import map_fields, value_of
from kfjax.data.series import Series, steps_taken
from kfjax.methods.kalman import health
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.passes import Row, filter_step, predict_step, reduce_nonlinear
from kfjax.methods.kalman.problem import StepData, StepModel, layout_of, reduce_problem
from kfjax.methods.kalman.results import Mixture, ModeEstimate
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import covariance_step, mean_step, propagate
from kfjax.methods.kalman.sweeps import Total, at_step, sweep
from kfjax.methods.kalman.wide_start import start_of_modes
from kfjax.methods.types import Moments, Prior, StepIndex
from kfjax.models.canonical import canonical
from kfjax.models.spaces import Space
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import chain_of
from kfjax.runtime.batching.runs import map_runs

ModeRow = Row | tuple[StepModel, StepData]  # what a nonlinear or a linear mode reads at a step


def _logarithm(chances: Array) -> Array:
    """The logarithm, with a finite stand-in for log 0 so that no derivative is NaN."""
    least = -(float(jnp.finfo(chances.dtype).max) ** 0.5)
    none = jnp.abs(chances) < jnp.finfo(chances.dtype).tiny  # a GPU keeps subnormal numbers
    return jnp.where(none, least, jnp.log(jnp.where(none, 1, chances)))


def _normalize(logarithms: Array) -> tuple[Array, Array]:
    """Weights along the first axis that sum to one, and the logarithm of what they summed to."""
    peak = lax.stop_gradient(functools.reduce(jnp.maximum, logarithms))
    weights = jnp.exp(logarithms - peak[None])
    total = functools.reduce(operator.add, weights)
    return materialize(weights / total[None]), peak + jnp.log(total)


def _merge(weights: Array, x: Array, P: Array, space: Space) -> tuple[Array, Array]:
    """The mean and the covariance of a mixture along the first axis."""

    def average(terms: Array) -> Array:
        return materialize(functools.reduce(operator.add, weights * terms))

    if space.is_flat:
        mean = average(x)
        spread = x - mean[None]
    else:  # it is averaged about the likeliest mode
        origin = jnp.take_along_axis(x, jnp.argmax(weights, 0, keepdims=True), 0)
        offsets = space.minus(x, origin)
        shift = average(offsets)
        mean, spread = space.plus(origin[0], shift), offsets - shift[None]
    return mean, average(P + spread * transpose(spread))


def _stack(trees: Sequence[PyTree], axis: int = 0) -> Any:
    return jax.tree.map(lambda *arrays: jnp.stack(jnp.broadcast_arrays(*arrays), axis), *trees)


def _update(mode: StateSpace, method: Method, belief: Moments, row: ModeRow) -> tuple:
    """One mode's updated mean and covariance, the log-density of y, and its health checks."""
    if isinstance(row, Row):
        correction, updated = filter_step(mode, method, belief, row)[1][:2]
    else:
        correction = covariance_step(FactoredCov(belief[1]), row[0])[1]
        updated = mean_step(belief[0], ((row[0], correction), row[1]))[1]
    health_checks = correction.sensitivity, updated.rounding
    return updated.mean, correction.filtered.cov, updated.log_likelihood.term, health_checks


def _predict(mode: StateSpace, method: Method, belief: Moments, row: ModeRow) -> tuple:
    if isinstance(row, Row):
        return predict_step(mode, method, belief, row, belief[1])[0]
    return propagate(belief[0], belief[1], row[0].F, row[0].W, row[1].drift)


def _step(model: StateSpace, method: Method, state: tuple[Moments, Array], row: PyTree) -> tuple:
    (beliefs, log_prior), (rows, log_transition) = state, row

    def in_each_mode(take: Callable[..., PyTree], beliefs: Moments) -> tuple:
        if not isinstance(rows, list):
            return take(None, method, beliefs, rows)
        numbered = enumerate(zip(model._modes, rows, strict=True))
        return _stack(
            [take(mode, method, at_step(beliefs, i), of_mode) for i, (mode, of_mode) in numbered]
        )

    x, P, log_density, health_checks = in_each_mode(_update, beliefs)
    probabilities, total = _normalize(log_prior + log_density)
    log_posterior = log_prior + log_density - total[None]
    # Entry [i, j] weighs mode i's belief in the start of mode j's next step.
    weights, log_prior = _normalize(log_posterior[:, None] + log_transition[:, :, None, None])
    mixed = _merge(weights, x[:, None], P[:, None], model._state_space)
    estimate = _merge(probabilities, x, P, model._state_space)
    outputs = estimate, probabilities[:, 0], Total(total), health_checks
    return (in_each_mode(_predict, mixed), log_prior), outputs


def _prior_of_mode(prior: Mixture | Prior, index: int) -> dict[str, Any] | None:
    """One mode's m0 and P0 in a marked `Mixture`; any other prior is common to all modes."""
    if not isinstance(prior, Mixture):
        return prior
    fields = {"m0": prior.means, "P0": prior.covs}
    return {name: map_fields(lambda a: a[:, :, index], field) for name, field in fields.items()}


def _reduce_mode(
    mode: StateSpace, series: Series, prior: Prior, step: StepIndex
) -> tuple[tuple, Array, Any]:
    """A mode's prior, whether its covariances are valid, and the rows that its steps read."""
    if mode._has_f_and_h:
        problem = reduce_nonlinear(mode, series, prior, step)[1]
        return (problem.m0, problem.P0), problem.valid, problem.rows
    _, system, (m0, (y, drift, offset, _), _) = reduce_problem(mode, series, prior=prior)
    drift, offset = (
        jnp.zeros((1, 1, *like.shape[2:]), like.dtype) if a is None else a
        for a, like in ((drift, m0), (offset, y))
    )
    return (m0, system.P0), system.valid, (system.fields, StepData(y, drift, offset))


def run_modes(
    model: StateSpace, series: Series, method: Method, prior: Mixture | Prior = None
) -> tuple[ModeEstimate, Array]:
    """The estimate, and the log-likelihood as computed, whether or not rounding spoiled it."""
    transition, first = (_logarithm(canonical(a)) for a in chain_of(model, series.dtype))
    prior, first_step, sound = start_of_modes(model, series, prior), 0, True
    if isinstance(prior, Mixture):
        first_step, sound = value_of(prior.step), value_of(prior.ok)
        first = canonical(prior.log_probabilities, series.dtype)
    reduced = (
        _reduce_mode(mode, series, _prior_of_mode(prior, i), first_step)
        for i, mode in enumerate(model._modes)
    )
    priors, valid, rows = zip(*reduced, strict=True)
    linear = all(mode._has_transition_matrix for mode in model._modes)

    def work(
        priors: tuple[Moments, ...],
        valid: tuple[Array, ...],
        rows: PyTree,
        transition: Array,
        first: Array,
        active: Array | None,
    ) -> tuple:
        start = _stack(at_step(priors, 0)), first[0][:, None]
        rows = _stack(rows, 1) if linear else list(rows)
        step = functools.partial(_step, model, method)
        last, (estimate, chances, total, checks) = sweep(
            step, start, (rows, transition), series.steps, active=active
        )
        accurate, likely = (verdict.all(0) for verdict in health.verdict(*checks))
        total = jnp.where(_stack(valid)[:, 0].all(0), total[0], jnp.nan)
        ok = accurate & all_finite(total) & all_finite(last[0][0]).all(0)
        (x, P), logarithms = last
        following = x[:, :, 0], symmetrize(P), logarithms[:, 0]
        return *estimate, chances, following, ok, total, total + jnp.where(likely, 0, jnp.nan)

    layout = layout_of(model, series, max(model.state_size, model.observation_size), prior=prior)
    results = map_runs(
        layout, work, priors, valid, rows, transition, first, canonical(series.active)
    )
    mean, cov, chances, (means, covs, logarithms), *verdicts = results
    ok, total, checked = map(layout.scalars, verdicts)
    mean, chances = layout.vectors(mean), layout.vectors(chances)
    cov, means, covs = map(layout.each_run, (cov, means, covs))
    ok, step = ok & sound, jnp.full(ok.shape, first_step + steps_taken(series), jnp.int32)
    following = Mixture(means, covs, layout.vectors(logarithms), step, ok)
    return ModeEstimate(mean, cov, ok, chances, checked, next=following), total
