"""Studies as tidy rows. No column's name has a character that LaTeX would need escaped."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from kfjax.core.records import amend
from kfjax.core.text import table
from kfjax.core.types import NativeTable
from kfjax.data.arrays import read_choice
from kfjax.data.frames import stacked_frame
from kfjax.studies.errors import Errors

By = Literal["group", "step", "run"]
Thresholds = float | Mapping[str, float]
Rows = dict[str, Any]  # columns, each an array or one value for all rows

# In the order in which a table has them.
COLUMNS = (
    *("estimator", "group", "step", "run", "rmse", "mean", "low", "high", "bound", "median"),
    *("p95", "lost", "lost low", "lost high", "nees", "failed", "runs"),
)


def read_group_names(study: Any, group: str | Sequence[str] | None) -> list[str]:
    """The names of the one or several groups in `group`; by default all of the study's."""
    if group is None:
        names = study.groups
    else:
        names = group if isinstance(group, list | tuple) and group else [group]
    return [study.errors(name).name for name in names]


def read_thresholds(
    lost: Thresholds | None, names: Sequence[str], study: Any
) -> Mapping[str, float]:
    """The thresholds in `lost` by name, for those of the named groups that have one."""
    if lost is None:
        return {}
    if isinstance(lost, Mapping):
        if unknown := [name for name in lost if name not in study.groups]:
            raise ValueError(
                f"lost has {unknown[0]!r}; expected some of {', '.join(study.groups)}."
            )
        return lost
    if len(names) > 1:
        raise ValueError(
            f"lost is one threshold, but {' and '.join(names)} differ in their units; pass "
            f"group={names[0]!r} too, or lost={{{names[0]!r}: {lost}}}."
        )
    return {names[0]: lost}


def floor_of(bound: Any, errors: Errors) -> np.ndarray:
    """A Cramér–Rao `bound` on a group's MSE at each step; NaN for a metric, or if it broke down."""
    variances = np.diagonal(np.asarray(bound.cov), 0, -2, -1)
    if len(variances) != len(errors.mean) or max(errors.states, default=0) >= variances.shape[1]:
        raise ValueError(
            f"bound has shape {variances.shape}; expected that of the study's truth, with "
            f"{len(errors.mean)} steps."
        )
    floor = variances[:, list(errors.states)].sum(1)
    return floor if errors.states and bound.ok else np.full_like(floor, np.nan)


def _name_of_mean(errors: Errors) -> str:
    return "rmse" if errors.states else "mean"


def _averaged(
    study: Any, errors: Errors, threshold: float | None, floor: np.ndarray | None
) -> Rows:
    row: Rows = dict(zip((_name_of_mean(errors), "low", "high"), errors.average(), strict=True))
    if floor is not None:
        row["bound"] = np.sqrt(floor[errors.burn_in :].mean())
    if errors._tally is not None:
        row |= zip(("median", "p95"), errors.quantile([0.5, 0.95]), strict=True)
    if threshold is not None:
        row |= zip(("lost", "lost low", "lost high"), errors.lost(threshold), strict=True)
    counts = {"failed": int(errors.failed), "runs": int(errors.runs)}
    return row | {"nees": float(study._time_average(study.nees))} | counts


def _of_each_step(study: Any, errors: Errors, _: object, floor: np.ndarray | None) -> Rows:
    rows = dict(zip((_name_of_mean(errors), "low", "high"), errors._band(), strict=True))
    rows |= {} if floor is None else {"bound": np.sqrt(floor)}
    steps = np.arange(len(errors.mean))
    return rows | {"step": steps, "nees": study.nees, "failed": int(errors.failed)}


def _of_each_run(_: object, errors: Errors, threshold: float | None, __: object) -> Rows:
    tally, runs = errors._scores()
    if tally.below is not None:
        raise ValueError(
            f"by is 'run', but of {runs:,} runs not every score is kept; expected at most "
            f"{len(tally.first):,}. Use quantile, lost and worst."
        )
    failed = np.isinf(tally.first)
    rows = {"run": np.arange(runs), _name_of_mean(errors): tally.first, "failed": failed}
    return rows | ({} if threshold is None else {"lost": failed | (tally.first > threshold)})


def rows_of(
    result: Any,
    by: str,
    group: str | Sequence[str] | None = None,
    lost: Thresholds | None = None,
    bound: Any = None,
) -> list[Rows]:
    """A block of rows for each estimator and group of a `Study` or a `Comparison`."""
    makers = {"group": _averaged, "step": _of_each_step, "run": _of_each_run}
    make = makers[read_choice("by", by, tuple(makers))]
    if by == "step" and lost is not None:
        raise ValueError("lost is given, but a run is lost as a whole; use by='group' or 'run'.")
    named = isinstance(result, Mapping)
    blocks = []
    for estimator, study in result.items() if named else [(None, result)]:
        names = read_group_names(study, group)
        thresholds = read_thresholds(lost, names, study)
        measured = [study.errors(name)._on_host() for name in names]
        study = jax.device_get(amend(study, _errors=()))  # whose tallies are large
        for errors in measured:
            floor = None if bound is None else floor_of(bound, errors)
            rows = make(study, errors, thresholds.get(errors.name), floor)
            keys = {"estimator": estimator} if named else {}
            blocks.append(keys | {"group": errors.name} | rows)
    return blocks


def _columns(blocks: Sequence[Rows]) -> list[str]:
    present = dict.fromkeys(name for block in blocks for name in block)
    return [name for name in present if name not in COLUMNS] + [c for c in COLUMNS if c in present]


def as_frame(blocks: Sequence[Rows]) -> NativeTable:
    return stacked_frame(blocks)[_columns(blocks)]


def as_text(rows: Sequence[Rows], leave_out: Sequence[str] = ()) -> str:
    """A plain-text table of blocks that have one row each."""
    names = [name for name in _columns(rows) if name not in leave_out]

    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "-" if np.isnan(value) else f"{value:.4g}"

    return table(names, [[cell(row.get(name, np.nan)) for name in names] for row in rows])
