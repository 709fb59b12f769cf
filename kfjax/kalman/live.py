"""One step at a time, for a live feed or a scan of your own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.batching.runs import Layout, map_runs
from kfjax.inputs.arrays import is_traced, precision, read_array, read_count
from kfjax.inputs.axes import extent, map_fields, select_steps, value_of
from kfjax.inputs.labels import align_step
from kfjax.inputs.notices import warn
from kfjax.inputs.records import amend, assemble
from kfjax.inputs.series import Series
from kfjax.kalman.arguments import Options, read_data, read_options, read_prior
from kfjax.kalman.filtering import run_filter
from kfjax.kalman.nonlinear.linearization import Method
from kfjax.kalman.nonlinear.passes import filter_nonlinear
from kfjax.kalman.problem import reduce_problem
from kfjax.kalman.step import propagate
from kfjax.models.gaussian import Gaussian, Unresolved, carry_loadings, with_infinities
from kfjax.models.linear import Model, flattened
from kfjax.models.nonlinear import NonlinearModel, arguments_of
from kfjax.models.staged import stage_model


def _one_step(name: str, value: Any, width: int) -> Any:
    """A scalar, ``(width,)`` or ``(runs, width)`` as a series of one step."""
    if value is None:
        return None
    array = read_array(name, value, keep_booleans=name == "mask")
    if array.ndim > 2 or (name != "mask" and (array.shape or (1,))[-1] != width):
        raise ValueError(f"{name} has shape {array.shape}; expected ({width},) or (runs, {width}).")
    return array.reshape(1, 1) if array.ndim == 0 else array[..., None, :]


def _at_step(model: Any, step: Any) -> Any:
    steps = extent(model, "steps")
    functions = [name for name in "fh" if isinstance(model, NonlinearModel)]
    timed = any("t" in arguments_of(name, getattr(model, name)) for name in functions)
    if step is None and (steps is not None or timed):
        raise ValueError("step is missing; the model changes with time, so pass step=t.")
    index = 0 if step is None or is_traced(step) else read_count("step", step, 0)
    if steps is not None and index >= steps:
        raise ValueError(f"step is {step}; expected 0 to {steps - 1}, like the model's fields.")
    return model if steps is None else select_steps(model, step)


def _first_belief(model: Any) -> dict[str, Any]:
    """The model's own prior, with the columns E of its diffuse states."""
    flags = np.broadcast_to(getattr(model, "diffuse", False), model.state_size)
    if not flags.any():
        return {"m0": model.m0, "P0": model.P0}
    P0 = map_fields(lambda P0: jnp.where((flags | flags[:, None])[None, None], 0, P0), model.P0)
    return {"m0": model.m0, "P0": P0, "E": np.eye(len(flags), dtype=model.dtype)[:, flags]}


def _read_state(model: Any, state: Gaussian) -> dict[str, Any]:
    prior = read_prior("state", model, state, unresolved=True)
    if getattr(model, "diffuse", False) and not is_traced(state, model.m0, model.P0):
        own = ((state.mean, model.m0), (state.cov, model.P0))
        if "E" not in prior and all(np.array_equal(a, value_of(b)) for a, b in own):
            warn(
                "state is the model's m0 and P0, but its prior is diffuse, which they do not say. "
                "Start with kf.update(model, None, y)."
            )
    return prior


def _read_step(
    model: Any, state: Gaussian | None, y: Any, u: Any, mask: Any, step: Any, unused: str
) -> tuple[Any, Series, dict[str, Any]]:
    """The model at `step` without its `unused` fields, the data as a series, and the belief."""
    prior = _first_belief(model) if state is None else _read_state(model, state)
    dtype = precision(state, y) or model.dtype
    takes_inputs, known = model.input_size, dict(vars(model).get("_labels", {}))
    if isinstance(model, Model):
        model = amend(model, **dict.fromkeys(unused.split()))
    steps, model = extent(model, "steps"), _at_step(model, step)
    if steps is not None and is_traced(step):  # indexing would clamp it
        inside = (step >= 0) & (step < steps)
        prior["m0"] = jax.tree.map(lambda mean: jnp.where(inside, mean, jnp.nan), prior["m0"])
    u = None if takes_inputs and not model.input_size else u
    size = model.observation_size
    y, u, mask = (align_step(known, *item) for item in (("m", y), ("p", u), ("m", mask)))
    if y is None:
        y, mask = np.zeros(size), False
    y, mask = _one_step("y", y, size), _one_step("mask", mask, size)
    u = _one_step("u", u, model.input_size) if model.input_size else u
    series = amend(read_data(model, y, u, mask, state=prior), dtype=dtype)
    return stage_model(model, dtype), series, prior


def _belief(layout: Layout, mean: Array, cov: Array, ok: Array, unresolved: Any = None) -> Gaussian:
    mean, matrices = jnp.where(ok, mean, jnp.nan), jax.tree.map(layout.matrices, (cov, unresolved))
    return assemble(Gaussian, mean=layout.vectors(mean), cov=matrices[0], _unresolved=matrices[1])


def _predict(parts: tuple, _: None) -> tuple:
    (mean, cov), F, E = propagate(*parts[:-1]), parts[2], parts[-1]
    if E is None:
        return mean, cov, None
    E = carry_loadings(F, E)
    return mean, with_infinities(cov, E, E), Unresolved(cov, E)


@functools.partial(jax.jit, static_argnames=("options", "ahead"))
def _advance(
    model: Any, series: Series, prior: Any, step: Any, options: Options, ahead: bool
) -> Gaussian:
    """One update, or one prediction if `ahead`."""
    if options.method is not None:
        layout, covariances, means = filter_nonlinear(
            model, series, options.method, prior, 0 if step is None else step
        )
    elif not ahead:
        layout, covariances, means = run_filter(model, series, options, prior)
    else:
        layout, system, data = reduce_problem(model, series, prior=prior)
        parts = (data.m0, system.P0, system.fields.F, system.fields.W, data.inputs.drift)
        ahead_of_it = map_runs(layout, _predict, (*parts, system.diffuse))
        mean, cov, unresolved = jax.tree.map(lambda a: a[:, 0], ahead_of_it)
        return _belief(layout, mean, cov, system.valid[:, 0, ..., 0], unresolved)
    if ahead:
        return _belief(layout, means.next_mean, covariances.next_cov, means.ok)
    rows = means.steps.mean, covariances.steps.filtered.cov, covariances.unresolved[0]
    mean, cov, unresolved = jax.tree.map(lambda a: a[:, 0], rows)
    return _belief(layout, mean, cov, means.ok, unresolved)


def _once_determined(belief: Gaussian) -> Gaussian:
    """`belief` as an ordinary one, as soon as it can be seen that the data have determined it."""
    if belief._unresolved is None or is_traced(belief) or np.any(belief._unresolved.loadings):
        return belief
    return amend(belief, _unresolved=None)


@functools.partial(jax.jit, static_argnums=(6, 7, 8))
def _step(
    fields: list,
    mean: Array,
    cov: Array,
    y: Any,
    u: Any,
    step: Any,
    structure: Any,
    method: Any,
    ahead: bool,
) -> tuple[Array, Array]:
    """`checked_step`, traced. Its checks of shapes thus run once, and a step is only arithmetic."""
    state = assemble(Gaussian, mean=mean, cov=cov)
    mask = None if y is None or y.ndim > 1 else y == y
    belief = checked_step(structure.unflatten(fields), state, y, u, mask, step, method, ahead)
    return belief.mean, belief.cov


def checked_step(
    model: Any, state: Any, y: Any, u: Any, mask: Any, step: Any, method: Any, ahead: bool
) -> Gaussian:
    """An update, or a prediction if `ahead`, for arguments in any form."""
    options = read_options("predict" if ahead else "update", model, method=method)
    correlated = getattr(model, "C", None) is not None
    if ahead and correlated and y is None:
        raise ValueError(
            "y is missing; with C, predict needs the y that updated the state (NaN if none did)."
        )
    unused = "B b C" if not ahead else "" if correlated else "D d"
    y, mask = (None, None) if unused == "D d" else (y, mask)
    problem = _read_step(model, state, y, u, mask, step, unused)
    return _once_determined(_advance(*problem, step, options, ahead))


def _plain_numbers(value: Any, dtype: Any) -> Any:
    """`value` as the compiled step takes it; NotImplemented if it needs reading with care."""
    if value is None or (isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)):
        return value
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return np.array(value) if value.dtype.kind == "f" else NotImplemented
    plain = type(value) in (float, int) or (
        type(value) in (list, tuple) and all(type(a) is float for a in value)
    )
    return np.array(value, dtype) if plain else NotImplemented


def live_step(
    model: Any, state: Any, y: Any, u: Any, mask: Any, step: Any, method: Any, ahead: bool
) -> Gaussian:
    """`checked_step`, straight to its compiled program when no value needs looking at."""
    arguments = model, state, y, u, mask, step, method, ahead
    if (
        mask is not None
        or type(state) is not Gaussian
        or state._unresolved
        or not isinstance(model, Model | NonlinearModel)
    ):
        return checked_step(*arguments)
    mean, cov = state.mean, state.cov
    y, u = _plain_numbers(y, mean.dtype), _plain_numbers(u, mean.dtype)
    if y is NotImplemented or u is NotImplemented or isinstance(mean, jax.core.Tracer):
        return checked_step(*arguments)
    if getattr(model, "diffuse", False) and "_stepped" not in vars(state):
        _read_state(model, state)
    dtype = (
        mean.dtype
        if y is None
        else jax.dtypes.canonicalize_dtype(np.promote_types(mean.dtype, y.dtype))
    )
    fields, structure, steps = flattened(
        model if type(model) is Model else stage_model(model, dtype)
    )
    if (
        (step is not None and not (type(step) is int and 0 <= step < (steps or 2**31)))
        or (u is not None and not np.isfinite(np.asarray(u)).all())
        or (y is not None and y.ndim > 1 and np.isnan(np.asarray(y)).any())
        or not isinstance(method, Method | None)
    ):
        return checked_step(*arguments)
    mean, cov = _step(fields, mean, cov, y, u, step, structure, method, ahead)
    return assemble(Gaussian, mean=mean, cov=cov, _stepped=True)
