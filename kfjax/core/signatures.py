"""What a user's function asks for, by the names of its arguments, and how it fails."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator

from kfjax.compiler.xla.staging import Unrepeatable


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


@contextlib.contextmanager
def tracing(name: str, where: str, advice: str = "") -> Iterator[None]:
    """Say which of a user's functions could not be traced, and how to write it."""
    try:
        yield
    except Unrepeatable:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
        raise ValueError(
            f"{name} could not be traced {where}. Write it with jax.numpy instead of numpy or "
            f"math, and jnp.where instead of `if`. It raised {cause}. {advice}".rstrip()
        ) from error
