"""The boundary for data: observations, inputs and gaps, read and checked against a model."""

import functools
import warnings
import weakref
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.inputs.arrays import is_traced, precision, read_array
from kfjax.inputs.axes import PerRun, extent, marked, marks, value_of
from kfjax.inputs.fields import check_finite
from kfjax.inputs.records import Record, static


class Sized(Protocol):
    """What reading data needs to know of a model."""

    @property
    def observation_size(self) -> int:
        """m."""

    @property
    def input_size(self) -> int:
        """p."""

    @property
    def dtype(self) -> np.dtype:
        """Its precision."""


class Series(Record):
    """Checked data. Each array is marked like a model's field, or None."""

    y: Any
    u: Any
    mask: Any
    steps: int = static()
    dtype: np.dtype = static()
    # How the runs of y are spread over devices: a mesh and its axes, if they are.
    sharding: tuple[Any, Any] | None = static(default=None)


_pairs: dict[int, tuple[weakref.ref, weakref.ref]] = {}


def remember_pair(pair: tuple[Array, Array]) -> tuple[Array, Array]:
    """Mark `(x, y)` as such, since with as many states as sensors it looks like two runs."""
    key = id(pair[1])
    _pairs[key] = weakref.ref(pair[0]), weakref.ref(pair[1], lambda _: _pairs.pop(key, None))
    return pair


def _is_pair(given: Any) -> bool:
    if not isinstance(given, tuple) or len(given) != 2 or id(given[1]) not in _pairs:
        return False
    return _pairs[id(given[1])][0]() is given[0]


def read_sequence(name: str, given: Any, width: int, *, broadcasts: bool = False) -> Any:
    """``(T,)``, ``(T, width)`` or ``(runs, T, width)``, marked."""
    if _is_pair(given):
        raise ValueError(
            f"{name} is the pair (x, y) that simulate returns; write x, y = kf.simulate(...), "
            "and pass y."
        )
    array = read_array(name, value_of(given), keep_booleans=name == "mask")
    if array.size == 0:
        raise ValueError(f"{name} is empty, of shape {array.shape}; expected at least one step.")
    shape = array.shape
    if array.ndim == 1 + isinstance(given, PerRun):
        array = array[..., None]
    if array.ndim not in (2, 3) or array.shape[-1] not in (width, 1 if broadcasts else width):
        hint = f" For many scalar series pass {name}[..., None]." if width == 1 else ""
        raise ValueError(
            f"{name} has shape {shape}; expected (T, {width}) or (runs, T, {width})"
            f"{', or (T,)' if width == 1 or broadcasts else ''}.{hint}"
        )
    return marked(array, array.ndim == 3, True)


def read_inputs(model: Sized, u: Any) -> Any:
    """u, marked; None for a model without inputs."""
    linear = hasattr(model, "B")
    if u is None:
        if model.input_size:
            raise ValueError(
                f"u is missing, but the model has {'B or D' if linear else 'inputs'}; "
                f"expected u of shape (T, {model.input_size})."
            )
        return None
    if not model.input_size:
        fix = "B or D" if linear else "inputs=, and an argument u of f or h"
        raise ValueError(f"u is given, but the model has no use for it; expected {fix}.")
    u = read_sequence("u", u, model.input_size)
    check_finite("u", u.value)
    return u


def read_mask(model: Sized, mask: Any) -> Any:
    """The mask, marked; one flag for a step stands for all its components."""
    if mask is None:
        return None
    mask = read_sequence("mask", mask, model.observation_size, broadcasts=True)
    flags = mask.value
    if flags.dtype != bool:
        if not is_traced(flags) and not np.isin(np.asarray(flags), (0, 1)).all():
            raise ValueError("mask holds values other than 0 and 1; expected True where observed.")
        flags = flags != 0
    if flags.shape[-1] != model.observation_size:
        flags = flags.repeat(model.observation_size, -1)
    return marked(flags, *marks(mask))


@functools.cache
def _warn_once_of_lost_digits() -> None:
    warnings.warn(
        "y is float64 with digits that matter, but JAX is computing in float32 and will round "
        "them away. Call jax.config.update('jax_enable_x64', True) at start-up, "
        "or subtract the offset from y and m0.",
        stacklevel=6,
    )


def _check_digits(model: Any, y: np.ndarray) -> None:
    """Warn if float32 would move y by over a thousandth of its noise or its steps."""
    y = np.where(np.isfinite(y), y, np.nan).reshape(-1, *y.shape[-2:])[:64]
    with np.errstate(over="ignore"):
        lost = np.fmax.reduce(np.abs(y - y.astype(np.float32)), (0, 1), initial=0)
    detail = np.fmax.reduce(np.abs(np.diff(y, axis=1)), (0, 1), initial=0)
    detail = np.where(detail > 0, detail, np.inf)
    if not callable(model.R) and not is_traced(model.R):
        noise = np.diagonal(np.asarray(value_of(model.R)), axis1=-2, axis2=-1)
        if noise.shape[-1] == len(detail):
            noise = np.where(noise > 0, noise, np.inf).reshape(-1, len(detail)).min(0)
            detail = np.minimum(detail, np.sqrt(noise))
    if (lost > 1e-3 * detail).any():
        _warn_once_of_lost_digits()


def _with_gaps_of(y: Any, mask: Any) -> Any:
    """The mask, less the entries of a concrete y that are NaN."""
    with jax.ensure_compile_time_eval():
        present = y.value == y.value
        if present.all():
            return mask
    if mask is None:
        return marked(present, *marks(y))
    observed, flags = present, mask.value
    if observed.ndim != flags.ndim:
        observed, flags = (a if a.ndim == 3 else a[None] for a in (observed, flags))
        with jax.ensure_compile_time_eval():
            if not is_traced(flags) and (observed | ~flags).all():
                return mask  # it already hides every NaN, and may be shared
    both = (jnp if is_traced(flags) else np).logical_and
    return marked(both(observed, flags), observed.ndim == 3, True)


def read_series(model: Sized, y: Any, u: Any, mask: Any, **others: Any) -> Series:
    """Read the data, and check that it, the model and `others` agree on steps and runs."""
    typed = not isinstance(y, list | tuple) or (y and hasattr(y[0], "dtype"))
    given = y
    y = read_sequence("y", y, model.observation_size)
    dtype = (precision(given) if typed else None) or model.dtype
    data = {"y": y, "u": read_inputs(model, u), "mask": read_mask(model, mask)}
    steps = check_extents(model, data | others)
    if not is_traced(y):
        data["mask"] = _with_gaps_of(y, data["mask"])
        if y.value.dtype.itemsize == 8 and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            _check_digits(model, y.value)
    if isinstance(y.value, np.ndarray):
        data["y"] = marked(y.value.astype(dtype, copy=False), *marks(y))
    return Series(**data, steps=steps, dtype=dtype)


def blank_series(
    model: Sized, steps: int, u: Any = None, mask: Any = None, **others: Any
) -> Series:
    """A series without observations, for work that comes ahead of the data."""
    data = {"u": u, "mask": read_mask(model, mask)}
    check_extents(model, data | others, {"steps=": steps})
    return Series(y=None, **data, steps=steps, dtype=model.dtype)


def check_extents(model: Any, data: dict[str, Any], known: dict[str, int] | None = None) -> int:
    """The number of steps, once all agree on it and on the number of runs."""
    known = dict(known or {})
    if data.get("y") is not None:
        known["y"] = data["y"].value.shape[-2]
    everything = {**vars(model), **data}
    extent(everything, "runs")
    steps = extent(everything, "steps", known)
    assert steps is not None
    return steps
