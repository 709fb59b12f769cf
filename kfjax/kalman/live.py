"""One step at a time, for a live feed or a scan of your own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.batching.runs import Layout, map_runs
from kfjax.inputs.arrays import is_traced, precision, read_array, read_count
from kfjax.inputs.axes import extent, select_steps
from kfjax.inputs.records import amend, assemble
from kfjax.inputs.series import Series
from kfjax.kalman.arguments import Options, read_data, read_prior
from kfjax.kalman.filtering import run_filter
from kfjax.kalman.nonlinear.passes import filter_nonlinear
from kfjax.kalman.problem import reduce_problem
from kfjax.kalman.step import propagate
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel, arguments_of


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


def read_step(
    model: Any, state: Gaussian, y: Any, u: Any, mask: Any, step: Any, unused: str
) -> tuple[Any, Series, dict[str, Any]]:
    """The model at `step` without its `unused` fields, and the data as a series."""
    prior = read_prior("state", model, state)
    dtype = precision(state, y) or model.dtype
    takes_inputs = model.input_size
    if isinstance(model, Model):
        model = amend(model, **dict.fromkeys(unused.split()))
    model = _at_step(model, step)
    u = None if takes_inputs and not model.input_size else u
    size = model.observation_size
    if y is None:
        y, mask = np.zeros(size), False
    y, mask = _one_step("y", y, size), _one_step("mask", mask, size)
    u = _one_step("u", u, model.input_size) if model.input_size else u
    return model, amend(read_data(model, y, u, mask, state=prior), dtype=dtype), prior


def _belief(layout: Layout, mean: Array, cov: Array, ok: Array) -> Gaussian:
    mean = layout.vectors(jnp.where(ok, mean, jnp.nan))
    return assemble(Gaussian, mean=mean, cov=layout.matrices(cov))


@functools.partial(jax.jit, static_argnames=("options", "ahead"))
def advance_belief(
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
        mean, cov = map_runs(layout, lambda parts, _: propagate(*parts), parts)
        return _belief(layout, mean[:, 0], cov[:, 0], system.valid[:, 0, ..., 0])
    if ahead:
        return _belief(layout, means.next_mean, covariances.next_cov, means.ok)
    return _belief(layout, means.steps.mean[:, 0], covariances.steps.filtered.cov[:, 0], means.ok)
