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
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.axes import extent, value_of
from kfjax.data.digits import in_enough_precision, keep_digits_of
from kfjax.data.nonfinite import has_nan, is_finite_on_its_device
from kfjax.models.gaussian import Gaussian
from kfjax.models.staged import stage_model
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Call
from kfjax.runtime.chunks import offer_numbers
from kfjax.runtime.deciding import decide, is_only_planned
from kfjax.runtime.live_kernel import is_packed, precision_of, prepare_step, take_step

# `checked(choices, model, state, y, u, mask, step)` is a verb's own step, with all its checks.
# Its `choices` are the verb's name, and then its options.
CheckedStep = Callable[..., Gaussian]
Choices = tuple[Any, ...]
Arguments = tuple[Any, ...]  # the model, state, y, u, mask and step, as the user gave them


def _traced_step(checked: CheckedStep, choices: Choices, *arguments: Any) -> Gaussian:
    """The `checked` step, traced. Its checks of shapes thus run once, and a step is arithmetic."""
    model, state, y, u, step = arguments
    return checked(choices, model, state, y, u, None if y is None or y.ndim > 1 else y == y, step)


@functools.partial(jax.jit, static_argnames=("in_a_kernel", "checked", "choices"))
def _step(*arguments: PyTree, in_a_kernel: bool, checked: CheckedStep, choices: Choices) -> Any:
    """`_traced_step`; on a GPU in one launch, where XLA would take a dozen."""
    step = functools.partial(_traced_step, checked, choices)
    if not in_a_kernel:
        return step(*arguments)
    return jax.tree.map(lambda array: array[0], compile(step, TracedRuns(arguments))())


def _suits_a_gpu_kernel(model: StateSpace, state: Gaussian, y: AnyArray | None) -> bool:
    """Whether the step is a plain call for one run, whose matrices are small."""
    device = devices.target()
    if not device.is_gpu or inside_transformation() or why_no_kernel():
        return False
    is_one_run = state.mean.ndim == 1 and (y is None or y.ndim <= 1)
    is_constant = extent(model, "runs") is None and extent(model, "steps") is None
    return is_one_run and is_constant and has_a_small_step(model, device=device)


def _plain_numbers(value: Any, state: Gaussian) -> Any:
    """`value` as the compiled step takes it; NotImplemented if it needs reading with care."""
    kind = type(value)
    if kind is np.ndarray or isinstance(value, np.generic):
        is_float = value.dtype.char in "df" and value.dtype.isnative
        return np.array(value) if is_float else NotImplemented
    if kind in (float, int) or (kind in (list, tuple) and all(type(a) is float for a in value)):
        return np.array(value, precision_of(state))
    is_concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return value if is_concrete else NotImplemented


def _may_be_a_diffuse_start(model: Any, state: Gaussian) -> bool:
    if is_packed(state) or not model._diffuse or state._notes.from_a_step:
        return False
    if is_traced(state):
        return True
    return bool(np.isinf(state.cov).any()) or np.array_equal(state.cov, value_of(model.P0))


def _needs_a_look(model: StateSpace, state: Gaussian, y: Any, u: Any, step: object) -> bool:
    """Whether the checks might raise or warn at these values, which tracing would hide."""
    if y is NotImplemented or u is NotImplemented:
        return True
    if isinstance(vars(state)["mean"], jax.core.Tracer) or _may_be_a_diffuse_start(model, state):
        return True
    if step is not None:
        is_valid = type(step) is int and 0 <= step < (extent(model, "steps") or 2**31)
        if not is_valid:
            return True
    has_gaps_by_run = y is not None and y.ndim > 1 and has_nan(y)
    u_is_finite = u is None or is_finite_on_its_device(u, gaps=False) or np.isfinite(u).all()
    return bool(has_gaps_by_run or not u_is_finite)


def _plain_arguments(given: Arguments) -> tuple[Any, ...] | None:
    """The arguments of `_traced_step`, if no value needs looking at."""
    model, state, y, u, mask, step = given
    if mask is not None or type(state) is not Gaussian or state._unresolved is not None:
        return None
    if type(mean := vars(state)["mean"]) is np.ndarray:
        keep_digits_of(mean)
    y = None if y is None else _plain_numbers(y, state)
    u = None if u is None else _plain_numbers(u, state)
    takes_a_step = isinstance(model, StateSpace) and (
        model._has_transition_matrix or model._has_f_and_h
    )
    if not takes_a_step or _needs_a_look(model, state, y, u, step):
        return None
    if model._has_f_and_h:
        dtype = precision_of(state) if y is None else np.result_type(precision_of(state), y.dtype)
        model = stage_model(model, jax.dtypes.canonicalize_dtype(dtype), stage_live)
    return model, state, y, u, step


def run_step(checked: CheckedStep, choices: Choices, *given: Any) -> Gaussian:
    """`checked(choices, model, state, y, u, mask, step)`, by the shortest way that is safe."""
    state = given[1]
    fields = vars(state) if isinstance(state, Gaussian) else None
    if fields and fields.get("_place") is not None:
        return _in_its_place(checked, choices, given)
    if fields is None or type(fields["mean"]) is np.ndarray:  # as float64 is kept if JAX is without
        return in_enough_precision(_plain_or_checked)(checked, choices, given)
    return _plain_or_checked(checked, choices, given)


def _in_its_place(checked: CheckedStep, choices: Choices, given: Arguments) -> Gaussian:
    """A step of a belief that knows its place, which stays in its pytree for a `lax.scan`."""
    model, state, y, u, mask, step = given
    place = state._place
    if step is None and np.ndim(place.step) == 0:
        step = place.step if is_traced(place.step) or place.step is None else int(place.step)
    moved = run_step(checked, choices, model, amend(state, _place=None), y, u, mask, step)
    counted = None if place.step is None else place.step + (choices[0] == "predict")
    stepped = None if place.stepped is None else place.stepped | True
    return with_fields(moved, _place=amend(place, step=counted, stepped=stepped))


def _plain_or_checked(checked: CheckedStep, choices: Choices, given: Arguments) -> Gaussian:
    model = given[0]
    plain = _plain_arguments(given) if _is_hashable(choices) else None
    prepared = plain and prepare_step(_traced_step, (checked, choices), *plain)
    on_a_gpu = bool(plain and not prepared and _suits_a_gpu_kernel(*plain[:3]))
    if is_only_planned(verb := choices[0]):
        jax.eval_shape(functools.partial(checked, choices, *given))
        decide(Call(verb, model, by_kernel=bool(prepared) or on_a_gpu))
    if prepared:
        return take_step(*prepared)
    if not plain:
        return checked(choices, *given)
    static = {"in_a_kernel": on_a_gpu, "checked": checked, "choices": choices}
    if on_a_gpu:
        offer_numbers(model, _step, *plain, **static)
    belief = _step(*plain, **static)
    return with_notes(belief, from_a_step=True) if model._diffuse else belief


def _is_hashable(choices: Choices) -> bool:
    try:
        hash(choices)
    except TypeError:
        return False
    return True
