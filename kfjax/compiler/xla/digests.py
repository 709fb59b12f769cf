"""Telling whether two traces are the same computation, to any derivative.

A custom rule is Python that JAX runs only when it differentiates or maps the call, so it is no part
of the trace. It is traced here, and known by that. What cannot be known equals nothing else.
"""

import hashlib
import os
import re
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.extensions import is_literal, pieces, without_constants
from kfjax.compiler.xla.types import Atom, Equation, Jaxpr, PyTree

_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"}
_HIGHEST_ORDER = 4  # of rules within rules; the Hessian of an extended filter takes three
PACKAGE_FOLDER = str(Path(__file__).parents[2]) + os.sep
_ADDRESS = re.compile(r"0x[0-9a-f]+")
_described: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def digest_of(array: Any) -> str:
    """A digest of an array's type, shape and bytes."""
    if jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).hexdigest()


def _describe_value(value: Any, objects: list[object], rules: tuple[object, ...]) -> str:
    if hasattr(value, "eqns"):
        inner = without_constants(value)
        if rules:
            text, own = describe_jaxpr(inner, rules)
        else:
            text, own = _described.get(inner) or _described.setdefault(inner, describe_jaxpr(inner))
        objects.extend(own)
        return text + _describe_value(list(getattr(value, "consts", ())), objects, rules)
    if isinstance(value, tuple | list | dict):
        items = value.items() if isinstance(value, dict) else value
        return "".join(f"({_describe_value(item, objects, rules)})" for item in items)
    if isinstance(value, jax.core.Tracer):
        objects.append(id(value))
    elif hasattr(value, "__array__"):
        return digest_of(value)
    elif callable(value) or _ADDRESS.search(repr(value)):
        objects.append(value if isinstance(value, Hashable) else object())
    return _ADDRESS.sub("", repr(value))


def _using_its_rule(jaxpr: Jaxpr, equation: Equation) -> Callable:
    """A function of the equation's operands that makes JAX run its rule."""
    operands, results = (
        [pieces.Var(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars)
    )
    alone = equation.replace(invars=operands, outvars=results)
    jaxpr = jaxpr.replace(constvars=[], invars=operands, outvars=results, eqns=[alone])

    def use(*values: PyTree) -> Any:
        first = equation.params.get("num_consts", 0)
        moving = {i: a for i, a in enumerate(values) if i >= first and _is_float(a)}

        def call(moved: dict[int, jax.Array]) -> list:
            found = jax.core.eval_jaxpr(jaxpr, (), *(moved.get(i, a) for i, a in enumerate(values)))
            return list(filter(_is_float, found))

        if "rule" in equation.params:
            return jax.vmap(call)({i: jnp.stack([a, a]) for i, a in enumerate(values)})
        if "bwd" in equation.params:
            found, pull_back = jax.vjp(call, moving)
            return pull_back(found)
        return jax.jvp(call, (moving,), (moving,))

    return use


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _describe_rule(
    jaxpr: Jaxpr, equation: Equation, call: str, objects: list[object], rules: tuple[object, ...]
) -> str:
    """Describe the derivative rule of an equation, which is `call`, inside these other `rules`."""
    written = (
        getattr(value, "debug_info", None) for value in map(equation.params.get, sorted(_RULES))
    )
    sources = [info.func_src_info for info in written if info]
    # kfjax's own rules follow from the calls that they belong to.
    own = equation.primitive.name == "with_derivative" or (
        sources and all(PACKAGE_FOLDER in source for source in sources)
    )
    key = call, *sources
    if own or key in rules or len(rules) == _HIGHEST_ORDER:
        return ""
    try:
        blanks = (
            jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype, weak_type=a.aval.weak_type)
            for a in equation.invars
        )
        traced = jax.make_jaxpr(_using_its_rule(jaxpr, equation))(*blanks)
    except Exception:  # it may well work where it is really used
        objects.append(object())
        return ""
    return _describe_value(traced, objects, (*rules, key))


def describe_jaxpr(jaxpr: Jaxpr, rules: tuple[object, ...] = ()) -> tuple[str, tuple]:
    """A jaxpr's digest, which holds between processes; and what has none, such as callbacks."""
    numbers: dict[Any, int] = {}
    objects: list = []

    def label(atom: Atom) -> Any:
        return digest_of(atom.val) if is_literal(atom) else numbers.setdefault(atom, len(numbers))

    def atoms(*each: Atom) -> str:
        return " ".join(f"{label(atom)}{atom.aval}" for atom in each)

    lines = [atoms(*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        params = (
            item for item in sorted(equation.params.items()) if item[0] not in {*_RULES, "name"}
        )
        call = "".join(_describe_value(value, objects, rules) + "\n" for _, value in params)
        lines += [equation.primitive.name, atoms(*equation.invars, *equation.outvars), call]
        if not _RULES.isdisjoint(equation.params):
            lines.append(_describe_rule(jaxpr, equation, call, objects, rules))
    lines.append(atoms(*jaxpr.outvars))
    return hashlib.sha256("\n".join(lines).encode()).hexdigest(), tuple(objects)
