"""The run that a figure shows, out of data that may be a panel."""

from typing import Any

import numpy as np

from kfjax.data.columns import is_table
from kfjax.data.ids import find_ids
from kfjax.data.panels.lists import differ_in_length
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.writing import as_it_was_read, lengths_of, view_for
from kfjax.models.names import column_names
from kfjax.plot.arguments import pick


def find_run(run: Any, ids: tuple | None) -> int:
    """Its number. Where ids are integers, one that is no id can only be the default, the first."""
    if not ids:
        return run
    numbered = isinstance(run, int | np.integer) and run not in ids
    if numbered and (run == 0 or isinstance(ids[0], str | tuple)):
        return pick("run", int(run), len(ids))
    return int(find_ids("run", [run], ids)[0])


class ShownRun:
    """One run of a result's `field`, of this `rank`; by id, if any of `given` is a panel."""

    def __init__(self, result: Any, field: Any, rank: int, run: Any, *given: Any) -> None:
        self._result, past = result, result._notes.labels.get("past")
        self._data = next((each for each in given if isinstance(each, Panel)), None)
        self.number = find_run(run, None if self._data is None else self._data._rows.ids)
        self._lengths = lengths_of(field, rank) if past is None else np.atleast_1d(past)
        self._ahead = 0 if past is None else field.shape[-rank]
        self.past = past if np.ndim(past) == 0 else int(past[pick("run", self.number, len(past))])

    def _view(self, data: Panel) -> Panel:
        pick("run", self.number, len(data))
        return view_for(as_it_was_read(self._result, data), self._lengths)

    def times(self, given: Any) -> Any:
        """Those that are `given`, or else the run's own, with any that a forecast goes on to."""
        if differ_in_length(given):
            return given[self.number]
        if self._data is None or not (given is None or isinstance(given, Panel)):
            return as_it_was_read(self._result, given)
        rows = self._view(self._data)._rows
        rows = rows.extended(self._ahead)[0] if self._ahead else rows
        if rows.clock is None:
            return None
        times = rows.clock.on_the_wall(rows.times[rows.of_run(self.number)])
        return rows.clock.between(times, times - times) if times.dtype.kind == "m" else times

    def readings(self, given: Any) -> Any:
        """Of a panel or a ragged list, the run's own. Anything else stays as it is."""
        if not isinstance(given, Panel):
            if differ_in_length(given):
                given = given[pick("run", self.number, len(given))]
            return as_it_was_read(self._result, given) if is_table(given) else given
        view = self._view(given)
        return view._y[view._rows.of_run(self.number)]

    def truth(self, given: Any, size: int) -> Any:
        """The same for the true states, which a panel has as x: by name, or the first ones."""
        if not isinstance(given, Panel):
            return self.readings(given)
        view, names = self._view(given), column_names(self._result, None, size)
        if view._x is None or view._rows.origin is None:
            raise ValueError("truth has no true states; name their columns in kf.from_frame as x=.")
        x, own = view._x[view._rows.of_run(self.number)], view._rows.origin.columns["x"]
        if not set(own) <= set(names):
            return x
        whole = np.full((len(x), size), np.nan)
        whole[:, list(map(names.index, own))] = x
        return whole
