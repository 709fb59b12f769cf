"""Choosing and joining the runs of a belief of any kind, with their places."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kfjax.core.records import Record, amend
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace_for
from kfjax.data.panels.ragged import visible
from kfjax.models.gaussian import Gaussian, Unresolved
from kfjax.models.places import Place, Stamp

_OF_EACH_RUN = "step", "held_input", "held_reading", "stepped"  # the arrays of a `Place`


def count_runs(belief: object) -> int | None:
    """How many runs a belief is of; None if it has no axis of runs."""
    first = jax.tree.leaves(belief)[0]
    return len(first) if first.ndim > (1 if isinstance(belief, Gaussian) else 2) else None


def _for_each_run(belief: Record, runs: int) -> Any:
    """A belief without its place, and with an axis of runs even on the arrays that runs shared."""
    has_runs = count_runs(belief) is not None

    def spread(path: tuple[Any, ...], array: AnyArray) -> Any:
        matrix = type(belief) is Gaussian and path[0].name not in ("mean", "weight")
        xp, array = visible(array)
        shared = array.ndim == 2 if matrix else not has_runs
        if not shared and len(array) != runs:
            raise ValueError(f"prior has {len(array)} runs, but y has {runs}; expected the same.")
        return xp.broadcast_to(array, (runs, *array.shape)) if shared else array

    return jax.tree.map_with_path(spread, amend(belief, _place=None))


def _stamp_of_runs(stamp: Stamp, numbers: np.ndarray) -> Stamp:
    ids = stamp.ids and tuple(stamp.ids[i] for i in numbers)
    times = {k: a[numbers] for k in ("last", "time") if (a := getattr(stamp, k)) is not None}
    return dataclasses.replace(stamp, ids=ids, **times)


def _each_run_of(array: AnyArray, runs: int) -> Any:
    xp, array = visible(array)
    return array if array.ndim else xp.broadcast_to(array, (runs,))


def take_beliefs(belief: Any, numbers: Any, runs: int) -> Any:
    """These runs of a belief about so many `runs`, without any that are absent."""
    taken = jax.tree.map(lambda array: array[numbers], _for_each_run(belief, runs))
    if (place := belief._place) is None:
        return taken
    arrays = {name: getattr(place, name) for name in _OF_EACH_RUN}
    arrays = {k: _each_run_of(a, runs)[numbers] for k, a in arrays.items() if a is not None}
    return amend(
        taken,
        _place=Place(
            **arrays,
            model_steps=place.model_steps,
            at_last_row=place.at_last_row and take_beliefs(place.at_last_row, numbers, runs),
            stamp=place.stamp and _stamp_of_runs(place.stamp, numbers),
        ),
    )


def _with_square_loadings(belief: Gaussian) -> Gaussian:
    """A `Gaussian` for each run, with a column for each state in what is still flat."""
    xp, cov = visible(belief.cov)
    finite, loadings = belief._unresolved or (cov, cov[..., :0])
    widths = [(0, 0), (0, 0), (0, cov.shape[-1] - loadings.shape[-1])]
    return amend(belief, _unresolved=Unresolved(finite, xp.pad(loadings, widths)))


def _end_to_end(*parts: AnyArray) -> Any:
    return namespace_for(parts).concatenate(parts)


def join_beliefs(beliefs: Sequence[Any]) -> Any:
    """Beliefs from `take_beliefs` as one, which has a place if they all do."""
    places = [belief._place for belief in beliefs]
    bare = [amend(belief, _place=None) for belief in beliefs]
    if any(getattr(belief, "_unresolved", None) for belief in bare):
        bare = list(map(_with_square_loadings, bare))
    joined = jax.tree.map(_end_to_end, *bare)
    if not all(places):
        return joined

    def gather(name: str, owners: Sequence[object] = places) -> Any:
        parts = [getattr(owner, name) for owner in owners]
        return None if any(part is None for part in parts) else parts

    stamps, earlier = gather("stamp"), gather("at_last_row")
    times = {k: (a := gather(k, stamps)) and np.concatenate(a) for k in ("last", "time")}
    stamp = dataclasses.replace(stamps[0], ids=sum(gather("ids", stamps), ()), **times)
    arrays = {k: _end_to_end(*a) for k in _OF_EACH_RUN if (a := gather(k))}
    place = amend(places[0], **arrays, at_last_row=earlier and join_beliefs(earlier), stamp=stamp)
    return amend(joined, _place=place)


def either_belief(flags: np.ndarray, where_true: Record, where_false: Record) -> Any:
    """For each run, one of two beliefs of a kind, without its place."""
    runs = np.arange(len(flags))
    both = [take_beliefs(amend(a, _place=None), runs, len(runs)) for a in (where_true, where_false)]
    return take_beliefs(join_beliefs(both), np.where(flags, runs, len(runs) + runs), 2 * len(runs))
