"""`lax`'s control flow, made to work inside a user's `shard_map`.

There a carry's type says which axes of the mesh it varies over, and must be the same on entry as
on exit. A start such as zeros varies over none, so it is marked as what the loop will make it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla.modes import entrywise, keeping_its_form
from kfjax.compiler.xla.sizes import Size, is_symbolic
from kfjax.compiler.xla.types import PyTree, PyTreeFunction

# Passes of a loop in a kernel that are traced one by one, and that may be written out later.
_MOST_TRACED, _MOST_WRITTEN_OUT = 6, 16


def _kept(loop: PyTreeFunction, *functions: PyTreeFunction) -> Callable:
    return keeping_its_form(functools.partial(functools.partial, loop), *functions)


def varying_axes(value: Array) -> frozenset:
    """The axes of the mesh that a value varies over, inside a `shard_map` that keeps track."""
    return jax.typeof(value).manual_axis_type.varying


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_like(tree: PyTree, other: PyTree) -> Any:
    """`tree`, marked as varying over every axis that the same leaf of `other` does."""

    def mark(a: Array, b: Array) -> Any:
        missing = tuple(varying_axes(b) - varying_axes(a))
        return lax.pcast(a, missing, to="varying") if missing else a

    return jax.tree.map(mark, tree, other) if _in_shard_map() else tree


def varying_alike(tree: PyTree) -> Any:
    """`tree`, with each leaf marked as varying over every axis that any does."""
    for leaf in jax.tree.leaves(tree) if _in_shard_map() else ():
        tree = varying_like(tree, jax.tree.map(lambda _, leaf=leaf: leaf, tree))
    return tree


def _steady(step: PyTreeFunction, carry: PyTree) -> Any:
    """`carry` at the type that `step` leads it to. The trial steps are dead code."""
    while _in_shard_map():
        before, carry = carry, varying_like(carry, step(carry))
        if jax.tree.map(varying_axes, before) == jax.tree.map(varying_axes, carry):
            break
    return carry


def scan(
    step: PyTreeFunction,
    carry: PyTree,
    rows: PyTree = None,
    length: Size = None,
    reverse: bool = False,
) -> Any:
    carry = _steady(lambda carry: step(carry, jax.tree.map(lambda a: a[0], rows))[0], carry)

    def typed(old: PyTree, row: PyTree) -> tuple:
        new, outputs = step(old, row)
        return varying_like(new, old), outputs

    if is_symbolic(length):  # then only a row can give it
        counted = (rows, jnp.arange(length))
        return _kept(lax.scan, lambda old, row: typed(old, row[0]))(carry, counted, None, reverse)
    return _kept(lax.scan, typed)(carry, rows, length, reverse)


def fori_loop(lower: int | Array, upper: int | Array, step: PyTreeFunction, carry: PyTree) -> Any:
    if entrywise.value and isinstance(lower, int) and isinstance(upper, int):
        if upper - lower <= _MOST_TRACED:
            return functools.reduce(lambda old, i: step(i, old), range(lower, upper), carry)
        indices = jnp.arange(lower, upper, dtype=jnp.int32)
        loop = _kept(lax.scan, lambda old, i: (step(i, old), None))
        return loop(carry, indices, unroll=len(indices) <= _MOST_WRITTEN_OUT)[0]
    carry = _steady(lambda carry: step(jnp.asarray(lower), carry), carry)
    return lax.fori_loop(lower, upper, lambda i, old: varying_like(step(i, old), old), carry)


def while_loop(unfinished: PyTreeFunction, step: PyTreeFunction, carry: PyTree) -> Any:
    """`lax.while_loop`. Each device stops by itself, so the carry varies as the test does."""

    def typed(old: PyTree) -> Any:
        new = step(old)
        return (
            varying_like(new, jax.tree.map(lambda _: unfinished(old), new))
            if _in_shard_map()
            else new
        )

    return lax.while_loop(
        unfinished, lambda old: varying_like(step(old), old), _steady(typed, carry)
    )


def cond(
    condition: Array, if_true: PyTreeFunction, if_false: PyTreeFunction, *operands: PyTree
) -> Any:
    if not _in_shard_map():
        return lax.cond(condition, if_true, if_false, *operands)
    # `vmap` would make them so, behind the back of the branches.
    operands = varying_like(operands, jax.tree.map(lambda _: condition, operands))
    like = varying_like(if_true(*operands), if_false(*operands))
    like = varying_like(like, jax.tree.map(lambda _: condition, like))
    branches = (lambda *a, f=f: varying_like(f(*a), like) for f in (if_true, if_false))
    return lax.cond(condition, *branches, *operands)
