"""How a reading weighs the particles: where the model put them, or after a Kalman update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler.xla.staging import Staged
from kfjax.core import equations
from kfjax.core.linalg import (
    Inverse,
    identity,
    identity_for,
    matmul,
    matrices,
    psd_root,
    symmetrize,
)
from kfjax.core.linalg.factors import inverse_or_zero
from kfjax.methods.kalman.gaps import observed, observed_block
from kfjax.methods.sampling.functions import of_each
from kfjax.methods.sampling.sensors import SensorNoise, decorrelate
from kfjax.methods.sampling.system import Dynamics, apply
from kfjax.methods.simulation.roots import DenseOrDiagonal, whole


class Weighed(NamedTuple):
    """Particles after a reading. With a `root`, each is the mean of a Gaussian that has it."""

    sample: Array
    log_density: Array  # of the reading, for each
    root: Array | None = None


def _by_own_density(system: Dynamics, sample: Array, log_density: Staged) -> Array:
    y, mask = system.y[:, 0], None if system.mask is None else system.mask[:, 0]
    offered = system.offered() | {"y": y, "mask": jnp.ones(len(y), bool) if mask is None else mask}
    named = {name: offered[name] for name in log_density.keywords}
    terms = of_each(lambda x: log_density(x, **named), sample)
    if mask is None:
        return terms.sum(0)
    if len(terms) == len(y):
        return jnp.where(mask[:, None], terms, 0).sum(0)
    has_density = mask.any() if "mask" in named else mask.all()
    return jnp.where(has_density, terms[0], jnp.where(mask.any(), jnp.nan, 0))


def weigh_in_place(system: Dynamics, sample: Array, log_density: Staged | None) -> Weighed:
    """The bootstrap filter's weighing, by the model's Gaussian noise or the user's density."""
    if log_density is not None:
        return Weighed(sample, _by_own_density(system, sample, log_density))
    if system.takes_noise("h"):
        noise = decorrelate(system.noise_through_h(sample), system.row.mask)
    else:
        noise = system.sensor_noise()
    return Weighed(sample, noise.log_density(system.residuals(system.observe(sample)), system.mask))


def as_dense_root(root: DenseOrDiagonal | None, like: Array) -> Array:
    """`root`, with columns of zeros to give it the shape of another."""
    if root is None:
        return jnp.zeros_like(like)
    root = whole(root)
    return jnp.pad(root, [(0, 0), (0, like.shape[1] - root.shape[1]), (0, 0)])


def weigh_optimally(system: Dynamics, centres: Array, root: Array) -> Weighed:
    """A Kalman update of each Gaussian ``N(centre, root rootᵀ)``, for sensors that are linear.

    It is taken in the white noise behind the root, whose covariance is I whatever the rank of Q.
    """
    mask, columns = system.row.mask, root[..., 0]
    slope = jax.jvp(system.observe, (jnp.zeros_like(columns),), (columns,))[1]
    R: Any = whole(system.row.R)
    R = R if mask is None else observed_block(mask, R) + identity_for(R) * ~mask
    eye, H, R = matrices(identity(root.shape[1], root.dtype), observed(mask, slope[..., None]), R)
    S, cross = equations.observe(eye, H, R)
    gain = equations.gain(inverse := Inverse(symmetrize(S.stored())), cross)
    left = equations.joseph(eye, eye, gain, H, R)[1].stored()

    whitener, weights = inverse.factor
    noise = SensorNoise(whitener, inverse_or_zero(weights, 0 * system.sensor_noise().variances))
    residuals = system.residuals(system.observe(centres))
    return Weighed(
        centres + apply(matmul(root, gain.stored()), residuals),
        noise.log_density(residuals, system.mask),
        matmul(root, psd_root(symmetrize(left))),
    )
