"""Expectation–maximisation.

By Fisher's identity the gradient of the log-likelihood is that of EM's expected one. So each
closed-form M step is the gradient, scaled: ``R + 2 R (∂/∂R) R / count`` is exactly the mean of
``E[v vᵀ | y]``. That takes gaps, inputs and singular covariances in its stride.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.inputs.arrays import is_traced, read_count
from kfjax.inputs.axes import is_marked
from kfjax.inputs.types import LearnLike, SeriesLike
from kfjax.kalman.arguments import Options
from kfjax.kalman.filtering import log_likelihoods
from kfjax.kalman.smoothing import smooth_series
from kfjax.learning.driver import Plan, finish, iterate
from kfjax.learning.evaluation import Evaluator
from kfjax.learning.fit import at_precision, read_tolerance, read_training_data
from kfjax.learning.objective import Objective
from kfjax.learning.probing import choose
from kfjax.learning.result import Fit
from kfjax.learning.selection import read_names, read_structures
from kfjax.learning.structures import check_definite
from kfjax.linalg import dense_matmul, solve_psd
from kfjax.models.linear import Model, require
from kfjax.reports import progress as progress_bar
from kfjax.xla import loops

# The fields that weigh the errors of each learned mean; they must be the same throughout.
_WEIGHTS = {"F": ("G", "Q"), "H": ("R",), "m0": ("P0",)}

_STRETCH = 20  # iterations between two updates of a progress bar


class Iterate(NamedTuple):
    """Everything between two iterations."""

    values: dict[str, Array]
    proposal: dict[str, Array]
    done: Any
    steps: Any
    history: Array


def _second_moments(model: Model, objective: Objective) -> Array:
    """``E[x xᵀ | y]`` at each step, averaged over the runs."""
    smoothed = smooth_series(model, objective.series, objective.options)
    mean = jnp.moveaxis(smoothed.mean.reshape(-1, *smoothed.mean.shape[-2:]), 0, -1)
    cov = smoothed.cov.reshape(-1, *smoothed.cov.shape[-3:]).mean(0)
    return cov + dense_matmul(mean, mean.mT) / mean.shape[-1]


def _maximize(objective: Objective, values: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """The log-likelihood of `values`, and the values after one iteration."""
    model, runs, steps = objective.model(values), objective.runs or 1, objective.series.steps
    total, score = jax.value_and_grad(
        lambda v: log_likelihoods(objective.model(v), objective.series, Options())[0].sum()
    )(values)
    score, new = jax.tree.map(lambda a: a / runs, score), dict(values)
    moments = _second_moments(model, objective) if {"F", "H"} & set(values) else jnp.zeros(())

    def regress(name: str, cov: Array, entry: Array, moment: Array) -> Array:
        """Refit a mean whose error is `entry` times noise; return the scatter that it takes."""
        pull = dense_matmul(cov, entry.T, score[name].reshape(len(entry), -1))
        change = solve_psd(moment[..., None], pull.T[..., None])[1][..., 0].T
        new[name] = values[name] + dense_matmul(entry, change).reshape(values[name].shape)
        return dense_matmul(change, pull.T)

    for name, noise, count in (("F", "Q", steps - 1), ("H", "R", steps), ("m0", "P0", 1)):
        cov, explained = getattr(model, noise), jnp.zeros((), total.dtype)
        if name in values:
            entry = model.G if name == "F" else jnp.eye(len(cov), dtype=total.dtype)
            moment = jnp.ones((1, 1), total.dtype) if name == "m0" else moments[:count].sum(0)
            explained = regress(name, cov.astype(total.dtype), entry.astype(total.dtype), moment)
        if noise in values:
            cov = cov + (2 * dense_matmul(cov, score[noise], cov) - explained) / max(count, 1)
            new[noise] = (cov + cov.T) / 2
    return total, new


@functools.partial(jax.jit, static_argnames="tolerance")
def _iterate(objective: Objective, tolerance: float, state: Iterate) -> Iterate:
    def step(state: Iterate) -> Iterate:
        total, proposal = _maximize(objective, state.proposal)
        total, k, history = (
            (objective.weight * total).astype(total.dtype),
            state.steps + 1,
            state.history,
        )
        gain, last_gain = total - history[k - 1], history[k - 1] - history[k - 2]
        # Gains shrink geometrically near the end, which says how much is left (Aitken).
        near = (k > 1) & (gain < last_gain) & (gain * last_gain / (last_gain - gain) < tolerance)
        taken = Iterate(state.proposal, proposal, near, k, history.at[k].set(total))
        return choose((k == 0) | (gain >= 0), taken, state._replace(done=jnp.array(True)))

    last = jnp.minimum(state.steps + _STRETCH, len(state.history) - 1)

    def unfinished(state: Iterate) -> Array:
        return ~state.done & (state.steps < last)

    return loops.while_loop(unfinished, step, state)


def _check_closed_form(model: Model, names: dict[str, Any]) -> None:
    if model.C is not None:
        raise ValueError("C leaves EM with no closed-form M step; use kf.fit.")
    for name, structure in names.items():
        if not isinstance(structure, str) or structure != "full":
            raise ValueError(
                f"learn[{name!r}] has a structure; EM learns whole fields. Use kf.fit."
            )
        for other in (name, *_WEIGHTS.get(name, ())):
            if is_marked(getattr(model, other)):
                raise ValueError(
                    f"{other} is PerStep or PerRun, so EM cannot learn {name}; use kf.fit."
                )
        if name in _WEIGHTS and not is_traced(model):
            *entry, cov = (np.asarray(getattr(model, other)) for other in _WEIGHTS[name])
            cov = entry[0] @ cov @ entry[0].T if entry else cov
            label = "G Q Gᵀ" if entry else _WEIGHTS[name][0]
            check_definite(label, cov, f"EM cannot move {name} where it has no noise; use kf.fit.")


def fit_em(
    model: Model,
    y: SeriesLike,
    learn: LearnLike = ("Q", "R"),
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    max_steps: int = 5000,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn any of Q, R, F, H, m0 and P0 by EM, pooled over runs. The likelihood never falls.

    ```text
    Q ← mean E[w wᵀ | y]      R ← mean E[v vᵀ | y]      F, H, m0 ← regressions on the smoothed x
    ```

    It reaches the same maximum as `fit`, in many more steps.

    Args:
        model: The start, a linear model.
        y: The observations, as in `filter`.
        learn: The names of the fields to learn.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        max_steps: The most steps to take.
        tolerance: How near the maximum counts as converged; 0.01 nats by default.
        progress: Show a bar; by default on a terminal or in a notebook.

    Returns:
        The best model found, as from `fit`.

    References:
        Shumway and Stoffer, An approach to time series smoothing and forecasting using the EM
        algorithm (1982).

    Example:
        >>> start = kf.models.local_level(Q=1000.0, R=10000.0)
        >>> round(float(kf.fit_em(start, kf.datasets.nile().volume).log_likelihood), 3)
        -633.465
    """
    require("fit_em", model, Model)
    _check_closed_form(model, read_names(model, learn, ("Q", "R", "F", "H", "m0", "P0")))
    series = read_training_data(model, y, u, mask)
    structures = at_precision(read_structures(model, learn, False), series)
    objective = Objective(structures, model, series, Options()).compressed()
    plan = Plan(tolerance=read_tolerance(tolerance), polish=False)
    max_steps, show = read_count("max_steps", max_steps, 0), progress_bar.wanted(progress)

    values = {name: structure.start for name, structure in structures.items()}
    history = jnp.zeros(max_steps + 1, series.dtype)
    state = iterate(
        functools.partial(_iterate, objective, 1e-10 if tolerance is None else tolerance / 100),
        lambda state: ~state.done & (state.steps < max_steps),
        Iterate(values, values, np.array(False), np.int32(-1), history),
        show,
        max_steps,
    )
    objective = objective.started_at(state.values)
    return finish(
        Evaluator(objective), plan, model, objective.zeros(), (state.history, state.steps)
    )
