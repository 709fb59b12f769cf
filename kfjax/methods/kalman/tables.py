"""An estimate as a table."""

from typing import Any

import numpy as np

from kfjax.core.records import amend
from kfjax.data.columns import is_table
from kfjax.data.dates import order_in_time
from kfjax.data.frames import continue_index, frame, import_pandas
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import is_ragged
from kfjax.data.panels.writing import (
    lengths_of,
    numbered,
    panel_frame,
    sensor_names,
    view_ahead,
    with_intervals,
)
from kfjax.models.names import column_names, shown_names


def panel_for(index: Any, field: Any) -> Panel | None:
    """The data that the table of this field is to be like, if it is that of a panel."""
    if isinstance(index, Panel) or not is_ragged(field):
        return index if isinstance(index, Panel) else None
    if index is not None:
        raise ValueError(
            "index labels one length of run, but these differ; pass what kf.from_frame returned, "
            "or nothing."
        )
    return numbered(field.lengths)


def as_it_was_read(result: Any, index: Any) -> Any:
    """The labels of y, in the order and on the regular steps that a result has them."""
    labels = result._notes.labels
    if isinstance(index, Panel):
        if (ids := index._rows.ids) and labels.get("ids", ids) != ids:
            raise ValueError(
                f"The result is for the ids {labels['ids']!r:.60}, in that order, but the data "
                f"have {ids!r:.60}; expected the data that it was computed from."
            )
        return (
            amend(index, _rows=index._rows.on(labels["lattice"])) if "lattice" in labels else index
        )
    if index is None or "sorted" not in labels:
        return index
    labelled = index if is_table(index) else import_pandas().Index(index)
    order = order_in_time(index.index if is_table(index) else labelled)
    return index if order is None else labelled.take(order)


def _lacks_gaps(result: Any, data: Panel) -> bool:
    """Whether rows are missing from the regular steps, and the result has none for them."""
    filled = data._rows.lacks_steps and "past" not in result._notes.labels
    return filled and np.array_equal(lengths_of(result.mean), data.lengths)


def estimate_frame(result: Any, index: Any, names: Any, level: Any, gaps: bool, ahead: bool) -> Any:
    """See `Estimate.to_frame`. A forecast is `ahead` of its data."""
    (steps, size), labels = result.mean.shape[-2:], result._notes.labels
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
