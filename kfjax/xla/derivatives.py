"""Giving values that were computed without a derivative the right one, to any order.

`jax.custom_jvp` does this, but before 0.12 JAX forgets such rules inside a `scan` once it has
taken a gradient through it, so that a Hessian is wrong without any error. There a primitive of
our own, which it cannot forget, takes its place.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from kfjax.xla import versions

# `rule(inputs, values, tangents of the inputs)` gives the tangents of the values.
Rule = Callable[[Any, Any, Any], Any]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_custom_jvp(rule: Rule, inputs: Any, values: Any) -> Any:
    return values


@_by_custom_jvp.defjvp
def _apply_rule(rule: Rule, primals: tuple, tangents: tuple) -> tuple:
    values = _by_custom_jvp(rule, *primals)
    return values, rule(primals[0], values, tangents[0])


@functools.cache
def _primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("with_derivative")

    def select(*leaves: Any, rule: Rule, trees: tuple) -> list:
        return list(leaves[trees[0].num_leaves :])

    def jvp(primals: Any, tangents: Any, *, rule: Rule, trees: tuple) -> tuple[list, list]:
        count, values = trees[0].num_leaves, primitive.bind(*primals, rule=rule, trees=trees)
        parts = (primals[:count], values, map(ad.instantiate_zeros, tangents[:count]))
        changes = rule(*map(jax.tree.unflatten, (*trees, trees[0]), parts))
        return values, jax.tree.leaves(changes)

    def batch(leaves: Any, axes: Any, *, rule: Rule, trees: tuple) -> tuple[list, list]:
        pairs = list(zip(leaves, axes, strict=True))
        size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
        front = [
            lax.broadcast(a, (size,)) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs
        ]
        values = primitive.bind(*front, rule=jax.vmap(rule), trees=trees)
        return values, [0] * len(values)

    primitive.multiple_results = True
    primitive.def_impl(select)
    primitive.def_abstract_eval(select)
    mlir.register_lowering(primitive, lambda _, *leaves, **params: select(*leaves, **params))
    ad.primitive_jvps[primitive], batching.primitive_batchers[primitive] = jvp, batch
    return primitive


def with_derivative(rule: Rule, inputs: Any, values: Any) -> Any:
    """`values`, which `rule` differentiates. Compute them from `lax.stop_gradient(inputs)`."""
    if not versions.FORGETS_CUSTOM_JVP:
        return _by_custom_jvp(rule, inputs, values)
    trees = (jax.tree.structure(inputs), jax.tree.structure(values))
    leaves = _primitive().bind(*jax.tree.leaves((inputs, values)), rule=rule, trees=trees)
    return jax.tree.unflatten(trees[1], leaves)


def in_one_piece(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`, for use in a derivative's rule.

    JAX splits a rule into what is known and what is linear, and goes through every loop to do so.
    It passes over a call like this one, whose arguments are all known.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple, tangents: tuple) -> tuple:
        moved = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_moved(changed: dict) -> Any:
            return flat(*(changed.get(i, a) for i, a in enumerate(primals)))

        return jax.jvp(of_moved, ({i: primals[i] for i in moved},), (moved,))

    whole = jax.custom_jvp(flat)
    whole.defjvp(rule, symbolic_zeros=True)
    return whole(*leaves)
