"""Pooled runs that differ only in where they end, and so share the covariances of the longest."""

from typing import Any

import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.data.arrays import computed_where_it_is
from kfjax.data.axes import PerRun, marked
from kfjax.data.series import Series
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.structure import shares_up_to_ends


def has_only_ends(series: Series) -> bool:
    """Whether its gaps are the whole steps after each run's end, and some run has none."""
    if not isinstance(series.mask, PerRun) or is_traced(series):
        return False
    return bool(computed_where_it_is(_only_ends, series.mask.value))


def _only_ends(seen: Any) -> Any:
    whole_steps = (seen[..., 1:] == seen[..., :-1]).all()
    return seen[:, -1].any() & (seen[:, 1:] <= seen[:, :-1]).all() & whole_steps


def _share_seen(seen: Any) -> Any:
    return seen[..., :1].sum(0) / len(seen)


def could_share(model: Any, series: Series, options: Options) -> bool:
    """Whether nothing but its mask gives a run covariances of its own."""
    plain = not (options.gate or options.parallel or execution_of(series).sharding)
    return plain and shares_up_to_ends(model, execution_of(series).structure, series.rows)


def with_reach(objective: Any, _: np.ndarray) -> Any:
    """The objective of such runs, with the share of them that reach each step."""
    series = objective.series
    reaching = np.asarray(computed_where_it_is(_share_seen, series.mask.value), series.dtype)
    return amend(objective, series=planned(series, reaching=marked(reaching, False, True)))
