"""From a continuous model to the discrete one that its samples obey exactly."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import blocks, concatenate, is_psd, transpose
from kfjax.core.records import assemble, fields_of
from kfjax.data.axes import (
    extent,
    map_fields,
    marked,
    value_of,
)
from kfjax.methods.riccati.flow import constant_flow, varying_flow
from kfjax.methods.riccati.maps import RiccatiMap
from kfjax.models.canonical import CanonicalModel, as_field, canonical
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model


def fields_at(model: ContinuousModel, times: Array, names: str) -> list[Any]:
    """Canonical fields, with functions evaluated at the canonical `times`.

    Constants and inputs act alike, so B comes back as ``[B, b]`` and D as ``[D, d]``.
    """
    fields = fields_of(model)
    for name, field in fields.items():
        if callable(field):
            fields[name] = marked(jax.vmap(jax.vmap(field))(times[:, :, 0, 0, 0]), True, True)
    given = CanonicalModel(fields, times.dtype)

    def joined(matrix: Array | None, constant: Array | None, rows: int) -> Array:
        parts = [
            jnp.zeros((1, 1, rows, width, 1), times.dtype) if part is None else part
            for part, width in ((matrix, model.input_size), (constant, 1))
        ]
        return concatenate(parts, -2)

    arrays = {
        "B": joined(given.B, given.b, model.state_size),
        "D": joined(given.D, given.d, model.observation_size),
        "W": jnp.where(is_psd(given.Q), given.W, jnp.nan),
    }
    return [arrays[name] if name in arrays else getattr(given, name) for name in names.split()]


def varies(model: ContinuousModel) -> bool:
    """Whether any field is a function of time."""
    return any(map(callable, fields_of(model).values()))


def pad_square(matrix: Array, size: int) -> Array:
    """`matrix` in the top left corner of zeros: the rest of the state is held constant."""
    rows, columns = matrix.shape[-3:-1]
    edges = [(0, 0)] * (matrix.ndim - 3) + [(0, size - rows), (0, size - columns), (0, 0)]
    return jnp.pad(matrix, edges)


def _unobserved_maps(
    model: ContinuousModel, times: Any, lengths: Any, system_at: Callable
) -> RiccatiMap:
    def flow_at(times: Array) -> RiccatiMap:
        A, W = system_at(times)
        A = pad_square(A, A.shape[-2])
        return RiccatiMap(A, pad_square(W, A.shape[-2]), jnp.zeros_like(A))

    times, lengths = canonical(times, model.dtype), canonical(lengths, model.dtype)
    if varies(model):
        return varying_flow(flow_at, times, lengths)
    return constant_flow(flow_at(times), lengths)


def _split_drive(drive: Any, names: str, present: Any) -> dict[str, Any]:
    """The matrix and the constant again, from ``[B, b]`` or ``[D, d]``."""
    parts = (map_fields(lambda a: a[..., :-1], drive), map_fields(lambda a: a[..., -1], drive))
    return {
        name: part if wanted else None
        for name, part, wanted in zip(names, parts, present, strict=True)
    }


@functools.partial(jax.jit, static_argnames="R_is")
def _discretize(model: ContinuousModel, times: Any, lengths: Any, R_is: str) -> Model:
    def system_at(times: Array) -> tuple[Array, Array]:
        # The sensor noise's share in w is carried to the step's end as an input would be.
        A, B, W, X = fields_at(model, times, "A B W X")
        return concatenate([A, B] if X is None else [A, B, X], -2), W

    size, dtype = model.state_size, model.dtype
    maps = _unobserved_maps(model, times, lengths, system_at)
    sources = (model.A, model.G, model.Q, model.B, model.b, model.C, lengths)
    fields = {name: field for name, field in fields_of(model).items() if name != "A"}
    for name in ("H", "R"):
        if callable(fields[name]):
            fields[name] = as_field(fields_at(model, canonical(times, dtype), name)[0], times)
    if R_is == "intensity":
        fields["R"] = map_fields(
            lambda R, dt: R / dt[..., None, None].astype(dtype), fields["R"], lengths
        )
    end = size + model.input_size + 1
    if model.C is not None:
        fields["C"] = as_field(maps.A[:, :, :size, end:] / canonical(lengths, dtype), *sources)
    drive = as_field(maps.A[:, :, :size, size:end], *sources)
    fields |= _split_drive(drive, "Bb", (model.B is not None, model.b is not None))
    fields["F"] = as_field(maps.A[:, :, :size, :size], *sources)
    fields["Q"] = as_field(maps.C[:, :, :size, :size], *sources)
    return assemble(Model, **fields | {"G": jnp.eye(size, dtype=dtype)})


def check_grid(model: ContinuousModel, lengths: Any, positive: bool) -> None:
    """Raise unless the grid fits the model, with `positive` steps if R is to be averaged."""
    for axis in ("runs", "steps"):
        extent({"times": lengths, **vars(model)}, axis)
    if positive and not is_traced(lengths) and not np.asarray(value_of(lengths)).all():
        raise ValueError(
            "times or dt has a step of length 0, over which an intensity R cannot be averaged; "
            "expected at least two times, strictly increasing."
        )


@jax.jit
def averaged_model(model: ContinuousModel, times: Any, lengths: Any) -> Model:
    """The exact discrete model of x at `times` and of y averaged over the interval after each."""
    n, m = model.state_size, model.observation_size

    def system_at(times: Array) -> tuple[Array, Array]:
        A, B, H, D, W, X, R = fields_at(model, times, "A B H D W X R")
        zeros = jnp.zeros((n, m, 1), A.dtype)
        noise = blocks([[W, X], [None if X is None else transpose(X), R]])
        return blocks([[A, zeros, B], [H, None, D]]), noise

    maps = _unobserved_maps(model, times, lengths, system_at)
    dt, x, z, drive = canonical(lengths, model.dtype), slice(n), slice(n, n + m), slice(n + m, None)
    arrays = {
        "F": maps.A[:, :, x, x],
        "B": maps.A[:, :, x, drive],
        "H": maps.A[:, :, z, x] / dt,
        "D": maps.A[:, :, z, drive] / dt,
        "Q": maps.C[:, :, x, x],
        "C": maps.C[:, :, x, z] / dt,
        "R": maps.C[:, :, z, z] / dt**2,
    }
    fields = {name: as_field(array, model, lengths) for name, array in arrays.items()}
    for names in ("Bb", "Dd"):
        fields |= _split_drive(fields[names[0]], names, (model.input_size, True))
    G = jnp.eye(n, dtype=model.dtype)
    return assemble(Model, **fields, G=G, m0=model.m0, P0=model.P0, diffuse=False)
