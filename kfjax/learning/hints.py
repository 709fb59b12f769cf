"""What the optimiser is told of the parameters: which are scales, and which can saturate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.data.arrays import computed_where_it_is, namespace, to_host
from kfjax.data.axes import with_both_axes
from kfjax.learning.constraints import Bounded
from kfjax.learning.objective import Objective
from kfjax.learning.scales import Scales
from kfjax.learning.structures import Free, Structure
from kfjax.models.nonlinear import arguments_of

_FAR_TOO_SMALL = 1e4


class Hints(NamedTuple):
    """The fields of `Rescaling` and of `Retreat` that are known ahead."""

    rates: Any
    starts: Any
    step: Any
    centres: Any
    bounded: Any
    unknown: Any


def _first_step(objective: Objective) -> Any:
    """From R to the variance of y's changes, if a nonlinear model's R is far below that.

    The likelihood of such a filter may be too erratic for its slope to lead there.
    """
    model, series = objective.base, objective.series
    if not model._has_f_and_h or "v" in arguments_of("h", model.h):
        return 0
    given = series.y, model.R, series.mask
    return to_host(computed_where_it_is(_log_excess, *given, per_run=objective.per_run))


def _log_excess(*fields: Any, per_run: bool) -> Any:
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
    """Those for its structures, of which these are the `scales`."""
    zeros, xp = objective.zeros(), jnp if is_traced(objective.structures) else np

    def of_part(part: Structure, start: Any) -> tuple:
        rows, blank = xp.asarray(start).reshape(*zeros.shape[:-1], -1), zeros[..., : part.size]
        starts = rows[..., np.array(part.entries)] if isinstance(part, Free) else blank
        centres = -part.unbounded(rows.T).T if isinstance(part, Bounded) else -starts
        unknown = isinstance(part, Free) and objective.build is not None
        return starts, centres, blank + isinstance(part, Bounded), blank + unknown

    each = map(of_part, objective.parts, jax.tree.leaves(objective.structures))
    starts, centres, bounded, unknown = (xp.concatenate(a, -1) for a in zip(*each, strict=True))
    rates, added = (np.broadcast_to(a, zeros.shape) for a in scales)
    step = zeros[..., 0] + (_first_step(objective) if rates.any() else 0)
    # An amplitude that starts at 0 has no logarithm to move.
    numbers = rates * (~added | (starts != 0)), starts * added, step, centres
    return Hints._make([*(a.astype(zeros.dtype) for a in numbers), bounded > 0, unknown > 0])
