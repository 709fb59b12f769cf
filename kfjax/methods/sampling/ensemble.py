"""The ensemble Kalman filter: update the members by their own covariance, inflate, and move on."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import identity_for
from kfjax.core.linalg.factors import inverse_or_zero, safe_sqrt
from kfjax.core.records import assemble
from kfjax.data.axes import Field, value_of
from kfjax.data.series import Series
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.sampling import divergence, moments
from kfjax.methods.sampling.analysis import Readings, analyse
from kfjax.methods.sampling.draws import Draws, Purpose
from kfjax.methods.sampling.health import has_enough_digits
from kfjax.methods.sampling.inflation import inflate
from kfjax.methods.sampling.localization import Neighbours, analyse_locally
from kfjax.methods.sampling.results import EnsembleEstimate, LeftOut, Particles
from kfjax.methods.sampling.runs import for_each_run, layout_of_runs, scan_run
from kfjax.methods.sampling.sensors import SensorNoise, decorrelate, log_normalizer
from kfjax.methods.sampling.start import Sampling, Start, begin, number_of
from kfjax.methods.sampling.system import Dynamics, SampleRow
from kfjax.models.state_space import StateSpace


class EnsembleOptions(NamedTuple):
    """The options of `ensemble_filter` that select a program."""

    perturbed: bool
    exact: bool  # a sensor is seen to have no noise
    with_cov: bool


class Ensemble(NamedTuple):
    """The members ahead of a reading, and what the earlier readings have left."""

    sample: Array
    gained: Array  # see `inflation`
    evidence: Array  # see `divergence`


class EnsembleStep(NamedTuple):
    """What the ensemble filter keeps of a step."""

    mean: Array
    variances: Array
    cov: Array | None
    innovation_ratio: Array
    log_likelihood: Array
    sound: Array
    informed: Array  # the members would have read differently


def _readings(system: Dynamics, sample: Array, noise: SensorNoise, draws: Draws | None) -> Readings:
    """What the sensors say of the members. With `draws`, each gets a perturbed reading."""
    expected, deviations = system.model._reading_space.centre(system.observe(sample), None)
    deviations = noise.independent(observed(system.mask, deviations))
    innovations, variances = noise.independent(system.residuals(expected)), noise.variances[..., 0]
    if draws is not None:
        white = draws.normal(Purpose.SENSOR, len(variances))
        errors = safe_sqrt(variances) * (white - white.mean(1, keepdims=True))
        innovations = jnp.concatenate([innovations, observed(system.mask, errors) - deviations], 1)
    return Readings(deviations / math.sqrt(sample.shape[1] - 1), variances, innovations)


def _innovation_ratio(readings: Readings, mask: Array | None) -> Array:
    predicted = (readings.Y**2).sum(1) + readings.variances[:, 0]
    total = (readings.innovations[:, 0] ** 2 * inverse_or_zero(predicted, 0 * predicted)).sum()
    read = len(predicted) if mask is None else jnp.maximum(mask.sum(), 1).astype(total.dtype)
    return total / read


def _reached(mask: Array | None, neighbours: Neighbours | None) -> Array:
    """Whether a sensor that was read reaches each state; without localisation, all states."""
    if neighbours is None:
        return jnp.ones(1, bool) if mask is None else mask.any(0)
    near = neighbours.weights > 0
    return (near if mask is None else near & mask[neighbours.sensors, 0]).any(0)


def _first_ensemble(start: Start, draws: Draws, sensors: int) -> Ensemble:
    sample, prior = start.sample(draws), start.particles
    gained = jnp.ones(len(sample), draws.dtype)
    evidence = jnp.zeros((divergence.ROWS, sensors), draws.dtype)
    if prior is None or prior._gained is None or prior._evidence is None:
        return Ensemble(sample, gained, evidence)
    same_sensors = prior._evidence.shape == evidence.shape
    return Ensemble(sample, prior._gained, prior._evidence if same_sensors else evidence)


def _step(
    model: StateSpace,
    options: EnsembleOptions,
    neighbours: Neighbours | None,
    inflation: Array,
    draws: Draws,
    ensemble: Ensemble,
    row: SampleRow,
) -> tuple[Ensemble, EnsembleStep]:
    sample, gained, evidence = ensemble
    system, draws = Dynamics(model, row), draws._replace(step=row.arguments.t.reshape(()))
    if system.takes_noise("h"):
        noise = decorrelate(system.noise_through_h(sample).mean(-1, keepdims=True), row.mask)
    else:
        noise = system.sensor_noise()
    readings = _readings(system, sample, noise, draws if options.perturbed else None)
    space = model._state_space
    mean, before = space.centre(sample, None)
    X = before / (scale := math.sqrt(draws.size - 1))
    if neighbours is None:
        analysis = analyse(X, readings, options.exact)
        sound = analysis.sound
    else:  # whitening would move correlated sensors from their places
        analysis, whitener = analyse_locally(X, readings, neighbours), noise.whitener
        sound = analysis.sound & (whitener is None or (whitener == identity_for(whitener)).all())

    shift = analysis.corrections[:, :1]
    after = before + analysis.corrections[:, 1:] if options.perturbed else analysis.X * scale
    factors = jnp.where(_reached(system.mask, neighbours), inflation, 1)
    read = evidence.shape[1] if system.mask is None else system.mask.sum()
    after, gained = inflate(before, after, factors, gained, read)
    evidence = divergence.weigh_innovations(evidence, readings, system.mask)
    # An angle stays on its own turn.
    sample = (mean if space.is_flat else sample - before) + shift + after
    summary = EnsembleStep(
        space.plus(mean, shift, 0)[:, 0],
        moments.variances(after, None),
        moments.covariance(after, None) if options.with_cov else None,
        _innovation_ratio(readings, system.mask),
        analysis.log_density + log_normalizer(system.mask, readings.Y),
        sound & ~divergence.is_lost(evidence),
        (readings.Y != 0).any(),
    )
    sample = system.move(sample, functools.partial(draws.following().normal, Purpose.STATE))
    return Ensemble(sample, gained, evidence), summary


def run_ensemble(
    model: StateSpace,
    series: Series,
    sampling: Sampling,
    inflation: Field,
    neighbours: Neighbours | None,
    options: EnsembleOptions,
) -> EnsembleEstimate:

    def one_run(split: tuple[Start, SampleRow, Array, Array | None]) -> EnsembleEstimate:
        start, rows, factor, active = split
        draws = start.draws(sampling.size, series.dtype)
        step = functools.partial(_step, model, options, neighbours, factor, draws)
        again = jax.checkpoint(step, prevent_cse=False)  # so a gradient keeps only the members
        first = _first_ensemble(start, draws, series.y.value.shape[-1])
        (sample, gained, evidence), steps = scan_run(again, first, rows, series.steps, active)
        taken = series.steps if active is None else active.sum(dtype=jnp.int32)
        reads_R = not Dynamics(model, rows).takes_noise("h")
        ok = start.ok & steps.sound.all()
        if not reads_R:  # where x only scales the noise in h, the gain is always 0
            ok &= steps.informed.any() | (steps.innovation_ratio == 0).all()
        ok &= has_enough_digits(steps.mean, steps.variances, rows, reads_R)
        following = {"values": sample.T, "ok": ok & jnp.isfinite(sample).all()}
        following |= {"step": draws.step + taken, "_gained": gained, "_evidence": evidence}
        cov: Any = steps.cov if options.with_cov else LeftOut()
        return EnsembleEstimate(
            mean=steps.mean,
            cov=cov,
            ok=ok,
            innovation_ratio=steps.innovation_ratio,
            log_likelihood=steps.log_likelihood.sum() if neighbours is None else None,
            next=assemble(Particles, **following, _periodic=model._state_space.angles),
            _variances=steps.variances,
        )

    start, rows = begin(model, series, sampling)
    size = sampling.size * max(model.state_size, series.y.value.shape[-1])
    size *= 1 if neighbours is None else len(neighbours.sensors)
    layout = layout_of_runs(model, series, sampling, inflation, numbers=size)
    return for_each_run(
        layout, one_run, (start, rows, number_of(inflation, series.dtype), value_of(series.active))
    )
