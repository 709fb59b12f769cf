"""What each of JAX's primitives is in entries, apart from those that hold a program."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from kfjax.compiler import tuning
from kfjax.compiler.entries import arrays, windows
from kfjax.compiler.entries.arrays import EntryArray, each, elementwise, written_out
from kfjax.compiler.entries.graph import BOOL, Entry, Unsupported, check_type, where
from kfjax.compiler.entries.recursion import LoopGraph
from kfjax.compiler.entries.rule import (
    ALL_TYPES,
    BITS,
    FLAGS,
    FLOATS,
    INTEGERS,
    NUMBERS,
    Rule,
    is_unset,
)
from kfjax.compiler.xla.modes import KERNEL
from kfjax.compiler.xla.sizes import Size
from kfjax.compiler.xla.types import Jaxpr, Params, Shaped

# These keep their names as entries; each target computes them in its own way, or refuses them.
_PLAIN_BY_TYPES = {
    FLOATS: """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1
        floor lgamma log log1p logistic sin sinh sqrt tan tanh""",
    FLOATS + FLAGS: "is_finite",
    NUMBERS: "abs add div mul neg rem sign sub",
    INTEGERS: "shift_left shift_right_arithmetic shift_right_logical",
    np.dtype(np.uint32).char: "mulhi",
    BITS: "and not or xor",
    ALL_TYPES: "eq le lt max min ne",
}
PLAIN = {op: types for types, names in _PLAIN_BY_TYPES.items() for op in names.split()}
FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
ON_FLAGS = {"max": "or", "min": "and"}


def constants(graph: LoopGraph, value: ArrayLike, dtype: np.dtype) -> EntryArray:
    if (value := np.asarray(value, check_type(dtype))).size > tuning.MOST_COMPILED:
        raise Unsupported(f"it holds an array of shape {value.shape}")
    return EntryArray(arrays.objects((graph.constant(a, dtype) for a in value.flat), value.shape))


def _integer_power(x: Entry, y: int) -> Entry:
    if y < 2:
        return x if y == 1 else 1 / _integer_power(x, -y) if y else x.like(1)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _select(which: Entry, *cases: Entry) -> Entry:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    earlier = reversed(list(enumerate(cases[:-1])))
    return functools.reduce(lambda later, c: where(which <= c[0], c[1], later), earlier, cases[-1])


def _round(x: Entry, rounding_method: lax.RoundingMethod) -> Entry:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return x.apply("rint")
    down = abs(x).apply("floor")
    return x.apply("sign") * where(abs(x) - down >= 0.5, down + 1, down)


def neutral(graph: LoopGraph, op: str, dtype: np.dtype) -> Entry:
    if op in ("add", "mul", "and", "or"):
        value: Any = np.invert(dtype.type(0)) if op == "and" else op == "mul"
    else:
        limits = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        value = limits[op == "min"]
    return graph.constant(value, dtype)


def _over_time(
    graph: LoopGraph, op: str, a: EntryArray, dtype: np.dtype, reverse: bool | None
) -> np.ndarray:
    """`op` of all steps; or, given a direction, of those up to each."""
    # A long sum in float32 would lose most of its digits.
    wide = np.dtype(np.float64) if op == "add" and dtype.kind == "f" else dtype
    start, terms = neutral(graph, op, wide), [entry.astype(wide) for entry in a.entries.flat]
    recursion, totals = graph.accumulate(op, start, terms, a.length, reverse)

    def result(term: Entry, total: Entry) -> Entry:
        if term is start or (op not in ("add", "mul") and term.value is not None):
            return term.astype(dtype)
        if reverse is None:
            return recursion.last(total).astype(dtype)
        return recursion.recall(recursion.following[total].astype(dtype), graph.time)

    return arrays.objects(map(result, terms, totals), a.entries.shape)


def reduce(
    graph: LoopGraph, op: str, a: EntryArray, axes: Sequence[int], dtype: np.dtype
) -> EntryArray:
    op = ON_FLAGS.get(op, op) if dtype == BOOL else op
    kept = [i for i in range(a.entries.ndim) if i not in axes]
    shape = [a.entries.shape[i] for i in kept]
    rows: Any = (
        a.entries.transpose(*kept, *axes).reshape(math.prod(shape), -1) if a.entries.size else []
    )
    fold = functools.partial(functools.reduce, functools.partial(graph.apply, op))
    empty = itertools.repeat(neutral(graph, op, dtype))
    entries = arrays.objects(map(fold, rows) if len(rows) else empty, shape)
    if a.time in axes:
        return EntryArray(_over_time(graph, op, a._replace(entries=entries), dtype, None))
    return EntryArray(entries, None if a.time is None else kept.index(a.time), a.length)


def _running(op: str, graph: LoopGraph, out: Shaped, a: EntryArray, params: Params) -> EntryArray:
    axis, order = params["axis"], -1 if params["reverse"] else 1
    if axis == a.time:
        return a._replace(entries=_over_time(graph, op, a, out.dtype, params["reverse"]))
    rows = np.split(a.entries, a.shape[axis], axis)[::order]
    step = functools.partial(each, functools.partial(graph.apply, op))
    return a._replace(entries=np.concatenate(list(itertools.accumulate(rows, step))[::order], axis))


def _best(
    beats: Callable[[Entry, Entry], Entry],
    graph: LoopGraph,
    out: Shaped,
    a: EntryArray,
    params: Params,
) -> EntryArray:
    """The index of the first NaN, or else of the first entry that no other `beats`."""

    def along(row: np.ndarray) -> Entry:
        best, index = row[0], graph.constant(0, out.dtype)
        for i, entry in enumerate(row[1:], 1):
            better = (beats(entry, best) | entry.apply("ne", entry)) & best.apply("eq", best)
            best, index = where(better, entry, best), where(better, i, index)
        return index

    (axis,) = params["axes"]
    a = written_out(graph, a) if a.time == axis else a
    rows = np.moveaxis(a.entries, axis, -1)
    entries = arrays.objects(map(along, rows.reshape(-1, rows.shape[-1])), rows.shape[:-1])
    return EntryArray(entries, None if a.time is None else a.time - (a.time > axis), a.length)


def _product(zero: Entry, row: np.ndarray, columns: list[list[Entry]]) -> list[Entry]:
    """The product of a row and a matrix, in a time that goes by the row's nonzero entries."""
    apply, factors = zero.graph.apply, [(k, a) for k, a in enumerate(row) if a is not zero]
    sums = []
    for column in columns:
        terms = [apply("mul", a, column[k]) for k, a in factors if column[k] is not zero]
        sums.append(functools.reduce(functools.partial(apply, "add"), terms) if terms else zero)
    return sums


def check_product_types(factors: Sequence[np.dtype], result: np.dtype) -> None:
    """Factors are converted to the result's type, which is right only if it is of their kind."""
    types = {dtype.char for dtype in factors}
    floating = not types.isdisjoint(FLOATS)
    if result == BOOL or (types and (types == {FLAGS} or floating != (result.char in FLOATS))):
        raise Unsupported(f"it multiplies {' by '.join(map(str, factors))} to get {result}")


def _dot(graph: LoopGraph, out: Shaped, a: EntryArray, b: EntryArray, params: Params) -> EntryArray:
    check_product_types([x.entries.flat[0].dtype for x in (a, b) if x.entries.size], out.dtype)
    summed, paired = params["dimension_numbers"]
    shared, factors = len(summed[0]) + len(paired[0]), []
    for x, inner, batch in zip((a, b), summed, paired, strict=True):
        own = [i for i in range(x.entries.ndim) if i not in (*inner, *batch)]
        x = arrays.transpose(x, [*inner, *batch, *own])
        mixed = x.entries.size and x.entries.flat[0].dtype != out.dtype
        factors.append(
            x._replace(entries=each(lambda e: e.astype(out.dtype), x.entries)) if mixed else x
        )
    a, b = factors
    if a.time is None and b.time is None and not paired[0] and a.entries.size and b.entries.size:
        count, zero = math.prod(a.shape[:shared]), graph.constant(0, out.dtype)
        rows, columns = a.entries.reshape(count, -1).T, b.entries.reshape(count, -1).T.tolist()
        sums = itertools.chain.from_iterable(_product(zero, row, columns) for row in rows)
        return EntryArray(arrays.objects(sums, out.shape))
    left, right = ([1] * (len(x.shape) - shared) for x in factors)
    a = arrays.reshape(graph, a, [*a.shape, *right])
    b = arrays.reshape(graph, b, [*b.shape[:shared], *left, *b.shape[shared:]])
    return reduce(
        graph, "add", elementwise(graph, Entry.__mul__, a, b), range(len(summed[0])), out.dtype
    )


def _iota(graph: LoopGraph, out: Shaped, params: Params) -> EntryArray:
    axis = params["dimension"]
    if arrays.time_axis(graph, out.shape, [axis]) is None:
        line = constants(
            graph, np.arange(*arrays.stored_shape(out.shape[axis:][:1], None)), out.dtype
        )
    else:
        line = EntryArray(arrays.objects([graph.time.astype(out.dtype)], [1]), 0, out.shape[axis])
    return arrays.broadcast(graph, line, out.shape, [axis])


def _reshape(graph: LoopGraph, out: Shaped, a: EntryArray, params: Params) -> EntryArray:
    order = params["dimensions"]
    return arrays.reshape(graph, arrays.transpose(a, order) if order else a, out.shape)


def _split(graph: LoopGraph, a: EntryArray, sizes: Sequence[Size], axis: int) -> list[EntryArray]:
    def piece(first: Size, end: Size) -> EntryArray:
        starts, ends = [0] * a.entries.ndim, list(a.shape)
        starts[axis], ends[axis] = first, end
        return windows.part(graph, a, starts, ends, None)

    return list(itertools.starmap(piece, itertools.pairwise(itertools.accumulate((0, *sizes)))))


def stack(graph: LoopGraph, parts: Sequence[EntryArray], axis: int) -> EntryArray:
    shape = [*parts[0].shape[:axis], 1, *parts[0].shape[axis:]]
    return windows.concatenate(graph, [arrays.reshape(graph, a, shape) for a in parts], axis)


def unstack(graph: LoopGraph, a: EntryArray, axis: int) -> list[EntryArray]:
    shape = [*a.shape[:axis], *a.shape[axis + 1 :]]
    return [arrays.reshape(graph, x, shape) for x in _split(graph, a, [1] * a.shape[axis], axis)]


def _tile(graph: LoopGraph, _: object, a: EntryArray, params: Params) -> EntryArray:
    for axis, count in enumerate(params["reps"]):
        copies = [a] * count or _split(graph, a, [0], axis)
        a = windows.concatenate(graph, copies, axis) if count != 1 else a
    return a


def _platform_index(graph: LoopGraph, out: Shaped, params: Params) -> EntryArray:
    each = params["platforms"]
    fitting = [i for i, names in enumerate(each) if names and KERNEL in names]
    fitting += [i for i, names in enumerate(each) if names is None or graph.platform in names]
    if not fitting:
        raise Unsupported("it is written for other platforms")
    return constants(graph, fitting[0], out.dtype)


def _zeros(graph: LoopGraph, out: Shaped, _: Params) -> EntryArray:
    return arrays.broadcast(graph, constants(graph, 0, out.dtype), out.shape, ())


def _scalars(operands: Sequence[EntryArray]) -> list[Entry]:
    return [a.entries.item() for a in operands]


def _elementwise(
    function: Callable[..., Entry], types: str, *read: str, unread: Sequence[str] = ()
) -> Rule:
    """The rule for a `function` of entries, and then of the parameters that are `read`."""

    def translate(graph: LoopGraph, _: object, *operands: Any) -> EntryArray:
        settings = [operands[-1][name] for name in read]
        given = (lambda *entries: function(*entries, *settings)) if read else function
        return elementwise(graph, given, *operands[:-1])

    return Rule(translate, types, (*read, *unread), _AS_USUAL, elementwise=True)


def _plain(op: str) -> Rule:
    def translate(graph: LoopGraph, _: object, *operands: EntryArray) -> EntryArray:
        return elementwise(graph, functools.partial(graph.apply, op), *operands[:-1])

    return Rule(translate, PLAIN[op], (), _AS_USUAL, elementwise=True)


def _reduction(op: str) -> Rule:
    return Rule(lambda g, out, a, p: reduce(g, op, a, p["axes"], out.dtype), PLAIN[op], ["axes"])


def _running_reduction(op: str) -> Rule:
    return Rule(functools.partial(_running, op), PLAIN[op], ["axis", "reverse"])


def _is_plain_precision(precision: object) -> bool:
    """Whether `precision` names no algorithm, which would round the factors in its own way."""
    return all(isinstance(each, lax.Precision) for each in jax.tree.leaves(precision))


def _is_usual_mode(mode: object) -> bool:
    modes = lax.GatherScatterMode
    return mode in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS)


def _scattering(op: str | None) -> Rule:
    """The rule for a scatter that combines the old and the new by `op`, or else overwrites."""

    def is_that_function(update: Jaxpr) -> bool:
        if update is None or op is None:
            return update is op
        return [equation.primitive.name for equation in update.eqns] == [op]

    def combine(old: Entry, new: Entry) -> Entry:
        return new if op is None else old.apply(op, new)

    return Rule(
        lambda graph, _, *operands: windows.scatter(graph, combine, *operands),
        ALL_TYPES if op is None else NUMBERS,
        _INDEXING,
        {"mode": _is_usual_mode, "update_jaxpr": is_that_function, "update_consts": is_unset},
    )


_AS_USUAL = {"accuracy": is_unset, "out_dtype": is_unset}
_INDEXING = "dimension_numbers", "indices_are_sorted", "unique_indices"

# Each is called with the graph, the type of the first result, the operands, and the parameters.
RULES: dict[str, Rule] = {
    **{op: _plain(op) for op in PLAIN},
    **{f"reduce_{name}": _reduction(op) for name, op in FOLDS.items()},
    **{f"cum{name}": _running_reduction(FOLDS[name]) for name in ("sum", "prod", "max", "min")},
    "add_any": _elementwise(Entry.__add__, NUMBERS),
    "argmax": Rule(functools.partial(_best, Entry.__gt__), ALL_TYPES, ["axes", "index_dtype"]),
    "argmin": Rule(functools.partial(_best, Entry.__lt__), ALL_TYPES, ["axes", "index_dtype"]),
    "bitcast_convert_type": _elementwise(Entry.view, NUMBERS, "new_dtype"),
    "broadcast_in_dim": Rule(
        lambda g, out, a, p: arrays.broadcast(g, a, out.shape, p["broadcast_dimensions"]),
        ALL_TYPES,
        ["shape", "broadcast_dimensions"],
    ),
    "clamp": _elementwise(lambda low, x, high: x.apply("max", low).apply("min", high), ALL_TYPES),
    "concatenate": Rule(
        lambda g, _, *a: windows.concatenate(g, a[:-1], a[-1]["dimension"]),
        ALL_TYPES,
        ["dimension"],
    ),
    "convert_element_type": _elementwise(
        Entry.astype, ALL_TYPES, "new_dtype", unread=["weak_type"]
    ),
    "dim_as_value": Rule(
        lambda g, out, p: EntryArray(arrays.objects([g.size(p["dim"]).astype(out.dtype)], ())),
        INTEGERS,
        ["dim"],
    ),
    "dot_general": Rule(
        _dot,
        ALL_TYPES,
        ["dimension_numbers", "preferred_element_type"],
        {"precision": _is_plain_precision},
    ),
    "dynamic_slice": Rule(
        lambda g, out, a, *rest: windows.read(g, a, _scalars(rest[:-1]), out.shape),
        ALL_TYPES,
        ["slice_sizes"],
    ),
    "dynamic_update_slice": Rule(
        lambda g, _, a, b, *rest: windows.write(g, a, b, _scalars(rest[:-1])), ALL_TYPES
    ),
    "empty": Rule(_zeros, ALL_TYPES, ["shape", "dtype"]),
    "empty2": Rule(_zeros, ALL_TYPES, ["dtype", "memory_space"]),
    "gather": Rule(
        lambda g, _, *operands: windows.gather(g, *operands),
        ALL_TYPES,
        [*_INDEXING, "slice_sizes", "fill_value"],
        {"mode": _is_usual_mode},
    ),
    "ge": _elementwise(Entry.__ge__, ALL_TYPES),
    "gt": _elementwise(Entry.__gt__, ALL_TYPES),
    "integer_pow": _elementwise(_integer_power, NUMBERS, "y"),
    "iota": Rule(_iota, NUMBERS, ["shape", "dtype", "dimension"]),
    "log2": _elementwise(lambda x: x.apply("log") / math.log(2), FLOATS),
    "one_minus_square": _elementwise(lambda x: (1 + x) * (1 - x), FLOATS),
    "pad": Rule(
        lambda g, _, a, fill, p: windows.pad(g, a, fill, p["padding_config"]),
        ALL_TYPES,
        ["padding_config"],
    ),
    "platform_index": Rule(_platform_index, INTEGERS, ["platforms"]),
    "pow": _elementwise(lambda x, y: x.apply("pow", y.astype(x.dtype)), NUMBERS),
    "reshape": Rule(_reshape, ALL_TYPES, ["new_sizes", "dimensions"]),
    "rev": Rule(
        lambda g, _, a, p: arrays.reverse(g, a, p["dimensions"]), ALL_TYPES, ["dimensions"]
    ),
    "round": _elementwise(_round, FLOATS, "rounding_method"),
    "rsqrt": _elementwise(lambda x: 1 / x.apply("sqrt"), FLOATS),
    "scatter": _scattering(None),
    "scatter-add": _scattering("add"),
    "scatter-mul": _scattering("mul"),
    "select_n": _elementwise(_select, ALL_TYPES),
    "slice": Rule(
        lambda g, _, a, p: windows.part(g, a, p["start_indices"], p["limit_indices"], p["strides"]),
        ALL_TYPES,
        ["start_indices", "limit_indices", "strides"],
    ),
    "split": Rule(
        lambda g, _, a, p: _split(g, a, p["sizes"], p["axis"]), ALL_TYPES, ["sizes", "axis"]
    ),
    "square": _elementwise(lambda x: x * x, NUMBERS),
    "squeeze": Rule(
        lambda g, out, a, _: arrays.reshape(g, a, out.shape), ALL_TYPES, ["dimensions"]
    ),
    "stack": Rule(lambda g, _, *a: stack(g, a[:-1], a[-1]["axis"]), ALL_TYPES, ["axis"]),
    "tile": Rule(_tile, ALL_TYPES, ["reps"]),
    "transpose": Rule(
        lambda g, _, a, p: arrays.transpose(a, p["permutation"]), ALL_TYPES, ["permutation"]
    ),
    "unstack": Rule(lambda g, _, a, p: unstack(g, a, p["axis"]), ALL_TYPES, ["axis"]),
}
