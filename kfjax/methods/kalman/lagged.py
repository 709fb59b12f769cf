"""The smoother's backward pass, begun a fixed lag after each step.

Once a step has chosen between the adjoint form and the Rauch–Tung–Striebel recursion, it is an
affine map of the pair that later steps pass back: an adjoint, and a smoothed estimate. So the
lagged estimates are sliding windows of those maps. A step chooses by the adjoint of its own window.
Earlier windows end sooner, and lose no more to rounding at that step.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.linalg import (
    all_finite,
    concatenate,
    diagonal,
    identity_for,
    matmul,
    mirrored,
    sandwich,
    symmetrize,
    transpose,
    triangularize,
    with_value,
)
from kfjax.methods.kalman import health
from kfjax.methods.kalman.linear import backward
from kfjax.methods.kalman.linear.backward import BackwardKernel, RoundingError, Smoothing
from kfjax.methods.kalman.linear.forward import forward_covariances, forward_means
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.smoothing import SmootherGains, guide_for_means
from kfjax.methods.kalman.step import Correction
from kfjax.methods.kalman.sweeps import all_steps, sweep
from kfjax.methods.kalman.windows import Algebra, over_windows


class _Stretch(NamedTuple):
    """The linear part of one backward step, or of several."""

    transition: Array  # of the adjoint
    gain: Array  # to the first estimate, from the adjoint or from the estimate after the stretch
    by_adjoint: Array  # some step takes the adjoint form, so the `gain` is that from the adjoint


class _Choice(NamedTuple):
    """The form that a step takes, and its map of covariances."""

    by_adjoint: Array
    error: RoundingError
    gain: Array  # as in `_Stretch`
    cov: Array  # what the step gives for zeros
    kernel: BackwardKernel


def _multiply(earlier: _Stretch, later: _Stretch) -> _Stretch:
    return _Stretch(
        matmul(earlier.transition, later.transition),
        matmul(earlier.gain, jnp.where(earlier.by_adjoint, later.transition, later.gain)),
        earlier.by_adjoint | later.by_adjoint,
    )


def _spread(A: Array, cov: Array, addend: Array) -> Array:
    return mirrored(sandwich(A, cov, addend))


def _on_information(by_roots: bool, A: Array, later: tuple, own: tuple) -> tuple[Array, Array]:
    """N, and the largest terms that its diagonal has had."""
    N = _spread(A, later[0], own[0])
    peak = jnp.maximum(later[1], own[1])
    return N, jnp.maximum(peak, backward.information_terms(N, later[0], A, by_roots))


def _on_covariances(stretch: _Stretch, later: tuple[Array, Array], own: tuple) -> tuple:
    """N, and the smoothed covariance."""
    source = jnp.where(stretch.by_adjoint, -later[0], later[1])
    return _spread(stretch.transition, later[0], own[0]), _spread(stretch.gain, source, own[1])


def _on_roots(stretch: _Stretch, later: Array, own: Array) -> Array:
    """A root of the smoothed covariance, before the adjoint form takes anything from it."""
    passed_on = jnp.where(stretch.by_adjoint, 0, matmul(stretch.gain, later))
    return triangularize(concatenate([own, passed_on], -2))


def _on_means(stretch: _Stretch, later: tuple[Array, Array], own: tuple[Array, Array]) -> tuple:
    """r, and the revision of the predicted mean."""
    source = jnp.where(stretch.by_adjoint, *later)
    return matmul(stretch.transition, later[0], own[0]), matmul(stretch.gain, source, own[1])


def _stretches(system: System, apply: Any) -> Algebra:
    eye = identity_for(system.P0)
    return Algebra(_Stretch(eye, eye, jnp.zeros((1, 1, 1), bool)), _multiply, apply)


def _choose_forms(system: System, steps: Correction, sensed: Array, lag: Array) -> _Choice:
    """The more accurate form at each step. `sensed` is the information in each step's readings."""
    algebra = Algebra(identity_for(system.P0), matmul, partial(_on_information, system.sqrt))
    maps = transpose(steps.transition), (sensed, jnp.abs(diagonal(sensed)))
    information = over_windows(algebra, lax.stop_gradient(maps), lag, system)
    nothing = backward.final_state(system)

    def choose(error: RoundingError, row: tuple) -> tuple[RoundingError, _Choice]:
        fields, correction, (N, peak) = row
        P, kernel = correction.filtered.cov, backward.backward_kernel(fields, correction)
        future = nothing._replace(information=N, peak=peak, error=error)
        direct = backward.adjoint_form(N, P, kernel)[0]
        by_adjoint, error = backward.choose_form(future, P, direct, kernel, system.parallel)
        J = backward.differentiable_gain(kernel, by_adjoint)
        gain = jnp.where(by_adjoint, transpose(kernel.FP), J)
        cov = mirrored(jnp.where(by_adjoint, P, backward.conditional_cov(fields, P, J)))
        return error, _Choice(by_adjoint, error, gain, cov, kernel)

    rows = system.fields, steps, information
    if system.parallel:
        entering = RoundingError(nothing.error.of_cov[None])
        chosen = all_steps(choose, entering, rows, system.steps, True)[1]
        error = backward.with_inherited_error(system, chosen.kernel, chosen[:2])[1]
        return chosen._replace(error=error)
    return sweep(choose, nothing.error, rows, system.steps, True, system.active)[1]


def lagged_covariances(system: System, lag: Array) -> tuple[Array, SmootherGains]:
    """The covariance of each x[t] given the data up to t + lag, and what the means then need."""
    covariances = forward_covariances(system)
    fields, steps, (P, root) = system.fields, covariances.steps, covariances.steps.filtered
    sensed = mirrored(backward.sensor_information(fields, steps).array)
    by_adjoint, error, gain, own, kernel = _choose_forms(system, steps, sensed, lag)
    stretches = _Stretch(transpose(steps.transition), gain, by_adjoint)

    def smoothed(own: Array, last: Array) -> Array:
        algebra = _stretches(system, _on_covariances)
        return over_windows(algebra, (stretches, (sensed, own)), lag, system, (sensed, last))[1]

    cov = smoothed(own, P)
    if system.sqrt:
        last = triangularize(root)
        maps = stretches, jnp.where(by_adjoint, last, triangularize(kernel.root))
        maps, last = lax.stop_gradient((maps, last))
        root = over_windows(_stretches(system, _on_roots), maps, lag, system, last)
        cov = with_value(cov, matmul(root, transpose(root), smoothed(*[jnp.zeros_like(P)] * 2)))
    cov = symmetrize(cov)

    lost = backward.smoothing_error(fields, P, cov, kernel, (by_adjoint, error))
    smoothing = Smoothing(cov, None, gain, by_adjoint, lost)  # type: ignore[arg-type]
    guide, accurate = guide_for_means(system, steps, smoothing)
    weights = health.path_weights(fields, P, cov)
    return cov, SmootherGains(covariances, guide, accurate, None, weights)


def lagged_means(system: System, gains: SmootherGains, data: Data, lag: Array) -> tuple:
    """The mean of each x[t] given the data up to t + lag, and whether all went well."""
    fields, steps, guide = system.fields, gains.forward.steps, gains.backward
    means = forward_means(system, gains.forward, data)
    if guide is None:
        gain, by_adjoint = matmul(steps.filtered.cov, transpose(fields.F)), jnp.ones((1,) * 4, bool)
    else:
        gain, by_adjoint = guide.gain, guide.by_adjoint
    inputs = means.steps.mean, means.steps.innovation, means.steps.weighted
    offsets = matmul(transpose(fields.H), inputs[2]), matmul(steps.gain, inputs[1])
    maps = _Stretch(transpose(steps.transition), gain, by_adjoint), offsets
    later = over_windows(_stretches(system, _on_means), maps, lag, system)
    rows = (fields, steps, guide, gains.weights), inputs
    smoothed = all_steps(backward.smoothing_mean_step, later, rows, system.steps, True)[1]
    ok = means.ok & gains.accurate & all_finite(smoothed.mean).all(0)
    return smoothed.mean, ok & (smoothed.path_error[0] <= health.MEAN_LIMIT**2)
