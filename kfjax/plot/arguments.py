"""Reading what a figure is to show."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax.inputs.arrays import read_array, read_count
from kfjax.models.names import position

if TYPE_CHECKING:
    pass


def pick(name: str, index: int, count: int) -> int:
    """One of `count`."""
    if read_count(name, index, 0) >= count:
        raise ValueError(f"{name} is {index}; expected 0 to {count - 1}.")
    return index


def pick_state(state: int | str, result: Any, size: int) -> int:
    """The index of a state that is given by index or by name."""
    return (
        position("state", state, result, size)
        if isinstance(state, str)
        else pick("state", state, size)
    )


def one_run(values: Any, rank: int, run: int) -> np.ndarray:
    """Of a batch; an array of this `rank` is one already."""
    array = np.asarray(values)
    return array[pick("run", run, len(array))] if array.ndim > rank else array


def read_series(name: str, values: Any, run: int, column: int) -> np.ndarray:
    """One column of one run."""
    array = one_run(read_array(name, values), 2, run)
    return (
        array
        if array.ndim == 1
        else array[:, pick(f"the column of {name}", column, array.shape[1])]
    )


def read_clock(times: Any, steps: int) -> tuple[Any, str]:
    """The horizontal axis's values, and its label."""
    if times is not None and len(times) != steps:
        raise ValueError(f"times has {len(times)} entries; expected {steps}, one for each step.")
    times = times.to_timestamp() if hasattr(times, "start_time") else times  # periods have no axis
    return (np.arange(steps), "step") if times is None else (times, "time")
