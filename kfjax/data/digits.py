"""Digits that float32 would drop on the way in, and computing in float64 to keep them."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from kfjax.compiler import devices
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, revised, stored
from kfjax.core.types import PyTree
from kfjax.data.arrays import default_precision
from kfjax.data.axes import is_marked, marks, value_of
from kfjax.data.diagonals import variances_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Rounding, as a share of the noise: what is worth float64, and what is too much to go on with.
_NOTICEABLE, _DAMAGING = 1e-3, 0.1
_SAMPLED_STEPS, _SAMPLED_RUNS = 2048, 16
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


class NeedsFloat64(ValueError):
    """Work has to start again in float64, which `in_enough_precision` sees to."""


def _is_double(value: object) -> bool:
    is_double = hasattr(value, "dtype") and value.dtype == DOUBLE
    return is_double and not isinstance(value, jax.core.Tracer)


def _lost(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(values - values.astype(np.float32))


def _smallest_std(cov: object) -> np.ndarray:
    """Each component's least standard deviation over steps and runs; infinite if none is known."""
    if cov is None or callable(cov) or is_traced(cov):
        return np.full(1, np.inf)
    variances = variances_of(cov)
    positive = np.where(variances > 0, variances, np.inf)
    return np.sqrt(positive.reshape(-1, variances.shape[-1]).min(0))


def _rounding_of_offsets(fields: Mapping[str, Any]) -> float:
    """How far float32 would move m0 or d, in standard deviations of the prior or of the noise."""
    offsets = {name: value_of(fields.get(name)) for name in ("m0", "d")}
    lost = {k: _lost(np.asarray(a)) for k, a in offsets.items() if _is_double(a)}
    if not any(a.any() for a in lost.values()):  # an R for each of many runs is slow to go through
        return 0
    noise = _smallest_std(fields.get("R"))
    scales = {"m0": np.minimum(_smallest_std(fields["P0"]), noise.min()), "d": noise}
    return max((a.reshape(-1, a.shape[-1]).max(0) / scales[k]).max() for k, a in lost.items())


def offsets_need_float64(fields: Mapping[str, Any]) -> bool:
    """Whether float32 would move m0, d or regressors noticeably."""
    return max(_rounding_of_offsets(fields), _rounding_of_regressors(fields.get("H"))) > _NOTICEABLE


def _sample(sequence: object) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows from all over float64 data, and the first steps of the runs that are largest."""
    if not (isinstance(values := value_of(sequence), np.ndarray) and _is_double(values)):
        return None
    runs = values.reshape(-1, *values.shape[-2:])
    rows = runs[:, :: -max(runs.shape[1] * len(runs) // (8 * _SAMPLED_STEPS), 1)]
    rows = np.where(np.isfinite(rows), rows, 0)
    if len(runs) > _SAMPLED_RUNS:
        runs = runs[np.argpartition(-np.abs(rows).max((1, 2)), _SAMPLED_RUNS)[:_SAMPLED_RUNS]]
    first = runs[:, :_SAMPLED_STEPS]
    return rows.reshape(-1, rows.shape[-1]), np.where(np.isfinite(first), first, np.nan)


def _rounding_of_readings(y: object, R: object) -> tuple[float, float]:
    """How far float32 would move y, as a share of the less and of the more that its noise may be.

    The R of a fit is only a start, so the noise is also judged by the readings' own roughness.
    """
    if (sample := _sample(y)) is None:
        return 0, 0
    peak = np.abs(sample[0]).max(0)
    bends = np.abs(np.diff(sample[1], 2, 1)).reshape(-1, len(peak))
    real = bends > 1e3 * np.finfo(DOUBLE).eps * peak
    with np.errstate(all="ignore"):
        rough = np.exp(np.where(real, np.log(bends), 0).sum(0) / real.sum(0))  # NaN if none is
    noise = _smallest_std(R)
    noise = noise if noise.shape == peak.shape else np.full_like(peak, np.inf)
    last_digit = peak * np.finfo(SINGLE).eps / 2
    most = np.fmax(np.where(np.isinf(noise), np.nan, noise), rough)
    of_least_noise = last_digit / np.fmin(noise, 10 * rough)
    of_most_noise = np.nan_to_num(_lost(sample[0]).max(0) / most)
    return of_least_noise.max(), of_most_noise.max()


def _rounding_of_inputs(u: object) -> float:
    """How far float32 would move u, as a share of its changes, which in Unix times it wipes out."""
    if (sample := _sample(u)) is None:
        return 0
    change = np.fmax.reduce(np.abs(np.diff(sample[1], axis=1)), (0, 1), initial=0)
    return (_lost(sample[0]).max(0) / np.where(change > 0, change, np.inf)).max()


def _rounding_of_regressors(H: object) -> float:
    """The last digit in float32 of an H that changes with time, as a share of how far it moves."""
    if not (is_marked(H) and marks(H)[1] and _is_double(H.value) and H.value.ndim > 2):
        return 0
    values = np.asarray(H.value)
    rows = values.reshape(-1, math.prod(values.shape[-2:]))
    high, low = np.fmax.reduce(rows), np.fmin.reduce(rows)
    with np.errstate(all="ignore"):
        shares = np.maximum(high, -low) * np.finfo(SINGLE).eps / (high - low)
    # What moves only in float64's own last digits is a constant.
    return shares[shares < 1e5].max(initial=0)


def _can_switch() -> bool:
    return devices.default().is_host and not inside_transformation()


def enough_precision(
    dtype: np.dtype, model: object, y: object, u: object, prior: object = None
) -> np.dtype:
    """`dtype`; or float64, if float32 would damage the data, the model's offsets or the prior."""
    if dtype != SINGLE:
        return dtype
    R = stored(model, "R")
    shares = {"y": _rounding_of_readings(y, R), "u": (_rounding_of_inputs(u),) * 2}
    if default_precision() == SINGLE or _is_double(value_of(y)):
        shares["H"] = (_rounding_of_regressors(vars(model).get("H")),) * 2
    if _is_double(value_of(y)):  # otherwise y has lost as much, which `ok` answers for
        fields = {**vars(model), **(prior if isinstance(prior, dict) else {})}
        shares["The prior's mean, or d,"] = (_rounding_of_offsets(fields),) * 2
    if any(least > _NOTICEABLE for least, _ in shares.values()) and default_precision() == DOUBLE:
        return DOUBLE
    for name, (least, most) in shares.items():
        if most > _DAMAGING or (least > _NOTICEABLE and _can_switch()):
            raise NeedsFloat64(
                f"{name} has digits that matter, which float32 would round away. Call "
                "jax.config.update('jax_enable_x64', True) at start-up, or subtract the offset."
            )
    return dtype


def keep_digits_of(array: object) -> None:
    """Ask for float64 if `array` is in it and JAX is not, as in a result that needed it."""
    if _is_double(array) and default_precision() != DOUBLE and _can_switch():
        raise NeedsFloat64("An array is in float64, which JAX has switched off.")


def kept_whole(tree: PyTree) -> PyTree:
    """`tree`, with float64 arrays in NumPy if JAX has float64 off and would round them."""
    return tree if default_precision() == DOUBLE else _in_numpy(tree)


def _in_numpy(tree: PyTree) -> PyTree:
    def convert(node: PyTree) -> Any:
        if isinstance(node, Record):  # a fit's own data stay as its programs take them
            return revised(
                node, lambda name, field: field if name == "_source" else _in_numpy(field)
            )
        return np.asarray(node) if isinstance(node, jax.Array) and _is_double(node) else node

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Record))


def in_enough_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, called again with float64 switched on for this thread if it `NeedsFloat64`."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except NeedsFloat64:
            if not _can_switch():
                raise
        with jax.enable_x64(True):
            return _in_numpy(function(*arguments, **keywords))

    return call
