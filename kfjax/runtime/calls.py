"""What a verb asks of the runtime, once its arguments are checked."""

import dataclasses
import enum
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from kfjax.core.options import Options
from kfjax.core.types import PyTree
from kfjax.runtime.plan import EstimatePlan, FitPlan, Plan, StudyPlan

P = TypeVar("P", bound=Plan)


class Use(enum.Enum):
    """How readily a field is worth computing before anyone has asked for it."""

    MEAN = enum.auto()  # often the only field that is read
    USUAL = enum.auto()
    DETAIL = enum.auto()


class Output(NamedTuple):
    """A field of a result: the axes of each of its arrays, and how much it is used.

    The first axis is "runs", which one run lacks, or "#runs", which shared covariances lack too.
    """

    axes: tuple[tuple[str, ...], ...]
    use: Use

    def leading_axes(self, value: PyTree) -> list[tuple[bool, bool]]:
        """For each array of its `value`, whether that has an axis of runs, and one of steps."""
        pairs = zip(jax.tree.leaves(value), itertools.cycle(self.axes))
        return [(array.ndim == len(axes), "T" in axes) for array, axes in pairs]

    def size(self, sizes: Mapping[str, int]) -> int:
        """How many numbers it holds. An axis that `sizes` lacks counts as n."""
        return sum(math.prod(sizes.get(axis, sizes["n"]) for axis in axes) for axes in self.axes)


class Estimator(NamedTuple):
    """A verb's mathematics, and the savings that it allows. Only the first three are needed."""

    verb: str
    program: Callable[..., Any]  # jitted: `(model, series, *others, **static)` to a result
    result: Any  # the result's class, a `LazyRecord`
    paddable: bool = True  # it passes over any steps that are not `series.active`, with no mask
    rows: int | None = None  # of the result, unless they are the steps of the data
    hands_over: bool = False  # it heeds `Options.handover`
    by_adjoint: Callable[..., Any] | None = None  # a cheaper program; see `kalman.adjoint`
    own_gradient: bool = False  # its gradient has a closed form, which isolates failed runs
    sample: int | None = None  # the particles or members that it carries instead of a covariance
    derivatives: int = 0  # how many it carries in order to adapt its noise, for each run
    causal: bool = False  # no row of its result depends on a later step
    ends_apart: bool = False  # it heeds `Execution.ends_apart`; a smoother, for its means alone
    as_one_kernel: bool = True  # False if it picks rows by number, which only XLA can


@dataclasses.dataclass(frozen=True)
class Call(Generic[P]):
    """Work that gets a plan of the kind P. This base class is one program as it stands."""

    verb: str
    model: Any = None
    series: Any = None
    others: tuple[PyTree, ...] = ()
    runs: int | None = None  # if the arrays do not show them
    compressed: bool = False  # these few runs stand for more
    by_kernel: bool = False  # it is a live step that has a kernel
    groups: int = 1  # of runs of different lengths, which the series stands for

    @property
    def operands(self) -> tuple[PyTree, ...]:
        return self.model, self.series, *self.others


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimation(Call[EstimatePlan]):
    """An estimator on data."""

    estimator: Estimator
    options: Options | None
    outputs: Mapping[str, Output]  # the fields that are not known without computing


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fitting(Call[FitPlan]):
    """A likelihood and its gradient, many times over. The series carries its own structure."""

    parameters: int
    per_run: bool
    divisible: bool  # its runs can be evaluated in chunks
    paddable: bool
    parallel: bool  # in time
    # Against the truth, only a kernel for any length will do; see `learning.losses`.
    any_length: bool | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulating(Call[Plan]):
    """Runs that are drawn and kept."""

    gaussian: bool  # all that is drawn is the default noise, which a kernel draws as it goes


@dataclasses.dataclass(frozen=True, kw_only=True)
class Studying(Call[StudyPlan]):
    """Runs that are simulated, estimated and reduced, a chunk at a time."""

    chunk: int | None  # as the user asked
    kept: int  # the most runs whose scores are held one by one
    many_lengths: bool = False  # it is a cell of a sweep, whose other cells differ in their steps
    compiled: bool = True  # False if a function of the user's has to be given NumPy arrays
    own_filter: bool = False  # see `studies.tasks`
