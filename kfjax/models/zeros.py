"""Which entries of a model are certainly zero, even where the others are traced."""

from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import with_notes
from kfjax.data.axes import core_shape, value_of


def nonzero(model: Any, name: str) -> np.ndarray:
    """Where a field may be nonzero, at any step of any run."""
    field, shape = getattr(model, name), core_shape(getattr(model, name))
    if is_traced(field):
        return model._notes.nonzero.get(name, np.ones(shape, bool))
    return (np.asarray(value_of(field)) != 0).reshape(-1, *shape).any(0)


def with_nonzero(model: Any, **patterns: np.ndarray) -> Any:
    """`model`, with a note that these fields are zero outside their patterns by construction."""
    return with_notes(model, nonzero={**model._notes.nonzero, **patterns})


def spelled_nonzero(model: Any, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """What the spelling of traced fields shows: a diagonal R, or plain zeros in nested lists."""
    patterns = {}
    for name in filter(lambda name: is_traced(given.get(name)), "FHR"):
        field, shape = given[name], core_shape(getattr(model, name))
        if name == "R" and np.ndim(_stand_in(field)) < 2:
            patterns[name] = np.eye(shape[0], dtype=bool)
        elif np.shape(_stand_in(field)) == shape:
            patterns[name] = _stand_in(field)
    return patterns


def _stand_in(field: Any) -> np.ndarray:
    if not isinstance(field, list | tuple):
        return np.ones(core_shape(field), bool)
    return np.array(jax.tree.map(lambda a: np.ones(a.shape) if is_traced(a) else a, field)) != 0
