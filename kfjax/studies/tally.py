"""The distribution of a score over any number of runs, in bounded memory.

The scores of the first runs are kept. Of a longer study they become marks, against which all runs
are counted exactly, so a rank is known to within the runs between two neighbouring marks. Unlike
fixed bins, that holds in any units and for any origin. The highest scores are kept as well.
"""

from typing import Any

import numpy as np

from kfjax.core.records import Record
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace

KEPT = 2**16  # scores of the first runs
KEPT_WORST = 2**14


class Tally(Record):
    """Scores, which are infinite for runs without an estimate."""

    first: Any  # of all runs, in their order; or if there are counts, the sorted marks
    below: Any = None  # the runs under each mark
    at_most: Any = None  # and those that are not over it
    worst: Any = None  # the highest scores, in the order of their runs
    worst_runs: Any = None


def with_marks(first: AnyArray) -> Tally:
    """A tally that has counted nothing yet against these scores."""
    xp = namespace(first)
    none, places = xp.zeros(len(first), np.int32), xp.zeros(KEPT_WORST, np.int32)
    return Tally(xp.sort(first), none, none, xp.full(KEPT_WORST, -np.inf, first.dtype), places)


def _candidates(tally: Tally, scores: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """The places of the scores that can be among the worst. `ordered` has them sorted, NaN last."""
    numbers = np.searchsorted(ordered, np.inf, "right")
    least = ordered[numbers - KEPT_WORST] if numbers > KEPT_WORST else -np.inf
    return np.flatnonzero((scores >= least) & (scores > tally.worst.min()))


def count(tally: Tally, scores: Any, start: AnyArray | int) -> Tally:
    """`tally`, with the scores of the runs from number `start` on. NaN stands for no run."""
    xp = namespace(scores)
    ordered = xp.sort(scores)
    below = tally.below + xp.searchsorted(ordered, tally.first, "left").astype(np.int32)
    at_most = tally.at_most + xp.searchsorted(ordered, tally.first, "right").astype(np.int32)
    # Where shapes may vary, only those that can be among the worst are ranked.
    places = _candidates(tally, scores, ordered) if xp is np else xp.arange(len(scores))
    values = xp.concatenate([tally.worst, xp.fmax(scores[places], -np.inf)])
    runs = xp.concatenate([tally.worst_runs, start + places.astype(np.int32)])
    least = xp.sort(values)[-KEPT_WORST]
    higher, equal = values > least, values == least
    stays = higher | (equal & (xp.cumsum(equal) <= KEPT_WORST - higher.sum()))
    chosen = xp.argsort(~stays, stable=True)[:KEPT_WORST]
    return Tally(tally.first, below, at_most, values[chosen], runs[chosen])


def extend(tally: Tally, scores: np.ndarray, start: int, kept: int) -> Tally:
    """`count` on the host, for a tally that holds all scores for as long as they are `kept`."""
    if tally.below is not None:
        return count(tally, scores, start)
    scores = np.concatenate([tally.first, scores])
    return Tally(scores) if len(scores) <= kept else count(with_marks(scores[:kept]), scores, 0)


def at_ranks(tally: Tally, runs: int, ranks: np.ndarray) -> np.ndarray:
    """The scores that have so many of the `runs` before them, in ascending order."""
    if tally.below is None:
        return np.sort(tally.first)[ranks]
    among_worst, last = ranks - (runs - len(tally.worst)), len(tally.first) - 1
    marks = tally.first[np.minimum(np.searchsorted(tally.at_most, ranks, "right"), last)]
    return np.where(among_worst >= 0, np.sort(tally.worst)[np.maximum(among_worst, 0)], marks)


def runs_over(tally: Tally, runs: int, threshold: float) -> tuple[int, int]:
    """The fewest and the most of the `runs` that can have a higher score."""
    kept = tally.first if tally.below is None else tally.worst
    if tally.below is None or threshold >= kept.min():
        return (int((kept > threshold).sum()),) * 2
    i = int(np.searchsorted(tally.first, threshold, "right"))
    most = runs - int(tally.at_most[i - 1] if i else 0)
    if i and tally.first[i - 1] == threshold:
        return most, most
    return max(runs - int(tally.below[i]) if i < len(tally.first) else 0, len(kept)), most


def worst_runs(tally: Tally) -> np.ndarray:
    """The numbers of the runs whose scores are kept, worst first, and earliest among equals."""
    if tally.below is None:
        return np.argsort(-tally.first, stable=True)
    return tally.worst_runs[np.argsort(-tally.worst, stable=True)].astype(int)
