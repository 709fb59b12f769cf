"""The ids of runs."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from kfjax.core.records import Record
from kfjax.core.text import first_few


def find_ids(name: str, wanted: Sequence[Hashable], ids: Sequence[Hashable]) -> np.ndarray:
    """The numbers of the runs that have these ids."""
    run_of = {id_: run for run, id_ in enumerate(ids)}
    runs = [run_of.get(id_, run_of.get(plain_id(id_), -1)) for id_ in wanted]
    if -1 in runs:
        shown = first_few(ids, 5)
        raise ValueError(f"{name} is {wanted[runs.index(-1)]!r}; expected one of the ids {shown}.")
    return np.array(runs)


def plain_id(value: object) -> Any:
    """An id as a file can hold it: as text, unless it is a number or several ids."""
    if isinstance(value, tuple):
        return tuple(map(plain_id, value))
    value = value.item() if isinstance(value, np.number) else value
    return value if isinstance(value, int | float) else str(value)


def ids_of(model: Record) -> tuple:
    """The ids of a model's runs, if it was fitted to each run of a table or has labelled fields."""
    if (names := model._notes.names) and names.runs:
        return names.runs
    return tuple(map(plain_id, model._notes.labels.get("runs", ())))
