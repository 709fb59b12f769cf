"""The plan's choices as a program sees them: beside the series, whose data know nothing of them."""

import dataclasses
from typing import Any, NamedTuple

from kfjax.core.linalg.sparse import SparsityPattern
from kfjax.core.records import amend, assemble, fields_of, static
from kfjax.data.axes import Marked
from kfjax.data.panels.arranging import Group
from kfjax.data.panels.ragged import Grouping
from kfjax.data.series import Series
from kfjax.models.intervals import Expansion, discrete

Sharding = tuple[Any, Any]  # a mesh, and its axes that hold the runs


class Structure(NamedTuple):
    """What is known of a model that lets its steps be taken more cheaply."""

    F: SparsityPattern | None = None  # where F may be nonzero
    H: SparsityPattern | None = None
    sensors: str | None = None  # "collapsed" or "sequential"; see `kalman.linear.sensors`
    expansion: Expansion | None = None  # of a timed model's steps
    worth_watching: bool = False  # for a steady state, in a kernel: it is large, and the run long


class Execution(NamedTuple):
    """How the work on a series is run. These choices select a program, and change no answer."""

    structure: Structure = Structure()
    sharding: Sharding | None = None  # how the runs are spread over devices
    in_chunks: bool = False  # the runs are one of the chunks that a CPU's threads share out
    ends_apart: bool = False  # `Series.active` ends the means, and shared covariances go on
    # All groups of runs, if the series is the first of them and stands for the others.
    groups: tuple[list[Group], Grouping] | None = None
    diagonal_changes: str = ""  # which of W and R change only in their variances, in a derivative


@dataclasses.dataclass(frozen=True, kw_only=True)
class FirstGroup(Group):
    """A group that stands for all, so that a verb reads its arguments only once."""

    groups: tuple[list[Group], Grouping]


class PlannedSeries(Series):
    """A series for which some choice has been made. Any other `Series` runs in the usual way."""

    execution: Execution = static(default=Execution())
    # The share of the runs that reach each step, if the mask only ends them and they are pooled.
    reaching: Marked | None = None


_USUAL = Execution()


def execution_of(series: Series) -> Execution:
    return series.execution if isinstance(series, PlannedSeries) else _USUAL


def reaching_of(series: Series) -> Marked | None:
    return series.reaching if isinstance(series, PlannedSeries) else None


def planned(series: Series, **choices: Any) -> Series:
    """`series`, with these fields of its `Execution` changed, or with another `reaching`."""
    fields = fields_of(series)
    reaching = choices.pop("reaching", fields.pop("reaching", None))
    execution = fields.pop("execution", _USUAL)._replace(**choices)
    if reaching is None and execution.groups is None and execution == _USUAL:
        return assemble(Series, **fields)  # which shares its programs with other plain series
    return assemble(PlannedSeries, **fields, execution=execution, reaching=reaching)


def without_execution(series: Series) -> Series:
    """`series` without the choices of how it is run, which differ between machines."""
    return planned(series, **_USUAL._asdict())


def shaping_covariances(series: Series | None) -> tuple[Marked | None, ...]:
    """The arrays of a series on which its covariances depend."""
    if series is None or reaching_of(series) is not None:
        return ()
    return series.mask, series.active, series.intervals


def expansion_of(series: Series) -> Expansion:
    """The planned expansion of a timed model's steps, or else the one that serves any numbers."""
    return execution_of(series).structure.expansion or Expansion()


def at_intervals(model: Any, series: Series) -> Any:
    """`model`, with any mode that is timed as the discrete model on the steps of `series`."""
    if model._is_timed and model._is_linear:
        return discrete(model, series.intervals, series.dtype, expansion_of(series))
    if model._switches and model._is_timed:
        return amend(model, models=tuple(at_intervals(mode, series) for mode in model.models))
    return model
