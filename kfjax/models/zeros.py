"""Which entries of a model are certainly zero, even where the others are traced."""

from typing import Any

import jax
import numpy as np

from kfjax.inputs.arrays import is_traced
from kfjax.inputs.axes import core_shape, value_of
from kfjax.inputs.records import Remembered


def _known(model: Any) -> dict[str, np.ndarray]:
    """Kept beside the pytree, so it is gone once a transformation could have changed them."""
    return vars(model).setdefault("_nonzero", Remembered({})).value


def nonzero(model: Any, name: str) -> np.ndarray:
    """Where a field may be nonzero, at any step of any run."""
    if name not in (known := _known(model)):
        field, shape = getattr(model, name), core_shape(getattr(model, name))
        values = np.ones(shape) if is_traced(field) else np.asarray(value_of(field))
        known[name] = (values != 0).reshape(-1, *shape).any(0)
    return known[name]


def with_nonzero(model: Any, **patterns: np.ndarray) -> Any:
    """`model`, with a note that these fields are zero outside their patterns by construction."""
    _known(model).update({k: p for k, p in patterns.items() if is_traced(getattr(model, k))})
    return model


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


def keep_notes(old: Any, new: Any, changed: Any) -> None:
    """Carry what is known of the fields that have not `changed` over to a copy."""
    if "_nonzero" in vars(old):
        _known(new).update({k: pattern for k, pattern in _known(old).items() if k not in changed})
