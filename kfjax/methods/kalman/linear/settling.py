"""Repeating a step of the covariances, once only rounding moves them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.modes import entrywise
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.core import tuning
from kfjax.core.linalg import diagonal, symmetrize
from kfjax.methods.kalman.linear.parallel import covariances_agree
from kfjax.methods.kalman.problem import StepModel, System
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import Correction, covariance_step
from kfjax.methods.kalman.sweeps import at_step, broadcast_lanes, over_time, sweep, zero_unless

_STRETCH = 127  # steps for which a covariance has to stay as it is


def may_settle(system: System) -> bool:
    """Whether to watch for a steady state: in a long run whose fields are constant and shared."""
    constant = all(
        a.shape[0] == a.shape[-1] == 1 for a in jax.tree.leaves((system.fields, system.P0))
    )
    constant &= system.active is None or system.active.shape[-1] == 1  # all runs end together
    if entrywise.value:
        return constant and system.worth_watching
    return constant and not is_symbolic(system.steps) and system.steps >= tuning.SETTLE_STEPS


def _agree(covs: Array, cov: Array) -> Array:
    return covariances_agree(covs, cov, diagonal(cov), 16 * jnp.finfo(cov.dtype).eps).all()


class Watch(NamedTuple):
    """What a kernel carries to watch for a steady state, which it can do at every step."""

    predicted: FactoredCov
    correction: Correction  # of the last step that was taken
    anchor: Array  # a covariance, with which those of the last `calm` steps have agreed
    calm: Array

    @classmethod
    def start(cls, predicted: FactoredCov, fields: StepModel) -> "Watch":
        shapes = jax.eval_shape(covariance_step, predicted, at_step(fields, 0))[1]
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return cls(predicted, blank, predicted.cov, jnp.zeros((1, 1, 1), np.int32))


def watched_step(watch: Watch, fields: StepModel) -> tuple[Watch, Correction]:
    """`covariance_step`, until the covariance has settled."""

    def compute() -> Watch:
        following, correction = covariance_step(watch.predicted, fields)
        agrees = _agree(following.cov, watch.anchor)
        anchor = jnp.where(agrees, watch.anchor, following.cov)
        return Watch(following, correction, anchor, jnp.where(agrees, watch.calm + 1, 0))

    after = loops.cond(watch.calm.reshape(()) < _STRETCH, compute, lambda: watch)
    return after, after.correction


def until_settled(
    start: FactoredCov, fields: StepModel, active: Array | None, steps: int
) -> tuple[Array, Correction]:
    """The covariances of constant fields, which XLA looks at only after each stretch of steps."""
    if entrywise.value:
        last, rows = sweep(watched_step, Watch.start(start, fields), fields, steps, active=active)
        return last.predicted.cov, rows
    start = broadcast_lanes(start, fields)
    one_stretch = jax.jit(
        lambda factored: sweep(covariance_step, factored, fields, _STRETCH), inline=True
    )
    blank = jax.tree.map(
        lambda a: jnp.zeros(a.shape[1:], a.dtype), one_stretch.eval_shape(start)[1]
    )
    end = steps if active is None else active.sum()

    def compute(factored: FactoredCov, _: Correction) -> tuple[tuple, Correction]:
        factored, rows = one_stretch(factored)
        settled = _agree(rows.predicted_cov, symmetrize(factored.cov)[None])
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
