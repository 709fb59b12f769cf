"""A jaxpr for one run, as entries that read and write buffers."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from kfjax.compiler import tuning
from kfjax.compiler.entries import arrays, interpreter, looped
from kfjax.compiler.entries.arrays import EntryArray
from kfjax.compiler.entries.blocks import BlockGraph, without_ones
from kfjax.compiler.entries.definitions import DEFINITIONS
from kfjax.compiler.entries.graph import Entry, Shape, TooManyEntries, Unsupported, check_type
from kfjax.compiler.entries.operations import RULES
from kfjax.compiler.entries.recursion import LoopGraph, Recursion
from kfjax.compiler.xla import extensions
from kfjax.compiler.xla.modes import without_collecting
from kfjax.compiler.xla.sizes import Size, is_symbolic
from kfjax.compiler.xla.types import Jaxpr, Shaped


class Buffer(NamedTuple):
    """One run's array, which lies in memory as ``(groups, length, width)``, with time between."""

    dtype: np.dtype
    groups: int
    length: Any
    width: int

    @classmethod
    def of(cls, dtype: np.dtype, shape: Sequence[Size], time: int | None) -> "Buffer":
        """The buffer for an array with this axis of `time`, if it has one."""
        if time is None:
            return cls(dtype, 1, 1, math.prod(shape))
        return cls(dtype, math.prod(shape[:time]), shape[time], math.prod(shape[time + 1 :]))


class Result(NamedTuple):
    """The entries to write: at each step of a recursion, or once."""

    buffer: Buffer
    recursion: Recursion | None
    entries: list[Entry]
    shape: Shape = ()  # of the block that its single entry fills, if it is looped over


class Program(NamedTuple):
    """What one run computes."""

    graph: LoopGraph
    operands: list[Buffer]
    results: list[Result]
    summed: int = 0  # of so many results, from the first on, each lane adds its runs' up in float64
    keeps_subnormals: bool = False  # on a CPU too, as it does on a GPU


def _measure(jaxpr: Jaxpr, steps: Size) -> tuple[int, int]:
    """The entries of the largest array in a product or a factorisation; and the operations.

    Both are for one step, and as if no entry were known to be zero.
    """

    def entries(*shape: Size) -> int:
        sizes = [size for size in shape if not is_symbolic(size)]
        has_steps = not is_symbolic(steps) and sizes.count(steps) == 1
        return math.prod(sizes) // (steps if has_steps else 1)

    largest = operations = 0
    for equation in extensions.equations_in(jaxpr):
        if (name := equation.primitive.name) in ("dot_general", "eliminate"):
            shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]
            largest = max(largest, *(entries(*shape) for shape in shapes))
        if name == "dot_general":
            summed = (shapes[0][i] for i in equation.params["dimension_numbers"][0][0])
            operations += entries(*shapes[-1], *summed)
        elif name == "eliminate":  # each pivot changes the matrix and its whitener
            operations += 2 * entries(*shapes[0], shapes[0][-2])
        elif name in RULES and RULES[name].elementwise:
            operations += entries(*equation.outvars[0].aval.shape)
    return largest, operations


def _operand(graph: LoopGraph, number: int, aval: Shaped, time: int | None) -> EntryArray:
    stored, dtype = arrays.stored_shape(aval.shape, time), check_type(aval.dtype)
    step, length = (graph.size(0), None) if time is None else (graph.time, aval.shape[time])
    if isinstance(graph, BlockGraph) and math.prod(stored) > tuning.FEW_ENTRIES:
        block = graph.read(dtype, step, (number, 0), without_ones(stored))
        return looped.holding(block, stored, time, length)
    reads = (graph.read(dtype, step, (number, j), ()) for j in range(math.prod(stored)))
    return EntryArray(arrays.objects(reads, stored), time, length)


def _result(graph: LoopGraph, a: EntryArray, aval: Shaped) -> Result:
    buffer, entries = Buffer.of(aval.dtype, a.shape, a.time), list(a.entries.flat)
    loop, entries = (None, entries) if a.time is None else graph.over_time(entries, a.length)
    return Result(buffer, loop, entries, without_ones(a.looped or ()))


def _translated(
    graph: LoopGraph, jaxpr: Jaxpr, known: Sequence[ArrayLike], times: Mapping[int, int | None]
) -> Program:
    pairs, operands = zip(known, jaxpr.invars, strict=False), []
    given = [interpreter.constants(graph, a, variable.aval.dtype) for a, variable in pairs]
    for i, variable in enumerate(jaxpr.invars[len(known) :]):
        shape = variable.aval.shape
        time = times.get(i, arrays.time_axis(graph, shape, range(len(shape))))
        given.append(_operand(graph, i, variable.aval, time))
        operands.append(Buffer.of(variable.aval.dtype, shape, time))
    found = zip(interpreter.run(graph, jaxpr, given), jaxpr.outvars, strict=True)
    return Program(graph, operands, [_result(graph, a, atom.aval) for a, atom in found])


@without_collecting()
def translate(
    jaxpr: Jaxpr,
    known: Sequence[ArrayLike],
    steps: Size,
    times: Mapping[int, int | None],
    left_out: int = 0,
) -> Program:
    """The program of an open jaxpr on series of so many `steps`; `Unsupported` if it has none.

    Its first arguments are `known`. `times` has the axis of time of any other that declares one.
    For `left_out`, see `LoopGraph`. Matrices are written out if they are small, or so sparse that
    this takes few entries; otherwise they are looped over.
    """
    settings, (largest, operations) = (DEFINITIONS, steps, "cpu", left_out), _measure(jaxpr, steps)
    if largest > tuning.LARGEST_PRODUCT:
        raise Unsupported(f"it multiplies a matrix of {largest:,} entries")
    if budget := tuning.most_written_out(largest, operations, has_steps=steps != 1):
        graph = LoopGraph(*settings)
        graph.most_entries = budget
        # Among large matrices, a long axis may also have been taken for time.
        with contextlib.suppress(Unsupported if budget < tuning.MOST_ENTRIES else TooManyEntries):
            return _translated(graph, jaxpr, known, times)
    return _translated(BlockGraph(*settings), jaxpr, known, times)


def program_of(
    closed: Jaxpr,
    steps: Size,
    times: Mapping[int, int | None],
    results: int | None = None,
) -> Program:
    """`translate`, of as much of a closed jaxpr as its `results` need: the first few, or all."""
    jaxpr, constants = extensions.opened(closed)
    wanted = [results is None or i < results for i in range(len(jaxpr.outvars))]
    return translate(extensions.prune(jaxpr, wanted, True)[0], constants, steps, times)
