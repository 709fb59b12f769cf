"""From a continuous model to the discrete one that its samples obey exactly.

Steps are integrated in one of two ways, and `assemble_steps` makes the model from either. For a
timed model, `models.intervals` sums polynomials, which a kernel can do at each step. For steps
that are known beforehand, the caller passes the Riccati flow as the `Integrator`: it follows fields
that vary with time, and keeps the digits of a mode that has all but died out.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import blocks, concatenate, is_psd, transpose
from kfjax.core.records import amend, assemble, fields_of
from kfjax.data.axes import Field, extent, marked, value_of
from kfjax.models.canonical import CanonicalModel, as_field, canonical
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel

Discrete = TypeVar("Discrete", bound=Model)
# `integrate(system_at, times, lengths, varies)` gives the transition and the noise of each step,
# where `system_at(times)` gives A and the noise's intensity. All arrays are canonical. Columns of A
# beyond its rows belong to inputs that are held over the step.
Integrator: TypeAlias = Callable[
    [Callable[[Array], tuple[Array, Array]], Array, Array, bool], tuple[Array, Array]
]


def fields_at(model: ContinuousModel, times: Array, names: str) -> list[Any]:
    """Canonical fields, with functions evaluated at the canonical `times`.

    Constants and inputs act alike, so B comes back as ``[B, b]`` and D as ``[D, d]``.
    """
    fields = fields_of(model)
    for name, field in fields.items():
        if callable(field):
            fields[name] = marked(jax.vmap(jax.vmap(field))(times[:, :, 0, 0, 0]), True, True)
    evaluated = CanonicalModel(fields, times.dtype)

    def joined(matrix: Array | None, constant: Array | None, rows: int) -> Array:
        parts = [
            jnp.zeros((1, 1, rows, width, 1), times.dtype) if part is None else part
            for part, width in ((matrix, model.input_size), (constant, 1))
        ]
        return concatenate(parts, -2)

    arrays = {
        "B": joined(evaluated.B, evaluated.b, model.state_size),
        "D": joined(evaluated.D, evaluated.d, model.observation_size),
        "W": jnp.where(is_psd(evaluated.Q), evaluated.W, jnp.nan),
    }
    return [arrays[name] if name in arrays else getattr(evaluated, name) for name in names.split()]


def varies(model: StateSpace) -> bool:
    """Whether any field is a function of time."""
    return any(map(callable, fields_of(model).values()))


def check_grid(model: StateSpace, lengths: Field, positive: bool) -> None:
    """Raise unless the grid fits the model, with `positive` steps if R is to be averaged."""
    for axis in ("runs", "steps"):
        extent({"times": lengths, **vars(model)}, axis)
    if positive and not is_traced(lengths) and not np.asarray(value_of(lengths)).all():
        raise ValueError(
            "times or dt has a step of length 0, over which an intensity R cannot be averaged; "
            "expected at least two times, strictly increasing."
        )


def _as_fields(arrays: Mapping[str, Array], *sources: object) -> dict[str, Field]:
    """Canonical arrays as fields with the axes of their `sources`. b and d become vectors."""
    fields = {name: as_field(array, *sources) for name, array in arrays.items()}
    for name in fields.keys() & {"b", "d"}:
        fields[name] = jax.tree.map(lambda column: column[..., 0], fields[name])
    return fields


def assemble_steps(
    kind: type[Discrete],
    model: ContinuousModel | TimedModel,
    integrals: Mapping[str, Array],
    lengths: Field,
    R_is: str,
) -> Discrete:
    """The model of samples that are `lengths` apart, with G = I.

    `integrals` has the canonical F and Q of each step, and ``∫F B``, ``∫F b`` and ``∫F G C`` under
    the names B, b and C. Any of the last three that `model` lacks are ignored.
    """
    dtype = integrals["F"].dtype
    dt = canonical(lengths, dtype)
    fields = {name: getattr(model, name) for name in ("H", "R", "P0", "m0", *"BDbdC", "diffuse")}
    arrays = {name: integrals[name] for name in "FQ"}
    arrays |= {name: integrals[name] for name in "BbC" if fields[name] is not None}
    if "C" in arrays:
        arrays["C"] = arrays["C"] / dt
    fields |= _as_fields(arrays, model.A, model.G, model.Q, model.B, model.b, model.C, lengths)
    if R_is == "intensity":
        fields["R"] = as_field(canonical(model.R, dtype) / dt, model.R, lengths)
    return assemble(kind, **fields, G=jnp.eye(model.state_size, dtype=dtype))


@functools.partial(jax.jit, static_argnames=("R_is", "integrate"))
def sampled_model(
    model: ContinuousModel, times: Field, lengths: Field, R_is: str, integrate: Integrator
) -> Model:
    """The exact discrete model of x and y at `times`."""

    def system_at(times: Array) -> tuple[Array, Array]:
        # The sensor noise's share in w is carried to the step's end as an input would be.
        A, B, W, X = fields_at(model, times, "A B W X")
        return concatenate([A, B] if X is None else [A, B, X], -2), W

    n, p = model.state_size, model.input_size
    starts = canonical(times, model.dtype)
    transition, noise = integrate(system_at, starts, canonical(lengths, model.dtype), varies(model))
    columns = jnp.split(transition[:, :, :n], [n, n + p, n + p + 1], -2)
    integrals = dict(zip("FBbC", columns, strict=True), Q=noise[:, :, :n, :n])
    sensors = {
        name: as_field(fields_at(model, starts, name)[0], times)
        for name in "HR"
        if callable(getattr(model, name))
    }
    return assemble_steps(Model, amend(model, **sensors), integrals, lengths, R_is)


@functools.partial(jax.jit, static_argnames="integrate")
def averaged_model(
    model: ContinuousModel, times: Field, lengths: Field, integrate: Integrator
) -> Model:
    """The exact discrete model of x at `times` and of y averaged over the interval after each."""
    n, m = model.state_size, model.observation_size

    def system_at(times: Array) -> tuple[Array, Array]:
        A, B, H, D, W, X, R = fields_at(model, times, "A B H D W X R")
        zeros = jnp.zeros((n, m, 1), A.dtype)
        noise = blocks([[W, X], [None if X is None else transpose(X), R]])
        return blocks([[A, zeros, B], [H, None, D]]), noise

    dt = canonical(lengths, model.dtype)
    transition, noise = integrate(system_at, canonical(times, model.dtype), dt, varies(model))
    # The integrated state is x, then the integral z of y, then the inputs, then a constant 1.
    x, z, u, one = slice(n), slice(n, n + m), slice(n + m, -1), slice(-1, None)
    arrays = {
        "F": transition[:, :, x, x],
        "b": transition[:, :, x, one],
        "H": transition[:, :, z, x] / dt,
        "d": transition[:, :, z, one] / dt,
        "Q": noise[:, :, x, x],
        "C": noise[:, :, x, z] / dt,
        "R": noise[:, :, z, z] / dt**2,
    }
    if model.input_size:
        arrays |= {"B": transition[:, :, x, u], "D": transition[:, :, z, u] / dt}
    fields = {"B": None, "D": None, **_as_fields(arrays, model, lengths)}
    G = jnp.eye(n, dtype=model.dtype)
    return assemble(Model, **fields, G=G, m0=model.m0, P0=model.P0, diffuse=False)
