"""The forward pass: the step taken through time, in whichever way suits the problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.compiler.xla.modes import entrywise
from kfjax.compiler.xla.types import PyTreeFunction
from kfjax.core.linalg import all_finite, mirrored, psd_root, symmetrize
from kfjax.core.types import PyTree
from kfjax.methods.kalman import health
from kfjax.methods.kalman.linear.ends import after_own_end, for_means, until_own_end
from kfjax.methods.kalman.linear.parallel import covariances_in_parallel
from kfjax.methods.kalman.linear.settling import Watch, may_settle, until_settled, watched_step
from kfjax.methods.kalman.problem import Data, StepModel, System
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import Correction, MeanUpdate, covariance_step, mean_step
from kfjax.methods.kalman.sweeps import (
    affine_sweep,
    at_step,
    sweep,
)
from kfjax.methods.types import Step


class Covariances(NamedTuple):
    """The covariance half at every step."""

    steps: Correction
    next_cov: Array
    ok: Array
    unresolved: Any = (None, None)  # under a diffuse prior, of the updates and the predictions
    next_unresolved: Any = None


class Means(NamedTuple):
    """The mean half at every step, with the log-likelihood summed."""

    steps: MeanUpdate
    next_mean: Array
    ok: Array
    log_likelihood: Array  # NaN where rounding has spoiled it; that of `steps` is left as it is


def prior_cov(system: System) -> FactoredCov:
    """P0, with its root in the square-root form."""
    P0, root = mirrored(system.P0), system.P0_root  # so that a kernel carries one triangle
    if not system.sqrt:
        return FactoredCov(P0)
    return FactoredCov(P0, psd_root(lax.stop_gradient(P0)) if root is None else root)


def _in_order(
    start: FactoredCov, fields: StepModel, active: Array | None, steps: int
) -> tuple[Array, Correction]:
    last, corrections = sweep(covariance_step, start, fields, steps, active=active)
    return last.cov, corrections


def _by_settling(plain: PyTreeFunction, settling: PyTreeFunction, *problem: PyTree) -> Any:
    """`plain(*problem)`, by way of `settling`.

    The tangents are still found at every step, since they settle later than the values.
    """
    settled = settling(*lax.stop_gradient(problem))
    return with_derivative(lambda at, _, change: jax.jvp(plain, at, change)[1], problem, settled)


def finish_covariances(system: System, last: Array, corrections: Correction) -> Covariances:
    """The covariances with their verdict. What is not finite at any step reaches the last."""
    return Covariances(corrections, symmetrize(last), system.valid[0] & all_finite(last))


def forward_covariances(system: System) -> Covariances:
    if system.parallel:
        last, corrections, agreed = covariances_in_parallel(system)
        updated = finish_covariances(system, last, corrections)
        return updated._replace(ok=updated.ok & agreed)
    problem = at_step(prior_cov(system), 0), system.fields, system.active
    if not may_settle(system):
        return finish_covariances(system, *_in_order(*problem, system.steps))
    ways = (functools.partial(way, steps=system.steps) for way in (_in_order, until_settled))
    return finish_covariances(system, *_by_settling(*ways, *problem))


def finish_means(covariances: Covariances, last: Array, updated: MeanUpdate) -> Means:
    """The means, with each run's verdict and its checked log-likelihood."""
    total = jnp.where(covariances.ok, updated.log_likelihood[0], jnp.nan)
    accurate, likely = health.verdict(covariances.steps.sensitivity, updated.rounding)
    ok = all_finite(last) & all_finite(total) & accurate
    checked = total + jnp.where(likely | ~jnp.isfinite(total), 0, jnp.nan)
    return Means(updated._replace(log_likelihood=total), last, ok, checked)


def judged_to_own_ends(system: System, shared: Covariances, active: Array | None) -> Covariances:
    """The `shared` covariances, with nothing after a run's end counting in its verdict."""
    if active is None:
        return shared
    steps, ends = shared.steps, (shared.steps.predicted_cov, shared.next_cov)
    finite = after_own_end(system, active, *map(all_finite, ends))
    steps = steps._replace(sensitivity=until_own_end(system, active, steps.sensitivity))
    return shared._replace(steps=steps, ok=system.valid[0] & finite)


def forward_means(system: System, covariances: Covariances, data: Data) -> Means:
    """Means, innovations and the log-likelihood, for gains that are known."""
    coefficients = (system.fields, covariances.steps)
    updated = affine_sweep(
        mean_step, data.m0[0], coefficients, data.inputs, for_means(system, data)
    )
    return finish_means(judged_to_own_ends(system, covariances, data.active), *updated)


def whole_step(
    carry: tuple[Any, Array], row: tuple[StepModel, Any], of_covariances: Step = covariance_step
) -> tuple[tuple, tuple]:
    """Both halves of a step. Its sensitivities are reduced over time, for the verdict alone."""
    factored, correction = of_covariances(carry[0], row[0])
    x, updated = mean_step(carry[1], ((row[0], correction), row[1]))
    reduced = health.for_a_verdict(correction.sensitivity)
    return (factored, x), (correction._replace(sensitivity=reduced), updated)


def _forward_until_settled(start: tuple, rows: tuple, steps: int, active: Array | None) -> tuple:
    """The sweep of `whole_step`, for a kernel whose covariances may settle."""

    def plain(start: tuple, rows: tuple, active: Array | None) -> tuple:
        return sweep(whole_step, start, rows, steps, active=active)

    def settling(start: tuple, rows: tuple, active: Array | None) -> tuple:
        step = functools.partial(whole_step, of_covariances=watched_step)
        watching = Watch.start(start[0], rows[0]), start[1]
        (watch, x), found = sweep(step, watching, rows, steps, active=active)
        return (watch.predicted, x), found

    return _by_settling(plain, settling, start, rows, active)


def forward(system: System, data: Data) -> tuple[Covariances, Means]:
    """Both halves of the filter; in one sweep where possible, so that no gain is stored."""
    settles = may_settle(system)
    if system.parallel or (settles and not entrywise.value) or data.active is not None:
        covariances = forward_covariances(system)
        return covariances, forward_means(system, covariances, data)

    start, rows = (at_step(prior_cov(system), 0), data.m0[0]), (system.fields, data.inputs)
    take = _forward_until_settled if settles else functools.partial(sweep, whole_step)
    (factored, x), (corrections, updated) = take(start, rows, system.steps, active=system.active)
    covariances = finish_covariances(system, factored.cov, corrections)
    return covariances, finish_means(covariances, x, updated)
