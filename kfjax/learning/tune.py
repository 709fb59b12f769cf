"""Learning against the truth."""

import dataclasses
import functools
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from kfjax.compiler.xla.debugging import searching
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend
from kfjax.data.arrays import namespace, read_choice, read_count, to_host, to_jax
from kfjax.data.axes import extent
from kfjax.data.panels.panel import Panel
from kfjax.data.types import DataLike, KeyLike, LearnLike, SeriesLike, SourceLike
from kfjax.learning.arguments import learning_verb, read_fit_options, read_training
from kfjax.learning.calibration import Scored, calibrated, fit_in_units
from kfjax.learning.driver import solve
from kfjax.learning.hints import Scales
from kfjax.learning.iteration import FitOptions
from kfjax.learning.losses import LOG_DENSITY, LOSSES, Scorer, TruthObjective, count_known
from kfjax.learning.objective import Objective
from kfjax.learning.parameters import numbers_of
from kfjax.learning.posing import Posed, Training, pose_fields, pose_parameters
from kfjax.learning.result import Fit
from kfjax.learning.streaming import evaluator_of
from kfjax.learning.truth import HeldOut, one_side, read_truth, read_validation, with_truth
from kfjax.learning.tuned import Losses, Tuned
from kfjax.methods.kalman.arguments import read_options
from kfjax.methods.kalman.panels import suited_to
from kfjax.models.linear import Model
from kfjax.models.names import names_of
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of
from kfjax.verbs.scoring import check_metric

_BOTH = ("Q", "R")


@dataclasses.dataclass
class _Task:
    """All of a call but its data."""

    model: Any
    learn: Any
    params: Any
    penalty: Any
    estimator: Any
    loss: Any
    states: Any
    burn_in: int
    mesh: Any
    progress: bool | None
    minibatches: bool

    def __post_init__(self) -> None:
        model, learn, params, penalty = self.model, self.learn, self.params, self.penalty
        read_count("burn_in", self.burn_in, 0)
        if callable(model) and (params is None or learn is not _BOTH):
            raise ValueError(
                "model is a function that builds one, so pass the values that it starts from as "
                "params=, and no learn."
            )
        if not callable(model) and (params is not None or penalty is not None):
            raise ValueError(
                "params and penalty go with a function that builds the model, as in "
                "fit_parameters; pass that as model, or name fields in learn."
            )
        if self.estimator is not None and not callable(self.estimator):
            raise ValueError(
                f"estimator is {self.estimator!r:.60}; expected a function of the model and y, "
                "such as kf.smooth."
            )
        if callable(self.loss):
            check_metric("loss", self.loss)
        else:
            read_choice("loss", self.loss, LOSSES)

    def pose(self, data: HeldOut) -> tuple[Posed, Scorer]:
        """The problem on these data, and what makes it one of the truth."""

        def read(model: StateSpace) -> Training:
            options = read_options("tune", model, switching=True)
            self.states, y, x = read_truth(model, self.states, data.y, data.x)
            batch = {"y": y, "x": x, "u": data.u, "mask": data.mask}
            truth = functools.partial(with_truth, states=self.states, burn_in=self.burn_in)
            # A function of a run needs all of it, and so may any estimator but the filter.
            in_time = not (self.estimator or callable(self.loss) or self.minibatches)
            return read_training(
                model, options, batch, self.mesh, self.progress, in_time, self.minibatches, truth
            )

        if callable(self.model):
            build = data.build or self.model
            posed = pose_parameters(
                lambda values: suited_to(build(values), data.y), self.params, self.penalty, read
            )
        else:
            self.model = suited_to(self.model, data.y)  # as which it also meets the held-out data
            posed = pose_fields(self.model, self.learn, False, read(self.model))
        return posed, Scorer(self.estimator, self.loss, self.states, names_of(posed.start))


def _scored(objective: Objective, scorer: Scorer, name: str, side: tuple | None = None) -> Scored:
    runs = objective.runs

    def on_one_side(part: Objective, numbers: np.ndarray) -> Objective:
        return amend(part, series=one_side(part.series, numbers, runs, *side or ()))

    objective = objective.on_each_batch(on_one_side, ordered=True) if side else objective
    counts = (count_known(part.series) for _, part in objective.in_batches())
    count, steps = functools.reduce(operator.add, counts).astype(objective.series.dtype)
    if not is_traced(count) and not count:
        raise ValueError(f"{name} has nothing known: all is NaN, held out or within burn_in.")
    scored = amend(scorer(objective), count=count)
    return Scored(scored.on_each_batch(lambda part, _: scorer(part)), steps)


def _mean_loss(scored: Scored, values: PyTree = None) -> tuple[Any, Any]:
    """The mean loss at the start or at these `values`, and whether the estimates were ok."""
    objective = scored.objective if values is None else scored.objective.started_at(values)
    objective = meshes.on_own_mesh(objective, execution_of(objective.series).sharding)
    with meshes.own_mesh(execution_of(objective.series).sharding), np.errstate(all="ignore"):
        point = to_host(evaluator_of(objective, "tune")(objective.zeros()).point)
        return -point.log_likelihood / scored.steps, point.accurate


def _validate(held: Scored, params: PyTree) -> Losses:
    (before, _), (after, ok) = (_mean_loss(held, values) for values in (None, numbers_of(params)))
    return Losses(before, namespace(after).where(ok, after, np.nan))


def _held_out(task: _Task, data: HeldOut, start: StateSpace) -> Scored:
    if data.build is not None and not (callable(task.model) and callable(data.build)):
        raise ValueError("validation has a build; expected a function, as model must then be.")
    # What a build makes for each step may come from features of the training data.
    if data.build is None and (
        extent(start, "runs") or (callable(task.model) and extent(start, "steps"))
    ):
        raise ValueError(
            "validation has other data, but the model has fields for each run or step of y; hold "
            "out a share, such as validation=0.2, or give the dict a build for its own data."
        )
    try:
        posed, scorer = task.pose(data)
        return _scored(posed.objective, scorer, "x")
    except ValueError as error:
        raise ValueError(f"In validation, which is (y, x) or a dict: {error}") from error


@learning_verb
@searching
def tune(
    model: Model | TimedModel | NonlinearModel | Switching | Callable[[Any], Any],
    y: DataLike | SourceLike,
    x: SeriesLike | None = None,
    learn: LearnLike = _BOTH,
    *,
    params: PyTree = None,
    loss: Literal["squared", "log_density"] | Callable[..., Array] = "squared",
    estimator: Callable[..., object] | None = None,
    states: int | str | Sequence[int | str] | None = None,
    burn_in: int = 0,
    validation: float | tuple[Any, Any] | Panel | Mapping[str, Any] | None = None,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    penalty: Callable[[Any], Any] | None = None,
    starts: int = 1,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    key: KeyLike = 0,
    max_steps: int = 500,
    tolerance: float | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Tuned:
    """Learn what brings an estimator nearest to known states: minimise ``mean loss(x̂[t], x[t])``.

    If the model is wrong, that is not what the likelihood finds. If both Q and R are learned, they
    and P0 are then multiplied by the factor that gives error bars of the size of the errors, which
    moves no estimate.

    Args:
        model: The start; or a function from `params` to a model, as in `fit_parameters`.
        y: The observations, in memory or not, as in `fit`. A batch may bring its truth, as
            ``(y, x)`` or in its dict.
        x: The true states, with a row for each of y's. NaN is a gap, under `jit` too.
        learn: The fields to learn and their structures, as in `fit`.
        params: If `model` is a function, its starting values: markers, networks and all.
        loss: "squared", the sum of the states' squared errors; "log_density", minus that of the
            truth under the estimate, which calibrates `cov` too; or a function of one run that
            names any of `error`, `x`, `mean`, `cov` and `y`, and gives a number for each step or
            one for all. It sees no error at a gap.
        estimator: ``estimator(model, y)``, also given `u` and `mask` if there are any, such as
            `smooth`. It returns an estimate, ``(mean, cov)`` or the means. By default `filter`,
            or `imm` for a `Switching`.
        states: The states to compare, by index, name or group. x has just these columns, or all.
        burn_in: Leave out so many first steps.
        validation: What to report the loss on, before and after. A share, such as 0.2, holds out
            the last runs, or the last steps of a single run. Other data go as ``(y, x)``, or as a
            dict with `y`, `x` and any of `u`, `mask` and a `build` of their own.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        penalty: A function of `params` that is added to the mean loss.
        starts: How many starting points to try, as in `fit`.
        optimizer: Any optax optimiser, as in `fit`.
        batch_size: Runs in a minibatch, as in `fit`.
        key: The key or seed that starts and minibatches are drawn with.
        max_steps: The most steps to take.
        tolerance: How near the minimum counts as converged, as in `fit`. For any loss but
            "log_density", a nat is the share 2 / N of it, with N true numbers.
        mesh: A `jax.sharding.Mesh` to spread the runs over.
        checkpoint: A file that keeps the progress. The same call then goes on from there.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        The best model found, whether it is at a minimum, and the loss before and after.

    References:
        Greenberg, Yannay and Mannor, Optimization or architecture: how to hack Kalman filtering
        (2023).

    Examples:
        >>> x, y = kf.simulate(0, kf.models.motion(Q=4.0), 50, runs=100)
        >>> tuned = kf.tune(kf.models.motion(Q=0.1), y, x, "Q", validation=0.2)
        >>> bool(tuned.converged), round(float(tuned.model.Q[0, 0]))
        (True, 4)
        >>> bool(tuned.validation.after < tuned.validation.before)
        True
    """
    scoring, running = (estimator, loss, states, burn_in), (mesh, progress, bool(batch_size))
    task = _Task(model, learn, params, penalty, *scoring, *running)
    posed, scorer = task.pose(HeldOut(y, x, u, mask))
    whole = posed.objective
    steps = getattr(whole.batches, "length", whole.series.steps)
    held: Any = read_validation(validation, whole.runs, steps)
    training = _scored(whole, scorer, "x", (held, False) if isinstance(held, int) else None)
    if isinstance(held, int):
        held = _scored(whole, scorer, "The x of validation", (held, True))
    elif held is not None:
        held = _held_out(task, held, posed.start)
    asked = FitOptions("tune", max_steps, tolerance, optimizer, batch_size)
    asked = asked._replace(show=progress, starts=starts, checkpoint=checkpoint)
    options = read_fit_options(asked, whole, False)
    options = options._replace(scales=posed.scales if loss == LOG_DENSITY else Scales())
    before, ok = _mean_loss(training)
    objective = amend(training.objective, strict=ok)

    validated: list[Losses | None] = []

    def in_rounds(run: Callable[..., Fit], objective: TruthObjective) -> Any:
        fit = fit_in_units(run, training._replace(objective=objective), options, before)
        # The held-out data meet the starting P0, so they are scored before it is scaled.
        validated.append(held and to_jax(_validate(held, fit.params)))
        return calibrated(fit, posed._replace(objective=objective), task.states)

    fit = solve(posed._replace(objective=objective), options, key, in_rounds)
    return Tuned(
        model=fit.model,
        params=fit.params,
        training=to_jax(Losses(before, fit.log_likelihood)),
        validation=validated[0],
        status=fit.status,
        steps=fit.steps,
        history=fit.history,
        parameter_count=fit.parameter_count,
        starts=fit.starts,
        agreed=fit.agreed,
        _start=whole.starts,
        _loss_name=training.objective.loss_name,
    )
