"""Standard errors from the Hessian, in the parameters' own units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.learning.objective import Objective, is_structure
from kfjax.learning.structures import Free

# Flags, which are part of the file format.
ESTIMATED, FIXED, BOUNDARY, UNIDENTIFIED = range(4)

_ON_EDGE = 0.01  # an estimate this many of its own standard errors from a boundary is on it


class Uncertainty(NamedTuple):
    """Standard errors and flags, each a pytree like the parameters."""

    stderr: Any
    flags: Any


def _degrees(objective: Objective) -> list[int]:
    return [part.degrees for part in objective.parts]


def curvature(objective: Objective, values: Any) -> tuple[Array, Array, Any]:
    """The observed information in the free parameters, and how far the loss is from flat.

    The second is the loss's least rise over one standard error either way, which is ½ for a
    quadratic. It is only needed where a user's own transform may hide a boundary.
    """
    compact, weight = objective.compressed()

    def loss(natural: Array) -> Array:
        changes = objective.unflatten(natural, _degrees(objective), lambda s, n: s.change(n))
        return compact.loss(jax.tree.map(jnp.add, values, changes), weight)[0]

    zero = jnp.zeros(sum(_degrees(objective)), objective.series.dtype)
    eye = jnp.eye(len(zero), dtype=zero.dtype)
    information = lax.map(lambda row: jax.jvp(jax.grad(loss), (zero,), (row,))[1], eye)
    rise = jnp.full_like(zero, 0.5)
    if objective.build is not None and any(isinstance(part, Free) for part in objective.parts):
        steps = eye * jnp.abs(jnp.diagonal(information))[None] ** -0.5
        losses = lax.map(loss, jnp.concatenate([zero[None], steps, -steps]))
        rise = jnp.fmin(*jnp.split(losses[1:] - losses[0], 2))
    return information, rise, objective.structures


def _on_boundary(parts: list, values: list, information: np.ndarray) -> np.ndarray:
    flagged, first = np.zeros(len(information), bool), 0
    for part, value in zip(parts, values, strict=True):
        own = slice(first, first := first + part.degrees)
        for direction, distance, involved in part.edges(value):
            stiffness = abs(direction @ information[own, own] @ direction)
            if stiffness > 0 and distance * stiffness**0.5 < _ON_EDGE:
                flagged[own] |= involved
    return flagged


def _errors(information: np.ndarray, boundary: np.ndarray, rounding: float) -> tuple:
    """Standard errors with the parameters on a boundary held there, and the flags."""
    flags = np.where(boundary, BOUNDARY, UNIDENTIFIED)
    errors = np.full(len(flags), np.nan)
    inside = ~boundary & (np.diagonal(information) > 0)
    block = information[np.ix_(inside, inside)]
    if inside.any() and np.isfinite(block).all():
        scale = np.diagonal(block) ** -0.5
        sizes, directions = np.linalg.eigh((block + block.T) / 2 * np.outer(scale, scale))
        firm = sizes > rounding
        identified = (directions[:, ~firm] ** 2).sum(1) < 1e-4
        variances = (directions[:, firm] ** 2 / sizes[firm]).sum(1)
        errors[inside] = np.where(identified, scale * np.sqrt(variances), np.nan)
        flags[inside] = np.where(identified, ESTIMATED, UNIDENTIFIED)
    return errors, flags


def assess(
    objective: Objective, values: Any, measured: tuple, converged: np.ndarray
) -> Uncertainty:
    """From the `curvature` of each run, or of the one pooled problem given an axis of runs."""
    rounding = 1e-5 if objective.series.dtype.itemsize > 4 else 3e-3
    values, (information, rise, structures) = jax.device_get((values, measured))
    rows = []
    for run, matrix in enumerate(information.astype(np.float64)):
        own = jax.tree.map(lambda a: a[run], (structures, values))  # noqa: B023
        parts = jax.tree.leaves(own[0], is_leaf=is_structure)
        matrix = matrix if converged[run] else np.full_like(matrix, np.nan)
        boundary = converged[run] and _on_boundary(parts, jax.tree.leaves(own[1]), matrix)
        free = np.repeat([isinstance(part, Free) for part in parts], _degrees(objective))
        boundary = boundary | (free & (rise[run] < 0.02) & (np.diagonal(matrix) != 0))
        rows.append(_errors(matrix, boundary, rounding))

    def in_shape(structures: Any, errors: Array, flags: Array) -> Uncertainty:
        own = type(objective)(structures, None, objective.series, objective.options)

        def magnitudes(natural: Array) -> Any:
            natural = natural.astype(objective.series.dtype)
            return own.unflatten(natural, _degrees(own), lambda s, n: jnp.abs(s.change(n)))

        free, edge, vague = (
            magnitudes(a) for a in (flags >= 0, flags == BOUNDARY, flags == UNIDENTIFIED)
        )
        flags = jax.tree.map(
            lambda *a: jnp.select([x > 0 for x in a], [BOUNDARY, UNIDENTIFIED, ESTIMATED], FIXED),
            edge,
            vague,
            free,
        )
        stderr = jax.tree.map(lambda e, f: jnp.where(f == FIXED, 0, e), magnitudes(errors), flags)
        return Uncertainty(stderr, jax.tree.map(lambda a: a.astype(jnp.int8), flags))

    return jax.jit(jax.vmap(in_shape))(structures, *map(np.array, zip(*rows, strict=True)))
