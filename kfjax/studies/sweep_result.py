"""What a sweep returns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kfjax.core.records import Record, static
from kfjax.core.text import Report
from kfjax.studies.cramer_rao import Bound
from kfjax.studies.grid import places, position_of
from kfjax.studies.results import Comparison, Study
from kfjax.studies.tables import By, Rows, Thresholds, as_frame, as_text, rows_of


class Sweep(Record):
    """A study in each cell of a grid. Iterating gives each cell's labels with its result.

    Attributes:
        cells: A `Study` for each, or a `Comparison`. The last axis changes fastest.
        bounds: The Cramér–Rao `Bound` of each, if that was asked for.
    """

    _grid: tuple[tuple[str, tuple], ...] = static()
    cells: tuple[Study | Comparison, ...]
    bounds: tuple[Bound, ...] | None = None

    @property
    def grid(self) -> dict[str, tuple]:
        """The labels along each axis: its values, or their names if they are no plain ones."""
        return dict(self._grid)

    def _index(self, values: dict[str, Any]) -> int:
        grid = self.grid
        labelled = {name: labels[0] for name, labels in grid.items() if len(labels) == 1} | values
        if labelled.keys() != grid.keys():
            raise ValueError(
                f"The cell is given by {', '.join(values) or 'nothing'}; expected a value for each "
                f"of {', '.join(grid)}."
            )
        index = [position_of(name, labelled[name], labels) for name, labels in grid.items()]
        return int(np.ravel_multi_index(index, list(map(len, grid.values()))))

    def at(self, **values: object) -> Any:
        """The `Study` or the `Comparison` of the cell with these values."""
        return self.cells[self._index(values)]

    def bound_at(self, **values: object) -> Bound:
        """The Cramér–Rao bound of the cell with these values."""
        if self.bounds is None:
            raise ValueError("This sweep has no bounds; run it with bound=True.")
        return self.bounds[self._index(values)]

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[tuple[dict[str, Any], Any]]:
        return zip(places(self.grid), self.cells, strict=True)

    def _rows_of(self, cell: int, by: str, group: Any, lost: Any) -> list[Rows]:
        return rows_of(self.cells[cell], by, group, lost, self.bounds and self.bounds[cell])

    def _rows(self, by: str, group: Any, lost: Any) -> list[Rows]:
        cells = enumerate(places(self.grid))
        return [place | rows for i, place in cells for rows in self._rows_of(i, by, group, lost)]

    def to_frame(
        self,
        *,
        by: By = "group",
        group: str | Sequence[str] | None = None,
        lost: Thresholds | None = None,
    ) -> Any:
        """The rows of `Comparison.to_frame` for each cell, after a column for each axis."""
        return as_frame(self._rows(by, group, lost))

    def summary(
        self, *, group: str | Sequence[str] | None = None, lost: Thresholds | None = None
    ) -> Report:
        """A row for each cell, estimator and group, as text; the arguments are `to_frame`'s."""
        return Report(as_text(self._rows("group", group, lost)))

    def __repr__(self) -> str:
        return f"Sweep({' × '.join(f'{len(labels)} {name}' for name, labels in self._grid)})"
