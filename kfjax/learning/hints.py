"""What the optimiser is told of the parameters: which are scales, and which can saturate.

Scales move in `rescaling`. For a linear model they are the variances, or H or G where Q is not
learned. The states of a nonlinear one have their units from f and h, and too large a Q makes its
filter erratic, so there it is R alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import computed_where_it_is, namespace, namespace_for, to_host
from kfjax.data.axes import Field, with_both_axes
from kfjax.data.fields import COVARIANCES
from kfjax.learning.objective import Objective, is_family
from kfjax.learning.structures import Bounded, Exponential, Family, Free
from kfjax.models.nonlinear import arguments_of
from kfjax.models.state_space import StateSpace

Build = Callable[[PyTree], StateSpace]
Growth = Callable[[np.ndarray], np.ndarray | None]  # of the log variances, for a parameter's value
_MOST_TRIED = 16  # entries of a parameter, which cost a call of `build` each
_FACTOR = 1.1
_FAR_TOO_SMALL = 1e4


class Scales(NamedTuple):
    """How each coordinate of θ follows the scale of y."""

    rates: Any = 0  # see `Rescaling`
    added: Any = False  # θ is added to the start, instead of being its logarithm


def scales_of_fields(objective: Objective) -> Scales:
    names = [path[0].key for path, _ in jax.tree.leaves_with_path(objective.structures)]
    linear = not objective.base._has_f_and_h
    amplitude = next((k for k in "GH" if linear and k in names and "Q" not in names), None)

    def of_part(name: str, part: Family) -> tuple:
        if name == amplitude and isinstance(part, Free):
            return np.full(part.size, 0.5), np.ones(part.size, bool)
        variance = name in COVARIANCES if linear else name == "R"
        return part.log_scales() * variance, np.zeros(part.size, bool)

    return Scales(*map(np.concatenate, zip(*map(of_part, names, objective.parts), strict=True)))


def _log_ratios(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(old == new, 0, np.log(np.asarray(new, float) / old))


def _growth_of_mode(model: StateSpace, moved: StateSpace) -> list[np.ndarray] | None:
    def arrays(name: str) -> list:
        return [jax.tree.leaves(jax.device_get(getattr(mode, name))) for mode in (model, moved)]

    gain = 0.0  # on all that y feels of the states
    for name in model.__dataclass_fields__.keys() - {*COVARIANCES, "C", "f", "h", "R_is", "unit"}:
        for old, new in zip(*arrays(name), strict=True):
            if np.array_equal(old, new, equal_nan=True):
                continue
            ratios = _log_ratios(old, new)[(old != 0) | (new != 0)] if name in "GH" else None
            if ratios is None or not np.ptp(ratios) < 1e-5:
                return None
            gain += 2 * ratios[0]
    Q, R, P0 = (
        _log_ratios(*(np.diagonal(a, axis1=-2, axis2=-1) for [a] in arrays(name))).ravel()
        for name in ("Q", "R", "P0")
    )
    if model._has_f_and_h:
        return None if gain or Q.any() or P0.any() else [R]
    return [Q + gain, R, P0 * (not gain)]


def _growth(model: StateSpace, moved: StateSpace) -> np.ndarray | None:
    """The logarithms of the factors on the variances, if nothing else differs."""
    shapes, moved_shapes = (list(map(np.shape, jax.tree.leaves(a))) for a in (model, moved))
    if is_traced(moved) or shapes != moved_shapes:
        return None
    by_mode = list(map(_growth_of_mode, model._modes, moved._modes))
    if any(of_mode is None for of_mode in by_mode):
        return None
    growth = np.concatenate([part for of_mode in by_mode for part in of_mode or ()])
    return growth if np.isfinite(growth).all() and growth.any() else None


def _elasticity(growth: Growth, part: Family, where: np.ndarray) -> tuple[Any, bool] | None:
    """The variances' growth for a unit of a logarithm, and whether θ is added to the start."""
    start, bare = np.asarray(part.start, float), isinstance(part, Free)
    single = bare and where.sum() == 1
    change = (_FACTOR - 1) * where * np.where(single & (start == 0), 1, start)
    if (once := growth(start + change)) is None:
        return None
    twice = growth(start + 2 * change) if single else None
    if twice is not None and np.allclose(twice, 2 * once, 1e-3, 0):
        return once / change.sum(), False  # `build` takes its exponential
    return (once / np.log(_FACTOR), bare) if start[where].any() else None


def _scales_in(growth: Growth, part: Family) -> list[tuple]:
    """The direction in its θ, and the `_elasticity`, of each entry that is a scale; or of all."""
    candidates, shape = [], part.start.shape
    if isinstance(part, Exponential | Free) and part.size <= _MOST_TRIED:
        axes = np.eye(part.size)
        candidates = [(a, _elasticity(growth, part, a.reshape(shape) > 0)) for a in axes]
    whole = np.ones(part.size) if isinstance(part, Free) else part.log_scales()
    if len(candidates) != 1 and whole.any() and not any(elasticity for _, elasticity in candidates):
        candidates = [(whole, _elasticity(growth, part, np.ones(shape, bool)))]
    return [(direction, *elasticity) for direction, elasticity in candidates if elasticity]


def scales_of_parameters(build: Build, structures: PyTree, model: StateSpace) -> Scales:
    """The scales among the parameters, found by moving each from the start that gave `model`."""
    parts, outline = jax.tree.flatten(structures, is_leaf=is_family)
    positive = np.concatenate([part.log_scales() for part in parts])
    if is_traced(parts, model):  # then only a lone positive number can be taken for a variance
        return Scales(positive * (positive.sum() == 1))

    def growth(k: int, value: np.ndarray) -> np.ndarray | None:
        values = [part.start for part in parts]
        values[k] = value.astype(values[k].dtype)
        try:
            return _growth(model, build(jax.tree.unflatten(outline, map(jnp.asarray, values))))
        except ValueError:  # it has left its domain, which no scale does
            return None

    ends = np.cumsum([part.size for part in parts])
    scales = [
        (np.pad(direction, (end - part.size, ends[-1] - end)), *rest)
        for k, (part, end) in enumerate(zip(parts, ends, strict=True))
        for direction, *rest in _scales_in(functools.partial(growth, k), part)
    ]
    if not scales:
        return Scales()
    directions, growths, added = map(np.array, zip(*scales, strict=True))
    # Every variance that can grow is to do so by the same factor, also if it is a product.
    rates = np.linalg.lstsq(growths.T, growths.any(0), rcond=1e-3)[0].round(3)
    return Scales(rates @ directions, directions[added].any(0))


class Hints(NamedTuple):
    """The fields of `Rescaling` and of `Retreat` that are known ahead."""

    rates: Any
    starts: Any
    step: Any
    centres: Any
    bounded: Any
    unknown: Any


def _first_step(objective: Objective) -> Any:
    """The log of the variance of y's changes over R, if a nonlinear model's R is far below it.

    The likelihood of such a filter may be too erratic for its slope to lead there.
    """
    model, series = objective.base, objective.series
    if not model._has_f_and_h or "v" in arguments_of("h", model.h):
        return 0
    fields = series.y, model.R, series.mask
    return to_host(computed_where_it_is(_log_excess, *fields, per_run=objective.per_run))


def _log_excess(*fields: Field | None, per_run: bool) -> Any:
    """The log of the variance of y's changes over R, or 0; the `fields` are y, R and the mask."""
    y, R, mask = (a if a is None else with_both_axes(a) for a in fields)
    xp = namespace(y)
    y = y if mask is None else xp.where(mask, y, np.nan)
    squares, axes = xp.diff(y, axis=1) ** 2 / 2, 1 if per_run else (0, 1)
    with np.errstate(all="ignore"):
        ratios = squares / xp.diagonal(R, axis1=-2, axis2=-1).mean(1, keepdims=True)
        seen = xp.isfinite(ratios)
        ratio = (xp.where(seen, ratios, 0).sum(axes) / xp.maximum(seen.sum(axes), 1)).max(-1)
        return xp.where(ratio > _FAR_TOO_SMALL, xp.log(ratio), 0)


def find_hints(objective: Objective, scales: Scales) -> Hints:
    zeros, xp = objective.zeros(), namespace_for(objective.structures)

    def of_part(part: Family, start: AnyArray) -> tuple:
        rows, blank = xp.asarray(start).reshape(*zeros.shape[:-1], -1), zeros[..., : part.size]
        starts = rows[..., np.array(part.entries)] if isinstance(part, Free) else blank
        centres = -part.unbounded(rows.T).T if isinstance(part, Bounded) else -starts
        unknown = isinstance(part, Free) and objective.build is not None
        return starts, centres, blank + isinstance(part, Bounded), blank + unknown

    columns = zip(
        *map(of_part, objective.parts, jax.tree.leaves(objective.structures)), strict=True
    )
    starts, centres, bounded, unknown = (xp.concatenate(a, -1) for a in columns)
    rates, added = (np.broadcast_to(a, zeros.shape) for a in scales)
    step = zeros[..., 0] + (_first_step(objective) if rates.any() else 0)
    # An amplitude that starts at 0 has no logarithm to move.
    numbers = rates * (~added | (starts != 0)), starts * added, step, centres
    return Hints._make([*(a.astype(zeros.dtype) for a in numbers), bounded > 0, unknown > 0])
