"""A backtest's forecasts, each of which depends on the steps before its origin alone."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.options import Options
from kfjax.data.arrays import to_host
from kfjax.data.axes import PerRun, marked
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.runtime.groups import LengthGroups, plan_groups
from kfjax.verbs.forecast import at_origins

Found = dict[str, Any]  # fields of a `Backtest`, which lead with runs and origins


def seen_until(group: Group, steps: np.ndarray) -> Group:
    """`group` with gaps in place of all but the first so many `steps` of each run."""
    xp = jnp if is_traced(group.y, group.mask) else np
    shape = len(steps), *group.y.shape[-2:]
    seen = np.broadcast_to(np.arange(shape[1])[None, :, None] < steps[:, None, None], shape)
    y = xp.where(seen, group.y.reshape(-1, *shape[1:]), 0)
    shared = np.ndim(group.mask) < 3 and (steps == steps[0]).all()  # and so are covariances then
    mask = seen[0] if shared else seen
    if group.mask is not None:
        mask = mask & (group.mask if shared else group.mask.reshape(-1, *group.mask.shape[-2:]))
    return dataclasses.replace(group, y=y, mask=mask)


def where_chosen(chosen: np.ndarray, new: Found, old: Found) -> Found:
    """The `new` forecasts at the `chosen` runs and origins, and the `old` ones elsewhere."""
    xp = jnp if is_traced(new, old) else np
    return jax.tree.map(
        lambda a, b: xp.where(np.expand_dims(chosen, tuple(range(2, a.ndim))), a, b), new, old
    )


def _in_one_pass(
    model: Any, group: Group, origins: np.ndarray, horizon: int, options: Options
) -> Found:
    """The forecasts from one pass of the filter, whose `ok` is that of each whole run."""
    given = origins[0] if (origins == origins[:1]).all() else PerRun(origins)
    found = at_origins("backtest", model, group, given, horizon, options, of_sensors=True)
    mean, cov, ok = to_host((found.y_mean, found.y_cov, found.ok))
    shape = (*origins.shape, horizon, mean.shape[-1])
    ok = ok.reshape(-1, 1).repeat(origins.shape[1], 1)
    return {"mean": mean.reshape(shape), "cov": cov.reshape(*shape, shape[-1]), "ok": ok}


def forecasts(
    model: Any, group: Group, origins: np.ndarray, horizon: int, options: Options
) -> Found:
    """From `origins`, ``(runs, origins)``. A filter that breaks down spoils only later origins."""

    def up_to(last: np.ndarray) -> Found:
        """With each run ended at its `last` origin, which also stands in for any later one."""
        active = np.arange(group.y.shape[-2])[None, :, None] <= last[:, None, None]
        ended = dataclasses.replace(seen_until(group, last), active=marked(active, True, True))
        return _in_one_pass(model, ended, np.minimum(origins, last[:, None]), horizon, options)

    if inside_transformation():  # where `ok` cannot choose the passes
        return _in_one_pass(model, seen_until(group, origins.max(1)), origins, horizon, options)
    found = _in_one_pass(model, group, origins, horizon, options)
    # Bisect for how many of each run's origins come before its breakdown; most often, all do.
    ordered, count = np.sort(origins, 1), origins.shape[1]
    sound, spoiled = count * found["ok"][:, 0], np.full(len(origins), count + 1)
    tried = spoiled - 1
    while (spoiled - sound > 1).any():
        last = ordered[np.arange(len(origins)), np.maximum(tried, 1) - 1]
        ok = (shorter := up_to(last))["ok"][:, 0]
        gained = (ok & (tried > sound))[:, None] & (origins <= last[:, None])
        found = where_chosen(gained, shorter, found)
        unsettled = tried > sound
        sound, spoiled = np.where(ok, tried, sound), np.where(unsettled & ~ok, tried, spoiled)
        tried = (sound + spoiled) // 2
    return found


def for_all_groups(
    work: Callable[[Any, Group, np.ndarray], Found], model: Any, data: Arranged, origins: np.ndarray
) -> Found:
    """`work(model, group, its origins)` for all runs, in their order."""
    grouping = plan_groups(model, data)

    def of_group(own: Any, group: Group) -> Found:
        return work(own, group, origins if group.numbers is None else origins[group.numbers])

    return LengthGroups(data, grouping).estimate(of_group, model)
