"""How a study calls an estimator, and reads what it returns."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax.estimators.filter import filter
from kfjax.estimators.imm import imm
from kfjax.models.switching import Switching
from kfjax.studies.trials import Experiment, Trial, simulate_chunk
from kfjax.xla.extensions import inside_transformation
from kfjax.xla.staging import stage_pure


def accepts(function: Callable, name: str) -> bool:
    """Whether `function` takes the keyword `name`."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return name in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())


def _read_estimate(result: Any, trial: Trial, whole: int) -> tuple[Any, Any, Any]:
    if hasattr(result, "shape"):
        mean, cov, ok = result, None, None
    elif hasattr(result, "mean"):
        mean, cov, ok = result.mean, getattr(result, "cov", None), getattr(result, "ok", None)
    else:
        pair = isinstance(result, tuple) and len(result) == 2
        mean, cov, ok = (*result, None) if pair else (None,) * 3
    shape = trial.x.shape
    if trial.states and np.shape(mean) == (*shape[:2], whole) and whole != shape[2]:
        rows = np.array(trial.states)  # an estimate of all the truth's states is cut down like it
        mean, cov = mean[..., rows], None if cov is None else cov[..., rows[:, None], rows]
    square = (*shape, shape[-1])
    for name, part, shapes in (
        ("mean", mean, [shape]),
        ("cov", cov, [None, square, square[1:], square[2:]]),
        ("ok", ok, [None, shape[:1], ()]),
    ):
        if (got := None if part is None else np.shape(part)) not in shapes:
            raise ValueError(
                f"estimator returned a {name} of shape {got} for y of shape {trial.y.shape}; "
                f"expected {' or '.join(str(s) for s in shapes if s is not None)}, in an estimate, "
                "a pair (mean, cov) or an array of means. If it estimates only some of the "
                "truth's states, list them in states=."
            )
    return mean, cov, ok


def estimate(estimator: Callable | None, trial: Trial) -> tuple[Any, Any, Any]:
    """The estimator's mean, covariance and `ok`; the last two may be None."""
    size = trial.model.state_size
    if estimator is None:
        own = (imm if isinstance(trial.model, Switching) else filter)(
            trial.model, trial.y, u=trial.u, mask=trial.mask
        )
        return _read_estimate(
            own.project(np.eye(size)[list(trial.states)]) if trial.states else own, trial, size
        )
    extras = {"u": trial.u if accepts(estimator, "u") else None, "mask": trial.mask}
    result = estimator(trial.y, **{k: v for k, v in extras.items() if v is not None})
    return _read_estimate(result, trial, size)


def own_filter(trial: Trial) -> tuple[Any, Any, Any]:
    """The default estimator."""
    return estimate(None, trial)


def stage_estimator(estimator: Callable | None, experiment: Experiment) -> Callable | None:
    """`estimate` for this estimator, as a pytree; None if it has to run on NumPy arrays.

    That is so if it cannot be traced, or if it draws from NumPy, which a trace would freeze.
    """
    if estimator is None:
        return jax.tree_util.Partial(own_filter)
    trial = simulate_chunk.eval_shape(experiment, np.uint32(0))
    try:
        return stage_pure("estimator", functools.partial(estimate, estimator), trial)
    except (AttributeError, IndexError, TypeError, ValueError):
        # NumPy code fails on tracers in many ways. A real mistake comes up again on the host.
        if inside_transformation():
            raise
        return None
