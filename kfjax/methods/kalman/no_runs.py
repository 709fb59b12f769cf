"""A single step of a batch of no runs, as a tracker has before its first track."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax.core.types import PyTree
from kfjax.data.arrays import read_array
from kfjax.data.axes import extent, value_of
from kfjax.models.gaussian import Gaussian
from kfjax.models.state_space import StateSpace

# The axes of one run's part of each field that a step returns.
_RANKS = {"mean": 1, "innovation": 1, "cov": 2, "_root": 2, "_unresolved": 2}


def has_no_runs(state: object) -> bool:
    return isinstance(state, Gaussian) and state.mean.ndim == 2 and len(state.mean) == 0


def _in_runs(record: PyTree, change: Callable[[Any], Any]) -> Any:
    """`record`, with `change` of each array that leads with runs."""
    return jax.tree.map_with_path(
        lambda path, a: change(a) if a.ndim > _RANKS.get(path[0].name, 0) else a, record
    )


def for_no_runs(
    step: Callable[..., Any], model: StateSpace, state: Gaussian, **data: object
) -> Any:
    """The empty result of `step(state, **data)`, which checks its arguments on one stand-in run."""

    def stand_in(name: str, value: object) -> Any:
        shape: tuple[int, ...] = () if value is None else read_array(name, value_of(value)).shape
        if len(shape) == 2 and shape[0]:
            raise ValueError(f"{name} has {shape[0]} runs, but state has none; expected the same.")
        width = model.input_size if name == "u" else model.observation_size
        return np.ones((1, *(shape[1:] or [width])), model.dtype) if shape[:1] == (0,) else value

    if runs := extent(model, "runs"):
        raise ValueError(f"model has {runs} runs, but state has none; expected the same.")
    one = _in_runs(state, lambda a: np.zeros((1, *a.shape[1:]), a.dtype))
    result = step(one, **{name: stand_in(name, value) for name, value in data.items()})
    return _in_runs(result, lambda a: a[:0])
