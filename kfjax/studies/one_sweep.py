"""A study of the truth's own filter in one sweep, which stores only what it has to average."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.core.linalg import matmul
from kfjax.data.series import Series
from kfjax.methods.kalman.linear.forward import (
    Covariances,
    finish_covariances,
    finish_means,
    forward_covariances,
    prior_cov,
    whole_step,
)
from kfjax.methods.kalman.problem import StepData, StepModel, System, reduce_problem
from kfjax.methods.kalman.step import mean_step
from kfjax.methods.kalman.sweeps import at_step, sweep
from kfjax.methods.simulation.philox import fold_in, normal_at
from kfjax.methods.simulation.rollout import linear_step
from kfjax.methods.simulation.roots import noise_roots
from kfjax.models.canonical import CanonicalModel
from kfjax.models.linear import Model
from kfjax.runtime.batching.runs import run_halves
from kfjax.studies.consistency import ReportedCovariance, normalized_square, read_reported


def _on_drawn_data(system: System, data: tuple, step: Callable, start: Any, rows: Any) -> tuple:
    """Sweep `step((carry, mean), rows, inputs, x)` beside the truth, which is drawn as it goes."""
    keys, m0, (prior_root, *roots), (_, drift, offset, _) = data
    size, sources = m0.shape[-3], sum(root.shape[-2] for root in roots)

    def draw(keys: Array, first: Any, count: int) -> Array:
        positions = first + np.arange(count, dtype=np.uint32).reshape(-1, 1, 1)
        return normal_at(keys[:, None], positions).astype(m0.dtype)

    def both(carry: tuple, row: tuple) -> tuple:
        own, known, roots, keys, first = row
        following, (x, y) = linear_step(carry[0], (known, roots, draw(keys, first, sources)))
        drift, offset = known[2:]
        inputs = StepData(y if offset is None else y - offset, drift, offset)
        belief, outputs = step(carry[1], own, inputs, x)
        return (following, belief), outputs

    firsts = (size + sources * jnp.arange(system.steps, dtype=jnp.uint32)).reshape(-1, 1, 1, 1)
    carry = matmul(prior_root[0], draw(keys[0], 0, size), m0[0]), (start, m0[0])
    rows = rows, (system.fields.F, system.fields.H, drift, offset), roots, keys, firsts
    (_, last), outputs = sweep(both, carry, rows, system.steps)
    return last, outputs


def _covariance_half(system: System) -> tuple[tuple, tuple[Covariances, ReportedCovariance]]:
    covariances = forward_covariances(system)
    reported = read_reported(covariances.steps.filtered.cov)
    return (reported.variance, reported.degrees), (covariances, reported)


def _mean_half(
    system: System, shared: tuple[Covariances, ReportedCovariance], data: tuple
) -> tuple:
    def step(belief: tuple, coefficients: tuple, inputs: StepData, x: Array) -> tuple:
        predicted, updated = mean_step(belief[1], (coefficients, inputs))
        return (None, predicted), (updated, updated.mean - x)

    covariances, reported = shared
    rows = system.fields, covariances.steps
    (_, last), (updated, error) = _on_drawn_data(system, data, step, None, rows)
    return error, normalized_square(reported, error), finish_means(covariances, last, updated).ok


def _both_halves(system: System, data: tuple) -> tuple[tuple, tuple]:
    def step(belief: tuple, fields: StepModel, inputs: StepData, x: Array) -> tuple:
        belief, (correction, updated) = whole_step(belief, (fields, inputs))
        reported, error = read_reported(correction.filtered.cov), updated.mean - x
        judged = (reported.variance, reported.degrees), error, normalized_square(reported, error)
        return belief, (correction, updated, judged)

    start = at_step(prior_cov(system), 0)
    (factored, last), outputs = _on_drawn_data(system, data, step, start, system.fields)
    corrections, updated, (reported, error, nees) = outputs
    covariances = finish_covariances(system, factored.cov, corrections)
    return reported, (error, nees, finish_means(covariances, last, updated).ok)


def filter_errors(seed: Array, model: Model, series: Series, numbers: Array) -> tuple:
    """Of the runs that `roll_out` makes from this `seed` of Gaussian noise, with the runs last.

    The errors, the variances, the NEES, its degrees of freedom, and `ok`.
    """
    layout, system, data = reduce_problem(model, series)
    layout = layout._replace(runs=len(numbers))
    keys = fold_in(seed, numbers).T[:, None, :, None, None]
    roots = noise_roots(CanonicalModel(vars(model), series.dtype, series))
    inputs = keys, data.m0, roots, data.inputs
    (variance, degrees), (error, nees, ok) = run_halves(
        layout, system, inputs, _covariance_half, _mean_half, _both_halves
    )
    return *(jnp.moveaxis(a, 0, -1) for a in (error, variance, nees, degrees)), layout.scalars(ok)
