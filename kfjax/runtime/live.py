"""A single step's short way: straight to its compiled program, when no value needs looking at."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax.compiler import TracedRuns, compile, devices, why_no_kernel
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.staging import stage_live
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend, with_fields, with_notes
from kfjax.data.axes import extent, value_of
from kfjax.data.digits import in_enough_precision, keep_digits_of
from kfjax.data.nonfinite import has_nan, is_finite_on_its_device
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.staged import stage_model
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Call
from kfjax.runtime.deciding import decide, is_only_planned
from kfjax.runtime.execute import offer_numbers
from kfjax.runtime.live_kernel import is_packed, precision_of, prepare_step, take_step


def _traced_step(
    checked: Callable, choices: tuple, model: Any, state: Any, y: Any, u: Any, step: Any
) -> Any:
    """The `checked` step, traced. Its checks of shapes thus run once, and a step is arithmetic."""
    return checked(choices, model, state, y, u, None if y is None or y.ndim > 1 else y == y, step)


@functools.partial(jax.jit, static_argnames=("in_a_kernel", "checked", "choices"))
def _step(*arguments: Any, in_a_kernel: bool, checked: Callable, choices: tuple) -> Any:
    """`_traced_step`; on an NVIDIA GPU in one launch, where XLA would take a dozen."""
    step = functools.partial(_traced_step, checked, choices)
    if not in_a_kernel:
        return step(*arguments)
    return jax.tree.map(lambda array: array[0], compile(step, TracedRuns(arguments))())


def _suits_a_gpu_kernel(model: Any, state: Gaussian, y: Any, *_: Any) -> bool:
    """Whether it is a plain call for one run, whose matrices are small."""
    if not devices.target().is_gpu or inside_transformation() or why_no_kernel():
        return False
    single = state.mean.ndim == 1 and np.ndim(y) <= 1 and extent(model, "runs") is None
    return (
        single
        and extent(model, "steps") is None
        and has_a_small_step(model, device=devices.target())
    )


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
        and not (is_packed(state) or state._notes.from_a_step)
        and (
            is_traced(state)
            or np.isinf(state.cov).any()
            or np.array_equal(state.cov, value_of(model.P0))
        )
    ):
        return True
    gaps_by_run = y is not None and y.ndim > 1 and has_nan(y)
    finite = u is None or is_finite_on_its_device(u, gaps=False) or np.isfinite(u).all()
    return bool(gaps_by_run or not finite)


def _plain_arguments(model: Any, state: Any, y: Any, u: Any, step: Any) -> tuple | None:
    """They, as a compiled step takes them, if no value needs looking at."""
    if type(state) is not Gaussian or state._unresolved is not None:
        return None
    if type(mean := vars(state)["mean"]) is np.ndarray:
        keep_digits_of(mean)
    reading = None if y is None else _plain_numbers(y, state)
    inputs = None if u is None else _plain_numbers(u, state)
    if not isinstance(model, (Model, NonlinearModel)) or _needs_a_look(
        model, state, reading, inputs, step
    ):
        return None
    if type(model) is not Model:
        dtypes = [precision_of(state)] + ([] if reading is None else [reading.dtype])
        model = stage_model(
            model, jax.dtypes.canonicalize_dtype(np.result_type(*dtypes)), stage_live
        )
    return model, state, reading, inputs, step


def run_step(
    checked: Callable, choices: tuple, model: Any, state: Any, y: Any, u: Any, mask: Any, step: Any
) -> Gaussian:
    """`checked(choices, model, state, y, u, mask, step)`. The first choice is the verb."""
    fields = vars(state) if isinstance(state, Gaussian) else None
    if fields and fields.get("_place") is not None:
        return _in_its_place(checked, choices, model, state, y, u, mask, step)
    if fields is None or type(fields["mean"]) is np.ndarray:  # as float64 is kept if JAX is without
        return in_enough_precision(_plain_or_checked)(
            checked, choices, model, state, y, u, mask, step
        )
    return _plain_or_checked(checked, choices, model, state, y, u, mask, step)


def _in_its_place(
    checked: Callable, choices: tuple, model: Any, state: Any, y: Any, u: Any, mask: Any, step: Any
) -> Gaussian:
    """A step of a belief that knows its place, which stays in its pytree for a `lax.scan`."""
    place = state._place
    if step is None and np.ndim(place.step) == 0:
        step = place.step if is_traced(place.step) or place.step is None else int(place.step)
    moved = run_step(checked, choices, model, amend(state, _place=None), y, u, mask, step)
    counted = None if place.step is None else place.step + (choices[0] == "predict")
    stepped = None if place.stepped is None else place.stepped | True
    return with_fields(moved, _place=amend(place, step=counted, stepped=stepped))


def _plain_or_checked(
    checked: Callable, choices: tuple, model: Any, state: Any, y: Any, u: Any, mask: Any, step: Any
) -> Gaussian:
    plain = mask is None and _is_hashable(choices) and _plain_arguments(model, state, y, u, step)
    prepared = plain and prepare_step(_traced_step, (checked, choices), *plain)
    on_a_gpu = bool(plain and not prepared and _suits_a_gpu_kernel(*plain))
    if is_only_planned(choices[0]):
        jax.eval_shape(functools.partial(checked, choices, model, state, y, u, mask, step))
        decide(Call(choices[0], model, by_kernel=bool(prepared) or on_a_gpu))
    if prepared:
        return take_step(*prepared)
    if plain:
        how = {"in_a_kernel": on_a_gpu, "checked": checked, "choices": choices}
        if on_a_gpu:
            offer_numbers(model, _step, *plain, **how)
        belief = _step(*plain, **how)
        return with_notes(belief, from_a_step=True) if getattr(model, "diffuse", 0) else belief
    return checked(choices, model, state, y, u, mask, step)


def _is_hashable(choices: tuple) -> bool:
    try:
        hash(choices)
    except TypeError:
        return False
    return True
