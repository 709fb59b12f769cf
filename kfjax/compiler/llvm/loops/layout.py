"""How a block lies in memory, and what a device can do with one."""

import itertools
import math
import operator
from typing import NamedTuple

import numpy as np

from kfjax.compiler.entries.graph import Shape

LINE = 64  # bytes of a line of the cache


class Vectors(NamedTuple):
    """A device's vectors, as one stage of a kernel uses them."""

    width: int = 1  # neighbours in a row of a block that has no lanes
    sums: tuple[int, int] = (42, 42)  # vectors that registers hold: along rows, and of lanes
    team: int = 1  # threads that share out each loop

    def along(self, columns: int) -> int:
        """The entries in a vector along a row of this length."""
        return min(self.width, 1 << (columns - 1).bit_length())

    def row(self, shape: Shape, lanes: int) -> int:
        """The entries from one row of a block to the next.

        A row holds whole vectors. It is never a large power of two, or a column would not stay in
        the cache.
        """
        if lanes > 1:
            return shape[-1] + (len(shape) > 1 and shape[-1] % 8 == 0)
        width = self.along(shape[-1])
        count = math.ceil(shape[-1] / width)
        return width * (count + (len(shape) > 1 and width > 1 and count % 8 == 0))

    def strides(self, shape: Shape, lanes: int) -> Shape:
        """The numbers from one entry of a block to the next, along each axis."""
        sizes = lanes, self.row(shape, lanes), *shape[-2:0:-1]
        return tuple(itertools.accumulate(sizes[: len(shape)], operator.mul))[::-1]

    def numbers(self, shape: Shape, lanes: int, dtype: np.dtype) -> int:
        """The numbers that a block takes, in whole lines of the cache."""
        count, line = math.prod(shape[:-1]) * self.row(shape, lanes) * lanes, LINE // dtype.itemsize
        return math.ceil(count / line) * line if self.width > 1 else count


SCALARS = Vectors()


class Place(NamedTuple):
    """Where a block is, at some step."""

    pointer: str
    dtype: np.dtype
    strides: Shape
    lanes: int = 1
    padded: bool = True  # a vector may run over the end of a row
    rooms: tuple[str, ...] = ()  # those of the workspace that it may be in


class Outside(NamedTuple):
    """Where an operand or a result has the block of one step. Its `place` has a single axis."""

    place: Place
    axes: int  # the block's last ones, which come after time
    between_groups: str  # strides from one index of the other axes to the next
    # If each lane's run lies by itself: the numbers between runs, and the lane of the last run.
    runs: tuple[str, str] | None = None
    summed: bool = False  # the block is added to what is there


def axes_after_time(shape: Shape, width: int) -> int:
    """How many of a block's last axes hold so many entries."""
    return next(count for count in range(len(shape) + 1) if math.prod(shape[::-1][:count]) == width)
