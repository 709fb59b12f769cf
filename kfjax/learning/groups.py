"""A fit's runs of different lengths, as groups that stay in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kfjax.compiler import tuning
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.data.arrays import to_host
from kfjax.data.axes import take_runs
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.data.panels.ragged import Grouping
from kfjax.data.series import Series, count_observed
from kfjax.data.sources import Batch
from kfjax.learning.batches import Reader, Steps, checksum
from kfjax.learning.ends import has_only_ends
from kfjax.runtime.groups import find_groups, plan_groups


def as_batch(group: Group) -> Batch:
    """Gaps after a run's end change neither its likelihood nor its estimates."""
    group = group.with_gaps()
    return {"y": group, "u": None, "mask": None, "x": group.x}


def grouping_for(
    model: Any, data: Arranged, together: bool, pooled: bool = False
) -> Grouping | None:
    """One group if all runs have to be `together`, as they do under a transformation."""
    if together or inside_transformation() or is_traced(model, data.data):
        return find_groups(data.lengths, np.inf)
    return plan_groups(model, data, tuning.USUAL_EVALUATIONS, causal=pooled)


class Groups(Steps):
    """What `Batches` offers. Each group's runs are in order, but the groups' are interleaved."""

    alike, ordered = False, True

    def __init__(self, data: Arranged, grouping: Grouping, model: Any, read: Reader) -> None:
        groups = zip(grouping.numbers, data.groups(grouping), strict=True)
        self._each = [(own, read(take_runs(model, own), as_batch(group))) for own, group in groups]
        counts = [count_observed(series, len(numbers)) for numbers, series in self]
        self.observations_of_runs = grouping.in_order(counts)
        self.runs, self.observations = len(data.lengths), int(self.observations_of_runs.sum())
        self.first = take_runs(to_host(self._each[0][1]), slice(1))
        self.has_only_ends = all(has_only_ends(series) for _, series in self)
        if not self.observations:
            raise ValueError("y has nothing observed: all is NaN or masked. Check y and mask.")

    def __iter__(self) -> Iterator[tuple[np.ndarray, Series]]:
        return iter(self._each)

    @property
    def checksums(self) -> np.ndarray:
        """As for `Batches`, without and with the runs' order."""
        sums = [[checksum(series), checksum(series, numbers)] for numbers, series in self]
        return np.sum(sums, 0, np.uint64)
