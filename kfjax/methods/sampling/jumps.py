"""Telling whether a function jumps among the particles, which their derivatives would miss.

A derivative passes through each particle, and so does not see those that a change would carry
over an edge. Nothing here is computed unless a derivative is asked for.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.compiler.xla.extensions import equations_named
from kfjax.compiler.xla.failures import nan_if_used
from kfjax.models.spaces import VECTORS, Space

Values = TypeVar("Values")

_LINES, _PARTS, _ROUNDS = 32, 4, 6
_SMALLEST = 1e-3  # jump that counts, as a share of the function's range over the sample
_STEPPED = "lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"


def may_jump(function: Callable[[Array], Array], sample: Array) -> bool:
    """Whether the trace of a function of columns compares or rounds numbers of each column."""
    jaxpr = jax.make_jaxpr(function)(sample).jaxpr
    casts = equations_named("convert_element_type", jaxpr)
    suspects = [call for call in casts if call.outvars[0].aval.dtype.kind in "iu"]
    suspects += [call for name in _STEPPED for call in equations_named(name, jaxpr)]
    return any(sample.shape[1] in call.outvars[0].aval.shape for call in suspects)


def has_a_jump(function: Callable[[Array], Array], sample: Array, space: Space = VECTORS) -> Array:
    """Whether a function of columns with values in `space` jumps on lines between members.

    Each line is cut into parts, of which the one that changes least like the others is cut again.
    How much it stands out shrinks with its length, unless it holds a jump.
    """
    sample = lax.stop_gradient(sample)
    values = lax.stop_gradient(function(sample))
    ranges = jnp.ptp(values, 1)
    rounding = 100 * jnp.finfo(values.dtype).eps * jnp.abs(values).max(1)
    least = jnp.maximum(_SMALLEST * ranges, rounding)[:, None, None]
    shares = np.linspace(0, 1, _PARTS + 1, dtype=sample.dtype)[None, :, None]

    def narrow(line: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        start, span = line
        points = start[:, None] + shares * span[:, None]
        along = lax.stop_gradient(function(points.reshape(len(start), -1)))
        along = along.reshape(-1, *points.shape[1:])
        changes = space.minus(along[:, 1:], along[:, :-1], 0)
        odd = jnp.abs(changes - changes.mean(1, keepdims=True))
        odd = jnp.where(odd > least, odd / least, 0).max(0)
        span = span / _PARTS
        return (start + odd.argmax(0)[None].astype(span.dtype) * span, span), odd.max(0)

    highest, lowest = (sample[:, place, None] for place in (values[0].argmax(), values[0].argmin()))
    starts = jnp.concatenate([lowest, sample[:, : _LINES - 1]], 1)
    odd = loops.scan(narrow, (starts, highest - starts), length=_ROUNDS)[1]
    return ((odd[-1] > 0) & (odd[-1] > odd[-2] / 2)).any()


def _unknown_if_jumped(
    inputs: tuple[Values, Array, Array], _: Values, changes: tuple[Values, Array, Array]
) -> Values:
    jumped = inputs[1] > 0
    caused = jnp.where(jumped, changes[2], 0)
    return jax.tree.map(lambda change: nan_if_used(change + caused, jumped), changes[0])


def without_derivative_if(jumped: Array, values: Values, causes: object) -> Values:
    """`values`, whose derivatives in the pytree of `causes` are NaN if something `jumped`.

    A cause may reach the values through nothing but the jump, so it is tied to them here.
    """
    dtype = jax.tree.leaves(values)[0].dtype
    arrays = (leaf for leaf in jax.tree.leaves(causes) if isinstance(leaf, Array))
    tie = sum(a.sum().astype(dtype) for a in arrays if jnp.issubdtype(a.dtype, jnp.floating))
    inputs = values, jumped.astype(dtype), tie
    return with_derivative(_unknown_if_jumped, inputs, lax.stop_gradient(values))
