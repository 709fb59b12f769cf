"""The ids of runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def find_ids(name: str, wanted: Sequence, ids: tuple) -> np.ndarray:
    """The numbers of the runs that have these ids."""
    number = {each: i for i, each in enumerate(ids)}
    found = [number.get(each, number.get(plain_id(each), -1)) for each in wanted]
    if -1 in found:
        shown = ", ".join(map(repr, ids[:5])) + ", ..." * (len(ids) > 5)
        raise ValueError(f"{name} is {wanted[found.index(-1)]!r}; expected one of the ids {shown}.")
    return np.array(found)


def plain_id(value: Any) -> Any:
    """An id as a file can hold it: as text, unless it is a number or several ids."""
    if isinstance(value, tuple):
        return tuple(map(plain_id, value))
    value = value.item() if isinstance(value, np.number) else value
    return value if isinstance(value, int | float) else str(value)


def ids_of(model: Any) -> tuple:
    """Those of a model's runs, if it was fitted to each run of a table or has labelled fields."""
    if (names := model._notes.names) and names.runs:
        return names.runs
    return tuple(map(plain_id, model._notes.labels.get("runs", ())))
