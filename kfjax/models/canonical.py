"""Any model as canonical arrays, and what its fields reduce to: W, a drift and an offset."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from kfjax.compiler import by_entries
from kfjax.core.linalg import blocks, diagonal, is_psd, matmul, sandwich, symmetrize, transpose
from kfjax.data.axes import extent, marked, marks, with_both_axes
from kfjax.data.diagonals import Diagonal
from kfjax.data.fields import AT_GAPS, COVARIANCES
from kfjax.data.series import Series


def canonical(field: object, dtype: DTypeLike | None = None) -> Any:
    """A field as ``(runs, steps, rows, cols, 1)``; an axis that it lacks has length 1.

    The last axis is the lane of `kfjax.core.linalg`, so its kernels apply as they are.
    """
    if field is None:
        return None
    array = jnp.asarray(with_both_axes(field))
    array = array if dtype is None else array.astype(dtype)
    return array.reshape(array.shape + (1,) * (5 - array.ndim))


def as_field(array: Array, *sources: object) -> Any:
    """A canonical array as a field, marked with each axis that any of its `sources` has."""
    runs, steps = extent(sources, "runs"), extent(sources, "steps")
    shape = (1 if size is None else size for size in (runs, steps))
    array = jnp.broadcast_to(array[..., 0], (*shape, *array.shape[2:4]))
    array = array[0 if runs is None else slice(None), 0 if steps is None else slice(None)]
    return marked(array, runs is not None, steps is not None)


class CanonicalModel:
    """The fields under their own names, None where absent, with covariances exactly symmetric."""

    Q: Array

    def __init__(
        self, fields: dict[str, Any], dtype: DTypeLike | None, series: Series | None = None
    ) -> None:
        self._fields = {**fields, "u": series and series.u}
        self._dtype = dtype
        self._plain_noise = fields.get("_plain_noise", False)
        self._mask: Any = series and canonical(series.mask)
        self._unknown: dict[str, Array] = {}  # where a field that may have gaps is NaN

    def __getattr__(self, name: str) -> Any:
        field = self._fields.get(name)
        field = field.expanded() if isinstance(field, Diagonal) else field
        array = canonical(field, self._dtype)
        if self._mask is not None and name in (*AT_GAPS, "u") and marks(field)[1]:
            self._unknown[name] = jnp.isnan(array)
            unknown = self._unknown[name]
            # Half a row of R would leave it no covariance.
            array = jnp.where(unknown | transpose(unknown) if name == "R" else unknown, 0, array)
        vars(self)[name] = symmetrize(array) if name in COVARIANCES and array is not None else array
        return vars(self)[name]

    def compact(self, name: str) -> Any:
        """A matrix; or its `Diagonal`, with any NaN left in, if it is stored as that."""
        if isinstance(field := self._fields.get(name), Diagonal):
            return Diagonal(canonical(field.entries, self._dtype))
        return getattr(self, name)

    def _known_term(self, matrix: str, constant: str) -> Any:
        """``matrix u + constant``, of whichever parts are there; NaN in rows that need a NaN."""
        M, c = getattr(self, matrix), getattr(self, constant)
        term = c if M is None or self.u is None else matmul(M, self.u, c)
        needs = [self._unknown[name] for name in (matrix, constant) if name in self._unknown]
        if M is not None and "u" in self._unknown:
            needs.append((M != 0) & transpose(self._unknown["u"]))
        for unknown in needs:
            term = jnp.where(unknown.any(-2, keepdims=True), jnp.nan, term)
        return term

    def unknown_innovations(self) -> Array | None:
        """The entries of S that a NaN in H or R leaves unknown, if there can be any."""
        H, R = (None if self.compact(name) is None else self._unknown.get(name) for name in "HR")
        rows = ([] if H is None else [H.any(-2, keepdims=True)]) + ([] if R is None else [R])
        return functools.reduce(operator.or_, (a | transpose(a) for a in rows)) if rows else None

    def unknown_readings(self) -> Array | None:
        """The steps at which S is unknown for sensors that were read, if there can be any."""
        if (unknown := self.unknown_innovations()) is None:
            return None
        return (unknown & self._mask & transpose(self._mask)).any((2, 3), keepdims=True)

    @property
    def W(self) -> Array:
        """``G Q Gᵀ``, the process noise as the state feels it."""
        return self.Q if self.G is None or self._plain_noise else sandwich(self.G, self.Q)

    def pushed(self, columns: Array) -> Array:
        """``G columns``: values of w, as the state feels them."""
        return columns if self.G is None else matmul(self.G, columns)

    @property
    def X(self) -> Any:
        """``G C``, the covariance of the state's noise with the sensors'."""
        return None if self.C is None else self.pushed(self.C)

    @property
    def drift(self) -> Any:
        """``B u + b``."""
        return self._known_term("B", "b")

    @property
    def offset(self) -> Any:
        """``D u + d``."""
        return self._known_term("D", "d")

    @property
    def noise(self) -> Array:
        """The covariance of w and v together."""
        return blocks([[self.Q, self.C], [None if self.C is None else transpose(self.C), self.R]])

    def valid(self, prior: bool = True, independent_sensors: bool = False) -> Array:
        """For each run, whether the covariances are covariances; traced ones were never checked."""
        check = functools.partial(by_entries, is_psd)
        if independent_sensors:
            valid = check(self.Q) & (diagonal(self.R) >= 0).all(-3, keepdims=True)
        elif self._plain_noise and self.C is None:
            valid = check(self.R) & (self.Q[:, :1, :1, :1] >= 0)
        else:
            valid = check(self.Q) & check(self.R) if self.C is None else check(self.noise)
        if (unknown := self.unknown_readings()) is not None:
            valid &= ~unknown
        return (valid & check(self.P0) if prior else valid).all(1, keepdims=True)
