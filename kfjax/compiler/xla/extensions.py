"""All contact with the parts of JAX that are meant for extending it, and that may change.

If one is missing, `define` makes no primitives, and their callers use plain JAX instead.
"""

import functools
import importlib
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from kfjax.compiler.xla.types import Atom, Equation, Jaxpr, PyTree, PyTreeFunction

PIECES = {
    "jax.extend.core": ("Primitive", "Var", "get_opaque_trace_state"),
    "jax.extend.random": ("define_prng_impl",),
    "jax.experimental.xla_metadata": ("set_xla_metadata",),
    "jax.interpreters.ad": ("Zero", "primitive_jvps", "primitive_transposes"),
    "jax.interpreters.batching": ("fancy_primitive_batchers",),
    "jax.interpreters.mlir": ("lower_fun", "register_lowering"),
    "jax.interpreters.partial_eval": ("dce_jaxpr", "dce_rules"),
}


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


pieces = types.SimpleNamespace(**{n: _find(home, n) for home in PIECES for n in PIECES[home]})
MISSING = [name for name, piece in vars(pieces).items() if piece is None]
if MISSING:
    warnings.warn(
        f"JAX {jax.__version__} lacks {', '.join(MISSING)}, so kfjax runs the plain scan, which is "
        "slower. Upgrade kfjax, or install an earlier JAX.",
        stacklevel=2,
    )

with jax.core.eval_context():
    _EVALUATING = pieces.get_opaque_trace_state and pieces.get_opaque_trace_state()


def inside_transformation() -> bool:
    """Whether JAX is tracing, even if the arrays at hand are concrete. True if it cannot say."""
    return _EVALUATING is None or pieces.get_opaque_trace_state() != _EVALUATING


def cached(size: int) -> Callable[[Callable], Any]:
    """`functools.lru_cache`, for what `jax.clear_caches` is to clear too."""

    def decorate(function: PyTreeFunction) -> Any:
        cache = functools.lru_cache(size)(function)
        if register := _find("jax.extend.backend", "register_backend_cache"):
            register(cache, f"kfjax.{function.__name__}")
        return cache

    return decorate


def is_literal(atom: Atom) -> bool:
    """Whether an operand in a jaxpr is a constant, not a variable."""
    return hasattr(atom, "val")


def bind(equation: Equation, *operands: PyTree, **changed: object) -> list:
    """The results of an equation's primitive on these operands, with any `changed` parameters."""
    results = equation.primitive.bind(*operands, **{**equation.params, **changed})
    return list(results) if equation.primitive.multiple_results else [results]


def equations_in(jaxpr: Jaxpr, closed: str | None = None) -> Iterator[Equation]:
    """The equations of a jaxpr at any depth, but for those inside the primitive named `closed`."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name != closed:
            for inner in jax.tree.leaves(dict(equation.params)):
                yield from equations_in(inner, closed) if hasattr(inner, "eqns") else ()


def equations_named(name: str, jaxpr: Jaxpr) -> Iterator[Equation]:
    """The equations of the primitive with this name, at any depth."""
    return (each for each in equations_in(jaxpr, name) if each.primitive.name == name)


def without_constants(program: Jaxpr) -> Jaxpr:
    """The open jaxpr inside a closed one, or an open one as it is."""
    return getattr(program, "jaxpr", program)


def opened(closed: Jaxpr) -> tuple[Any, list]:
    """A jaxpr that takes the constants of a `closed` one ahead of its arguments; and those."""
    jaxpr = closed.jaxpr
    return with_arguments(jaxpr, [*jaxpr.constvars, *jaxpr.invars]), list(closed.consts)


def with_arguments(jaxpr: Jaxpr, variables: list[Atom]) -> Any:
    """`jaxpr`, taking these and closing over nothing."""
    unnamed = jaxpr.debug_info._replace(arg_names=None)
    return jaxpr.replace(constvars=[], invars=variables, debug_info=unnamed)


def prune(jaxpr: Jaxpr, wanted: Sequence[bool], keep_arguments: bool = False) -> tuple[Any, list]:
    """An open jaxpr with the `wanted` results alone; and which arguments it still takes."""
    return pieces.dce_jaxpr(jaxpr, list(wanted), instantiate=keep_arguments)


def zero_tangent(array: jax.Array) -> Any:
    """The symbol for a tangent that is zero."""
    return pieces.Zero(jax.typeof(array).to_tangent_aval())


def for_one_known_device(context: Any) -> bool:
    """Whether the program of a lowering `context` is neither exported nor spread over devices."""
    module = context.module_context
    spread = getattr(module.axis_context, "num_devices", 1) > 1
    return not (spread or module.lowering_parameters.for_export)


def define(
    name: str,
    *,
    evaluate: PyTreeFunction,
    result_types: PyTreeFunction,
    lowerings: dict[str | None, Callable],
    jvp: PyTreeFunction,
    batch: PyTreeFunction,
    transpose: PyTreeFunction | None = None,
    drop_unused: PyTreeFunction | None = None,
) -> Callable | None:
    """A primitive that returns a list of arrays, as a function; None if JAX lacks a piece.

    Every rule is also given the primitive's parameters, by name.

    Args:
        name: What jaxprs call it.
        evaluate: Computes it outside any program.
        result_types: The abstract results, from the abstract operands.
        lowerings: For each platform, and under None for all others, a function of the lowering's
            context and the operands that computes it with JAX.
        jvp: The results and their tangents, from the operands and the nonzero tangents by index.
        batch: The results and their mapped axes, from the operands and theirs.
        transpose: If it is linear: the operands' cotangents, from those of the results.
        drop_unused: Which operands are needed, and the smaller equation, from which results are
            wanted and the equation.
    """
    if MISSING:
        return None
    primitive = pieces.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(result_types)

    def lower(rule: PyTreeFunction, context: Any, /, *operands: PyTree, **params: Any) -> Any:
        return pieces.lower_fun(functools.partial(rule, context))(context, *operands, **params)

    def jvp_rule(primals: Sequence[jax.Array], tangents: Sequence[PyTree], **params: Any) -> tuple:
        moved = {i: t for i, t in enumerate(tangents) if not isinstance(t, pieces.Zero)}
        return jvp(primals, moved, **params)

    def batch_rule(
        _: object, operands: Sequence[jax.Array], axes: Sequence[int | None], **params: Any
    ) -> tuple:
        if any(axis is not None for axis in axes):
            return batch(operands, axes, **params)
        results = primitive.bind(*operands, **params)
        return results, [None] * len(results)

    for platform, rule in lowerings.items():
        pieces.register_lowering(primitive, functools.partial(lower, rule), platform)
    pieces.primitive_jvps[primitive] = jvp_rule
    pieces.fancy_primitive_batchers[primitive] = batch_rule
    if transpose:
        pieces.primitive_transposes[primitive] = transpose
    if drop_unused:  # from JAX 0.12 on, another argument comes before the equation
        pieces.dce_rules[primitive] = lambda wanted, *rest: drop_unused(wanted, rest[-1])
    return primitive.bind
