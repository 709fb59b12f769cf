"""The ensemble Kalman filter."""

import functools
from typing import Literal

import jax

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import stored, with_notes
from kfjax.data.arrays import read_choice
from kfjax.data.axes import PerRun
from kfjax.data.diagonals import Diagonal
from kfjax.data.types import DataLike, KeyLike, ScalarLike, SeriesLike
from kfjax.methods.sampling.arguments import read_sampling, read_setting
from kfjax.methods.sampling.ensemble import EnsembleOptions, run_ensemble
from kfjax.methods.sampling.localization import Localization, find_neighbours
from kfjax.methods.sampling.results import LARGEST_CARRIED, EnsembleEstimate, Particles
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model, has_exact_sensors
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.wrapper import verb

_ensemble_filter = jax.jit(run_ensemble, static_argnames="options")


@verb(diffuse=False)
def ensemble_filter(
    key: KeyLike,
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    *,
    members: int | None = None,
    inflation: ScalarLike | PerRun = 1.0,
    update: Literal["sqrt", "perturbed"] = "sqrt",
    localization: Localization | None = None,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Particles | Gaussian | None = None,
) -> EnsembleEstimate:
    """Estimate x[t] from y[0..t] by a Kalman filter whose covariance is that of an ensemble.

    ```text
    K = X Yᵀ (Y Yᵀ + R)⁻¹      mean ← mean + K (y − mean of h)      member ← f(member) + G w
    ```

    X and Y hold the deviations of the members and of their h. No n × n matrix is formed unless
    `cov` is read.

    Args:
        key: An integer seed or a JAX key, from which run i's draws follow with i alone; or a JAX
            key for each run.
        model: A linear or nonlinear model.
        y: The observations, as in `filter`.
        members: How many; 50 by default, or as many as `prior` has.
        inflation: The factor on the deviations after each step that has a reading. A little over 1
            makes up for the spread that a small ensemble loses.
        update: "sqrt" transforms the deviations to have just the Kalman filter's covariance.
            "perturbed" updates each member with its own noisy copy of the reading.
        localization: Lets each state see only the sensors near it, which have to be independent.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        prior: Replaces m0 and P0; pass an earlier result's `next` to go on from it.

    Returns:
        The estimates, with the log-likelihood.

    References:
        Burgers, van Leeuwen and Evensen, Analysis scheme in the ensemble Kalman filter (1998).
        Hunt, Kostelich and Szunyogh, Efficient data assimilation for spatiotemporal chaos (2007).

    Examples:
        >>> x, y = kf.simulate(0, kf.models.lorenz96(), 30)
        >>> kf.ensemble_filter(1, kf.models.lorenz96(), y, members=30, inflation=1.02).std.shape
        (30, 40)
    """
    perturbed = read_choice("update", update, ("sqrt", "perturbed")) == "perturbed"
    factor, size = read_setting("inflation", inflation, 1), ("members", members, 50)
    model, series, sampling = read_sampling(
        "ensemble_filter", key, model, (y, u, mask), prior, size, inflation=factor
    )
    if sampling.prior is not None and sampling.prior.log_weights is not None:
        raise ValueError("prior has weights, which members cannot; pass kf.Particles(values).")
    neighbours = None
    if localization is not None:
        if not (isinstance(R := stored(model, "R"), Diagonal) or is_traced(R)):
            raise ValueError("localization needs independent sensors, but R is not diagonal.")
        neighbours = find_neighbours(localization, model.state_size, series.y.value.shape[-1])
    estimator = Estimator(
        "ensemble_filter", _ensemble_filter, EnsembleEstimate, paddable=False, sample=sampling.size
    )
    run = functools.partial(run_estimator, estimator, model, series, sampling, factor, neighbours)
    options = EnsembleOptions(
        perturbed, has_exact_sensors(model), model.state_size <= LARGEST_CARRIED
    )
    if options.with_cov:
        return run(options=options)
    with_cov = functools.cache(lambda: run(options=options._replace(with_cov=True)).cov)
    return with_notes(run(options=options), find_cov=with_cov)
