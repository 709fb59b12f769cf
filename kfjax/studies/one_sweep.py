"""A study of the truth's own filter in one sweep, which stores no noise, state or observation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.batching.canonical import CanonicalModel
from kfjax.batching.runs import run_halves
from kfjax.inputs.series import Series
from kfjax.kalman.forward import Covariances, finish_means, forward_covariances
from kfjax.kalman.problem import StepData, System, reduce_problem
from kfjax.kalman.step import mean_step
from kfjax.kalman.sweeps import sweep
from kfjax.linalg import matmul
from kfjax.models.linear import Model
from kfjax.simulation.noise import run_keys
from kfjax.simulation.philox import normal_at
from kfjax.simulation.rollout import linear_step, noise_roots


def _covariance_half(system: System) -> tuple[Array, Covariances]:
    covariances = forward_covariances(system)
    return covariances.steps.filtered.cov, covariances


def _mean_half(system: System, covariances: Covariances, data: tuple) -> tuple[Array, Array]:
    keys, m0, (prior_root, *roots), (_, drift, offset) = data
    size, sources = m0.shape[-3], sum(root.shape[-2] for root in roots)

    def draw(keys: Array, first: Any, count: int) -> Array:
        positions = first + np.arange(count, dtype=np.uint32).reshape(-1, 1, 1)
        return normal_at(keys[:, None], positions).astype(m0.dtype)

    def step(carry: tuple[Array, Array], row: tuple) -> tuple:
        (fields, correction), roots, (drift, offset), keys, first = row
        known = fields.F, fields.H, drift, offset
        following, (x, y) = linear_step(carry[0], (known, roots, draw(keys, first, sources)))
        inputs = StepData(y if offset is None else y - offset, drift, offset)
        predicted, updated = mean_step(carry[1], ((fields, correction), inputs))
        return (following, predicted), updated._replace(mean=updated.mean - x)

    firsts = (size + sources * jnp.arange(system.steps, dtype=jnp.uint32)).reshape(-1, 1, 1, 1)
    start = matmul(prior_root[0], draw(keys[0], 0, size), m0[0]), m0[0]
    rows = (system.fields, covariances.steps), roots, (drift, offset), keys, firsts
    (_, last), updated = sweep(step, start, rows, system.steps)
    return updated.mean, finish_means(covariances, last, updated).ok


def filter_errors(key: Array, model: Model, series: Series, numbers: Array) -> tuple:
    """The errors, covariances and `ok` of the runs that `roll_out` makes with Gaussian noise."""
    layout, system, data = reduce_problem(model, series)
    layout = layout._replace(runs=len(numbers))
    keys = jax.random.key_data(run_keys(key, 0, numbers))[:, None, :, None, None]
    roots = noise_roots(CanonicalModel(vars(model), series.dtype, series))
    inputs = keys, data.m0, roots, data.inputs
    cov, (errors, ok) = run_halves(layout, system, inputs, _covariance_half, _mean_half)
    return layout.vectors(errors), layout.matrices(cov), layout.scalars(ok)
