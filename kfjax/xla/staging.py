"""Users' functions as data: what they compute now, and the arrays that they close over.

`jit` knows a function by its identity. It would miss a variable that has changed, and compile again
for a new function that does the same. So a function is traced at every call, which is cheap, and
the compiled program is found by the trace.
"""

import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.xla.extensions import is_literal

# Derivative rules are new objects at each trace, so they are known by where they were written.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"}
_described: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _describe_value(value: Any, callables: list) -> str:
    if hasattr(value, "eqns"):
        inner = getattr(value, "jaxpr", value)
        text, own = _described.get(inner) or _described.setdefault(inner, _describe_jaxpr(inner))
        callables.extend(own)
        return text + _describe_value(list(getattr(value, "consts", ())), callables)
    if isinstance(value, tuple | list):
        return "".join(f"({_describe_value(item, callables)})" for item in value)
    if isinstance(value, jax.core.Tracer):
        callables.append(id(value))
    elif hasattr(value, "__array__"):
        return digest_of(value)
    elif callable(value) and isinstance(value, Hashable):
        callables.append(value)
    return re.sub(r"0x[0-9a-f]+", "", repr(value))


def _describe_jaxpr(jaxpr: Any) -> tuple[str, tuple]:
    """A jaxpr's digest, which holds between processes; and its callbacks, which have none."""
    numbers: dict[Any, int] = {}
    callables: list = []

    def label(atom: Any) -> Any:
        return digest_of(atom.val) if is_literal(atom) else numbers.setdefault(atom, len(numbers))

    def atoms(*each: Any) -> str:
        return " ".join(f"{label(atom)}{atom.aval}" for atom in each)

    lines = [atoms(*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        lines += [equation.primitive.name, atoms(*equation.invars, *equation.outvars)]
        for name, value in sorted(equation.params.items()):
            if name in _RULES:
                lines.append(getattr(getattr(value, "debug_info", None), "func_name", ""))
            elif name != "name":
                lines.append(_describe_value(value, callables))
    lines.append(atoms(*jaxpr.outvars))
    return hashlib.sha256("\n".join(lines).encode()).hexdigest(), tuple(callables)


def digest_of(array: Any) -> str:
    """Of an array's type, shape and bytes."""
    if jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).hexdigest()


@dataclasses.dataclass(frozen=True)
class _Program:
    digest: str
    callables: tuple
    inputs: Any  # the trees of arguments and results
    outputs: Any
    jaxpr: Any = dataclasses.field(compare=False)


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["constants"], meta_fields=["program"]
)
@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """A traced function, which is a pytree of the arrays that it read."""

    constants: list
    program: _Program

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Evaluate it, on arguments of the shapes that it was traced with."""
        jaxpr, leaves = self.program.jaxpr, self.program.inputs.flatten_up_to((arguments, keywords))
        leaves = [
            jnp.asarray(a, var.aval.dtype) if a.dtype != var.aval.dtype else a
            for a, var in zip(leaves, jaxpr.invars, strict=True)
        ]
        return self.program.outputs.unflatten(jax.core.eval_jaxpr(jaxpr, self.constants, *leaves))

    @property
    def keywords(self) -> tuple[str, ...]:
        """The names of the arguments that it takes by name."""
        return tuple(self.program.inputs.children()[1].node_data()[1])

    def reads_first_argument(self) -> bool:
        """Whether anything is computed from it."""
        jaxpr = self.program.jaxpr
        read = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
        return any(atom is jaxpr.invars[0] for atom in read)

    def digest(self) -> str:
        """Of the program and of the values that it read, in one version of JAX."""
        values = (
            str(a.aval) if isinstance(a, jax.core.Tracer) else digest_of(a) for a in self.constants
        )
        return hashlib.sha256("".join([self.program.digest, *values]).encode()).hexdigest()


def stage(function: Callable, *arguments: Any, **keywords: Any) -> Staged:
    """Trace `function` now, for arguments of these shapes and types."""
    fresh = lambda arguments, keywords: function(*arguments, **keywords)  # noqa: E731
    closed, shapes = jax.make_jaxpr(fresh, return_shape=True)(arguments, keywords)
    trees = jax.tree.structure((arguments, keywords)), jax.tree.structure(shapes)
    constants = [a if isinstance(a, jax.Array) else np.array(a) for a in closed.consts]
    return Staged(constants, _Program(*_describe_jaxpr(closed.jaxpr), *trees, closed.jaxpr))


class Unrepeatable(ValueError):
    """A function gave two different traces."""


def stage_pure(name: str, function: Callable, *arguments: Any, **keywords: Any) -> Staged:
    """`stage`, for a function that must trace the same way twice."""
    first, second = (stage(function, *arguments, **keywords) for _ in range(2))
    if first.digest() != second.digest():
        raise Unrepeatable(
            f"{name} gives other numbers each time, as NumPy's random draws do, and compiling it "
            "would freeze one of them. Draw with jax.random, or draw outside it."
        )
    return first


@jax.jit
def run_staged(function: Staged, *arguments: Any) -> Any:
    """`function(*arguments)`, compiled once for all functions with its trace."""
    return function(*arguments)
