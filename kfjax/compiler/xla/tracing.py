"""Telling values that can be inspected from those that JAX is tracing."""

import jax


def is_traced(*trees: object) -> bool:
    """Whether any leaf of these pytrees is a tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
