"""Blocks: entries that stand for whole arrays, so that a large matrix is one entry and one loop.

A block has no axis of length 1, and a number may stand for any block that it fills. An elementwise
operation is the same for blocks as for numbers. The other operations on blocks are these:

    table      constants
    view       a window of its operand, in any order of axes; or one number of it
    spread     its operand, repeated along new axes
    flat       its operand's entries in one axis
    take       the entries of a vector at the places that a second block holds
    put        a vector, with other entries at such places
    join       its operands, each in its own window
    fold       a reduction of the first axis
    product    matrices times matrices, for each index of the leading axes
    mirror     the symmetric matrices with the lower triangles of its operand
    eliminate  the LDL factorisation; see `compiler.elimination`
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kfjax.compiler.entries.graph import ON_CONSTANTS, Entry, Shape, check_type
from kfjax.compiler.entries.recursion import LoopGraph

# For each axis of a window, how far one step along it moves along each axis of the whole.
Moves = tuple[tuple[int, ...], ...]

_LARGEST_FOLDED = 2**17  # entries of an operation on constants that is done at once


def without_ones(shape: Sequence[int]) -> Shape:
    """The shape of the block for an array of this `shape`."""
    return tuple(size for size in shape if size != 1)


def dense_strides(shape: Sequence[int], apart: int = 1) -> Shape:
    """The strides of an array without padding, whose entries lie so far `apart`."""
    return tuple(apart * math.prod(shape[i + 1 :]) for i in range(len(shape)))


@dataclasses.dataclass(frozen=True)
class Table:
    """The constants of a block."""

    content: bytes = dataclasses.field(repr=False)
    array: np.ndarray = dataclasses.field(compare=False)


class Window(NamedTuple):
    """Where a part lies in a whole."""

    shape: Shape
    starts: tuple[int, ...]
    moves: Moves

    def indices(self) -> tuple[np.ndarray, ...]:
        """The index into the whole of each entry of the part."""
        grids = np.indices(self.shape, sparse=True)
        along = zip(self.starts, *self.moves, strict=True)
        return tuple(start + sum(map(np.multiply, grids, steps)) for start, *steps in along)


class Fold(NamedTuple):
    """A reduction: it goes from `start`, and `combined` is what it makes of `total` and `term`."""

    start: Entry
    total: Entry
    term: Entry
    combined: Entry


class Product(NamedTuple):
    """The sizes of a product. Only `rows` may be 1, and the blocks then lack that axis."""

    batch: Shape
    rows: int
    inner: int
    columns: int


def _as_moves(matrix: np.ndarray) -> Moves:
    return tuple(map(tuple, matrix.tolist()))


def _as_matrix(moves: Moves | np.ndarray, rank: int) -> np.ndarray:
    return np.array(moves, int).reshape(len(moves), rank)


def _swap_of_last_two(rank: int) -> np.ndarray:
    return np.eye(rank, dtype=int)[[*range(rank - 2), -1, -2]]


def constant_values(entry: Entry) -> np.ndarray | None:
    """The numbers of an entry that is constant, in a shape that broadcasts to its own."""
    if entry.op == "spread" and (values := constant_values(entry.operands[0])) is not None:
        return values.reshape([n if i in entry.detail else 1 for i, n in enumerate(entry.shape)])
    if entry.op == "table":
        return entry.detail.array
    return None if entry.value is None else np.asarray(entry.value)


def _is_symmetric(entry: Entry) -> bool:
    return _is_symmetric(entry.detail[1]) if entry.op == "recall" else entry.op == "mirror"


class BlockGraph(LoopGraph):
    """A graph whose entries may be blocks."""

    def table(self, array: np.ndarray) -> Entry:
        array = np.array(array, order="C").reshape(without_ones(array.shape))
        content = array.tobytes()
        if content == array.flat[0].tobytes() * array.size:
            return self.constant(array.flat[0], array.dtype)
        return self.make(
            "table", check_type(array.dtype), (), Table(content, array), shape=array.shape
        )

    def view(
        self, whole: Entry, shape: Sequence[int], starts: Sequence[Entry], moves: Moves | np.ndarray
    ) -> Entry:
        """The window of `whole` that begins at the indices `starts`. It may have axes of 1."""
        if not whole.shape:
            return whole
        matrix = _as_matrix(moves, len(starts))[np.not_equal(shape, 1)]
        shape = without_ones(shape)
        if whole.op == "spread":
            axes = list(whole.detail)
            return self.view(whole.operands[0], shape, [starts[i] for i in axes], matrix[:, axes])
        if whole.op == "view":
            outer = _as_matrix(whole.detail, len(whole.operands) - 1)
            starts = [
                sum((start * int(step) for start, step in zip(starts, steps, strict=True)), first)
                for first, steps in zip(whole.operands[1:], outer.T, strict=True)
            ]
            return self.view(whole.operands[0], shape, starts, matrix @ outer)
        if len(moving := np.flatnonzero(matrix.any(1))) < len(shape):
            part = self.view(whole, [shape[i] for i in moving], starts, matrix[moving])
            if not part.shape:
                return part
            return self.make("spread", part.dtype, (part,), tuple(moving.tolist()), shape=shape)
        if all(start.value is not None for start in starts):
            window = Window(shape, tuple(int(start.value) for start in starts), _as_moves(matrix))
            if (simpler := self._known_window(whole, window)) is not None:
                return simpler
        return self.make("view", whole.dtype, (whole, *starts), _as_moves(matrix), shape=shape)

    def window(self, whole: Entry, window: Window) -> Entry:
        return self.view(whole, window.shape, list(map(self.size, window.starts)), window.moves)

    def _known_window(self, whole: Entry, window: Window) -> Entry | None:
        """What a window at a known place comes to, if that is simpler than a view."""
        rank = len(whole.shape)
        if whole.op == "table":
            return self.table(np.asarray(whole.detail.array[window.indices()]))
        if window.shape == whole.shape and not any(window.starts):
            if window.moves == _as_moves(np.eye(rank, dtype=int)):
                return whole
            if _is_symmetric(whole) and window.moves == _as_moves(_swap_of_last_two(rank)):
                return whole
        if whole.op == "flat":
            return self._unflattened(whole.operands[0], window)
        if whole.op == "read" and not window.shape:
            number = int(np.ravel_multi_index(window.starts, whole.shape))
            return self.read(whole.dtype, whole.operands[0], (whole.detail[0], number), ())
        if whole.op == "join" and not window.shape:
            return self._joined_at(whole, window.starts)
        return None

    def _unflattened(self, whole: Entry, window: Window) -> Entry | None:
        """A window of the flat `whole` as one of `whole` itself, if no index runs over."""
        if not all(0 < step < math.prod(whole.shape) for (step,) in window.moves):
            return None
        starts, *moves = (
            tuple(map(int, np.unravel_index(place, whole.shape)))
            for (place,) in (window.starts, *window.moves)
        )
        ends = starts + np.subtract(window.shape, 1) @ _as_matrix(tuple(moves), len(starts))
        fits = (ends < whole.shape).all()
        return self.window(whole, Window(window.shape, starts, tuple(moves))) if fits else None

    def _joined_at(self, whole: Entry, index: tuple[int, ...]) -> Entry:
        for part, window in zip(whole.operands[::-1], whole.detail[::-1], strict=True):
            if not window.shape:
                if window.starts == index:
                    return part
                continue
            matches = np.broadcast_arrays(*map(np.equal, window.indices(), index))
            if len(places := np.argwhere(np.logical_and.reduce(matches))):
                return self.window(part, Window((), tuple(places[0].tolist()), ()))
        raise AssertionError("The parts of a join fill it.")

    def transposed(self, matrices: Entry) -> Entry:
        """`matrices`, with their last two axes swapped."""
        shape, rank = matrices.shape, len(matrices.shape)
        swapped = *shape[:-2], shape[-1], shape[-2]
        return self.view(matrices, swapped, [self.size(0)] * rank, _swap_of_last_two(rank))

    def flat(self, whole: Entry) -> Entry:
        if len(whole.shape) < 2:
            return whole
        if (values := constant_values(whole)) is not None:
            return self.table(np.broadcast_to(values, whole.shape).ravel())
        return self.make("flat", whole.dtype, (whole,), shape=(math.prod(whole.shape),))

    def take(self, vector: Entry, places: Entry) -> Entry:
        if not vector.shape:
            return vector
        if places.value is not None:
            return self.view(vector, (), [places], ())
        if vector.op == "table" and places.op == "table":
            return self.table(vector.detail.array[places.detail.array])
        shape = places.shape or (2,)  # a single number is taken twice, to make a block of it
        taken = self.make("take", vector.dtype, (vector, places), shape=shape)
        return taken if places.shape else self.view(taken, (), [self.size(0)], ())

    def put(
        self, op: str | None, vector: Entry, places: Entry, new: Entry, size: int, shape: Shape
    ) -> Entry:
        """A `vector` of this `size`, changed by `op` with `new` at `places` of this `shape`.

        Without an `op`, entries are replaced. The result has one more place, for what is dropped.
        """
        detail = op, self._folding(op, new.like(0)) if op else None, shape
        return self.make("put", new.dtype, (vector, places, new), detail, shape=(size + 1,))

    def _folding(self, op: str, start: Entry) -> Fold:
        total, term = (self.make("argument", start.dtype, (), role) for role in Fold._fields[1:3])
        return Fold(start, total, term, total.apply(op, term))

    def join(self, shape: Shape, parts: Sequence[Entry], windows: Sequence[Window]) -> Entry:
        """The block that `parts` fill, each in its window. A later part covers an earlier one."""
        if not parts[0].shape and all(part is parts[0] for part in parts):
            return parts[0]
        values = list(map(constant_values, parts))
        if all(value is not None for value in values):
            whole = np.empty(shape, parts[0].dtype)
            for value, window in zip(values, windows, strict=True):
                whole[window.indices()] = value
            return self.table(whole)
        return self.make("join", parts[0].dtype, tuple(parts), tuple(windows), shape=shape)

    def fold(self, op: str, start: Entry, terms: Entry, shape: Shape) -> Entry:
        """`op` along the first axis of `terms`, which have this `shape`."""
        if not terms.shape and (op not in ("add", "mul") or terms is start):
            return terms
        detail = op, self._folding(op, start), shape[0]
        return self.make("fold", terms.dtype, (terms,), detail, shape=shape[1:])

    def product(self, a: Entry, b: Entry, sizes: Product) -> Entry:
        if a.value == 0 or b.value == 0:
            return a.like(0)
        for factor, other in ((a, b), (b, a)):
            square = sizes.inner == (sizes.rows if factor is a else sizes.columns)
            is_table = square and factor.op == "table" and not sizes.batch
            if is_table and np.array_equal(factor.detail.array, np.eye(sizes.inner)):
                return other
        shape = without_ones((*sizes.batch, sizes.rows, sizes.columns))
        return self.make("product", a.dtype, (a, b), sizes, shape=shape)

    def mirror(self, matrices: Entry) -> Entry:
        if not matrices.shape or _is_symmetric(matrices):
            return matrices
        if (values := constant_values(matrices)) is not None:
            values = np.broadcast_to(values, matrices.shape)
            lower = np.tri(matrices.shape[-1], dtype=bool)
            return self.table(np.where(lower, values, values.swapaxes(-1, -2)))
        return self.make("mirror", matrices.dtype, (matrices,))

    def eliminate(self, matrices: Entry, floors: Entry, shape: Shape) -> Entry:
        """The whiteners of `matrices` of this `shape`, each with its weights as one more row."""
        operands, rows = (self.mirror(matrices), floors), shape[-1] + 1
        return self.make("eliminate", floors.dtype, operands, shape=(*shape[:-2], rows, shape[-1]))

    def apply(self, op: str, *operands: Entry, detail: Any = None) -> Entry:
        blocks = [operand for operand in operands if operand.shape]
        if not blocks:
            return super().apply(op, *operands, detail=detail)
        first = blocks[0]
        if all(block.op == "spread" and block.detail == first.detail for block in blocks):
            parts = (operand.operands[0] if operand.shape else operand for operand in operands)
            return self.remade(first, (self.apply(op, *parts, detail=detail),))
        if (folded := self._of_constants(op, operands, detail, first.shape)) is not None:
            return folded
        if op == "select" and self._takes_one_triangle(*operands):
            return self.mirror(operands[1])
        return super().apply(op, *operands, detail=detail)

    def _of_constants(
        self, op: str, operands: Sequence[Entry], detail: Any, shape: Shape
    ) -> Entry | None:
        values = list(map(constant_values, operands))
        if any(value is None for value in values) or math.prod(shape) > _LARGEST_FOLDED:
            return None
        kind = operands[0].dtype.kind
        with np.errstate(all="ignore"):
            if op == "convert" and (kind != "f" or detail.kind in "fb"):
                folded = np.asarray(values[0]).astype(detail)
            elif op == "select" or (op in ON_CONSTANTS and (op != "div" or kind == "f")):
                folded = ON_CONSTANTS.get(op, np.where)(*values)
            else:
                return None
        return self.table(np.broadcast_to(folded, shape))

    def _takes_one_triangle(self, condition: Entry, lower: Entry, upper: Entry) -> bool:
        """Whether a selection is the lower triangles of matrices, and their mirror images."""
        flags, shape = constant_values(condition), condition.shape
        if flags is None or len(shape) < 2 or shape[-1] != shape[-2] or not lower.shape:
            return False
        return bool((flags == np.tri(shape[-1])).all()) and self.transposed(lower) is upper

    def is_rearrangement(self, entry: Entry) -> bool:
        if entry.op != "view":
            return entry.op == "spread"
        whole = math.prod(entry.shape) == math.prod(entry.operands[0].shape)
        return whole and all(start.value is not None for start in entry.operands[1:])

    def remade(self, entry: Entry, operands: tuple[Entry, ...]) -> Entry:
        if operands == entry.operands:
            return entry
        first, shape, detail = operands[0], entry.shape, entry.detail
        match entry.op:
            case "view":
                return self.view(first, shape, operands[1:], detail)
            case "spread":
                moves = np.eye(len(shape), dtype=int)[:, list(detail)]
                return self.view(first, shape, [self.size(0)] * len(detail), moves)
            case "flat":
                return self.flat(first)
            case "take":
                return self.take(first, operands[1])
            case "put":
                return self.put(detail[0], first, operands[1], operands[2], shape[0] - 1, detail[2])
            case "join":
                return self.join(shape, operands, detail)
            case "fold":
                return self.fold(detail[0], detail[1].start, first, (detail[2], *shape))
            case "product":
                return self.product(first, operands[1], detail)
            case "mirror":
                return self.mirror(first)
            case "eliminate":
                return self.eliminate(first, operands[1], shape)
        return super().remade(entry, operands)
