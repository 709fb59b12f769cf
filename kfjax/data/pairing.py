"""Putting a model, y, u and the mask on the same steps, and their columns in the same order."""

from typing import Any, NamedTuple

import numpy as np

from kfjax.core.types import PandasIndex
from kfjax.data.axes import extent, marked, take_steps
from kfjax.data.columns import is_table
from kfjax.data.dates import find_rows
from kfjax.data.labels import SizedModel, at_rows, in_column_order, reorder, steps_in
from kfjax.data.series import read_sequence


class Paired(NamedTuple):
    """A model and its data. `rows` are the steps of the given model that were taken, if not all."""

    model: Any
    y: Any
    u: Any
    mask: Any
    rows: Any = None


def _holds_tables(value: object) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else value
    fields = getattr(getattr(first, "dtype", None), "names", None)
    return bool(fields) or is_table(first) or hasattr(first, "columns")


def _align_tables(model: SizedModel, data: dict[str, Any], ahead: int) -> list:
    """Put the tables in `data` in the order of y and of the model; return each run's index."""
    columns = dict(model._notes.labels)
    indexes: list[PandasIndex] = []
    for name, value in data.items():
        if not _holds_tables(value):
            continue
        listed = isinstance(value, list | tuple)
        width = model.input_size if name == "u" else model.observation_size
        tables = list(value) if listed else [value]
        for i, table in enumerate(tables):
            # With several sensors, a list of Series is a list of rows.
            is_series = is_table(table) and table.ndim == 1
            is_row = is_series and listed and width > 1
            if is_row or not is_series:
                table = in_column_order(name, table, columns, "p" if name == "u" else "m")
            if is_table(table) and not is_row and name == "y":
                table = reorder(name, table, 0, indexes[0] if indexes else None, "y")
                indexes.append(table.index)
            elif is_table(table) and not is_row and indexes:
                steps = indexes[min(i, len(indexes) - 1)]
                rows = find_rows(name, table.index, steps, ahead if name == "u" else 0)
                table = table if rows is None else table.take(rows)
            tables[i] = table
        data[name] = tables if listed else tables[0]
    return indexes


def _rows_by_label(
    model_steps: PandasIndex, indexes: list[PandasIndex], ahead: int
) -> np.ndarray | None:
    """The model's rows for y, or for each run of y if their labels differ."""
    alike = all(index.equals(indexes[0]) for index in indexes)
    of_runs = [
        find_rows("The model", model_steps, index, ahead)
        for index in indexes[: 1 if alike else None]
    ]
    if all(rows is None for rows in of_runs) or len(set(map(len, indexes))) > 1:
        return None
    in_place = np.arange(len(indexes[0]) + ahead)
    return (
        of_runs[0] if alike else np.stack([in_place if rows is None else rows for rows in of_runs])
    )


def pair_data(model: Any, y: object, u: object, mask: object, ahead: int = 0) -> Paired:
    """The model and u on the steps of y and `ahead` more: by label, or else from the first on."""
    data = {"y": y, "u": u, "mask": mask}
    indexes = _align_tables(model, data, ahead)
    model_steps = steps_in(model._notes.labels)
    paired = Paired(model, **data)
    rows = (
        _rows_by_label(model_steps, indexes, ahead) if indexes and model_steps is not None else None
    )
    open_ended = ahead or getattr(model, "_open_ended", False)
    if (rows is None and not open_ended) or (length := extent(model, "steps")) is None:
        return paired
    if rows is None:
        steps = read_sequence("y", paired.y, model.observation_size).value.shape[-2]
        if not isinstance(steps, int) or steps + ahead > length or steps == length:
            return paired
        rows = np.arange(steps + ahead)
    rows = marked(rows.astype(np.int32), rows.ndim > 1, True)
    if u is not None and model.input_size and length != rows.value.shape[-1]:
        inputs = read_sequence("u", paired.u, model.input_size)
        if inputs.value.shape[-2] == length:  # it has the model's rows
            paired = paired._replace(u=take_steps(inputs, rows))
    return paired._replace(model=at_rows(model, rows), rows=rows)
