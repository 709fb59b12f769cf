"""Monte Carlo studies, in chunks of runs."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.sharding import Mesh

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.core import progress as progress_bar
from kfjax.data.arrays import ArrayLike
from kfjax.data.types import KeyLike, SeriesLike
from kfjax.methods.simulation.noise import Sampler
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.switching import Switching
from kfjax.runtime.checkpoints.files import CheckpointFile
from kfjax.studies.design import StudyArguments, read_design
from kfjax.studies.estimating import Cell, Estimator
from kfjax.studies.measures import GroupsLike
from kfjax.studies.running import carry_out, warn_if_imprecise


@with_own_transfers
def monte_carlo(
    key: KeyLike,
    truth: Model | NonlinearModel | ContinuousModel | Switching,
    *,
    runs: int,
    steps: int | None = None,
    estimator: Estimator | Mapping[Any, Estimator] = None,
    u: SeriesLike | None = None,
    noise: str | Sampler = "gaussian",
    dropout: ArrayLike = 0.0,
    times: SeriesLike | None = None,
    states: int | Sequence[int] | None = None,
    groups: GroupsLike | None = None,
    metrics: Mapping[str, Callable] | None = None,
    burn_in: int = 0,
    precision: float | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Simulate, estimate and reduce to a `Study`: ``mse[t] = mean over runs of (x̂[t] − x[t])²``.

    Args:
        key: A JAX key or an integer seed. The runs are those that `simulate` gives for it.
        truth: The model that makes the data.
        runs: How many trajectories; with `precision`, the most. Memory is bounded at any number.
        steps: T, the number of steps.
        estimator: A function from y, ``(chunk, T, m)``, to an estimate, a pair (mean, cov) or an
            array of means; by default the truth's own filter. It is passed `mask=` if there is
            dropout, and whichever it names of `u`, `truth` and `key`, a key for each run. A verb
            whose model is left open, such as `kf.smooth` or `kf.particle_filter`, gets the truth
            and any key. A dict of them by name gives a `Comparison` on the same noise.
        u: Known inputs, as in `filter`.
        noise: The law of the noise, as in `simulate`.
        dropout: The chance that a reading is lost; one for all sensors, or one for each.
        times: The grid for a continuous model, as in `simulate`.
        states: The truth's states that are compared, in the estimator's order; all by default.
        groups: The truth's states that `Study.errors` reports together, by index or by name, such
            as ``{"position": [0, 1]}``. By default a ready model's own; or else each state by
            itself; or if there are more than 8, all of them as "state".
        metrics: Functions by name, for `Study.errors` too. Each gives one number, or one for each
            step, from whichever it names of a run's `error`, `x`, `mean`, `cov` and `y`. Higher
            counts as worse.
        burn_in: How many of the first steps are left out of averages over time.
        precision: Stop once the 95% interval of each group's time-averaged MSE is within this share
            of it, such as 0.01. It warns if `runs` are too few for that.
        chunk: How many runs to hold at once. It changes nothing beyond rounding.
        mesh: A `jax.sharding.Mesh` to spread each chunk over.
        checkpoint: A file to keep the progress in. The same call, or one for more runs, goes on
            from it.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        A `Study`; for a dict of estimators, a `Comparison`.

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 5.4.

    Examples:
        >>> study = kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50)
        >>> study.mse.shape, study.consistent
        ((50, 2), True)
        >>> print(f"{study.errors('position').average():.3f}")
        0.164 [0.162, 0.167]
    """
    file = None if checkpoint is None else CheckpointFile(checkpoint)
    if groups is None and precision is None and file and file.has_no_groups():
        groups = {}  # as in the first releases, whose checkpoints go on as they began
    data, scoring = (u, noise, dropout, times), (states, groups, metrics, burn_in, precision)
    asked = StudyArguments(key, runs, steps, estimator, *data, *scoring, chunk, mesh)
    design = read_design("monte_carlo", Cell(truth, {}, {}), asked)
    with progress_bar.bar(progress_bar.wanted(progress), design.call.runs, "run") as bar:
        result = carry_out(design, file.whole() if file else None, bar)
    warn_if_imprecise(design.precision, [result])
    return result
