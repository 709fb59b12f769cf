"""Checks on a step: whether rounding, or data that cannot be, have spoiled its numbers.

Rounding spoils a variance when it is what is left of much larger terms, and a mean when its last
digit is comparable to its standard deviation. Both are measured in the computation, as ratios, so
the verdict is the same in any units and under `jit`. ``docs/precision.md`` has the calibration.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.linalg import (
    Factor,
    Matrix,
    concatenate,
    diagonal,
    fold_rows,
    matmul,
    sum_rows,
    transpose,
)
from kfjax.core.linalg.factors import is_positive, row_numbers
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.kalman.problem import StepData, StepModel
from kfjax.methods.kalman.sweeps import Peak, Total, shift

# The most that is let pass: of a variance, relative; of a mean, in standard deviations.
VARIANCE_LIMIT, MEAN_LIMIT = 0.03, 0.1
# A likelihood sees only the innovations, and stays good for longer.
_LIKELIHOOD_VARIANCE_LIMIT, _LIKELIHOOD_MEAN_LIMIT = 0.25, 0.2
_FLOAT64_MARGIN = 100  # stands in for the checks on the states
# How much of the rounding in the variance of a sum of states is found to show in the results.
_SUM_SHARE, _LIKELIHOOD_SUM_SHARE = 0.5, 0.1
# Standard deviations of an innovation, beyond which rounding from other steps counts against it.
_CONTRADICTION = 300.0
_RECURRING_SHARE = 0.5  # of an error that recurs, against the innovations of other steps
_ROOT_MARGIN = 10  # where states grow, roots are found to lose more than two steps' ratios show


class Sensitivity(NamedTuple):
    """How a step answers to rounding, as far as the covariance half can tell."""

    variance_error: Array  # relative, of the worst variance
    prediction_error: Array  # the same once process noise is added, which is all a likelihood sees
    handed_on: Any = None  # the part of `variance_error` that later steps inherit
    compounded_error: Any = None  # that, with what they make of it
    gain_error: Any = None  # squared, in a mean's standard deviations, for a unit of each S⁻¹ ν
    residual_error: Any = None  # the same for a residual that collapsing has taken out
    own_variances: Any = None  # of each innovation given the others; 0 if no mean depends on P
    renewal: Any = None  # the share of each predicted variance that this step's noise brought
    state_weights: Any = None  # inverse variances of the prediction; 0 for a state without noise
    weighed: Any = None  # 1 for a state that has such a weight, and else 0
    noise_weights: Any = None  # inverse variances of the sensors; 0 for an exact or a missing one


class Rounding(NamedTuple):
    """The squared rounding of means, over the variance of each thing that it disturbs."""

    states: Any
    sensors: Any
    innovations: Any
    # Two rows: their error times the innovation, which may be far larger than the model expects;
    # and that innovation by itself.
    gains: Any


def _product(a: Array, b: Array) -> Array:
    return (Matrix(a) @ Matrix(b)).array


def _inverse(variances: Array, wanted: Array) -> Array:
    return jnp.where(wanted & is_positive(variances), 1 / variances, 0)


def _largest(a: Array) -> Array:
    return fold_rows(jnp.maximum, a)


def innovation_scale(P: Array, model: StepModel) -> Array:
    """The size of the terms in each innovation variance, against which a pivot counts as zero."""
    terms = Matrix(model.H**2) @ Matrix(diagonal(P)) + Matrix(diagonal(model.R))
    return lax.stop_gradient(observed(model.mask, terms.array))


def judge_sensors(factor: Factor, scale: Array, model: StepModel) -> tuple[Array, Array]:
    """``log det(2π S)``, NaN if a sensor was lost in rounding; and the scale of each exact one."""
    dropped = factor.weights == 0
    exact = dropped if model.mask is None else dropped & model.mask
    constants = jnp.where(
        exact & model.has_noise, jnp.nan, jnp.where(dropped, 0, math.log(2 * math.pi))
    )
    normalizer = factor.log_det() + sum_rows(constants.astype(scale.dtype))
    return normalizer, jnp.where(exact, jnp.sqrt(jnp.abs(scale)), jnp.inf)


def variance_error(
    terms: Array, variances: Array, model: StepModel, by_roots: Array | bool = False
) -> Array:
    """The worst relative rounding error of `variances` that are sums of `terms`.

    With an exact sensor a variance may truly vanish, so it is held against its process noise.
    Any other that has come out negative is lost.
    """
    noise = diagonal(model.W)
    has_noise = fold_rows(jnp.logical_and, model.has_noise)
    floor = jnp.where(has_noise, 0, jnp.where(noise > 0, noise, jnp.inf))
    # As a product, so that all checks of the same variances share one division.
    weights = 1 / jnp.maximum(variances, jnp.maximum(floor, jnp.finfo(terms.dtype).tiny))
    ratio = _largest(jnp.where(is_positive(terms), terms * weights, 0))
    return jnp.finfo(terms.dtype).eps * jnp.where(by_roots, jnp.sqrt(ratio), ratio)


def weigh_states(before: Array, ahead: Array, fresh: Array) -> tuple[Array, Array, Array]:
    """`renewal`, `state_weights` and `weighed`, of variances that a step gave `fresh` noise.

    A state that only its dynamics move is as good as a deterministic computation can be.
    """
    weights = _inverse(ahead, fresh > 1e-3 * jnp.abs(ahead - before))
    return jnp.minimum(fresh * weights, 1), weights, (weights > 0).astype(weights.dtype)


def last_digit(values: Array, weights: Array) -> Array:
    """The squared rounding of `values`, times the inverse of the variance to hold it against."""
    error = jnp.finfo(values.dtype).eps * lax.stop_gradient(values)
    return (error * lax.stop_gradient(weights)) * error


def accumulated(peaks: Array, renewal: Array, weighed: Array) -> Array:
    """The worst state's `last_digit`, over as many steps as it takes fresh noise to replace one."""
    return _largest(peaks * jnp.maximum(weighed.sum(0) / (1 + renewal.sum(0)), 1))


def is_single(array: Array) -> bool:
    """Whether `array` is in float32. In float64 only the cheaper checks are made."""
    return array.dtype.itemsize <= 4


def _column_sums(a: Array) -> Array:
    return transpose(sum_rows(a))


def _handed_on(
    model: StepModel, error: Array, terms: Array, after: Array, next_cov: Array
) -> tuple[Array, Array, Array, Array]:
    """The relative error of the variances `after` an update, and of the next; and those compounded.

    An update that cancels digits does so in a covariance which may have lost as many before. That
    recurs at every step where F makes states grow. Under a vague prior it passes, once F no longer
    spreads a large variance over the others. `error` is that of the innovations' variances.
    """
    eps, by_roots, squares = jnp.finfo(error.dtype).eps, model.W_root is not None, model.F**2
    rows = row_numbers(squares)
    crossing = jnp.where(rows == rows.swapaxes(-3, -2), 0, squares)
    felt = _column_sums(crossing) + _column_sums(model.H**2) > 0  # by another state, or a sensor

    def lost(terms: Array, variances: Array) -> Array:
        return variance_error(jnp.where(felt, terms, 0), variances, model, by_roots)

    error = jnp.maximum(error, lost(terms, after))
    ahead = lost(_product(squares, terms + after), diagonal(next_cov))
    spread = lost(_product(crossing, after), after + diagonal(model.W))
    # The next update cancels no more than its sensors are sharper than the prediction.
    noise, seen = diagonal(model.R), _product(model.H**2, diagonal(next_cov))
    sharpness = _largest(jnp.where(is_positive(noise), seen * (1 / noise), jnp.inf))
    spread = jnp.minimum(spread / eps, jnp.sqrt(sharpness) if by_roots else sharpness)
    # About the square of F's largest eigenvalue, in any units.
    growth = jnp.clip(_largest(_column_sums(jnp.abs(model.F * transpose(model.F)))), 1, 1e4)
    # With few sensors for its states, a variance is what is left of more than two steps' terms.
    few, ratio = sum_rows(felt.astype(error.dtype)) > 2 * model.H.shape[-3], ahead / eps
    ratio = jnp.where(few, ratio * jnp.sqrt(ratio), ratio)
    recurring = error * jnp.minimum(ratio, (growth - 1) * growth**3 / 4)
    passing = jnp.minimum(error, ahead) * spread / 2
    return error, ahead, recurring * (_ROOT_MARGIN if by_roots else 1), passing


def sensitivity(
    model: StepModel, P: Array, factor: Factor, K: Array, keep: Array, cov: Array, next_cov: Array
) -> Sensitivity:
    """How the step from P to `cov` and `next_cov` answers to rounding; ``keep = I − K H``."""
    model, P, factor, K, keep, cov, next_cov = lax.stop_gradient(
        (model, P, factor, K, keep, cov, next_cov)
    )
    digits, by_roots = jnp.finfo(P.dtype), model.W_root is not None
    before, after, process = jnp.abs(diagonal(P)), jnp.abs(diagonal(cov)), diagonal(model.W)
    scale = innovation_scale(P, model)
    pivots = _largest(scale * factor.weights)
    error = digits.eps * (jnp.sqrt(pivots) if by_roots else pivots)
    # Rounding S by δ moves a mean by K δ S⁻¹ ν. With roots, only K's own rounding does.
    passed_on: Any = digits.eps
    if model.gain is None:
        through = before if by_roots else _product(K * K, scale) + before
        passed_on = variance_error(through, after, model)
    # What an update takes from a variance may be too small to be a number at all.
    share = jnp.abs(1 - diagonal(keep))
    underflow = (share > 4 * digits.eps) & (before * share < 4 * digits.tiny) & is_positive(before)
    underflow = fold_rows(jnp.logical_or, underflow) & fold_rows(jnp.logical_and, model.has_noise)
    error, terms = jnp.where(underflow, jnp.inf, error), _product(keep * keep, before)
    if model.large:  # the corrections damp their rounding from one side only
        terms = jnp.maximum(terms, jnp.sqrt(terms) * jnp.sqrt(before))
    updated, predicted = (
        jnp.maximum(error, variance_error(terms, a, model, by_roots))
        for a in (after, after + process)
    )
    noise, driven = diagonal(model.R), _product(model.H**2, process)
    if not by_roots:
        # A sensor of several states pins their sum, whose variance no diagonal entry shows.
        weights = _inverse(noise + driven, model.has_noise & (factor.weights > 0))
        sums = digits.eps * _largest(_product(model.H**2, terms) * weights)
        updated = jnp.maximum(updated, _SUM_SHARE * sums)
        predicted = jnp.maximum(predicted, _LIKELIHOOD_SUM_SHARE * sums)
    precisions = _column_sums(factor.whitener**2 * factor.weights)
    own_variances = _inverse(precisions, jnp.asarray(model.gain is None))
    handed_on, ahead, recurring, passing = _handed_on(model, error, terms, after, next_cov)
    # Joseph's form leaves the square of the gain's rounding in a variance.
    updated = jnp.maximum(jnp.maximum(updated, ahead), digits.eps * passed_on)
    gain_error = digits.eps * (passed_on * scale) + recurring * (recurring * own_variances)
    residual_error = digits.eps**2 * sum_rows(_product(model.H**2, after))
    compounded = jnp.maximum(passing, _RECURRING_SHARE * recurring)
    common = updated, predicted, handed_on, compounded, gain_error, residual_error, own_variances
    if not is_single(P):
        return Sensitivity(*common)

    fresh = _product(matmul(model.F, K) ** 2, noise) + process
    # A sensor whose noise vanishes beside the process noise is as good as exact.
    counts = (noise > digits.eps * driven) & (factor.weights > 0)
    states = weigh_states(before, diagonal(next_cov), fresh)
    return Sensitivity(*common, *states, _inverse(noise, counts))


def gain_rounding(sensitivity: Sensitivity, weighted: Array, data: StepData) -> Array:
    """`Rounding.gains`, for the innovation `weighted` by the inverse of its covariance."""
    weighted, residual = lax.stop_gradient((weighted, data.residual))
    error = sum_rows((weighted * sensitivity.gain_error) * weighted)
    error = error if residual is None else error + sensitivity.residual_error * residual
    return concatenate([error, sum_rows((weighted * sensitivity.own_variances) * weighted)], -3)


def rounding(
    H: Array,
    weights: Array,
    sensitivity: Sensitivity,
    weighted: Array,
    mean: Array,
    ahead: Array,
    data: StepData,
) -> Rounding:
    """The rounding of a step's `mean` and prediction `ahead`. `weights` are the innovations'.

    Float64 has so many digits to spare that it is enough to look at the readings, strictly.
    """
    reading = _product(jnp.abs(H), jnp.abs(mean)) if is_single(mean) else jnp.abs(data.y)
    reading = reading if data.offset is None else reading + jnp.abs(data.offset)
    innovations = _largest(jnp.where(weights > 0, last_digit(reading, weights), 0))
    gains = gain_rounding(sensitivity, weighted, data)
    if not is_single(mean):
        return Rounding(None, None, innovations, gains)
    sensors = _largest(last_digit(reading, sensitivity.noise_weights))
    return Rounding(last_digit(ahead, sensitivity.state_weights), sensors, innovations, gains)


def for_a_verdict(step: Sensitivity) -> Sensitivity:
    """Only what `verdict` reads of a step, marked to be reduced over time."""
    errors = jax.tree.map(Peak, step[:4])
    renewal, weighed = jax.tree.map(Total, (step.renewal, step.weighed))
    return Sensitivity(*errors)._replace(renewal=renewal, weighed=weighed)


def _inherited(error: Array, compounded: Array, innovation: Array) -> Array:
    """What the rounding of earlier covariances may do to a mean, in its standard deviations.

    A covariance that is off by some share moves a mean by that share of a later `innovation`. All
    three arguments are the largest of any step.
    """
    share = jnp.minimum((innovation / _CONTRADICTION) ** 2, error / jnp.finfo(error.dtype).eps)
    least = MEAN_LIMIT / VARIANCE_LIMIT  # which holds the variances to their own limit
    return jnp.maximum(compounded, share * error) * jnp.maximum(innovation, least)


def verdict(sensitivity: Sensitivity, peaks: Rounding) -> tuple[Array, Array]:
    """Whether the estimates can be trusted, and whether the likelihood can, after all steps."""
    predictions = estimates = peaks.innovations[0]
    if peaks.states is None:
        estimates = estimates * _FLOAT64_MARGIN**2
    else:
        states = accumulated(peaks.states[0], sensitivity.renewal, sensitivity.weighed)
        predictions = jnp.maximum(states, predictions)
        estimates = jnp.maximum(predictions, peaks.sensors[0])
    gains, squares = jnp.split(peaks.gains[0], 2, -3)
    *variances, handed_on, compounded = (errors.max(0) for errors in sensitivity[:4])
    inherited = _inherited(handed_on, compounded, jnp.sqrt(squares))
    estimates = jnp.maximum(jnp.maximum(estimates, gains), inherited**2)
    return (
        (variances[0] <= VARIANCE_LIMIT) & (estimates <= MEAN_LIMIT**2),
        (variances[1] <= _LIKELIHOOD_VARIANCE_LIMIT) & (predictions <= _LIKELIHOOD_MEAN_LIMIT**2),
    )


def smoothed_accurately(sensitivity: Sensitivity, error: Array, by_roots: bool) -> Array:
    """Whether smoothed variances can be trusted, given the backward pass's `error` at each step.

    The filter's own error adds to that twice, since the smoother's correction is quadratic in P.
    The square-root form's estimate is high enough without it.
    """
    inherited = 0 if by_roots else 2 * sensitivity.variance_error.max(0)
    return error.max(0) + inherited <= VARIANCE_LIMIT


def smoothed_weights(model: StepModel, variances: Array, terms: Array) -> Array:
    """Inverse smoothed `variances`, to hold a mean's error against.

    With an exact sensor they may truly vanish, so the `terms` that they came from stand in.
    """
    share = jnp.where(fold_rows(jnp.logical_and, model.has_noise), jnp.finfo(terms.dtype).eps, 1)
    return _inverse(jnp.abs(variances) + share * terms, is_positive(terms))


def path_weights(model: StepModel, filtered: Array, smoothed: Array) -> Array:
    """The `smoothed_weights` of each step's successor, which `path_error` takes."""
    model, filtered, smoothed = lax.stop_gradient((model, diagonal(filtered), diagonal(smoothed)))
    terms = _product(model.F**2, jnp.abs(filtered)) + diagonal(model.W)
    return smoothed_weights(model, shift(smoothed[-1], smoothed, reverse=True), terms)


def path_error(model: StepModel, weights: Array, change: Array, r: Array, later: Array) -> Array:
    """How far smoothed means stray from the dynamics, squared and in standard deviations.

    Smoothing moves x[t] by a `change`, and so x[t+1] by F times that plus W r, which is `later`.
    Data that contradict the model make r huge, and then multiply the rounding of every covariance.
    """
    model, change, r, later = lax.stop_gradient((model, change, r, later))
    stray = later - (model.operators()[0] @ Matrix(change) + Matrix(model.W) @ Matrix(r)).array
    return _largest((stray * weights) * stray)


def squared_innovations(whitened: Array, weights: Array, y: Array, exact_scale: Array) -> Array:
    """``νᵀ S⁻¹ ν``. A sensor with no variance must read what was predicted, or it is infinite."""
    allowed = jnp.finfo(y.dtype).eps ** 0.5 * (exact_scale + jnp.abs(y))
    return sum_rows(
        jnp.where(jnp.abs(whitened) > allowed, jnp.inf, (whitened * weights) * whitened)
    )
