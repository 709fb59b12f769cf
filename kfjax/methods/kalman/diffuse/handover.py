"""Once the data have determined a diffuse start, the ordinary recursions take over from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import concatenate, diagonal, identity_for, matmul, symmetrize, transpose
from kfjax.core.linalg.factors import is_positive
from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.methods.kalman import health
from kfjax.methods.kalman.diffuse.augmented import means_from_best_start
from kfjax.methods.kalman.linear.backward import Smoothing, backward_means, covariances_by_adjoint
from kfjax.methods.kalman.linear.forward import (
    Covariances,
    Means,
    forward_covariances,
    forward_means,
)
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.smoothing import (
    SmoothedMeans,
    SmootherGains,
    smoother_covariances,
    smoother_means,
)
from kfjax.methods.kalman.sweeps import shift
from kfjax.models.gaussian import Unresolved


def _rows(tree: PyTree, rows: slice) -> Any:
    return jax.tree.map(lambda a: a if len(a) == 1 else a[rows], tree)


def _join(early: PyTree, late: PyTree) -> Any:
    return jax.tree.map(lambda a, b: concatenate([a, b], -4), early, late)


def _head(system: System, step: int) -> System:
    return amend(system, fields=_rows(system.fields, slice(step)), steps=step, active=None)


def _tail(system: System, step: int, P: Array) -> System:
    fields, active = _rows((system.fields, system.active), slice(step, None))
    return amend(
        system, fields=fields, P0=P[None], steps=system.steps - step, active=active, diffuse=None
    )


def _data(data: Data, rows: slice, m0: Array) -> Data:
    return Data(m0, _rows(data.inputs, rows))


def filter_halves(
    step: int,
    covariance_half: Callable[[System], tuple[Covariances, PyTree]],
    mean_half: Callable[[System, PyTree, Data], Means],
) -> tuple:
    """A filter's two halves, which are the diffuse ones given here up to `step`."""

    def covariances(system: System) -> tuple[Covariances, tuple]:
        early, parts = covariance_half(_head(system, step))
        late = forward_covariances(_tail(system, step, early.next_cov))
        nothing = jnp.zeros((system.steps - step, *system.diffuse.shape[1:]), system.P0.dtype)
        resolved = tuple(
            Unresolved(P, nothing) for P in (late.steps.filtered.cov, late.steps.predicted_cov)
        )
        rows, unresolved = _join((early.steps, early.unresolved), (late.steps, resolved))
        following = Unresolved(late.next_cov, nothing[0])
        joined = Covariances(rows, late.next_cov, late.ok, unresolved, following)
        return joined, (parts, early.next_cov, late)

    def means(
        system: System, intermediates: tuple[PyTree, Array, Covariances], data: Data
    ) -> Means:
        parts, P, later = intermediates
        early = mean_half(_head(system, step), parts, _data(data, slice(step), data.m0))
        rest = _data(data, slice(step, None), early.next_mean[None])
        late = forward_means(_tail(system, step, P), later, rest)
        total = early.steps.log_likelihood + late.steps.log_likelihood
        parts = (stretch.steps._replace(log_likelihood=None) for stretch in (early, late))
        rows = _join(*parts)._replace(log_likelihood=total)
        return Means(
            rows, late.next_mean, early.ok & late.ok, early.log_likelihood + late.log_likelihood
        )

    return covariances, means


class Junction(NamedTuple):
    """The smoothers' gains on both sides of the handover, and what joins them."""

    early: SmootherGains
    late: SmootherGains
    P: Array  # the covariance of x[step], given the data before it
    C: Array  # that of each early state with x[step]


def smoothed_covariances(step: int, system: System) -> tuple[Smoothing, Junction]:
    """The early states learn from the later data through their covariance with x[step]."""
    head = _head(system, step)
    early, gains = smoother_covariances(head, by_adjoint=True)
    first, response = gains.forward, gains.response
    assert response is not None
    A = response.means
    delta = response.final.solve(transpose(A.next_mean))[0]
    P = symmetrize(matmul(A.next_mean, delta, first.next_cov))
    tail = _tail(system, step, P)
    later = forward_covariances(tail)
    N, late = covariances_by_adjoint(tail, later)
    names = "mean", "innovation", "weighted"
    moved: Any = {name: matmul(getattr(A.steps, name), delta) for name in names}
    columns = A._replace(steps=A.steps._replace(**moved), next_mean=P)
    C = backward_means(head, first.steps, None, columns, identity_for(P))[1].mean
    taken = matmul(-C, N)
    cov = symmetrize(matmul(taken, transpose(C), early.cov))
    # The last row of a smoother's cross covariance is not that with the state after its data.
    given_the_head = concatenate([early.cross_cov[:-1], C[-1:]], -4)
    cross_cov = matmul(taken, transpose(shift(P, C, True)), given_the_head)
    cancelled = jnp.where(
        is_positive(diagonal(early.cov)), diagonal(early.cov) / jnp.abs(diagonal(cov)), 0
    )
    lost = jnp.finfo(P.dtype).eps * cancelled.max(1, keepdims=True)
    joined = _join(
        Smoothing(cov, cross_cov, None, None, jnp.maximum(early.variance_error, lost)), late
    )
    weights = health.path_weights(tail.fields, later.steps.filtered.cov, late.cov)
    return joined, Junction(gains, SmootherGains(later, weights=weights), P, C)


def smoothed_means(step: int, system: System, junction: Junction, data: Data) -> SmoothedMeans:
    """The mean half of a smoother that hands over at `step`."""
    (gains, later, P, C), head = junction, _head(system, step)
    first = _data(data, slice(step), data.m0)
    filtered = means_from_best_start(head, gains.forward, gains.response, first)
    early = smoother_means(head, gains, first, filtered)
    rest = _data(data, slice(step, None), filtered.next_mean[None])
    late = smoother_means(_tail(system, step, P), later, rest)
    steps = early.steps._replace(mean=matmul(C, late.first_adjoint, early.steps.mean))
    total = early.log_likelihood + late.log_likelihood
    return SmoothedMeans(_join(steps, late.steps), early.first_adjoint, total, early.ok & late.ok)
