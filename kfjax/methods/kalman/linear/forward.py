"""The forward pass: the step taken through time, in whichever way suits the problem."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.compiler.xla.modes import entrywise
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.core import tuning
from kfjax.core.linalg import all_finite, diagonal, mirrored, psd_root, symmetrize
from kfjax.core.types import PyTree
from kfjax.methods.kalman import health
from kfjax.methods.kalman.linear.ends import after_own_end, for_means, until_own_end
from kfjax.methods.kalman.linear.parallel import covariances_agree, covariances_in_parallel
from kfjax.methods.kalman.problem import Data, StepModel, System
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import Correction, MeanUpdate, covariance_step, mean_step
from kfjax.methods.kalman.sweeps import (
    affine_sweep,
    at_step,
    broadcast_lanes,
    over_time,
    sweep,
    zero_unless,
)

_STRETCH = 127  # steps between looks at whether the covariance has settled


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


def _until_settled(
    start: FactoredCov, fields: StepModel, active: Array | None, steps: int
) -> tuple[Array, Correction]:
    """The covariances of constant fields, repeating a step once only rounding moves them."""
    start = broadcast_lanes(start, fields)
    one_step = jax.jit(
        lambda factored: sweep(covariance_step, factored, fields, _STRETCH), inline=True
    )
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], a.dtype), one_step.eval_shape(start)[1])
    end = steps if active is None else active.sum()
    rounding = 16 * jnp.finfo(start.cov.dtype).eps

    def compute(factored: FactoredCov, _: Correction) -> tuple[tuple, Correction]:
        factored, rows = one_step(factored)
        cov = symmetrize(factored.cov)
        settled = covariances_agree(
            rows.predicted_cov, cov[None], diagonal(cov)[None], rounding
        ).all()
        return (settled, factored, at_step(rows, -1)), rows

    def repeat(factored: FactoredCov, last: Correction) -> tuple[tuple, Correction]:
        return (jnp.array(True), factored, last), over_time(last, _STRETCH)

    def stretch(
        state: tuple[Array, FactoredCov, Correction], _: None
    ) -> tuple[tuple, tuple[Array, Correction]]:
        state, rows = loops.cond(state[0], repeat, compute, *state[1:])
        return state, (rows.predicted_cov[end % _STRETCH], rows)

    count = math.ceil((steps + 1) / _STRETCH)
    _, (ends, rows) = loops.scan(stretch, (jnp.array(False), start, blank), length=count)
    rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:steps], rows)
    return ends[end // _STRETCH], zero_unless(active, rows)


def _change_at_every_step(steps: int, problem: PyTree, _: PyTree, change: PyTree) -> Any:
    """The covariances' tangents, found at every step, since they settle later than the values."""
    return jax.jvp(functools.partial(_in_order, steps=steps), problem, change)[1]


def _settles(system: System) -> bool:
    """Whether to watch for a steady state: in a long run whose fields are constant and shared."""
    constant = all(
        a.shape[0] == a.shape[-1] == 1 for a in jax.tree.leaves((system.fields, system.P0))
    )
    constant &= system.active is None or system.active.shape[-1] == 1  # all runs end together
    long = not is_symbolic(system.steps) and system.steps >= tuning.SETTLE_STEPS
    return constant and long and not entrywise.value


def finish_covariances(system: System, last: Array, corrections: Correction) -> Covariances:
    """The covariances with their verdict. What is not finite at any step reaches the last."""
    return Covariances(corrections, symmetrize(last), system.valid[0] & all_finite(last))


def forward_covariances(system: System) -> Covariances:
    if system.parallel:
        last, corrections, agreed = covariances_in_parallel(system)
        updated = finish_covariances(system, last, corrections)
        return updated._replace(ok=updated.ok & agreed)
    problem, steps = (at_step(prior_cov(system), 0), system.fields, system.active), system.steps
    if not _settles(system):
        return finish_covariances(system, *_in_order(*problem, steps))
    settled = _until_settled(*lax.stop_gradient(problem), steps)
    rule = functools.partial(_change_at_every_step, steps)
    return finish_covariances(system, *with_derivative(rule, problem, settled))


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


def whole_step(carry: tuple[FactoredCov, Array], row: tuple[StepModel, Any]) -> tuple[tuple, tuple]:
    """Both halves of a step. Its sensitivities are reduced over time, for the verdict alone."""
    factored, correction = covariance_step(carry[0], row[0])
    x, updated = mean_step(carry[1], ((row[0], correction), row[1]))
    reduced = health.for_a_verdict(correction.sensitivity)
    return (factored, x), (correction._replace(sensitivity=reduced), updated)


def forward(system: System, data: Data) -> tuple[Covariances, Means]:
    """Both halves of the filter; in one sweep where possible, so that no gain is stored."""
    if system.parallel or _settles(system) or data.active is not None:
        covariances = forward_covariances(system)
        return covariances, forward_means(system, covariances, data)

    start, rows = (at_step(prior_cov(system), 0), data.m0[0]), (system.fields, data.inputs)
    (factored, x), (corrections, updated) = sweep(
        whole_step, start, rows, system.steps, active=system.active
    )
    covariances = finish_covariances(system, factored.cov, corrections)
    return covariances, finish_means(covariances, x, updated)
