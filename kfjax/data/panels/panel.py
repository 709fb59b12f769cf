"""Runs of any lengths, laid end to end."""

import datetime
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from kfjax.core.records import Record, amend, static
from kfjax.core.text import counted
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace_for
from kfjax.data.panels.grids import with_asked_times
from kfjax.data.panels.ragged import visible
from kfjax.data.panels.rows import Rows


class Panel(Record):
    """Runs with their ids and times, as `from_frame` reads them. Every verb takes it as y.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": ["b", "a", "a"], "t": [0, 7, 5], "y": [1.0, 2.0, 3.0]})
        >>> data = kf.from_frame(table, run="id", time="t", y="y")
        >>> data.ids, data.lengths.tolist()
        (('a', 'b'), [2, 1])
    """

    _y: Any  # each is (rows, k), or None
    _u: Any
    _mask: Any
    _x: Any
    _rows: Rows = static()

    @property
    def ids(self) -> tuple[Hashable, ...]:
        """The id of each run, in the order of results: sorted, or as a wide table has them."""
        return self._rows.ids or tuple(range(len(self)))

    @property
    def lengths(self) -> np.ndarray:
        """The number of the table's rows in each run."""
        return self._rows.lengths.copy()

    @property
    def unit(self) -> str | None:
        """The unit of the intervals, and so of an intensity; None for plain numbers or periods."""
        return self._rows.clock.unit if self._rows.clock else None

    def __len__(self) -> int:
        return len(self._rows.lengths)

    def __repr__(self) -> str:
        rows = self._rows
        low, high = self.lengths.min(), self.lengths.max()
        size = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        words = [f"{counted(len(self), 'run')} of {size} rows"]
        words += [f"{k}={list(a)}" for k, a in (rows.origin.columns if rows.origin else {}).items()]
        if rows.clock and rows.lattice:
            gaps = int((rows.steps[rows.last] + 1 - rows.lengths).sum())
            words.append(f"regular steps of {rows.lattice.describe(rows.clock)}")
            words.append(f"{counted(gaps, 'gap')} added")
        elif rows.clock:
            words.append("uneven times" if rows.steps is None else "a step for each row")
        if self.unit:
            words.append(f"unit={self.unit!r}")
        return f"Panel({', '.join(words)})"

    def _rearranged(self, rows: Rows, taken: np.ndarray) -> "Panel":
        """A panel with these `rows`, each `taken` from a row of this one; −1 makes a gap."""

        def take(array: AnyArray, filler: float) -> Any:
            xp, array = visible(array)
            return xp.where(taken[:, None] < 0, filler, array.take(np.maximum(taken, 0), 0))

        mask = np.ones(self._y.shape, bool) if self._mask is None else self._mask
        u, x = (None if a is None else take(a, np.nan) for a in (self._u, self._x))
        return Panel(take(self._y, np.nan), u, take(mask, False), x, rows)

    @functools.cached_property
    def _filled(self) -> "Panel":
        """This panel, with a gap for each row that is missing from the regular steps."""
        return self if self._rows.filled is None else self._rearranged(*self._rows.filled)

    @functools.cached_property
    def _held_over_gaps(self) -> "Panel":
        """This panel with gaps for its missing rows, over which each input is held."""
        return self._with_held_inputs(*self._rows.filled) if self._rows.filled else self

    def _with_held_inputs(self, rows: Rows, taken: np.ndarray) -> "Panel":
        longer = self._rearranged(rows, taken)
        latest = np.maximum.accumulate(taken)
        return longer if self._u is None else amend(longer, _u=visible(self._u)[1][latest])

    def at(self, times: Sequence | np.ndarray | str | float | datetime.timedelta) -> "Panel":
        """These data with a row at each of `times`, at which a timed model then has an estimate.

        `to_frame` of a result gives just those rows; with ``gaps=True``, the readings' too.

        Args:
            times: Times like the table's, each for every run that has started by then. Or a step,
                as `every` in `from_frame`, for a grid over each run, at whole multiples of it.

        Examples:
            >>> import pandas as pd
            >>> table = pd.DataFrame({"t": [0.4, 1.7, 3.1], "y": 1.0})
            >>> grid = kf.from_frame(table, time="t", y="y").at(1.0)
            >>> kf.smooth(kf.models.constant_velocity(), grid).to_frame(grid).t.tolist()
            [1.0, 2.0, 3.0]
        """
        return self._with_held_inputs(*with_asked_times(self._rows, times))

    def _extended(self, ahead: int, u: AnyArray | None) -> "Panel":
        """This panel with `ahead` gaps after each run, and `u`, ``(runs, ahead, p)``, at them."""
        longer = self._rearranged(*self._rows.extended(ahead))
        if u is None:
            return longer
        xp = namespace_for(self._u, u)
        both = xp.concatenate([self._u, xp.reshape(u, (-1, u.shape[-1]))])
        order = np.repeat(np.tile([0, 1], len(self)), np.c_[self.lengths, [ahead] * len(self)].flat)
        return amend(longer, _u=both.take(np.argsort(np.argsort(order, stable=True)), 0))
