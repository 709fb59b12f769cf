"""Running a model forward on random noise."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.fusion import materialize
from kfjax.compiler.xla.modes import entrywise
from kfjax.core.linalg import concatenate, matmul
from kfjax.core.records import stored
from kfjax.core.types import PyTree
from kfjax.data.diagonals import size_of
from kfjax.data.series import Series
from kfjax.methods.kalman.nonlinear.functions import bind, canonical_arguments, takes_noise
from kfjax.methods.kalman.sweeps import at_step, sweep
from kfjax.methods.simulation.noise import (
    Sampler,
    draw,
    is_gaussian,
    run_keys,
    seeded_keys,
    stream_seed,
)
from kfjax.methods.simulation.philox import fold_in, normal_at
from kfjax.methods.simulation.roots import columns_of, noise_roots, times
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import chain_of
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import Layout, axes_of, map_runs

_MODE_STREAM = 3


def linear_step(x: Array, row: PyTree) -> tuple[Array, tuple[Array, Array]]:
    """The next state, and this step's x and y, from white noise of unit variance."""
    (F, H, drift, offset), (w_root, v_root), noise = row
    w = matmul(w_root, noise[: w_root.shape[-2]], drift)
    v = matmul(v_root, noise[-v_root.shape[-2] :], offset)
    return matmul(F, x, w), (x, matmul(H, x, v))


def _nonlinear_step(model: StateSpace, x: Array, row: PyTree) -> tuple[Array, tuple]:
    arguments, (w_root, v_root), noise = row

    def apply(name: str, disturbance: Array) -> Array:
        function = bind(model, name, arguments)
        if takes_noise(model, name):
            return function(concatenate([x, disturbance], -3))
        return function(x) + disturbance

    w, v = times(w_root, noise[: columns_of(w_root)]), times(v_root, noise[-columns_of(v_root) :])
    following, y = apply("f", w), apply("h", v)
    return following, (model._state_space.normalize(x), model._reading_space.normalize(y))


def _sources(model: StateSpace) -> int:
    return sum(max(size_of(stored(mode, name)) for mode in model._modes) for name in "QR")


def draws_per_run(model: StateSpace, steps: int) -> int:
    """How many numbers a run takes from its sampler: for x[0], then for w and v at each step."""
    return model.state_size + steps * _sources(model)


def draw_modes(key: Array, model: StateSpace, series: Series, numbers: Array) -> Array:
    """The mode at each step and at the one after the last, ``(runs, steps + 1)``."""

    def pick(chances: Array, uniform: Array) -> Array:
        """The first whose running sum passes the draw, never one of no chance; −1 if any is NaN."""
        sums = jnp.cumsum(chances, -1)
        mode = (sums <= uniform[:, None] * sums[:, -1:]).sum(-1, dtype=jnp.int32)
        return jnp.where(jnp.isnan(sums[:, -1]), -1, mode)

    def step(mode: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        chances = transition[:, row[0] % transition.shape[1]]
        following = pick(jnp.take_along_axis(chances, mode[:, None, None], 1)[:, 0], row[1])
        return (jnp.where(mode < 0, mode, following),) * 2

    transition, first = (canonical(a)[..., 0] for a in chain_of(model, series.dtype))
    keys = run_keys(key, _MODE_STREAM, numbers)
    uniform = draw(
        functools.partial(jax.random.uniform, dtype=jnp.float32), keys, (series.steps + 1,)
    )
    start = pick(first[:, 0, :, 0], uniform[0])
    later = loops.scan(step, start, (jnp.arange(series.steps), uniform[1:]))[1]
    return jnp.concatenate([start[None], later]).T


def _reduce(model: StateSpace, series: Series) -> tuple[Callable, tuple, tuple]:
    """A mode's step, its prior's mean and root, and what the step reads besides the noise."""
    arrays = CanonicalModel(vars(model), series.dtype, series)
    prior_root, *roots = noise_roots(arrays, compact=True)
    if model._has_f_and_h:
        step = functools.partial(_nonlinear_step, model)
        return step, (arrays.m0, prior_root), (canonical_arguments(model, series), roots)
    fields = arrays.F, arrays.H, arrays.drift, arrays.offset
    return linear_step, (arrays.m0, prior_root), (fields, roots)


def _of_mode(mode: Array | None, by_mode: list[Array]) -> Array:
    if mode is None:
        return by_mode[0]
    chosen = jnp.array(jnp.nan, by_mode[0].dtype)
    for index, value in enumerate(by_mode):
        chosen = jnp.where(mode == index, value, chosen)
    return chosen


def roll_out(
    key: Array, model: StateSpace, series: Series, numbers: Array, sampler: Sampler, stream: int = 0
) -> tuple[Array, Array]:
    """States and observations, runs first, for the runs with these `numbers`."""
    chain = draw_modes(key, model, series, numbers) if model._switches else None
    return roll_out_seeded(stream_seed(key, stream), model, series, numbers, sampler, chain)


def roll_out_seeded(
    seed: Array,
    model: StateSpace,
    series: Series,
    numbers: Array,
    sampler: Sampler,
    chain: Array | None = None,
) -> tuple[Array, Array]:
    """`roll_out`, from the noise's `seed` and any `chain` of modes."""
    dtype, steps, size = series.dtype, series.steps, model.state_size
    takes, priors, rows = zip(*(_reduce(mode, series) for mode in model._modes), strict=True)
    modes: tuple = None, None  # at each step, and at the next
    if chain is not None:
        chain = chain[..., None, None, None]
        modes = chain[:, :-1], chain[:, 1:]

    sources, count = _sources(model), draws_per_run(model, steps)

    def step(x: Array, row: PyTree) -> tuple:
        rows, (now, following), noise = row
        by_mode = [
            take(x, (*of_mode, noise.astype(dtype)))
            for take, of_mode in zip(takes, rows, strict=True)
        ]
        seen = (_of_mode(now, [outputs[1][i] for outputs in by_mode]) for i in (0, 1))
        return _of_mode(following, [outputs[0] for outputs in by_mode]), tuple(seen)

    def split(noise: Array) -> tuple[Array, Array]:
        """The noise of x[0] and that of each step, from ``(draws, lanes)``."""
        return noise[:size, None], noise[size:].reshape(steps, sources, 1, -1)

    def white_noise(seed: Array, numbers: Array) -> tuple[Array, Array]:
        if not (entrywise.value and is_gaussian(sampler)):
            return split(materialize(draw(sampler, seeded_keys(seed, numbers), (count,))))
        key = fold_in(seed, numbers[0])
        firsts = size + sources * jnp.arange(steps, dtype=jnp.uint32)
        positions = firsts[:, None] + np.arange(sources, dtype=np.uint32)[None]
        start = normal_at(key, np.arange(size, dtype=np.uint32))
        return start[:, None, None], normal_at(key, positions)[..., None, None]

    def work(
        seed: Array, numbers: Array, drawn: PyTree, priors: PyTree, rows: PyTree, modes: PyTree
    ) -> tuple:
        first, noise = (drawn[0][0], drawn[1]) if drawn else white_noise(seed, numbers[0, 0, 0])
        starts = [times(at_step(root, 0), first.astype(dtype), m0[0]) for m0, root in priors]
        return sweep(step, _of_mode(at_step(modes[0], 0), starts), (rows, modes, noise), steps)[1]

    execution = execution_of(series)
    layout = Layout(len(numbers), False, size, execution.sharding, execution.in_chunks)
    layout, drawn = layout.sweeping(model, series), None
    in_a_kernel = steps > 1 and not axes_of(layout, (), (numbers,)).why_no_kernel()
    if in_a_kernel and not is_gaussian(sampler):  # a kernel has no keys for a user's sampler
        first, later = split(draw(sampler, seeded_keys(seed, numbers), (count,)))
        drawn = tuple(jnp.moveaxis(a, -1, 0)[..., None] for a in (first[None], later))
    parts = (numbers.reshape(-1, 1, 1, 1, 1), drawn, priors, rows, modes)
    x, y = map_runs(layout, work, *parts, shared=(seed,))
    return x[..., 0], y[..., 0]
