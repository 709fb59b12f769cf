"""Runs of different lengths as a few rectangular arrays, in each of which they are nearly alike."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import Record, static
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import to_host


def first_rows(lengths: np.ndarray) -> np.ndarray:
    """Where each run starts, when all are laid end to end."""
    return np.cumsum(lengths) - lengths


def steps_of_rows(lengths: np.ndarray) -> np.ndarray:
    """The step of each row within its own run."""
    return np.arange(lengths.sum()) - np.repeat(first_rows(lengths), lengths)


def visible(array: object) -> tuple[Any, Any]:
    """NumPy and a view of `array`; if it is traced, `jax.numpy` and itself."""
    return (jnp, array) if is_traced(array) else (np, np.asarray(to_host(array)))


def _read_only(array: Any) -> Any:
    """A view that cannot be written to, since results and their data share memory."""
    xp, array = visible(array)
    return np.broadcast_to(array, array.shape) if xp is np else array


@pickled_by_name
class Grouping:
    """Which runs go together. The runs of a group are padded to its longest."""

    def __init__(self, lengths: np.ndarray, numbers: Sequence[np.ndarray]) -> None:
        self.lengths, self.numbers = lengths, tuple(numbers)
        self.steps = tuple(
            max(int(lengths[members].max()), 2) for members in numbers
        )  # as kernels need
        self._places = np.argsort(np.concatenate(numbers))  # of each run, with groups end to end
        self._key = lengths.tobytes(), *(members.tobytes() for members in numbers)
        self._own_rows: dict[int, np.ndarray] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def active(self, group: int) -> np.ndarray:
        """``(runs, T)`` for a group: False at the steps that padding adds."""
        return np.arange(self.steps[group]) < self.lengths[self.numbers[group], None]

    def rows(self, group: int) -> np.ndarray:
        """``(runs, T)``: the row that each step takes. Added steps repeat their run's last."""
        members = self.numbers[group]
        steps = np.minimum(np.arange(self.steps[group]), self.lengths[members, None] - 1)
        return first_rows(self.lengths)[members, None] + steps

    def own_rows(self, fewer: int) -> np.ndarray:
        """Where the runs' rows are among those of all groups, if each has so many `fewer`."""
        if fewer not in self._own_rows:
            sizes = np.repeat(self.steps, list(map(len, self.numbers))) - fewer
            lengths, starts = self.lengths - fewer, first_rows(sizes)[self._places]
            self._own_rows[fewer] = np.repeat(starts, lengths) + steps_of_rows(lengths)
        return self._own_rows[fewer]

    def __getstate__(self) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        return self.lengths, self.numbers

    def __setstate__(self, state: tuple[np.ndarray, tuple[np.ndarray, ...]]) -> None:
        Grouping.__init__(self, *state)

    def place(self, run: int) -> tuple[int, int]:
        """A run's group, and its row there."""
        place, ends = self._places[run], np.cumsum(list(map(len, self.numbers)))
        group = int(np.searchsorted(ends, place, "right"))
        return group, int(place - ends[group] + len(self.numbers[group]))

    def in_order(self, parts: Sequence[AnyArray]) -> Any:
        """Arrays that lead with the runs of each group, as one that leads with all."""
        if is_traced(parts):
            return jnp.concatenate(parts)[self._places]
        return np.concatenate(parts).take(self._places, 0)


class Ragged(Record, np.lib.mixins.NDArrayOperatorsMixin):
    """A field of a result for runs of different lengths. It takes memory by their readings.

    ``field[i]`` is the array of run i, of that run's own length, and a loop gives each in turn.
    Arithmetic works entry by entry. ``np.asarray(field)`` is ``(runs, T, ...)`` for the longest T,
    with NaN (or False) after the end of each run.

    Examples:
        >>> mean = kf.filter(kf.models.local_level(), [[1.0, 2.0, 3.0], [5.0]]).mean
        >>> mean[0].shape, mean[1].shape, mean.values.shape, np.asarray(mean).shape
        ((3, 1), (1, 1), (4, 1), (2, 3, 1))
    """

    _parts: tuple
    _grouping: Grouping = static()
    _fewer: int = static(default=0)  # rows than steps, of a field that pairs each with the next

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows of each run."""
        return self._grouping.lengths - self._fewer

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the padded array."""
        return len(self), int(self.lengths.max()), *self._parts[0].shape[2:]

    @property
    def ndim(self) -> int:
        """The number of axes, runs and steps included."""
        return int(self._parts[0].ndim)

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return np.dtype(self._parts[0].dtype)

    @functools.cached_property
    def values(self) -> Any:
        """The rows of all runs end to end, ``(steps of all runs, ...)``."""
        xp, parts = (jnp, self._parts) if is_traced(self) else (np, to_host(self._parts))
        rows = self._grouping.own_rows(self._fewer)
        with_padding = xp.concatenate([a.reshape(-1, *a.shape[2:]) for a in parts])
        return _read_only(with_padding.take(rows, 0))

    def block_until_ready(self) -> "Ragged":
        """Wait until the field has been computed, and return it."""
        return jax.block_until_ready(self)

    def _padded(self) -> Any:
        filled = np.arange(self.shape[1]) < self.lengths[:, None]
        xp = visible(self.values)[0]
        filler = np.nan if self.dtype.kind == "f" else 0
        padded = xp.full(self.shape, filler, self.dtype)
        if xp is jnp:
            return padded.at[filled].set(self.values)
        padded[filled] = self.values
        return padded

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._padded(), dtype)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self._padded())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: object) -> Any:
        def alike(a: Ragged | AnyArray | float) -> bool:
            if isinstance(a, Ragged):
                return (a._grouping, a._fewer, a.ndim) == (self._grouping, self._fewer, self.ndim)
            return np.ndim(a) <= self.ndim - 2

        function = getattr(jnp, ufunc.__name__) if is_traced(inputs) else ufunc
        if method == "__call__" and not options and ufunc.nout == 1 and all(map(alike, inputs)):
            with np.errstate(all="ignore"):  # of what padding holds
                return map_groups(function, *to_host(inputs))
        arrays = (a._padded() if isinstance(a, Ragged) else a for a in inputs)
        return getattr(function, method)(*arrays, **options)

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator:
        return (self[run] for run in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if isinstance(first, int | np.integer):
            group, row = self._grouping.place(int(first))
            return _read_only(self._parts[group])[(row, slice(self.lengths[first]))][tuple(rest)]
        simple = all(isinstance(a, int | slice) for a in rest)
        if first is Ellipsis and simple and len(rest) <= self.ndim - 2:
            return map_groups(lambda part: visible(part)[1][key], self)
        return self._padded()[key]

    def __repr__(self) -> str:
        runs, longest, *rest = self.shape
        sizes = runs, f"{self.lengths.min()} to {longest}", *rest
        return f"{self.dtype}[{', '.join(map(str, sizes))}]"


def is_ragged(value: object) -> TypeGuard[Ragged]:
    return isinstance(value, Ragged)


def map_groups(function: Callable[..., PyTree], *arguments: PyTree) -> Any:
    """`function` on each group of the `Ragged` arrays in `arguments`, with `Ragged` results."""
    leaves, outline = jax.tree.flatten(arguments, is_leaf=is_ragged)
    if (like := next(filter(is_ragged, leaves), None)) is None:
        return function(*arguments)
    parts_of_leaves = (a._parts if is_ragged(a) else itertools.repeat(a) for a in leaves)
    results = [
        function(*jax.tree.unflatten(outline, of_group))
        for of_group in zip(*parts_of_leaves, strict=False)
    ]
    return jax.tree.map(lambda *parts: Ragged(parts, like._grouping, like._fewer), *results)


def grouped_like(like: object, padded: AnyArray) -> Any:
    """A ``(runs, T, ...)`` array as a `Ragged`, if `like` is one."""
    if not is_ragged(like):
        return padded
    grouping, padded = like._grouping, visible(padded)[1]
    pairs = zip(grouping.numbers, grouping.steps, strict=True)
    return Ragged(tuple(padded[members, :steps] for members, steps in pairs), grouping)


def from_values(values: np.ndarray, lengths: np.ndarray) -> Ragged:
    """A `Ragged` from the rows of all runs. Runs within a factor of two in length go together."""
    octaves = np.frexp(lengths)[1]
    grouping = Grouping(lengths, [np.flatnonzero(octaves == k) for k in np.unique(octaves)])
    return Ragged(tuple(values[grouping.rows(k)] for k in range(len(grouping.steps))), grouping)


def padded(field: object) -> Any:
    """`field` as a rectangular array, padded if it is `Ragged`."""
    return field._padded() if is_ragged(field) else field
