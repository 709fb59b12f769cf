"""Forecasts from several origins: one pass of the filter, and then all origins side by side."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.modes import entrywise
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


class _AllOrigins(NamedTuple):
    """Each origin of each run, as a run of its own."""

    run: Array
    first: Array

    def own(self, array: Array) -> Array:
        return jnp.asarray(array)[self.run % len(array)]

    def rows(self, array: Array, count: int) -> Array:
        steps = self.first[:, None] + jnp.arange(count)[None]
        return jnp.asarray(array)[self.run[:, None] % len(array), steps]


class _OneOrigin(NamedTuple):
    """One origin of the only run."""

    first: Array
    is_shared: bool  # with the runs in a kernel's other lanes

    def own(self, array: Array) -> Array:
        return array

    def rows(self, array: Array, count: int) -> Array:
        if not self.is_shared and count == 1:  # lanes cannot each read a row of their own
            chosen = jnp.arange(array.shape[1]) == self.first
            chosen = jnp.expand_dims(chosen, (0, *range(2, array.ndim)))
            return jnp.where(chosen, array, 0).sum(1, keepdims=True)
        return lax.dynamic_slice_in_dim(array, self.first, count, 1, allow_negative_indices=False)


def _ahead_of(
    model: StateSpace,
    series: Series,
    options: Options,
    horizon: int,
    beliefs: dict[str, Array],
    earlier: Array,
    origins: _AllOrigins | _OneOrigin,
) -> dict[str, Any]:
    """The forecasts from the filter's `beliefs` at these origins, and their `ok`.

    So many steps came `earlier` than the series.
    """

    def ahead(field: Field) -> Any:
        if not is_marked(field):
            return field
        if not marks(field)[1]:
            return PerRun(origins.own(field.value))
        return marked(origins.rows(with_both_axes(field), horizon), True, True)

    prior = {name: PerRun(origins.rows(array, 1)[:, 0]) for name, array in beliefs.items()}
    flat = prior.pop("flat", None)
    if options.method:
        prior["step"] = PerRun(origins.first + origins.own(earlier))
    model, u = jax.tree.map(ahead, (model, series.u), is_leaf=is_marked)
    shape = horizon, series.y.value.shape[-1]
    y, mask = (marked(jnp.zeros(shape, kind), False, True) for kind in (series.dtype, bool))
    future = Series(y, u, mask, horizon, series.dtype)
    execution = execution_of(series)
    future = planned(future, in_chunks=execution.in_chunks, structure=execution.structure)
    plain = Options(options.form, method=options.method)
    _, covariances, later = run_filter(model, future, plain, prior)
    fields = predictions_of(model, future, covariances, later)
    if flat is not None:
        fields |= _with_flat_part(model, future, fields, flat.value)
    return fields | {"ok": later.ok}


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
    runs, is_shared, origins = (
        layout.runs or 1,
        not marks(origins)[0],
        with_both_axes(origins)[:, 0],
    )
    beliefs = {"m0": means.steps.predicted_mean[..., 0], "P0": covariances.steps.predicted_cov}
    if flat := covariances.unresolved[1]:
        beliefs |= {"P0": flat.cov, "flat": flat.loadings}
    earlier = jnp.ravel(value_of((start or {}).get("step", 0)))

    def forecast(chosen: _AllOrigins | _OneOrigin) -> dict[str, Any]:
        fields = _ahead_of(model, series, options, horizon, beliefs, earlier, chosen)
        of_y = {"mean": fields["y_mean"], "cov": fields["y_cov"], "_unresolved": None}
        return fields | of_y if of_sensors else fields

    if entrywise.value:  # a kernel has one run, and loops over its origins
        in_turn = lambda _, first: (None, forecast(_OneOrigin(first, is_shared)))  # noqa: E731
        fields = jax.tree.map(lambda a: a[:, 0], loops.scan(in_turn, None, origins[0])[1])
    else:
        first = jnp.broadcast_to(origins, (runs, origins.shape[1])).ravel()
        fields = forecast(_AllOrigins(jnp.arange(runs).repeat(origins.shape[1]), first))
    all_ok = layout.each_run(fields.pop("ok").reshape(runs, -1).all(1))

    def end_to_end(array: Array) -> Array:
        rows = jnp.broadcast_to(array, (runs * origins.shape[1], horizon, *array.shape[2:]))
        return layout.each_run(rows.reshape(runs, -1, *array.shape[2:]))

    fields = jax.tree.map(end_to_end, fields)
    fields |= {name: fields[name][..., 0] for name in ("mean", "y_mean")}
    return Forecast(**fields, ok=layout.scalars(means.ok) & all_ok & gating.resisted)
