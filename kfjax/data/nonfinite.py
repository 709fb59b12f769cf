"""Looking for NaN and infinities in data, without bringing them from an accelerator."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_on_one_cpu

_NAN, _INFINITY = 1, 2
_searched: dict[int, int] = {}  # by the identity of each array that is still alive


@jax.jit
def _search(array: Array) -> Array:
    return _NAN * jnp.isnan(array).any() + _INFINITY * jnp.isinf(array).any()


def _found_in(array: Array) -> int:
    """Which of NaN and infinity `array` holds. It never changes, so it is searched only once."""
    if (key := id(array)) not in _searched:
        with jax.core.eval_context():
            _searched[key] = int(_search(array))
        weakref.finalize(array, _searched.pop, key, None)
    return _searched[key]


def has_nan(array: Any) -> bool:
    if is_on_one_cpu(array):
        return bool(np.isnan(np.asarray(array).min(initial=0)))
    return bool(_found_in(array) & _NAN)


def is_finite_on_its_device(array: Any, gaps: bool) -> bool:
    """Whether a concrete array is on an accelerator, and is finite but for any NaN at `gaps`."""
    return not (is_on_one_cpu(array) or _found_in(array) & (_INFINITY if gaps else ~0))
