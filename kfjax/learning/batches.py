"""A fit's data in batches, which are the same at every reading, or in groups of similar length."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import progress, tuning
from kfjax.core.records import amend
from kfjax.data.arrays import to_host
from kfjax.data.axes import extent, take_runs
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.data.panels.ragged import Grouping
from kfjax.data.series import Series, count_observed
from kfjax.data.sources import Batch, Source
from kfjax.learning.compression import equivalent_to_batches, has_only_ends
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.checkpoints.identity import digest_of_arrays
from kfjax.runtime.groups import find_groups, plan_groups

BatchStep = Callable[[Any, np.ndarray], Any]  # of a batch's objective, and its runs' numbers
Reader = Callable[[Any, Batch], Series]  # of a model and its data


def _scrambled(places: np.ndarray) -> np.ndarray:
    mixed = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))) | np.uint64(1)


def checksum(series: Series, numbers: np.ndarray | None = None) -> np.ndarray:
    """Sums of the data's bits, to add up over batches. With `numbers`, the runs' order counts."""
    hidden = jax.tree.map(np.logical_not, to_host(series.mask))  # so that no mask adds nothing
    sums, runs = np.zeros(4, np.uint64), extent(series, "runs") or 1
    for k, field in enumerate(to_host((series.y, series.u, hidden, series.truth))):
        if field is not None:
            array = np.ascontiguousarray(field.value).reshape(extent(field, "runs") or 1, -1)
            # In halves, or the signs and exponents of float64 would overflow out of the sum.
            bits = array.view(f"u{min(array.itemsize, 4)}")
            rows = np.einsum("ij,j->i", bits, _scrambled(np.arange(bits.shape[1])), dtype=np.uint64)
            rows = np.broadcast_to(rows, runs)
            sums[k] = (rows if numbers is None else rows * _scrambled(numbers[:runs])).sum()
    if series.intervals is not None:  # they count as part of y
        lengths = amend(series.intervals, value=np.asarray(series.intervals.value)[..., None])
        timed = amend(series, y=lengths, truth=series.y, intervals=None)
        sums[:1] += checksum(timed, numbers)[:1] * np.uint64(3)
    return sums


class Steps:
    """What is done to the objective of each part of the data, as that is read."""

    steps: tuple[Callable, ...] = ()
    ordered: bool
    has_only_ends = False  # in every part, as far as is known

    def then(self, step: BatchStep | None = None, *, ordered: bool = False) -> Self:
        """A copy with one more `step(objective, numbers)`, or whose runs must keep their order."""
        other = copy.copy(self)
        other.steps, other.ordered = (*self.steps, *filter(None, [step])), self.ordered or ordered
        return other


class Batches(Steps):
    """Batches of runs, surveyed once as they are opened."""

    def __init__(self, source: Source, model: StateSpace, read: Reader, show: bool) -> None:
        self._source, self._model, self._read, self._show = source, model, read, show
        self.ordered = bool(source.runs_of_arrays) or extent(model, "runs") is not None
        self.runs, self.observations, self.count = 0, 0, 0
        self.checksums = np.zeros((2, 4), np.uint64)
        kinds = set()
        for numbers, series in self._reading(None):
            if not self.count:
                first_run = take_runs(to_host(series), slice(1))
                self.first = planned(first_run, sharding=execution_of(series).sharding)
            if series.dtype != self.first.dtype:
                raise ValueError(
                    f"Batch {self.count} of y is {series.dtype}, but the first is "
                    f"{self.first.dtype}; expected one precision."
                )
            others = series.u, series.mask, series.rows
            kinds.add(extent(others, "runs") or (series.steps, digest_of_arrays(others)))
            self.runs, self.count = self.runs + len(numbers), self.count + 1
            self.observations += int(count_observed(series, len(numbers)).sum())
            self.checksums += np.stack([checksum(series), checksum(series, numbers)])
        self._check_survey()
        # Whether only y differs between the runs.
        self.alike = len(kinds) == 1 and isinstance(kinds.pop(), tuple)

    def _check_survey(self) -> None:
        if not self.observations:
            raise ValueError("y has nothing observed: it gives no batch, or all is NaN or masked.")
        sizes = self._source.runs_of_arrays | {"The model": extent(self._model, "runs")}
        for name, runs in sizes.items():
            if runs not in (None, self.runs):
                raise ValueError(
                    f"{name} has {runs} runs, but y has {self.runs}; expected the same."
                )

    def _series(self, numbers: np.ndarray, batch: Batch) -> Series:
        own_fields = extent(self._model, "runs") is not None
        try:
            return self._read(take_runs(self._model, numbers) if own_fields else self._model, batch)
        except (IndexError, ValueError) as error:
            reason = "the model has fewer runs." if type(error) is IndexError else error
            raise ValueError(f"In runs {numbers[0]} to {numbers[-1]} of y: {reason}") from error

    def _reading(self, total: int | None) -> Iterator[tuple[np.ndarray, Series]]:
        with progress.bar(self._show, total, "run") as bar:
            for numbers, batch in self._source:
                yield numbers, self._series(numbers, batch)
                bar.update(len(numbers))

    def __iter__(self) -> Iterator[tuple[np.ndarray, Series]]:
        """The numbers of each batch's runs, and their data."""
        sums, runs = np.zeros(4, np.uint64), 0
        for numbers, series in self._reading(self.runs):
            sums, runs = sums + checksum(series, numbers if self.ordered else None), numbers[-1] + 1
            if runs > self.runs:
                break
            yield numbers, series
        if runs != self.runs or (sums != self.checksums[int(self.ordered)]).any():
            order = ", in the same order, since each has its own place here" if self.ordered else ""
            raise ValueError(
                f"y gave other data when it was read again ({runs} runs, after {self.runs}); "
                f"expected the same runs each time{order}."
            )

    def minibatches(self) -> Callable[[np.ndarray], tuple[np.ndarray, Series]]:
        """A function from run numbers to those runs, or to as many of a stream's next runs."""
        waiting: list = []
        coming: Iterator = iter(())

        def take(numbers: np.ndarray) -> tuple[np.ndarray, Series]:
            nonlocal coming
            if self._source.can_pick:
                numbers = np.sort(numbers)
                return numbers, self._series(numbers, self._source.pick(numbers))
            if not waiting:
                batch_numbers, series = next(coming, None) or next(coming := iter(self))
                size = len(numbers)
                pieces = (slice(k, k + size) for k in range(0, len(batch_numbers), size))
                waiting.extend((batch_numbers[piece], take_runs(series, piece)) for piece in pieces)
            return waiting.pop(0)

        return take

    @functools.cached_property
    def observations_of_runs(self) -> np.ndarray:
        return np.concatenate([count_observed(series, len(numbers)) for numbers, series in self])

    @functools.cached_property
    def compressed(self) -> tuple[np.ndarray, np.ndarray]:
        """Runs that stand for all, and their weights, for batches that are `alike`."""
        return equivalent_to_batches(series for _, series in self)


def as_batch(group: Group) -> Batch:
    """The group with gaps after each run's end, which change no likelihood or estimate."""
    group = group.with_gaps()
    return {"y": group, "u": None, "mask": None, "x": group.x}


def grouping_for(
    model: StateSpace, data: Arranged, together: bool, pooled: bool = False
) -> Grouping | None:
    """One group if all runs have to be `together`, as they do under a transformation."""
    if together or inside_transformation() or is_traced(model, data.data):
        return find_groups(data.lengths, np.inf)
    return plan_groups(model, data, tuning.USUAL_EVALUATIONS, causal=pooled)


class GroupedRuns(Steps):
    """Runs of different lengths, in memory. Each group is in order, but groups interleave."""

    alike, ordered = False, True

    def __init__(self, data: Arranged, grouping: Grouping, model: StateSpace, read: Reader) -> None:
        groups = zip(grouping.numbers, data.groups(grouping), strict=True)
        self._groups = [(k, read(take_runs(model, k), as_batch(group))) for k, group in groups]
        counts = [count_observed(series, len(numbers)) for numbers, series in self]
        self.observations_of_runs = grouping.in_order(counts)
        self.runs, self.observations = len(data.lengths), int(self.observations_of_runs.sum())
        self.first = take_runs(to_host(self._groups[0][1]), slice(1))
        self.has_only_ends = all(has_only_ends(series) for _, series in self)
        if not self.observations:
            raise ValueError("y has nothing observed: all is NaN or masked. Check y and mask.")

    def __iter__(self) -> Iterator[tuple[np.ndarray, Series]]:
        return iter(self._groups)

    @property
    def checksums(self) -> np.ndarray:
        sums = [[checksum(series), checksum(series, numbers)] for numbers, series in self]
        return np.sum(sums, 0, np.uint64)
