"""A plan: every choice of how one call runs. `planning` makes one, and printing it explains it."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

from kfjax.compiler import Specialization
from kfjax.core.options import Options
from kfjax.runtime.batching.execution import Structure
from kfjax.runtime.threads import Settings

_SENSORS = {
    "collapsed": "independent sensors, collapsed to as many as there are states",
    "sequential": "independent sensors, taken in turn",
}


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _those_that_hold(claims: Mapping[str, object]) -> list[str]:
    return [words for words, holds in claims.items() if holds]


class Route(enum.Enum):
    """Where a call's programs run, and on how much of the data at a time."""

    TRACED = "part of your own transformation, from which XLA drops what goes unused"
    WHOLE = "all runs at once"
    ON_DEVICE = "on the data's device"
    HOST = "on the CPU"


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """How a call runs. Estimates, fits and studies add choices of their own."""

    verb: str
    route: Route
    settings: Settings
    runs: int | None
    steps: int | None
    shared: bool  # all runs have the same covariances
    effort: int | None  # LLVM's level for programs that the host starts; None leaves all to XLA
    structure: Structure = Structure()
    direct: Specialization | None = None  # the whole program is first tried as such a kernel
    chunk: int | None = None  # runs in one program; None for all
    padded_steps: int | None = None
    threads: int = 1
    compressed: bool = False  # these few runs stand for more
    groups_of_runs: int = 1  # of different lengths; `steps` are those of the longest
    kernel: str = ""  # only `kfjax.plan` fills it in, since that takes tracing

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release pickled all kinds of plan as one class, with `groups` of fields."""
        if "groups" in state:
            kind: type[Plan] = StudyPlan if state["task"] else EstimatePlan
            object.__setattr__(self, "__class__", FitPlan if state["steps_in_numpy"] else kind)
            state |= {
                "programs": state.pop("groups"),
                "structure": state["structure"] or Structure(),
            }
        vars(self).update(state)

    def _describe_route(self) -> list[str]:
        if self.direct and not self.kernel.startswith("none"):
            threads = f"up to {_count(self.settings.threads, 'thread')}"
            return _those_that_hold({"all in one kernel": True, threads: self.direct.many})
        words = []
        if self.chunk and self.runs:
            words += [f"chunks of {_count(self.chunk, 'run')}", _count(self.threads, "thread")]
        if self.padded_steps not in (None, self.steps):
            words.append(f"padded to {self.padded_steps} steps")
        return words

    def _describe(self) -> dict[str, list[str]]:
        """The words for each line that a plan prints, by the line's label."""
        F, H, sensors, expansion, worth_watching = self.structure
        is_polynomial = expansion and expansion.doublings is not None
        structure = {
            "covariances shared by all runs": self.shared and self.runs,
            "these runs stand for yours, with the same likelihood": self.compressed,
            "the model's zeros and ones": self.direct and self.direct.patterned,
            "known zeros in F": F,
            "known zeros in H": H,
            _SENSORS.get(sensors or "", ""): sensors,
            "constant covariances stop at their steady state": worth_watching,
            "each step is a polynomial in its interval": is_polynomial,
        }
        route = [self.route.value, *self._describe_route()]
        return {"route": route, "structure": _those_that_hold(structure)}

    def __repr__(self) -> str:
        title = self.verb
        if self.groups_of_runs > 1:
            title += f": {self.groups_of_runs} groups of runs of up to {self.steps} steps"
        elif self.steps:
            title += f": {_count(self.runs or 1, 'run')} of {_count(self.steps, 'step')}"
        lines = self._describe() | {"kernel": [self.kernel] if self.kernel else []}
        lines["structure"] = lines["structure"] or ["none found"]
        body = [f"  {label}: {'; '.join(words)}" for label, words in lines.items() if words]
        return "\n".join([title, *body])


class Shortcut(NamedTuple):
    """A cheaper program to try first. Where it cannot vouch for its numbers, the usual one runs."""

    options: Options
    by_adjoint: bool = False
    means_only: bool = False
    recomputes: bool = False  # the means alone are found without storing the covariances

    def describe(self) -> list[str]:
        step = self.options.handover
        return _those_that_hold(
            {
                "the adjoint form for the means": self.by_adjoint and self.means_only,
                "the adjoint form": self.by_adjoint and not self.means_only,
                "covariances found twice for the means, to store none": self.recomputes,
                f"the diffuse start handed over at step {step}": step,
            }
        )


@dataclasses.dataclass(frozen=True, repr=False)
class EstimatePlan(Plan):
    """How an estimator runs. If it has no `programs`, it finds all its fields at once."""

    programs: tuple[tuple[str, ...], ...] = ()  # the fields of each that a result may need
    kept: frozenset[str] = frozenset()  # fields that are stored even when only another was read
    sizes: Mapping[str, int] = dataclasses.field(default_factory=dict)  # numbers in each field
    shortcut: Shortcut | None = None
    sample: int | None = None  # particles or members, in place of a covariance
    trimmed_on_host: bool = False  # a device's small results lose their padding in NumPy
    ends_apart: bool = False  # runs that end at different steps share the filter's covariances
    sharing_chunk: int | None = None  # the runs in a chunk when they do

    def _describe(self) -> dict[str, list[str]]:
        lines = super()._describe()
        lines["structure"] += _those_that_hold(
            {
                "the filter's covariances shared up to each run's end": self.ends_apart,
                f"a sample of {self.sample or 0:,} for each run": self.sample,
            }
        )
        lines["tried first"] = self.shortcut.describe() if self.shortcut else []
        public = ([name for name in names if name[0] != "_"] for names in self.programs)
        lines["programs"] = [f"({', '.join(names)})" for names in public if names]
        return lines


@dataclasses.dataclass(frozen=True, repr=False)
class FitPlan(Plan):
    """How a likelihood is evaluated many times over, and how its optimiser steps."""

    steps_in_numpy: bool = False  # the optimiser is not compiled
    steps_in_a_kernel: bool = False  # the optimiser steps in a GPU's kernel
    unwatched: int = 1  # steps of the optimiser between two waits for the device
    costly: bool = False  # an evaluation takes far longer than a step of the optimiser

    def _describe(self) -> dict[str, list[str]]:
        lines = super()._describe()
        if self.steps_in_a_kernel:
            lines["route"].append("the optimiser's steps are a kernel too")
        if self.steps_in_numpy:
            lines["route"].append("the optimiser's steps are chosen in NumPy")
        return lines


@dataclasses.dataclass(frozen=True, repr=False)
class StudyPlan(Plan):
    """How a study's runs are simulated, estimated and summed."""

    task: int | None = None  # runs that a thread takes at a time
    on_chip: bool = False  # a GPU's kernel sums the errors as it goes
    each_a_kernel: bool = False  # each estimator is tried as a kernel for any length

    def _describe(self) -> dict[str, list[str]]:
        lines = super()._describe()
        if self.on_chip:
            lines["route"].append("errors are summed on the chip")
        if self.each_a_kernel:
            lines["route"].append("a kernel for each estimator, of any length")
        return lines
