"""Model fields: from the spellings that people type to checked arrays of full shape."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.types import AnyArray
from kfjax.data import limits
from kfjax.data.arrays import ArrayLike, default_precision, namespace_for, on_device, read_array
from kfjax.data.axes import core_shape, is_marked, marks, value_of, with_marks_of
from kfjax.data.diagonals import Diagonal, diagonal_matrix, entries_of
from kfjax.data.nonfinite import is_finite_on_its_device

# Axes: n states, m sensors, q noise sources, p inputs. Fields are read in this order, and the
# first to use an axis sets its size.
AXES = {
    "F": "nn",
    "A": "nn",
    "H": "mn",
    "G": "nq",
    "B": "np",
    "D": "mp",
    "m0": "n",
    "Q": "qq",
    "R": "mm",
    "C": "qm",
    "P0": "nn",
    "b": "n",
    "d": "m",
    "gain": "nm",
    "cov": "nn",
}
AT_GAPS = ("H", "R", "D", "d")  # if they change with time, they may be NaN where y is missing
COVARIANCES = ("Q", "R", "P0", "cov")
_ROUNDINGS = 1024  # of the last digit, that a matrix exponential and two products may leave
_MEANINGS = {"n": "states", "m": "sensors", "q": "noise sources", "p": "inputs"}


def _full_shape(name: str, spelled: tuple[int, ...], sizes: dict[str, int]) -> tuple[int, ...]:
    """The shape that a short spelling stands for; any other shape as it came."""
    axes = AXES[name]
    if len(axes) == 1:
        if not spelled:
            return (sizes.get(axes, 1),)
        return spelled[:1] if spelled[1:] == (1,) else spelled
    if not spelled:
        return (sizes.get(axes[0], 1),) * 2 if name in COVARIANCES else (1, 1)
    if len(spelled) > 1:
        return spelled
    if name in COVARIANCES:
        return spelled * 2
    rows, columns = (sizes.get(axis) for axis in axes)
    return (1, *spelled) if rows is None or (rows == 1 and columns != 1) else (*spelled, 1)


def _shape_error(name: str, field: object, sizes: dict[str, int]) -> ValueError:
    axes = AXES[name]
    expected = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
    expected += "," if len(axes) == 1 else ""
    meaning = " by ".join(_MEANINGS[axis] for axis in axes)
    leading = [axis for axis, has in zip(("runs", "steps"), marks(field), strict=True) if has]
    after = f" after the axis of {' and '.join(leading)}" if leading else ""
    return ValueError(
        f"{name} has shape {value_of(field).shape}; expected ({expected}), {meaning}{after}. "
        "Declare a leading axis of time with kf.PerStep(...) and one of runs with kf.PerRun(...)."
    )


def _tolerance(matrix: AnyArray) -> float:
    single = matrix.dtype.kind != "i" and matrix.dtype.itemsize < 8
    return float(np.finfo(np.float32 if single else np.float64).eps ** 0.5 / 2)


def _scale(matrix: np.ndarray, floor: float = 0) -> np.ndarray:
    """The product of the standard deviations of each entry, which frees the checks of units."""
    variances = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
    std = np.sqrt(variances + floor * variances.max(-1, keepdims=True))
    return std[..., None] * std[..., None, :]


def check_symmetric(name: str, matrix: AnyArray, floor: float = 0) -> None:
    tolerance, matrix = _tolerance(matrix), np.asarray(matrix, np.float64)
    gap = np.abs(matrix - matrix.mT)
    if (gap > tolerance * np.maximum(_scale(matrix, floor), np.abs(matrix))).any():
        raise ValueError(
            f"{name} is not symmetric (it differs from its transpose by {gap.max():.3g}); "
            "expected a symmetric matrix. If this is a factor L, pass L @ L.T."
        )


def check_invertible(name: str, matrix: AnyArray) -> None:
    """Raise if the weight of a continuous sensor is singular: its gain would be infinite."""
    rounding, matrix = (2 * _tolerance(matrix)) ** 2, np.asarray(matrix, np.float64)
    scale = _scale(matrix)
    sizes = np.abs(np.linalg.eigvalsh(matrix / np.where(scale > 0, scale, 1)))
    if (sizes.min(-1) <= matrix.shape[-1] * rounding * sizes.max(-1)).any():
        raise ValueError(
            f"{name} is singular; in continuous time it must be invertible, since the gain holds "
            f"{name}⁻¹. For exact samples, use kf.discretize with R_is='variance'."
        )


def is_plainly_definite(matrix: np.ndarray) -> bool:
    """A quick test that most covariances pass, which then need no other."""
    if not (matrix == matrix.mT).all() or not math.isfinite(matrix.sum()):
        return False
    try:
        np.linalg.cholesky(matrix * (1 + 1e-12 * np.eye(matrix.shape[-1])))
    except np.linalg.LinAlgError:
        return False
    return True


def check_covariance(name: str, matrix: AnyArray, *, computed: bool = False) -> None:
    """Raise unless each matrix is symmetric and PSD to rounding, in whatever units.

    A `computed` matrix may also hold rounding errors of the size of its largest entry.
    """
    if is_plainly_definite(np.asarray(matrix, np.float64)):
        return
    tolerance = _tolerance(matrix)
    floor = 256 * tolerance * computed
    check_symmetric(name, matrix, floor)
    matrix = np.asarray(matrix, np.float64)
    scale = _scale(matrix, floor)
    lowest = np.linalg.eigvalsh(matrix / np.where(scale > 0, scale, 1))[..., 0]
    bad = (lowest < -tolerance) | ((scale == 0) & (matrix != 0)).any((-2, -1))
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        raise ValueError(
            f"{name}{list(index) or ''} is not positive semidefinite (it has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix[index])[0]:.3g}); expected a covariance."
        )


def _without_rounding(matrix: np.ndarray, variances: np.ndarray) -> np.ndarray | None:
    """The nearest covariances, if they differ only by the rounding of terms with these `variances`.

    A difference such as ``P − F P Fᵀ`` keeps the rounding of P, however small it is itself.
    """
    rounding = _ROUNDINGS * (2 * _tolerance(matrix)) ** 2
    std = np.sqrt(np.asarray(variances, np.float64))
    scale = std[..., None] * std[..., None, :]
    scaled = matrix / np.where(scale > 0, scale, 1)
    sizes, axes = np.linalg.eigh((scaled + scaled.mT) / 2)
    root = std[..., None] * axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    nearest = root @ root.mT
    nearest = (nearest + nearest.mT) / 2
    return nearest if (np.abs(nearest - matrix) <= rounding * scale).all() else None


def _stationary_variances(Q: np.ndarray, model: Mapping[str, Any]) -> np.ndarray:
    """The variances in P0, if Q is ``P0 − F P0 Fᵀ`` to its rounding; and otherwise zeros."""
    zeros = np.zeros(Q.shape[-1])
    fields = [value_of(model.get(name)) for name in ("F", "P0")]
    if any(a is None or is_traced(a) or np.shape(a)[-2:] != Q.shape[-2:] for a in fields):
        return zeros
    F, P = (np.asarray(a, np.float64) for a in fields)
    if P.ndim > 2 or F.shape[:-2] != Q.shape[:-2]:
        return zeros
    rounding = _ROUNDINGS * (2 * _tolerance(Q)) ** 2 * _scale(P)
    # With F = I, any small Q would pass for what is left of a vague P0.
    kept = (np.abs(P - F @ P @ F.mT - Q) <= rounding).all() and (np.abs(Q) > rounding).any()
    return np.abs(np.diagonal(P)) if kept else zeros


def _read_covariance(name: str, matrix: np.ndarray, model: Mapping[str, Any]) -> np.ndarray:
    """`matrix`, checked. A Q may be off by the rounding of what it was computed from."""
    try:
        check_covariance(name, matrix, computed=name == "cov")
    except ValueError:
        largest = np.diagonal(matrix, axis1=-2, axis2=-1).reshape(-1, matrix.shape[-1]).max(0)
        variances = np.maximum(largest, _stationary_variances(matrix, model))
        if name != "Q" or (nearest := _without_rounding(matrix, variances)) is None:
            raise
        return nearest.astype(np.result_type(matrix, np.float32))
    return matrix


def check_finite(name: str, array: ArrayLike, *, gaps: bool = False) -> None:
    """Raise if a concrete array holds an infinity, or a NaN unless it may have `gaps`."""
    if is_traced(array) or is_finite_on_its_device(array, gaps):
        return
    array = np.asarray(array)
    bad = np.isinf(array) if gaps else ~np.isfinite(array)
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        raise ValueError(f"{name}{index or ''} is {array[tuple(index)]}; expected a finite number.")


def _check_variances(name: str, variances: np.ndarray) -> None:
    if (variances < 0).any():
        index = np.argwhere(variances < 0)[0].tolist()
        raise ValueError(
            f"{name}{index[:-1] or ''} is not positive semidefinite (it has the eigenvalue "
            f"{variances[tuple(index)]:.3g}); expected a covariance."
        )


def shape_field(
    name: str,
    field: object,
    sizes: dict[str, int],
    *,
    compact: bool = False,
    model: Mapping[str, Any] | None = None,
) -> Any:
    """One field at its full shape, under its markers. Adds the sizes that it sets to `sizes`.

    If `compact`, a covariance that is given as a scalar or a vector becomes a `Diagonal`.
    `model` has the other fields, as they were given.
    """
    field = entries_of(field)
    value = read_array(name, value_of(field))
    value = value if is_traced(value) else np.asarray(value)
    field = with_marks_of(field, value)
    if name in ("m0", "P0") and marks(field)[1]:
        raise ValueError(f"{name} is PerStep; the prior holds at step 0 only, so drop the marker.")
    leading = value.shape[: sum(marks(field))]
    spelled = core_shape(field)
    shape = _full_shape(name, spelled, sizes)
    extended = dict(sizes)
    if (
        value.size == 0
        or (is_marked(field) and len(leading) < sum(marks(field)))
        or len(shape) != len(AXES[name])
        or any(extended.setdefault(axis, size) != size for axis, size in zip(AXES[name], shape))  # noqa: B905
    ):
        raise _shape_error(name, field, sizes)
    for axis in set(AXES[name]) - {"p"}:
        limits.check_size(name, extended[axis], limits.DIMENSION, _MEANINGS[axis])
    fix = "A scalar or a vector is stored as a whole matrix, for each step and run."
    diagonal = name in COVARIANCES and len(spelled) < 2
    kept = leading + (shape[:1] if diagonal and compact else shape)
    limits.check_memory(name, math.prod(kept), value.dtype, fix)
    sizes.update(extended)
    gaps = name in AT_GAPS and marks(field)[1]
    check_finite(name, value, gaps=gaps)

    xp = namespace_for(value)
    if diagonal:
        value = xp.broadcast_to(value.reshape(*leading, -1), leading + shape[:1])
        if xp is np:
            _check_variances(name, value)
        if compact:
            return Diagonal(with_marks_of(field, value))
        return with_marks_of(field, diagonal_matrix(value))
    if not spelled:
        value = xp.broadcast_to(value.reshape(leading + (1,) * len(shape)), leading + shape)
    value = value.reshape(leading + shape)
    if name in COVARIANCES and xp is np:
        if gaps:
            present = ~np.isnan(np.diagonal(value, axis1=-2, axis2=-1))[..., None]
            check_covariance(name, np.where(present & present.mT, np.nan_to_num(value), 0))
        else:
            value = _read_covariance(name, value, model or {})
    return with_marks_of(field, value)


def place_field(field: object, dtype: DTypeLike | None) -> Any:
    """A shaped field at its precision, and no longer in the caller's memory."""
    if isinstance(field, Diagonal):
        return Diagonal(place_field(field.entries, dtype))
    return with_marks_of(field, on_device(value_of(field), dtype or default_precision()))


def read_field(
    name: str, field: object, sizes: dict[str, int], dtype: DTypeLike | None = None
) -> Any:
    """A field at its full shape and its precision, checked, and safe from the caller."""
    return place_field(shape_field(name, field, sizes), dtype)
