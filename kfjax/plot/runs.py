"""The run that a figure shows, out of data that may be a panel."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from kfjax.core.records import Record
from kfjax.core.types import AnyArray
from kfjax.data.columns import is_table
from kfjax.data.ids import find_ids
from kfjax.data.panels.lists import differ_in_length
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import Ragged
from kfjax.data.panels.writing import as_it_was_read, lengths_of, view_for
from kfjax.models.names import column_names
from kfjax.plot.arguments import pick


def find_run(run: Any, ids: tuple | None) -> int:
    """The number of a run, from its id. Among integer ids, 0 may also mean the first."""
    if not ids:
        return run
    numbered = isinstance(run, int | np.integer) and run not in ids
    if numbered and (run == 0 or isinstance(ids[0], str | tuple)):
        return pick("run", int(run), len(ids))
    return int(find_ids("run", [run], ids)[0])


class ShownRun:
    """One run of a result's `field`, of this `rank`; by id, if any of the `data` is a panel."""

    def __init__(
        self, result: Record, field: AnyArray | Ragged, rank: int, run: Hashable, *data: object
    ) -> None:
        self._result = result
        past: Any = result._notes.labels.get("past")
        self._data = next((item for item in data if isinstance(item, Panel)), None)
        self.number = find_run(run, None if self._data is None else self._data._rows.ids)
        self._lengths = lengths_of(field, rank) if past is None else np.atleast_1d(past)
        self._ahead = 0 if past is None else field.shape[-rank]
        self.past = past if np.ndim(past) == 0 else int(past[pick("run", self.number, len(past))])

    def _view(self, data: Panel) -> Panel:
        pick("run", self.number, len(data))
        return view_for(as_it_was_read(self._result, data), self._lengths)

    def times(self, labels: Any) -> Any:
        """The `labels` if any; or else the run's times, with those that a forecast goes on to."""
        if differ_in_length(labels):
            return labels[self.number]
        if self._data is None or not (labels is None or isinstance(labels, Panel)):
            return as_it_was_read(self._result, labels)
        rows = self._view(self._data)._rows
        rows = rows.extended(self._ahead)[0] if self._ahead else rows
        if rows.clock is None:
            return None
        times = rows.clock.on_the_wall(rows.times[rows.of_run(self.number)])
        return rows.clock.between(times, times - times) if times.dtype.kind == "m" else times

    def readings(self, y: Any) -> Any:
        """The run's readings, out of a panel or a ragged list. Any other y stays as it is."""
        if not isinstance(y, Panel):
            if differ_in_length(y):
                y = y[pick("run", self.number, len(y))]
            return as_it_was_read(self._result, y) if is_table(y) else y
        view = self._view(y)
        return view._y[view._rows.of_run(self.number)]

    def truth(self, truth: object, size: int) -> Any:
        """The run's true states. A panel has them as x: by their names, or the first ones."""
        if not isinstance(truth, Panel):
            return self.readings(truth)
        view = self._view(truth)
        names = column_names(self._result, None, size)
        if view._x is None or view._rows.origin is None:
            raise ValueError("truth has no true states; name their columns in kf.from_frame as x=.")
        x = view._x[view._rows.of_run(self.number)]
        columns = view._rows.origin.columns["x"]
        if not set(columns) <= set(names):
            return x
        whole = np.full((len(x), size), np.nan)
        whole[:, list(map(names.index, columns))] = x
        return whole
