"""Which blocks are stored, and which are computed inside the loops of the one that uses them."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from kfjax.compiler.entries.graph import Entry
from kfjax.compiler.llvm.arithmetic import operands_of

MOVES = {"view", "spread"}  # they compute nothing
_GIVEN = {"carry", "inside", "last", "read", "recall", "table"}  # they are in memory from the start
_ALWAYS_STORED = {"eliminate", "flat", "join", "mirror", "put", "take"}
SUMS = {"product", "fold"}
_MOST_AFTER_A_SUM = 4  # operations that are repeated for each entry of a tile

# The views through which a loop reaches an entry, from the outermost on. A sum and the number of
# its operand stand in for a view.
Path = tuple[Entry | tuple[Entry, int], ...]


class Use(NamedTuple):
    """An entry at the index that a path leads to."""

    entry: Entry
    path: Path = ()


def has_loops(entry: Entry) -> bool:
    """Whether an entry is a block, or a number that is taken from one."""
    return bool(entry.shape) or entry.op in ("view", "fold")


def keeps_rows(view: Entry) -> bool:
    """Whether neighbours in a row of a view are neighbours in a row of what it shows."""
    return view.detail[-1] == (*[0] * (len(view.operands) - 2), 1)


def along_rows_of(entry: Entry) -> int | None:
    """If `entry` is a transposing view, its axis that runs along the rows of what it shows."""
    if entry.op != "view" or keeps_rows(entry):
        return None
    along = (*[0] * (len(entry.operands) - 2), 1)
    return entry.detail.index(along) if along in entry.detail else None


class Fusion:
    """The blocks of a stage that are `stored`.

    Args:
        computed: The stage's entries.
        wanted: Blocks that have to be in memory.
        is_along_rows: Whether an entry's loops take vectors along their rows.
        products: For a sum, the product that it takes in the same instruction.
    """

    def __init__(
        self,
        computed: set[Entry],
        wanted: Iterable[Entry],
        is_along_rows: Callable[[Entry], bool],
        products: Mapping[Entry, Entry],
    ) -> None:
        self.stored, self.products = {entry for entry in wanted if entry.shape}, products
        self._computed, self.is_along_rows = computed, is_along_rows
        # For each block, the loops that would compute it; None where it has to be in memory.
        self._users = collections.defaultdict[Entry, set[tuple[Entry, Path] | None]](set)
        self._across: set[Entry] = set()  # views whose rows a loop takes in vectors
        self._sums: dict[Entry, Entry] = {}  # the sum that each loop computes
        for entry in sorted(filter(has_loops, computed), key=lambda entry: -entry.number):
            self._place(entry)
        for root, total in self._sums.items():
            if root is not total and self._operations(root) > _MOST_AFTER_A_SUM:
                self.stored.add(total)

    def is_in_memory(self, entry: Entry) -> bool:
        return entry in self.stored or entry not in self._computed or entry.op in _GIVEN

    def _is_stored(self, entry: Entry, users: set[tuple[Entry, Path] | None]) -> bool:
        if entry in self.stored or entry.op in _ALWAYS_STORED or not entry.shape:
            return True
        if entry.op in MOVES:
            return entry.op == "view" and entry in self._across and not keeps_rows(entry)
        if len(users) != 1 or None in users:
            return True
        ((root, path),) = users  # type: ignore[misc]
        if entry.op not in SUMS:
            return root.scopes != entry.scopes
        # A sum joins one other loop, at the same index or for only a few of its entries.
        is_plain = root.shape and root.op not in _ALWAYS_STORED - {"mirror"}
        is_part = all(isinstance(view, Entry) for view in path) and (
            not path or 2 * math.prod(root.shape) <= math.prod(entry.shape)
        )
        if root in self._sums or root.scopes != entry.scopes or not (is_plain and is_part):
            return True
        if self.is_along_rows(root) != self.is_along_rows(entry):
            return True
        self._sums[root] = entry
        return False

    def _place(self, entry: Entry) -> None:
        if entry.op in _GIVEN:
            return
        users = self._users.pop(entry, set())
        if is_stored := self._is_stored(entry, users):
            self.stored.add(entry)
            users = {(entry, ())}
            if entry.op in SUMS:
                self._sums[entry] = entry
        for number, operand in enumerate(entry.operands):
            if not operand.shape:
                continue
            if self._takes_from_memory(entry, number, is_stored):
                self._users[operand].add(None)
            else:
                step = _step(entry, number)
                self._users[operand] |= {user and (user[0], (*user[1], *step)) for user in users}
            is_first_factor = entry.op == "product" and number == 0
            if entry.op in MOVES and not is_stored:
                across = entry in self._across
                across &= entry.op != "spread" or entry.detail[-1] == len(entry.shape) - 1
            else:
                across = self.is_along_rows(entry) and entry.op != "view" and not is_first_factor
                across |= (
                    is_stored and entry.op == "view" and bool(entry.shape) and keeps_rows(entry)
                )
            if across and self.is_along_rows(operand):
                self._across.add(operand)

    def _takes_from_memory(self, entry: Entry, number: int, is_stored: bool) -> bool:
        """Whether `entry` would compute entries of an operand several times, or needs its rows."""
        if entry.op == "product":
            return number == 0 or entry.detail.rows > 1
        if entry.op == "view":
            return not entry.shape or (
                is_stored and self.is_along_rows(entry) and along_rows_of(entry) is not None
            )
        return entry.op in ("spread", "eliminate")

    def _operations(self, root: Entry) -> int:
        uses = self.expression(root.operands[0] if root.op == "mirror" else root, root)
        own = (use.entry for use in uses if use.entry.shape and not self.is_in_memory(use.entry))
        return sum(entry.op not in MOVES | SUMS for entry in own)

    def operands(self, use: Use) -> list[Use]:
        """What a loop computes `use` from, at the same index unless it is a view."""
        entry = use.entry
        if entry.op in SUMS:
            return []
        operands = operands_of(entry, self.products.get(entry))
        path = (*use.path, *_step(entry, 0))
        return [Use(operand, path if operand.shape else ()) for operand in operands]

    def is_leaf(self, entry: Entry, root: Entry | None) -> bool:
        return entry is not root and (not entry.shape or self.is_in_memory(entry))

    def expression(self, top: Entry, root: Entry | None = None) -> list[Use]:
        """All that a loop computes or loads for `top`, in order. A sum's operands are left out."""
        order, pending = dict[Use, None](), [Use(top)]
        while pending:
            use = pending[-1]
            given = [] if self.is_leaf(use.entry, root) else self.operands(use)
            if waiting := [operand for operand in given if operand not in order]:
                pending += reversed(waiting)
            else:
                order[pending.pop()] = None
        return list(order)

    def leaves(self, root: Entry) -> Iterator[Entry]:
        """The numbers and the stored blocks from which `root` is computed."""
        for top in root.operands if root.op in _ALWAYS_STORED | _GIVEN else [root]:
            yield from self._leaves(top, root)

    def _leaves(self, top: Entry, root: Entry) -> Iterator[Entry]:
        for entry, _ in self.expression(top, root):
            if self.is_leaf(entry, root):
                yield entry
            elif entry.op in SUMS:
                for operand in entry.operands:
                    yield from self._leaves(operand, root)


def _step(entry: Entry, number: int) -> Path:
    """What `entry` adds to the path of its operand."""
    if entry.op in ("view", "spread"):
        return (entry,)
    return ((entry, number),) if entry.op in SUMS or entry.op == "join" else ()
