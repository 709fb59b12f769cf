"""Data that do not fit in memory, as batches of runs that can be read again."""

import itertools
import math
import mmap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.core import tuning
from kfjax.data.arrays import read_as_given
from kfjax.data.axes import is_marked, value_of
from kfjax.data.columns import split_columns

Batch = dict[str, Any]  # y; and u, mask and x, which may be None


def _mapping_of(array: object) -> tuple[mmap.mmap | None, bool]:
    """The file's pages that `array` views, and whether they may be dropped without loss."""
    shared = False
    while isinstance(array, np.ndarray):
        shared |= isinstance(array, np.memmap) and array.mode in ("r", "r+", "w+")
        array = array.base
    return (array, shared) if isinstance(array, mmap.mmap) else (None, False)


def is_on_disk(array: object) -> bool:
    """Whether `array` is mapped from a file, or is stored in chunks, as by HDF5 or Zarr."""
    stored = all(hasattr(array, name) for name in ("chunks", "shape", "dtype", "__getitem__"))
    return stored or _mapping_of(array)[0] is not None


def load_rows(array: Any, rows: np.ndarray | slice | tuple[slice, ...]) -> Any:
    """`array[rows]` in memory, without the pages that it was read from."""
    pages, shared = _mapping_of(array)
    part = np.array(array[rows]) if is_on_disk(array) else array[rows]
    if pages is not None and shared and hasattr(mmap, "MADV_DONTNEED"):
        pages.madvise(mmap.MADV_DONTNEED)
    return part


def _looks_like_a_batch(item: object) -> bool:
    item = item[0] if isinstance(item, tuple) and item else item
    return isinstance(item, Mapping) or getattr(item, "ndim", 0) == 3


def is_source(y: object) -> bool:
    """Whether y is something that gives batches, and not the readings themselves."""
    if isinstance(y, list | tuple):
        return bool(y) and _looks_like_a_batch(y[0]) and not isinstance(y, tuple)
    if hasattr(y, "__array__") or is_marked(y) or split_columns(y):
        return False
    return callable(y) or (isinstance(y, Iterable) and not isinstance(y, Sequence | Mapping | Set))


class Source:
    """Batches of runs, with their numbers. Arrays that have runs are cut to match."""

    def __init__(self, data: Batch) -> None:
        y = data["y"]
        self._names = tuple(data)
        self._whole: Batch = {}  # the arrays that have all runs, to be cut
        self._shared = {name: a for name, a in data.items() if name != "y"}
        self._again: Callable[[], Iterable] | None = None
        if isinstance(y, Iterator):
            raise ValueError(
                f"y is a {type(y).__name__}, which can be read only once; pass the function that "
                "makes it, such as lambda: read_batches(path)."
            )
        if is_source(y):
            self._again = y if callable(y) else lambda: y
        for name, field in data.items():
            if field is not None and not (name == "y" and self._again):
                array = value_of(field)
                array = array if is_on_disk(array) else read_as_given(name, array)
                if name in ("y", "x") or len(array.shape) == 3:
                    self._whole[name] = array

    @property
    def runs_of_arrays(self) -> dict[str, int]:
        """The number of runs in each array that is cut into batches."""
        return {name: array.shape[0] for name, array in self._whole.items()}

    @property
    def can_pick(self) -> bool:
        """Whether any runs can be read, in any order."""
        return self._again is None

    def pick(self, numbers: np.ndarray | slice) -> Batch:
        """The batch of the runs with these `numbers`, from those of the data that are arrays."""
        return self._shared | {name: load_rows(a, numbers) for name, a in self._whole.items()}

    def _read_batch(self, item: Any, count: int) -> Batch:
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        if is_pair and "x" in self._names and _looks_like_a_batch(item[0]):
            item = {"y": item[0], "x": item[1]}
        batch: Batch = dict(item) if isinstance(item, Mapping) else {"y": item}
        if "y" not in batch or not set(batch) <= set(self._names):
            raise ValueError(
                f"Batch {count} of y has the keys {list(batch)}; expected y, and any of "
                f"{', '.join(self._names[1:])}."
            )
        if twice := [name for name in batch if self._shared.get(name) is not None]:
            raise ValueError(f"{twice[0]} is given, and is in batch {count} of y too; drop one.")
        batch["y"] = read_as_given(f"Batch {count} of y", value_of(batch["y"]))
        if batch["y"].ndim != 3:
            raise ValueError(
                f"Batch {count} of y has shape {batch['y'].shape}; expected (runs, T, m). Batches "
                "hold whole runs, never pieces of one; for a single run, give y[None]."
            )
        return batch

    def __iter__(self) -> Iterator[tuple[np.ndarray, Batch]]:
        if self._again is None:
            runs = self._whole["y"].shape[0]
            numbers_per_run = sum(math.prod(array.shape[1:]) for array in self._whole.values())
            size = math.ceil(
                runs / math.ceil(runs / max(tuning.BATCH_NUMBERS // numbers_per_run, 1))
            )
            for first in range(0, runs, size):
                last = min(first + size, runs)
                yield np.arange(first, last), self.pick(slice(first, last))
            return
        first = 0
        for count, item in zip(itertools.count(), self._again()):
            batch = self._read_batch(item, count)
            if (last := first + len(batch["y"])) > first:
                yield np.arange(first, last), self.pick(slice(first, last)) | batch
            first = last


def source_of(data: Batch) -> Source | None:
    """The data as batches; None if they are in memory, or are few enough to be put there."""
    y, arrays = value_of(data["y"]), list(map(value_of, data.values()))
    if is_source(data["y"]):
        if inside_transformation():
            raise ValueError("y gives batches, which jit or vmap cannot read; call it outside.")
        return Source(data)
    large = sum(math.prod(a.shape) for a in arrays if is_on_disk(a)) > tuning.BATCH_NUMBERS
    has_runs = len(getattr(y, "shape", ())) == 3
    return Source(data) if large and has_runs and not inside_transformation() else None


class Stretches:
    """A few long runs on disk, by stretches of time. Each says which is its `first_step`."""

    def __init__(self, data: Batch) -> None:
        self._arrays: Batch = dict.fromkeys(data)
        for name, field in data.items():
            if (array := value_of(field)) is not None:
                self._arrays[name] = array if is_on_disk(array) else read_as_given(name, array)
        shape = self._arrays["y"].shape
        self._has_runs = len(shape) == 3
        self.steps = shape[1 if self._has_runs else 0]
        for name, array in self._arrays.items():
            if array is not None and array.shape[self._axis(name) :][:1] != (self.steps,):
                raise ValueError(
                    f"{name} has shape {array.shape}; expected y's {self.steps} steps."
                )
        self._length = max(tuning.STRETCH_NUMBERS * self.steps // math.prod(shape), 2)

    def _axis(self, name: str) -> int:
        return int(self._has_runs if name == "x" else len(self._arrays[name].shape) == 3)

    def __len__(self) -> int:
        return math.ceil(self.steps / self._length)

    def __getitem__(self, index: int) -> Batch:
        first = index * self._length
        rows = slice(first, first + self._length)
        return {"first_step": np.int64(first)} | {
            name: None if a is None else load_rows(a, (slice(None),) * self._axis(name) + (rows,))
            for name, a in self._arrays.items()
        }


def stretches_of(data: Batch) -> Stretches | None:
    """The data by stretches, if y is on disk and one run is more than a batch."""
    y = data["y"]
    long = is_on_disk(y) and math.prod(y.shape[-2:]) > tuning.BATCH_NUMBERS and len(y.shape) <= 3
    return Stretches(data) if long and not inside_transformation() else None
