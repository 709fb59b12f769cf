"""A derivative that is NaN for a failed run, but only for whoever asks for that run's."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_primitive = Primitive("nan_if_used")


def _apply(change: Array, failed: Array, *, pulled_back: bool) -> Array:
    return jnp.where(failed & (change != 0) if pulled_back else failed, jnp.nan, change)


def _batch(arrays: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    front = (
        a[None] if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(arrays, axes, strict=True)
    )
    return _primitive.bind(*jnp.broadcast_arrays(*front), **params), 0


def _transpose(cotangent: Array, _: Any, failed: Array, *, pulled_back: bool) -> list:
    return [
        _primitive.bind(ad.instantiate_zeros(cotangent), failed, pulled_back=not pulled_back),
        None,
    ]


_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda change, failed, **_: change)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, False))
ad.defjvp(_primitive, lambda t, _, failed, **params: _primitive.bind(t, failed, **params), None)
ad.primitive_transposes[_primitive], batching.primitive_batchers[_primitive] = _transpose, _batch


def nan_if_used(change: Array, failed: Array) -> Array:
    """The tangent `change`, NaN where `failed`; in reverse mode, only if its cotangent is not 0.

    Multiplying by NaN would do the first, but 0 × NaN would then spoil the other runs' gradient.
    """
    return _primitive.bind(change, jnp.broadcast_to(failed, change.shape), pulled_back=False)
