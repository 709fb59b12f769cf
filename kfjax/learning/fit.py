"""Maximum likelihood by gradient: for the fields of a model, or for any parameters of one."""

import functools
import os
from collections.abc import Callable
from typing import Any

import optax
from jax.sharding import Mesh
from jaxtyping import PyTree

from kfjax.compiler.xla.debugging import searching
from kfjax.data.types import DataLike, Form, KeyLike, LearnLike, SeriesLike, SourceLike
from kfjax.learning.arguments import learning_verb, read_fit_options, read_training
from kfjax.learning.driver import solve
from kfjax.learning.iteration import FitOptions
from kfjax.learning.objective import Objective
from kfjax.learning.posing import Posed, Training, pose_fields, pose_parameters
from kfjax.learning.result import Fit, with_ids_of
from kfjax.learning.rounds import fit_with_gate, within_reach
from kfjax.methods.kalman.arguments import read_options
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.panels import suited_to
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel


def _solve(posed: Posed, asked: FitOptions, per_run: bool, key: KeyLike) -> Fit:
    options = read_fit_options(asked, posed.objective, per_run)._replace(scales=posed.scales)
    posed = posed._replace(objective=posed.objective.separated()) if per_run else posed

    def in_rounds(run: Callable[..., Fit], objective: Objective) -> Fit:
        return fit_with_gate(functools.partial(within_reach, run), objective, options.tolerance)

    return solve(posed, options, key, in_rounds)


@learning_verb
@searching
def fit(
    model: Model | TimedModel | NonlinearModel | Switching,
    y: DataLike | SourceLike,
    learn: LearnLike = ("Q", "R"),
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    per_run: bool = False,
    starts: int = 1,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    key: KeyLike = 0,
    max_steps: int = 500,
    tolerance: float | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn fields of a model: maximise ``Σ log p(y[run] | model)``, starting from `model`.

    Args:
        model: The start. What is not learned comes back bit for bit, but for P0 of states that
            start stationary, which follows F, G and Q.
        y: The observations, as in `filter`. Data larger than memory go as a memory-mapped array,
            or as batches that can be read again: a function that yields them, or an iterable. A
            batch is ``(runs, T, m)``, or a dict of `y` and any of `u` and `mask`.
        learn: Field names, or a dict from name to structure: "full", "diagonal", "scale" (a
            multiple of the start), or booleans that are True at the free entries.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        per_run: Fit each run by itself, all in one program. Learned fields come back `PerRun`,
            and keep the ids of a table's runs.
        starts: Try this many starting points, `model` and others spread about it; keep the best.
        optimizer: Any optax optimiser, run for `max_steps` on the loss per observation. The default
            is L-BFGS, which stops by itself.
        batch_size: Draw this many runs for each step. Without `optimizer`, that is `max_steps` of
            Adam, after which L-BFGS finishes on all runs.
        key: The key or seed that starts and minibatches are drawn with.
        max_steps: The most steps to take.
        tolerance: How near the maximum counts as converged, in nats of log-likelihood. By default
            as near as rounding allows, or 0.01 with `optimizer`.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`; the fit maximises that `log_likelihood`.
        mesh: A `jax.sharding.Mesh` to spread the runs over.
        checkpoint: A file that keeps the progress. The same call then goes on from there.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        The best model found, with its standard errors and whether it is at a maximum.

    References:
        Liu and Nocedal, On the limited memory BFGS method for large scale optimization (1989).
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), chapter
        7.

    Examples:
        >>> nile = kf.fit(kf.models.local_level(), kf.datasets.nile().volume)
        >>> bool(nile.converged), round(float(nile.model.Q[0, 0])), round(float(nile.model.R[0, 0]))
        (True, 1469, 15099)
    """
    if callable(model):
        raise ValueError(
            "model is a function; expected a model. kf.fit_parameters takes a function."
        )
    model = suited_to(model, y)
    options = read_options("fit", model, form, parallel, method, gate, switching=True)
    batch, in_time = {"y": y, "u": u, "mask": mask}, not per_run and batch_size is None
    training = read_training(model, options, batch, mesh, progress, in_time, bool(batch_size))
    posed = pose_fields(model, learn, per_run, training)
    asked = FitOptions("fit", max_steps, tolerance, optimizer, batch_size)
    asked = asked._replace(show=progress, starts=starts, checkpoint=checkpoint)
    return with_ids_of(y, _solve(posed, asked, per_run, key))


@learning_verb
@searching
def fit_parameters(
    build: Callable[[Any], Model | TimedModel | NonlinearModel | Switching],
    params: PyTree,
    y: DataLike | SourceLike,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    penalty: Callable[[Any], Any] | None = None,
    per_run: bool = False,
    starts: int = 1,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    key: KeyLike = 0,
    max_steps: int = 500,
    tolerance: float | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn any parameters: maximise ``Σ log p(y[run] | build(params)) − penalty(params)``.

    Args:
        build: A function, written with `jax.numpy`, from the parameters to a model.
        params: A pytree of starting values. Wrap a leaf in `Positive`, `Between`, `Covariance`,
            `Probabilities`, `Stationary` or `Invertible` to keep it so; `build`, `penalty` and the
            result see the plain value. A module of Equinox or Flax NNX goes as it is: its arrays of
            floats, or each `nnx.Param`, are learned.
        y: The observations, in memory or not, as in `fit`.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        penalty: Minus the log of a prior density, for a MAP estimate.
        per_run: Fit each run by itself, as in `fit`.
        starts: How many starting points to try, as in `fit`.
        optimizer: Any optax optimiser, as in `fit`.
        batch_size: Runs in a minibatch, as in `fit`.
        key: The key or seed that starts and minibatches are drawn with.
        max_steps: The most steps to take.
        tolerance: How near the maximum counts as converged, in nats.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`; the fit maximises that `log_likelihood`.
        mesh: A `jax.sharding.Mesh` to spread the runs over.
        checkpoint: A file that keeps the progress. The same call then goes on from there.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        The best parameters found and their model, as from `fit`.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), chapter
        7.

    Examples:
        >>> build = lambda p: kf.models.arma([p["phi"]], Q=p["noise"])
        >>> _, y = kf.simulate(0, kf.models.arma([0.8]), 100, runs=100)
        >>> result = kf.fit_parameters(build, {"phi": 0.0, "noise": kf.Positive(5.0)}, y)
        >>> round(float(result.params["phi"]), 1)
        0.8
    """
    if not callable(build):
        raise ValueError(f"build is a {type(build).__name__}; expected a function of params.")

    def read(model: StateSpace) -> Training:
        verb = "fit_parameters, from build,"
        options = read_options(verb, model, form, parallel, method, gate, switching=True)
        batch, in_time = {"y": y, "u": u, "mask": mask}, not per_run and batch_size is None
        return read_training(model, options, batch, mesh, progress, in_time, bool(batch_size))

    posed = pose_parameters(lambda values: suited_to(build(values), y), params, penalty, read)
    asked = FitOptions("fit_parameters", max_steps, tolerance, optimizer, batch_size)
    asked = asked._replace(show=progress, starts=starts, checkpoint=checkpoint)
    return with_ids_of(y, _solve(posed, asked, per_run, key))
