"""A sweep in entries, cut down to what its used results need. Each backend takes one."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Entry, Unsupported
from kfjax.compiler.sweeps.evaluation import check_operations, evaluate, in_entries, needed_for
from kfjax.compiler.xla.types import Shaped


@dataclasses.dataclass(frozen=True, eq=False)
class TracedStep:
    """A step for one run: the jaxpr of `(*carry, *row, *constants) -> (*carry, *outputs)`."""

    jaxpr: Any
    carries: int
    rows: int
    reverse: bool

    @functools.cached_property
    def in_entries(self) -> tuple[list[list], list[list]]:
        """The entries of each argument, and of each result."""
        return in_entries(self.jaxpr)


class SweepCall(NamedTuple):
    """A step with its operands, whose runs are last. An operand that no result needs is None."""

    step: TracedStep
    operands: Sequence[Any]
    used: Sequence[bool]  # for each result of the step
    steps: int
    lanes: int

    def runs_first(self) -> tuple[list[Array], list[Array | None]]:
        """The constants; and the start and the rows, with their lanes moved to the front."""
        in_lanes = self.step.carries + self.step.rows
        by_run = list(self.operands[:in_lanes])
        by_run = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], by_run)
        return list(self.operands[in_lanes:]), by_run

    def one_run(self, constants: Sequence[Array], *start_and_rows: Array | None) -> list[Array]:
        """The used results of the plain scan, for one of the runs that `runs_first` gives."""
        step = self.step
        start, given_rows = start_and_rows[: step.carries], start_and_rows[step.carries :]
        variables = step.jaxpr.invars[step.carries : step.carries + step.rows]
        rows = [
            jnp.zeros((1, *variable.aval.shape), variable.aval.dtype) if row is None else row
            for row, variable in zip(given_rows, variables, strict=True)
        ]

        def advance(carry: list[Any], moving: list[Array | None]) -> tuple[list[Any], list[Any]]:
            row = (a[0] if b is None else b for a, b in zip(rows, moving, strict=True))
            results = jax.core.eval_jaxpr(step.jaxpr, (), *carry, *row, *constants)
            return results[: step.carries], results[step.carries :]

        moving = [row if len(row) > 1 else None for row in rows]
        results = lax.scan(advance, list(start), moving, self.steps, step.reverse)
        return list(itertools.compress(jax.tree.leaves(results), self.used))


class Stream(NamedTuple):
    """The matrix that a loop reads or writes at each step."""

    rows: int
    columns: int
    dtype: Any

    @property
    def size(self) -> int:
        return self.rows * self.columns


class Loop:
    """The arrays that a sweep reads, and its step as a function of their entries."""

    def __init__(self, sweep: SweepCall) -> None:
        step, operands, used, steps, lanes = sweep
        arguments, results = step.in_entries
        self.steps, self.lanes, self.reverse = steps, lanes, step.reverse
        self._step, self._used, self._operands = step, used, operands
        carries, outputs = step.carries, range(step.carries, len(results))
        self._outputs = [results[i] for i in outputs if used[i]]
        self._following = {
            old: new
            for i in range(carries)
            for old, new in zip(arguments[i], results[i], strict=True)
        }
        roots = [e for i in range(carries) if used[i] for e in arguments[i]]
        needed = self._live(roots + [e for output in self._outputs for e in output])
        if len(needed) > tuning.KERNEL_OPERATIONS:
            raise Unsupported(f"its step takes {len(needed)} operations")
        check_operations(needed)
        self.operations = len(needed)
        self._carries = [i for i in range(carries) if not needed.isdisjoint(arguments[i])]
        self._carried = [e for i in self._carries for e in arguments[i]]
        self._following = {e: self._following[e] if e in needed else e for e in self._carried}
        self.recursion_operations = len(needed_for(list(self._following.values())))
        self._read = [
            i for i in range(carries, len(arguments)) if not needed.isdisjoint(arguments[i])
        ]
        self._places = {
            e: (k, j) for k, i in enumerate(self._read) for j, e in enumerate(arguments[i])
        }
        self.carries = [self._stream(step.jaxpr.invars[i].aval) for i in self._carries]
        self.reads = [self._stream(step.jaxpr.invars[i].aval) for i in self._read]
        self.writes = [self._stream(step.jaxpr.outvars[i].aval) for i in outputs if used[i]]
        if len({entry.dtype for entry in self._carried}) != 1:
            raise Unsupported("it carries nothing, or numbers of several types")

    @staticmethod
    def _stream(aval: Shaped) -> Stream:
        rows = aval.shape[0] if aval.shape else 1
        return Stream(rows, aval.size // rows, aval.dtype)

    def _live(self, roots: list[Entry]) -> set[Entry]:
        needed = needed_for(roots)
        while (
            more := needed_for([self._following[e] for e in needed if e in self._following])
            - needed
        ):
            needed |= more
        return needed

    @property
    def form(self) -> tuple:
        """What the loop computes from which arrays, whatever its steps and lanes."""
        entries = sorted(needed_for(self._results()), key=lambda entry: entry.number)
        places = {entry: i for i, entry in enumerate(entries)}

        def named(some: Sequence[Entry]) -> tuple:
            return tuple(places.get(e, (e.dtype, e.detail)) for e in some)

        lines = tuple((e.op, e.dtype, e.detail, named(e.operands)) for e in entries)
        shared = tuple(
            None if a is None else tuple(n == 1 for n in a.shape) for a in self._operands
        )
        streams = tuple(map(tuple, (self.carries, self.reads, self.writes)))
        return lines, named(self._results()), self.reverse, streams, shared

    def start(self) -> Array:
        """The entries that are carried, ``(entries, lanes)``; lanes may be 1."""
        arrays = [self._operands[i] for i in self._carries]
        lanes = max(a.shape[-1] for a in arrays)
        rows = (a.reshape(-1, a.shape[-1]) for a in arrays)
        return jnp.concatenate([jnp.broadcast_to(a, (len(a), lanes)) for a in rows])

    def inputs(self) -> list[Array]:
        """The sequences that are read, ``(steps, entries, lanes)``; steps and lanes may be 1."""
        rows = self._step.carries + self._step.rows
        arrays = [(self._operands[i], i < rows) for i in self._read]
        return [a.reshape((len(a), -1, a.shape[-1]) if row else (1, -1, 1)) for a, row in arrays]

    def _results(self) -> list:
        following = [self._following[entry] for entry in self._carried]
        return following + [entry for output in self._outputs for entry in output]

    def independent(self) -> list[Entry]:
        """The last entries on the way from the inputs that the carry has had no part in."""
        dependent, found = set(self._carried), []
        for entry in sorted(needed_for(self._results()), key=lambda entry: entry.number):
            operands = [a for a in entry.operands if a.value is None]
            if not dependent.isdisjoint(operands):
                dependent.add(entry)
                found += [a for a in operands if a not in dependent and a.operands]
        return list(dict.fromkeys(found))

    def at_every_step(self, entries: Sequence[Entry]) -> list[Array]:
        """Entries that are `independent`, each ``(steps, lanes)``."""
        inputs = self.inputs()

        def read(entry: Entry) -> Array:
            i, j = self._places[entry]
            return inputs[i][:, j]

        return evaluate(entries, read, (self.steps, self.lanes))

    def advance(
        self,
        carry: list[Array],
        read: Callable[[int, int], Array],
        known: dict[Entry, Array] | None = None,
    ) -> tuple[list, list[list]]:
        """The next carry and the outputs' entries, where `read(i, j)` is entry j of input i."""
        given = dict(zip(self._carried, carry, strict=True)) | (known or {})
        values = iter(
            evaluate(
                self._results(),
                lambda e: given[e] if e in given else read(*self._places[e]),
                carry[0].shape,
                given,
            )
        )
        carry = [next(values) for _ in carry]
        return carry, [[next(values) for _ in output] for output in self._outputs]

    def split(self, carry: Array | list[Array]) -> list:
        """The entries that are carried, matrix by matrix."""
        ends = itertools.accumulate(stream.size for stream in self.carries)
        return [carry[end - s.size : end] for s, end in zip(self.carries, ends, strict=True)]

    def used(self, found: tuple[list[Array], list[Array]]) -> list[Array]:
        """The used results, ``([steps,] entries, lanes)``, of a last carry and the outputs."""
        last, outputs = found
        return [a for a, i in zip(last, self._carries, strict=True) if self._used[i]] + outputs

    def check_padding(self, lanes: int) -> None:
        """Raise if filling up to these `lanes` would waste too much memory."""
        size = sum(stream.size * stream.dtype.itemsize for stream in self.writes)
        if (lanes - self.lanes) * self.steps * size > tuning.KERNEL_PADDING:
            raise Unsupported("it has too few runs for its length")


def padded(array: Array, lanes: int) -> Array:
    """`array` with zeros added up to these `lanes`, unless it has one for all."""
    spare = [(0, 0)] * (array.ndim - 1) + [(0, lanes - array.shape[-1])]
    return array if array.shape[-1] == 1 else jnp.pad(array, spare)
