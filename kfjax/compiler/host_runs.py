"""A plain call's whole program as one kernel: traced for one run, of any length if it can be."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler import tuning
from kfjax.compiler.each_run import why_no_direct_call
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.cpu.direct import DirectKernel, Job, in_turn
from kfjax.compiler.llvm.program import Program, translate
from kfjax.compiler.xla import extensions, modes
from kfjax.compiler.xla.events import note_kernel
from kfjax.core.records import amend
from kfjax.data.arrays import is_usual_array, to_host, to_jax
from kfjax.data.axes import is_marked, marked, marks, value_of
from kfjax.data.series import Series

_UNKNOWN = 2  # in a pattern, beside the known 0 and 1


class Task(NamedTuple):
    """What to compute: `function(*operands, **dict(static))`; of a dict, only the names to `keep`.

    `per_run(results)` says which of their arrays lead with runs; without it, all do.
    """

    function: Callable
    static: tuple = ()
    keep: frozenset | None = None
    per_run: Callable[[Any], list[bool]] | None = None
    written_out: bool = False  # no long axis of an operand is to be a loop
    summed: int = 0  # so many results, from the first on; over whole vectors of runs, on one thread


class Specialization(NamedTuple):
    """What a kernel is made for, besides the types of its operands."""

    many: bool = False  # several runs
    among_many: bool = False  # which have their own covariances
    any_length: bool = False
    known: int = 0  # the zeros and ones of so many operands, from the first on


class _Operand(NamedTuple):
    marks: tuple[bool, bool]
    shape: tuple  # of one run
    dtype: np.dtype
    weak: bool
    pattern: bytes | None


@functools.cache
def any_length() -> Any:
    """The symbol for the number of steps."""
    return jax.export.symbolic_shape("steps", constraints=["steps >= 2"])[0]


def _pattern(array: np.ndarray, leading: int) -> bytes | None:
    """Which entries are 0, or 1, at all steps of all runs."""
    size = math.prod(array.shape[leading:])
    if array.dtype.kind != "f" or not array.size or size > tuning.LARGEST_PATTERN:
        return None
    rows = array.reshape(-1, size)
    pattern = np.full(rows.shape[1], _UNKNOWN, np.int8)
    for value in (0, 1):
        if (places := np.flatnonzero(rows[0] == value)).size:
            pattern[places[(rows[:, places] == value).all(0)]] = value
    return pattern.tobytes()


def _describe(field: Any, steps: Any, known: bool) -> _Operand:
    (per_run, per_step), value = marks(field), value_of(field)
    if not isinstance(value, np.ndarray | np.generic | bool | int | float):
        raise Unsupported(f"it takes a {type(value).__name__}")
    array = np.asarray(value)
    core, dtype = array.shape[per_run + per_step :], jax.dtypes.canonicalize_dtype(array.dtype)
    shape = (1,) * per_run + (steps or array.shape[per_run : per_run + 1]) * per_step + core
    pattern = _pattern(array, per_run + per_step) if known else None
    return _Operand((per_run, per_step), shape, dtype, type(value) in (int, float), pattern)


def _as_field(operand: _Operand, array: Any) -> Any:
    if operand.pattern is not None:
        shape = [1 if i < sum(operand.marks) else n for i, n in enumerate(operand.shape)]
        pattern = np.frombuffer(operand.pattern, np.int8).reshape(shape)
        if (pattern != _UNKNOWN).any() and not operand.weak:
            array = jax.numpy.where(pattern == _UNKNOWN, array, pattern.astype(operand.dtype))
    return marked(array, *operand.marks)


def program_of(closed: Any, steps: Any, times: Mapping[int, int | None]) -> Program:
    """`translate`, of as much of a closed jaxpr as its results need."""
    jaxpr, known = extensions.opened(closed)
    return translate(
        extensions.prune(jaxpr, [True] * len(jaxpr.outvars), True)[0], known, steps, times
    )


@dataclasses.dataclass
class _Traced:
    """A task's jaxpr for one run, and then its kernel."""

    task: Task
    closed: Any
    results: Any
    operands: tuple[_Operand, ...]
    steps: Any
    many: bool

    @functools.cached_property
    def kernel(self) -> DirectKernel | str:
        """Or why there is none."""
        task, results = self.task, jax.tree.leaves(self.results)
        each = task.per_run(self.results) if task.per_run else [True] * len(results)
        per_run = [self.many and operand.marks[0] for operand in self.operands]
        timed = ((i, a, int(a.marks[0])) for i, a in enumerate(self.operands) if a.marks[1])
        times: dict[int, Any] = {i: axis for i, a, axis in timed if a.shape[axis] != 1}
        times = dict.fromkeys(range(len(self.operands))) if task.written_out else times
        try:
            program = program_of(self.closed, self.steps, times)._replace(summed=task.summed)
            return DirectKernel(program, per_run, results, [self.many and flag for flag in each])
        except Unsupported as reason:
            return str(reason)


@extensions.cached(256)
def _trace(
    task: Task, tree: Any, operands: tuple, steps: Any, how: Specialization, _: bool
) -> _Traced | str | None:
    """Or why it has no kernel; None if it needs to know the length of the series."""

    def one_run(*arrays: Any) -> Any:
        results = task.function(
            *tree.unflatten(map(_as_field, operands, arrays)), **dict(task.static)
        )
        return results if task.keep is None else {name: results[name] for name in task.keep}

    blanks = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak) for a in operands]
    try:
        with modes.tracing_one_run(how.among_many):
            closed, results = jax.make_jaxpr(one_run, return_shape=True)(*blanks)
    except Unsupported as reason:
        return str(reason)
    except Exception:
        if how.any_length:  # any real mistake comes up again with a length
            return None
        raise
    return _Traced(task, closed, results, operands, steps, how.many)


def _of_length(operands: tuple, steps: Any) -> tuple:
    def change(node: Any) -> Any:
        return amend(node, steps=steps) if type(node) is Series else node

    return jax.tree.map(change, operands, is_leaf=lambda node: type(node) is Series)


class DirectCall:
    """A task on marked NumPy operands of so many steps: traced now, and compiled when called."""

    def __init__(self, task: Task, operands: tuple, steps: int, how: Specialization) -> None:
        known = len(jax.tree.leaves(operands[: how.known], is_leaf=is_marked))
        for length in (any_length(), steps) if how.any_length and steps > 1 else (steps,):
            fields, tree = jax.tree.flatten(_of_length(operands, length), is_leaf=is_marked)
            rows = () if length is steps else (length,)
            described = tuple(_describe(field, rows, i < known) for i, field in enumerate(fields))
            how = how._replace(any_length=bool(rows))
            if traced := _trace(task, tree, described, length, how, jax.enable_x64.value):
                break
        if not isinstance(traced, _Traced):
            raise Unsupported(traced)
        self._traced, self.takes_any_length = traced, how.any_length
        self._arrays, self._steps = list(map(value_of, fields)), steps
        self._per_run = [operand.marks[0] for operand in described]

    def kernel(self) -> DirectKernel:
        """`Unsupported` if it has none."""
        if isinstance(kernel := self._traced.kernel, str):
            raise Unsupported(kernel)
        note_kernel("cpu")
        return kernel

    def of_runs(self, numbers: np.ndarray, later: int = 0) -> "DirectCall":
        """The same for some of its runs, without so many last operands, which are given `later`."""
        some, per_run = copy.copy(self), self._per_run[: -later or None]
        pairs = zip(self._arrays, per_run, strict=False)
        some._arrays = [array[numbers] if own else array for array, own in pairs] + [None] * later
        return some

    def __call__(
        self, runs: int, last: Sequence = (), threads: int = 1, share_out: Callable | None = None
    ) -> Any:
        """The results, in NumPy; with other values for the `last` operands, if they are given."""
        found = self.kernel()(*self.job(runs, last), threads, share_out or in_turn)
        return jax.tree.unflatten(jax.tree.structure(self._traced.results), found)

    def job(self, runs: int, last: Sequence = ()) -> Job:
        """Its own operands, but for the `last`."""
        return Job([*self._arrays[: len(self._arrays) - len(last)], *last], runs, self._steps)

    def on_jobs(self, jobs: Sequence[Job], threads: int, share_out: Callable) -> list:
        """The results for several sets of operands like its own, which share the threads."""
        found = self.kernel().on_jobs(jobs, threads, share_out)
        outline = jax.tree.structure(self._traced.results)
        return [jax.tree.unflatten(outline, own) for own in found]


def _no_runs(results: Any) -> list[bool]:
    return [False] * len(jax.tree.leaves(results))


def call_small(program: Callable, *operands: Any, **static: Any) -> Any:
    """A small jitted `program` of unmarked arrays; on a CPU as a kernel, which compiles sooner."""
    plain = not (extensions.inside_transformation() or why_no_direct_call())
    if plain and all(map(is_usual_array, jax.tree.leaves(operands))):
        with contextlib.suppress(Unsupported):
            task = Task(program, tuple(static.items()), per_run=_no_runs)
            return to_jax(DirectCall(task, to_host(operands), 1, Specialization())(1))
    return program(*operands, **static)
