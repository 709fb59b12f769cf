"""Special functions in plain arithmetic. Pallas in JAX 0.12.1 cannot lower JAX's own."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla import versions

# Giles, Approximating the erfinv function (2012), which is also what XLA computes in float32.
_CENTRE = (2.81022636e-8, 3.43273939e-7, -3.5233877e-6, -4.39150654e-6, 2.1858087e-4)
_CENTRE_END = (-1.25372503e-3, -4.17768164e-3, 0.246640727, 1.50140941)
_TAIL = (-2.00214257e-4, 1.00950558e-4, 1.34934322e-3, -3.67342844e-3, 5.73950773e-3)
_TAIL_END = (-7.6224613e-3, 9.43887047e-3, 1.00167406, 2.83297682)


def inverse_erf(x: Array, dtype: np.dtype) -> Array:
    """The inverse of erf strictly between −1 and 1, computed in `dtype` to float32's accuracy."""

    def polynomial(coefficients: tuple[Any, ...], at: Array) -> Array:
        return functools.reduce(lambda total, c: total * at + c, coefficients)

    square, x = (x * x).astype(dtype), x.astype(dtype)
    w = -jnp.log1p(-square) if versions.ROUNDS_SQUARE_IN_ERF_INV else -jnp.log((1 - x) * (1 + x))
    centre = polynomial(_CENTRE + _CENTRE_END, w - 2.5)
    return x * jnp.where(w < 5, centre, polynomial(_TAIL + _TAIL_END, jnp.sqrt(w) - 3))
