"""The covariance half in logarithmic depth."""

import jax.numpy as jnp
from jax import Array, lax

from kfjax.core.linalg import diagonal, identity_for, matmul, symmetrize, transpose
from kfjax.data.types import ScalarLike
from kfjax.methods.kalman.problem import StepModel, System, arrival_variances
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import Correction, covariance_step
from kfjax.methods.kalman.sweeps import all_steps, broadcast_lanes, over_time, shift
from kfjax.methods.riccati.maps import RiccatiMap, compose


def covariances_agree(a: Array, b: Array, variances: Array, tolerance: ScalarLike) -> Array:
    """Whether two covariances are equal, relative to standard deviations."""
    std = jnp.sqrt(jnp.abs(variances))
    floor = 4 * jnp.finfo(a.dtype).tiny  # what underflows may do so a step apart
    return (jnp.abs(a - b) <= tolerance * std * transpose(std) + floor).all((-3, -2), keepdims=True)


def covariances_in_parallel(system: System) -> tuple[Array, Correction, Array]:
    """Särkkä and García-Fernández's associative form, as departures from a nominal covariance.

    Their elements start each step from the process noise alone. Adding a variance where a sensor
    is exact keeps the elements finite. The result is checked against the step itself.
    """
    fields, steps = system.fields, system.steps
    exact = ~fields.has_noise.all((0, 1), keepdims=True)
    offset_variance = jnp.where(exact, arrival_variances(fields.F, diagonal(fields.W)), 0)
    eye = identity_for(offset_variance)[None]
    after = over_time(fields.W + eye * offset_variance, steps)
    following, nominal = covariance_step(FactoredCov(shift(system.P0[0], after)), fields)
    information = matmul(transpose(fields.H), nominal.factor.solve(fields.H))
    if fields.gain is not None:
        information = jnp.zeros_like(information)
    maps = RiccatiMap(nominal.transition, following.cov - after, information)
    after = after + lax.associative_scan(compose, broadcast_lanes(over_time(maps, steps))).C

    def checked_step(
        factored: FactoredCov, fields: StepModel
    ) -> tuple[FactoredCov, tuple[Correction, Array]]:
        following, correction = covariance_step(factored, fields)
        tolerance = jnp.finfo(after.dtype).eps ** 0.25
        agrees = covariances_agree(following.cov, after, diagonal(after), tolerance)
        return following, (correction, agrees)

    entering = FactoredCov(shift(system.P0[0], symmetrize(after)))
    last, (corrections, agreed) = all_steps(checked_step, entering, fields, steps)
    return last.cov, corrections, agreed.all(0)
