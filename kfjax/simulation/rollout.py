"""Running a model forward on random noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.batching.canonical import CanonicalModel
from kfjax.batching.runs import Layout, map_runs
from kfjax.fused.entries import by_entries
from kfjax.inputs.axes import core_shape
from kfjax.inputs.series import Series
from kfjax.kalman.nonlinear.functions import bind, canonical_arguments, takes_noise
from kfjax.kalman.nonlinear.linearization import wrap
from kfjax.kalman.sweeps import sweep
from kfjax.linalg import concatenate, is_psd, matmul, psd_root
from kfjax.models.nonlinear import NonlinearModel
from kfjax.simulation.noise import Sampler, draw, run_keys
from kfjax.xla.fusion import materialize


def _root(cov: Array) -> Array:
    """NaN for a traced matrix that is no covariance."""
    return jnp.where(by_entries(is_psd, cov), psd_root(cov), jnp.nan)


def noise_roots(given: CanonicalModel) -> tuple[Array, Array, Array]:
    """What turns white noise into the prior's error, the push on the state and the sensor noise."""
    if given.C is None:
        w_root, v_root = _root(given.Q), _root(given.R)
    else:
        root, q = _root(given.noise), given.Q.shape[-2]
        w_root, v_root = root[..., :q, :q, :], root[..., q:, :, :]
    return _root(given.P0), w_root if given.G is None else matmul(given.G, w_root), v_root


def linear_step(x: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
    """The next state, and this step's x and y, from white noise of unit variance."""
    (F, H, drift, offset), (w_root, v_root), noise = row
    w = matmul(w_root, noise[: w_root.shape[-2]], drift)
    v = matmul(v_root, noise[-v_root.shape[-2] :], offset)
    return matmul(F, x, w), (x, matmul(H, x, v))


def _nonlinear_step(model: NonlinearModel, x: Array, row: tuple) -> tuple[Array, tuple]:
    arguments, (w_root, v_root), noise = row

    def apply(name: str, disturbance: Array) -> Array:
        function = bind(model, name, arguments)
        if takes_noise(model, name):
            return function(concatenate([x, disturbance], -3))
        return function(x) + disturbance

    w, v = matmul(w_root, noise[: w_root.shape[-2]]), matmul(v_root, noise[-v_root.shape[-2] :])
    return apply("f", w), (wrap(x, model.periodic_x), wrap(apply("h", v), model.periodic_y))


def draws_per_run(model: Any, steps: int) -> int:
    """How many numbers a run takes from its sampler: for x[0], then for w and v at each step."""
    return model.state_size + steps * (core_shape(model.Q)[-1] + core_shape(model.R)[-1])


def roll_out(
    key: Array, model: Any, series: Series, numbers: Array, sampler: Sampler, stream: int = 0
) -> tuple[Array, Array]:
    """States and observations, runs first, for the runs with these `numbers`."""
    dtype, steps, size = series.dtype, series.steps, model.state_size
    given = CanonicalModel(vars(model), dtype, series)
    prior_root, *roots = noise_roots(given)
    sources = given.Q.shape[-2] + given.R.shape[-2]
    known: Any
    if isinstance(model, NonlinearModel):
        known, step = canonical_arguments(model, series), lambda *a: _nonlinear_step(model, *a)
    else:
        known, step = (given.F, given.H, given.drift, given.offset), linear_step

    def work(parts: tuple, key_data: Array) -> tuple[Array, Array]:
        numbers, m0, prior_root, known, roots = parts
        root_key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(key))
        keys = run_keys(root_key, stream, numbers[0, 0, 0])
        noise = materialize(draw(sampler, keys, (draws_per_run(model, steps),)))
        start = matmul(prior_root[0], noise[:size, None].astype(dtype), m0[0])
        noise = noise[size:].reshape(steps, sources, 1, -1)

        def typed_step(x: Array, row: tuple) -> tuple:
            return step(x, (*row[:2], row[2].astype(dtype)))

        return sweep(typed_step, start, (known, roots, noise), steps)[1]

    parts = (numbers.reshape(-1, 1, 1, 1, 1), given.m0, prior_root, known, roots)
    layout = Layout(len(numbers), False, size, series.sharding, series.on_cpu)
    x, y = map_runs(layout, work, parts, jax.random.key_data(key))
    return x[..., 0], y[..., 0]
