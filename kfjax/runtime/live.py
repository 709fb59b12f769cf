"""A single step's short way: straight to its compiled program, when no value needs looking at."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax.inputs.arrays import is_traced
from kfjax.inputs.axes import extent, value_of
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.staged import stage_model
from kfjax.runtime.execute import dry_run, run_whole
from kfjax.runtime.live_kernel import is_packed, precision_of, step_by_kernel


def _traced_step(
    checked: Callable, choices: tuple, model: Any, state: Any, y: Any, u: Any, step: Any
) -> Any:
    """The `checked` step, traced. Its checks of shapes thus run once, and a step is arithmetic."""
    return checked(choices, model, state, y, u, None if y is None or y.ndim > 1 else y == y, step)


_step = jax.jit(_traced_step, static_argnums=(0, 1))


def _plain_numbers(value: Any, state: Gaussian) -> Any:
    """`value` as the compiled step takes it; NotImplemented if it needs reading with care."""
    kind = type(value)
    if kind is np.ndarray or isinstance(value, np.generic):
        return (
            np.array(value) if value.dtype.char in "df" and value.dtype.isnative else NotImplemented
        )
    if kind in (float, int) or (kind in (list, tuple) and all(type(a) is float for a in value)):
        return np.array(value, precision_of(state))
    concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return value if concrete else NotImplemented


def _needs_a_look(model: Any, state: Gaussian, y: Any, u: Any, step: Any) -> bool:
    """Whether the checks might raise or warn at these values, which tracing would hide."""
    if (
        y is NotImplemented
        or u is NotImplemented
        or isinstance(vars(state)["mean"], jax.core.Tracer)
    ):
        return True
    if step is not None and not (
        type(step) is int and 0 <= step < (extent(model, "steps") or 2**31)
    ):
        return True
    if (
        getattr(model, "diffuse", False)
        and not is_packed(state)
        and (
            is_traced(state)
            or np.isinf(state.cov).any()
            or np.array_equal(state.cov, value_of(model.P0))
        )
    ):
        return True
    gaps_by_run = y is not None and y.ndim > 1 and np.isnan(y).any()
    return bool(gaps_by_run or (u is not None and not np.isfinite(u).all()))


def run_step(
    checked: Callable, choices: tuple, model: Any, state: Any, y: Any, u: Any, mask: Any, step: Any
) -> Gaussian:
    """`checked(choices, model, state, y, u, mask, step)`. The first choice is the verb."""
    ordinary = mask is None and type(state) is Gaussian and state._unresolved is None
    if dry_run.get() == choices[0]:
        jax.eval_shape(functools.partial(checked, choices, model, state, y, u, mask, step))
        return run_whole(choices[0], checked, model)
    if ordinary and isinstance(model, (Model, NonlinearModel)) and _is_hashable(choices):
        reading = None if y is None else _plain_numbers(y, state)
        inputs = None if u is None else _plain_numbers(u, state)
        if not _needs_a_look(model, state, reading, inputs, step):
            if type(model) is not Model:
                dtype = np.result_type(
                    precision_of(state), *([] if reading is None else [reading.dtype])
                )
                model = stage_model(model, jax.dtypes.canonicalize_dtype(dtype), live=True)
            given = model, state, reading, inputs, step
            return step_by_kernel(_traced_step, (checked, choices), *given) or _step(
                checked, choices, *given
            )
    return checked(choices, model, state, y, u, mask, step)


def _is_hashable(choices: tuple) -> bool:
    try:
        hash(choices)
    except TypeError:
        return False
    return True
