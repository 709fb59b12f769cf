"""A fit as a table."""

from typing import Any

import numpy as np

from kfjax.core.types import NativeTable
from kfjax.data.frames import named_index, product_frame
from kfjax.data.ids import find_ids, ids_of
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.writing import read_data_of, table_of


def _by_id(fit: Any, entries: list[tuple], words: np.ndarray, data: Panel) -> NativeTable:
    """A table like `data`, with a row for each id and that run's parameters side by side."""
    runs = np.arange(len(data))
    ids = ids_of(fit.model)
    if not ids and len(data) != fit.status.size:
        raise ValueError(f"data has {len(data)} runs; expected the fit's {fit.status.size}.")
    order = find_ids("An id in data", data.ids, ids) if ids else runs
    columns = [(k, np.asarray(getattr(fit, k))[order]) for k in ("converged", "log_likelihood")]
    for name, estimate, error, flag, *_ in entries:
        columns += [(name, estimate[order]), (f"{name}_stderr", error[order])]
        columns.append((f"{name}_flag", words[flag[order]].tolist()))
    return table_of(data._rows, runs, columns)


def fit_frame(fit: Any, words: np.ndarray, data: Panel | None) -> NativeTable:
    """The table of `Fit.to_frame`. `words` has the word for each value of a flag."""
    data = data if data is None else read_data_of(data)
    entries = fit._entries(table=True)
    if data is not None and fit.status.ndim:
        return _by_id(fit, entries, words, data)
    names, *columns = zip(*entries, strict=True)
    estimate, stderr, flag = (np.transpose(column).ravel() for column in columns[:3])
    table = {"estimate": estimate, "stderr": stderr, "flag": words[flag].tolist()}
    if data is not None:
        return table_of(data._rows, None, [("parameter", list(names)), *table.items()])
    levels = [named_index("parameter", names)]
    if fit.status.ndim:
        levels.insert(0, named_index("run", ids_of(fit.model) or range(fit.status.size)))
    return product_frame(table, *levels)
