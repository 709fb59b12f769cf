"""An estimate as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjax.core.types import NativeTable
from kfjax.data.frames import continue_index, frame
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.writing import (
    as_it_was_read,
    lengths_of,
    panel_for,
    panel_frame,
    sensor_names,
    view_ahead,
    with_intervals,
)
from kfjax.data.types import IndexLike
from kfjax.models.names import column_names, shown_names


def _lacks_gaps(result: Any, data: Panel) -> bool:
    """Whether rows are missing from the regular steps, and the result has none for them."""
    filled = data._rows.lacks_steps and "past" not in result._notes.labels
    return filled and np.array_equal(lengths_of(result.mean), data.lengths)


def estimate_frame(
    result: Any,
    index: IndexLike | Panel | None,
    names: Sequence[str] | None,
    level: float | None,
    gaps: bool,
    ahead: bool,
) -> NativeTable:
    """The table of `Estimate.to_frame`. A forecast is `ahead` of its data."""
    steps, size = result.mean.shape[-2:]
    labels = result._notes.labels
    index = as_it_was_read(result, index)
    if gaps and isinstance(index, Panel) and not ahead and _lacks_gaps(result, index):
        if result._notes.on_grid is None:
            raise ValueError(
                "gaps is True, but this result of a timed model has only the table's rows. Compute "
                "it on data.at(step), which has a row at each regular step."
            )
        result = result._notes.on_grid()
    with np.errstate(invalid="ignore"):
        blocks = with_intervals(result.mean, result.std, level)
    if (data := panel_for(index, result.mean)) is None:
        index = continue_index(index, steps) if ahead and index is not None else index
        return frame(blocks, index, shown_names(result, names, table=True))
    if labels.get("sensors"):
        names = sensor_names(data, names, size, labels.get("m"))
    # A projection of a forecast has its notes.
    future = view_ahead(data, steps, labels.get("past")) if ahead or "past" in labels else None
    return panel_frame(data, blocks, column_names(result, names, size), gaps, future)
