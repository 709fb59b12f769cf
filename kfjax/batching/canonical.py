"""Any model as canonical arrays, and what its fields reduce to: W, a drift and an offset."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax.inputs.axes import with_both_axes
from kfjax.inputs.fields import COVARIANCES
from kfjax.linalg import blocks, is_psd, matmul, sandwich, symmetrize, transpose


def canonical(field: Any, dtype: Any = None) -> Any:
    """A field as ``(runs, steps, rows, cols, 1)``; an axis that it lacks has length 1.

    The last axis is the lane of `kfjax.linalg`, so its kernels apply as they are.
    """
    if field is None:
        return None
    array = jnp.asarray(with_both_axes(field))
    array = array if dtype is None else array.astype(dtype)
    return array.reshape(array.shape + (1,) * (5 - array.ndim))


def _known_term(matrix: Array | None, u: Array | None, constant: Array | None) -> Any:
    return constant if matrix is None or u is None else matmul(matrix, u, constant)


class CanonicalModel:
    """The fields under their own names, None where absent, with covariances exactly symmetric."""

    Q: Array

    def __init__(self, fields: dict[str, Any], dtype: Any, u: Any = None) -> None:
        self._fields, self._dtype = {**fields, "u": u}, dtype

    def __getattr__(self, name: str) -> Any:
        array = canonical(self._fields.get(name), self._dtype)
        vars(self)[name] = symmetrize(array) if name in COVARIANCES and array is not None else array
        return vars(self)[name]

    @property
    def W(self) -> Array:
        """``G Q Gᵀ``, the process noise as the state feels it."""
        return self.Q if self.G is None else sandwich(self.G, self.Q)

    @property
    def X(self) -> Any:
        """``G C``, its covariance with the sensor noise."""
        return None if self.C is None else matmul(self.G, self.C)

    @property
    def drift(self) -> Any:
        """``B u + b``."""
        return _known_term(self.B, self.u, self.b)

    @property
    def offset(self) -> Any:
        """``D u + d``."""
        return _known_term(self.D, self.u, self.d)

    @property
    def noise(self) -> Array:
        """The covariance of w and v together."""
        return blocks([[self.Q, self.C], [None if self.C is None else transpose(self.C), self.R]])

    def valid(self, prior: bool = True) -> Array:
        """For each run, whether the covariances are covariances; traced ones were never checked."""
        valid = is_psd(self.Q) & is_psd(self.R) if self.C is None else is_psd(self.noise)
        return (valid & is_psd(self.P0) if prior else valid).all(1, keepdims=True)
