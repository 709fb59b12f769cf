"""Affine maps composed over a sliding window of steps, at a cost that its width does not change.

Time is cut into blocks as long as the window, so every window is the end of one block and the
beginning of the next. One sweep composes the beginnings of all blocks, and another their ends.
Nothing is ever taken out of a sum again, so no map needs an inverse and no digits cancel.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.types import PyTree
from kfjax.methods.kalman.problem import System
from kfjax.methods.kalman.sweeps import broadcast_lanes, over_time, scan_rows, shift
from kfjax.methods.types import Step

# The linear part and the offset of a map. Each may be a tree of arrays in lanes.
Map = tuple[PyTree, PyTree]


class Algebra(NamedTuple):
    """How the linear parts of some maps multiply, and what they do to a value."""

    identity: PyTree
    multiply: Callable[[PyTree, PyTree], PyTree]
    apply: Callable[[PyTree, PyTree, PyTree], PyTree]  # a linear part, a value and an offset

    def compose(self, outer: Map, inner: Map) -> Map:
        """The map that applies `inner`, and then `outer`."""
        return self.multiply(outer[0], inner[0]), self.apply(outer[0], inner[1], outer[1])


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def _within_blocks(
    step: Step, algebra: Algebra, nothing: Map, rows: tuple, system: System, reverse: bool
) -> PyTree:
    """The outputs of a `step` that carries the composed maps of its block so far.

    The `rows` begin with the maps, and with a flag for the steps at which a block begins.
    """

    def restarting(so_far: Map, row: tuple) -> tuple[Map, PyTree]:
        return step(_select(row[1], nothing, so_far), row)

    if not system.parallel:
        # Unlike `sweep`, this leaves in one lane the linear parts that all runs share.
        return scan_rows(restarting, nothing, rows, system.steps, reverse)[1]

    def join(done: tuple[Map, Array], new: tuple[Map, Array]) -> tuple[Map, Array]:
        both = algebra.compose(*((new[0], done[0]) if reverse else (done[0], new[0])))
        return _select(new[1], new[0], both), done[1] | new[1]

    maps = jax.tree.map(
        lambda a, b: jnp.broadcast_to(a, (system.steps, *b.shape)), rows[0], nothing
    )
    composed = lax.associative_scan(join, (maps, rows[1]), reverse=reverse)[0]
    return restarting(shift(nothing, composed, reverse), rows)[1]


def _later(rows: Array, distance: Array) -> Array:
    """The row that lies so many steps after each one, or else the last row."""
    extended = jnp.concatenate([rows, over_time(rows[-1], rows.shape[0])])
    return lax.dynamic_slice_in_dim(extended, distance, rows.shape[0], allow_negative_indices=False)


def over_windows(
    algebra: Algebra, maps: Map, width: Array, system: System, ends: PyTree = None
) -> PyTree:
    """For each step t, what the `maps` from step ``t + width`` back to step t + 1 make of zero.

    With `ends`, it is what those from ``t + width − 1`` back to t make of ``ends[t + width]``.
    The width is at least 1. Windows stop at the last step, whose map must then give its end.
    """
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape[-3:], a.dtype), maps[1])
    nothing = broadcast_lanes(algebra.identity, maps[0]), broadcast_lanes(zeros, maps, ends)
    width = jnp.maximum(width, 1)
    time = jnp.arange(system.steps, dtype=width.dtype).reshape(-1, 1, 1, 1)
    place = lax.rem(time, width)

    def extend(earlier: Map, row: tuple[Map, Array, PyTree]) -> tuple[Map, PyTree]:
        through = algebra.compose(earlier, row[0])
        return through, through[1] if ends is None else algebra.apply(
            earlier[0], row[2], earlier[1]
        )

    def prepend(later: Map, row: tuple[Map, Array, PyTree]) -> tuple[Map, PyTree]:
        through = algebra.compose(row[0], later)
        linear, offset = later if ends is None else through
        return through, algebra.apply(linear, row[2], offset)

    beginnings = _within_blocks(extend, algebra, nothing, (maps, place == 0, ends), system, False)
    has_next_block = width - place < system.steps - time
    rest = jax.tree.map(lambda a: jnp.where(has_next_block, _later(a, width), 0), beginnings)
    return _within_blocks(prepend, algebra, nothing, (maps, place == width - 1, rest), system, True)
