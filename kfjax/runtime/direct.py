"""A plain call's whole program as one kernel: traced for one run, of any length if it can be."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.entries.graph import Unsupported
from kfjax.inputs.axes import is_marked, marked, marks, value_of
from kfjax.inputs.records import amend
from kfjax.inputs.series import Series
from kfjax.native.direct import DirectKernel
from kfjax.native.program import translate
from kfjax.runtime.threads import map_in_threads
from kfjax.xla import extensions, modes, tuning

_UNKNOWN = 2  # in a pattern, beside the known 0 and 1


class Task(NamedTuple):
    """What to compute: `function(*operands, **dict(static))`; of a dict, only the names to `keep`.

    `per_run(results)` says which of their arrays lead with runs; without it, all do.
    """

    function: Callable
    static: tuple = ()
    keep: frozenset | None = None
    per_run: Callable[[Any], list[bool]] | None = None


class Specialization(NamedTuple):
    """What a kernel is made for, besides the types of its operands."""

    many: bool  # several runs
    among_many: bool  # which have their own covariances
    any_length: bool
    known: int  # the zeros and ones of so many operands, from the first on


class _Operand(NamedTuple):
    marks: tuple[bool, bool]
    shape: tuple  # of one run
    dtype: np.dtype
    weak: bool
    pattern: bytes | None


@functools.cache
def _any_length() -> Any:
    return jax.export.symbolic_shape("steps", constraints=["steps >= 2"])[0]


def _pattern(array: np.ndarray, leading: int) -> bytes | None:
    """Which entries are 0, or 1, at all steps of all runs."""
    rows = array.reshape(-1, np.prod(array.shape[leading:], dtype=int)) if array.size else array
    if array.dtype.kind != "f" or not 0 < rows.shape[-1] <= tuning.LARGEST_PATTERN:
        return None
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


class _Traced:
    """A task's jaxpr for one run, and then its kernel."""

    def __init__(
        self, task: Task, tree: Any, operands: tuple, steps: Any, how: Specialization
    ) -> None:
        def one_run(*arrays: Any) -> Any:
            fields = tree.unflatten(map(_as_field, operands, arrays))
            results = task.function(*fields, **dict(task.static))
            return results if task.keep is None else {name: results[name] for name in task.keep}

        blanks = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak) for a in operands]
        with modes.entrywise(True), modes.among_many(how.among_many):
            closed, shapes = jax.make_jaxpr(one_run, return_shape=True)(*blanks)
        self._jaxpr, self._constants = extensions.opened(closed)
        self._results, self.tree = jax.tree.flatten(shapes)
        each = task.per_run(shapes) if task.per_run else [True] * len(self._results)
        self._each, self._steps = [how.many and flag for flag in each], steps
        timed = ((i, a, int(a.marks[0])) for i, a in enumerate(operands) if a.marks[1])
        self._times = {i: axis for i, a, axis in timed if a.shape[axis] != 1}
        self._per_run = [how.many and operand.marks[0] for operand in operands]

    @functools.cached_property
    def kernel(self) -> DirectKernel | str:
        """Or why there is none."""
        try:
            jaxpr = extensions.prune(self._jaxpr, [True] * len(self._results), True)[0]
            program = translate(jaxpr, self._constants, self._steps, self._times)
            return DirectKernel(program, self._per_run, self._results, self._each)
        except Unsupported as reason:
            return str(reason)


@functools.lru_cache(256)
def _trace(
    task: Task, tree: Any, operands: tuple, steps: Any, how: Specialization, _: Any
) -> _Traced | None:
    try:
        return _Traced(task, tree, operands, steps, how)
    except Exception:
        if how.any_length:  # it needs to know the length; any real mistake comes up again then
            return None
        raise


def forget() -> None:
    """Trace each program again when it is next needed, as JAX does after `jax.clear_caches`."""
    _trace.cache_clear()


class DirectCall:
    """A task on marked NumPy operands of so many steps: traced now, and compiled when called."""

    def __init__(self, task: Task, operands: tuple, steps: int, how: Specialization) -> None:
        length = _any_length() if how.any_length and steps > 1 else steps
        given = jax.tree.map(
            lambda a: amend(a, steps=length) if type(a) is Series else a,
            operands,
            is_leaf=lambda node: type(node) is Series,
        )
        fields, tree = jax.tree.flatten(given, is_leaf=is_marked)
        known = len(jax.tree.leaves(operands[: how.known], is_leaf=is_marked))
        rows = () if length is steps else (length,)
        described = tuple(_describe(field, rows, i < known) for i, field in enumerate(fields))
        how = how._replace(any_length=bool(rows))
        traced = _trace(task, tree, described, length, how, jax.enable_x64.value)
        if traced is None:
            traced = DirectCall(task, operands, steps, how._replace(any_length=False))._traced
        self._traced: _Traced = traced
        self.arrays, self._steps = list(map(value_of, fields)), steps

    def kernel(self) -> DirectKernel:
        """`Unsupported` if it has none."""
        if isinstance(kernel := self._traced.kernel, str):
            raise Unsupported(kernel)
        return kernel

    def __call__(self, runs: int, threads: int, *last: np.ndarray) -> Any:
        """The results, in NumPy; with other values for the `last` operands, if they are given."""
        arrays = [*self.arrays[: len(self.arrays) - len(last)], *last]
        found = self.kernel()(arrays, runs, self._steps, threads, map_in_threads)
        return self._traced.tree.unflatten(found)
