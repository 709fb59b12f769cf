"""Running a jaxpr on arrays of entries, its calls, branches and loops included."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from kfjax.compiler import tuning
from kfjax.compiler.entries import arrays, large, looped, operations
from kfjax.compiler.entries.arrays import EntryArray
from kfjax.compiler.entries.blocks import BlockGraph, without_ones
from kfjax.compiler.entries.graph import Entry, Shape, Unsupported, check_type, where
from kfjax.compiler.entries.operations import RULES
from kfjax.compiler.entries.recursion import LoopGraph, Recursion
from kfjax.compiler.entries.rule import ALL_TYPES, FLOATS, Rule
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.extensions import equations_named, is_literal, without_constants
from kfjax.compiler.xla.sizes import Size, at_most
from kfjax.compiler.xla.types import Atom, Equation, Jaxpr, Params

Arrays = Sequence[EntryArray]

# Primitives whose results are their last operands, with their parameters, which change no number.
_IDENTITIES = {
    "copy": "",
    "device_put": "devices srcs copy_semantics",
    "fence": "",
    "name": "name",
    "optimization_barrier": "",
    "pvary": "axes",
    "reshard": "dst_sharding concrete_mesh",
    "stop_gradient": "",
    "with_derivative": "rule trees",
}
# The same for those that call a jaxpr. Derivatives have been taken before entries are made.
_CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    "eval_jaxpr": "jaxpr call_jaxpr",
    "jit": """jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs
        in_shardings out_shardings in_layouts out_layouts""",
    **dict.fromkeys(("checkpoint", "remat2"), "jaxpr prevent_cse differentiated policy"),
}
_LONGEST_CARRIED = 8  # of an axis that was taken for time, perhaps only for being as long
_MOST_FORESEEN = 8  # steps of a loop whose test is known, for it to be written out
_MOST_UNROLLED = 16  # steps of a scan
_CHEAP_BRANCH = 12  # equations


def _flat(parts: Arrays) -> list[Entry]:
    return [entry for a in parts for entry in a.entries.flat]


def _shaped(entries: Sequence[Entry], like: Arrays) -> list[EntryArray]:
    remaining = iter(entries)
    return [a.with_entries(remaining) for a in like]


def _block_shapes(parts: Arrays) -> list[Shape]:
    """The shape of each entry of `parts`, when it is carried."""
    return [without_ones(a.looped or ()) for a in parts for _ in a.entries.flat]


def constants(graph: LoopGraph, value: ArrayLike, dtype: np.dtype) -> EntryArray:
    if isinstance(graph, BlockGraph):
        return large.constants(graph, np.asarray(value, check_type(dtype)))
    return operations.constants(graph, value, dtype)


def _without_time(graph: Any, a: EntryArray) -> EntryArray:
    return (looped.without_time if a.looped else arrays.written_out)(graph, a)


def _elementwise(graph: Any, function: Callable[..., Entry], *parts: EntryArray) -> EntryArray:
    on_entries = functools.partial(arrays.elementwise, graph, function)
    if any(a.looped for a in parts):
        return looped.elementwise(graph, on_entries, parts)
    return on_entries(*parts)


def _row(graph: Any, a: EntryArray, index: Entry) -> EntryArray:
    """``a[index]``."""
    if a.looped:
        timed = looped.with_time(graph, a, 0)
        row = looped.holding(arrays.at(graph, timed, index).item(), timed.stored[1:])
        return large.settled(graph, row)
    if a.time == 0:
        return EntryArray(arrays.at(graph, a, index)[0, ...])
    rows = arrays.written_out(graph, a).entries
    return EntryArray(arrays.choose(index, [rows[t, ...] for t in range(len(rows))]))


def _carried(graph: LoopGraph, parts: Arrays) -> list[EntryArray]:
    def longest(a: EntryArray) -> int:
        is_a_series = not graph.scopes and any(entry.ready for entry in a.entries.flat)
        is_a_matrix = isinstance(graph, BlockGraph) and not is_a_series
        return tuning.LARGEST_MATRIX if is_a_matrix else _LONGEST_CARRIED

    if not all(a.time is None or at_most(a.length, longest(a)) for a in parts):
        raise Unsupported("it has a loop that carries a whole series")
    parts = [_without_time(graph, a) for a in parts]
    if not isinstance(graph, BlockGraph):
        return parts
    return [
        looped.as_block(graph, a)
        if large.size_of(a) > tuning.FEW_ENTRIES
        else looped.as_entries(graph, a)
        for a in parts
    ]


def _stacked(graph: Any, parts: Arrays) -> EntryArray:
    return (looped if any(a.looped for a in parts) else operations).stack(graph, parts, 0)


def _unrolled(
    graph: Any,
    step: Callable[..., list[EntryArray]],
    carry: Arrays,
    xs: Arrays,
    params: Params,
) -> list:
    rows = [(looped if a.looped else operations).unstack(graph, a, 0) for a in xs]
    outputs, count = {}, len(carry)
    for t in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = step([*carry, *(row[t] for row in rows)])
        carry, outputs[t] = results[:count], results[count:]
    each = zip(*(outputs[t] for t in sorted(outputs)), strict=True)
    return [*carry, *(_stacked(graph, parts) for parts in each)]


def called_program(equation: Equation) -> Any:
    """The jaxpr that an equation merely calls, as `jit` does; None for any other equation."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def operand_counts(equation: Equation) -> tuple[int, int]:
    """How many constants and how many carries a scan takes, ahead of its sequences."""
    inner = getattr(equation.params["jaxpr"], "jaxpr", equation.params["jaxpr"])
    # JAX's versions count the kinds of operand in different ways. A sequence has an axis more.
    pairs = (equation.invars, inner.invars), (equation.outvars, inner.outvars)
    if equation.params["length"] == 0 or any(len(a) != len(b) for a, b in pairs):
        raise Unsupported("it has a scan of no steps, or of an unknown form")
    end, count = (sum(a.aval.ndim == b.aval.ndim for a, b in zip(*p, strict=True)) for p in pairs)
    return end - count, count


def _scan(graph: LoopGraph, equation: Equation, operands: Arrays) -> list[EntryArray]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    first, count = operand_counts(equation)
    known, start, xs = operands[:first], operands[first : first + count], operands[first + count :]

    def step(given: Arrays) -> list[EntryArray]:
        return run(graph, body, [*known, *given])

    # A loop that asks to be written out is so among small matrices, or if it carries a series.
    unroll = equation.params["unroll"]
    asks = at_most(length, _MOST_UNROLLED) and (unroll == 0 or unroll >= length)
    pays = not isinstance(graph, BlockGraph) or any(a.time is not None for a in operands)
    if length == 1 or graph.steps is None or (asks and pays):
        return _unrolled(graph, step, start, xs, equation.params)

    start = _carried(graph, start)
    with graph.loop(length, equation.params["reverse"]) as recursion:
        carry = list(map(recursion.carry, _flat(start), _block_shapes(start)))
        results = step([*_shaped(carry, start), *(_row(graph, a, recursion.index) for a in xs)])
        results = _carried(graph, results[:count]) + [
            _without_time(graph, a) for a in results[count:]
        ]
        recursion.following = dict(zip(carry, _flat(results[:count]), strict=True))
        entries = recursion.drop_repeats(carry + _flat(results[count:]))
    last = _shaped(list(map(recursion.last, entries[: len(carry)])), start)
    recalled = [recursion.recall(entry, graph.time) for entry in entries[len(carry) :]]
    return last + [
        EntryArray(a.entries[None], 0, length, a.looped and (1, *a.looped))
        for a in _shaped(recalled, results[count:])
    ]


def _while(graph: LoopGraph, equation: Equation, operands: Arrays) -> list[EntryArray]:
    params = equation.params
    first, second = itertools.accumulate((params["cond_nconsts"], params["body_nconsts"]))
    start = _carried(graph, operands[second:])

    def test(carry: list[Entry]) -> Entry:
        (going,) = run(graph, params["cond_jaxpr"], [*operands[:first], *_shaped(carry, start)])
        if going.time is not None or going.entries.size != 1:
            raise Unsupported("it has a while loop under a vmap")
        return going.entries.item()

    def step(_: Recursion | None, carry: list[Entry]) -> list[Entry]:
        given = [*operands[first:second], *_shaped(carry, start)]
        return _flat(_carried(graph, run(graph, params["body_jaxpr"], given)))

    carry = _flat(start)
    for _ in range(_MOST_FORESEEN):
        if (going := test(carry).value) is None:
            break
        if not going:
            return _shaped(carry, start)
        carry = step(None, carry)
    return _shaped(graph.repeat(_flat(start), test, step, True, _block_shapes(start)), start)


def _only_if(
    graph: LoopGraph, taken: Entry, branch: Jaxpr, operands: Arrays, otherwise: Arrays
) -> list[EntryArray]:
    """A branch, as a loop of at most one step, so that it costs nothing where no run takes it."""
    otherwise = _carried(graph, otherwise)

    def step(recursion: Recursion, _: list[Entry]) -> list[Entry]:
        given = _shaped(list(map(recursion.inside, _flat(operands))), operands)
        return [taken.like(False), *_flat(_carried(graph, run(graph, branch, given)))]

    start, shapes = [taken, *_flat(otherwise)], [(), *_block_shapes(otherwise)]
    return _shaped(graph.repeat(start, lambda carry: carry[0], step, shapes=shapes)[1:], otherwise)


def _is_cheap(graph: LoopGraph, branch: Jaxpr) -> bool:
    """Whether a branch costs less than asking whether any run needs it."""
    if isinstance(graph, BlockGraph):
        return not branch.eqns
    has_a_loop = any(next(equations_named(name, branch), None) for name in ("scan", "while"))
    return len(branch.eqns) <= _CHEAP_BRANCH and not has_a_loop


def _filled(graph: LoopGraph, number: EntryArray, shape: Sequence[Size]) -> EntryArray:
    if isinstance(graph, BlockGraph) and 0 not in shape:
        return large.settled(graph, looped.broadcast(graph, number, shape, ()))
    return arrays.broadcast(graph, number, shape, ())


def _cond(graph: LoopGraph, equation: Equation, operands: Arrays) -> list[EntryArray]:
    branches, index, operands = (
        equation.params["branches"],
        operands[0].entries.item(),
        operands[1:],
    )
    if index.value is not None:
        return run(graph, branches[min(max(index.value, 0), len(branches) - 1)], operands)
    shapes = [variable.aval.shape for variable in equation.outvars]
    long = any(arrays.time_axis(graph, shape, range(len(shape))) is not None for shape in shapes)
    in_place = long or graph.steps is None or any(a.time is not None for a in operands)
    zeros = (constants(graph, 0, variable.aval.dtype) for variable in equation.outvars)
    results = [_filled(graph, a, shape) for a, shape in zip(zeros, shapes, strict=True)]
    index = index.apply("max", 0).apply("min", len(branches) - 1)
    for i, branch in enumerate(branches):
        taken = index.apply("eq", i)
        if in_place or _is_cheap(graph, branch):
            with graph.only_where(taken):
                pairs = zip(run(graph, branch, operands), results, strict=True)
            choose = functools.partial(where, taken) if i else lambda new, _: new
            results = [_elementwise(graph, choose, *pair) for pair in pairs]
        else:
            results = _only_if(graph, taken, branch, operands, results)
    return results


def _linear_solve(graph: LoopGraph, equation: Equation, operands: Arrays) -> list[EntryArray]:
    _, first, end, rest = itertools.accumulate(equation.params["const_lengths"])
    return run(graph, equation.params["jaxprs"].solve, [*operands[first:end], *operands[rest:]])


def _eliminate(graph: LoopGraph, equation: Equation, operands: Arrays) -> list[EntryArray]:
    if isinstance(graph, BlockGraph):
        return large.eliminate(graph, *operands)
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    with modes.tracing_one_run(), jax.enable_x64(types[0].dtype.itemsize == 8):
        plain = jax.make_jaxpr(equation.params["plain"])(*types)
    return run(graph, plain, operands)


def _identity(_: LoopGraph, equation: Equation, operands: Arrays) -> Arrays:
    return operands[-len(equation.outvars) :]


def _call(graph: LoopGraph, equation: Equation, operands: Arrays) -> list[EntryArray]:
    return run(graph, called_program(equation), operands)


# Each is called with the graph, the equation and the operands.
_CONTROL = {
    **{name: Rule(_identity, ALL_TYPES, names.split()) for name, names in _IDENTITIES.items()},
    **{name: Rule(_call, ALL_TYPES, names.split()) for name, names in _CALLS.items()},
    "cond": Rule(_cond, ALL_TYPES, ["branches", "branches_platforms"]),
    "custom_linear_solve": Rule(_linear_solve, ALL_TYPES, ["const_lengths", "jaxprs"]),
    "eliminate": Rule(_eliminate, FLOATS, ["plain"]),
    "scan": Rule(
        _scan,
        ALL_TYPES,
        ["jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"],
    ),
    "while": Rule(_while, ALL_TYPES, ["cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"]),
}


def _equation(graph: LoopGraph, equation: Equation, operands: list[EntryArray]) -> Arrays:
    name = equation.primitive.name
    if (rule := RULES.get(name) or _CONTROL.get(name)) is None:
        raise Unsupported(f"it uses {name}")
    rule.check(equation)
    if name in _CONTROL:
        results = rule.translate(graph, equation, operands)
    else:
        out, params = equation.outvars[0].aval, equation.params
        if isinstance(graph, BlockGraph):
            results = large.translate(graph, name, out, operands, params)
        else:
            results = rule.translate(graph, out, *operands, params)
        results = results if equation.primitive.multiple_results else [results]
    for found, variable in zip(results, equation.outvars, strict=True):
        other_type = found.entries.size and found.entries.flat[0].dtype != variable.aval.dtype
        if other_type or found.shape != variable.aval.shape:
            raise Unsupported(f"it uses {name} for a result of {variable.aval}")
    return results


def run(graph: LoopGraph, program: Jaxpr, arguments: Arrays) -> list[EntryArray]:
    jaxpr, given = without_constants(program), getattr(program, "consts", ())
    if jaxpr.effects or any(isinstance(a, jax.core.Tracer) for a in given):
        raise Unsupported("it has effects, such as printing")
    known = [constants(graph, a, a.dtype) for a in given]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *arguments], strict=True))

    def read(atom: Atom) -> EntryArray:
        return constants(graph, atom.val, atom.aval.dtype) if is_literal(atom) else values[atom]

    for equation in jaxpr.eqns:
        if equation.outvars:
            results = _equation(graph, equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
