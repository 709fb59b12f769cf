"""Giving values that were computed without a derivative the right one, to any order.

`jax.custom_jvp` does this, but before 0.12 JAX forgets such rules inside a `scan` once it has
taken a gradient through it, so that a Hessian is wrong without any error. There a primitive of
our own, which it cannot forget, takes its place.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from kfjax.compiler.xla import extensions, versions
from kfjax.compiler.xla.types import PyTree, PyTreeFunction

# `rule(inputs, values, tangents of the inputs)` gives the tangents of the values.
Rule = Callable[[Any, Any, Any], Any]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_custom_jvp(rule: Rule, inputs: PyTree, values: PyTree) -> Any:
    return values


@_by_custom_jvp.defjvp
def _apply_rule(rule: Rule, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple:
    values = _by_custom_jvp(rule, *primals)
    return values, rule(primals[0], values, tangents[0])


def _select_values(*leaves: jax.Array, rule: Rule, trees: tuple) -> list:
    return list(leaves[trees[0].num_leaves :])


def _jvp(
    primals: Sequence[jax.Array], moved: dict[int, jax.Array], *, rule: Rule, trees: tuple
) -> tuple[list, list]:
    inputs, values = primals[: trees[0].num_leaves], _by_primitive(*primals, rule=rule, trees=trees)
    tangents = [moved[i] if i in moved else zero_from_primal(a) for i, a in enumerate(inputs)]
    changes = rule(*map(jax.tree.unflatten, (*trees, trees[0]), (inputs, values, tangents)))
    return values, jax.tree.leaves(changes)


def _batch(
    leaves: Sequence[jax.Array], axes: Sequence[int | None], *, rule: Rule, trees: tuple
) -> tuple[list, list]:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    front = [lax.broadcast(a, (size,)) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs]
    values = _by_primitive(*front, rule=jax.vmap(rule), trees=trees)
    return values, [0] * len(values)


_by_primitive: Any = extensions.define(
    "with_derivative",
    evaluate=_select_values,
    result_types=_select_values,
    lowerings={None: lambda _, *leaves, **params: _select_values(*leaves, **params)},
    jvp=_jvp,
    batch=_batch,
)


def with_derivative(rule: Rule, inputs: PyTree, values: PyTree) -> Any:
    """`values`, which `rule` differentiates. Compute them from `lax.stop_gradient(inputs)`."""
    if not (versions.FORGETS_CUSTOM_JVP and _by_primitive):
        return _by_custom_jvp(rule, inputs, values)
    trees = (jax.tree.structure(inputs), jax.tree.structure(values))
    leaves = _by_primitive(*jax.tree.leaves((inputs, values)), rule=rule, trees=trees)
    return jax.tree.unflatten(trees[1], leaves)


def moving_with(carry: PyTree, others: PyTree) -> Any:
    """`carry` as it is, but with a tangent whenever any of the `others` has one.

    JAX would else differentiate a scan's step twice: first to find out that the carry gets one.
    """
    floats = (a for a in jax.tree.leaves(others) if jnp.issubdtype(a.dtype, jnp.floating))
    unused = sum(a[(0,) * a.ndim] for a in floats if 0 not in a.shape)
    return jax.tree.map(lambda a: jnp.where(True, a, jnp.asarray(unused, a.dtype)), carry)


def nonzero_tangents(tangents: Sequence[PyTree]) -> dict[int, Any]:
    """The tangents that are not symbolic zeros, by index."""
    return {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}


def partial_jvp(
    function: PyTreeFunction, primals: Sequence[jax.Array], moved: dict[int, Any]
) -> tuple:
    """`jax.jvp` of `function(*primals)`, in those arguments that have a tangent in `moved`."""

    def of_moved(changed: dict[int, jax.Array]) -> Any:
        return function(*(changed.get(i, a) for i, a in enumerate(primals)))

    return jax.jvp(of_moved, ({i: primals[i] for i in moved},), (moved,))


def opaque_call(function: PyTreeFunction, *arguments: PyTree) -> Any:
    """`function(*arguments)`, for use in a derivative's rule.

    JAX splits a rule into what is known and what is linear, and goes through every loop to do so.
    It passes over a call like this one, whose arguments are all known.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: jax.Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    whole = jax.custom_jvp(flat)
    whole.defjvp(lambda x, dx: partial_jvp(flat, x, nonzero_tangents(dx)), symbolic_zeros=True)
    return whole(*leaves)
