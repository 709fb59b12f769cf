"""The particle filter: weigh, resample if too few particles count, and move on."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.staging import Staged
from kfjax.core.linalg import matmul, symmetrize, transpose
from kfjax.core.records import Record, assemble, static
from kfjax.core.types import PyTree
from kfjax.data.axes import value_of
from kfjax.data.series import Series
from kfjax.methods.sampling import families
from kfjax.methods.sampling.draws import Draws, Purpose
from kfjax.methods.sampling.health import has_enough_digits
from kfjax.methods.sampling.jumps import has_a_jump, may_jump, without_derivative_if
from kfjax.methods.sampling.moments import covariance
from kfjax.methods.sampling.proposals import as_dense_root, weigh_in_place, weigh_optimally
from kfjax.methods.sampling.resampling import equal_log_weights, jitter, pick_ancestors, take
from kfjax.methods.sampling.results import ParticleEstimate, Particles
from kfjax.methods.sampling.runs import for_each_run, layout_of_runs, scan_run
from kfjax.methods.sampling.start import Sampling, Start, begin, number_of
from kfjax.methods.sampling.system import Dynamics, SampleRow, apply
from kfjax.methods.simulation.roots import DenseOrDiagonal, columns_of
from kfjax.models.spaces import Space
from kfjax.models.state_space import StateSpace

# With an effective size below this, the sample has collapsed.
FEWEST = 2


class ParticleOptions(Record):
    """The options of `particle_filter`, once checked. Its numbers may be marked."""

    resample_below: Any
    bandwidth: Any  # None for no regularisation
    log_density: Staged | None
    optimal: bool = static()


class Cloud(NamedTuple):
    """The particles ahead of a reading."""

    sample: Array
    log_weights: Array  # normalised
    firsts: Array  # see `families`
    root: Array | None  # for the optimal proposal: of the noise that each has yet to get


class ParticleStep(NamedTuple):
    """What the particle filter keeps of a step."""

    mean: Array
    cov: Array
    effective_size: Array
    log_likelihood: Array
    diverse: Array
    jumped: Array | None  # see `jumps`; None if nothing can


def _reweigh(log_weights: Array, log_density: Array) -> tuple[Array, Array, Array]:
    """The weights after a reading, their logarithms, and that of the reading's average density.

    A reading that no particle could have given has no density, and leaves the weights as they were.
    """
    joint = log_weights + log_density
    impossible = joint.max() == -jnp.inf
    joint = jnp.where(impossible, log_weights, joint)
    largest = lax.stop_gradient(joint.max())
    scaled = jnp.exp(joint - largest)
    total = scaled.sum()
    average = jnp.where(impossible, -jnp.inf, largest + jnp.log(total))
    return scaled * (1 / total), joint - largest - jnp.log(total), average


def _jumped(system: Dynamics, cloud: Cloud, log_density: Staged | None) -> Array | None:
    """Whether the reading's density or f has a jump among the particles."""

    def logs(sample: Array) -> Array:
        return weigh_in_place(system, sample, log_density).log_density[None]

    sample, jumps = cloud.sample, []
    if cloud.root is None and may_jump(logs, sample):
        largest = logs(sample).max()
        jumps.append(has_a_jump(lambda points: jnp.exp(logs(points) - largest), sample))
    if system.row.linear is None and may_jump(system.move, sample):
        jumps.append(has_a_jump(system.move, sample, system.model._state_space))
    return jnp.stack(jumps).any() if jumps else None


def _resample(
    cloud: Cloud, weights: Array, draws: Draws, bandwidth: Array | None, space: Space
) -> tuple[Cloud, Array]:
    """Equally weighted copies, and whether enough families were left to pick from."""
    sums = jnp.cumsum(lax.stop_gradient(weights))
    ancestors, first_copies = pick_ancestors(sums, draws.uniform(Purpose.OFFSET))
    firsts, diverse = families.review(cloud.sample, cloud.root, cloud.firsts, weights, sums, space)
    firsts = families.descend(firsts, ancestors, first_copies)
    sample = take(cloud.sample, ancestors)
    if bandwidth is not None:
        deviations = space.centre(cloud.sample, weights)[1]
        cov, white = covariance(deviations, weights), draws.normal(Purpose.JITTER, len(sample))
        sample += jitter(take(deviations, ancestors), cov, bandwidth, white)
    log_weights = equal_log_weights(cloud.log_weights, ancestors)
    return Cloud(sample, log_weights, firsts, cloud.root), diverse


def _move(system: Dynamics, cloud: Cloud, draws: Draws) -> Cloud:
    """The cloud one step on. The optimal proposal leaves that step's noise until its reading."""
    if cloud.root is None:
        white = functools.partial(draws.following().normal, Purpose.STATE)
        return cloud._replace(sample=system.move(cloud.sample, white))
    sample = cloud.sample + apply(cloud.root, draws.normal(Purpose.PROPOSAL, cloud.root.shape[1]))
    root = as_dense_root(system.row.push, cloud.root)
    return cloud._replace(sample=system.move(sample), root=root)


def _step(
    model: StateSpace, settings: ParticleOptions, draws: Draws, cloud: Cloud, row: SampleRow
) -> tuple[Cloud, ParticleStep]:
    system, draws = Dynamics(model, row), draws._replace(step=row.arguments.t.reshape(()))
    if cloud.root is None:
        weighed = weigh_in_place(system, cloud.sample, settings.log_density)
    else:
        weighed = weigh_optimally(system, cloud.sample, cloud.root)
    weights, logs, log_likelihood = _reweigh(cloud.log_weights, weighed.log_density)
    mean, deviations = model._state_space.centre(weighed.sample, weights)
    cov, effective_size = covariance(deviations, weights), 1 / (weights**2).sum()
    if (root := weighed.root) is not None:
        cov += symmetrize(matmul(root, transpose(root)))[..., 0]

    jumped = _jumped(system, cloud._replace(sample=weighed.sample), settings.log_density)
    cloud, diverse = loops.cond(
        (effective_size < settings.resample_below * draws.size) | (settings.resample_below >= 1),
        lambda cloud: _resample(cloud, weights, draws, settings.bandwidth, model._state_space),
        lambda cloud: (cloud, effective_size > 0),  # no constant, as in `equal_log_weights`
        Cloud(weighed.sample, logs, cloud.firsts, root),
    )
    effective_size = jnp.where(log_likelihood == -jnp.inf, 0, effective_size)
    summary = ParticleStep(mean[:, 0], cov, effective_size, log_likelihood, diverse, jumped)
    return _move(system, cloud, draws), summary


def _ends_diverse(cloud: Cloud, space: Space) -> Array:
    """The check that the next resampling would make. Families only ever get fewer until then."""
    weights = jnp.exp(cloud.log_weights)
    return families.review(
        cloud.sample, cloud.root, cloud.firsts, weights, weights.cumsum(), space
    )[1]


def _first_cloud(start: Start, draws: Draws, push: DenseOrDiagonal | None, optimal: bool) -> Cloud:
    prior, size = start.particles, draws.size
    log_weights, firsts = jnp.full(size, -math.log(size), draws.dtype), families.strangers(size)
    if prior is not None:
        log_weights = log_weights if prior.log_weights is None else prior.log_weights
        firsts = firsts if prior._firsts is None else prior._firsts
    if not optimal:
        return Cloud(start.sample(draws), log_weights, firsts, None)
    if prior is None:
        centres, root = jnp.broadcast_to(start.m0[..., 0], (len(start.m0), size)), start.root
    elif prior._centres is None or prior._root is None:
        centres, root = prior.values.T, None
    else:
        centres, root = prior._centres.T, prior._root[..., None]
    columns = max([len(centres), *(columns_of(a) for a in (root, push) if a is not None)])
    blank = jnp.zeros((len(centres), columns, 1), draws.dtype)
    return Cloud(centres, log_weights, firsts, as_dense_root(root, blank))


def _following(cloud: Cloud, draws: Draws) -> dict[str, Any]:
    """The fields of the `Particles` for the step of these `draws`."""
    fields = {"log_weights": cloud.log_weights, "_firsts": cloud.firsts, "step": draws.step}
    if cloud.root is None:
        return fields | {"values": cloud.sample.T}
    sample = cloud.sample + apply(cloud.root, draws.normal(Purpose.STATE, cloud.root.shape[1]))
    return fields | {"values": sample.T, "_centres": cloud.sample.T, "_root": cloud.root[..., 0]}


def run_particles(
    model: StateSpace, series: Series, sampling: Sampling, settings: ParticleOptions
) -> ParticleEstimate:
    numbers = settings.resample_below, settings.bandwidth
    space = model._state_space

    def one_run(split: tuple[Start, SampleRow, PyTree, Array | None]) -> ParticleEstimate:
        start, rows, (resample_below, bandwidth), active = split
        of_run = ParticleOptions(resample_below, bandwidth, settings.log_density, settings.optimal)
        draws = start.draws(sampling.size, series.dtype)
        cloud = _first_cloud(start, draws, rows.push, settings.optimal)
        step = jax.checkpoint(functools.partial(_step, model, of_run, draws), prevent_cse=False)
        cloud, steps = scan_run(step, cloud, rows, series.steps, active)
        if steps.jumped is not None:
            causes = start, rows, settings.log_density, [getattr(model, k, None) for k in "fh"]
            numeric = steps[:4], cloud[:2]
            moments, cloud_numbers = without_derivative_if(steps.jumped.any(), numeric, causes)
            steps, cloud = ParticleStep(*moments, *steps[4:]), Cloud(*cloud_numbers, *cloud[2:])
        total = steps.log_likelihood.sum()
        sound = steps.diverse & (steps.effective_size >= FEWEST)
        ok = start.ok & (sound if active is None else sound | ~active[:, 0]).all()
        taken = series.steps if active is None else active.sum(dtype=jnp.int32)
        ok &= _ends_diverse(cloud, space)
        reads_R = settings.log_density is None and not Dynamics(model, rows).takes_noise("h")
        variances = jnp.diagonal(steps.cov, 0, 1, 2)
        ok &= jnp.isfinite(total) & has_enough_digits(steps.mean, variances, rows, reads_R)
        following = _following(cloud, draws._replace(step=draws.step + taken))
        ahead = ok & jnp.isfinite(following["values"]).all()
        return ParticleEstimate(
            mean=steps.mean,
            cov=steps.cov,
            ok=ok,
            effective_sample_size=steps.effective_size,
            log_likelihood=total,
            next=assemble(Particles, **following, ok=ahead, _periodic=space.angles),
        )

    start, rows = begin(model, series, sampling)
    size = sampling.size * max(model.state_size, series.y.value.shape[-1])
    layout = layout_of_runs(model, series, sampling, numbers, numbers=size)
    split = start, rows, tuple(number_of(a, series.dtype) for a in numbers), value_of(series.active)
    return for_each_run(layout, one_run, split)
