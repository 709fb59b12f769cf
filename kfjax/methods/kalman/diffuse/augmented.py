"""The exact diffuse prior, as de Jong's augmented filter.

Write x[0] = m0 + E δ + (a proper part), with δ flat. Every mean is linear in δ, so the ordinary
mean half, run on the columns of E with no data, gives each estimate's response to it. The
innovations are then a least-squares problem for δ. This equals Durbin and Koopman's exact
recursions, and needs no second kind of update.

The least-squares problem is solved by orthogonalising its rows, never by normal equations, and
each column is held against its own rounding. So its rank depends on neither units nor origins.
Where columns fade into that rounding by degrees, as a long season's do on a short series, the rank
is in doubt: whatever may depend on a lost column is then infinite, and there is no likelihood.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.modes import entrywise, traced_once
from kfjax.core import tuning
from kfjax.core.linalg import (
    Factor,
    concatenate,
    diagonal,
    matmul,
    sum_rows,
    symmetrize,
    transpose,
    triangularize,
)
from kfjax.core.linalg.factors import identity_like, is_positive, row_numbers, safe_sqrt
from kfjax.core.linalg.gram_schmidt import factorize_root
from kfjax.methods.kalman import health
from kfjax.methods.kalman.linear.ends import after_own_end
from kfjax.methods.kalman.linear.forward import (
    Covariances,
    Means,
    finish_means,
    forward_means,
    judged_to_own_ends,
)
from kfjax.methods.kalman.problem import Data, StepData, System
from kfjax.methods.kalman.step import MeanUpdate, mean_step
from kfjax.methods.kalman.sweeps import shift, sweep, zero_unless
from kfjax.models.gaussian import (
    Unresolved,
    cancellation_limit,
    carry_loadings,
    unless_cancelled,
    with_infinities,
)

_FAINT = 0.25  # the power of eps from which a column's share of rounding shows it to be fading
_HANDED_ON = 4  # times the usual rounding, in the columns that an earlier piece hands on
_PREDICTED = "predicted_mean", "predicted_y", "innovation", "whitened", "weighted"


class StartEstimate(NamedTuple):
    """What the data so far say about δ."""

    root: Array  # of its covariance, the pseudo-inverse of their information
    unseen: Array  # columns that span the directions that they say nothing about
    unseen_error: Array  # a row: the rounding of each column, in standard deviations of δ
    orthonormalizer: Array  # `unseen` times this has orthonormal columns
    log_det: Array  # of the information, within the directions seen; NaN if those are in doubt

    def project(self, delta: Array) -> Array:
        """The part of `delta` that the data have seen."""
        basis = matmul(self.unseen, self.orthonormalizer)
        return matmul(-basis, matmul(transpose(basis), delta), delta)

    def solve(self, evidence: Array) -> Array:
        """The covariance times `evidence`, one root at a time."""
        return matmul(self.root, matmul(transpose(self.root), evidence))


class Response(NamedTuple):
    """How the filter answers to δ, and what all the data say of it."""

    means: Means
    design: Array  # the response of the standardised innovations
    noise: Array  # the rounding of each column of the design, up to each step
    readings: Array  # the rows of the design that are not zero, up to each step
    final: StartEstimate


class RunningEstimates(NamedTuple):
    """What is known of δ just before each step, and just after it."""

    before: StartEstimate
    after: StartEstimate


def _has_no_clear_rank(factor: Factor, noise: Array, readings: Array) -> Array:
    """Whether a column was lost that the readings could have held, and another is nearly lost."""
    rank, columns = (sum_rows((a > 0).astype(noise.dtype)) for a in (factor.weights, noise))
    shares = matmul(jnp.abs(factor.whitener), noise) * jnp.sqrt(factor.weights)
    is_faint = shares.max(-3, keepdims=True) > jnp.finfo(noise.dtype).eps ** _FAINT
    return is_faint & (rank < jnp.minimum(columns, readings))


@traced_once
def _estimate_start(columns: Array, noise: Array, readings: Array) -> StartEstimate:
    """The estimate of δ from so many `readings`: a root of its information, with this `noise`."""
    factor = factorize_root(columns, noise)
    in_doubt = _has_no_clear_rank(lax.stop_gradient(factor), noise, readings)
    root = transpose(factor.whitener * safe_sqrt(factor.weights))
    unseen = transpose(jnp.where(factor.weights == 0, factor.whitener, 0))
    error = jnp.where(in_doubt, 0, lax.stop_gradient(matmul(transpose(noise), jnp.abs(unseen))))
    std = jnp.linalg.norm(lax.stop_gradient(root), axis=-2, keepdims=True)
    negligible = jnp.abs(unseen) <= error * std
    unseen = jnp.where(negligible & (identity_like(unseen) == 0), 0, unseen)
    gram = factorize_root(transpose(unseen))
    orthonormalizer = transpose(gram.whitener * safe_sqrt(gram.weights))
    log_det = factor.log_det() + gram.log_det() + jnp.where(in_doubt, jnp.nan, 0)
    start = StartEstimate(root, unseen, error, orthonormalizer, log_det)
    return start._replace(root=start.project(root))


@traced_once
def _joined(root: Array, columns: Array) -> Array:
    return triangularize(concatenate([root, columns], -2))


def _is_a_large_kernel(design: Array) -> bool:
    """Whether this is a kernel with loops over the design, which cannot carry a whole series."""
    return entrywise.value and max(design.shape[-3:-1]) > tuning.FEW_STATES


def _root_by_stretches(design: Array) -> Array:
    """A root of the information in all steps. It takes in a stretch of them at a time."""
    sensors, size, lanes = design.shape[-3:]
    count = math.ceil(max(size, tuning.SHORTEST_STRETCH) / sensors)

    def step(carry: tuple[Array, Array, Array], rows: Array) -> tuple[tuple, None]:
        root, latest, waiting = carry
        latest, full = concatenate([rows, latest[:-sensors]], -3), waiting == count - 1
        root = loops.cond(full, lambda: _joined(root, transpose(latest)), lambda: root)
        return (root, latest, jnp.where(full, 0, waiting + 1)), None

    root, latest = (
        jnp.zeros((rows, size, lanes), design.dtype) for rows in (size, count * sensors)
    )
    (root, latest, waiting), _ = loops.scan(
        step, (root, latest, np.int32(0)), design, design.shape[0]
    )
    left = jnp.where(row_numbers(latest) < waiting * sensors, latest, 0)
    return concatenate([root, transpose(left)], -2)


def _from_all_steps(design: Array, noise: Array, readings: Array) -> StartEstimate:
    if _is_a_large_kernel(design):
        return _estimate_start(_root_by_stretches(design)[None], noise, readings)
    return _estimate_start(transpose(design.reshape(1, -1, *design.shape[-2:])), noise, readings)


def start_alone(system: System) -> Data:
    """The data for which a mean half gives its response to δ."""
    H = system.fields.H
    return Data(system.diffuse, StepData(jnp.zeros((1, H.shape[-3], 1, 1), H.dtype), None))


def _step_to_exact_zeros(predicted: Array, row: tuple) -> tuple[Array, MeanUpdate]:
    """`mean_step`, with a zero for each entry of the response that cancels."""
    coefficients, data = row
    F, H = coefficients[0].F, coefficients[0].H

    def cleaned(sums: Array, terms: Array) -> Array:
        return sums - lax.stop_gradient(sums - unless_cancelled(sums, _HANDED_ON * terms))

    read = cleaned(matmul(H, predicted), matmul(jnp.abs(H), jnp.abs(predicted)))
    change = mean_step(jnp.zeros_like(predicted), (coefficients, data._replace(y=-read)))[1]
    mean = cleaned(predicted + change.mean, jnp.abs(predicted))
    following = cleaned(matmul(F, mean), matmul(jnp.abs(F), jnp.abs(mean)))
    return following, change._replace(predicted_mean=predicted, predicted_y=read, mean=mean)


def _means_of_the_start(system: System, covariances: Covariances) -> Means:
    """The response to δ.

    The columns that an earlier piece hands on are rounded. What they leave where they should cancel
    would pass for a faint direction of its own.
    """
    data = start_alone(system)
    if not system.resumed:
        return forward_means(system, covariances, data)
    rows = (system.fields, covariances.steps), data.inputs
    found = sweep(_step_to_exact_zeros, data.m0[0], rows, system.steps, active=system.active)
    return finish_means(covariances, *found)


def diffuse_response(system: System, covariances: Covariances) -> Response:
    """The covariance half of the diffuse prior."""
    H, (whitener, weights) = system.fields.H, covariances.steps.factor
    means = _means_of_the_start(system, covariances)
    design = safe_sqrt(weights) * means.steps.whitened
    terms = matmul(jnp.abs(whitener), matmul(jnp.abs(H), jnp.abs(means.steps.predicted_mean)))
    squares = lax.stop_gradient(transpose(sum_rows(weights * terms * terms)))
    counts = jnp.cumsum((squares > 0).astype(H.dtype), 0)
    share = jnp.finfo(H.dtype).eps * (32 + 2 * jnp.sqrt(counts))
    share += system.resumed * _HANDED_ON * cancellation_limit(H)
    noise = share * jnp.sqrt(jnp.cumsum(squares, 0))
    readings = jnp.cumsum(sum_rows((design != 0).any(-2, keepdims=True).astype(H.dtype)), 0)
    final = _from_all_steps(design, noise[-1:], readings[-1:])
    return Response(means, design, noise, readings, final)


def response_to_own_ends(system: System, shared: Response, active: Array | None) -> Response:
    """The response, with what each run's own steps say of δ. Later means are left in."""
    if active is None:
        return shared
    A = shared.means
    design, *so_far = zero_unless(active, (shared.design, shared.noise, shared.readings))
    A = A._replace(next_mean=after_own_end(system, active, A.steps.predicted_mean, A.next_mean))
    final = _from_all_steps(design, *(a.max(0, keepdims=True) for a in so_far))
    return Response(A, design, so_far[0], so_far[1], final)


def running_estimates(system: System, response: Response) -> RunningEstimates:
    """The least-squares estimates of δ from the data up to each step."""
    columns = transpose(response.design)
    eye = identity_like(columns[0])
    if system.parallel:
        roots = lax.associative_scan(_joined, triangularize(columns))
    else:
        roots = sweep(lambda *both: (_joined(*both),) * 2, 0 * eye, columns, system.steps)[1]
    rows = roots, response.noise, response.readings
    if _is_a_large_kernel(response.design):
        after = sweep(lambda _, row: (None, _estimate_start(*row)), None, rows, system.steps)[1]
    else:
        after = _estimate_start(*rows)
    nothing = StartEstimate(0 * eye, eye, 0 * eye[:1], eye, 0 * eye[:1, :1])
    return RunningEstimates(shift(nothing, after), after)


class Exposure(NamedTuple):
    """How an estimate depends on δ."""

    seen: Array  # a root of the variance that δ adds
    unseen: Array  # its response to each direction that is still flat


def expose(start: StartEstimate, response: Array, size: Array) -> Exposure:
    """The exposure of an estimate whose `response` was computed from terms of this `size`."""
    seen = matmul(response, start.root)
    start, response, size, root = lax.stop_gradient((start, response, size, seen))
    part = matmul(response, start.unseen)
    terms = matmul(jnp.abs(size) + jnp.abs(response), jnp.abs(start.unseen))
    inherited = jnp.linalg.norm(root, axis=-2, keepdims=True) * start.unseen_error
    real = jnp.abs(part) > cancellation_limit(part) * terms + inherited
    return Exposure(seen, jnp.where(real, part, 0))


def add_start(
    cov: Array, start: StartEstimate, left: Exposure, right: Exposure | None = None
) -> tuple:
    """Add the uncertainty of δ to the covariance of two estimates; infinite where it is unseen.

    Also returns what `project` needs to tell which combinations are finite all the same.
    """
    finite = matmul(left.seen, transpose((right or left).seen), cov)
    finite = finite if right else symmetrize(finite)
    a, b = (matmul(side.unseen, start.orthonormalizer) for side in (left, right or left))
    return with_infinities(finite, a, b), Unresolved(finite, left.unseen)


def estimate_initial_state(
    covariances: Covariances, response: Response, means: Means
) -> tuple[Array, Means]:
    """The best δ, and the means of a filter that starts from it, with the diffuse likelihood."""
    weights, A = covariances.steps.factor.weights, response.means.steps
    basis = matmul(response.design, response.final.root)
    residuals, delta = safe_sqrt(weights) * means.steps.whitened, None
    for _ in range(2):  # the second pass mends what a large offset cost the first
        change = -matmul(transpose(basis), residuals).sum(0, keepdims=True)
        residuals = matmul(basis, change, residuals)
        delta = matmul(response.final.root, change, delta)
    assert delta is not None
    # From the residuals, not as a difference of two large sums of squares.
    total = (residuals**2).sum((0, 1), keepdims=True)
    total += covariances.steps.normalizer.sum(0, keepdims=True)
    proper = means.steps.log_likelihood[None]
    total = jnp.where(jnp.isfinite(proper), -(total + response.final.log_det) / 2, proper)
    steps = _moved(means.steps, A, delta, delta)._replace(log_likelihood=total)
    next_mean = matmul(response.means.next_mean, delta[0], means.next_mean)
    return delta, means._replace(steps=steps, next_mean=next_mean)


def _moved(steps: MeanUpdate, A: MeanUpdate, before: Array, after: Array) -> MeanUpdate:
    """`steps`, for δ at `before` in each prediction and at `after` in each update."""
    moved: Any = {k: matmul(getattr(A, k), before, getattr(steps, k)) for k in _PREDICTED}
    return steps._replace(mean=matmul(A.mean, after, steps.mean), **moved)


def _ended(steps: MeanUpdate, active: Array | None) -> MeanUpdate:
    """`steps`, without what δ moved after each run's end, which may have overflowed."""
    moved = {name: getattr(steps, name) for name in ("mean", *_PREDICTED)}
    return steps._replace(**zero_unless(active, moved))


def means_from_estimated_start(
    system: System, covariances: Covariances, response: Response, data: Data
) -> tuple[Array, Means]:
    """The best δ, and the judged means of a filter that starts from it."""
    means, active = forward_means(system, covariances, data), data.active
    corrections = zero_unless(active, covariances.steps)
    covariances = judged_to_own_ends(system, covariances, active)._replace(steps=corrections)
    response = response_to_own_ends(system, response, active)
    delta, means = estimate_initial_state(covariances, response, means)
    steps = _ended(means.steps, active)
    if health.is_single(delta):  # then the checks read the means, which δ has moved
        ahead = shift(means.next_mean, steps.predicted_mean, True)
        ends = steps.weighted, steps.mean, ahead, data.inputs
        rounding = health.rounding(
            system.fields.H, corrections.factor.weights, corrections.sensitivity, *ends
        )
        peaks = jax.tree.map(lambda a: a.max(0, keepdims=True), rounding)
        # The states that never move have no variance but δ's.
        variances = (response.final.root**2).sum(-2, keepdims=True)
        of_start = jnp.where(is_positive(variances), health.last_digit(delta, 1 / variances), 0)
        of_start = of_start.max(-3, keepdims=True)
        steps = steps._replace(
            rounding=peaks._replace(sensors=jnp.maximum(peaks.sensors, of_start))
        )
    else:
        gains = health.gain_rounding(corrections.sensitivity, steps.weighted, data.inputs)
        steps = steps._replace(rounding=steps.rounding._replace(gains=gains.max(0, keepdims=True)))
    return delta, finish_means(covariances, means.next_mean, steps)


def filtered_covariances(
    system: System, covariances: Covariances, response: Response, running: RunningEstimates
) -> Covariances:
    """The filter's covariances and gains in the diffuse limit."""
    steps, A, H, (before, after) = covariances.steps, response.means.steps, system.fields.H, running

    def widened(cov: Array, start: StartEstimate, response: Array, size: Array) -> tuple:
        return add_start(cov, start, expose(start, response, size))

    size = jnp.abs(A.predicted_mean)
    cov, unresolved = widened(steps.filtered.cov, after, A.mean, size)
    predicted_cov, unresolved_ahead = widened(steps.predicted_cov, before, A.predicted_mean, size)
    pull = after.solve(transpose(steps.factor.solve(A.innovation)))
    steps = steps._replace(
        predicted_cov=predicted_cov,
        innovation_cov=widened(
            steps.innovation_cov, before, A.predicted_y, matmul(jnp.abs(H), size)
        )[0],
        filtered=steps.filtered._replace(cov=cov),
        variances=None if steps.variances is None else diagonal(cov),
        gain=matmul(-A.mean, pull, steps.gain),
    )
    last = response.means.next_mean[None], matmul(jnp.abs(system.fields.F[-1:]), size[-1:])
    next_cov, flat = widened(covariances.next_cov[None], response.final, *last)
    # With orthonormal directions of δ, the likelihoods of two pieces add up to that of both.
    flat = Unresolved(flat.cov[0], carry_loadings(flat.loadings, response.final.orthonormalizer)[0])
    ahead = carry_loadings(unresolved_ahead.loadings, before.orthonormalizer)
    both = unresolved, unresolved_ahead._replace(loadings=ahead)
    return Covariances(steps, next_cov[0], covariances.ok, both, flat)


def running_departures(
    covariances: Covariances, response: Response, after: StartEstimate, delta: Array, means: Means
) -> Array:
    """Each step's estimate of δ less the last one, `delta`, whose residuals are small."""
    residuals = safe_sqrt(covariances.steps.factor.weights) * means.steps.whitened
    evidence = jnp.cumsum(matmul(-transpose(response.design), residuals), 0)
    return after.solve(evidence) + (after.project(delta) - delta)


def filtered_means(
    system: System,
    covariances: Covariances,
    response: Response,
    running: RunningEstimates,
    data: Data,
) -> Means:
    """The filter's means and log-likelihood in the diffuse limit."""
    delta, means = means_from_estimated_start(system, covariances, response, data)
    after = running_departures(covariances, response, running.after, delta, means)
    steps = _moved(means.steps, response.means.steps, shift(-delta[0], after), after)
    return means._replace(steps=_ended(steps, data.active))


def means_from_best_start(
    system: System, covariances: Covariances, response: Response | None, data: Data
) -> Means:
    """The forward means that a backward pass starts from, whether or not the prior is diffuse."""
    if response is None:
        return forward_means(system, covariances, data)
    return means_from_estimated_start(system, covariances, response, data)[1]
