"""The backward pass, which smoothers, `explain` and the likelihood's gradient share.

The adjoint r[t] is the gradient of the log-likelihood in x[t+1], and N[t] is its variance.
They give the smoothed estimate without inverting a predicted covariance, but by a subtraction
that a vague prior ruins. The Rauch–Tung–Striebel recursion has no such subtraction, but it
amplifies rounding where noise hardly reaches some state. Each step takes the one of the two
whose estimated rounding error is smaller; in exact arithmetic they are equal.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.core import equations
from kfjax.core.linalg import (
    Factor,
    Inverse,
    Matrix,
    diagonal,
    fold_rows,
    identity_for,
    matmul,
    matrices,
    mirrored,
    psd_root,
    sandwich,
    sum_rows,
    symmetrize,
    transpose,
    triangularize,
)
from kfjax.core.linalg.factors import differentiable, is_positive
from kfjax.core.types import PyTree
from kfjax.methods.kalman import health, square_root
from kfjax.methods.kalman.linear.forward import Covariances, Means
from kfjax.methods.kalman.problem import StepModel, System
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import Correction
from kfjax.methods.kalman.sweeps import (
    Peak,
    affine_sweep,
    all_steps,
    broadcast_lanes,
    entering_values,
    sweep,
)

_ROOT_ADVANTAGE = 64  # only the recursion has a square-root form, which is left reluctantly


class BackwardKernel(NamedTuple):
    """The law of x[t] given x[t+1] and the data up to t."""

    gain: Array  # without a derivative; see `differentiable_gain`
    root: Any  # of the covariance, in the square-root form
    FP: Array
    next_cov: Array
    factor: Factor  # of `next_cov`


class RoundingError(NamedTuple):
    """The rounding that a smoothed covariance holds, as the sizes of the terms that made it.

    The recursion hands both parts on. Rounding of a covariance costs twice as many digits as that
    of its root, so what the adjoint form has lost is kept apart from what the roots lose.
    """

    of_cov: Array
    of_root: Any = None


Choice = tuple[Array, RoundingError]  # whether a step takes the adjoint form, and its error then


class BackwardState(NamedTuple):
    """What the steps after t pass back to step t."""

    information: Array  # N
    peak: Array  # the largest terms of N's diagonal so far, which size its rounding error
    smoothed: FactoredCov
    error: RoundingError  # of `smoothed`


class Smoothing(NamedTuple):
    """What the covariance half of a smoother finds at one step."""

    cov: Array
    cross_cov: Array
    gain: Any
    by_adjoint: Any
    variance_error: Any = None  # relative, of the worst variance
    unresolved: Any = None


MeanCoefficients = tuple[StepModel, Correction, Smoothing | None, Array | None]


def sensor_information(fields: StepModel, correction: Correction) -> Matrix:
    """``Hᵀ S⁻¹ H``."""
    whitened = matmul(correction.factor.whitener, fields.H)
    return Matrix(whitened).T @ Matrix(correction.factor.weights * whitened)


def information_step(N: Array, fields: StepModel, correction: Correction) -> Array:
    """N one step earlier."""
    if fields.large:  # the dual of the update
        (F, H), K = fields.operators(), Matrix(correction.gain)
        pulled = equations.predict_covariance(Matrix(N), F.T)
        S_inverse = Matrix(correction.factor.inverse())
        earlier = equations.joseph_by_corrections(pulled, K.T @ pulled, H.T, K.T, S_inverse)
        return symmetrize(mirrored(earlier.stored()))
    from_sensors = sensor_information(fields, correction)
    return mirrored(
        equations.information_back(Matrix(N), Matrix(correction.transition), from_sensors).array
    )


def information_terms(N: Array, later: Array, A: Array, by_roots: bool) -> Array:
    """The size of the terms on the diagonal of ``N = A later Aᵀ + ...``.

    A large gain makes them far larger than N. The default form's filter cancels as much, and
    reports that itself; the square-root form's does not.
    """
    N, later, A = lax.stop_gradient((N, later, A))
    size = jnp.abs(diagonal(N))
    return jnp.maximum(size, matmul(A**2, jnp.abs(diagonal(later)))) if by_roots else size


def entering_information(system: System, corrections: Correction) -> Array:
    """N at every step, in logarithmic depth."""
    A, from_sensors = (
        transpose(corrections.transition),
        sensor_information(system.fields, corrections).array,
    )
    return entering_values(
        sandwich, jnp.zeros_like(system.P0[0]), A, from_sensors, system.steps, True
    )


def adjoint_step(r: Array, fields: StepModel, correction: Correction, weighted: Array) -> tuple:
    """r one step earlier, ``Fᵀ r``, and the smoothed sensor error ``e = R⁻¹ E[v | y]``."""
    parts = equations.adjoint_back(
        Matrix(r), *fields.operators(), *matrices(correction.gain, weighted)
    )
    return tuple(part.array for part in parts)


def conditional_cov(fields: StepModel, cov: Array, gain: Array) -> Array:
    """The covariance of x[t] given x[t+1] and the data up to t."""
    P, eye, J, F, W = matrices(cov, identity_for(cov), gain, fields.F, fields.W)
    return equations.joseph(P, eye, J, F, W)[1].array


def backward_kernel(fields: StepModel, correction: Correction) -> BackwardKernel:
    """Running a step backwards is an update in which x[t+1] is the observation."""
    cov, root = correction.filtered
    next_cov, FP = (
        part.stored()
        for part in equations.observe(Matrix(cov), fields.operators()[0], Matrix(fields.W))
    )
    F, S, cross = lax.stop_gradient((fields.F, next_cov, FP))
    if root is None:
        inverse = Inverse(S)
        J, factor = equations.gain(inverse, Matrix(cross)).array, inverse.factor
    else:
        factor, J, root = square_root.condition(root, F, fields.W_root, S, cross)
    return BackwardKernel(J, root, FP, next_cov, factor)


def differentiable_gain(kernel: BackwardKernel, unused: Array) -> Array:
    """J with its derivative, but for where it is `unused`: that of a dying state's overflows."""
    factor = kernel.factor._replace(weights=jnp.where(unused, 0, kernel.factor.weights))
    solution = broadcast_lanes(transpose(kernel.gain), unused)
    return transpose(
        differentiable(kernel.next_cov, kernel.FP, broadcast_lanes(factor), solution)[1]
    )


def final_state(system: System) -> BackwardState:
    """The backward state that enters the last step, which no later data inform."""
    zeros = jnp.zeros_like(system.P0[0])
    nothing = zeros, zeros if system.sqrt else None
    return BackwardState(zeros, diagonal(zeros), FactoredCov(*nothing), RoundingError(*nothing))


def _adjoint_terms(P: Array, FP: Array, peak: Array) -> Array:
    """The size of the terms in each variance of the adjoint form."""
    return jnp.abs(diagonal(P)) + transpose(matmul(transpose(jnp.sqrt(peak)), jnp.abs(FP))) ** 2


def choose_form(
    future: BackwardState, P: Array, direct: Array, kernel: BackwardKernel, parallel: bool = False
) -> Choice:
    """Whether the adjoint form, `direct`, is the more accurate, and the error of the form chosen.

    Each is judged by its worst variance. The adjoint form is taken until it is a few times worse.
    """
    future, P, direct, kernel = lax.stop_gradient((future, P, direct, kernel))
    eye = identity_for(P).reshape((1,) * (P.ndim - 3) + (*P.shape[-3:-1], 1))
    filtered, eps = jnp.abs(diagonal(P)), jnp.finfo(P.dtype).eps
    adjoint, is_last = _adjoint_terms(P, kernel.FP, future.peak), sum_rows(future.peak) == 0

    def after_this_step(later: Array) -> Array:
        return sandwich(kernel.gain, later + eye * diagonal(kernel.next_cov), eye * filtered)

    if kernel.root is None:
        of_adjoint = RoundingError(eye * adjoint)
        of_recursion = RoundingError(after_this_step(future.error.of_cov))
        recursive = diagonal(of_recursion.of_cov) * (float(eps) ** -0.25 if parallel else 4)
    else:  # a step that no later data inform keeps the filter's root
        of_the_root = jnp.where(is_last, adjoint, 0)
        of_adjoint = RoundingError(eye * jnp.where(is_last, 0, adjoint), eye * of_the_root)
        # What the adjoint form took off a covariance may be rounded again at each step.
        again = jnp.minimum(diagonal(future.error.of_cov), diagonal(kernel.next_cov))
        inherited = sandwich(kernel.gain, future.error.of_cov + eye * again)
        of_recursion = RoundingError(inherited, after_this_step(future.error.of_root))
        recursive = diagonal(inherited) + diagonal(of_recursion.of_root) / _ROOT_ADVANTAGE
    # A variance that smoothing takes to zero must not drown out the others.
    variances = jnp.abs(diagonal(direct)) + eps**0.5 * filtered

    def worst(errors: Array) -> Array:
        return fold_rows(jnp.maximum, jnp.where(is_positive(filtered), errors / variances, 0))

    by_adjoint = ~(worst(adjoint) > worst(jnp.abs(recursive))) | is_last
    return by_adjoint, jax.tree.map(partial(jnp.where, by_adjoint), of_adjoint, of_recursion)


def with_inherited_error(system: System, kernel: BackwardKernel, choice: Choice) -> Choice:
    """The `choice` that all steps made at once, with the error that the recursion hands on."""
    by_adjoint, (own, _) = choice
    A = lax.stop_gradient(jnp.where(by_adjoint, 0, kernel.gain))
    later = entering_values(sandwich, jnp.zeros_like(system.P0[0]), A, own, system.steps, True)
    return by_adjoint, RoundingError(sandwich(A, later, own))


def _sharpened(terms: Array, P: Array, cov: Array, kernel: BackwardKernel) -> Array:
    """The recursion's `terms`, without what Joseph's form cancels of this step's own.

    Rounding reaches `cov` through J alone, so its relative error is at most twice the geometric
    mean of what the terms suggest and of what inverting the predicted covariance loses.
    """
    terms, P, cov, kernel = lax.stop_gradient((terms, P, cov, kernel))
    (whitener, weights), spread = kernel.factor, diagonal(kernel.next_cov)
    condition = sum_rows(weights * matmul(whitener**2, spread))
    of_this_step = matmul(kernel.gain**2, spread) + jnp.abs(diagonal(P))
    bound = 2 * jnp.sqrt(of_this_step) * jnp.sqrt(condition * jnp.abs(diagonal(cov)))
    invertible = fold_rows(jnp.logical_and, weights > 0)
    return jnp.where(
        invertible & (bound < of_this_step), jnp.maximum(terms - of_this_step, 0) + bound, terms
    )


def adjoint_form(N: Array, P: Array, kernel: BackwardKernel) -> list[Array]:
    """The smoothed covariance and its cross covariance, from N."""
    parts = equations.smooth_covariance_by_adjoint(*matrices(P, kernel.FP, N, kernel.next_cov))
    return [part.stored() for part in parts]


def smoothing_error(
    fields: StepModel, P: Array, cov: Array, kernel: BackwardKernel, choice: Choice
) -> Array:
    """The relative error of the worst variance in `cov`, which P became by the form chosen."""
    by_adjoint, error = choice
    terms, root_terms = jax.tree.map(
        lambda a: jnp.where(is_positive(diagonal(P)), diagonal(a), 0), error
    )
    if health.is_single(P) and kernel.root is None and not fields.large:
        terms = jnp.where(by_adjoint, terms, _sharpened(terms, P, cov, kernel))
    against = lax.stop_gradient((diagonal(cov), fields))
    lost = health.variance_error(terms, *against)
    return lost if root_terms is None else lost + health.variance_error(root_terms, *against, True)


def smoothing_step(
    future: BackwardState,
    row: tuple[StepModel, Correction, BackwardKernel | None],
    choice: Choice | None = None,
) -> tuple[BackwardState, Smoothing]:
    """One backward step of the covariances, on a row `(fields, correction, kernel or None)`."""
    fields, correction, kernel = row
    kernel = kernel or backward_kernel(fields, correction)
    P, later = correction.filtered.cov, future.smoothed
    direct, direct_cross = adjoint_form(future.information, P, kernel)
    by_adjoint, error = choice or choose_form(future, P, direct, kernel)

    J = differentiable_gain(kernel, by_adjoint)
    conditional = conditional_cov(fields, P, J)
    recursive, cross = equations.smooth_back_covariance(*matrices(J, later.cov, conditional))
    smoothed = FactoredCov(recursive.stored())
    root = None
    if later.root is not None:
        smoothed = square_root.from_parts(smoothed.cov, kernel.root, matmul(J, later.root))
        unchanged = sum_rows(future.peak) == 0
        adjoint_root = jnp.where(
            unchanged, triangularize(correction.filtered.root), psd_root(direct)
        )
        root = lax.stop_gradient(jnp.where(by_adjoint, adjoint_root, smoothed.root))
    cov = symmetrize(mirrored(jnp.where(by_adjoint, direct, smoothed.cov)))
    lost = smoothing_error(fields, P, cov, kernel, (by_adjoint, error))

    N = information_step(future.information, fields, correction)
    A = transpose(correction.transition)
    terms = information_terms(N, future.information, A, root is not None)
    cross_cov = jnp.where(by_adjoint, direct_cross, cross.array)
    state = BackwardState(N, jnp.maximum(future.peak, terms), FactoredCov(cov, root), error)
    return state, Smoothing(cov, cross_cov, J, by_adjoint, lost)


def _smooth_in_parallel(system: System, corrections: Correction) -> Smoothing:
    """Smoothed covariances in logarithmic depth, by the adjoint form unless that is far worse."""
    nothing, P = final_state(system), corrections.filtered.cov
    kernel = backward_kernel(system.fields, corrections)
    N = entering_information(system, corrections)
    peak = lax.cummax(jnp.abs(diagonal(lax.stop_gradient(N))), 0, reverse=True)
    future = BackwardState(N, peak, nothing.smoothed, RoundingError(nothing.error.of_cov[None]))
    direct = adjoint_form(N, P, kernel)[0]
    choice = with_inherited_error(system, kernel, choose_form(future, P, direct, kernel, True))
    J = differentiable_gain(kernel, choice[0])
    A = jnp.where(choice[0], 0, J)
    added = jnp.where(choice[0], direct, conditional_cov(system.fields, P, J))
    later = entering_values(sandwich, nothing.smoothed.cov, A, added, system.steps, True)
    future = future._replace(smoothed=FactoredCov(later))
    return smoothing_step(future, (system.fields, corrections, kernel), choice)[1]


def backward_covariances(system: System, covariances: Covariances) -> Smoothing:
    if system.parallel:
        return _smooth_in_parallel(system, covariances.steps)
    rows = (system.fields, covariances.steps, None)
    return sweep(smoothing_step, final_state(system), rows, system.steps, True, system.active)[1]


def covariances_by_adjoint(system: System, covariances: Covariances) -> tuple[Array, Smoothing]:
    """N before the first step; and smoothed covariances, cheaply, by the adjoint form alone."""

    def step(future: tuple[Array, Array], row: tuple[StepModel, Correction]) -> tuple:
        (N, peak), (fields, correction) = future, row
        P = correction.filtered.cov
        next_cov, FP = equations.observe(Matrix(P), fields.operators()[0], Matrix(fields.W))
        cov, cross = equations.smooth_covariance_by_adjoint(Matrix(P), FP, Matrix(N), next_cov)
        terms = jnp.where(is_positive(diagonal(P)), _adjoint_terms(P, FP.stored(), peak), 0)
        lost = health.variance_error(terms, diagonal(cov.stored()), fields)
        N = information_step(N, fields, correction)
        smoothing = Smoothing(symmetrize(cov.stored()), cross.array, None, None, lost)
        return (N, jnp.maximum(peak, jnp.abs(diagonal(N)))), smoothing

    last, rows = final_state(system), (system.fields, covariances.steps)
    start = last.information, last.peak
    (N, _), smoothing = sweep(step, start, rows, system.steps, True, system.active)
    return N, smoothing


class SmoothedStep(NamedTuple):
    """What the mean half of a smoother finds at one step."""

    mean: Array
    adjoint: Array
    sensor_error: Array
    path_error: Any = None  # the largest of all steps


def smoothing_mean_step(
    carry: tuple[Array, Array], row: tuple[MeanCoefficients, tuple[Array, Array, Array]]
) -> tuple[tuple[Array, Array], SmoothedStep]:
    """One backward step of the means. It carries r, and the next step's revision.

    Without the smoother's covariances (`smoothing` is None) it always takes the adjoint form.
    Without `weights`, it is not checked.
    """
    r, later = carry
    (fields, correction, smoothing, weights), (mean, innovation, weighted) = row
    earlier, pulled, error = adjoint_step(r, fields, correction, weighted)
    change = equations.smooth_by_adjoint(*matrices(correction.filtered.cov, pulled)).array
    if smoothing is not None:
        recursive = equations.smooth_back(*matrices(smoothing.gain, later))
        change = Matrix(jnp.where(smoothing.by_adjoint, change, recursive.array), True).stored()
    stray = None if weights is None else Peak(health.path_error(fields, weights, change, r, later))
    later = equations.correct(*matrices(change, correction.gain, innovation)).array
    return (earlier, later), SmoothedStep(mean + change, r, error, stray)


def backward_means(
    system: System,
    corrections: Correction,
    smoothing: Smoothing | None,
    means: Means,
    last: Array | None = None,
    weights: Array | None = None,
) -> tuple[Array, SmoothedStep]:
    """The gradient of the log-likelihood in m0, and smoothed means at every step.

    `last` is the adjoint that later data pass back, if there are any. The `weights` are
    `health.path_weights`.
    """
    zeros = jnp.zeros_like(means.next_mean)
    inputs = (means.steps.mean, means.steps.innovation, means.steps.weighted)
    coefficients = (system.fields, corrections, smoothing, weights)
    start = zeros if last is None else last, zeros
    (r, _), smoothed = affine_sweep(smoothing_mean_step, start, coefficients, inputs, system, True)
    return r, smoothed


def information_sweep(
    system: System, corrections: Correction, emit: Callable[[Array, StepModel, Correction], PyTree]
) -> tuple[Array, Any]:
    """N before the first step, and `emit(N[t], fields, correction)` at every step."""

    def step(N: Array, row: tuple[StepModel, Correction]) -> tuple[Array, Any]:
        return information_step(N, *row), emit(N, *row)

    rows = (system.fields, corrections)
    if system.parallel:
        return all_steps(step, entering_information(system, corrections), rows, system.steps, True)
    return sweep(step, jnp.zeros_like(system.P0[0]), rows, system.steps, True, system.active)
