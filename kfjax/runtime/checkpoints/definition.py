"""A digest of all that defines some work, which is the same in any process.

It walks whatever it is given, so a new field of a model, static or not, needs no entry here.
"""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import types
from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.digests import digest_of
from kfjax.compiler.xla.staging import Staged

_LIBRARIES = "jax", "kfjax", "numpy", "scipy"  # whose functions are known by their names
_DEEPEST = 3  # of the functions that a function calls, and so on


def _is_described_whole(node: object) -> bool:
    return isinstance(node, Staged | functools.partial)


def _describe_structure(structure: Any, depth: int) -> str:
    """The type of each node of a pytree, with its static fields."""
    children = [_describe_structure(child, depth) for child in structure.children()]
    return f"{_describe(list(structure.node_data() or ()), depth)}{children}"


def _describe_function(function: types.FunctionType, depth: int) -> str:
    """Describe a function that has not been traced by its code and the values that it reads."""
    if str(function.__module__).partition(".")[0] in _LIBRARIES or depth > _DEEPEST:
        return function.__qualname__
    variables = inspect.getclosurevars(function)
    named = sorted({**variables.nonlocals, **variables.globals}.items())
    # A list or a dict may be the function's log of its own calls.
    read = [value for _, value in named if not isinstance(value, list | dict)]
    defaults = function.__defaults__, function.__kwdefaults__
    return _describe([function.__code__, defaults, read], depth + 1)


def _describe_object(value: Any, depth: int) -> str:
    """Describe an instance of any other class. One that a function only reads may be its log."""
    kind = type(value)
    if dataclasses.is_dataclass(value) and (not depth or kind.__dataclass_params__.frozen):
        fields = [
            getattr(value, field.name) for field in dataclasses.fields(value) if field.compare
        ]
        return kind.__qualname__ + _describe(fields, depth)
    if callable(value) and depth <= _DEEPEST:
        state = getattr(getattr(value, "__self__", value), "__dict__", None)
        return _describe([getattr(value, "__func__", kind.__call__), state], depth + 1)
    if depth:
        return kind.__qualname__
    if " at 0x" not in (text := repr(value)):
        return text
    return kind.__qualname__ + _describe(value.__getstate__(), depth + 1)


def _describe(value: Any, depth: int = 0) -> str:
    """`depth` counts the functions through which `value` was reached."""
    if value is None or isinstance(value, numbers.Number | str | bytes | np.dtype):
        return repr(value)
    if isinstance(value, Staged):
        return value.digest()
    if isinstance(value, type):
        return value.__qualname__
    if type(value) in (tuple, list):
        return f"({', '.join(_describe(item, depth) for item in value)})"
    if isinstance(value, dict):  # whose keys JAX may be unable to sort
        return _describe(frozenset(_describe(item, depth) for item in value.items()))
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(_describe(item, depth) for item in value))}}}"
    if isinstance(value, types.CodeType):
        return _describe([value.co_code, value.co_names, value.co_consts], depth)
    if isinstance(value, types.FunctionType):
        return _describe_function(value, depth)
    if isinstance(value, functools.partial):
        return _describe([value.func, value.args, value.keywords], depth + 1)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe_structure(value, depth)
    if not jax.tree_util.all_leaves([value]):
        return _describe(jax.tree.flatten(value, _is_described_whole), depth)
    if hasattr(value, "__array__"):
        if isinstance(value, jax.Array) or not np.asarray(value).dtype.hasobject:
            return digest_of(value)
        return _describe(np.asarray(value).tolist(), depth)  # whose bytes are addresses
    return _describe_object(value, depth)


def digest_of_definition(*parts: object) -> str:
    """A digest of arrays, functions and static fields at any depth, under one `toolchain`."""
    return hashlib.sha256(_describe(parts).encode()).hexdigest()


def digests_of_options(model: Any) -> dict[str, str]:
    """A digest of each static field that a user gives to a model. These hold in any release."""
    static = (field.name for field in dataclasses.fields(model) if field.metadata.get("static"))
    given = {name: getattr(model, name) for name in static if not name.startswith("_")}
    return {name: digest_of_definition(a)[:16] for name, a in given.items() if not callable(a)}


def differing_options(saved: dict[str, Any], header: dict[str, Any]) -> list[str]:
    """The names of the options that two headers of checkpoints both record, with other digests."""
    earlier = saved.get("options", {})
    return [
        name for name, digest in header["options"].items() if earlier.get(name, digest) != digest
    ]
