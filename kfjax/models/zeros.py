"""Which entries of a model are certainly zero, even where the others are traced."""

from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, RecordType, with_notes
from kfjax.data.axes import core_shape, value_of


def nonzero(model: Record, name: str) -> np.ndarray:
    """Where a field may be nonzero, at any step of any run."""
    field = getattr(model, name)
    shape = core_shape(field)
    if is_traced(field):
        return model._notes.nonzero.get(name, np.ones(shape, bool))
    return (np.asarray(value_of(field)) != 0).reshape(-1, *shape).any(0)


def with_nonzero(model: RecordType, **patterns: np.ndarray) -> RecordType:
    """`model`, with a note that these fields are zero outside their patterns by construction."""
    return with_notes(model, nonzero={**model._notes.nonzero, **patterns})


def spelled_nonzero(model: Record, spelled: dict[str, Any]) -> dict[str, np.ndarray]:
    """What the spelling of traced fields shows: a diagonal R, or plain zeros in nested lists."""
    patterns = {}
    for name in filter(lambda name: is_traced(spelled.get(name)), "FHR"):
        field, shape = spelled[name], core_shape(getattr(model, name))
        if name == "R" and np.ndim(_stand_in(field)) < 2:
            patterns[name] = np.eye(shape[0], dtype=bool)
        elif np.shape(_stand_in(field)) == shape:
            patterns[name] = _stand_in(field)
    return patterns


def _stand_in(field: object) -> np.ndarray:
    if not isinstance(field, list | tuple):
        return np.ones(core_shape(field), bool)
    return np.array(jax.tree.map(lambda a: np.ones(a.shape) if is_traced(a) else a, field)) != 0
