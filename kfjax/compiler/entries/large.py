"""What JAX's primitives are in a program with large matrices, and which are still written out.

An array stays written out while that takes few operations, as for the sparse Jacobian of a user's
function. A primitive that has no rule here takes its operands entry by entry.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kfjax.compiler import tuning
from kfjax.compiler.entries import arrays, indexing, looped, operations
from kfjax.compiler.entries.arrays import EntryArray
from kfjax.compiler.entries.blocks import BlockGraph, Product, constant_values, without_ones
from kfjax.compiler.entries.graph import BOOL, Entry
from kfjax.compiler.entries.looped import as_block, as_entries, block_of, holding
from kfjax.compiler.entries.operations import FOLDS, ON_FLAGS, RULES
from kfjax.compiler.xla.sizes import at_most
from kfjax.compiler.xla.types import Params, Shaped

Arrays = Sequence[EntryArray]

_SHORT = 12  # entries of a dense vector that stays written out
_THIN = 4  # columns of a window that is written out, as the cotangent of a sparse Jacobian must be


def size_of(a: EntryArray) -> int:
    """The numbers in one step of `a`."""
    return math.prod(a.stored)


def constants(graph: BlockGraph, values: np.ndarray) -> EntryArray:
    if values.size <= tuning.FEW_ENTRIES:
        return operations.constants(graph, values, values.dtype)
    return holding(graph.table(values), values.shape)


def _is_constant(a: EntryArray) -> bool:
    if a.looped:
        return constant_values(block_of(a)) is not None
    return all(entry.value is not None for entry in a.entries.flat)


def _flags(a: EntryArray, nonzero: bool) -> np.ndarray:
    """Which entries of an array that is no true block may be `nonzero`; or else, may vary."""
    if a.looped:
        values = np.broadcast_to(constant_values(block_of(a)), without_ones(a.looped))  # type: ignore[arg-type]
        return (values.reshape(a.looped) != 0) & nonzero
    flags = [entry.value != 0 if nonzero else entry.value is None for entry in a.entries.flat]
    return np.array(flags, bool).reshape(a.stored)


def _terms(a: EntryArray, b: EntryArray, params: Params) -> int:
    """The terms of a product in which neither factor is known to be zero."""
    counts = []
    for factor, summed, paired in zip((a, b), *params["dimension_numbers"], strict=True):
        shared = (*summed, *paired)
        flags = np.moveaxis(_flags(factor, nonzero=True), shared, range(len(shared)))
        counts.append(flags.sum(tuple(range(len(shared), flags.ndim))))
    return int(np.sum(counts[0] * counts[1]))


def _operations(name: str, operands: Arrays, params: Params) -> float:
    """About how many operations a primitive comes to, if its operands are written out."""
    if max(map(size_of, operands), default=0) > tuning.LARGEST_SPARSE:
        return math.inf
    if name == "dot_general":
        return _terms(operands[0], operands[1], params)
    if not (RULES[name].elementwise or name.startswith("reduce_")):
        return 0
    size = math.prod(np.broadcast_shapes(*(a.stored for a in operands)))
    if size <= _SHORT or size > tuning.LARGEST_SPARSE:
        return size
    if name == "mul":
        return int(np.sum(_flags(operands[0], nonzero=True) & _flags(operands[1], nonzero=True)))
    return int(np.count_nonzero(sum(_flags(a, nonzero=False) for a in operands)))


def _is_looped(graph: BlockGraph, name: str, out: Shaped, operands: Arrays, params: Params) -> bool:
    """Whether a primitive is to be a loop."""
    if any(size == 0 for size in out.shape) or (
        name != "concatenate" and 0 in map(size_of, operands)
    ):
        return False
    blocks = [a for a in operands if a.looped]
    if blocks and not all(map(_is_constant, blocks)):
        return True
    if all(map(_is_constant, operands)):
        return bool(blocks) or not at_most(math.prod(out.shape), tuning.FEW_ENTRIES)
    steps = next((a.length for a in operands if a.time is not None), graph.steps)
    known = [size for size in out.shape if at_most(size, tuning.LONGEST_BLOCK) and size != steps]
    if math.prod(known) > tuning.LARGEST_SPARSE:
        return True
    count, shape = _operations(name, operands, params), without_ones(known)
    is_a_dense_vector = RULES[name].elementwise and shape == (count,) and count > _SHORT
    return is_a_dense_vector or count > tuning.FEW_OPERATIONS


def _reduce(graph: BlockGraph, op: str, a: EntryArray, axes: Sequence[int]) -> EntryArray:
    a = as_block(graph, a)
    dtype = block_of(a).dtype
    op = ON_FLAGS.get(op, op) if dtype == BOOL else op
    kept = [i for i in range(len(a.stored)) if i not in axes]
    folded = [i for i in sorted(axes) if i != a.time]
    a = looped.transpose(graph, a, [*folded, *(i for i in axes if i == a.time), *kept])
    block, start = block_of(a), operations.neutral(graph, op, dtype)
    for i in range(len(folded)):
        if a.stored[i] != 1:
            block = graph.fold(op, start, block, without_ones(a.stored[i:]))
    shape, time = a.stored[len(axes) :], None if a.time is None else a.time - len(axes)
    if time is None or time >= 0:
        return holding(block, shape, time, a.length)
    steps = EntryArray(arrays.objects([block], [1]), 0, a.length)
    total = operations.reduce(graph, op, steps, [0], dtype)
    return holding(block_of(total), shape)


def _reduction(op: str) -> Callable[..., EntryArray]:
    return lambda graph, _, a, params: _reduce(graph, op, a, params["axes"])


def _running(name: str) -> Callable[..., EntryArray | None]:
    def translate(
        graph: BlockGraph, out: Shaped, a: EntryArray, params: Params
    ) -> EntryArray | None:
        if params["axis"] != a.time:
            return None
        return looped.along_time(
            a, lambda single: RULES[name].translate(graph, out, single, params)
        )

    return translate


def _dot(
    graph: BlockGraph, out: Shaped, a: EntryArray, b: EntryArray, params: Params
) -> EntryArray:
    """Both factors get all axes: those that are summed, the paired ones, and those of each."""
    factors = [as_block(graph, a), as_block(graph, b)]
    operations.check_product_types([block_of(x).dtype for x in factors], out.dtype)
    summed, paired = params["dimension_numbers"]
    first, shared = len(summed[0]), len(summed[0]) + len(paired[0])
    middle, rank = len(a.shape), len(a.shape) + len(b.shape) - shared
    for i, (x, inner, batch) in enumerate(zip(factors, summed, paired, strict=True)):
        x = x.with_entries([block_of(x).astype(out.dtype)])
        own = [axis for axis in range(len(x.shape)) if axis not in (*inner, *batch)]
        x = looped.transpose(graph, x, [*inner, *batch, *own])
        ones = [1] * (rank - len(x.shape))
        shape = [*x.shape[:shared], *ones, *x.shape[shared:]] if i else [*x.shape, *ones]
        factors[i] = looped.reshape(graph, x, shape)
    a, b = looped.with_one_time(graph, factors)
    stored = np.maximum(a.stored, b.stored).tolist()
    inner, row, column = (
        max((i for i in range(*ends) if stored[i] != 1), default=None)
        for ends in ((0, first), (shared, middle), (middle, rank))
    )
    if column is None:  # a vector goes first, so that a CPU's vectors lie along the result
        a, b, row, column = b, a, None, row
    if inner is None or column is None or out.dtype.kind != "f":
        return _reduce(graph, "add", looped.combined(graph, "mul", a, b), range(first))
    batch = [i for i in range(rank) if i not in (inner, row, column)]

    def as_matrices(x: EntryArray, *axes: int | None) -> Entry:
        order = [i for i in (*batch, *axes) if i is not None]
        return looped.viewed(graph, x, [stored[i] for i in order], np.eye(rank, dtype=int)[order])

    rows = 1 if row is None else stored[row]
    sizes = Product(without_ones([stored[i] for i in batch]), rows, stored[inner], stored[column])
    block = graph.product(as_matrices(a, row, inner), as_matrices(b, inner, column), sizes)
    order = [i for i in (*batch, inner, row, column) if i is not None]
    timed = next((x for x in (a, b) if x.time is not None), a)
    time = None if timed.time is None else order.index(timed.time)
    result = holding(block, [1 if i == inner else stored[i] for i in order], time, timed.length)
    result = looped.transpose(graph, result, np.argsort(order).tolist())
    return _reduce(graph, "add", result, range(first))


def _iota(graph: BlockGraph, out: Shaped, params: Params) -> EntryArray:
    axis = params["dimension"]
    if arrays.time_axis(graph, out.shape, [axis]) is None:
        line = constants(graph, np.arange(out.shape[axis]).astype(out.dtype))
    else:
        line = holding(graph.time.astype(out.dtype), [1], 0, out.shape[axis])
    return looped.broadcast(graph, line, out.shape, [axis])


def _reshape(graph: BlockGraph, out: Shaped, a: EntryArray, params: Params) -> EntryArray:
    if order := params.get("dimensions") if "new_sizes" in params else None:
        a = looped.transpose(graph, a, order)
    return looped.reshape(graph, as_block(graph, a), out.shape)


def _thin_written_out(graph: BlockGraph, a: EntryArray) -> EntryArray:
    shape = without_ones(a.stored)
    is_thin = len(shape) > 1 and min(shape) <= _THIN and size_of(a) <= tuning.FEW_OPERATIONS
    return as_entries(graph, a) if is_thin and not _is_constant(a) else a


def _slice(graph: BlockGraph, out: Shaped, a: EntryArray, params: Params) -> EntryArray:
    starts = list(map(graph.size, params["start_indices"]))
    steps = params["strides"] or [1] * len(starts)
    return _thin_written_out(
        graph, looped.read(graph, as_block(graph, a), starts, out.shape, steps)
    )


def _split(graph: BlockGraph, _: Shaped, a: EntryArray, params: Params) -> list[EntryArray] | None:
    if any(size == 0 for size in params["sizes"]):
        return None
    parts = looped.split(graph, as_block(graph, a), params["sizes"], params["axis"])
    return [_thin_written_out(graph, part) for part in parts]


def _pad(graph: BlockGraph, out: Shaped, a: EntryArray, *rest: Any) -> EntryArray | None:
    config = rest[1]["padding_config"]
    if any(
        at_most(width, -1) for i, widths in enumerate(config) for width in widths if i != a.time
    ):
        return None
    return looped.pad(graph, a, rest[0], config, out.shape)


def eliminate(graph: BlockGraph, matrices: EntryArray, floors: EntryArray) -> list[EntryArray]:
    """The results of the primitive in `compiler.elimination`."""
    *leading, rows, columns, lanes = range(len(matrices.shape))
    matrices, floors = (  # as many rows as steps may have been taken for time
        a if a.time in leading else looped.without_time(graph, as_block(graph, a))
        for a in (matrices, floors)
    )
    matrices = looped.transpose(graph, matrices, [*leading, lanes, rows, columns])
    floors = looped.transpose(graph, floors, [*leading, lanes, columns, rows])
    matrices, floors = looped.with_one_time(graph, [matrices, floors])
    *batch, size, _ = matrices.stored
    block = graph.eliminate(block_of(matrices), block_of(floors), without_ones(matrices.stored))
    both = holding(block, [*batch, size + 1, size], *matrices[1:3])
    whitener, weights = looped.split(graph, both, [size, 1], columns)
    return [
        settled(graph, looped.transpose(graph, whitener, [*leading, columns, lanes, rows])),
        settled(graph, looped.transpose(graph, weights, [*leading, lanes, columns, rows])),
    ]


# Each is called as those of `operations.RULES` are, and returns None to leave the work to that.
_RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": _reduction(op) for name, op in FOLDS.items()},
    **{name: _running(name) for name in ("cumsum", "cumprod", "cummax", "cummin")},
    "broadcast_in_dim": lambda g, out, a, p: looped.broadcast(
        g, a, out.shape, p["broadcast_dimensions"]
    ),
    "concatenate": lambda g, _, *a: looped.concatenate(g, a[:-1], a[-1]["dimension"]),
    "dot_general": _dot,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update,
    "gather": indexing.gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda g, _, a, p: looped.reverse(g, as_block(g, a), p["dimensions"]),
    "scatter": indexing.scattering(None),
    "scatter-add": indexing.scattering("add"),
    "scatter-mul": indexing.scattering("mul"),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda g, _, *a: looped.stack(g, a[:-1], a[-1]["axis"]),
    "transpose": lambda g, _, a, p: looped.transpose(g, a, p["permutation"]),
    "unstack": lambda g, _, a, p: looped.unstack(g, as_block(g, a), p["axis"]),
}


def settled(graph: BlockGraph, a: EntryArray) -> EntryArray:
    """`a`, written out if it is small."""
    return as_entries(graph, a) if size_of(a) <= tuning.FEW_ENTRIES else a


def translate(graph: BlockGraph, name: str, out: Shaped, operands: Arrays, params: Params) -> Any:
    """The result, or the list of results, of a primitive that is in `operations.RULES`."""
    rule, results = RULES[name], None
    if (rule.elementwise or name in _RULES) and _is_looped(graph, name, out, operands, params):
        if rule.elementwise:
            results = looped.elementwise(
                graph, lambda *a: rule.translate(graph, out, *a, params), operands
            )
        else:
            results = _RULES[name](graph, out, *operands, params)
    if results is None:
        return rule.translate(graph, out, *(as_entries(graph, a) for a in operands), params)
    if isinstance(results, EntryArray):
        return settled(graph, results)
    return [settled(graph, a) for a in results]
