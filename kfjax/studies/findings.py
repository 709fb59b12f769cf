"""What a study has found so far, and what is concluded from that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from kfjax.data.arrays import namespace
from kfjax.runtime.plan import StudyPlan
from kfjax.runtime.threads import map_in_threads
from kfjax.studies.errors import Errors
from kfjax.studies.measures import StateGroups
from kfjax.studies.results import Difference, Study
from kfjax.studies.statistics import StateMoments, Statistics, pairs_of
from kfjax.studies.tally import Tally, extend


class Findings(NamedTuple):
    """What consecutive runs gave. Scores and tallies take each estimator's measures in turn."""

    statistics: Statistics
    scores: tuple = ()  # for each task that is in no tally yet, an array and how many runs it holds
    tallies: tuple[Tally, ...] = ()
    tallied: int = 0


def followed_by(merge: Callable[..., Statistics], earlier: Findings, later: Findings) -> Findings:
    """The findings of two ranges of runs, of which the `later` has no tallies."""
    statistics = merge(earlier.statistics, later.statistics)
    return earlier._replace(statistics=statistics, scores=earlier.scores + later.scores)


def with_all_tallied(plan: StudyPlan, kept: int, findings: Findings) -> Findings:
    """Move all scores into the tallies, on the plan's threads. The first `kept` stay exact."""
    if not findings.scores or not len(findings.scores[0][0]):
        return findings._replace(scores=())
    scores = np.concatenate([part[:, :runs] for part, runs in jax.device_get(findings.scores)], 1)
    earlier = findings.tallies or [Tally(row[:0]) for row in scores]

    def grown(k: int) -> Tally:
        return extend(earlier[k], scores[k], findings.tallied, kept)

    # An accelerator's study has one thread, and leaves the host's other cores idle.
    threads = plan.threads if plan.settings.kind.is_host else plan.settings.threads
    tallies = tuple(map_in_threads(grown, range(len(scores)), threads))
    return Findings(findings.statistics, (), tallies, findings.tallied + scores.shape[1])


def _errors(
    statistics: Statistics, i: int, runs: Array, columns: StateGroups
) -> tuple[Errors, ...]:
    if statistics.measures is None:
        return ()
    by_step, score = jax.tree.map(lambda a: a[i], statistics.measures)
    mean, stderr = by_step.average(), by_step.stderr()
    overall = runs - score.runs, score.average(), score.stderr()

    def of_column(k: int, name: str, states: tuple[int, ...]) -> Errors:
        left_out, average, spread = (a[0, k] for a in overall)
        failed = runs - statistics.errors[i].degrees.runs if states else left_out
        figures = mean[:, k], stderr[:, k], runs, failed, average, spread
        return Errors(name, states, 0, *figures, _left_out=left_out)

    return tuple(of_column(k, *column) for k, column in enumerate(columns))


def _differences(statistics: Statistics, columns: slice) -> tuple[tuple[Difference, ...], ...]:
    if statistics.pairs is None:
        return ((),)
    (by_step, score), count = statistics.pairs, len(statistics.errors)
    figures = by_step.average(), by_step.stderr(), score.average()[:, 0], score.stderr()[:, 0]
    rows = {pair: [a[k, ..., columns] for a in figures] for k, pair in enumerate(pairs_of(count))}
    return tuple(tuple(Difference(*rows[i, j]) for j in range(i)) for i in range(count))


def conclude(
    statistics: Statistics, runs: Any, *, columns: StateGroups, switching: bool
) -> tuple[tuple[Study, ...], tuple, tuple]:
    """Each estimator's study, without its tallies; and each pair's differences, in the states and
    in the measures. `columns` are the groups, and then the metrics, which have no states.
    """
    xp, runs = namespace(statistics.errors[0].error.mean), runs.astype(np.int32)
    power = xp.ones(1, np.float32) if statistics.noise is None else statistics.noise.average()

    def study(i: int, errors: StateMoments) -> Study:
        degrees = errors.degrees.average()[:, 0]
        all_flagged = (errors.degrees.runs == 0) & (errors.nees.runs > 0)
        return Study(
            mse=errors.squared.average(),
            mse_stderr=errors.squared.stderr(),
            bias=errors.error.average(),
            bias_stderr=errors.error.stderr(),
            variance=errors.variance.average(),
            nees=errors.nees.average()[:, 0],
            nees_stderr=errors.nees.stderr()[:, 0],
            degrees=xp.where(all_flagged, size, degrees),
            runs=runs,
            failed=runs - errors.degrees.runs,
            _left_out=runs - errors.error.runs,
            _noise_power=xp.stack([power.min(), power.max()]),
            _switching=switching,
            _errors=_errors(statistics, i, runs, columns),
        )

    size = statistics.errors[0].error.mean.shape[-1]
    studies = tuple(study(i, errors) for i, errors in enumerate(statistics.errors))
    in_states = _differences(statistics, slice(size))
    return studies, in_states, _differences(statistics, slice(size, None)) if columns else ()
