"""pandas data are read by their labels. Nothing here imports pandas."""

from typing import Any

import numpy as np

from kfjax.inputs.axes import is_marked, with_marks_of
from kfjax.inputs.columns import is_table
from kfjax.inputs.fields import AXES
from kfjax.inputs.notices import warn

_TIMES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")


def _is_default(labels: Any) -> bool:
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))


def _is_reordering(own: Any, labels: Any) -> bool:
    return not own.equals(labels) and len(own) == len(labels) and set(own) == set(labels)


def reorder(name: str, table: Any, axis: int, labels: Any, owner: str) -> Any:
    """`table`, in the order of `labels` along `axis` if it has the same labels in another."""
    own = table.axes[axis]
    if labels is None or not _is_reordering(own, labels):
        return table
    if _is_default(own):
        warn(
            f"{name} has the labels of {owner} in another order, but only the default "
            "ones, so it is read by position. Give it the same labels, or pass an array."
        )
        return table
    if not own.is_unique:
        raise ValueError(
            f"{name} has the labels of {owner} in another order, and some repeat, so they cannot "
            "be aligned; sort both the same way, or pass arrays to pair them by position."
        )
    return table.take(own.get_indexer(labels), axis=axis)


def _align_rows(name: str, table: Any, steps: Any) -> Any:
    own = table.index
    if len(own) > len(steps) and own.is_unique and not _is_default(own) and steps.isin(own).all():
        rest = own[~own.isin(steps)]  # what a forecast runs on into
        in_place = own[: len(steps)].equals(steps)
        return table if in_place else table.loc[steps.append(rest.sort_values())]
    table = reorder(name, table, 0, steps, "y")
    if len(own) == len(steps) and not (
        table.index.equals(steps) or _is_default(own) or _is_default(steps)
    ):
        warn(
            f"{name}'s index differs from y's, so their rows are paired by position. To align "
            f"them, pass {name}.reindex(y.index); to keep the pairing, pass {name}.to_numpy()."
        )
    return table


def _check_order(index: Any) -> None:
    if index.inferred_type in _TIMES and not index.dropna().is_monotonic_increasing:
        warn(
            "y's index of times is not in increasing order, and its rows are taken as they stand. "
            "Pass y.sort_index() to sort them, or y.to_numpy() to keep this order."
        )


def _tables(value: Any) -> list:
    """A list with the table of each run of `value`; empty if it holds no tables."""
    many = isinstance(value, list | tuple) and len(value) and all(map(is_table, value))
    return list(value) if many else [value] * is_table(value)


def align_data(model: Any, **data: Any) -> list[Any]:
    """y, u and the mask with their rows in the order of y, and their columns in the model's."""
    if not any(map(_tables, data.values())):
        return list(data.values())
    known = model._notes.labels
    columns = {axis: known.get(axis) for axis in "mp"}
    steps: list = []
    for name, value in data.items():
        tables, axis = _tables(value), "p" if name == "u" else "m"
        width = model.input_size if name == "u" else model.observation_size
        for i, table in enumerate(tables):
            # With several sensors, a list of Series is a list of rows.
            rows = table.ndim == 1 and not is_table(value) and width > 1
            if rows or table.ndim == 2:
                columns[axis] = table.axes[-1] if columns[axis] is None else columns[axis]
                table = reorder(name, table, table.ndim - 1, columns[axis], "the model or y")
            if not rows and name == "y":
                steps.append(
                    (table := reorder(name, table, 0, steps[0] if steps else None, "y")).index
                )
                _check_order(table.index)
            elif not rows and steps:
                table = _align_rows(name, table, steps[min(i, len(steps) - 1)])
            tables[i] = table
        data[name] = value if not tables else tables[0] if is_table(value) else tables
    for name, index in known.items():
        if (
            steps
            and name.startswith("steps")
            and not _is_default(index)
            and _is_reordering(index, steps[0])
        ):
            raise ValueError(
                f"The {name} have the labels of y in another order; build the model from data in "
                "y's order, as with .reindex(y.index), or pass arrays to pair them by position."
            )
    return list(data.values())


def align_fields(given: dict[str, Any], labels: dict[str, Any]) -> dict[str, Any]:
    """Fields whose labelled axes agree, in the order of `labels`, to which new ones are added."""
    aligned = dict(given)
    for name in filter(given.__contains__, AXES):
        field, axes = given[name], AXES[name]
        if is_marked(field):
            labels.pop(f"steps of {name}", None)
            steps, columns = map(field._notes.labels.get, ("steps", "columns"))
            labels |= {} if steps is None else {f"steps of {name}": steps}
            # The columns of a sequence of vectors, such as regressors, are its last axis.
            if columns is not None and not _is_default(columns):
                order = labels.setdefault(axes[-1], columns)
                if _is_reordering(columns, order) and columns.is_unique:
                    aligned[name] = with_marks_of(field, field.value[:, columns.get_indexer(order)])
        elif is_table(field):
            for i, own in enumerate(field.axes):
                if not _is_default(own):
                    shared = [a for a in axes if a in labels and set(labels[a]) == set(own)]
                    ambiguous = field.ndim < len(set(axes))  # a vector for a row or a column
                    usual = axes[-1] if name in "HD" else axes[0]
                    axis = [*shared, usual][0] if ambiguous else axes[i]
                    field = reorder(name, field, i, labels.setdefault(axis, own), "the model")
            aligned[name] = field
    return aligned


def align_step(labels: dict[str, Any], axis: str, row: Any) -> Any:
    """One step's Series, in the order of the sensors or inputs that came first."""
    if not is_table(row):
        return row
    return reorder("a step", row, row.ndim - 1, labels.setdefault(axis, row.axes[-1]), "the model")
