"""A call's own numbers, followed through its trace to each kernel, for that kernel's check.

A user's function may be defined only near the states that the model really reaches. Only the start
of each long axis is followed. A number that cannot be followed is None, and the check draws it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from kfjax.compiler.each_run import launches_in
from kfjax.compiler.entries.interpreter import called_program
from kfjax.compiler.llvm.work import Work
from kfjax.compiler.xla import extensions, modes
from kfjax.compiler.xla.extensions import without_constants
from kfjax.compiler.xla.types import Atom, Equation, Jaxpr, PyTree, PyTreeFunction

_LONGEST = 69  # runs or steps


def _cut(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(min(size, _LONGEST) for size in shape)


def _is_concrete(value: Any) -> bool:
    plain = isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype)  # a key is not
    return plain and not isinstance(value, jax.core.Tracer)


def _start_of(value: Any) -> np.ndarray | None:
    if not _is_concrete(value):
        return None
    whole = _cut(shape := np.shape(value)) == shape
    return np.asarray(value if whole else value[tuple(map(slice, _cut(shape)))])


def _apply(equation: Equation, operands: list[np.ndarray | None], found: dict[Work, list]) -> list:
    """The results of one equation on cut operands. Those of a kernel are added to `found`."""
    name, params = equation.primitive.name, equation.params
    unknown = [None] * len(equation.outvars)
    if name == "for_each_run":
        pairs = zip(operands, params["launch"].per_run, strict=True)
        by_run = [a if a is None or per_run else a[None] for a, per_run in pairs]
        found.setdefault(params["launch"].work, by_run[: len(params["launch"].work.operands)])
        return unknown
    if (called := called_program(equation)) is not None:
        return _follow(called, operands, found)
    inner = [each for each in jax.tree.leaves(params) if hasattr(each, "eqns")]
    if holding := list(
        filter(launches_in, inner)
    ):  # a loop or a branch; it takes the last operands
        for body in holding:
            count = len(without_constants(body).invars)
            _follow(body, operands[len(operands) - count :], found)
        return unknown
    shapes = [atom.aval.shape for atom in (*equation.invars, *equation.outvars)]
    needs_whole = inner and any(shape != _cut(shape) for shape in shapes)
    if needs_whole or equation.effects or any(a is None for a in operands):
        return unknown
    cut_shapes = {key: _cut(params[key]) for key in ("shape", "new_sizes") if key in params}
    try:
        return extensions.bind(equation, *operands, **cut_shapes)
    except (TypeError, ValueError):  # it needs the whole of a long axis
        return unknown


def _follow(
    program: Jaxpr, arguments: Sequence[np.ndarray | None], found: dict[Work, list]
) -> list:
    """The results of a jaxpr on cut arguments."""
    jaxpr, values = without_constants(program), {}

    def write(variables: Sequence[Atom], given: Sequence[np.ndarray | None]) -> None:
        for variable, value in zip(variables, given, strict=True):
            fits = value is not None and np.shape(value) == _cut(variable.aval.shape)
            values[variable] = value if fits else None

    def read(atom: Atom) -> Any:
        return _start_of(atom.val) if extensions.is_literal(atom) else values[atom]

    constants = map(_start_of, getattr(program, "consts", ()))
    write([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments])
    for equation in jaxpr.eqns:
        write(equation.outvars, _apply(equation, list(map(read, equation.invars)), found))
    return list(map(read, jaxpr.outvars))


@extensions.cached(256)
def _offers(*_key: object) -> list[bool]:
    """Empty until numbers have been offered for this program and these types."""
    return []


def offer_examples(program: PyTreeFunction, /, *arguments: PyTree, **static: object) -> None:
    """Give the kernels of a jitted `program` the numbers of this call, if a GPU will check them."""
    if modes.kernel_mode.value != "auto" or modes.target() != "cuda":
        return
    leaves, tree = jax.tree.flatten(arguments)
    # Under `grad` with no `jit` around it, this gives back the numbers.
    leaves = [lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a for a in leaves]
    types = tuple((jax.typeof(leaf), _is_concrete(leaf)) for leaf in leaves)
    if offers := _offers(program, tree, types, *static.items()):
        return
    offers.append(True)
    closed = jax.make_jaxpr(functools.partial(program, **static))(*arguments)
    found: dict[Work, list] = {}
    if not launches_in(closed.jaxpr):
        return

    @jax.jit
    def operands_of_kernels(*starts: np.ndarray | None) -> list:
        _follow(closed, starts, found)
        return list(found.values())

    with jax.core.eval_context():
        starts = list(map(_start_of, leaves))
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            examples = jax.device_get(operands_of_kernels(*starts))
    for work, example in zip(found, examples, strict=True):
        if any(numbers is not None for numbers in example):
            work.example = functools.partial(list, example)
