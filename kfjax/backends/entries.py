"""A step on small matrices, rewritten as arithmetic on their single entries.

The step is traced for one run. Slices, transposes and the like then only move entries about, so
they are done here and leave nothing behind. What remains is the same for any number of runs side by
side, which is what a GPU thread or a TPU vector register can hold.
"""

import functools
import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax.xla import modes, tuning
from kfjax.xla.extensions import is_literal


class Unsupported(Exception):
    """The step has no form in entries, or no kernel; the message says why."""


class Entry:
    """One number of each run: an input, or a primitive applied to entries and constants."""

    def __init__(self, number: int, dtype: Any, apply: Any = None, operands: tuple = ()) -> None:
        self.number, self.dtype, self.apply, self.operands = number, dtype, apply, operands


def _broadcast(a: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(a: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Any:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


def _pad(a: np.ndarray, fill: np.ndarray, *, padding_config: tuple) -> np.ndarray:
    if any(min(low, high) < 0 or inner for low, high, inner in padding_config):
        raise Unsupported("it pads between entries")
    sizes = [
        size + low + high for size, (low, high, _) in zip(a.shape, padding_config, strict=True)
    ]
    padded = np.array(np.broadcast_to(fill, sizes))
    padded[tuple(slice(c[0], c[0] + n) for c, n in zip(padding_config, a.shape, strict=True))] = a
    return padded


def _dynamic_slice(a: np.ndarray, *starts: np.ndarray, slice_sizes: tuple) -> np.ndarray:
    if any(isinstance(start[()], Entry) for start in starts):
        raise Unsupported("it indexes by a computed number")
    ends = np.subtract(a.shape, slice_sizes)
    first = np.clip([start[()] for start in starts], 0, ends)
    return a[tuple(map(slice, first, first + slice_sizes))]


def _constants(value: Any, dtype: Any) -> np.ndarray:
    """Entries that are known, as NumPy scalars."""
    value = np.asarray(value, dtype)
    entries = np.empty(value.size, object)
    entries[:] = list(value.flat)
    return entries.reshape(value.shape)


def _iota(*, dtype: Any, shape: tuple, dimension: int, **_: Any) -> np.ndarray:
    return _constants(np.indices(shape)[dimension], dtype)


_REARRANGEMENTS: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dynamic_slice": _dynamic_slice,
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a.transpose(dimensions).reshape(new_sizes) if dimensions else a.reshape(new_sizes)
    ),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])],
}
# Their results are their last operands.
_IDENTITIES = {"copy", "fence", "optimization_barrier", "pvary", "stop_gradient", "with_derivative"}
_CALLS = {"checkpoint", "closed_call", "custom_jvp_call", "eval_jaxpr", "jit"}
# Each with what NumPy makes of constants.
_ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "not": np.invert,
    "is_finite": np.isfinite,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    **dict.fromkeys("div sqrt rsqrt square integer_pow pow exp expm1 log log1p".split()),  # noqa: SIM905
    **dict.fromkeys("sin cos tan tanh atan2 logistic round floor sign select_n".split()),  # noqa: SIM905
    **dict.fromkeys("xor shift_left shift_right_logical".split()),  # noqa: SIM905
    **dict.fromkeys(("convert_element_type", "bitcast_convert_type")),
}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "eq", "ne"}
_NEUTRAL = {"add": 0, "mul": 1, "and": True, "or": False}
_ABSORBING = {"mul": 0, "and": False, "or": True}
_OPERATORS = {
    "add": lax.add,
    "mul": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "select_n": lax.select_n,
}


def _simplified(name: str, operands: tuple, dtype: Any) -> Any:
    """What the operation comes to if its constants settle that; otherwise None."""
    known = [not isinstance(a, Entry) for a in operands]
    if name == "select_n":
        same = all(a is operands[1] for a in operands[2:])
        return operands[1 + int(operands[0])] if known[0] else operands[1] if same else None
    if name == "convert_element_type":
        return dtype.type(operands[0]) if known[0] else None
    if all(known) and _ARITHMETIC[name]:
        with np.errstate(all="ignore"):
            return dtype.type(_ARITHMETIC[name](*operands))
    if name == "sub" and known[1] and operands[1] == 0:
        return operands[0]
    if name in _NEUTRAL and any(known) and (name in ("add", "mul") or dtype.kind == "b"):
        constant, other = operands if known[0] else operands[::-1]
        if constant == _NEUTRAL[name]:
            return other
        return constant if constant == _ABSORBING.get(name) else None
    return None


class Graph:
    """Entries in the order of their making. The same operation twice is one entry."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._made: dict[tuple, Entry] = {}

    def _new(self, dtype: Any, *definition: Any) -> Entry:
        self.entries.append(Entry(len(self.entries), dtype, *definition))
        return self.entries[-1]

    def inputs(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """An array of new inputs."""
        return np.array([self._new(dtype) for _ in range(math.prod(shape))], object).reshape(shape)

    def _elementwise(self, name: str, dtype: Any, *arrays: Any, equation: Any = None) -> Any:
        params = {} if name in _OPERATORS else equation.params
        apply = _OPERATORS.get(name) or functools.partial(equation.primitive.bind, **params)
        if name == "convert_element_type":
            apply, params = functools.partial(lax.convert_element_type, new_dtype=dtype), {}
        label = name, dtype, repr(params)

        def one(operands: tuple) -> Any:
            if name == "convert_element_type" and operands[0].dtype == dtype:
                return operands[0]
            if (simple := _simplified(name, operands, dtype)) is not None:
                return simple
            names = [str(a.number) if isinstance(a, Entry) else repr(a) for a in operands]
            key = (*label, *(sorted(names) if name in _COMMUTATIVE else names))
            return self._made.get(key) or self._made.setdefault(
                key, self._new(dtype, apply, operands)
            )

        arrays = np.broadcast_arrays(*arrays)
        result = np.empty(arrays[0].size, object)
        result[:] = list(map(one, zip(*(a.flat for a in arrays), strict=True)))
        return result.reshape(arrays[0].shape)

    def _reduce(self, name: str, dtype: Any, a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        a = np.moveaxis(a, axes, range(len(axes)))
        a = a.reshape(-1, *a.shape[len(axes) :])
        terms = (a[i, ...] for i in range(len(a)))
        return functools.reduce(functools.partial(self._elementwise, name, dtype), terms)

    def _dot(self, dtype: Any, a: np.ndarray, b: np.ndarray, numbers: tuple) -> np.ndarray:
        summed, paired = numbers
        shared = len(summed[0]) + len(paired[0])
        a, b = (
            np.moveaxis(x, [*s, *p], range(shared))
            for x, s, p in zip((a, b), summed, paired, strict=True)
        )
        left, right = (..., *[None] * (b.ndim - shared)), range(shared, a.ndim)
        terms = self._elementwise("mul", dtype, a[left], np.expand_dims(b, tuple(right)))
        return self._reduce("add", dtype, terms, range(len(summed[0])))

    def _equation(self, equation: Any, operands: list) -> Any:
        name, params = equation.primitive.name.removesuffix("_any"), equation.params
        dtype = equation.outvars[0].aval.dtype
        if name in _IDENTITIES:
            return (
                operands[-len(equation.outvars) :]
                if equation.primitive.multiple_results
                else operands[0]
            )
        if name in _REARRANGEMENTS:
            return _REARRANGEMENTS[name](*operands, **params)
        if name in _ARITHMETIC:
            return self._elementwise(name, dtype, *operands, equation=equation)
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if (operator := name.removeprefix("reduce_").replace("sum", "add")) in _OPERATORS:
            return self._reduce(operator, dtype, operands[0], params["axes"])
        if name == "dot_general":
            return self._dot(dtype, operands[0], operands[1], params["dimension_numbers"])
        raise Unsupported(f"it uses {name}")

    def run(self, program: Any, arguments: Sequence) -> list:
        """The results of a jaxpr."""
        jaxpr = getattr(program, "jaxpr", program)
        known = [_constants(a, a.dtype) for a in getattr(program, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *arguments], strict=True))

        def read(atom: Any) -> Any:
            return _constants(atom.val, atom.aval.dtype) if is_literal(atom) else values[atom]

        for equation in filter(lambda equation: equation.outvars, jaxpr.eqns):
            results = self._equation(equation, list(map(read, equation.invars)))
            results = results if equation.primitive.multiple_results else [results]
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))


def needed_for(results: Sequence, known: Container = ()) -> set[Entry]:
    """The entries that `results` are computed from, themselves included, as far back as `known`."""
    needed: set[Entry] = set()
    pending = list(results)
    while pending:
        if isinstance(entry := pending.pop(), Entry) and entry not in needed:
            needed.add(entry)
            pending += () if entry in known else entry.operands
    return needed


def evaluate(
    results: Sequence, read: Callable[[Entry], Any], shape: tuple, known: Container = ()
) -> list[jax.Array]:
    """`results` as arrays of `shape`, from the inputs and the `known` entries that `read` gives."""
    values: dict[Any, Any] = {}

    def value(entry: Any) -> Any:
        key = entry if isinstance(entry, Entry) else repr(entry)
        if key not in values:
            values[key] = jnp.full(shape, entry, entry.dtype)
        return values[key]

    for entry in sorted(needed_for(results, known), key=lambda entry: entry.number):
        given = entry.apply is None or entry in known
        own = read(entry) if given else entry.apply(*map(value, entry.operands))
        values[entry] = own if own.shape == shape else jnp.broadcast_to(own, shape)
    return list(map(value, results))


def by_entries(function: Callable[[jax.Array], jax.Array], array: jax.Array) -> jax.Array:
    """A test on small matrices, in a form that an accelerator fuses into one launch."""
    *leading, rows, columns, lanes = array.shape
    if not modes.may_be_accelerated() or max(rows, columns) > tuning.KERNEL_STATES:
        return function(array)
    with modes.entrywise(True):
        program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((rows, columns, 1), array.dtype))
    graph = Graph()
    inputs = graph.inputs((rows, columns, 1), array.dtype)
    (result,) = graph.run(program, [inputs])
    array = lax.stop_gradient(array)
    given = {entry: array[..., i, j, :] for (i, j, _), entry in np.ndenumerate(inputs)}
    values = evaluate(list(result.flat), given.__getitem__, (*leading, lanes))
    return jnp.stack(values, -2).reshape(*leading, *result.shape[:2], lanes)
