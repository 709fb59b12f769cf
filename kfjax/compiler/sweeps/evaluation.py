"""Entries as JAX's operations on arrays of runs, for Pallas and for the scan over them."""

from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kfjax.compiler.entries import arrays, graph, interpreter
from kfjax.compiler.entries.arrays import EntryArray
from kfjax.compiler.entries.definitions import DEFINITIONS
from kfjax.compiler.entries.graph import BOOL, Entry, Unsupported, where
from kfjax.compiler.entries.recursion import LoopGraph
from kfjax.compiler.entries.special import SPECIAL
from kfjax.compiler.xla.extensions import without_constants
from kfjax.compiler.xla.integers import high_word_by_halves
from kfjax.compiler.xla.types import Jaxpr, Shaped

_SAME_NAMES = """
    abs add atan2 ceil cos div eq exp floor is_finite le log log1p logistic lt max min mul ne neg
    pow rem shift_left shift_right_arithmetic shift_right_logical sin sqrt sub tan tanh
""".split()  # noqa: SIM905
_OPERATIONS: dict[str, Callable] = {
    **{name: getattr(lax, name) for name in _SAME_NAMES},
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "not", "or", "xor")},
    "bitcast": lax.bitcast_convert_type,
    "convert": lax.convert_element_type,
    "select": lax.select,
}


def _nearest_even(x: Entry) -> Entry:
    low = x.apply("floor")
    odd = (low * 0.5).apply("ne", (low * 0.5).apply("floor"))
    return where((x - low > 0.5) | ((x - low >= 0.5) & odd), low + 1, low)


def _on_flags(op: str) -> Callable[[Entry, Entry], Entry | None]:
    return lambda a, b: a.apply(op, b) if a.dtype == BOOL else None


# What Pallas cannot lower for a TPU.
_DEFINITIONS: dict[str, Callable] = {
    **{op: DEFINITIONS[op] for op in (*SPECIAL, "expm1", "sign") if op not in _OPERATIONS},
    "max": _on_flags("or"),
    "min": _on_flags("and"),
    "mulhi": high_word_by_halves,
    "rint": _nearest_even,
}


def in_entries(program: Jaxpr) -> tuple[list[list[Entry]], list[list[Entry]]]:
    """The entries of each argument of a jaxpr, and of each result."""
    made = LoopGraph(_DEFINITIONS)

    def given(i: int, aval: Shaped) -> EntryArray:
        inputs = (made.make("input", aval.dtype, (), (i, j)) for j in range(aval.size))
        return EntryArray(arrays.objects(inputs, aval.shape))

    variables = without_constants(program).invars
    arguments = [given(i, variable.aval) for i, variable in enumerate(variables)]
    results = interpreter.run(made, program, arguments)
    return [list(a.entries.flat) for a in arguments], [list(a.entries.flat) for a in results]


def needed_for(results: Sequence[Entry], known: Container[Entry] = ()) -> set[Entry]:
    """The entries that `results` are computed from, themselves included, as far back as `known`."""
    found = graph.needed_for(filter(None, results), lambda e: () if e in known else e.operands)
    return {entry for entry in found if entry.value is None}


def check_operations(entries: set[Entry]) -> None:
    """Raise `Unsupported` unless `evaluate` can compute them all."""
    if lacking := {entry.op for entry in entries} - {"input", *_OPERATIONS}:
        raise Unsupported(f"it uses {min(lacking)}".replace("uses last", "holds a loop"))


def evaluate(
    results: Sequence[Entry],
    read: Callable[[Entry], Any],
    shape: tuple[int, ...],
    known: Container[Entry] = (),
) -> list[jax.Array]:
    """`results` as arrays of `shape`, from the inputs and the `known` entries that `read` gives."""
    values: dict[Entry, Any] = {}
    canonical = jax.dtypes.canonicalize_dtype  # an index has 64 bits only if JAX allows that

    def value(entry: Entry) -> Any:
        if entry not in values:
            values[entry] = jnp.full(shape, entry.value, canonical(entry.dtype))
        return values[entry]

    for entry in sorted(needed_for(results, known), key=lambda entry: entry.number):
        if not entry.operands or entry in known:
            own = read(entry)
        else:
            types = [canonical(entry.dtype)] * (entry.op in ("bitcast", "convert"))
            own = _OPERATIONS[entry.op](*map(value, entry.operands), *types)
        values[entry] = own if own.shape == shape else jnp.broadcast_to(own, shape)
    return list(map(value, results))
