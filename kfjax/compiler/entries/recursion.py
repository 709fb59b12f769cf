"""Loops in entries: scans, sums over time, and loops that stop by a test."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from kfjax.compiler.entries.graph import INDEX, Entry, Graph, Shape, Unsupported, where
from kfjax.compiler.xla.sizes import Size, is_symbolic

_MOST_GUESSES = 6
_STEEPEST = 512  # numbers for each step, in an axis that holds all steps


class Recursion:
    """A loop of `length` steps; or, without a length, one that runs while its `condition` holds.

    Loops run in their `order`. An entry is `ready` at twice that if it needs this loop's values at
    its own step alone, and so can be computed within it, and at one more if it needs any others.
    """

    def __init__(self, graph: "LoopGraph", length: Size, reverse: bool) -> None:
        self.graph, self.length, self.reverse, self.outer = graph, length, reverse, graph.scopes
        self.order = len(graph.recursions) + 1
        self.scope = 1 << self.order
        self.index = graph.make("index", INDEX, (), self, self.outer | self.scope)
        self.count = None if length is None else graph.size(length)
        self.condition: Entry | None = None
        self.may_be_endless = False
        self.start: dict[Entry, Entry] = {}  # both by the entry that is carried
        self.following: dict[Entry, Entry] = {}

    def carry(self, start: Entry, shape: Shape = ()) -> Entry:
        """A new entry, or a block of this `shape`, that is carried from step to step."""
        place = self, len(self.start)
        carried = self.graph.make("carry", start.dtype, (), place, self.index.scopes, 0, shape)
        self.start[carried] = start
        return carried

    def inside(self, entry: Entry) -> Entry:
        """`entry`, such that nothing made from it is computed unless the loop is entered."""
        if entry.op in ("constant", "table"):
            return entry
        return self.graph.make("inside", entry.dtype, (entry,), self, self.index.scopes)

    def last(self, carried: Entry) -> Entry:
        """What is `carried` out of the last step."""
        if not carried.scopes & self.scope:
            return carried
        place, ready = (self, carried), 2 * self.order + 1
        return self.graph.make("last", carried.dtype, (), place, self.outer, ready, carried.shape)

    def recall(self, entry: Entry, step: Entry) -> Entry:
        """What `entry` was at a `step`."""
        if step is self.index or not entry.scopes & self.scope:
            return entry
        if entry.op == "read" and entry.operands[0] is self.index:  # it is stored already
            return self.graph.read(entry.dtype, step, entry.detail, entry.shape)
        if self.graph.is_rearrangement(entry):  # what it rearranges may be stored in any case
            operands = self.recall(entry.operands[0], step), *entry.operands[1:]
            return self.graph.remade(entry, operands)
        place, ready = (self, entry), 2 * self.order + (step is not self.graph.time)
        return self.graph.make(
            "recall", entry.dtype, (step,), place, self.outer, ready, entry.shape
        )

    def _merged(self, kinds: dict[Entry, Any], fixed: set[Entry]) -> dict[Entry, Entry]:
        first: dict[Any, Entry] = {}
        return {
            each: self.start[each] if each in fixed else first.setdefault((kind, each.shape), each)
            for each, kind in kinds.items()
        }

    def drop_repeats(self, entries: Sequence[Entry]) -> list[Entry]:
        """Stop carrying what never changes, or always equals another; `entries` are then these.

        That is how zeros and symmetry last. All that starts equal is guessed to stay so, and the
        guess is mended until a step bears it out.
        """
        if self.graph.recursions[-1] is not self:  # inner loops cannot be made again
            return list(entries)
        carried, following = list(self.start), list(self.following.values())
        merged = self._merged(self.start, fixed := set(carried))
        for _ in range(_MOST_GUESSES):
            found = self.graph.substitute(following, self.scope, known := dict(merged))
            kinds = {each: (merged[each], new) for each, new in zip(carried, found, strict=True)}
            fixed = {each for each in fixed if kinds[each][1] is self.start[each]}
            if merged == (merged := self._merged(kinds, fixed)):
                break
        else:  # what a step makes equal from any carry needs no guess
            kinds = {each: (self.start[each], self.following[each]) for each in carried}
            found = self.graph.substitute(
                following, self.scope, known := self._merged(kinds, set())
            )
        self.following = dict(zip(carried, found, strict=True))
        return self.graph.substitute(entries, self.scope, known)


def control_of(recursion: Recursion | None) -> list[Entry]:
    """The entries that say how long a loop runs."""
    return [a for a in (recursion.count, recursion.condition) if a] if recursion else []


def sources_of(entry: Entry) -> Iterable[Entry]:
    """All that an entry depends on, through loops too, as far as those have been made."""
    if entry.op == "carry":
        recursion = entry.detail[0]
        return recursion.start[entry], recursion.following.get(entry, entry), *control_of(recursion)
    if entry.op in ("last", "recall"):
        return *entry.operands, entry.detail[1], *control_of(entry.detail[0])
    return entry.operands


class LoopGraph(Graph):
    """A graph with loops. `steps` is the length of a series: a number, or one of JAX's symbols.

    With `left_out`, its loops and arrays are those of a series that is so many steps shorter.
    """

    def __init__(
        self,
        definitions: Mapping[str, Callable[..., Entry | None]],
        steps: Size = None,
        platform: str | None = None,
        left_out: int = 0,
    ) -> None:
        super().__init__(definitions)
        self.platform, self.left_out = platform, left_out
        self.steps, self.recursions = steps, list[Recursion]()
        self.scopes = 0  # of the loops that are being made
        self._used_where: list[Entry] = []
        self.sizes: set[Any] = set()  # every length and position that `affine` was asked about
        self.affine, self.size = functools.cache(self._affine), functools.cache(self._size)

    @property
    def may_be_endless(self) -> bool:
        """Whether the graph has a loop that only its own test ends."""
        return any(loop.may_be_endless for loop in self.recursions)

    def is_rearrangement(self, entry: Entry) -> bool:
        """Whether `entry` is all of its first operand, in another order or repeated."""
        return False

    def shortened(self, size: int) -> int:
        """A length, less the steps `left_out` of each whole series in it."""
        return size - self.left_out * round(size / self.steps) if self.left_out else size

    def _affine(self, size: Size) -> tuple[int, int]:
        """a and b of ``size = a · steps + b``, where a is 0 unless `steps` is a symbol."""
        self.sizes.add(size)
        for slope in range(_STEEPEST if is_symbolic(self.steps) else 1):
            if not is_symbolic(rest := size - slope * self.steps if slope else size):
                return slope, self.shortened(int(rest))
        raise Unsupported(f"it has an axis of length {size}")

    def _size(self, size: Size) -> Entry:
        slope, rest = self.affine(size)
        return self.make("steps", INDEX) * slope + rest

    @contextmanager
    def loop(self, length: Size = None, reverse: bool = False) -> Iterator[Recursion]:
        """A new recursion. Any recursion that is made meanwhile lies within it."""
        self.recursions.append(recursion := Recursion(self, length, reverse))
        self.scopes |= recursion.scope
        yield recursion
        self.scopes = recursion.outer

    def over_time(
        self, entries: Sequence[Entry], length: Size, reverse: bool | None = None
    ) -> tuple[Recursion, list[Entry]]:
        """The first loop that can compute `entries` as it goes, or a new one; and them inside."""
        ready = max((entry.ready for entry in entries), default=0)
        for found in () if self.scopes else self.recursions[max((ready + 1) // 2 - 1, 0) :]:
            if not found.outer and found.length == length and reverse in (None, found.reverse):
                break
        else:
            with self.loop(length, bool(reverse)) as found:
                pass
        return found, self.at(entries, found.index)

    def accumulate(
        self, op: str, start: Entry, terms: Sequence[Entry], length: Size, reverse: bool | None
    ) -> tuple[Recursion, list[Entry]]:
        """A loop that applies `op` to the `terms` at each step, and what it carries for each."""
        recursion, terms = self.over_time(terms, length, reverse)
        totals = {term: recursion.carry(start, term.shape) for term in dict.fromkeys(terms)}
        for term in terms:
            recursion.following[totals[term]] = totals[term].apply(op, term)
        return recursion, [totals[term] for term in terms]

    @contextmanager
    def only_where(self, flag: Entry) -> Iterator[None]:
        """What is made meanwhile is computed in all runs, but used only in those with `flag`."""
        self._used_where.append(flag)
        yield
        self._used_where.pop()

    def repeat(
        self,
        start: Sequence[Entry],
        test: Callable[[list[Entry]], Entry],
        step: Callable[[Recursion, list[Entry]], Sequence[Entry]],
        may_be_endless: bool = False,
        shapes: Sequence[Shape] = (),
    ) -> list[Entry]:
        """`step(recursion, carry)` while `test(carry)` holds, in each run by itself.

        The `shapes` are those of what is carried, if that holds any block.
        """
        with self.loop() as recursion:
            carry = list(map(recursion.carry, start, shapes or [()] * len(start)))
            condition = test(carry)
            if may_be_endless:  # a run that has no use for the loop might never leave it
                condition = functools.reduce(Entry.__and__, self._used_where, condition)
            recursion.condition, recursion.may_be_endless = condition, may_be_endless
            with self.only_where(condition):
                following = step(recursion, carry)
            for old, new in zip(carry, following, strict=True):
                recursion.following[old] = where(condition, new, old)
        return list(map(recursion.last, carry))
