"""What defines a study, and its simulated runs, a chunk at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, static
from kfjax.core.types import AnyArray
from kfjax.data.arrays import read_array
from kfjax.data.axes import select_runs, value_of
from kfjax.data.series import Series
from kfjax.methods.simulation.noise import Sampler, draw, is_gaussian, run_keys, stream_seed
from kfjax.methods.simulation.rollout import draws_per_run, roll_out
from kfjax.models.spaces import Space
from kfjax.studies.measures import Measures
from kfjax.studies.statistics import Moments, summarize

_DROPOUT_STREAM, _ESTIMATOR_STREAM = 2, 5


class Experiment(Record):
    key: Array
    truth: Any
    series: Series
    dropout: Any
    runs: Any
    sampler: Sampler
    values: dict[str, Array]  # those of a sweep's cell that are numbers
    measures: Measures
    chunk: int = static()
    states: tuple[int, ...] | None = static()  # those of the truth that are compared
    exact: bool = static(default=False)  # some of its sensors have no noise


class Trial(Record):
    """A chunk of simulated runs."""

    model: Any
    x: Array
    y: Array
    u: Array | None
    mask: Array | None
    keys: Array  # the data of each run's key for the estimators
    values: dict[str, Array]
    counted: Array  # False for the runs that fill up the last chunk
    noise: Moments | None  # of the square of each draw, unless the noise is Gaussian
    space: Space = static()  # of the compared states
    states: tuple[int, ...] | None = static()
    exact: bool = static()


def run_numbers(experiment: Experiment, first: Array) -> tuple[Array, Array]:
    """The numbers of a chunk's runs, and which of them are not just filling it up."""
    numbers = first + jnp.arange(experiment.chunk, dtype=jnp.uint32)
    counted = numbers < experiment.runs
    return jnp.where(counted, numbers, 0), counted


def read_dropout(dropout: object, sensors: int) -> Any:
    """The chance that each sensor's reading is lost; None if none is."""
    rate = read_array("dropout", dropout)
    inside = is_traced(rate) or ((np.asarray(rate) >= 0) & (np.asarray(rate) <= 1)).all()
    if not inside or rate.shape not in ((), (sensors,)):
        raise ValueError(f"dropout is {dropout!r}; expected one or {sensors} rates from 0 to 1.")
    return rate.astype(np.float32) if is_traced(rate) or np.any(np.asarray(rate)) else None


@functools.partial(jax.jit, inline=True)
def drop_readings(key: Array, dropout: AnyArray, numbers: Array, y: Array) -> tuple[Array, Array]:
    """y with NaN for the readings that these runs lose, and the mask of the others."""
    keys = run_keys(key, _DROPOUT_STREAM, numbers)
    chance = draw(lambda key, shape: jax.random.uniform(key, shape, jnp.float32), keys, y.shape[1:])
    mask = jnp.moveaxis(chance, -1, 0) >= jnp.reshape(dropout, (1, 1, -1))
    return jnp.where(mask, y, jnp.nan), mask  # so that an estimator that ignores the mask fails


@functools.partial(jax.jit, inline=True)
def keys_for_estimators(key: Array, numbers: Array) -> Array:
    """A key for each run, independent of its noise, of the kind that all JAX's samplers take."""
    stream = jax.random.wrap_key_data(stream_seed(key, _ESTIMATOR_STREAM), impl="threefry2x32")
    return jax.vmap(jax.random.fold_in, (None, 0))(stream, numbers)


@functools.partial(jax.jit, inline=True)
def simulate_chunk(experiment: Experiment, first: Array, drawn: tuple | None = None) -> Trial:
    """The runs from number `first` on, whose x and y may have been `drawn` already."""
    numbers, counted = run_numbers(experiment, first)
    model, series = select_runs((experiment.truth, experiment.series), numbers)
    x, y = drawn or roll_out(experiment.key, model, series, numbers, experiment.sampler)
    mask = None
    if experiment.dropout is not None:
        y, mask = drop_readings(experiment.key, experiment.dropout, numbers, y)
    compared = slice(None) if experiment.states is None else np.array(experiment.states)
    space = model._state_space.of_components(np.arange(x.shape[-1])[compared].tolist())
    noise = None
    if not is_gaussian(experiment.sampler):
        keys, count = run_keys(experiment.key, 0, numbers), draws_per_run(model, series.steps)
        noise = summarize(draw(experiment.sampler, keys, (count,)).astype(x.dtype) ** 2, counted)
    data = x[..., compared], y, value_of(series.u), mask
    offered = jax.random.key_data(keys_for_estimators(experiment.key, numbers)), experiment.values
    return Trial(model, *data, *offered, counted, noise, space, experiment.states, experiment.exact)


def shapes_of_a_trial(experiment: Experiment) -> Trial:
    """The shapes of a chunk's `Trial`, found without tracing the roll-out."""
    truth, series = experiment.truth, experiment.series
    shapes = (
        (experiment.chunk, series.steps, k) for k in (truth.state_size, truth.observation_size)
    )
    drawn = tuple(jax.ShapeDtypeStruct(shape, series.dtype) for shape in shapes)
    return simulate_chunk.eval_shape(experiment, np.uint32(0), drawn)
