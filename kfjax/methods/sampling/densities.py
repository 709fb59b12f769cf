"""Choosing how a particle filter weighs its particles, and reading a user's own density."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kfjax.compiler.xla.linearity import is_affine
from kfjax.compiler.xla.staging import Staged, stage_pure
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import stored
from kfjax.core.signatures import tracing
from kfjax.core.types import PyTree
from kfjax.data.arrays import ArrayLike, read_choice
from kfjax.data.axes import value_of
from kfjax.data.diagonals import size_of
from kfjax.data.series import Series
from kfjax.methods.kalman.nonlinear.functions import takes_noise
from kfjax.models.linear import has_exact_sensors
from kfjax.models.nonlinear import blank, blank_arguments, call
from kfjax.models.state_space import StateSpace


def _names_asked(function: object, offered: list[str]) -> tuple[bool, list[str]]:
    """Whether a user's density takes x ahead of y, and what it asks for after those."""
    if not callable(function):
        raise ValueError(f"log_density is {function!r:.60}; expected a function of y and x.")
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False, []
    bound = function.keywords if isinstance(function, functools.partial) else {}
    later = [p for p in parameters[2:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if unknown := [p.name for p in later if p.default is p.empty and p.name not in offered]:
        raise ValueError(
            f"log_density has an argument named {unknown[0]!r}; with this model, expected after y "
            f"and x only arguments named {', '.join(offered)}."
        )
    first = [p.name for p in parameters[:2]]
    swapped = first[:1] == ["x"] or first[1:] == ["y"]
    return swapped, [p.name for p in later if p.name in offered and p.name not in bound]


def stage_density(function: Callable[..., ArrayLike], model: StateSpace, series: Series) -> Staged:
    """A user's density, as a function of x, and by name of y and the rest, with one term or m."""
    m, dtype = series.y.value.shape[-1], series.dtype
    blanks = blank_arguments(model, dtype) | {"y": blank((m,), dtype), "mask": blank((m,), bool)}
    has = {"u": model.input_size, "t": True, "params": blanks["params"] is not None, "mask": True}
    swapped, asked = _names_asked(function, [name for name in has if has[name]])

    def terms(x: Array, y: Array, **named: PyTree) -> Array:
        logs = function(*((x, y) if swapped else (y, x)), **named)
        return jnp.atleast_1d(jnp.asarray(logs)).astype(dtype)

    named = {name: blanks[name] for name in ("y", *asked)}
    where = f"at y of shape ({m},) and x of shape ({model.state_size},)"
    with tracing("log_density", where, "Densities are in jax.scipy.stats."):
        staged = stage_pure("log_density", terms, blank((model.state_size,), dtype), **named)
    if (shape := staged.program.jaxpr.outvars[0].aval.shape) not in ((1,), (m,)):
        raise ValueError(
            f"log_density returned shape {shape}; expected one number, or one for each of the {m} "
            "sensors if they are independent."
        )
    has_visible_gaps = not (series.mask is None or is_traced(series.mask))
    if has_visible_gaps and shape != (m,) and "mask" not in asked:
        seen = np.asarray(value_of(series.mask))
        if (seen.any(-1) != seen.all(-1)).any():
            raise ValueError(
                "log_density returns one number, but at some steps only some sensors were read; "
                "return a term for each sensor, or give it an argument named mask."
            )
    return staged


def _h_is_affine(model: StateSpace, dtype: DTypeLike, argument: str) -> bool:
    """Whether h is affine in its `argument`: the state "x", or the noise "v"."""
    blanks = blank_arguments(model, dtype) | {
        "x": blank((model.state_size,), dtype),
        "v": blank((size_of(stored(model, "R")),), dtype),
    }

    def h(value: Array, others: dict[str, Any]) -> Array:
        return call("h", stored(model, "h"), **others | {argument: value})

    return is_affine(h, blanks[argument], blanks)


def _why_not_optimal(model: StateSpace, dtype: DTypeLike, has_density: bool) -> str | None:
    if has_density:
        return "log_density is given"
    if model._is_linear:
        return None
    if takes_noise(model, "f") or takes_noise(model, "h"):
        return "the noise is not added, but enters through f or h"
    if not model._reading_space.is_flat:
        return "a sensor reads an angle"
    return None if _h_is_affine(model, dtype, "x") else "h is not plainly linear"


def uses_optimal_proposal(
    proposal: object, model: StateSpace, dtype: DTypeLike, has_density: bool
) -> bool:
    """Whether particles are drawn given their reading. Raises if that has no density."""
    if proposal is not None:
        read_choice("proposal", proposal, ("bootstrap", "optimal"))
    reason = "asked" if proposal == "bootstrap" else _why_not_optimal(model, dtype, has_density)
    if reason and proposal == "optimal":
        raise ValueError(
            f"proposal='optimal' needs linear sensors and added Gaussian noise, but {reason}; "
            "leave proposal out."
        )
    if has_density and model._has_correlated_noise:
        raise ValueError("log_density is given, but the model's C is of Gaussian noise; drop one.")
    if not reason or has_density:
        return not reason
    if model._is_linear or not takes_noise(model, "h"):
        if has_exact_sensors(model):
            raise ValueError(
                "R is singular, so a particle would have to match a reading exactly; give each "
                "sensor some noise. Only the optimal proposal, for linear sensors, can do without."
            )
    elif not _h_is_affine(model, dtype, "v"):
        raise ValueError(
            "h takes v and is not linear in it, so the density of a reading is not known; "
            "pass it as log_density=."
        )
    return False
