"""Reading `learn=`: which fields of a model are fitted, and with what structure."""

from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.data.axes import core_shape, is_marked, marks, value_of
from kfjax.data.fields import COVARIANCES
from kfjax.data.patterns import (
    check_free_part,
    check_scalable,
    fills_blocks,
    lower_entries,
    read_free,
    read_learn,
)
from kfjax.learning.constraints import simplex
from kfjax.learning.structures import Free, Pattern, Scale, Structure
from kfjax.models.stationary import stationary_states, with_stationary_states

_CHANCES = ("transition", "probabilities")


def read_names(model: Any, learn: Any, allowed: tuple[str, ...]) -> dict[str, Any]:
    """`learn` as a dict from name to structure, with each name checked."""
    chosen = read_learn(learn, allowed, "For anything else use kf.fit_parameters.")
    for name in chosen:
        if getattr(model, name) is None:
            raise ValueError(f"learn has {name!r}, but the model has none; give it a start value.")
        if name in ("m0", "P0") and model._diffuse is True:
            raise ValueError(f"learn has {name!r}, but the prior is diffuse; set diffuse=False.")
    return chosen


def _covariance(name: str, start: Any, free: np.ndarray) -> Pattern:
    if (free != free.T).any():
        raise ValueError(f"learn[{name!r}] is not symmetric; expected a mask like its transpose.")
    check_free_part(name, start, free)
    in_blocks = bool(free.all()) if is_traced(start) else fills_blocks(start, free)
    return Pattern(start, lower_entries(free), in_blocks)


def _structure(name: str, field: Any, structure: Any, per_run: bool) -> Structure:
    start, (has_runs, has_steps) = value_of(field), marks(field)
    concrete = None if is_traced(start) else np.asarray(start)
    if name in _CHANCES:
        if not isinstance(structure, str) or structure != "full" or has_runs or has_steps:
            raise ValueError(f"{name} is learned whole and unmarked; start at 0 what is to stay 0.")
        return simplex(name, start)
    if isinstance(structure, str) and structure == "scale":
        check_scalable(name, start)
        return Scale(start, name in COVARIANCES)
    if has_steps or (has_runs and not per_run):
        raise ValueError(
            f"{name} is {'PerStep' if has_steps else 'PerRun'}, so it can be learned only as "
            f"'scale'; start from one matrix{'' if has_steps else ', or pass per_run=True'}."
        )
    free = read_free(name, structure, core_shape(field))
    diagonal = isinstance(structure, str) and structure == "diagonal"
    if diagonal and concrete is not None and concrete[..., ~free].any():
        raise ValueError(
            f"{name} starts with entries off its diagonal, which 'diagonal' cannot represent; "
            "start from a diagonal matrix, or use 'full', 'scale' or a mask."
        )
    if name in COVARIANCES:
        return _covariance(name, start, free)
    return Free(start, tuple(np.flatnonzero(free).tolist()))


def free_entries(model: Any, name: str, part: Any) -> np.ndarray:
    """Where a learned field may change."""
    if is_traced(part) or np.ndim(part.start) > len(core_shape(getattr(model, name))):
        return np.ones(core_shape(getattr(model, name)), bool)
    return np.asarray(part.change(np.ones(part.degrees))) != 0


def with_learned_prior(model: Any, structures: dict[str, Any]) -> Any:
    """`model`, whose states no longer start stationary if their P0 is learned by itself."""
    inside = stationary_states(model)
    if "P0" in structures and free_entries(model, "P0", structures["P0"])[inside].any():
        return with_stationary_states(model, False)
    return model


def read_structures(model: Any, learn: Any, per_run: bool) -> dict[str, Any]:
    """A structure for each learned field; for `params`, a pytree of them."""

    def read(name: str, structure: Any) -> Any:
        return jax.tree.map(
            lambda field: _structure(name, field, structure, per_run),
            getattr(model, name),
            is_leaf=is_marked,
        )

    chosen = read_names(model, learn, model._learnable)
    return {name: read(name, structure) for name, structure in chosen.items()}
