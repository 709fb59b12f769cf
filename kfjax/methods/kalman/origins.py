"""Forecasts from several origins: one pass of the filter, and then all origins side by side."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.core.options import Options
from kfjax.data.axes import Field, PerRun, is_marked, marked, marks, value_of, with_both_axes
from kfjax.data.series import Series
from kfjax.methods.kalman.filtering import run_filter
from kfjax.methods.kalman.linear.forward import Covariances, Means
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.methods.kalman.results import Forecast
from kfjax.methods.types import Prior
from kfjax.models.canonical import CanonicalModel
from kfjax.models.gaussian import Unresolved, carry_loadings, with_infinities
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of, planned


def predictions_of(
    model: StateSpace, series: Series, covariances: Covariances, means: Means
) -> dict[str, Any]:
    """The fields of a `Forecast` at each step of a filter, runs first; means are columns."""
    offset = CanonicalModel(vars(model), series.dtype, series).offset
    y_mean = means.steps.predicted_y
    return {
        "mean": means.steps.predicted_mean,
        "cov": covariances.steps.predicted_cov,
        "y_mean": y_mean if offset is None else y_mean + offset[..., 0],
        "y_cov": covariances.steps.innovation_cov,
        "_unresolved": covariances.unresolved[1],
    }


def _with_flat_part(model: StateSpace, future: Series, finite: dict[str, Any], flat: Array) -> dict:
    """The covariances, infinite along what a diffuse start had left `flat` at each origin."""
    arrays = CanonicalModel(vars(model), future.dtype, future)
    cov, y_cov = (finite[name][..., None] for name in ("cov", "y_cov"))

    def carried() -> tuple[Array, Array, Array]:
        F = jnp.broadcast_to(
            arrays.F.swapaxes(0, 1), (future.steps, len(flat), *arrays.F.shape[2:])
        )
        by_step = loops.scan(lambda E, F: (carry_loadings(F, E), E), flat[..., None], F)[1]
        E = by_step.swapaxes(0, 1)
        seen = carry_loadings(arrays.H, E)
        return with_infinities(cov, E, E), with_infinities(y_cov, seen, seen), E

    def none_left() -> tuple[Array, Array, Array]:
        return cov, y_cov, jnp.zeros((len(flat), future.steps, *flat.shape[1:], 1), flat.dtype)

    whole, y_whole, loadings = (a[..., 0] for a in loops.cond(flat.any(), carried, none_left))
    return {"cov": whole, "y_cov": y_whole, "_unresolved": Unresolved(finite["cov"], loadings)}


@functools.partial(jax.jit, static_argnames=("options", "horizon", "of_sensors"))
def forecast_from(
    model: StateSpace,
    series: Series,
    origins: Field,
    start: Prior,
    options: Options,
    horizon: int,
    of_sensors: bool,
) -> Forecast:
    """The `horizon` rows from each of the `origins` on, end to end, given the steps before it.

    `origins` is a vector, or `PerRun`. With `of_sensors`, y stands in place of the states.
    """
    gated, seen, gating = apply_gate(model, series, options, start)
    layout, covariances, means = run_filter(gated, seen, options, start)
    runs, origins = layout.runs or 1, with_both_axes(origins)[:, 0]
    run = jnp.arange(runs).repeat(origins.shape[1])
    first = jnp.broadcast_to(origins, (runs, origins.shape[1])).ravel()

    def at_origins(array: Array) -> PerRun:
        return PerRun(array[run % len(array), first])

    def ahead(field: Field) -> Any:
        if not is_marked(field):
            return field
        if not marks(field)[1]:
            return PerRun(jnp.asarray(field.value)[run])
        array = jnp.asarray(with_both_axes(field))
        steps = first[:, None] + jnp.arange(horizon)[None]
        return marked(array[run[:, None] % len(array), steps], True, True)

    prior = {"m0": means.steps.predicted_mean[..., 0], "P0": covariances.steps.predicted_cov}
    if flat := covariances.unresolved[1]:
        prior["P0"] = flat.cov
    prior = jax.tree.map(at_origins, prior)
    if options.method:
        earlier = jnp.ravel(value_of((start or {}).get("step", 0)))
        prior["step"] = PerRun(first + earlier[run % len(earlier)])
    model, u = jax.tree.map(ahead, (model, series.u), is_leaf=is_marked)
    shape = horizon, series.y.value.shape[-1]
    y, mask = (marked(jnp.zeros(shape, kind), False, True) for kind in (series.dtype, bool))
    future = Series(y, u, mask, horizon, series.dtype)
    execution = execution_of(series)
    future = planned(future, in_chunks=execution.in_chunks, structure=execution.structure)
    plain = Options(options.form, method=options.method)
    _, covariances, later = run_filter(model, future, plain, prior)

    def end_to_end(array: Array) -> Array:
        rows = jnp.broadcast_to(array, (len(run), horizon, *array.shape[2:]))
        return layout.each_run(rows.reshape(runs, -1, *array.shape[2:]))

    fields = predictions_of(model, future, covariances, later)
    if flat:
        fields |= _with_flat_part(model, future, fields, at_origins(flat.loadings).value)
    fields = jax.tree.map(end_to_end, fields)
    fields |= {name: fields[name][..., 0] for name in ("mean", "y_mean")}
    if of_sensors:
        fields |= {"mean": fields["y_mean"], "cov": fields["y_cov"]}
    ok = layout.scalars(means.ok) & layout.each_run(later.ok.reshape(runs, -1).all(1))
    return Forecast(**fields, ok=ok & gating.resisted)
