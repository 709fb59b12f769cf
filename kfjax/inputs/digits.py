"""Digits that float32 drops on the way in, while they can still be seen."""

import functools
from typing import Any

import numpy as np

from kfjax.inputs.arrays import default_precision, is_traced
from kfjax.inputs.axes import value_of
from kfjax.inputs.diagonals import variances_of
from kfjax.inputs.notices import warn
from kfjax.inputs.records import stored


@functools.cache
def _warn_once(name: str) -> None:
    fix = "Call jax.config.update('jax_enable_x64', True) at start-up"
    fix = "Pass y in float64" if default_precision().itemsize > 4 else fix
    warn(
        f"{name} has digits that matter, but the computation is in float32 and will round them "
        f"away. {fix}, or subtract the offset."
    )


def _lost(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(values - values.astype(np.float32))


def _smallest_std(cov: Any) -> np.ndarray:
    """Each component's least standard deviation over steps and runs; infinite if none is known."""
    if cov is None or callable(cov) or is_traced(cov):
        return np.full(1, np.inf)
    variances = variances_of(cov)
    return np.sqrt(
        np.where(variances > 0, variances, np.inf).reshape(-1, variances.shape[-1]).min(0)
    )


def offsets_need_float64(fields: dict[str, Any]) -> bool:
    """Whether float32 would move m0 or d by over a thousandth of the prior's or the noise."""
    given = {name: value_of(fields.get(name)) for name in ("m0", "d")}
    wide = {k: a for k, a in given.items() if a is not None and not is_traced(a) and a.itemsize > 4}
    if not wide:  # with R for each of many runs, the rest would take longer than their filter
        return False
    noise = _smallest_std(fields["R"])
    scales = {"m0": np.minimum(_smallest_std(fields["P0"]), noise.min()), "d": noise}
    return any(
        (_lost(np.asarray(value)).reshape(-1, value.shape[-1]).max(0) > 1e-3 * scales[name]).any()
        for name, value in wide.items()
    )


def _loses_detail(sequence: Any, cov: Any, share: float = 1e-3) -> bool:
    """Whether float32 would move a sequence by over this `share` of its changes, or of its noise
    if that has this `cov`.
    """
    values = value_of(sequence)
    if not isinstance(values, np.ndarray) or values.dtype == np.float32:
        return False
    values, noise = values.reshape(-1, *values.shape[-2:])[:64], _smallest_std(cov)
    values = np.where(np.isfinite(values), values, np.nan)
    detail = np.fmax.reduce(np.abs(np.diff(values, axis=1)), (0, 1), initial=0)
    detail = np.where(detail > 0, detail, np.inf)
    detail = np.minimum(detail, noise) if noise.shape == detail.shape else detail
    return bool((np.fmax.reduce(_lost(values), (0, 1), initial=0) > share * detail).any())


def inputs_lose_detail(u: Any) -> bool:
    """Whether float32 would wipe out the changes in u, as it does in Unix times."""
    return _loses_detail(u, None, 0.1)


def check_digits(model: Any, y: Any, u: Any) -> None:
    """Warn, once for each cause, of what a computation in float32 is about to lose."""
    if _loses_detail(y, stored(model, "R")):
        _warn_once("y")
    elif offsets_need_float64(vars(model)):
        _warn_once("The model's m0 or d")
    if inputs_lose_detail(u):
        _warn_once("u")
