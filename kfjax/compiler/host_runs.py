"""Runs that are NumPy arrays: a plain call's whole program as one kernel, with no XLA around it.

The program is traced for one run, and for any number of steps if it can be.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.cpu.direct import DirectKernel, Job, ShareOut, in_turn
from kfjax.compiler.llvm.program import program_of
from kfjax.compiler.xla import extensions, modes
from kfjax.compiler.xla.events import note_kernel
from kfjax.compiler.xla.sizes import Size
from kfjax.compiler.xla.types import Jaxpr

_UNKNOWN = 2  # in a pattern, beside the known 0 and 1


class Task(NamedTuple):
    """The work `function(*arguments, **dict(static))`; of a dict, only the names to `keep`.

    The function sees one run, as an axis of length 1. `per_run(results)` says which arrays of the
    results lead with that axis; without it, all do.
    """

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...] = ()
    keep: frozenset[str] | None = None
    per_run: Callable[[Any], list[bool]] | None = None
    written_out: bool = False  # no long axis of an operand is to be a loop
    summed: int = 0  # leading results that are summed over whole vectors of runs, on one thread
    hasty: bool = False  # it runs for so little time that only its compiling counts


class Specialization(NamedTuple):
    """What a kernel is made for, besides the types of its operands."""

    many: bool = False  # several runs
    among_many: bool = False  # those runs have covariances of their own
    any_length: bool = False  # it is first traced with the number of steps as a symbol
    patterned: int = 0  # leading arguments whose zeros and ones are compiled in


class Unflattening(Protocol):
    """What puts a task's arguments together again from their arrays. It is hashable."""

    def unflatten(self, arrays: Sequence[Any], /) -> Any: ...


class FlatArguments(NamedTuple):
    """A task's arguments, taken apart."""

    arrays: list[Any]
    axes: list[tuple[bool, bool]]  # whether each leads with runs, and whether steps follow
    structure: Unflattening
    patterned: int = 0  # leading arrays whose zeros and ones are compiled in


class _OperandType(NamedTuple):
    per_run: bool
    per_step: bool
    shape: tuple[Size, ...]  # for one run
    dtype: np.dtype
    weak: bool
    pattern: bytes | None


@functools.cache
def any_length() -> Size:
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


def _type_of(
    value: object, per_run: bool, per_step: bool, symbol: Size | None, patterned: bool
) -> _OperandType:
    if not isinstance(value, np.ndarray | np.generic | bool | int | float):
        raise Unsupported(f"it takes a {type(value).__name__}")
    array, leading = np.asarray(value), per_run + per_step
    shape: tuple[Size, ...] = array.shape[leading:]
    if per_step:
        shape = (array.shape[per_run] if symbol is None else symbol, *shape)
    return _OperandType(
        per_run,
        per_step,
        (1, *shape) if per_run else shape,
        jax.dtypes.canonicalize_dtype(array.dtype),
        type(value) in (int, float),
        _pattern(array, leading) if patterned else None,
    )


def _with_pattern(operand: _OperandType, array: jax.Array) -> jax.Array:
    """`array`, with constants in place of the entries that are known."""
    if operand.pattern is None or operand.weak:
        return array
    leading = operand.per_run + operand.per_step
    pattern = np.frombuffer(operand.pattern, np.int8).reshape(
        (1,) * leading + array.shape[leading:]
    )
    if (pattern == _UNKNOWN).all():
        return array
    return jnp.where(pattern == _UNKNOWN, array, pattern.astype(operand.dtype))


@dataclasses.dataclass(eq=False)
class _Trace:
    """A task for operands of certain types, with what has come of tracing it."""

    task: Task
    structure: Unflattening
    operands: tuple[_OperandType, ...]
    steps: Size
    specialization: Specialization
    closed: Jaxpr | None = None
    results: Any = None  # for one run, as shapes
    refusal: str | None = None
    needs_its_length: bool = False  # it failed with its steps as a symbol

    def one_run(self, *arrays: jax.Array) -> Any:
        arguments = self.structure.unflatten(list(map(_with_pattern, self.operands, arrays)))
        results = self.task.function(*arguments, **dict(self.task.static))
        return results if self.task.keep is None else {k: results[k] for k in self.task.keep}

    def blanks(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak) for a in self.operands]

    def _axes_of_time(self) -> dict[int, int | None]:
        if self.task.written_out:
            return dict.fromkeys(range(len(self.operands)))
        timed = {i: int(a.per_run) for i, a in enumerate(self.operands) if a.per_step}
        return {i: axis for i, axis in timed.items() if self.operands[i].shape[axis] != 1}

    @functools.cached_property
    def kernel(self) -> DirectKernel | str:
        """The compiled kernel, or the reason why this task has none."""
        task, results = self.task, jax.tree.leaves(self.results)
        many = self.specialization.many
        with_runs = task.per_run(self.results) if task.per_run else [True] * len(results)
        try:
            program = program_of(self.closed, self.steps, self._axes_of_time())
            return DirectKernel(
                program._replace(summed=task.summed),
                [many and operand.per_run for operand in self.operands],
                results,
                [many and flag for flag in with_runs],
                effort=int(not task.hasty),
            )
        except Unsupported as reason:
            return str(reason)


@extensions.cached(256)
def _remembered(_double: bool, *key: Any) -> _Trace:
    return _Trace(*key)


@dataclasses.dataclass(slots=True)
class HostKernel:
    """A task's machine code with its operands. It gives results in NumPy."""

    code: DirectKernel
    results: Any  # the structure of their pytree
    job: Job
    per_run: Sequence[bool]  # for each operand
    threads: int
    share_out: ShareOut

    def __call__(self, *last: object) -> Any:
        """The results, with other values for the `last` operands if any are given."""
        return self.on_jobs([self.job_with(*last)])[0]

    def job_with(self, *last: object) -> Job:
        """The kernel's job, with other values for the `last` operands."""
        operands, runs, steps = self.job
        return Job([*operands[: len(operands) - len(last)], *last], runs, steps)

    def on_jobs(self, jobs: Sequence[Job]) -> list[Any]:
        """The results for several sets of operands like its own, which share the threads."""
        return list(
            map(self.results.unflatten, self.code.on_jobs(jobs, self.threads, self.share_out))
        )

    def of_runs(self, numbers: np.ndarray, later: int = 0) -> "HostKernel":
        """This kernel on the runs with these `numbers`. So many last operands are given `later`."""
        pairs = zip(self.job.operands, self.per_run[: len(self.per_run) - later], strict=False)
        operands = [array[numbers] if per_run else array for array, per_run in pairs]
        job = Job(operands + [None] * later, len(numbers), self.job.steps)
        return dataclasses.replace(self, job=job)


class HostRuns(NamedTuple):
    """The axes of a `Task`, for so many `runs` of so many `steps`.

    `operands(steps)` takes the arguments apart, with those steps wherever they state their number.
    """

    operands: Callable[[Size], FlatArguments]
    runs: int = 1
    steps: int = 1
    specialization: Specialization = Specialization()
    threads: int = 1
    share_out: ShareOut = in_turn
    needs_any_length: bool = False  # a kernel for just these steps is of no use

    def _look_up(self, task: Task, symbol: Size | None) -> tuple[_Trace, FlatArguments]:
        """The task's trace, which may still have to be made, for these steps or for a `symbol`."""
        steps = self.steps if symbol is None else symbol
        operands = self.operands(steps)
        types = tuple(
            _type_of(array, *axes, symbol, i < operands.patterned)
            for i, (array, axes) in enumerate(zip(operands.arrays, operands.axes, strict=True))
        )
        specialization = self.specialization._replace(any_length=symbol is not None)
        key = task, operands.structure, types, steps, specialization
        return _remembered(jax.enable_x64.value, *key), operands

    def trace(self, work: Task, fallback: object) -> Callable[[], HostKernel]:
        symbols = [any_length()] if self.specialization.any_length and self.steps > 1 else []
        for symbol in symbols if self.needs_any_length else [*symbols, None]:
            trace, operands = self._look_up(work, symbol)
            if trace.closed is None and not (trace.refusal or trace.needs_its_length):
                try:
                    with modes.tracing_one_run(self.specialization.among_many):
                        tracer = jax.make_jaxpr(trace.one_run, return_shape=True)
                        closed, trace.results = tracer(*trace.blanks())
                    trace.closed = closed  # last, since another thread takes that for the end
                except Unsupported as reason:
                    trace.refusal = str(reason)
                except Exception:
                    if symbol is None:
                        raise
                    trace.needs_its_length = True  # any real mistake comes up again with a length
            if trace.refusal:
                raise Unsupported(trace.refusal)
            if trace.closed is not None:
                return functools.partial(self._kernel, trace, operands)
        raise Unsupported("it needs to know the length of the series")

    def _kernel(self, trace: _Trace, operands: FlatArguments) -> HostKernel:
        if isinstance(code := trace.kernel, str):
            raise Unsupported(code)
        note_kernel("cpu")
        job = Job(operands.arrays, self.runs, self.steps)
        per_run = [per_run for per_run, _ in operands.axes]
        results = jax.tree.structure(trace.results)
        return HostKernel(code, results, job, per_run, self.threads, self.share_out)

    def by_xla(self, work: Task) -> Callable[[], Any]:
        def all_runs_at_once() -> Any:
            operands = self.operands(self.steps)
            return work.function(
                *operands.structure.unflatten(operands.arrays), **dict(work.static)
            )

        return all_runs_at_once
