"""Reading what a figure is to show."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kfjax.data.arrays import read_array, read_count
from kfjax.data.panels.ragged import is_ragged
from kfjax.models.names import position
from kfjax.studies.results import Comparison, Study
from kfjax.studies.tables import read_group_names

FEWER = "name fewer in group="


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
    array: Any = values if is_ragged(values) else np.asarray(values)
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


def read_studies(study: Any) -> dict[Any, Study]:
    """By the estimator's name, which is None for a single one."""
    if not isinstance(study, Study | Comparison):
        raise ValueError(
            f"study is a {type(study).__name__}; expected what kf.monte_carlo returned, or one "
            "cell of a sweep: sweep.at(...)."
        )
    return dict(study) if isinstance(study, Comparison) else {None: study}


def read_groups(study: Study, group: Any, ax: Any) -> list[str]:
    """By default all; or the first so many as there are axes of the user's."""
    names = read_group_names(study, group)
    return names[: np.size(ax)] if group is None and ax is not None else names


def count_failed(study: Study, groups: Sequence[str]) -> int:
    """The most runs that any of these groups or metrics leaves out."""
    return max(int(study.errors(name).failed) for name in groups)


def estimator_label(name: Any, failed: Any) -> str:
    """For a legend, which says if runs are missing from a line."""
    notes = [str(name).lstrip("_")] * (name is not None) + [f"({int(failed)} failed)"] * bool(
        failed
    )
    return " ".join(notes)


def expected_nees(studies: Iterable[Study]) -> float:
    """That of the first that made claims; NaN if none did."""
    each = (float(np.median(study.degrees)) for study in studies)
    return next((degrees for degrees in each if np.isfinite(degrees)), np.nan)
