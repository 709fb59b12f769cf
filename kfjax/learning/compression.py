"""Less work for pooled runs: few that stand for many, or one set of covariances for all.

Runs that differ only in where they end share the covariances of the longest.

When only y differs between runs, the pooled likelihood is quadratic in it. Then any weighted runs
with the same mean and scatter will do: the T m + 1 corners of a simplex, and its centre.
"""

import functools
import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler import devices
from kfjax.compiler.xla.tracing import is_on_one_cpu, is_traced
from kfjax.core import tuning
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.core.types import AnyArray
from kfjax.data.arrays import computed_where_it_is
from kfjax.data.axes import PerRun, marked, take_runs
from kfjax.data.series import Series
from kfjax.models.state_space import StateSpace
from kfjax.runtime import costs
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.structure import shares_up_to_ends
from kfjax.runtime.threads import Settings

_MOST_DOUBLINGS = 5


def _magnification(xp: ModuleType, centre: AnyArray, corners: AnyArray) -> Any:
    """A power of two to move the corners out by, with no sensor's readings more than doubled.

    Far from the origin, float32 rounds a corner coarsely, and its weight multiplies that error.
    """
    level, spread = (xp.abs(a).max((0, 1)) for a in (centre, corners))
    room = xp.where(spread > 0, level / spread, xp.inf).min()
    return 2 ** xp.clip(xp.nan_to_num(xp.floor(xp.log2(room))), 0, _MOST_DOUBLINGS)


def _readings(xp: ModuleType, series: Series) -> Any:
    y = xp.asarray(series.y.value, np.float64 if xp is np else series.dtype)
    return y if series.mask is None else xp.where(series.mask.value[None], y, 0)


def _simplex(
    xp: ModuleType, origin: Any, mean: AnyArray, root: AnyArray, runs: int, dtype: np.dtype
) -> tuple[Any, Any]:
    """Stand-ins for `runs` runs with this `mean` from `origin`, and `root` of their scatter."""
    count = len(root) + 1
    # Reflecting the last axis onto (1, ..., 1) gives orthonormal columns that sum to zero.
    share, total = count**-0.5, root.sum(0, keepdims=True)
    corners = xp.concatenate([root - total * share**2 / (1 - share), total * share])
    corners = corners.reshape(count, *origin.shape[1:]) * (count / runs) ** 0.5
    scale = _magnification(xp, origin + mean, corners) if dtype.itemsize <= 4 else 1
    y = origin + xp.concatenate([mean + scale * corners, mean])
    weights = xp.where(xp.arange(count + 1) < count, 1 / (count * scale**2), 1 - 1 / scale**2)
    return y.astype(dtype), runs * weights


def _is_on_the_host(series: Series) -> bool:
    return not is_traced(series) and is_on_one_cpu(series.y.value)


def pays(model: StateSpace, series: Series, evaluations: float) -> bool:
    """Whether compressing these runs takes less time than it saves in so many `evaluations`."""
    settings = Settings.now()
    small = has_a_small_step(model, execution_of(series).structure, devices.target())
    return costs.worth_compressing(
        series.y.value.shape,
        model.state_size,
        evaluations,
        small and (settings.host_kernels or settings.gpu_kernels),
        settings.kind,
        devices.HOST if _is_on_the_host(series) else settings.kind,
    )


@np.errstate(invalid="ignore", divide="ignore")
def equivalent_runs(series: Series) -> tuple[Any, Any]:
    """T m + 2 runs in place of those of `series`, and how many each stands for."""
    if not _is_on_the_host(series):
        return _on_their_device(series)
    runs, size = len(series.y.value), math.prod(series.y.value.shape[1:])
    if runs > (batch_size := max(tuning.BATCH_NUMBERS // size, 2 * size)):
        parts = (take_runs(series, slice(k, k + batch_size)) for k in range(0, runs, batch_size))
        return equivalent_to_batches(parts)  # with no copy of all the data
    return _at_once(np, series)


def _at_once(xp: ModuleType, series: Series) -> tuple[Any, Any]:
    y = _readings(xp, series)
    # About one of the runs first: the rounding of a large mean would pass for scatter.
    origin, y = y[:1], y - y[:1]
    mean = y.mean(0, keepdims=True)
    root = xp.linalg.qr((y - mean).reshape(len(y), -1), mode="r")
    return _simplex(xp, origin, mean, root, len(y), series.dtype)


_on_their_device = jax.jit(functools.partial(_at_once, jnp))


@np.errstate(invalid="ignore", divide="ignore")
def equivalent_to_batches(batches: Iterable[Series]) -> tuple[Any, Any]:
    """`equivalent_runs` in one reading. QR beside a column of ones gives the mean and the root."""
    origin, rows, runs = None, [], 0
    for series in batches:
        y = _readings(np, series)
        origin, runs = y[:1].copy() if origin is None else origin, runs + len(y)
        rows.append(np.column_stack([np.ones(len(y)), (y - origin).reshape(len(y), -1)]))
        if sum(map(len, rows)) > 2 * origin.size:
            rows = [np.linalg.qr(np.concatenate(rows), mode="r")]
    triangle = np.linalg.qr(np.concatenate(rows), mode="r")
    mean = (triangle[0, 1:] / triangle[0, 0]).reshape(1, *y.shape[1:])
    return _simplex(np, origin, mean, triangle[1:, 1:], runs, series.dtype)


def has_only_ends(series: Series) -> bool:
    """Whether the only gaps are the whole steps after each run's end, and some run has none."""
    if not isinstance(series.mask, PerRun) or is_traced(series):
        return False
    return bool(computed_where_it_is(_only_ends, series.mask.value))


def _only_ends(seen: AnyArray) -> Any:
    whole_steps = (seen[..., 1:] == seen[..., :-1]).all()
    return seen[:, -1].any() & (seen[:, 1:] <= seen[:, :-1]).all() & whole_steps


def _share_seen(seen: AnyArray) -> Any:
    return seen[..., :1].sum(0) / len(seen)


def could_share(model: StateSpace, series: Series, options: Options) -> bool:
    """Whether nothing but its mask gives a run covariances of its own."""
    plain = not (options.gate or options.parallel or execution_of(series).sharding)
    return plain and shares_up_to_ends(model, execution_of(series).structure, series.rows)


def with_reach(objective: Any, _: np.ndarray) -> Any:
    """The objective of runs that `has_only_ends`, with the share of them that reach each step."""
    series = objective.series
    reaching = np.asarray(computed_where_it_is(_share_seen, series.mask.value), series.dtype)
    return amend(objective, series=planned(series, reaching=marked(reaching, False, True)))
