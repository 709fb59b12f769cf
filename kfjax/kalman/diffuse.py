"""The exact diffuse prior, as de Jong's augmented filter.

Write x[0] = m0 + E δ + (a proper part), with δ flat. Every mean is linear in δ, so the ordinary
mean half, run on the columns of E with no data, gives each estimate's response to it. The
innovations are then a least-squares problem for δ. This equals Durbin and Koopman's exact
recursions, and needs no second kind of update.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.kalman.forward import Covariances, Means, forward_means
from kfjax.kalman.problem import Data, StepData, System
from kfjax.kalman.sweeps import shift
from kfjax.linalg import diagonal, factorize, matmul, sandwich, symmetrize, transpose
from kfjax.linalg.factors import identity_like


class StartEstimate(NamedTuple):
    """What the data so far say about δ."""

    cov: Array  # the pseudo-inverse of their information
    unseen: Array  # columns that span the directions that they say nothing about
    unseen_metric: Array  # the inverse of those columns' Gram matrix
    log_det: Array  # of the information, within the directions seen


class Response(NamedTuple):
    """How the filter answers to δ, and what is known of δ after each step."""

    means: Means
    start: StartEstimate
    final: StartEstimate  # the last row again, so that smoothing need not compute the others

    def before(self) -> StartEstimate:
        """What is known just before each step."""
        last = jax.tree.map(lambda a: a[0], self.final)
        eye = identity_like(last.cov)
        return shift(StartEstimate(0 * eye, eye, eye, jnp.zeros_like(last.log_det)), self.start)


def _tolerance(like: Array) -> Any:
    return jnp.finfo(like.dtype).eps ** 0.5


def _knowledge(information: Array, scale: Array) -> StartEstimate:
    # Sums over time carry more rounding than the factorisation allows for by itself.
    factor = factorize(information, scale * jnp.finfo(scale.dtype).eps ** -0.2)
    unseen = transpose(jnp.where(factor.weights == 0, factor.whitener, 0))
    size = jnp.sqrt(scale)
    unseen = jnp.where(jnp.abs(unseen) * size < _tolerance(size) * transpose(size), 0, unseen)
    gram = factorize(matmul(transpose(unseen), unseen))
    metric = gram.inverse()
    seen = identity_like(unseen) - sandwich(unseen, metric)
    return StartEstimate(
        sandwich(seen, factor.inverse()), unseen, metric, factor.log_det() + gram.log_det()
    )


def respond(system: System, covariances: Covariances) -> Response:
    """The covariance half of the diffuse prior."""
    H, factor = system.fields.H, covariances.steps.factor
    columns = np.eye(H.shape[-2], dtype=H.dtype)[None, :, system.diffuse, None]
    no_data = StepData(jnp.zeros((1, H.shape[-3], 1, 1), H.dtype), None)
    means = forward_means(system, covariances, Data(jnp.asarray(columns), no_data))
    whitened = means.steps.whitened
    information = jnp.cumsum(matmul(transpose(whitened), factor.weights * whitened), 0)
    terms = matmul(
        jnp.abs(factor.whitener), matmul(jnp.abs(H), jnp.abs(means.steps.predicted_mean))
    )
    scale = jnp.cumsum(transpose((factor.weights * terms**2).sum(-3, keepdims=True)), 0)
    scale = lax.stop_gradient(scale)
    return Response(means, _knowledge(information, scale), _knowledge(information[-1:], scale[-1:]))


def add_diffuse_cov(
    cov: Array, start: StartEstimate, left: tuple[Array, Array], right: Any = None
) -> Array:
    """Add the uncertainty of δ to the covariance of two estimates; infinite where it is unseen.

    Each side is a response to δ, and the size of the terms that it was computed from.
    """

    def exposure(response: Array, size: Array) -> tuple[Array, Array]:
        response, size, unseen = lax.stop_gradient((response, size, start.unseen))
        part = matmul(response, unseen)
        rounding = _tolerance(part) * matmul(jnp.abs(size) + jnp.abs(response), jnp.abs(unseen))
        part = jnp.where(jnp.abs(part) > rounding, part, 0)
        return part, jnp.sqrt(diagonal(sandwich(part, start.unseen_metric)))

    (a, a_norm), (b, b_norm) = exposure(*left), exposure(*(right or left))
    growth = matmul(matmul(a, start.unseen_metric), transpose(b))
    infinite = jnp.abs(growth) > _tolerance(cov) * a_norm * transpose(b_norm)
    finite = matmul(matmul(left[0], start.cov), transpose((right or left)[0]), cov)
    finite = finite if right else symmetrize(finite)
    return jnp.where(infinite, jnp.where(growth > 0, jnp.inf, -jnp.inf).astype(cov.dtype), finite)


def locate(
    covariances: Covariances, response: Response, means: Means
) -> tuple[Array, Array, Array]:
    """The estimate of δ after each step and after all, and the diffuse log-likelihood."""
    weights, columns = covariances.steps.factor.weights, response.means.steps.whitened
    evidence = jnp.cumsum(matmul(-transpose(weights * columns), means.steps.whitened), 0)
    final = matmul(response.final.cov, evidence[-1:])
    # From the residuals, not as a difference of two large sums of squares.
    squares = weights * matmul(columns, final, means.steps.whitened) ** 2
    total = squares.sum((0, 1), keepdims=True) + covariances.steps.normalizer.sum(0, keepdims=True)
    log_likelihood = -(total + response.final.log_det)[0] / 2
    proper = means.steps.log_likelihood
    log_likelihood = jnp.where(jnp.isfinite(proper), log_likelihood, proper)
    return matmul(response.start.cov, evidence), final, log_likelihood


def filtered_covariances(
    system: System, covariances: Covariances, response: Response
) -> Covariances:
    """The filter's covariances and gains in the diffuse limit."""
    steps, A, H = covariances.steps, response.means.steps, system.fields.H
    before, predicted = response.before(), (A.predicted_mean, A.predicted_mean)
    cov = add_diffuse_cov(steps.filtered.cov, response.start, (A.mean, A.predicted_mean))
    sensed = (A.predicted_y, matmul(jnp.abs(H), jnp.abs(A.predicted_mean)))
    pull = transpose(steps.factor.solve(A.innovation))
    steps = steps._replace(
        predicted_cov=add_diffuse_cov(steps.predicted_cov, before, predicted),
        innovation_cov=add_diffuse_cov(steps.innovation_cov, before, sensed),
        filtered=steps.filtered._replace(cov=cov),
        gain=matmul(-matmul(A.mean, response.start.cov), pull, steps.gain),
    )
    size = matmul(jnp.abs(system.fields.F[-1:]), jnp.abs(A.predicted_mean[-1:]))
    last = (response.means.next_mean[None], size)
    next_cov = add_diffuse_cov(covariances.next_cov[None], response.final, last)[0]
    return Covariances(steps, next_cov, covariances.ok)


def filtered_means(covariances: Covariances, response: Response, means: Means) -> Means:
    """The filter's means and log-likelihood in the diffuse limit."""
    after, final, log_likelihood = locate(covariances, response, means)
    before = shift(jnp.zeros_like(after[0]), after)
    A, steps = response.means.steps, means.steps
    steps = steps._replace(
        predicted_mean=matmul(A.predicted_mean, before, steps.predicted_mean),
        predicted_y=matmul(A.predicted_y, before, steps.predicted_y),
        innovation=matmul(A.innovation, before, steps.innovation),
        mean=matmul(A.mean, after, steps.mean),
        log_likelihood=log_likelihood,
    )
    next_mean = matmul(response.means.next_mean, final[0], means.next_mean)
    return Means(steps, next_mean, means.ok & jnp.isfinite(log_likelihood))
