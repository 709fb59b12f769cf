"""Expectation–maximisation, with the M step from the gradient of the log-likelihood.

By Fisher's identity that gradient is the one of EM's expected log-likelihood. So each closed-form M
step is the gradient, scaled: ``R + 2 R (∂/∂R) R / count`` is exactly the mean of ``E[v vᵀ | y]``.
That takes gaps, inputs and singular covariances in its stride. The scale is the inverse of the
complete data's information, and in that form the step serves any structure, and correlated noise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.debugging import searching
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import progress as progress_bar
from kfjax.core.linalg import concatenate, dense_matmul, factorize, matmul, solve_psd, transpose
from kfjax.data.axes import core_shape, is_marked
from kfjax.data.fields import COVARIANCES
from kfjax.data.series import Series
from kfjax.data.types import DataLike, Form, LearnLike, SeriesLike
from kfjax.learning.arguments import (
    learning_verb,
    read_in_memory,
    read_max_steps,
    read_per_run,
    read_tolerance,
)
from kfjax.learning.driver import finish
from kfjax.learning.evaluation import Evaluator
from kfjax.learning.iteration import Ascent, FitOptions, first_history, iterate
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.point import choose
from kfjax.learning.posing import Training, pose_fields, read_names
from kfjax.learning.result import Fit, with_ids_of
from kfjax.learning.rounds import fit_with_gate
from kfjax.methods.kalman.arguments import read_options
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.panels import suited_to
from kfjax.methods.kalman.smoothing import smooth_series
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.canonical import CanonicalModel
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.calls import Call
from kfjax.runtime.deciding import decide

Fields = dict[str, Array]
# The fields that weigh the errors of each learned mean.
_WEIGHTS = {"F": ("G", "Q"), "H": ("R",), "m0": ("P0",)}
_HALVINGS, _USUAL_STEPS = 10, 5000

_STEP_COST = 3  # in evaluations of the gradient
_STRETCH = 20  # iterations between two updates of a progress bar


def _second_moments(model: Model, objective: Objective, shares: Array) -> Array:
    """``E[x xᵀ | y]`` at each step, averaged over the runs with these `shares`."""
    smoothed = smooth_series(model, objective.series, options=objective.options)
    mean = jnp.moveaxis(smoothed.mean.reshape(-1, *smoothed.mean.shape[-2:]), 0, -1)
    cov = smoothed.cov.reshape(-1, *smoothed.cov.shape[-3:]).mean(0)
    return cov + dense_matmul(mean * shares[None, None], mean.mT)


def _closed_form(objective: Objective, values: Fields, score: Fields, moments: Array) -> dict:
    """The textbook M step, for fields that are constant and learned whole."""
    model, steps, new = objective.model(values), objective.series.steps, dict(values)
    dtype = objective.series.dtype

    def regress(name: str, cov: Array, entry: Array, moment: Array) -> Array:
        """Refit a mean whose error is `entry` times noise; return the scatter that it takes."""
        pull = dense_matmul(cov, entry.T, score[name].reshape(len(entry), -1))
        change = solve_psd(moment[..., None], pull.T[..., None])[1][..., 0].T
        new[name] = values[name] + dense_matmul(entry, change).reshape(values[name].shape)
        return dense_matmul(change, pull.T)

    for name, noise, count in (("F", "Q", steps - 1), ("H", "R", steps), ("m0", "P0", 1)):
        cov, explained = getattr(model, noise), jnp.zeros((), dtype)
        if name in values:
            entry = model.G if name == "F" else jnp.eye(len(cov), dtype=dtype)
            moment = jnp.ones((1, 1), dtype) if name == "m0" else moments[:count].sum(0)
            explained = regress(name, cov.astype(dtype), entry.astype(dtype), moment)
        if noise in values:
            cov = cov + (2 * dense_matmul(cov, score[noise], cov) - explained) / max(count, 1)
            new[noise] = (cov + cov.T) / 2
    return new


def _complete_information(model: Any, changed: StateSpace, series: Series, moments: Array) -> Array:
    """Half the squared length of a change in the fields, by the information in x and y together."""
    old, new = (CanonicalModel(vars(fields), series.dtype, series) for fields in (model, changed))
    steps, second = series.steps, moments[None, ..., None]

    def moved(name: str) -> Any:
        return getattr(new, name) - getattr(old, name)

    def length(
        cov: Array, spread: Array, count: int, mean: Array | None = None, moment: Array = second
    ) -> Array:
        """The length of a change in the covariance and mean of noise that enters `count` times."""
        inverse = factorize(cov).inverse()
        terms = (relative := matmul(inverse, spread)) * transpose(relative) / 4
        terms = terms.sum((2, 3, 4))
        if mean is not None:
            terms = terms + (matmul(inverse, mean) * matmul(mean, moment)).sum((2, 3, 4)) / 2
        return jnp.broadcast_to(terms, (len(terms), steps))[:, :count].sum(1).mean()

    total = length(old.P0, moved("P0"), 1, moved("m0"), jnp.ones((1,) * 5, series.dtype))
    if not model._has_transition_matrix:
        return total + length(old.Q, moved("Q"), steps - 1) + length(old.R, moved("R"), steps)
    in_terms_of_w = matmul(transpose(old.G), solve_psd(old.W, moved("F"))[1])
    pushed = matmul(old.Q, in_terms_of_w)
    if old.C is None:
        total += length(old.Q, moved("Q"), steps - 1, pushed)
        return total + length(old.R, moved("R"), steps, moved("H"))
    return total + length(old.noise, moved("noise"), steps, concatenate([pushed, moved("H")], -3))


def _by_scoring(objective: Objective, values: Fields, score: Fields, moments: Array) -> dict:
    """The M step by Fisher scoring: exact for blocks, scales and means, and otherwise uphill."""
    model = objective.model(values)
    moved = functools.partial(objective.shifted, values)

    def length(step: Array) -> Array:
        return _complete_information(model, objective.model(moved(step)), objective.series, moments)

    zero_shift = jnp.asarray(objective.zeros("degrees"))
    (slope,) = jax.vjp(moved, zero_shift)[1](score)
    information = jax.jacfwd(jax.grad(length))(zero_shift)
    return moved(solve_psd(information[..., None], slope[:, None, None])[1][:, 0, 0])


def _is_textbook(objective: Objective) -> bool:
    if (model := objective.base)._is_timed:
        return False
    for name, part in objective.structures.items():
        size = part.start.size
        whole = (size + len(part.start)) // 2 if name in COVARIANCES else size
        varies = any(is_marked(getattr(model, k)) for k in (name, *_WEIGHTS.get(name, ())))
        if part.degrees < whole or varies:
            return False
    return not model._has_correlated_noise and not objective.moves_the_prior


def maximize(objective: Objective, values: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """The log-likelihood of `values`, and the values after one iteration."""
    series, size = objective.series, objective.base.state_size
    total, score = jax.value_and_grad(lambda v: objective.loss(v)[1][0])(values)
    weights = jnp.broadcast_to(objective.weight, (objective.runs or 1,)).astype(series.dtype)
    score = jax.tree.map(lambda a: a / weights.sum(), score)
    moments = jnp.zeros((1, size, size), series.dtype)
    if {"F", "H"} & set(values):
        moments = _second_moments(objective.model(values), objective, weights / weights.sum())
    step = _closed_form if _is_textbook(objective) else _by_scoring
    return total, step(objective, values, score, moments)


def check_movable(model: StateSpace, structures: dict[str, Any]) -> None:
    """Raise if noise does not reach a learned row of a mean: the E step would hold it fast."""
    if is_traced(model):
        return
    canonical = CanonicalModel(vars(model), model.dtype)
    for name in filter(structures.__contains__, _WEIGHTS):
        part, label = structures[name], "G Q Gᵀ" if name == "F" else _WEIGHTS[name][0]
        with jax.ensure_compile_time_eval():
            cov = np.asarray(canonical.W if name == "F" else getattr(canonical, label), float)
        cov = np.nan_to_num(cov[..., 0]).mean((0, 1))
        std = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        rounding = len(cov) * np.finfo(model.dtype).eps
        silent = scipy.linalg.null_space(cov / np.outer(std, std), rounding)
        free = np.asarray(part.change(np.ones(part.degrees))) != 0
        free = free.reshape(-1, *core_shape(getattr(model, name)))
        if (np.abs(silent[free.reshape(len(free), len(cov), -1).any((0, 2))]) > 1e-6).any():
            raise ValueError(
                f"{label} is singular, and EM cannot move {name} where it has no noise; use kf.fit."
            )


class Iterate(NamedTuple):
    values: dict[str, Array]
    proposal: dict[str, Array]
    total: Any  # the log-likelihood of `values`
    gain: Any  # of their step
    done: Any
    steps: Any
    halvings: Any  # of the proposal, which had lost likelihood
    history: Any


def _step(objective: Objective, tolerance: float, state: Iterate) -> Iterate:
    total, proposal = maximize(objective, state.proposal)
    k, history = state.steps + 1, state.history
    gain = total - state.total
    # Gains shrink geometrically near the end, which says how much is left (Aitken).
    near = (k > 1) & (gain < state.gain) & (gain * state.gain / (state.gain - gain) < tolerance)
    history = history.at[jnp.minimum(k, len(history) - 1)].set(total)
    taken = Iterate(state.proposal, proposal, total, gain, near, k, 0 * k, history)
    shorter = state._replace(
        proposal=jax.tree.map(lambda a, b: (a + b) / 2, state.values, state.proposal),
        done=state.halvings >= _HALVINGS,
        halvings=state.halvings + 1,
    )
    return choose((k == 0) | (gain >= 0), taken, shorter)


@functools.partial(jax.jit, static_argnames="tolerance")
def _iterate(objective: Objective, most: Array, tolerance: float, state: Iterate) -> Iterate:
    def stretch(problem: Objective, state: Iterate) -> Iterate:
        last = jnp.minimum(state.steps + _STRETCH, most)
        step = functools.partial(_step, problem, tolerance)
        return loops.while_loop(lambda state: ~state.done & (state.steps < last), step, state)

    return over_runs(stretch, objective, state)


def _run(objective: Objective, fitting: FitOptions, start: StateSpace, again: bool = False) -> Fit:
    decide(Call(fitting.verb, objective.base, objective.series, compressed=objective.is_compressed))
    values = {name: family.start for name, family in objective.structures.items()}
    count = np.zeros(objective.zeros().shape[:-1], np.int32)
    usual = min(fitting.max_steps, _USUAL_STEPS)
    length = first_history(fitting.max_steps, usual)
    history = np.zeros((*count.shape, length), objective.series.dtype)
    tolerance = fitting.tolerance / 100 if fitting.tolerance else 1e-10
    zero = history[..., 0]
    state = iterate(
        functools.partial(_iterate, objective, np.int32(fitting.max_steps), tolerance),
        lambda state: (~state.done & (state.steps < fitting.max_steps)).any(),
        Iterate(values, values, zero, zero, count > 0, count - 1, count, history),
        fitting.show,
        fitting.max_steps,
        _STRETCH * (fitting.max_steps > usual),
    )
    objective = objective.started_at(state.values)
    earlier = Ascent(objective.zeros(), state.history, state.steps)
    return finish(Evaluator(objective), fitting._replace(show=False), start, earlier)


@learning_verb
@searching
def fit_em(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    learn: LearnLike = ("Q", "R"),
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    per_run: bool = False,
    max_steps: int = 5000,
    tolerance: float | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn any of Q, R, C, F, H, m0 and P0 by EM. The likelihood never falls.

    ```text
    Q ← mean E[w wᵀ | y]      R ← mean E[v vᵀ | y]      F, H, m0 ← regressions on the smoothed x
    ```

    It reaches the same maximum as `fit`, in many more steps. For a nonlinear model it learns Q,
    R, m0 and P0, by the same steps on the filter's likelihood. A step that loses is halved.

    Args:
        model: The start.
        y: The observations, as in `filter`.
        learn: Field names, or a dict from name to structure, as in `fit`.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        per_run: Fit each run by itself, as in `fit`.
        max_steps: The most steps to take.
        tolerance: How near the maximum counts as converged; 0.01 nats by default.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        The best model found, as from `fit`.

    References:
        Shumway and Stoffer, An approach to time series smoothing and forecasting using the EM
        algorithm (1982).

    Examples:
        >>> start = kf.models.local_level(Q=1000.0, R=10000.0)
        >>> round(float(kf.fit_em(start, kf.datasets.nile().volume).log_likelihood), 3)
        -633.465
    """
    model = suited_to(model, y)
    options = read_options("fit_em", model, form, parallel, method, gate)
    read_names(model, learn, model._learnable_by_em)
    training = Training(options, read_in_memory(model, {"y": y, "u": u, "mask": mask}))
    objective, _, start, _ = pose_fields(model, learn, per_run, training)
    check_movable(model, objective.structures)
    max_steps, show = read_max_steps(max_steps), progress_bar.wanted(progress)
    if read_per_run(per_run, objective):
        objective = objective.separated()
    else:
        objective = objective.compressed(objective.usual_evaluations + _STEP_COST * max_steps)
    fitting = FitOptions("fit_em", max_steps, read_tolerance(tolerance), polish=False, show=show)
    run = functools.partial(_run, fitting=fitting, start=start)
    return with_ids_of(y, fit_with_gate(run, objective, fitting.tolerance))
