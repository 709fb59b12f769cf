"""The columns of a table, from whichever library holds it. Nothing here imports pandas."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeGuard

import numpy as np

from kfjax.core.types import NativeTable

_READ_BY_NUMPY = {"builtins", "jax", "jaxlib", "numpy", "pandas"}


def is_table(value: object) -> TypeGuard[NativeTable]:
    """Whether `value` is a pandas Series or DataFrame."""
    return hasattr(value, "iloc")


def _of_pandas(column: NativeTable) -> np.ndarray:
    column = column.sparse.to_dense() if hasattr(column, "sparse") else column
    if column.dtype.kind not in "biuf":
        return column.astype(object).where(column.notna(), None).to_numpy()
    if column.dtype.kind == "b" and not column.isna().any():
        return column.to_numpy(dtype=bool)
    single = column.dtype.kind == "f" and column.dtype.itemsize <= 4
    return column.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def _of_another_library(value: NativeTable) -> tuple[list, bool] | None:
    import narwhals as nw

    def numbers(column: NativeTable) -> np.ndarray:
        if not column.dtype.is_numeric():
            return np.fromiter(column.to_list(), object)
        return (column if column.dtype == nw.Float32 else column.cast(nw.Float64)).to_numpy()

    table = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(table, nw.DataFrame):
        return [(name, numbers(table[name])) for name in table.columns], True
    return ([(table.name or None, numbers(table))], False) if isinstance(table, nw.Series) else None


def split_columns(value: object) -> tuple[list[tuple[Any, np.ndarray]], bool] | None:
    """Each column's label and entries, and whether they make an axis; None for what is no table."""
    if is_table(value):
        columns = value.items() if value.ndim == 2 else [(value.name, value)]
        return [(label, _of_pandas(column)) for label, column in columns], value.ndim == 2
    if isinstance(value, np.ndarray | np.void):
        names = value.dtype.names
        return ([(name, value[name]) for name in names], True) if names else None
    usual = type(value).__module__.partition(".")[0] in _READ_BY_NUMPY
    return None if usual else _of_another_library(value)


def order_of_columns(
    name: str, columns: Iterable[Hashable], wanted: Iterable[Hashable], spare: bool = False
) -> list | None:
    """Where the `wanted` labels are among a table's `columns`, of which some may be to `spare`.

    None if the columns can stay as they are: in that order already, or with unrelated labels.
    """
    columns, wanted = list(columns), list(wanted)
    places = {label: place for place, label in enumerate(columns)}
    missing = [label for label in wanted if label not in places]
    if columns == wanted or len(missing) == len(wanted) or len(places) < len(columns):
        return None
    if not missing and (spare or len(columns) == len(wanted)):
        return [places[label] for label in wanted]
    # Labels that only number their columns say nothing.
    if len(columns) != len(wanted) or list(range(len(columns))) in (columns, wanted):
        return None
    raise ValueError(
        f"{name} has the columns {columns!r:.80}, without {missing[0]!r}; expected "
        f"{wanted!r:.80}, in any order. Rename them, or pass an array to pair them by position."
    )


def column_labels(value: object) -> list:
    """The labels of a table's columns, or the name of one column; otherwise none."""
    if is_table(value):
        return list(value.columns) if value.ndim == 2 else [value.name]
    columns, _ = split_columns(value) or ([], False)
    return [label for label, _ in columns]
