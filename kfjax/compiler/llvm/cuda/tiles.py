"""Stretches of a series in shared memory, which a warp moves together in whole sectors.

Runs lie one after another in memory, so a thread that read its own would use a few bytes of each
sector that it moved. Instead, neighbouring threads move neighbouring parts of one run.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from kfjax.compiler.llvm.code import Carried, Code, Line, Loop, flattened, label
from kfjax.compiler.llvm.instructions import stored_type, vector
from kfjax.compiler.llvm.program import Buffer

WARP, SECTOR = 32, 32  # threads; bytes
SYNCHRONIZE = "call void @llvm.nvvm.bar.warp.sync(i32 -1)"
IN_GLOBAL_MEMORY = "; global"  # ends each line that moves any
_LEAST_USE = 0.85  # of the sectors that a stretch moves
_REQUEST = 64  # bytes of one run that are moved at a time, which is what memory chips deliver


class Tile(NamedTuple):
    """So many `steps` of a buffer, in a row for each thread or in one row for all.

    The rows of a tile that is `summed` are added up on their way out.
    """

    buffer: Buffer
    steps: int
    rows: int
    summed: bool

    @property
    def runs(self) -> int:
        """The runs of the array in global memory that the tile is a part of."""
        return 1 if self.summed else self.rows

    @property
    def whole(self) -> int:
        """The elements of a run."""
        return self.buffer.length * self.buffer.width

    @property
    def columns(self) -> int:
        """The elements of a row."""
        return self.steps * self.buffer.width

    @property
    def stride(self) -> int:
        """Elements from row to row: an odd number of words, which gives each row its own bank."""
        word = max(4 // self.buffer.dtype.itemsize, 1)
        return (math.ceil(self.columns / word) | 1) * word

    @property
    def size(self) -> int:
        """The tile's bytes."""
        return -(-self.rows * self.stride * self.buffer.dtype.itemsize // 8) * 8

    @property
    def unit(self) -> int:
        """The elements that a thread moves at once."""
        most = 1 if self.summed else min(4, 16 // self.buffer.dtype.itemsize)
        return math.gcd(most, self.whole, self.columns)

    @property
    def threads(self) -> int:
        """The threads that move one run together."""
        fitting = _REQUEST // (self.unit * self.buffer.dtype.itemsize)
        return WARP if self.runs == 1 else min(WARP, fitting)

    @property
    def skews(self) -> range:
        """How many elements into a sector a stretch may begin."""
        sector = SECTOR // self.buffer.dtype.itemsize
        return range(0, sector, math.gcd(sector, self.whole, self.columns))

    def moved(self, columns: int) -> float:
        """The elements in the sectors that are moved for so many `columns` of a run, on average."""
        sector, request = SECTOR // self.buffer.dtype.itemsize, self.threads * self.unit

        def requests(skew: int) -> int:
            return math.ceil((skew + columns) / request)

        # A request that only the most skewed runs need repeats the last sector of the others.
        most = requests(self.skews[-1])
        sectors = [math.ceil((s + columns) / sector) + most - requests(s) for s in self.skews]
        return sector * sum(sectors) / len(sectors)

    @property
    def use(self) -> float:
        """The share of the moved sectors that is used, over a whole run."""
        full, rest = divmod(self.whole, self.columns)
        return self.whole / (full * self.moved(self.columns) + (rest and self.moved(rest)))


def tile_for(buffer: Buffer, rows: int, summed: bool = False) -> Tile:
    """The smallest tile that uses the sectors of global memory well."""
    # One row takes little room, and a longer one is waited for less often.
    least = _REQUEST * (4 if rows == 1 else 1) / (buffer.width * buffer.dtype.itemsize)
    counts = itertools.count(math.ceil(least)) if buffer.length > 1 else [1]
    for tile in (Tile(buffer, steps, rows, summed) for steps in counts):
        if tile.columns >= _LEAST_USE * tile.moved(tile.columns):
            break
    return tile


class _Copy:
    """The lines of one copy, in a function that has `%lane`, `%block` and `%last.row`.

    A thread with nothing to move repeats a neighbour's move, so none has to branch.
    """

    def __init__(self, code: Code, tile: Tile, array: str, shared: str) -> None:
        self.code, self.tile, self.array, self.shared = code, tile, array, shared
        self.lines: list[Line] = []
        self.element = stored_type(tile.buffer.dtype)
        self.kind = vector(self.element, tile.unit)

    def value(self, text: str) -> str:
        self.lines.append(f"{(name := self.code.name())} = {text}")
        return name

    def bounded(self, test: str, kind: str, a: str, limit: str | int) -> str:
        beyond = self.value(f"icmp {test} {kind} {a}, {limit}")
        return self.value(f"select i1 {beyond}, {kind} {limit}, {kind} {a}")

    def advance(self, pointer: str, count: str) -> str:
        return self.value(f"getelementptr {self.element}, {self.element}* {pointer}, {count}")

    def places(self, begin: str, done: str, last: str, stores: bool) -> Iterator[tuple[str, str]]:
        """For each request, a thread's place in global memory and in the tile."""
        tile, value = self.tile, self.value
        part = value(f"mul i32 {value(f'urem i32 %lane, {tile.threads}')}, {tile.unit}")
        ahead, own = value(f"add i32 {done}, {part}"), value(f"udiv i32 %lane, {tile.threads}")
        if tile.rows > 1:
            begin = value(f"add i64 {value(f'mul i64 %block, {tile.runs * tile.whole}')}, {begin}")
        for first in range(0, tile.runs, WARP // tile.threads):
            run = self.bounded("sgt", "i32", row := value(f"add i32 {own}, {first}"), "%last.row")
            offset = value(f"mul i64 {value(f'zext i32 {run} to i64')}, {tile.whole}")
            start, column = value(f"add i64 {begin}, {offset}"), ahead
            if len(tile.skews) > 1:
                skew = value(f"urem i32 {value(f'trunc i64 {start} to i32')}, {tile.skews.stop}")
                column = self.bounded("slt", "i32", value(f"sub i32 {ahead}, {skew}"), 0)
            column = self.bounded("sgt", "i32", column, last)
            far = self.advance(self.advance(self.array, f"i64 {start}"), f"i32 {column}")
            near = value(f"mul i32 {run if stores else row}, {tile.stride}")
            yield (
                value(f"bitcast {self.element}* {far} to {self.kind}*"),
                self.advance(self.shared, f"i32 {value(f'add i32 {near}, {column}')}"),
            )

    def access(self, far: str) -> str:
        size = self.tile.unit * self.tile.buffer.dtype.itemsize
        return f"{self.kind}* {far}, align {size} {IN_GLOBAL_MEMORY}"

    def load(self, places: list[tuple[str, str]]) -> None:
        """All loads come first, so that they wait together."""
        loaded = [self.value(f"load {self.kind}, {self.access(far)}") for far, _ in places]
        for (whole, (_, near)), i in itertools.product(
            zip(loaded, places, strict=True), range(self.tile.unit)
        ):
            one = whole
            if self.tile.unit > 1:
                one = self.value(f"extractelement {self.kind} {whole}, i32 {i}")
            pointer = self.advance(near, f"i32 {i}")
            self.lines.append(f"store {self.element} {one}, {self.element}* {pointer}")

    def _from_the_tile(self, near: str, offset: int) -> str:
        pointer = self.advance(near, f"i32 {offset}")
        return self.value(f"load {self.element}, {self.element}* {pointer}")

    def _sum(self, near: str, rows: range) -> str:
        """Add up by halves, which loses the fewest digits."""
        if len(rows) == 1:
            return self._from_the_tile(near, rows[0] * self.tile.stride)
        a, b = (self._sum(near, rows[i::2]) for i in (0, 1))
        return self.value(f"fadd {self.element} {a}, {b}")

    def store(self, places: Iterator[tuple[str, str]]) -> None:
        for far, near in places:
            if self.tile.unit == 1:
                whole = self._sum(near, range(self.tile.rows // self.tile.runs))
            else:
                whole = "undef"
                for i in range(self.tile.unit):
                    one = f"{self.element} {self._from_the_tile(near, i)}"
                    whole = self.value(f"insertelement {self.kind} {whole}, {one}, i32 {i}")
            self.lines.append(f"store {self.kind} {whole}, {self.access(far)}")


def copy(code: Code, tile: Tile, array: str, shared: str, number: str, stores: bool) -> list[str]:
    """Lines that fill the tile at `shared` with a stretch of `array`, or that store it there."""
    made = _Copy(code, tile, array, shared)
    begin = made.value(f"mul i64 {made.value(f'zext i32 {number} to i64')}, {tile.columns}")
    columns = str(tile.columns)
    if tile.whole % tile.columns:
        left = made.bounded("sgt", "i64", made.value(f"sub i64 {tile.whole}, {begin}"), columns)
        columns = made.value(f"trunc i64 {left} to i32")
    last = made.value(f"sub i32 {columns}, {tile.unit}")
    end = made.value(f"add i32 {columns}, {tile.skews[-1]}")
    head, made.lines = made.lines, []
    done, body, after = (code.name() for _ in range(3))
    places = made.places(begin, done, last, stores)
    made.store(places) if stores else made.load(list(places))
    if tile.columns + tile.skews[-1] <= tile.threads * tile.unit:
        requests: list[Line] = [f"{done} = add i32 0, 0", *made.lines]
    else:
        more = made.value(f"add i32 {done}, {tile.threads * tile.unit}")
        going = made.value(f"icmp slt i32 {more}, {end}")
        made.lines += f"br i1 {going}, label {body}, label {after}", label(body)
        requests = [Loop([Carried(done, "i32", "0", more)], made.lines, after)]
    return list(flattened([*head, SYNCHRONIZE, *requests, SYNCHRONIZE]))
