"""Results as pandas tables. pandas is imported only when one is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjax.core.text import state_names


def import_pandas() -> Any:
    """pandas, or an error that says how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas; install it with `pip install pandas`.") from error
    return pandas


def _as_index(labels: Any) -> Any:
    """An index, also from the Series or DataFrame that has it."""
    return labels.index if hasattr(labels, "iloc") else import_pandas().Index(labels)


def frame(blocks: dict[str, Any], index: Any, names: Sequence[str] | None) -> Any:
    """Arrays ``([runs,] T, k)`` side by side. Each key is a template for its columns' names."""
    pandas = import_pandas()
    arrays = [np.asarray(block) for block in blocks.values()]
    *runs, steps, size = arrays[0].shape
    names = state_names(names, size)
    index = pandas.RangeIndex(steps, name="step") if index is None else _as_index(index)
    if len(index) != steps:
        raise ValueError(f"index has {len(index)} entries; expected {steps}, one for each step.")
    if runs:
        levels = [pandas.RangeIndex(count, name="run") for count in runs]
        index = pandas.MultiIndex.from_product([*levels, index])
    columns = {
        template.format(name): array[..., i].reshape(-1)
        for template, array in zip(blocks, arrays, strict=True)
        for i, name in enumerate(names[: array.shape[-1]])
    }
    return pandas.DataFrame(columns, index=index)


def continue_index(past: Any, steps: int) -> Any:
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
    """None unless they are evenly spaced, as far as their own precision can show."""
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
