"""Which entries a kernel computes once for all runs, which for each, and what it has to store."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Entry, Unsupported, needed_for
from kfjax.compiler.entries.recursion import Recursion, control_of, sources_of
from kfjax.compiler.llvm.loops.fusion import keeps_rows
from kfjax.compiler.llvm.loops.layout import LINE, SCALARS, Vectors
from kfjax.compiler.llvm.loops.zeros import Zeros
from kfjax.compiler.llvm.program import Program


def recursion_of(entry: Entry) -> Recursion | None:
    """The innermost recursion in which an entry changes."""
    return entry.graph.recursions[entry.scopes.bit_length() - 2] if entry.scopes > 1 else None  # type: ignore[attr-defined]


def _indices(entry: Entry) -> Sequence[Entry]:
    """The operands that say where in memory an entry is."""
    if entry.op == "view":
        return entry.operands[1:]
    return entry.operands if entry.op in ("read", "recall") else ()


def _fills_the_cache(entry: Entry) -> bool:
    """Whether a product is too large to be held for several runs at a time."""
    return entry.op == "product" and min(entry.detail[1:]) > tuning.LARGEST_IN_LANES


def _reached_from(seeds: Iterable[Entry], needed: set[Entry]) -> set[Entry]:
    users = collections.defaultdict(list)
    for entry in needed:
        for source in sources_of(entry):
            users[source].append(entry)
    return needed_for(seeds, users.__getitem__)


def _fusable_products(computed: set[Entry], written: list[Entry]) -> dict[Entry, Entry]:
    """For each sum or difference of floats, a product in it that nothing else needs."""
    uses = collections.Counter(itertools.chain(written, *map(sources_of, computed)))
    return {
        entry: term
        for entry in computed
        if entry.op in ("add", "sub") and entry.dtype.kind == "f"
        for term in entry.operands
        if term.op == "mul" and uses[term] == 1 and term in computed
        if (term.scopes, term.shape) == (entry.scopes, entry.shape)
    }


class Memory:
    """A place for each entry: a cell, or a row for each step of the entry's recursion.

    Sizes are bytes, as ``(a, b)`` for ``a · steps + b``.
    """

    def __init__(
        self, program: Program, entries: Iterable[Entry], size: Callable[[Entry], int]
    ) -> None:
        self.rows = collections.defaultdict[Recursion | None, list[Entry]](list)
        for entry in sorted(entries, key=lambda entry: (-size(entry), entry.number)):
            self.rows[recursion_of(entry)].append(entry)
        self.size = 0, 0
        self.places: dict[Entry, tuple[tuple[int, int], int, int]] = {}  # start, stride and offset
        for recursion, row in self.rows.items():
            alignment = min(size(row[0]), LINE)
            stride, offset = -(-sum(map(size, row)) // alignment) * alignment, 0
            for entry in row:
                self.places[entry] = self.size, stride, offset
                offset += size(entry)
            slope, rest = program.graph.affine(recursion.length if recursion else 1)
            self.size = self.size[0] + slope * stride, self.size[1] + rest * stride

    def numbers(self, recursion: Recursion | None) -> list[Entry]:
        """The entries of a row that are no blocks."""
        return [entry for entry in self.rows.get(recursion, ()) if not entry.shape]


def _operations(entry: Entry) -> int:
    """Roughly the operations that an entry takes."""
    if entry.op in ("product", "fold", "eliminate"):
        inner = entry.detail[2] if entry.op != "eliminate" else entry.shape[-1]
        return math.prod(entry.shape) * inner // 2
    return 1 if entry.op in ("view", "spread") else math.prod(entry.shape)


@dataclasses.dataclass
class Stage:
    """A function of the kernel."""

    results: list[int]
    computed: set[Entry]
    fetched: set[Entry]  # from the memory of the stage before
    memory: Memory
    products: dict[Entry, Entry]  # by the sum or difference that takes each in one instruction

    def operations(self, program: Program) -> tuple[int, int]:
        """Roughly how many operations the stage takes, as ``(a, b)`` for ``a · steps + b``."""
        counts = collections.Counter[Recursion | None]()
        for entry in self.computed:
            counts[recursion_of(entry)] += _operations(entry) if entry.shape else 1
        terms = [
            [count * n for n in program.graph.affine(1 if r is None else r.length or 8)]
            for r, count in counts.items()
        ]
        return sum(a for a, _ in terms), sum(b for _, b in terms)


class Schedule:
    """A stage for what all runs share, such as gains, and then one for each block of `lanes` runs.

    `per_run` says which operands have an axis of runs, and `results` the same of the results.
    """

    def __init__(
        self,
        program: Program,
        per_run: Sequence[bool],
        results: Sequence[bool],
        lanes: int,
        vectors: Vectors = SCALARS,
    ) -> None:
        self.program, self.per_run, self.vectors = program, per_run, vectors
        own, common = (
            [i for i, flag in enumerate(results) if flag is kind] for kind in (True, False)
        )
        self._needed = needed = needed_for(self._written(own + common), sources_of)
        if len(needed) > tuning.MOST_COMPILED:
            raise Unsupported(f"it takes {len(needed):,} operations")
        reads = [entry for entry in needed if entry.op == "read"]
        self.operands = sorted({entry.detail[0] for entry in reads})
        self.varying = _reached_from((e for e in reads if per_run[e.detail[0]]), needed)
        if not self.varying.isdisjoint(index for e in self.varying for index in _indices(e)):
            raise Unsupported("its runs index a long array, each by a number of its own")
        if not self.varying.isdisjoint(self._written(common)):
            raise Unsupported("a result that all runs should share differs between them")
        self.lanes = 1 if any(map(_fills_the_cache, self.varying)) else lanes

        fetched: set[Entry] = set()

        def unless_shared(entry: Entry) -> Iterable[Entry]:
            if not self._is_worth_sharing(entry):
                return sources_of(entry)
            fetched.add(entry)
            return entry.operands if entry.op == "recall" else ()

        each = needed_for(self._written(own), unless_shared) - fetched
        handed = [entry.detail[1] if entry.op == "recall" else entry for entry in fetched]
        loops = [a for entry in handed for a in control_of(recursion_of(entry))]
        once = needed_for([*self._written(common), *handed, *loops], sources_of)
        if (
            not common
            and sum(map(_operations, once)) < tuning.WORTH_A_STAGE
            and not any(e.scopes for e in once)
        ):
            each, once, fetched, handed = needed, set(), set(), []
        self.shared = self._stage(common, once, set(), handed)
        self.runs = self._stage(own, each, fetched, ())

    def lanes_of(self, entry: Entry) -> int:
        return self.lanes if entry in self.varying else 1

    @functools.cached_property
    def zeros(self) -> Zeros:
        return Zeros(self._needed)

    def _written(self, numbers: Sequence[int]) -> list[Entry]:
        results = (self.program.results[i] for i in numbers)
        return [entry for each in results for entry in (*each.entries, *control_of(each.recursion))]

    def _is_worth_sharing(self, entry: Entry) -> bool:
        if entry in self.varying or entry.op in ("constant", "steps", "index", "table", "spread"):
            return False
        if entry.op == "read" and not entry.shape:
            return False
        if entry.op == "view" and entry.shape:  # it is stored only for vectors along its rows
            is_along_rows = self.lanes == 1 and self.vectors.width > 1
            if not is_along_rows or keeps_rows(entry):
                return False
        if entry.op == "recall":
            return not entry.detail[0].outer
        if entry.dtype.kind == "i" and entry.operands:  # an index, which is needed in any case
            return False
        recursion = recursion_of(entry)
        return recursion is None or not (recursion.outer or recursion.length is None)

    def _stage(
        self, results: list[int], computed: set[Entry], fetched: set[Entry], handed: Sequence[Entry]
    ) -> Stage:
        recalled = {entry.detail[1] for entry in computed if entry.op == "recall"}

        def size(entry: Entry) -> int:
            lanes, dtype = self.lanes_of(entry), entry.dtype
            numbers = self.vectors.numbers(entry.shape, lanes, dtype) if entry.shape else lanes
            return dtype.itemsize * numbers

        memory = Memory(self.program, recalled.union(handed), size)
        products = _fusable_products(computed, [*self._written(results), *handed])
        return Stage(results, computed, fetched, memory, products)
