"""Reading `learn=`: the names in it, and which entries of each field are free."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.types import AnyArray
from kfjax.data.fields import AXES, check_invertible

_FIELDS = (*AXES, "params", "transition", "probabilities")
_MISTAKEN_FOR_LEARN = {"y": "the readings", "x": "the true states", "params": "numbers to start at"}


def _names_fields(value: object) -> bool:
    if isinstance(value, dict) and not all(isinstance(each, str) for each in value.values()):
        return False
    names = list(value) if isinstance(value, list | tuple | set | dict) else [value]
    return bool(names) and all(isinstance(name, str) and name in _FIELDS for name in names)


def check_place_of_learn(arguments: Mapping[str, object]) -> None:
    """Raise if a verb was given names of fields in another argument, or no names as `learn`."""
    remedy = "Pass it as learn=." if "learn" in arguments else "To learn fields, use kf.fit."
    for name, meaning in _MISTAKEN_FOR_LEARN.items():
        if _names_fields(value := arguments.get(name)):
            raise ValueError(
                f"{name} is {value!r}, which names fields; expected {meaning}. {remedy}"
            )
    learn = arguments.get("learn")
    is_numbers = getattr(getattr(learn, "dtype", None), "kind", "O") in "biuf"
    if learn is not None and (is_numbers or not isinstance(learn, Iterable)):
        raise ValueError(
            f"learn is a {type(learn).__name__}; expected names of fields, such as ('Q', 'R'). "
            "Pass the arguments after y by keyword."
        )


def read_learn(learn: Any, allowed: tuple[str, ...], otherwise: str) -> dict[str, Any]:
    """`learn` as a dict from name to structure. `otherwise` is advice on a name not `allowed`."""
    learn = [learn] if isinstance(learn, str) else learn
    chosen = dict(learn) if isinstance(learn, Mapping) else dict.fromkeys(learn or (), "full")
    if not chosen:
        raise ValueError(f"learn is empty; expected some of {', '.join(allowed)}.")
    for name in chosen:
        if name not in allowed:
            raise ValueError(
                f"learn has {name!r}; expected some of {', '.join(allowed)}. {otherwise}"
            )
    return chosen


def read_free(name: str, structure: object, shape: tuple[int, ...]) -> np.ndarray:
    """True at the entries that a `structure` other than "scale" lets change."""
    if isinstance(structure, str) and structure == "full":
        return np.ones(shape, bool)
    if isinstance(structure, str) and structure == "diagonal" and len(shape) == 2:
        return np.eye(shape[0], shape[1], dtype=bool)
    free = np.asarray(structure)
    if (
        free.dtype != bool
        or free.squeeze().shape != np.empty(shape).squeeze().shape
        or not free.any()
    ):
        raise ValueError(
            f"learn[{name!r}] is {structure!r}; expected 'full', 'diagonal' (for a matrix), "
            f"'scale', or booleans of shape {shape} with at least one True."
        )
    return free.reshape(shape)


def lower_entries(free: np.ndarray) -> tuple[tuple[int, int], ...]:
    """Where `free` is True on or below its diagonal."""
    return tuple((row, column) for row, column in np.argwhere(np.tril(free)).tolist())


def check_definite(name: str, start: AnyArray, fix: str) -> None:
    """Raise if a visible covariance is singular, since no θ could then move it fully."""
    if not is_traced(start):
        try:
            check_invertible(name, start)
        except ValueError:
            raise ValueError(
                f"{name} starts singular; expected it positive definite. {fix}"
            ) from None


def check_scalable(name: str, start: AnyArray) -> None:
    """Raise if a visible start is zero, since so is any multiple of it."""
    if not is_traced(start) and not np.asarray(start).any():
        raise ValueError(f"{name} starts at 0, which no 'scale' can change; start it elsewhere.")


def fills_blocks(start: AnyArray, free: np.ndarray) -> bool:
    """Whether a covariance is `free` in whole blocks, and zero beside them if that can be seen."""
    beside = free.any(0)[:, None] & ~free
    tied = not is_traced(start) and np.asarray(start)[..., beside].any()
    return bool(((free @ free) == free).all() and not tied)


def check_free_part(name: str, start: AnyArray, free: np.ndarray) -> None:
    """Raise if a covariance is singular in the rows and columns that have a `free` entry."""
    if not is_traced(start):
        touched = free.any(0)
        fix = "Start its free variances above 0, or learn it as 'scale', which keeps its rank."
        check_definite(name, np.asarray(start)[..., touched, :][..., touched], fix)
