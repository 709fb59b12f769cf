"""The arguments of a single step, read as a series of one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.staging import stage_live
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend
from kfjax.data.arrays import ArrayLike, precision, read_array, read_as_given, read_count
from kfjax.data.axes import Field, extent, map_fields, marked, select_steps, value_of
from kfjax.data.digits import DOUBLE, enough_precision, keep_digits_of
from kfjax.data.labels import in_column_order
from kfjax.data.series import Series
from kfjax.methods.kalman.arguments import read_data, read_prior
from kfjax.methods.types import StepIndex
from kfjax.models.defaults import default_states, started_diffuse, with_prior_as_given
from kfjax.models.first_readings import ContradictedPrior, check_default_prior
from kfjax.models.gaussian import Gaussian
from kfjax.models.names import names_of, with_names
from kfjax.models.staged import stage_model
from kfjax.models.state_space import StateSpace


def _one_step(name: str, value: ArrayLike | None, width: int) -> Any:
    """A scalar, ``(width,)`` or ``(runs, width)`` as a series of one step."""
    if value is None:
        return None
    array = (read_as_given if name == "mask" else read_array)(name, value)
    if array.ndim > 2 or (name != "mask" and (array.shape or (1,))[-1] != width):
        raise ValueError(f"{name} has shape {array.shape}; expected ({width},) or (runs, {width}).")
    return array.reshape(1, 1) if array.ndim == 0 else array[..., None, :]


def _at_step(model: StateSpace, step: StepIndex | None) -> Any:
    steps = extent(model, "steps")
    if step is None and (steps is not None or model._reads_the_step):
        raise ValueError("step is missing; the model changes with time, so pass step=t.")
    index = 0 if step is None or is_traced(step) else read_count("step", step, 0)
    if steps is not None and index >= steps:
        raise ValueError(f"step is {step}; expected 0 to {steps - 1}, like the model's fields.")
    return model if steps is None or step is None else select_steps(model, step)


def _own_prior(model: Any) -> tuple[Field, Field]:
    return model.m0, model.P0


def first_belief(model: StateSpace) -> dict[str, Any]:
    """The model's own prior, with the columns E of its diffuse states."""
    flags = np.broadcast_to(model._diffuse, model.state_size)
    m0, P0 = _own_prior(model)
    if not flags.any():
        return {"m0": m0, "P0": P0}
    P0 = map_fields(lambda P0: jnp.where((flags | flags[:, None])[None, None], 0, P0), P0)
    return {"m0": m0, "P0": P0, "E": np.eye(len(flags), dtype=model.dtype)[:, flags]}


def read_start(model: StateSpace, prior: Gaussian | None) -> dict[str, Any] | None:
    """The `prior` of a whole series, as fields of the model, with its step if f or h needs it."""
    if prior is None:
        return None
    fields = read_prior("prior", model, prior, unresolved=model._is_linear)
    if prior.step is None or not model._reads_the_step:
        return fields
    return fields | {"step": marked(prior.step, np.ndim(prior.step) > 0, False)}


def read_state(model: StateSpace, state: Gaussian) -> dict[str, Any]:
    """A belief, as the fields of a prior. A diffuse model's m0 and P0 stand for its own prior."""
    prior = read_prior("state", model, state, unresolved=True)
    if model._diffuse and not is_traced(state, _own_prior(model)):
        pairs = zip((state.mean, state.cov), _own_prior(model), strict=True)
        if "E" not in prior and all(np.array_equal(a, value_of(b)) for a, b in pairs):
            return first_belief(model)
    return prior


def for_first_reading(
    model: StateSpace,
    y: ArrayLike | None,
    u: ArrayLike | None,
    mask: ArrayLike | None,
    step: StepIndex | None,
) -> Any:
    """`model`, which starts diffuse if it has a default prior that y contradicts."""
    if not default_states(model) or is_traced(model, y, u, mask, step):
        return model
    now, series, _ = read_step(with_prior_as_given(model), None, y, u, mask, step, "")
    try:
        check_default_prior(with_names(now, names_of(model)), series)
    except ContradictedPrior:
        return started_diffuse(model)
    return model


@with_own_transfers
def read_step(
    model: StateSpace,
    state: Gaussian | None,
    y: ArrayLike | None,
    u: ArrayLike | None,
    mask: ArrayLike | None,
    step: StepIndex | None,
    unused: str,
) -> tuple[Any, Series, dict[str, Any]]:
    """The model at `step` without its `unused` fields, the data as a series, and the belief."""
    keep_digits_of(getattr(state, "mean", None))
    prior = first_belief(model) if state is None else read_state(model, state)
    dtype = precision(state, y) or model.dtype
    takes_inputs, labels = model.input_size, dict(model._notes.labels)
    if model._has_transition_matrix:
        model = amend(model, **dict.fromkeys(unused.split()))
    steps, model = extent(model, "steps"), _at_step(model, step)
    if steps is not None and step is not None and is_traced(step):  # indexing would clamp it
        inside = (step >= 0) & (step < steps)
        prior["m0"] = jax.tree.map(lambda mean: jnp.where(inside, mean, jnp.nan), prior["m0"])
    u = None if takes_inputs and not model.input_size else u
    size = model.observation_size
    rows = (("y", y, "m"), ("u", u, "p"), ("mask", mask, "m"))
    y, u, mask = (in_column_order(name, row, labels, axis) for name, row, axis in rows)
    if y is None:
        y, mask = np.zeros(size), False
    y, mask = _one_step("y", y, size), _one_step("mask", mask, size)
    u = _one_step("u", u, model.input_size) if model.input_size else u
    series = read_data(model, y, u, mask, state=prior)[1]
    dtype = enough_precision(dtype, model, series.y if series.dtype == DOUBLE else None, None)
    series = amend(series, dtype=dtype)
    return stage_model(model, dtype, stage_live), series, prior
