"""A nonlinear model's f and h, applied to runs in lanes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import blocks, concatenate, diagonal, sandwich
from kfjax.data.axes import Field, core_shape, is_marked, with_both_axes
from kfjax.data.series import Series
from kfjax.methods.kalman.nonlinear.linearization import Affine, ColumnFunction, Method, approximate
from kfjax.methods.types import StepIndex
from kfjax.models.canonical import canonical
from kfjax.models.nonlinear import NOISE_OF, arguments_of, call
from kfjax.models.state_space import StateSpace


class Arguments(NamedTuple):
    """What f and h may ask for, each flattened to a column."""

    t: Array
    u: Array | None
    params: list[Array]


def _params(model: StateSpace) -> tuple[list, Any]:
    return jax.tree.flatten(model._params, is_leaf=is_marked)


def canonical_arguments(model: StateSpace, series: Series, first_step: StepIndex = 0) -> Arguments:

    def column(leaf: Field) -> Array:
        array = jnp.asarray(with_both_axes(leaf))
        array = array.astype(series.dtype) if array.dtype.kind == "f" else array
        return array.reshape(*array.shape[:2], math.prod(array.shape[2:]), 1, 1)

    # Steps that padding added repeat the last one, so f and h are never asked about a later time.
    active = None if series.active is None else with_both_axes(series.active)[..., 0]
    t = jnp.arange(series.steps)[None] if active is None else active.cumsum(-1) - 1
    t = (t + jnp.reshape(first_step, (-1, 1))).astype(jnp.int32)[..., None, None, None]
    params = [column(leaf) for leaf in _params(model)[0]]
    return Arguments(t, canonical(series.u, series.dtype), params)


def takes_noise(model: StateSpace, name: str) -> bool:
    """Whether noise enters through f or h instead of being added."""
    return NOISE_OF[name] in arguments_of(name, getattr(model, name))


def offered(model: StateSpace, arguments: Arguments) -> dict[str, Any]:
    """The arguments of one step of one run, by name and in their own shapes."""
    leaves, structure = _params(model)
    shaped = [a.reshape(core_shape(b)) for a, b in zip(arguments.params, leaves, strict=True)]
    return {
        "t": arguments.t[0, 0],
        "u": None if arguments.u is None else arguments.u[:, 0],
        "params": jax.tree.unflatten(structure, shaped),
    }


def bind(model: StateSpace, name: str, arguments: Arguments) -> ColumnFunction:
    """f or h at one step, as a function of columns: the state, over any noise that it takes."""
    size = model.state_size

    def at_point(point: Array, arguments: Arguments) -> Array:
        named = offered(model, arguments) | {NOISE_OF[name]: point[size:]}
        return call(name, getattr(model, name), point[:size], **named)

    lanes = jax.tree.map(lambda a: 2 if a.shape[-1] != 1 else None, arguments)
    narrowed = jax.tree.map(lambda a: a if a.shape[-1] != 1 else a[..., 0], arguments)
    in_lanes = jax.vmap(at_point, (1, lanes), 1)

    def at_columns(columns: Array) -> Array:
        return jax.vmap(in_lanes, (1, None), 1)(columns, narrowed)

    return at_columns


def linearize(
    model: StateSpace,
    method: Method,
    name: str,
    arguments: Arguments,
    mean: Array,
    cov: Array,
    noise: Array,
    predicted: Array,
) -> Affine:
    """f or h about ``N(mean, cov)``, which came of `predicted`. The scatter includes `noise`."""
    earlier = jnp.abs(diagonal(predicted))
    function = bind(model, name, arguments)
    space = model._state_space if name == "f" else model._reading_space
    if takes_noise(model, name):
        size = mean.shape[-3]
        joint_mean = concatenate([mean, jnp.zeros_like(noise[:, :1])], -3)
        earlier = concatenate([earlier, diagonal(noise)], -3)
        joint_cov = blocks([[cov, None], [None, noise]])
        value, slope, scatter = approximate(method, function, joint_mean, joint_cov, earlier, space)
        return Affine(value, slope[:, :size], sandwich(slope[:, size:], noise, scatter))
    value, slope, scatter = approximate(method, function, mean, cov, earlier, space)
    return Affine(value, slope, noise if scatter is None else noise + scatter)
