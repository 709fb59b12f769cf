"""A model's labels as plain arrays, so that a file can hold them without pickle."""

from types import ModuleType
from typing import Any

import numpy as np

from kfjax.core.types import PandasIndex


def encode_index(index: PandasIndex) -> dict[str, Any]:
    """A pandas index as plain arrays and text, for a file."""
    if not hasattr(index, "nlevels"):  # a mark, or the columns of another library's table
        return {"plain": index}
    if index.nlevels > 1:
        return {"levels": [encode_index(index.get_level_values(k)) for k in range(index.nlevels)]}
    if index.inferred_type == "period" and hasattr(index, "asi8"):
        return {"values": index.asi8, "period": index.freqstr}
    if getattr(index, "tz", None):
        return {"values": np.asarray(index.tz_convert(None)), "utc": True}
    if index.inferred_type == "date":
        return {"values": np.array(list(index), "M8[D]"), "date": True}
    values = np.asarray(index)
    values = np.array(values.tolist()) if values.dtype == object else values
    return {"values": values.astype(str) if values.dtype == object else values}


def decode_index(stored: dict[str, Any], pandas: ModuleType) -> PandasIndex:
    """The inverse of `encode_index`, but for the name of a time zone."""
    if "plain" in stored:
        return stored["plain"]
    if "levels" in stored:
        return pandas.MultiIndex.from_arrays([decode_index(a, pandas) for a in stored["levels"]])
    values = stored["values"]
    if "period" in stored:
        return pandas.PeriodIndex.from_ordinals(values, freq=stored["period"])
    index = pandas.Index(values.tolist() if "date" in stored else values)
    return index.tz_localize("UTC") if "utc" in stored else index
