"""The true states that `tune` compares with: read, paired with y, and parted for validation."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from kfjax.core.records import amend
from kfjax.core.types import AnyArray, NativeTable
from kfjax.data.arrays import namespace, read_array, read_count, where_it_is
from kfjax.data.axes import extent, marked, value_of, with_marks_of
from kfjax.data.columns import is_table
from kfjax.data.fields import check_finite
from kfjax.data.panels.joining import join, value_columns
from kfjax.data.panels.lists import differ_in_length
from kfjax.data.panels.panel import Panel
from kfjax.data.series import Series
from kfjax.data.sources import Batch
from kfjax.models.names import column_names, names_of, position
from kfjax.models.state_space import StateSpace

States = tuple[int, ...] | None


class HeldOut(NamedTuple):
    y: Any
    x: Any = None
    u: Any = None
    mask: Any = None
    build: Any = None


def _first_table(x: object) -> Any:
    first = x[0] if isinstance(x, list | tuple) and x else x
    named = all(isinstance(name, str) for name in getattr(first, "columns", [None]))
    return first if is_table(first) or named else None


def _column_names(model: StateSpace, x: object) -> list[str]:
    """The columns of x, if it is a table whose columns are all named after states."""
    columns = list(getattr(_first_table(x), "columns", ()))
    return columns if set(columns) <= set(model.state_names) else []


def read_states(model: StateSpace, states: Any, x: object) -> States:
    """The states to compare, by index: those that are asked for, or else that x names."""
    if states is None and not (states := _column_names(model, x)):
        return None
    names, chosen = names_of(model), list[int]()
    state_groups = dict(names.groups if names else ())
    for item in [states] if isinstance(states, str) or not np.iterable(states) else states:
        if not isinstance(item, str):
            chosen.append(read_count("A state of states", item, 0))
        else:
            chosen += state_groups.get(item) or [position("states", item, model, model.state_size)]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"states is {states!r:.60}; expected one or more different states.")
    return tuple(chosen)


def _wanted_columns(names: Sequence[str], states: States, columns: Sequence[str]) -> list[str]:
    """The `names` of these states, each of which must be among the `columns` of x."""
    wanted = [names[i] for i in states or () if i < len(names)]
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(f"x has no column {missing[0]!r}; expected one for each of states.")
    return wanted


def _by_label(model: StateSpace, x: NativeTable, y: NativeTable, states: States) -> Any:
    """A table on the rows of y, where one that it lacks is a gap, and in the order of `states`."""
    if isinstance(x, list | tuple) and _first_table(x) is not None:
        runs = y if isinstance(y, list | tuple) and len(y) == len(x) else [None] * len(x)
        return [_by_label(model, *pair, states) for pair in zip(x, runs, strict=True)]
    if _first_table(x) is None:
        return x
    if columns := _column_names(model, x):
        wanted = _wanted_columns(model.state_names, states, columns)
        x = x[wanted] if wanted else x
    if not (is_table(x) and is_table(y)) or x.index.equals(y.index):
        return x
    if not (x.index.is_unique and x.index.isin(y.index).any()):
        raise ValueError(
            "x has labels that repeat, or none of y's; give both the same kind of index, or pass "
            "arrays to pair them by position."
        )
    return x.reindex(y.index)


def read_truth(model: StateSpace, states: Any, y: Any, x: Any) -> tuple[States, Any, Any]:
    """The states to compare, y and x. A panel's columns of x that name states are put in order."""
    if isinstance(x, Panel):
        raise ValueError("x is a Panel; join its table to y's, and name its columns as x= there.")
    origin = y._rows.origin if isinstance(y, Panel) else None
    x_columns = origin.columns.get("x", ()) if origin else ()
    names = column_names(model, None, model.state_size)
    if (
        origin and not x_columns and (x_columns := tuple(value_columns(x, y._rows)))
    ):  # a table beside y
        names = names if set(x_columns) <= set(names) else list(model.state_names)
        if set(x_columns) <= set(names):
            y, x = amend(y, _x=join("x", x, y._rows)), None
    if not x_columns or not set(x_columns) <= set(names):
        states = read_states(model, states, x)
        return states, y, _by_label(model, x, y, states) if differ_in_length(x) else x
    states = read_states(model, list(map(names.index, x_columns)) if states is None else states, x)
    wanted = _wanted_columns(names, states, x_columns)
    return states, amend(y, _x=y._x[:, np.array(list(map(x_columns.index, wanted)))]), x


def _compared_columns(x: AnyArray, size: int, states: States) -> Any:
    width, wanted = x.shape[-1], len(states) if states else size
    if states and wanted != size and max(states) >= size:
        raise ValueError(f"states is {list(states)}; expected indices from 0 to {size - 1}.")
    if width == wanted and max(states or [0]) < size:
        return x
    if states and (width == size or wanted == size) and max(states) < width:
        return x[..., np.array(states)]
    other = f", or the {wanted} of states" if states else ". If it has others, list them in states="
    raise ValueError(f"x has {width} columns; expected the model's {size} states{other}.")


def with_truth(model: Any, series: Series, batch: Batch, states: States, burn_in: int) -> Series:
    """`series`, with the compared columns of the x that `batch` has beside its y."""
    if (x := batch["x"]) is None:
        raise ValueError("x is missing; expected the true states. Without them, use kf.fit.")
    truth = read_array("x", value_of(_by_label(model, x, batch["y"], states)))
    runs = extent((model, series), "runs")
    leading = (series.steps,) if runs is None else (runs, series.steps)
    truth = truth[..., None] if truth.shape == leading else truth
    if truth.shape[:-1] != leading:
        raise ValueError(
            f"x has shape {truth.shape}; expected ({', '.join(map(str, leading))}, states), with a "
            "row for each of y's. Put NaN where the truth is not known."
        )
    check_finite("x", truth, gaps=True)
    truth = _compared_columns(where_it_is(truth), model.state_size, states).astype(series.dtype)
    series = amend(series, truth=marked(truth, runs is not None, True))
    return _known_where(series, _times(series) >= burn_in) if burn_in else series


def _times(series: Series) -> np.ndarray:
    return np.arange(series.steps) + (series.first_step or 0)


def _known_where(series: Series, kept: np.ndarray) -> Series:
    """`series` with its truth forgotten where not `kept`, which broadcasts against (runs, T)."""
    truth = series.truth.value
    kept = np.broadcast_to(kept, truth.shape[:-1])[..., None]
    forgotten = namespace(truth).where(kept, truth, np.nan)
    return amend(series, truth=with_marks_of(series.truth, forgotten))


def read_validation(validation: object, runs: int | None, steps: int) -> HeldOut | int | None:
    """Other data; or else the first run that is held out, or the first step of a single run."""
    if validation is None:
        return None
    if isinstance(validation, Real):
        count, unit = (runs, "runs") if runs and runs > 1 else (steps, "steps")
        held = round(float(validation) * count) if 0 < float(validation) < 1 else 0
        if not 0 < held < count:
            raise ValueError(
                f"validation is {validation}; expected a share between 0 and 1 that leaves some of "
                f"the {count} {unit} on each side."
            )
        return count - held
    if isinstance(validation, Panel):
        return HeldOut(validation)
    if isinstance(validation, Mapping):
        if "y" in validation and set(validation) <= set(HeldOut._fields):
            return HeldOut(**validation)
    elif isinstance(validation, tuple) and len(validation) == 2:
        return HeldOut(*validation)
    raise ValueError(
        f"validation is a {type(validation).__name__}; expected a share such as 0.2, a pair "
        f"(y, x), or a dict with y and any of {', '.join(HeldOut._fields[1:])}."
    )


def one_side(series: Series, numbers: Any, runs: int | None, split: int, held_out: bool) -> Series:
    """`series` with the truth of one side of the `split` alone. Its runs have these `numbers`."""
    places = numbers[:, None] if runs and runs > 1 else _times(series)
    return _known_where(series, (places >= split) == held_out)
