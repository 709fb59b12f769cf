"""The ensemble's Kalman update, in the space of its members or of its sensors and never of n × n.

X and Y are the deviations of the members and of what they would read, over ``√(size − 1)``, so
that ``P = X Xᵀ`` and ``H P Hᵀ = Y Yᵀ``. The sensors are independent.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.fusion import materialize
from kfjax.core import tuning
from kfjax.core.linalg.factors import inverse_or_zero, safe_sqrt
from kfjax.methods.kalman.health import MEAN_LIMIT
from kfjax.methods.sampling.inverses import inverse_root, invert, symmetric_roots
from kfjax.methods.sampling.moments import dot


class Readings(NamedTuple):
    """What the sensors say of an ensemble, a row each. Later axes hold separate problems."""

    Y: Array
    variances: Array  # a column
    innovations: Array  # that of the mean, and after it any further columns


class Analysis(NamedTuple):
    """What the readings do to the ensemble."""

    corrections: Array  # the gain times each column of innovations
    X: Array  # with the Kalman filter's covariance, if there is only the mean's innovation
    log_density: Array  # of the mean's innovation, but for the constant
    sound: Array  # False if rounding has spoilt it, or exact sensors contradict the ensemble


def _product(a: Array, b: Array) -> Array:
    """``a @ b``. In lanes a short sum is written out, since a reduction does not vectorise."""
    if a.ndim == 2:
        return dot(a, b)
    if len(b) > tuning.LONGEST_LOCAL_SUM:
        return (a[:, :, None] * b[None]).sum(1)
    terms = (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b)))
    return materialize(functools.reduce(operator.add, terms))


def one_by_one(X: Array, readings: Readings) -> Analysis:
    """Potter's update for each sensor in turn, which squares no matrix and allows exact sensors.

    It acts on the rows of X and Y; or on the weights of the members, if those are fewer.
    """
    (states, size, *lanes), eps = X.shape, jnp.finfo(X.dtype).eps
    of_weights = size < states + len(readings.Y)

    def of_sensor(rows: Array, index: Array, loadings: Array) -> Array:
        if of_weights:
            return _product(loadings[None], rows)
        return lax.dynamic_index_in_dim(rows, states + index)

    def update(carry: tuple[Array, Array], sensor: tuple[Array, Array, Readings]) -> tuple:
        (rows, corrections), (index, floor, (loadings, variance, innovations)) = carry, sensor
        seen = of_sensor(rows, index, loadings)
        left = innovations[None] - of_sensor(corrections, index, loadings)
        total = _product(seen, seen.swapaxes(0, 1)) + variance[None]
        weight = materialize(inverse_or_zero(total, floor[None]))
        gain = _product(rows, seen.swapaxes(0, 1)) * weight
        rows -= materialize(gain / (1 + safe_sqrt(variance[None] * weight))) * seen
        return (rows, corrections + gain * left), (weight[0], left[0, :1])

    if of_weights:
        eye = jnp.eye(size, dtype=X.dtype).reshape(size, size, *(1,) * len(lanes))
        rows = jnp.broadcast_to(eye, (size, size, *lanes))
    else:
        rows = jnp.concatenate([X, readings.Y])
    start = rows, jnp.zeros((len(rows), *readings.innovations.shape[1:]), X.dtype)
    spreads = (readings.Y**2).sum(1, keepdims=True)
    floors = jnp.where(readings.variances > 0, 0, (100 * eps) ** 2 * spreads)
    last, (weights, left) = loops.scan(update, start, (jnp.arange(len(floors)), floors, readings))
    X, corrections = (_product(X, a) if of_weights else a[:states] for a in last)
    log_density = (jnp.log(jnp.where(weights == 0, 1, weights)) - weights * left**2).sum() / 2
    rounding = eps**0.5 * (jnp.abs(readings.innovations[:, :1]) + jnp.sqrt(spreads))
    agrees = (weights > 0) | (jnp.abs(left) <= rounding)
    return Analysis(corrections, X, log_density, agrees.all())


def _among_sensors(X: Array, Y: Array, innovations: Array, transform: bool) -> Analysis:
    """The update in the space of white sensors, for when they are fewer than the members."""
    inverted = invert(jnp.eye(len(Y), dtype=X.dtype) + dot(Y, Y.T))
    cross, white, sound = dot(X, Y.T), dot(inverted.root, innovations), inverted.sound
    if transform:
        root, _, converged = symmetric_roots(inverted)
        half, sound = inverse_root(inverted.square + root), sound & converged
        X -= dot(dot(dot(cross, half.T), half), Y)
    log_density = -((white[:, 0] ** 2).sum() + inverted.log_det) / 2
    return Analysis(dot(dot(cross, inverted.root.T), white), X, log_density, sound)


def _among_members(X: Array, Y: Array, innovations: Array, transform: bool) -> Analysis:
    """The update in the space of the members, for when white sensors are at least as many."""
    gram, size = dot(Y.T, Y), Y.shape[1]
    # Deviations add up to 0, so that direction can have any eigenvalue: best one like the others.
    lift = lax.stop_gradient(jnp.diagonal(gram).mean())
    inverted = invert(jnp.eye(size, dtype=X.dtype) + gram + lift / size)
    weights = dot(inverted.root.T, dot(inverted.root, dot(Y.T, innovations)))
    # The square of what rounding does to ``Yᵀ innovations``, in standard deviations.
    lost = (inverted.root**2).sum() * size * lift * (innovations**2).sum(0).max()
    sound = inverted.sound & (lost < (MEAN_LIMIT / jnp.finfo(X.dtype).eps) ** 2)
    corrections = dot(X, weights)
    if transform:
        _, inverse, converged = symmetric_roots(inverted)
        X, sound = dot(X, inverse), sound & converged
    left = innovations[:, 0] - (Y * weights[None, :, 0]).sum(1)
    misfit = (left**2).sum() + (weights[:, 0] ** 2).sum()
    return Analysis(corrections, X, (jnp.log1p(lift) - inverted.log_det - misfit) / 2, sound)


def all_together(X: Array, readings: Readings) -> Analysis:
    """The update by products of whole matrices, for sensors with noise. Its root is symmetric."""
    scale, (sensors, size) = lax.rsqrt(readings.variances), readings.Y.shape
    in_fewer = _among_sensors if sensors < size else _among_members
    transform = readings.innovations.shape[1] == 1
    analysis = in_fewer(X, readings.Y * scale, readings.innovations * scale, transform)
    return analysis._replace(log_density=analysis.log_density + jnp.log(scale).sum())


def analyse(X: Array, readings: Readings, exact: bool) -> Analysis:
    """The update of all states by all sensors, of which some may be `exact`."""
    few = len(readings.Y) <= tuning.SERIAL_SENSORS
    return (one_by_one if exact or few else all_together)(X, readings)
