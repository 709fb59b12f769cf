"""The labels that a model keeps from its fields, by which they are put in one order."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from kfjax.core.records import Notes, Record, with_fields, with_notes, without_labels
from kfjax.core.types import NativeTable, PandasIndex
from kfjax.data.arrays import read_as_given
from kfjax.data.axes import (
    Marked,
    extent,
    is_marked,
    marked,
    take_runs,
    take_steps,
    value_of,
    with_marks_of,
)
from kfjax.data.columns import column_labels, is_table, order_of_columns
from kfjax.data.dates import find_order, find_rows, is_default
from kfjax.data.fields import AXES
from kfjax.data.ids import find_ids, ids_of

_STEPS = "steps of "
_COLUMN = "a column as "  # of a table that has no index, whose rows are in that table's order
VARIANCES = _COLUMN + "the data's R"


class SizedModel(Protocol):
    """What data ask of any kind of model."""

    _notes: Notes

    @property
    def observation_size(self) -> int: ...
    @property
    def input_size(self) -> int: ...
    @property
    def dtype(self) -> np.dtype: ...


def has_columns(labels: Mapping[str, Any]) -> bool:
    """Whether some field of a model is a column of a table that has no index."""
    return any(axis.startswith(_COLUMN) for axis in labels)


def steps_in(labels: Mapping[str, Any]) -> Any:
    """The labels of a model's steps, on which all its fields agree; None if it has none."""
    indexes = [index for axis, index in labels.items() if axis.startswith(_STEPS)]
    return min(indexes, key=is_default, default=None)


def at_rows(model: Any, rows: Marked) -> Any:
    """`model` at these marked `rows` of its steps. It keeps all notes but the steps' labels."""
    notes = model._notes
    labels = {k: index for k, index in notes.labels.items() if not k.startswith((_STEPS, _COLUMN))}
    return with_fields(take_steps(model, rows), _notes=dataclasses.replace(notes, labels=labels))


def reorder(name: str, table: NativeTable, axis: int, labels: PandasIndex, owner: str) -> Any:
    """`table`, in the order of `labels` along `axis` if it has the same labels in another."""
    order = find_order(name, table.axes[axis], labels, owner)
    return table if order is None else table.take(order, axis=axis)


def in_column_order(name: str, table: NativeTable, labels: dict[str, Any], axis: str) -> Any:
    """A table or a row with its columns in the order of `labels[axis]`, which it sets if first."""
    if is_table(table):
        order = labels.setdefault(axis, table.axes[-1])
        order_of_columns(name, table.axes[-1], order)  # which refuses labels that only overlap
        return reorder(name, table, table.ndim - 1, order, "the model or y")
    if len(columns := column_labels(table)) < 2:
        return table
    order = order_of_columns(name, columns, labels.setdefault(axis, columns))
    return table if order is None else read_as_given(name, table)[..., order]


def _align_steps(name: str, labels: dict[str, Any], field: object) -> Any:
    if is_marked(field) and field._notes.labels.get("column"):
        labels[_COLUMN + name] = True
    if not is_marked(field) or (index := field._notes.labels.get("steps")) is None:
        return field
    model_steps = steps_in(labels)
    rows = None if model_steps is None else find_rows(name, index, model_steps, owner="the model")
    labels[_STEPS + name] = index if rows is None else model_steps
    return field if rows is None else take_steps(field, marked(rows, False, True))


def _align_runs(name: str, labels: dict[str, Any], field: object) -> Any:
    if not is_marked(field) or (ids := field._notes.labels.get("runs")) is None:
        return field
    return with_runs_of(name, field, labels.setdefault("runs", ids))


def with_runs_of(name: str, field: Marked, ids: Iterable[Hashable]) -> Any:
    """A `PerRun` with the rows of these `ids`, in their order; as it is if it has no labels."""
    if (field_ids := field._notes.labels.get("runs")) is None:
        return field
    order = find_ids(f"An id for {name}", list(ids), tuple(field_ids))
    return without_labels(take_runs(field, order))


def _align_axes(name: str, labels: dict[str, Any], field: Any, columns: PandasIndex) -> Any:
    axes = AXES[name]
    # The columns of a sequence of vectors, such as regressors, are its last axis.
    if columns is not None and not is_default(columns) and columns.is_unique:
        order = find_order(name, columns, labels.setdefault(axes[-1], columns), "the model")
        return field if order is None else with_marks_of(field, field.value[:, order])
    for i, index in enumerate(field.axes if is_table(field) else ()):
        if not is_default(index):
            shared = [a for a in axes if a in labels and set(labels[a]) == set(index)]
            ambiguous = field.ndim < len(set(axes))  # a vector for a row or a column
            usual = axes[-1] if name in "HD" else axes[0]
            axis = [*shared, usual][0] if ambiguous else axes[i]
            field = reorder(name, field, i, labels.setdefault(axis, index), "the model")
    return field


def _align_marks(name: str, labels: dict[str, Any], field: object) -> Any:
    return _align_runs(name, labels, _align_steps(name, labels, field))


def align_fields(fields: dict[str, Any], labels: dict[str, Any]) -> dict[str, Any]:
    """Fields whose labelled axes agree, in the order of `labels`, to which new ones are added."""
    aligned = dict(fields)
    for name in fields:
        labels.pop(_STEPS + name, None)
        labels.pop(_COLUMN + name, None)
    if "R" in fields:
        labels.pop(VARIANCES, None)
    for name in filter(fields.__contains__, AXES):
        columns = fields[name]._notes.labels.get("columns") if is_marked(fields[name]) else None
        aligned[name] = _align_axes(name, labels, _align_marks(name, labels, fields[name]), columns)
    if "params" in fields:
        align = functools.partial(_align_marks, "params", labels)
        aligned["params"] = jax.tree.map(align, fields["params"], is_leaf=is_marked)
    return aligned


def _in_order(model: Record, axis: str, labels: PandasIndex) -> Any:
    """`model` with its sensors or its inputs in the order of `labels`."""
    current = model._notes.labels.get(axis)
    if current is None or (order := find_order("A model", current, labels, "another")) is None:
        return model
    fields = {name: field for name in AXES if (field := getattr(model, name, None)) is not None}
    for name, field in fields.items():
        for place, letter in enumerate(AXES[name], -len(AXES[name])):
            if letter == axis:
                fields[name] = with_marks_of(field, value_of(fields[name]).take(order, place))
    reordered = with_fields(model, **fields)
    return with_notes(reordered, labels={**model._notes.labels, axis: labels}, nonzero={})


def _with_runs_in_order(model: Record, ids: Sequence[Hashable]) -> Any:
    model_ids = ids_of(model)
    return (
        take_runs(model, find_ids("An id of another model", ids, model_ids)) if model_ids else model
    )


def _common_steps(indexes: list[PandasIndex]) -> PandasIndex:
    """The labels that all `indexes` have; None if their rows are to be paired by position."""
    if all(index.equals(indexes[0]) for index in indexes):
        return None
    common = functools.reduce(lambda kept, index: kept[kept.isin(index)], indexes)
    if len(common) and all(index.is_unique for index in indexes):
        return common
    raise ValueError(
        "The models' steps have no label in common, or labels that repeat. Build them from tables "
        "with the same kind of index, or from arrays to pair them by position."
    )


def align_models(models: Sequence[Record]) -> tuple[list, dict[str, Any]]:
    """The models with sensors and inputs in one order, on their common steps; and the labels."""
    labels: dict[str, Any] = {}
    for model in reversed(models):
        labels |= {k: v for k, v in model._notes.labels.items() if k not in ("n", "q")}
    if ids := next(filter(None, map(ids_of, models)), ()):
        models = [_with_runs_in_order(model, ids) for model in models]
        labels["runs"] = ids
    for axis in labels.keys() & {"m", "p"}:
        models = [_in_order(model, axis, labels[axis]) for model in models]
    indexes = [steps_in(model._notes.labels) for model in models]
    dated = [index for index in indexes if index is not None and not is_default(index)]
    if (common := _common_steps(dated)) is not None:

        def cut(model: Record, index: PandasIndex) -> Any:
            if index is None or is_default(index):
                index = dated[0] if extent(model, "steps") == len(dated[0]) else None
            if index is None:
                return model
            return at_rows(model, marked(index.get_indexer(common), False, True))

        models, dated = list(map(cut, models, indexes)), [common]
    steps = {axis: dated[0] for axis in labels if dated and axis.startswith(_STEPS)}
    return list(models), labels | steps
