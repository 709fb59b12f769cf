"""When and whose a belief is, so that later data can go on from it."""

import dataclasses
from typing import Any

import numpy as np

from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import Record, static
from kfjax.data.panels.clock import Lattice


@pickled_by_name
@dataclasses.dataclass(frozen=True, eq=False)
class Stamp:
    """What a table said of the runs that a belief comes from. The arrays have a row for each."""

    ids: tuple | None
    last: np.ndarray | None = None  # the time of the last row, as a `Clock` holds it
    time: np.ndarray | None = None  # the time of the belief, held in the same way
    kind: str = ""  # of the times, in words
    lattice: Lattice | None = None
    timed: bool = False  # the model stepped from row to row
    unit: str | None = None  # of that model's time
    columns: tuple = ()  # of y


class Place(Record):
    """The part of a belief that is no distribution. Its arrays lead with any runs."""

    step: Any = None  # unless the belief has a field for it
    model_steps: Any = None  # the length of the `PerStep` fields, if they go on; −1 if by label
    # A timed model cannot know its next interval, so it goes on from the belief at its last row.
    at_last_row: Any = None
    held_input: Any = None  # u of that row
    held_reading: Any = None  # y of that row, if that belief has yet to take it in
    absent: Any = None  # the belief about the runs that the latest data did not have
    stepped: Any = None  # True once a live step has moved the belief from the stamp's time
    stamp: Stamp | None = static(default=None)


class _Step:
    """Reads a belief's step. It is not a property, since some beliefs have a field `step`."""

    def __get__(self, belief: Any, _: type | None = None) -> Any:
        if belief is None:  # or a dataclass would take this for the field's default
            raise AttributeError("step")
        place = belief._place
        return belief._notes.step if place is None or place.step is None else place.step


class Placed:
    """What every belief knows of its place: `step`, `time` and `ids`, each None if unknown."""

    _place: Place | None
    step: Any = _Step()

    @property
    def ids(self) -> tuple | None:
        """The ids of the belief's runs, if they come from a table."""
        return self._place.stamp.ids if self._place and self._place.stamp else None

    @property
    def time(self) -> np.ndarray | None:
        """Each run's time, if it comes from a table: a number, or a NumPy date, in UTC if zoned."""
        if not (self._place and self._place.stamp) or np.any(self._place.stepped):
            return None
        return self._place.stamp.time
