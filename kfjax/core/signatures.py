"""What a user's function asks for, by the names of its arguments."""

import functools
import inspect
from collections.abc import Callable, Iterable


def parameters_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    """The parameters that a `functools.partial` has left open; none if Python cannot say."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
        if any(p.kind == p.VAR_POSITIONAL for p in parameters):  # it passes all on, as `jit` does
            parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return [p for p in parameters if p.name not in bound]


def without_variadic(parameters: Iterable[inspect.Parameter]) -> list[inspect.Parameter]:
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def accepts(function: Callable[..., object], name: str) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return name in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())
