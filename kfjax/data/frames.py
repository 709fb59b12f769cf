"""Results as pandas tables. pandas is imported only when one is asked for."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from kfjax.core.text import state_names
from kfjax.core.types import NativeTable, PandasIndex
from kfjax.data.columns import is_table

# Arrays that lie side by side in a table, each under a template such as "{}_std" for its columns.
Blocks: TypeAlias = Mapping[str, Any]


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas; install it with `pip install pandas`.") from error
    return pandas


def _as_index(labels: NativeTable | Iterable[Hashable]) -> PandasIndex:
    """`labels` as a pandas index; of a Series or a DataFrame, its index."""
    return labels.index if is_table(labels) else import_pandas().Index(labels)


def named_columns(blocks: Blocks, names: Sequence[str]) -> list[tuple[str, np.ndarray]]:
    """A column for each entry of each block's last axis, with its other axes flattened."""
    return [
        (template.format(name), column.flatten())
        for template, block in blocks.items()
        for name, column in zip(names, np.moveaxis(np.asarray(block), -1, 0), strict=False)
    ]


def named_index(name: str, labels: Iterable[Hashable]) -> PandasIndex:
    """An index of one level, even if the labels are tuples."""
    return import_pandas().Index(labels, name=name, tupleize_cols=False)


def product_frame(columns: Mapping[str, object], *levels: PandasIndex) -> NativeTable:
    """A pandas table with a row for each combination of the labels of the `levels`."""
    pandas = import_pandas()
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_product(levels)
    return pandas.DataFrame(columns, index=index)


def stacked_frame(parts: Iterable[Mapping[str, object]]) -> NativeTable:
    """A pandas table of the `parts` in turn. In each, a value that is no array fills its column."""
    pandas, tables = import_pandas(), []
    for part in parts:
        rows = max(len(a) if isinstance(a, np.ndarray) else 1 for a in part.values())
        columns = {name: a if isinstance(a, np.ndarray) else [a] * rows for name, a in part.items()}
        tables.append(pandas.DataFrame(columns))
    return pandas.concat(tables, ignore_index=True)


def frame(blocks: Blocks, index: PandasIndex | None, names: Sequence[str] | None) -> NativeTable:
    """A pandas table of blocks ``([runs,] T, k)``, with a row for each step of each run."""
    *runs, steps, size = next(iter(blocks.values())).shape
    names = state_names(names, size)
    index = named_index("step", range(steps)) if index is None else _as_index(index)
    if len(index) != steps:
        raise ValueError(f"index has {len(index)} entries; expected {steps}, one for each step.")
    run_levels = [named_index("run", range(count)) for count in runs]
    return product_frame(dict(named_columns(blocks, names)), *run_levels, index)


def continue_index(past: NativeTable | Iterable[Hashable], steps: int) -> PandasIndex:
    """The `steps` labels that follow a regular index of dates, periods or numbers."""
    pandas, past = import_pandas(), _as_index(past)
    irregular = ValueError(
        "index is not regular, so it cannot be continued; give it a frequency, "
        "or call to_frame() without it and set the index yourself."
    )
    if isinstance(past, pandas.PeriodIndex):
        strides = np.diff(past.asi8) if len(past) > 1 else [past.freq.n]
        if strides[0] <= 0 or (strides != strides[0] * np.ones(1)).any():
            raise irregular
        ordinals = past.asi8[-1] + strides[0] * np.arange(1, steps + 1)
        return pandas.PeriodIndex.from_ordinals(ordinals, freq=past.freq, name=past.name)
    if past.inferred_type in ("date", "datetime"):
        ahead = continue_index(pandas.DatetimeIndex(past), steps)
        return pandas.Index(ahead.date, name=past.name) if past.inferred_type == "date" else ahead
    if isinstance(past, pandas.DatetimeIndex):
        if not past.is_monotonic_increasing:
            raise ValueError(
                "index is not in increasing order, so a forecast would be dated into the past; "
                "pass y to kf.forecast with its index, by which it is then sorted."
            )
        frequency = past.freq or pandas.DatetimeIndex(past, freq="infer").freq
        if frequency is None:
            raise irregular
        return pandas.date_range(past[-1], periods=steps + 1, freq=frequency, name=past.name)[1:]
    if past.dtype.kind not in "iufm" or len(past) < 2:
        raise irregular
    if (ahead := _continue_numbers(np.asarray(past), steps)) is None:
        raise irregular
    return pandas.Index(ahead, name=past.name)


def _continue_numbers(past: np.ndarray, steps: int) -> np.ndarray | None:
    """The numbers that follow `past`; None unless it is evenly spaced, to its precision."""
    counts = np.arange(1, steps + 1)
    if past.dtype.kind != "f":
        past = past if past.dtype.kind == "m" else past.astype(np.int64)
        gaps = np.diff(past)
        return past[-1] + gaps[0] * counts if gaps[0] and (gaps == gaps[0]).all() else None
    # As they were typed: in float32, 2000.1 is 2000.0999756.
    first, last = (float(str(end)) for end in past[[0, -1]])
    stride = (last - first) / (len(past) - 1)
    slack = min(2 * float(np.spacing(np.abs(past).max())), abs(stride) / 2) + 1e-5 * abs(stride)
    regular = stride and (np.abs(np.diff(past.astype(float)) - stride) <= slack).all()
    return (last + stride * counts).astype(past.dtype) if regular else None
