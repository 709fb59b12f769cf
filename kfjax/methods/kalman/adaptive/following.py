"""The filter with its derivatives in the noise, which give each step's score.

The derivatives are JAX's, of the one step, and are carried forward beside the belief. Any estimator
can then take the noise that was found, as fields for each step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.core.linalg import (
    concatenate,
    matmul,
    mirrored,
    sandwich,
    solve_psd,
    symmetrize,
    transpose,
)
from kfjax.core.linalg.factors import safe_sqrt
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.data.axes import is_marked, value_of
from kfjax.data.series import Series, steps_taken
from kfjax.data.types import ScalarLike
from kfjax.methods.kalman.adaptive import scoring, screening
from kfjax.methods.kalman.adaptive.noises import Noise, count_parameters, kinds_of
from kfjax.methods.kalman.adaptive.results import Followed
from kfjax.methods.kalman.adaptive.scoring import Evidence, NoiseHistory
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.passes import Row, filter_step, reduce_nonlinear
from kfjax.methods.kalman.problem import StepData, StepModel, reduce_problem
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import Correction, covariance_step, mean_step
from kfjax.methods.kalman.sweeps import Total, at_step, broadcast_lanes, sweep
from kfjax.methods.types import Prior
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.gaussian import Unresolved, carry_loadings, with_infinities
from kfjax.models.intervals import discrete
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import at_intervals, expansion_of
from kfjax.runtime.batching.runs import map_runs


class Learned(NamedTuple):
    """What the filter carries besides its belief. Each array is a matrix."""

    noises: dict[str, Array]  # see `Noise`
    of_mean: Array  # the prediction's derivatives, a row for each parameter
    of_cov: Array
    memory: NoiseHistory


class _Carry(NamedTuple):
    mean: Array
    cov: Array
    flat: Array | None  # columns that span what a diffuse start has left unknown
    learned: Learned


class _Entry(NamedTuple):
    """How Q and R become the noise of a step."""

    G: Array | None
    of_entries: dict[tuple[int, int], Array] | None = None  # W for a unit of each, over an interval
    intervals: Array | None = None  # that an intensity R is averaged over

    def noise(self, values: dict[str, Array]) -> tuple[Array, Array]:
        """The step's W and R, for these `values` of Q and R."""
        Q, R = values["Q"], values["R"]
        R = R if self.intervals is None else R / self.intervals
        if self.of_entries:
            terms = (Q[i, j][None, None] * W for (i, j), W in self.of_entries.items())
            return functools.reduce(jnp.add, terms), R
        return Q if self.G is None else sandwich(self.G, Q), R


def _entry_of(model: StateSpace, arrays: CanonicalModel, series: Series) -> _Entry:
    if not model._is_timed:
        return _Entry(arrays.G)
    eye = np.eye(arrays.Q.shape[-2], dtype=series.dtype)

    def of_entry(i: int, j: int) -> Array:
        unit = amend(model, Q=np.maximum(np.outer(eye[i], eye[j]), np.outer(eye[j], eye[i])))
        return canonical(
            discrete(unit, series.intervals, series.dtype, expansion_of(series), False).Q
        )

    units = {(i, j): of_entry(i, j) for i in range(len(eye)) for j in range(i + 1)}
    intervals = canonical(series.intervals, series.dtype) if model._averages_readings else None
    return _Entry(None, units, intervals)


def _with_flat_start(fields: StepModel, proper: Correction, flat: Array) -> tuple:
    """The gain's limit as the variance along `flat` grows; what stays flat; and if any does not."""
    seen = observed(fields.mask, carry_loadings(fields.H, flat))
    weighted = proper.factor.solve(seen)
    factor, regression = solve_psd(matmul(transpose(seen), weighted), transpose(weighted))
    extra = matmul(matmul(-proper.gain, seen, flat), regression)
    determined = transpose(factor.weights > 0)
    left = jnp.where(determined, 0, carry_loadings(flat, transpose(factor.whitener)))
    return extra, carry_loadings(fields.F, left), determined.any(-2, keepdims=True)


def _if_kept(sensors: StepModel | Row, kept: Array | None) -> Any:
    """A step's fields, as those of a gap unless it is `kept`."""
    if kept is None:
        return sensors
    seen = jnp.broadcast_to(kept, (len(sensors.has_noise), *kept.shape[1:]))
    return sensors._replace(mask=seen if sensors.mask is None else sensors.mask & seen)


def _linear_step(
    row: tuple[StepModel, StepData],
    kept: Array | None,
    x: Array,
    P: Array,
    flat: Array | None,
    W: Array,
    R: Array,
) -> tuple:
    fields, resolving = _if_kept(row[0], kept)._replace(W=W, R=R), False
    following, correction = covariance_step(FactoredCov(P), fields)
    if flat is not None:
        extra, flat, resolving = _with_flat_start(fields, correction, flat)
        fields = fields._replace(gain=correction.gain + extra)
        following, correction = covariance_step(FactoredCov(P), fields)
    x, updated = mean_step(x, ((fields, correction), row[1]))
    return (x, following.cov), correction, updated, flat, resolving


def _nonlinear_step(
    model: StateSpace,
    method: Method,
    row: Row,
    kept: Array | None,
    x: Array,
    P: Array,
    _: None,
    W: Array,
    R: Array,
) -> tuple:
    following, halves = filter_step(model, method, (x, P), _if_kept(row, kept)._replace(W=W, R=R))
    return following, *halves[:2], None, False


def _noise_and_changes(
    noises: tuple[Noise, ...], carried: dict[str, Array], starts: dict[str, Array]
) -> tuple:
    """Q and R at this step, the directions of each noise, and what they do to Q and R."""
    directions = {noise: noise.directions(carried[noise.name]) for noise in noises}
    values = {noise.name: noise.value(carried[noise.name], starts[noise.name]) for noise in noises}
    values = broadcast_lanes(starts | values)

    def changes(name: str) -> Array:
        rows = (
            noise.value(a, starts[name]) if noise.name == name else jnp.zeros_like(values[name])
            for noise in noises
            for a in directions[noise]
        )
        return jnp.stack(list(rows))

    return values, directions, {name: changes(name) for name in values}


def _step(
    take: Callable[..., PyTree], noises: tuple[Noise, ...], carry: _Carry, row: PyTree
) -> tuple:
    (x, P, flat, learned), (step_fields, y, entry, starts, forget) = carry, row
    values, directions, changes = _noise_and_changes(noises, learned.noises, starts)
    _, trial, tried, _, resolving = take(step_fields, None, x, P, flat, *entry.noise(values))
    read, z = trial.factor.weights > 0, safe_sqrt(trial.factor.weights) * tried.whitened
    z = jnp.where(resolving, 0, z)
    screened, verdict = screening.screen(learned.memory, y, read, tried.innovation, z, forget)

    def advance(x: Array, P: Array, values: dict[str, Array]) -> tuple:
        belief, correction, updated, *start = take(
            step_fields, ~verdict.rejected, x, P, flat, *entry.noise(values)
        )
        rest = correction.factor, updated.log_likelihood.term, *start
        return (*belief, updated.innovation, correction.innovation_cov), rest

    def along(*tangents: PyTree) -> tuple:
        return jax.jvp(advance, (x, P, values), tangents, has_aux=True)

    count = len(changes["Q"])
    earlier = learned.of_mean.reshape(count, *x.shape), learned.of_cov.reshape(count, *P.shape)
    advanced, slopes, rest = jax.vmap(along, out_axes=(None, 0, None))(*earlier, changes)
    (x, P, innovation, _), (factor, term, flat, resolving) = advanced, rest
    telling = (factor.weights > 0) & ~verdict.stuck
    whitener = safe_sqrt(factor.weights * telling) * factor.whitener
    of_z, of_cov = matmul(whitener, slopes[2]), sandwich(whitener, slopes[3])
    of_z, of_cov = (a.reshape(count, -1, a.shape[-1]) for a in (of_z, of_cov))
    seen = concatenate([noise.seen(telling) for noise in noises], -3)
    z = matmul(whitener, innovation)
    evidence = Evidence(z, of_z, of_cov, seen, verdict.repeated, verdict.changing)
    kinds = kinds_of(noises, x.dtype)
    history, (change, factors, lasting) = scoring.take_in(learned.memory, evidence, forget, kinds)

    moved, first = {}, 0
    for noise in noises:
        rows = slice(first, first + len(noise.places))
        first = rows.stop
        carried = learned.noises[noise.name]
        moved[noise.name] = noise.moved(carried, directions[noise], change[rows], factors[rows])
    # A gap teaches nothing and forgets nothing; so for a reading that only finds the start.
    teaches = telling.any(-3, keepdims=True) & ~jnp.asarray(resolving)
    moved, history = jax.tree.map(
        functools.partial(jnp.where, teaches), (moved, history), (learned.noises, learned.memory)
    )
    history = history._replace(**{name: getattr(screened, name) for name in screening.FIELDS})
    kept = jnp.where(teaches, lasting, 1)
    of_mean, of_P = (
        a.reshape(count, -1, a.shape[-1]) * kept for a in (slopes[0], mirrored(slopes[1]))
    )
    following = _Carry(x, P, flat, Learned(moved, of_mean, of_P, history))
    used = {noise.name: values[noise.name] for noise in noises}
    return following, (used, 1 - verdict.rejected.astype(x.dtype), Total(term))


def _blank(noises: tuple[Noise, ...], starts: dict[str, Array], size: int) -> Learned:
    dtype, count = starts["Q"].dtype, count_parameters(noises)
    one = jnp.ones((1, 1, 1, 1, 1), dtype)
    zeros = [jnp.zeros((count, columns, 1), dtype) for columns in (size, size**2)]
    blank = jax.tree.map(
        lambda a: a[None, None],
        (*zeros, scoring.blank_history(count, starts["R"].shape[-2], dtype)),
    )
    return Learned(
        {noise.name: starts[noise.name] if noise.entries else one for noise in noises}, *blank
    )


def follow_noise(
    model: StateSpace,
    series: Series,
    prior: Prior,
    learned: Learned | None,
    forget: ScalarLike,
    *,
    options: Options,
    noises: tuple[Noise, ...],
) -> Followed:
    """The noise at each step, and the state after the last. `prior` and `learned` are marked."""
    take: Callable
    step_rows: Any
    if options.method is None:
        layout, system, data = reduce_problem(at_intervals(model, series), series, prior=prior)
        take, step_rows = _linear_step, (system.fields, data.inputs)
        belief = data.m0, system.P0, system.diffuse
    else:
        layout, problem = reduce_nonlinear(model, series, prior)
        take, step_rows = functools.partial(_nonlinear_step, model, options.method), problem.rows
        belief = problem.m0, problem.P0, None
    arrays = CanonicalModel(vars(model), series.dtype, series)
    starts, size = {"Q": arrays.Q, "R": arrays.R}, model.state_size
    if learned is None:
        learned = _blank(noises, starts, size)
    else:
        learned = jax.tree.map(lambda a: canonical(a, series.dtype), learned, is_leaf=is_marked)
    forget = jnp.asarray(forget, series.dtype).reshape(1, 1, 1, 1, 1)

    def work(start: _Carry, rows: PyTree, active: Array | None) -> tuple:
        start = at_step(start._replace(cov=mirrored(start.cov)), 0)
        step = functools.partial(_step, take, noises)
        last, (values, weights, total) = sweep(step, start, rows, series.steps, active=active)
        cov, flat = symmetrize(last.cov), last.flat
        whole = cov if flat is None else with_infinities(cov, flat, flat)
        return last._replace(cov=cov), whole, values, weights, total[0]

    layout = layout.sweeping(model, series, count_parameters(noises))
    rows = (
        step_rows,
        canonical(series.y, series.dtype),
        _entry_of(model, arrays, series),
        starts,
        forget,
    )
    last, cov, values, weights, total = map_runs(
        layout, work, _Carry(*belief, learned), rows, canonical(series.active)
    )
    first = value_of(prior.get("step", 0)) if prior else 0
    total = layout.scalars(total)
    unresolved = None if last.flat is None else Unresolved(last.cov, last.flat)
    return Followed(
        parameters=jax.tree.map(layout.each_run, values),
        weights=layout.each_run(weights[..., 0, 0]),
        log_likelihood=total,
        mean_after=layout.vectors(last.mean),
        step=jnp.full(total.shape, first + steps_taken(series), jnp.int32),
        matrices=jax.tree.map(layout.each_run, (cov, unresolved, last.learned)),
    )
