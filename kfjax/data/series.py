"""The boundary for data: observations, inputs and gaps, read and checked against a model."""

import math
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, amend, static, stored
from kfjax.data.arrays import (
    computed_where_it_is,
    own_copy,
    precision,
    read_array,
    read_as_given,
    where_it_is,
)
from kfjax.data.axes import PerRun, extent, marked, marks, value_of, with_both_axes, with_marks_of
from kfjax.data.diagonals import entries_of
from kfjax.data.digits import enough_precision
from kfjax.data.fields import AT_GAPS, check_finite
from kfjax.data.labels import SizedModel
from kfjax.data.nonfinite import has_nan


class Series(Record):
    """Checked data. Each array is marked like a model's field, or None."""

    y: Any
    u: Any
    mask: Any
    steps: int = static()
    dtype: np.dtype = static()
    active: Any = None  # False at the steps that lie past the end of a run
    rejected: Any = None  # a gate's decisions, while a fit holds them fixed
    rows: Any = None  # which of the given model's steps these are, if not just all
    truth: Any = None  # the states that `tune` compares with; NaN where they are not known
    first_step: Any = None  # of a stretch of a longer series
    intervals: Any = None  # from each step to the next, for a timed model
    longest_interval: Any = None  # in all the data that these are a part of


def count_observed(series: Series, runs: int) -> Any:
    """How many numbers each of its `runs` has."""
    mask, shape = series.mask, series.y.value.shape[-2:]
    with jax.ensure_compile_time_eval():
        seen = math.prod(shape) if mask is None else where_it_is(mask.value).sum((-2, -1))
    return (jnp if is_traced(seen) else np).broadcast_to(seen, (runs,))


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
    """A sequence of shape ``(T,)``, ``(T, width)`` or ``(runs, T, width)``, marked."""
    if _is_pair(given):
        raise ValueError(
            f"{name} is the pair (x, y) that simulate returns; write x, y = kf.simulate(...), "
            "and pass y."
        )
    array = (read_as_given if name == "mask" else read_array)(name, value_of(given))
    listed = isinstance(given, list | tuple) and array.ndim == 2
    if listed and width == 1 < array.shape[1] and hasattr(given[0], "__array__"):
        array = array[..., None]  # each Series or array is one run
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


def read_inputs(model: SizedModel, u: Any, *, gaps: bool = False) -> Any:
    """u, marked; None for a model without inputs. With `gaps`, the caller checks its NaNs."""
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
    check_finite("u", u.value, gaps=gaps)
    return with_marks_of(u, own_copy(u.value))


def _are_flags(numbers: Any) -> Any:
    return ((numbers == 0) | (numbers == 1)).all()


def read_mask(model: SizedModel, mask: Any) -> Any:
    """The mask, marked; one flag for a step stands for all its components."""
    if mask is None:
        return None
    mask = read_sequence("mask", mask, model.observation_size, broadcasts=True)
    flags = mask.value
    if flags.dtype != bool:
        if not (is_traced(flags) or computed_where_it_is(_are_flags, flags)):
            raise ValueError("mask holds values other than 0 and 1; expected True where observed.")
        flags = flags != 0
    if flags.shape[-1] != model.observation_size:
        flags = flags.repeat(model.observation_size, -1)
    return marked(own_copy(flags), *marks(mask))


def _with_gaps_of(y: Any, mask: Any) -> Any:
    """The mask, less the entries of a concrete y that are NaN."""
    if not has_nan(y.value):
        return mask
    with jax.ensure_compile_time_eval():
        values = where_it_is(y.value)
        present = values == values
    if mask is None:
        return marked(present, *marks(y))
    observed, flags = present, mask.value
    if observed.ndim != flags.ndim:
        observed, flags = (a if a.ndim == 3 else a[None] for a in (observed, flags))
        with jax.ensure_compile_time_eval():
            if not is_traced(flags) and (observed | ~flags).all():
                return mask  # it already hides every NaN, and may be shared
    with jax.ensure_compile_time_eval():
        both = where_it_is(observed) & where_it_is(flags)
    return marked(both, observed.ndim == 3, True)


def _check_unknowns(model: Any, u: Any, mask: Any) -> None:
    """Raise if a NaN in the sensors' fields or in u is needed: it may stand only at a gap."""
    given: dict[str, Any] = {name: entries_of(stored(model, name)) for name in AT_GAPS} | {"u": u}
    for name, field in given.items():
        if not marks(field)[1] or is_traced(field, mask) or not has_nan(field.value):
            continue
        unknown = np.isnan(with_both_axes(jax.device_get(field)))
        seen = np.ones((1, 1, 1), bool) if mask is None else np.asarray(with_both_axes(mask))
        if name != "u" and unknown.ndim == 3:  # a number for each sensor
            needed = seen
        elif name != "u":
            needed = seen[..., None] & seen[..., None, :] if name == "R" else seen[..., None]
        elif hasattr(model, "B") and not is_traced(model.B, model.D):
            B, D = (
                np.zeros((1, 1, 1, 1)) if M is None else with_both_axes(jax.device_get(M))
                for M in (model.B, model.D)
            )
            needed = (B != 0).any(-2) | ((D != 0) & seen[..., None]).any(-2)
        else:
            needed = np.asarray(not hasattr(model, "B"))
        bad = (unknown & needed).any(0, keepdims=True) if len(unknown) == 1 else unknown & needed
        check_finite(name, np.where(bad.reshape(field.value.shape), np.nan, 0))


def read_series(model: SizedModel, y: Any, u: Any, mask: Any, **others: Any) -> Series:
    """Read the data, and check that it, the model and `others` agree on steps and runs."""
    typed = not isinstance(y, list | tuple) or (y and hasattr(y[0], "dtype"))
    given, y = y, read_sequence("y", y, model.observation_size)
    dtype = (precision(given) if typed else None) or model.dtype
    data = {"y": y, "u": read_inputs(model, u, gaps=True), "mask": read_mask(model, mask)}
    steps = check_extents(model, data | others)
    if not is_traced(y):
        data["mask"] = _with_gaps_of(y, data["mask"])
    dtype = enough_precision(dtype, model, y, data["u"], others.get("prior") or others.get("state"))
    _check_unknowns(model, data["u"], data["mask"])
    data["y"] = with_marks_of(y, own_copy(y.value, dtype))
    return Series(**data, steps=steps, dtype=dtype)


def blank_series(
    model: SizedModel, steps: int, u: Any = None, mask: Any = None, **others: Any
) -> Series:
    """A series without observations, for work that comes ahead of the data."""
    data = {"u": u, "mask": read_mask(model, mask)}
    check_extents(model, data | others, {"steps=": steps})
    _check_unknowns(model, None, data["mask"])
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


def has_own_ends(series: Series) -> bool:
    """Whether a series' runs are padded from different lengths."""
    return isinstance(series.active, PerRun)


def with_gaps_after_ends(series: Series) -> Series:
    """`series` with a mask that hides each run's padding, for work that does not skip it."""
    if not has_own_ends(series):
        return series
    own = np.ones(series.y.value.shape[-2:], bool) if series.mask is None else series.mask.value
    return amend(
        series, mask=marked(series.active.value & own.reshape(-1, *own.shape[-2:]), True, True)
    )


def steps_taken(series: Series) -> Any:
    """The steps of a series without any padding; one number for each run, if they differ."""
    return series.steps if series.active is None else series.active.value.sum((-2, -1))
