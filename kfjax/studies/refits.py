"""A backtest's forecasts from models that are fitted anew to each origin's past."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler import tuning
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend
from kfjax.data.arrays import to_host
from kfjax.data.axes import take_runs
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.data.panels.ragged import steps_of_rows
from kfjax.studies.origins import Origins
from kfjax.studies.past_forecasts import Found, for_all_groups, seen_until, where_chosen


def _joined(parts: list[Found], axis: int) -> Found:
    return jax.tree.map(lambda *own: (jnp if is_traced(own) else np).concatenate(own, axis), *parts)


def side_by_side(
    model: Any, group: Group, origins: np.ndarray, refit: Callable, forecast: Callable
) -> Found:
    """Each origin of each run becomes a run, which is fitted by itself to what it has seen."""
    runs, count = origins.shape

    def of_some(places: np.ndarray) -> Found:
        source, own_origins = places // count, origins.ravel()[places]
        arrays = {name: getattr(group, name) for name in ("y", "u", "mask")}
        own = {name: a[source] for name, a in arrays.items() if np.ndim(a) == 3}
        own |= take_runs({k: getattr(group, k) for k in ("active", "intervals", "rows")}, source)
        each = seen_until(dataclasses.replace(group, numbers=None, **own), own_origins)
        fitted = refit(take_runs(model, source), each, per_run=True)
        converged = to_host(fitted.converged)[:, None]
        return forecast(fitted.model, each, own_origins[:, None]) | {"converged": converged}

    # Each origin has a copy of its run, so they go in pieces; of one size, which compiles once.
    numbers = group.y.shape[-2] * (model.state_size + model.observation_size) ** 2
    pieces = math.ceil(origins.size / max(tuning.REFIT_NUMBERS // numbers, 1))
    places = np.minimum(np.arange(pieces * math.ceil(origins.size / pieces)), origins.size - 1)
    found = _joined(list(map(of_some, places.reshape(pieces, -1))), 0)
    return {k: a[: origins.size].reshape(runs, count, *a.shape[2:]) for k, a in found.items()}


def pooled(
    model: Any, data: Arranged, origins: Origins, refit: Callable, forecast: Callable
) -> Found:
    """One model for all runs at each origin."""
    panel, steps = data.data, steps_of_rows(data.lengths)

    def at_origin(column: np.ndarray, pasts: Iterator[tuple[np.ndarray, np.ndarray]]) -> Found:
        found: Found = {}
        for chosen, past in pasts:
            seen = (steps < past.repeat(data.lengths))[:, None].repeat(panel._y.shape[1], 1)
            known = amend(panel, _mask=seen if panel._mask is None else seen & panel._mask)
            fitted = refit(model, dataclasses.replace(data, data=known))
            own = for_all_groups(forecast, fitted.model, data, column[:, None])
            own["converged"] = to_host(fitted.converged) & (column[:, None] >= 0)
            found = where_chosen(chosen[:, None], own, found or own)
        return found

    return _joined([at_origin(a, origins.pasts(k)) for k, a in enumerate(origins.steps.T)], 1)
