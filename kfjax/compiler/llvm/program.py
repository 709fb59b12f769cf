"""A jaxpr for one run, as entries that read and write buffers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from kfjax.compiler.entries import arrays, interpreter
from kfjax.compiler.entries.arrays import EntryArray
from kfjax.compiler.entries.definitions import DEFINITIONS
from kfjax.compiler.entries.graph import Entry, check_type
from kfjax.compiler.entries.operations import constants
from kfjax.compiler.entries.recursion import LoopGraph, Recursion
from kfjax.compiler.xla import extensions
from kfjax.compiler.xla.modes import without_collecting
from kfjax.compiler.xla.sizes import Size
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


class Program(NamedTuple):
    """What one run computes."""

    graph: LoopGraph
    operands: list[Buffer]
    results: list[Result]
    summed: int = 0  # of so many results, from the first on, each lane adds its runs' up in float64
    keeps_subnormals: bool = False  # on a CPU too, as it does on a GPU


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
    For `left_out`, see `LoopGraph`.
    """
    graph, operands = LoopGraph(DEFINITIONS, steps, "cpu", left_out), []
    given = [constants(graph, a, v.aval.dtype) for a, v in zip(known, jaxpr.invars, strict=False)]
    for i, variable in enumerate(jaxpr.invars[len(known) :]):
        shape, dtype = variable.aval.shape, check_type(variable.aval.dtype)
        time = times.get(i, arrays.time_axis(graph, shape, range(len(shape))))
        stored, step = (
            arrays.stored_shape(shape, time),
            graph.size(0) if time is None else graph.time,
        )
        reads = (graph.make("read", dtype, (step,), (i, j)) for j in range(math.prod(stored)))
        given.append(
            EntryArray(arrays.objects(reads, stored), time, time is not None and shape[time])
        )
        operands.append(Buffer.of(dtype, shape, time))

    def written(a: EntryArray, aval: Shaped) -> Result:
        buffer, entries = Buffer.of(aval.dtype, a.shape, a.time), list(a.entries.flat)
        if a.time is None:
            return Result(buffer, None, entries)
        return Result(buffer, *graph.over_time(entries, a.length))

    found = interpreter.run(graph, jaxpr, given)
    return Program(
        graph, operands, list(map(written, found, (atom.aval for atom in jaxpr.outvars)))
    )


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
