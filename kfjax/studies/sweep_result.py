"""The grid of a sweep, and the `Sweep` that holds a study for each of its cells."""

import itertools
import math
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, describe, static
from kfjax.core.signatures import parameters_of, without_variadic
from kfjax.core.text import Report
from kfjax.data import limits
from kfjax.studies.cramer_rao import Bound
from kfjax.studies.estimating import RESERVED
from kfjax.studies.results import Comparison, Study
from kfjax.studies.tables import COLUMNS, By, Rows, Thresholds, as_frame, as_text, rows_of

Grid = dict[str, dict[Any, Any]]  # for each axis, its values by their labels


def label_of(value: object) -> Any:
    """What stands for a value in tables and files: itself, a tuple for an array, or its name."""
    if isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind in "biufU":
        array = np.asarray(value)
        if array.ndim:
            return tuple(map(label_of, array))
        return float(str(array)) if array.dtype.kind == "f" else array.item()  # as it was typed
    if isinstance(value, list | tuple):
        return tuple(map(label_of, value))
    plain = value is None or isinstance(value, str | int | float)
    return value if plain else " ".join(describe(value).split())


def _read_axis(name: str, values: object) -> dict[Any, Any]:
    if is_traced(values):
        raise ValueError(f"grid[{name!r}] is traced; pass numbers, or map monte_carlo with vmap.")
    if isinstance(values, Mapping):
        pairs = list(values.items())
    elif isinstance(values, str | set | frozenset) or not np.iterable(values):
        pairs = []
    else:
        listed = np.asarray(values) if isinstance(values, jax.Array) else values
        listed = limits.read_items(f"grid[{name!r}]", listed, limits.CELLS)
        # A NumPy number would impose its precision on the model.
        plain = (label_of(v) if isinstance(v, np.integer | np.floating) else v for v in listed)
        pairs = [(value, value) for value in plain]
    axis = {label_of(label): value for label, value in pairs}
    if not pairs or len(axis) < len(pairs) or any(label != label for label in axis):
        raise ValueError(
            f"grid[{name!r}] is {values!r:.60}; expected a list of one or more different values, "
            "none of them NaN, or a dict of values by their labels."
        )
    return axis


def read_grid(grid: object) -> Grid:
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(k, str) for k in grid):
        raise ValueError(
            f"grid is {grid!r:.60}; expected lists of values by name, such as {{'R': [0.1, 1.0]}}."
        )
    if taken := [name for name in grid if name in (*RESERVED, *COLUMNS)]:
        raise ValueError(
            f"grid has an axis named {taken[0]!r}, as is an argument of estimators or a column of "
            "tables; expected another name."
        )
    axes = {name: _read_axis(name, values) for name, values in grid.items()}
    limits.check_size("grid", math.prod(map(len, axes.values())), limits.CELLS, "cells")
    return axes


def places(labels: Mapping[str, Collection]) -> Iterator[dict[str, Any]]:
    """The labels of each cell. The last axis changes fastest."""
    return (dict(zip(labels, cell, strict=True)) for cell in itertools.product(*labels.values()))


def axes_of(argument: str, function: Callable[..., object], axes: Collection[str]) -> list[str]:
    named = without_variadic(parameters := parameters_of(function))
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in axes:
            raise ValueError(
                f"{argument} has an argument named {parameter.name!r}; expected only the names of "
                f"the grid, {', '.join(axes)}."
            )
    takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters)
    return list(axes) if takes_all else [p.name for p in named if p.name in axes]


def position_of(axis: str, value: object, labels: Sequence[Any]) -> int:
    """The place of a value among an axis's `labels`. A number may be off by its rounding."""
    if (label := label_of(value)) in labels:
        return labels.index(label)
    is_number = isinstance(label, numbers.Real)
    numeric = {i: a for i, a in enumerate(labels) if is_number and isinstance(a, numbers.Real)}
    near = [i for i, a in numeric.items() if math.isclose(a, label, rel_tol=1e-6)]
    if len(near) != 1:
        raise ValueError(
            f"{axis} is {value!r:.60}; expected one of {', '.join(map(repr, labels))}."
        )
    return near[0]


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

    def _rows_of(self, cell: int, by: str, group: Any, lost: Thresholds | None) -> list[Rows]:
        return rows_of(self.cells[cell], by, group, lost, self.bounds and self.bounds[cell])

    def _rows(self, by: str, group: str | Sequence[str] | None, lost: Any) -> list[Rows]:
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
