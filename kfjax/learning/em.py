"""Expectation–maximisation: the loop around `maximization`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.debugging import searching
from kfjax.core import progress as progress_bar
from kfjax.data.types import DataLike, Form, LearnLike, SeriesLike
from kfjax.learning.arguments import (
    read_in_memory,
    read_max_steps,
    read_per_run,
    read_tolerance,
)
from kfjax.learning.branches import choose
from kfjax.learning.driver import finish
from kfjax.learning.evaluation import Evaluator
from kfjax.learning.iteration import Ascent, FitOptions, first_history, iterate
from kfjax.learning.maximization import check_movable, maximize
from kfjax.learning.objective import Objective, over_runs
from kfjax.learning.outliers import fit_with_gate
from kfjax.learning.posing import Training, pose_fields
from kfjax.learning.result import Fit, with_ids_of
from kfjax.learning.selection import read_names
from kfjax.learning.verbs import learning_verb
from kfjax.methods.kalman.arguments import read_options
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.panels import suited_to
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.timed import TimedModel
from kfjax.runtime.calls import Call
from kfjax.runtime.deciding import decide

_HALVINGS, _USUAL_STEPS = 10, 5000

_STEP_COST = 3  # in evaluations of the gradient
_STRETCH = 20  # iterations between two updates of a progress bar


class Iterate(NamedTuple):
    """Everything between two iterations."""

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
    def stretch(own: Objective, state: Iterate) -> Iterate:
        last = jnp.minimum(state.steps + _STRETCH, most)
        step = functools.partial(_step, own, tolerance)
        return loops.while_loop(lambda state: ~state.done & (state.steps < last), step, state)

    return over_runs(stretch, objective, state)


def _run(objective: Objective, fitting: FitOptions, start: Any, again: bool = False) -> Fit:
    decide(Call(fitting.verb, objective.base, objective.series, compressed=objective.is_compressed))
    values = {name: structure.start for name, structure in objective.structures.items()}
    count = np.zeros(objective.zeros().shape[:-1], np.int32)
    usual = min(fitting.max_steps, _USUAL_STEPS)
    history = np.zeros(
        (*count.shape, first_history(fitting.max_steps, usual)), objective.series.dtype
    )
    state = iterate(
        functools.partial(
            _iterate,
            objective,
            np.int32(fitting.max_steps),
            fitting.tolerance / 100 if fitting.tolerance else 1e-10,
        ),
        lambda state: (~state.done & (state.steps < fitting.max_steps)).any(),
        Iterate(
            values, values, history[..., 0], history[..., 0], count > 0, count - 1, count, history
        ),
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
