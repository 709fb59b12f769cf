"""Several starting points: where they lie, and which of their ends is kept."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace_for, to_host
from kfjax.learning.hints import Hints
from kfjax.learning.iteration import LOOSE_TOLERANCE, Ascent, iterate
from kfjax.learning.lbfgs import Status, tolerances
from kfjax.learning.objective import Objective
from kfjax.learning.point import Point
from kfjax.learning.structures import Bounded, Family, Free, Pattern, Simplex

_LOG_REACH = 5.0  # a factor of 150 either way
_HALVINGS = 6


def _reach(part: Family, start: AnyArray) -> Any:
    """How far to each side the starts lie, in each coordinate of θ. `start` is flat."""
    xp, logarithms = namespace_for(start), part.log_scales()
    if isinstance(part, Free):  # which has no scale but that of its start
        typical = xp.sqrt((start**2).mean(-1, keepdims=True))
        magnitude = xp.maximum(xp.abs(start[..., np.array(part.entries)]), typical)
        return xp.where(magnitude > 0, 2 * magnitude, 1)
    if isinstance(part, Bounded | Simplex):
        return np.full(part.size, 2.0)
    correlations_move = not isinstance(part, Pattern) or part.in_blocks
    return np.where(logarithms > 0, _LOG_REACH, float(correlations_move))


def spread_starts(objective: Objective, hints: Hints, count: int, key: Array) -> Any:
    """θ of each start, on a first axis: the user's own, and then a Latin hypercube."""
    zeros, xp = objective.zeros(), namespace_for(objective.structures, key)
    leading, size = zeros.shape[:-1], zeros.shape[-1]
    reaches = (
        xp.broadcast_to(_reach(part, to_host(start).reshape(*leading, -1)), (*leading, part.size))
        for part, start in zip(objective.parts, jax.tree.leaves(objective.structures), strict=True)
    )
    strata = np.random.default_rng(0).permuted(np.tile(np.arange(count - 1), (size, 1)), axis=1)
    turn = to_host(jax.random.uniform(key, (size,), np.float32))
    places = 2 * ((strata.T / (count - 1) + turn[None]) % 1) - 1
    places = places.reshape(count - 1, *(1,) * len(leading), size)
    centres = xp.where(hints.bounded, hints.centres, 0)
    others = centres[None] + places * xp.concatenate(list(reaches), -1)[None]
    return xp.concatenate([zeros[None], others]).astype(zeros.dtype)


def where_finite(points_at: Callable[[Any], Point], thetas: AnyArray) -> Any:
    """`thetas`, each moved towards the user's start for as long as its loss is no number."""

    def halve(state: tuple[AnyArray, ...]) -> tuple:
        thetas, _, tries = state
        loss = to_host(points_at(thetas).loss)
        xp = namespace_for(loss, thetas)
        bad = ~xp.isfinite(loss)
        return xp.where(bad[..., None], thetas / 2, thetas), bad.any(), tries + 1

    first = thetas, np.True_, np.int32(0)
    return iterate(halve, lambda state: state[1] & (state[2] < _HALVINGS), first, False)[0]


def stacked(ends: list[Ascent]) -> Ascent:
    longest = max(end.history.shape[-1] for end in ends)

    def padded(history: np.ndarray) -> np.ndarray:
        return np.pad(history, [(0, 0)] * (history.ndim - 1) + [(0, longest - history.shape[-1])])

    even = (end._replace(history=padded(end.history)) for end in to_host(ends))
    return jax.tree.map(lambda *rows: np.stack(rows), *even)


def keep_best(ends: Ascent, points: Point, tolerance: float | None) -> tuple[Ascent, Any]:
    """The best of the `ends`, and how many are as good.

    A likelihood that rounding has made counts only if all are such. Of equally good ends, the first
    that converged is kept.
    """
    ends, points = to_host((ends, points))
    xp, dtype = namespace_for(ends, points), points.loss.dtype
    finite = xp.isfinite(points.loss)
    sound = finite & points.accurate
    losses = xp.where(xp.where(sound.any(0, keepdims=True), sound, finite), points.loss, xp.inf)
    least = losses.min(0, keepdims=True)
    margin = max(tolerance or 0, LOOSE_TOLERANCE, 2 * tolerances(dtype).at_best)
    agree = finite & (losses <= least + xp.maximum(margin, 4 * xp.finfo(dtype).eps * xp.abs(least)))
    converged = agree & (ends.status == Status.CONVERGED.value)
    chosen = xp.where(converged.any(0), converged.argmax(0), losses.argmin(0))

    def take(rows: AnyArray) -> Any:
        index = chosen.reshape(1, *chosen.shape, *(1,) * (rows.ndim - 1 - chosen.ndim))
        return xp.take_along_axis(rows, index, 0)[0]

    return jax.tree.map(take, ends), agree.sum(0, dtype=np.int32)
