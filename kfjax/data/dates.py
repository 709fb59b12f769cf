"""Pairing the rows of a model or of its inputs with those of y, by their labels."""

from typing import Any

import numpy as np

from kfjax.core.types import PandasIndex
from kfjax.data.frames import continue_index

_TIMES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")


def is_default(labels: PandasIndex) -> bool:
    """Whether these are the labels 0, 1, ... that pandas gives when there are no others."""
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))


def is_of_times(index: PandasIndex) -> bool:
    """Whether a pandas index holds dates, periods or durations."""
    return index.inferred_type in _TIMES


def find_order(name: str, index: PandasIndex, labels: PandasIndex, owner: str) -> np.ndarray | None:
    """Where each of `labels` is in `index`, if that has the same ones in another order."""
    if labels is None or len(index) != len(labels) or index.equals(labels):
        return None
    if set(index) != set(labels):
        return None
    if is_default(index):
        raise ValueError(
            f"{name} has the labels of {owner} in another order, but only the default ones, which "
            f"may just number its rows. Give it {owner}'s order with .loc, or pass an array."
        )
    if not index.is_unique:
        raise ValueError(
            f"{name} has the labels of {owner} in another order, and some repeat, so they cannot "
            "be aligned; sort both the same way, or pass arrays to pair them by position."
        )
    return index.get_indexer(labels)


def _rows_after(name: str, index: PandasIndex, steps: PandasIndex, ahead: int) -> np.ndarray:
    """The rows of `index` for the `ahead` labels after `steps`, or else its next rows."""
    try:
        wanted = continue_index(steps, ahead)
    except ValueError:
        wanted = None
    if wanted is not None and ((places := index.get_indexer(wanted)) >= 0).all():
        return places
    order = index.argsort() if steps.is_monotonic_increasing else np.arange(len(index))
    later = order[index[order].get_indexer(steps[-1:])[0] + 1 :][:ahead]
    if len(later) < ahead:
        raise ValueError(
            f"{name} has {len(later)} rows after y's last, {steps[-1]}; expected {ahead}, one for "
            "each step to forecast."
        )
    if wanted is not None and getattr(steps, "freq", None):
        raise ValueError(
            f"{name} has no row for {wanted[places < 0][0]}; "
            "expected one for each step to forecast."
        )
    return later


def find_rows(
    name: str, index: PandasIndex, steps: PandasIndex, ahead: int = 0, owner: str = "y"
) -> Any:
    """Where `steps`, and `ahead` more, are in `index`; None to go by position."""
    if len(index) == len(steps):
        rows = find_order(name, index, steps, owner)
        if rows is not None or index.equals(steps) or is_default(index) or is_default(steps):
            return rows
    if is_default(index) and is_default(steps):  # which says nothing of where y starts
        return None
    if not index.is_unique:
        if index[: len(steps)].equals(steps) or is_default(steps):
            return None
        raise ValueError(f"{name} has labels that repeat; expected one row for each of {owner}'s.")
    rows = index.get_indexer(steps)
    if (rows >= 0).all():
        if is_default(index) and len(index) == len(steps) + ahead:
            raise ValueError(
                f"{name} has only the default labels, which could be {owner}'s or just number its "
                "rows. Give it an index like that one's, or pass an array to go by position."
            )
        return np.concatenate([rows, _rows_after(name, index, steps, ahead)]) if ahead else rows
    if is_default(index) or is_default(steps):
        return None
    raise ValueError(
        f"{name} has no row for {steps[rows < 0][0]!s}; expected one for each label of {owner}. "
        "Give both the same kind of index, or pass arrays to pair them by position."
    )


def order_in_time(index: PandasIndex) -> np.ndarray | None:
    """The order that sorts a pandas index of one run's times; None if it needs no sorting."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    varying = [level for level in levels if level.nunique() > 1] if len(levels) > 1 else levels
    if len(varying) > 1 and not any(a.is_unique and a.is_monotonic_increasing for a in varying):
        # Levels such as (year, month) also count the steps of one run, but the user has to say so.
        raise ValueError(
            f"y's index has the levels {list(index.names)}. If a level tells runs apart, read it "
            "with kf.from_frame(y, run=...). If it is one run, pass y.to_numpy()."
        )
    if len(varying) != 1 or not is_of_times(times := varying[0]):
        return None
    if times.dropna().is_monotonic_increasing:
        return None
    if times.hasnans:
        raise ValueError("y's index has times out of order, and lacks some; drop those rows.")
    return times.argsort(kind="stable")
