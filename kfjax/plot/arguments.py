"""Reading what a figure is to show."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from kfjax.core.types import AnyArray
from kfjax.data.arrays import read_array, read_count
from kfjax.data.panels.ragged import is_ragged
from kfjax.models.names import position
from kfjax.studies.results import Comparison, Study
from kfjax.studies.tables import read_group_names

FEWER = "name fewer in group="


def pick(name: str, index: int, count: int) -> int:
    if read_count(name, index, 0) >= count:
        raise ValueError(f"{name} is {index}; expected 0 to {count - 1}.")
    return index


def pick_state(state: int | str, result: object, size: int) -> int:
    if isinstance(state, str):
        return position("state", state, result, size)
    return pick("state", state, size)


def one_run(values: object, rank: int, run: int) -> np.ndarray:
    """One run out of a batch of `values`. An array of this `rank` is one run already."""
    array: Any = values if is_ragged(values) else np.asarray(values)
    return array[pick("run", run, len(array))] if array.ndim > rank else array


def read_series(name: str, values: object, run: int, column: int) -> np.ndarray:
    array = one_run(read_array(name, values), 2, run)
    if array.ndim == 1:
        return array
    return array[:, pick(f"the column of {name}", column, array.shape[1])]


def read_clock(times: Any, steps: int) -> tuple[Any, str]:
    """The horizontal axis's values, and its label."""
    if times is not None and len(times) != steps:
        raise ValueError(f"times has {len(times)} entries; expected {steps}, one for each step.")
    times = times.to_timestamp() if hasattr(times, "start_time") else times  # periods have no axis
    return (np.arange(steps), "step") if times is None else (times, "time")


def read_studies(study: object) -> dict[Any, Study]:
    """The study of each estimator by its name, which is None for a single one."""
    if not isinstance(study, Study | Comparison):
        raise ValueError(
            f"study is a {type(study).__name__}; expected what kf.monte_carlo returned, or one "
            "cell of a sweep: sweep.at(...)."
        )
    return dict(study) if isinstance(study, Comparison) else {None: study}


def read_groups(study: Study, group: str | Sequence[str] | None, ax: Any) -> list[str]:
    """The groups to show. By default they are all, or as many as the user's `ax` has panels."""
    names = read_group_names(study, group)
    return names[: np.size(ax)] if group is None and ax is not None else names


def count_failed(study: Study, groups: Sequence[str]) -> int:
    """The most runs that any of these groups or metrics leaves out."""
    return max(int(study.errors(name).failed) for name in groups)


def estimator_label(name: Hashable, failed: int | AnyArray) -> str:
    """An estimator's entry in a legend, which says if runs are missing from its line."""
    words = [] if name is None else [str(name).lstrip("_")]
    if failed:
        words.append(f"({int(failed)} failed)")
    return " ".join(words)


def expected_nees(studies: Iterable[Study]) -> float:
    """The NEES expected of the first study that made claims; NaN if none did."""
    of_studies = (float(np.median(study.degrees)) for study in studies)
    return next((degrees for degrees in of_studies if np.isfinite(degrees)), np.nan)
