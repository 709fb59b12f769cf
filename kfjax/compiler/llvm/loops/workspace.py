"""The memory in which a stage holds blocks for a while. Those that never meet share their room."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kfjax.compiler.llvm.code import Line
from kfjax.compiler.llvm.instructions import stored_type


class Workspace:
    """Rooms in arenas, for each of which the function has to define a pointer to bytes.

    If the threads of a warp interleave their numbers, so many `apart`, each type has an arena.
    """

    def __init__(self, apart: int = 1, by_type: bool = False) -> None:
        self.apart, self._by_type = apart, by_type
        self.sizes = collections.Counter[np.dtype | None]()  # bytes of each arena, for one thread
        self._rooms: dict[str, tuple[np.dtype, int]] = {}
        self._uses: dict[str, Iterable[str]] = {}

    @staticmethod
    def arena(dtype: np.dtype | None) -> str:
        return "%workspace" if dtype is None else f"%workspace.{dtype}"

    def room(self, dtype: np.dtype, numbers: int) -> str:
        """A pointer to a new room."""
        self._rooms[name := f"%room.{len(self._rooms)}"] = dtype, numbers * dtype.itemsize
        return name

    def note(self, line: str, rooms: Iterable[str]) -> str:
        """`line`, which reads or writes these rooms."""
        self._uses[line] = rooms
        return line

    def _follow(self, lines: Sequence[Line], clock: Iterator[int], lives: dict[str, range]) -> None:
        """Extend each room's life over its uses, and over any loop that it is handed into."""
        for line in lines:
            now = next(clock)
            if isinstance(line, str):
                for room in self._uses.get(line, ()):
                    lives[room] = range(lives[room].start if room in lives else now, now + 1)
                continue
            self._follow(line.lines, clock, lives)
            end = next(clock)
            for room, life in lives.items():
                if life.start < now < life.stop:
                    lives[room] = range(life.start, end)

    def definitions(self, lines: Sequence[Line]) -> list[str]:
        """The lines that define the pointers of the rooms that `lines` use."""
        lives, placed, defined = dict[str, range](), list[tuple](), list[str]()
        self._follow(lines, itertools.count(), lives)
        for room, life in sorted(lives.items(), key=lambda item: (item[1].start, item[0])):
            dtype, size = self._rooms[room]
            arena, start = dtype if self._by_type else None, 0
            placed = sorted((each for each in placed if each[2] > life.start), key=lambda p: p[0])
            for first, end, _, other in placed:
                if str(other) == str(arena) and first < start + size:
                    start = max(start, end)
            placed.append((start, start + size, life.stop, arena))
            self.sizes[arena] = max(self.sizes[arena], start + size)
            base, offset = self.arena(arena), start * self.apart
            defined += (
                f"{room}.bytes = getelementptr i8, i8* {base}, i64 {offset}",
                f"{room} = bitcast i8* {room}.bytes to {stored_type(dtype)}*",
            )
        return defined
