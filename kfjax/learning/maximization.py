"""The M step of EM, from the gradient of the log-likelihood.

By Fisher's identity that gradient is the one of EM's expected log-likelihood. So each closed-form M
step is the gradient, scaled: ``R + 2 R (∂/∂R) R / count`` is exactly the mean of ``E[v vᵀ | y]``.
That takes gaps, inputs and singular covariances in its stride. The scale is the inverse of the
complete data's information, and in that form the step serves any structure, and correlated noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import concatenate, dense_matmul, factorize, matmul, solve_psd, transpose
from kfjax.data.axes import core_shape, is_marked
from kfjax.data.fields import COVARIANCES
from kfjax.data.series import Series
from kfjax.learning.objective import Objective
from kfjax.methods.kalman.smoothing import smooth_series
from kfjax.models.canonical import CanonicalModel
from kfjax.models.linear import Model

# The fields that weigh the errors of each learned mean.
_WEIGHTS = {"F": ("G", "Q"), "H": ("R",), "m0": ("P0",)}


def _second_moments(model: Model, objective: Objective, shares: Array) -> Array:
    """``E[x xᵀ | y]`` at each step, averaged over the runs with these `shares`."""
    smoothed = smooth_series(model, objective.series, options=objective.options)
    mean = jnp.moveaxis(smoothed.mean.reshape(-1, *smoothed.mean.shape[-2:]), 0, -1)
    cov = smoothed.cov.reshape(-1, *smoothed.cov.shape[-3:]).mean(0)
    return cov + dense_matmul(mean * shares[None, None], mean.mT)


def _closed_form(objective: Objective, values: dict, score: dict, moments: Array) -> dict:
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


def _complete_information(model: Any, changed: Any, series: Series, moments: Array) -> Array:
    """Half the squared length of a change in the fields, by the information in x and y together."""
    old, new = (CanonicalModel(vars(each), series.dtype, series) for each in (model, changed))
    steps, second = series.steps, moments[None, ..., None]

    def moved(name: str) -> Any:
        return getattr(new, name) - getattr(old, name)

    def length(
        cov: Array, spread: Array, count: int, mean: Any = None, moment: Any = second
    ) -> Array:
        """Of a change in the covariance and the mean of noise that enters `count` times."""
        inverse = factorize(cov).inverse()
        terms = (relative := matmul(inverse, spread)) * transpose(relative) / 4
        terms = terms.sum((2, 3, 4))
        if mean is not None:
            terms = terms + (matmul(inverse, mean) * matmul(mean, moment)).sum((2, 3, 4)) / 2
        return jnp.broadcast_to(terms, (len(terms), steps))[:, :count].sum(1).mean()

    total = length(old.P0, moved("P0"), 1, moved("m0"), jnp.ones((1,) * 5, series.dtype))
    if not model._has_transition_matrix:
        return total + length(old.Q, moved("Q"), steps - 1) + length(old.R, moved("R"), steps)
    pushed = matmul(
        old.Q, matmul(transpose(old.G), solve_psd(old.W, moved("F"))[1])
    )  # in w's terms
    if old.C is None:
        return (
            total
            + length(old.Q, moved("Q"), steps - 1, pushed)
            + length(old.R, moved("R"), steps, moved("H"))
        )
    return total + length(old.noise, moved("noise"), steps, concatenate([pushed, moved("H")], -3))


def _by_scoring(objective: Objective, values: dict, score: dict, moments: Array) -> dict:
    """The M step by Fisher scoring: exact for blocks, scales and means, and otherwise uphill."""
    model, degrees = objective.model(values), [part.degrees for part in objective.parts]

    def moved(step: Array) -> dict:
        changes = objective.unflatten(step, degrees, lambda part, piece: part.change(piece))
        return jax.tree.map(jnp.add, values, changes)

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
        if part.degrees < whole or any(
            is_marked(getattr(model, k)) for k in (name, *_WEIGHTS.get(name, ()))
        ):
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


def check_movable(model: Any, structures: dict[str, Any]) -> None:
    """Raise if noise does not reach a learned row of a mean: the E step would hold it fast."""
    if is_traced(model):
        return
    given = CanonicalModel(vars(model), model.dtype)
    for name in filter(structures.__contains__, _WEIGHTS):
        part, label = structures[name], "G Q Gᵀ" if name == "F" else _WEIGHTS[name][0]
        with jax.ensure_compile_time_eval():
            cov = np.asarray(given.W if name == "F" else getattr(given, label), float)
        cov = np.nan_to_num(cov[..., 0]).mean((0, 1))
        std = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        silent = scipy.linalg.null_space(
            cov / np.outer(std, std), len(cov) * np.finfo(model.dtype).eps
        )
        free = (np.asarray(part.change(np.ones(part.degrees))) != 0).reshape(
            -1, *core_shape(getattr(model, name))
        )
        if (np.abs(silent[free.reshape(len(free), len(cov), -1).any((0, 2))]) > 1e-6).any():
            raise ValueError(
                f"{label} is singular, and EM cannot move {name} where it has no noise; use kf.fit."
            )
