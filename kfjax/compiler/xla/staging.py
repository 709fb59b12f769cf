"""Users' functions as data: what they compute now, and the arrays that they close over.

`jit` knows a function by its identity. It would miss a variable that has changed, and compile again
for a new function that does the same. So a function is traced at every call, which is cheap, and
the compiled program is found by the trace.
"""

import contextvars
import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.digests import describe_jaxpr, digest_of
from kfjax.compiler.xla.extensions import equations_named, is_literal, pieces
from kfjax.compiler.xla.types import Atom, Jaxpr, PyTree, PyTreeFunction

_lifted: contextvars.ContextVar[type | None] = contextvars.ContextVar("lifted", default=None)


@dataclasses.dataclass(frozen=True)
class _Program:
    digest: str
    objects: tuple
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

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> Any:
        """Evaluate the function, on arguments of the shapes that it was traced with."""
        jaxpr, leaves = self.program.jaxpr, self.program.inputs.flatten_up_to((arguments, keywords))
        leaves = [
            jnp.asarray(a, var.aval.dtype) if a.dtype != var.aval.dtype else a
            for a, var in zip(leaves, jaxpr.invars, strict=False)
        ]
        arrays, numbers = self.constants[: (count := len(jaxpr.constvars))], self.constants[count:]
        return self.program.outputs.unflatten(jax.core.eval_jaxpr(jaxpr, arrays, *leaves, *numbers))

    @property
    def keywords(self) -> tuple[str, ...]:
        """The names of the arguments that the function takes by name."""
        return tuple(self.program.inputs.children()[1].node_data()[1])

    @property
    def calls_back(self) -> bool:
        """Whether the function has a callback or a rule in Python, which reads variables later."""
        meshes = jax.sharding.Mesh | jax.sharding.AbstractMesh  # which any inner `jit` holds
        if any(callable(a) and not isinstance(a, meshes) for a in self.program.objects):
            return True
        rules = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
        return any(next(equations_named(name, self.program.jaxpr), None) for name in rules)

    def reads_first_argument(self) -> bool:
        jaxpr = self.program.jaxpr
        read = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
        return any(atom is jaxpr.invars[0] for atom in read)

    def digest(self) -> str:
        """A digest of the program and of the values that it read, in one version of JAX."""
        values = (
            str(a.aval) if isinstance(a, jax.core.Tracer) else digest_of(a) for a in self.constants
        )
        return hashlib.sha256("".join([self.program.digest, *values]).encode()).hexdigest()


def _with_numbers_as_arguments(jaxpr: Jaxpr, kind: type) -> tuple[Any, list]:
    """`jaxpr`, with an argument for each number of this `kind` in its own equations; and those."""
    numbers = {}

    def lift(atom: Atom) -> Any:
        if not (is_literal(atom) and jnp.issubdtype(atom.aval.dtype, kind)):
            return atom
        numbers[variable := pieces.Var(atom.aval)] = np.array(atom.val, atom.aval.dtype)
        return variable

    equations = [each.replace(invars=list(map(lift, each.invars))) for each in jaxpr.eqns]
    lifted = jaxpr.replace(invars=[*jaxpr.invars, *numbers], eqns=equations)
    return lifted, list(numbers.values())


def _stage(
    function: PyTreeFunction,
    arguments: tuple[PyTree, ...],
    keywords: dict[str, PyTree],
    lifted: type | None,
) -> Staged:
    fresh = lambda arguments, keywords: function(*arguments, **keywords)  # noqa: E731
    closed, shapes = jax.make_jaxpr(fresh, return_shape=True)(arguments, keywords)
    trees = jax.tree.structure((arguments, keywords)), jax.tree.structure(shapes)
    constants = [a if isinstance(a, jax.Array) else np.array(a) for a in closed.consts]
    jaxpr, numbers = closed.jaxpr, list[Any]()
    if lifted and pieces.Var:
        jaxpr, numbers = _with_numbers_as_arguments(jaxpr, lifted)
    return Staged(constants + numbers, _Program(*describe_jaxpr(jaxpr), *trees, jaxpr))


def stage(function: PyTreeFunction, *arguments: PyTree, **keywords: PyTree) -> Staged:
    """Trace `function` now, for arguments of these shapes and types."""
    return _stage(function, arguments, keywords, _lifted.get())


def stage_live(function: PyTreeFunction, *arguments: PyTree, **keywords: PyTree) -> Staged:
    """`stage`, with plain numbers as data too, such as a dt that is new at each step.

    A whole call keeps them in its program, where XLA can simplify with them.
    """
    return _stage(function, arguments, keywords, np.number)


def stage_floats(function: PyTreeFunction, *arguments: PyTree, **keywords: PyTree) -> Staged:
    """`stage_live` for floats alone, which differ between a sweep's cells as indices seldom do.

    So it is for what `function` stages in turn, such as the f and h of a model that it builds.
    """
    token = _lifted.set(np.floating)
    try:
        return stage(function, *arguments, **keywords)
    finally:
        _lifted.reset(token)


class Unrepeatable(ValueError):
    """A function gave two different traces."""


def stage_pure(
    name: str, function: PyTreeFunction, *arguments: PyTree, **keywords: PyTree
) -> Staged:
    """`stage`, for a function that must trace the same way twice."""
    return repeatable(name, stage, function, *arguments, **keywords)


def repeatable(
    name: str, tracer: Callable[..., Staged], /, *arguments: PyTree, **keywords: PyTree
) -> Staged:
    """`stage_pure`, with any `tracer` in place of `stage`."""
    first, second = (tracer(*arguments, **keywords) for _ in range(2))
    if first.digest() != second.digest():
        raise Unrepeatable(
            f"{name} gives other numbers each time, as NumPy's random draws do, and compiling it "
            "would freeze one of them. Draw with jax.random, or draw outside it."
        )
    return first


@jax.jit
def run_staged(function: Staged, *arguments: PyTree) -> Any:
    """`function(*arguments)`, compiled once for all functions with its trace."""
    return function(*arguments)
