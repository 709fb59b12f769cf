"""Marked arguments, such as a model and a series, as the axes that the compiler takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from kfjax.compiler import FlatArguments, HostRuns, Specialization
from kfjax.compiler.xla.sizes import Size
from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.data.axes import is_marked, marked, marks, value_of
from kfjax.data.series import Series
from kfjax.runtime.threads import map_in_threads


class _MarkedStructure(NamedTuple):
    """A pytree's structure with its marks apart, so that their labels select no kernel."""

    structure: Any
    axes: tuple[tuple[bool, bool], ...]

    def unflatten(self, arrays: Sequence[Any], /) -> PyTree:
        pairs = zip(arrays, self.axes, strict=True)
        return self.structure.unflatten(marked(array, *axes) for array, axes in pairs)


def _is_series(node: object) -> bool:
    return isinstance(node, Series)


def host_runs(
    arguments: tuple[PyTree, ...],
    specialization: Specialization,
    runs: int,
    steps: int,
    threads: int = 1,
    *,
    needs_any_length: bool = False,
) -> HostRuns:
    """The axes of a task on these `arguments`, whose arrays are NumPy's."""
    patterned = len(jax.tree.leaves(arguments[: specialization.patterned], is_leaf=is_marked))

    def operands(length: Size) -> FlatArguments:
        resized = jax.tree.map(
            lambda node: amend(node, steps=length) if _is_series(node) else node,
            arguments,
            is_leaf=_is_series,
        )
        fields, structure = jax.tree.flatten(resized, is_leaf=is_marked)
        axes = list(map(marks, fields))
        arrays = list(map(value_of, fields))
        return FlatArguments(arrays, axes, _MarkedStructure(structure, tuple(axes)), patterned)

    return HostRuns(
        operands, runs, steps, specialization, threads, map_in_threads, needs_any_length
    )
