"""Standard errors in the parameters' own units, and which parameters have none."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import amend
from kfjax.learning.information import Neighbourhood, standard_errors, width_of
from kfjax.learning.objective import Objective, is_structure
from kfjax.learning.structures import Free, Structure

# Flags, which are part of the file format.
ESTIMATED, FIXED, BOUNDARY, UNIDENTIFIED = range(4)

_ON_EDGE = 0.01  # an estimate this many of its own standard errors from a boundary is on it


@pickled_by_name
class Uncertainty(NamedTuple):
    """Standard errors and flags, each a pytree like the parameters."""

    stderr: Any
    flags: Any
    positive: Any = None  # which entries cannot be negative; the first release did not record it
    identified: Any = None  # how many parameters, in each run; nor did the second record this
    contradictions: int | None = None  # see `priors`; only for a fit that has left its data behind


def _free_values(parts: list[Structure], values: list) -> np.ndarray:
    """The size of each free parameter."""
    return np.concatenate(
        [part.coordinates(value) for part, value in zip(parts, values, strict=True)]
    )


def _edges(parts: list[Structure], values: list, size: int) -> list[tuple]:
    """`Structure.edges`, over all the free parameters."""
    edges, first = [], 0
    for part, value in zip(parts, values, strict=True):
        margins = (first, size - (first := first + part.degrees))
        edges += [
            (np.pad(d * 1.0, margins), gap, np.pad(i, margins)) for d, gap, i in part.edges(value)
        ]
    return edges


def _on_boundary(near: Neighbourhood, widths: np.ndarray, edges: list[list]) -> np.ndarray:
    flagged = np.zeros(widths.shape, bool)
    none = (np.zeros(near.size), np.inf, np.zeros(near.size, bool))
    for same in itertools.zip_longest(*edges, fillvalue=none):
        direction, distance, involved = map(np.array, zip(*same, strict=True))
        width = np.where(direction != 0, widths / np.abs(direction), np.inf).min(1)
        if ((direction != 0).sum(1) > 1).any():
            guess = near.reach * np.where(np.isfinite(width), width, 1)
            width = width_of(near.search(direction, guess))
        flagged |= involved & (np.isfinite(width) & (distance < _ON_EDGE * width))[:, None]
    return flagged


def _behind_a_transform(near: Neighbourhood, widths: np.ndarray, k: int) -> np.ndarray:
    """Whether parameter k is at a boundary inside `build`: one way, the loss hardly rises."""
    step = np.eye(1, near.size, k) * np.where(np.isfinite(widths), widths, 0)
    return np.isfinite(widths[:, k]) & (
        np.fmin(near.at(step)[0], near.at(-step)[0]) - near.loss < 0.02
    )


def _measure(objective: Objective, each: list[Objective], converged: np.ndarray) -> tuple:
    """Each run's standard errors and flags, by free parameter, and how many are identified."""
    near = Neighbourhood(objective)
    near.loss = np.where(converged, near.loss, np.nan)
    starts = [(own.parts, [part.start for part in own.parts]) for own in each]
    sizes = np.abs([_free_values(*start) for start in starts])
    eye, guesses = np.ones((near.runs, 1)), np.where(sizes > 0, sizes, 1) * near.reach[:, None] / 4
    axes = [near.search(eye * np.eye(1, near.size, k), guesses[:, k]) for k in range(near.size)]
    widths = np.stack(list(map(width_of, axes)), 1)
    # A value that is many widths from zero needs a longer step to show in its digits.
    needed = np.minimum(3e3 * np.finfo(near.dtype).eps * (sizes / widths).max(1), 0.3)
    if (converged & (needed > 2 * near.reach)).any():
        near.reach = np.fmax(near.reach, needed)
        axes = [near.search(eye * np.eye(1, near.size, k), axes[k].step) for k in range(near.size)]

    boundary = _on_boundary(near, widths, [_edges(*start, near.size) for start in starts])
    bare = np.repeat(
        [isinstance(p, Free) for p in each[0].parts], [p.degrees for p in each[0].parts]
    )
    for k in np.flatnonzero(bare & (objective.build is not None)).tolist():
        boundary[:, k] |= _behind_a_transform(near, widths, k)
    boundary &= converged[:, None]
    errors, rank = standard_errors(near, axes, ~boundary & converged[:, None])
    flags = np.select([boundary, np.isnan(errors)], [BOUNDARY, UNIDENTIFIED], ESTIMATED)
    return errors, flags, np.where(converged, rank + boundary.sum(1), near.size)


def _in_shape(own: Objective, errors: np.ndarray, flags: np.ndarray, count: int) -> Uncertainty:
    degrees = [part.degrees for part in own.parts]

    def magnitudes(natural: np.ndarray) -> Any:
        return own.unflatten(natural * 1.0, degrees, lambda part, piece: np.abs(part.change(piece)))

    def flag(*reached: np.ndarray) -> np.ndarray:
        codes = np.select([a > 0 for a in reached], [BOUNDARY, UNIDENTIFIED, ESTIMATED], FIXED)
        return codes.astype(np.int8)

    codes = jax.tree.map(
        flag, *map(magnitudes, (flags == BOUNDARY, flags == UNIDENTIFIED, flags >= 0))
    )
    placed = own.unflatten(errors, degrees, lambda part, piece: part.errors(piece))
    stderr = jax.tree.map(
        lambda e, f: np.where(f == FIXED, 0, e).astype(own.series.dtype), placed, codes
    )
    positive = jax.tree.map(lambda s: s.positive_entries(), own.structures, is_leaf=is_structure)
    return Uncertainty(stderr, codes, positive, np.int32(count))


def assess(objective: Objective, values: Any, converged: np.ndarray) -> Uncertainty:
    """Of the estimate `values`; nothing is measured for a fit that has not `converged`."""
    placed = objective.started_at(values)
    structures = jax.device_get(placed.structures)
    runs = range(len(converged)) if objective.per_run else [...]
    each = [
        amend(objective, structures=jax.tree.map(lambda a, i=i: a[i], structures), per_run=False)
        for i in runs
    ]
    with np.errstate(all="ignore"):
        if converged.any():
            errors, flags, counts = _measure(placed, each, converged)
        else:
            errors = np.full_like(np.atleast_2d(objective.zeros("degrees")), np.nan)
            flags, counts = np.full(errors.shape, UNIDENTIFIED), [errors.shape[1]] * len(errors)
    rows = list(map(_in_shape, each, errors, flags, counts))
    stacked = jax.tree.map(lambda *a: np.stack(a), *rows) if objective.per_run else rows[0]
    return jax.device_put(stacked)
