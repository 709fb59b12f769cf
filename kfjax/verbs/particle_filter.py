"""The particle filter."""

from collections.abc import Callable
from typing import Literal

import jax

from kfjax.data.arrays import ArrayLike
from kfjax.data.axes import PerRun
from kfjax.data.types import DataLike, KeyLike, ScalarLike, SeriesLike
from kfjax.methods.sampling.arguments import read_sampling, read_setting
from kfjax.methods.sampling.densities import stage_density, uses_optimal_proposal
from kfjax.methods.sampling.particle import ParticleOptions, run_particles
from kfjax.methods.sampling.results import ParticleEstimate, Particles
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb

_particle_filter = jax.jit(run_particles)


@verb(diffuse=False)
def particle_filter(
    key: KeyLike,
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    *,
    particles: int | None = None,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Particles | Gaussian | None = None,
    log_density: Callable[..., ArrayLike] | None = None,
    proposal: Literal["bootstrap", "optimal"] | None = None,
    resample_below: ScalarLike | PerRun = 0.5,
    regularize: bool | ScalarLike | PerRun = False,
) -> ParticleEstimate:
    """Estimate x[t] from y[0..t] with weighted particles, for a posterior of any shape.

    ```text
    weight ← weight × p(y | particle)      resample if 1 / Σ weight² is low      particle ← f + G w
    ```

    Args:
        key: An integer seed or a JAX key, from which run i's draws follow with i alone; or a JAX
            key for each run.
        model: A linear or nonlinear model.
        y: The observations, as in `filter`.
        particles: How many; 1,000 by default, or as many as `prior` has.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        prior: Replaces m0 and P0; pass an earlier result's `next` to go on from it.
        log_density: Replaces h and R: a function ``(y, x)`` of one reading and one state, which may
            also name `u`, `t`, `params` and `mask`. It returns ``log p(y | x)``, or a term of that
            for each sensor.
        proposal: "optimal" draws each particle given the reading, and is the default where sensors
            are linear and the noise is added. "bootstrap" draws it from the model alone.
        resample_below: The effective size, as a share of the particles, below which they are
            resampled, systematically. 0 is never, and 1 at every step.
        regularize: For little or no process noise: spread the copies after resampling by a Gaussian
            kernel, which biases the likelihood. A number scales its width; above 1 that adds to
            the covariance, which helps few particles follow a chaotic model.

    Returns:
        The estimates, with the effective sample size and the log-likelihood. Derivatives of these
        tend to the exact ones as the particles grow in number.

    References:
        Gordon, Salmond and Smith, Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation (1993).
        Doucet, Godsill and Andrieu, On sequential Monte Carlo sampling methods for Bayesian
        filtering (2000).

    Examples:
        >>> x, y = kf.simulate(0, kf.models.growth(), 20)
        >>> found = kf.particle_filter(1, kf.models.growth(), y, particles=2000)
        >>> found.mean.shape, bool(found.ok)
        ((20, 1), True)
    """
    numbers = {
        "resample_below": read_setting("resample_below", resample_below, 0, 1),
        "regularize": None if regularize is False else read_setting("regularize", regularize, 0),
    }
    size = "particles", particles, 1000
    model, series, sampling = read_sampling(
        "particle_filter", key, model, (y, u, mask), prior, size, **numbers
    )
    optimal = uses_optimal_proposal(proposal, model, series.dtype, log_density is not None)
    density = None if log_density is None else stage_density(log_density, model, series)
    settings = ParticleOptions(numbers["resample_below"], numbers["regularize"], density, optimal)
    estimator = Estimator(
        "particle_filter", _particle_filter, ParticleEstimate, paddable=False, sample=sampling.size
    )
    return run_estimator(estimator, model, series, sampling, settings)
