"""Keeping one run's failure out of the other runs' gradient."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla.derivatives import nonzero_tangents, partial_jvp
from kfjax.compiler.xla.failures import nan_if_used
from kfjax.core.records import amend, stored
from kfjax.core.types import PyTree
from kfjax.data.axes import PerRun, is_marked, with_marks_of
from kfjax.runtime.calls import Output
from kfjax.runtime.chunks import Operands


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _failed(result: Any) -> Array:
    finite = jnp.isfinite(result.mean).all((-2, -1)) if hasattr(result, "mean") else True
    return ~(finite & jnp.isfinite(getattr(result, "log_likelihood", 0)))


def _repair(operands: Operands, failed: Array) -> Operands:
    """Finite data, and a healthy run's numbers in place of each failed one's."""

    def replace(field: Any) -> Any:
        if not isinstance(field, PerRun) or not _is_float(field.value):
            return field
        bad = lax.expand_dims(failed, range(1, field.value.ndim))
        first = ~bad & (jnp.cumsum(~bad, 0) == 1)
        healthy = lax.stop_gradient(jnp.where(first, field.value, 0).sum(0, keepdims=True))
        return with_marks_of(field, jnp.where(bad, healthy, field.value))

    model, series, *others = jax.tree.map(replace, operands, is_leaf=is_marked)
    y = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), series.y)
    return model, amend(series, y=y), *others


def isolating_failures(estimator: Callable[..., Any]) -> Callable[..., Any]:
    """`estimator(model, series, ...)`, differentiated on repaired data where a run has failed.

    A failed run's own derivative is NaN. Left alone, its zero cotangent would meet that NaN and
    spoil whatever the runs share.
    """
    isolated: Any = jax.custom_jvp(estimator)

    def rule(operands: Operands, tangents: Operands) -> tuple[Any, Any]:
        result = isolated(*operands)
        failed = _failed(result)
        primals, structure = jax.tree.flatten(operands)

        def repaired(*leaves: Array) -> Any:
            return estimator(*_repair(jax.tree.unflatten(structure, leaves), failed))

        def mark(output: Output, tangents: PyTree) -> PyTree:
            """Covariances do not depend on the data, so a failure leaves theirs as they are."""
            arrays, outline = jax.tree.flatten(tangents)
            return jax.tree.unflatten(
                outline,
                [
                    nan_if_used(a, lax.expand_dims(failed, range(failed.ndim, a.ndim)))
                    if _is_float(a) and axes[0] == "runs"
                    else a
                    for a, axes in zip(arrays, itertools.cycle(output.axes))
                ],
            )

        change = partial_jvp(repaired, primals, nonzero_tangents(jax.tree.leaves(tangents)))[1]
        fields = {name: mark(out, stored(change, name)) for name, out in result._outputs.items()}
        return result, amend(change, **fields)

    isolated.defjvp(rule, symbolic_zeros=True)
    return isolated
