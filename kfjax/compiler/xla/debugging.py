"""JAX's switches for debugging, which are about the user's code and not about kfjax's own ways."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from kfjax.compiler.xla.types import PyTree

Function = TypeVar("Function", bound=Callable)
_GUARDS: Any = jax.transfer_guard_host_to_device, jax.transfer_guard_device_to_host


def is_debugging() -> bool:
    """Whether the user wants each call done at once and as it is written."""
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


def own_transfers() -> contextlib.AbstractContextManager:
    """Let arrays pass a `jax.transfer_guard`: chunks, checks and options move on purpose."""
    guarded = _GUARDS[0].value or _GUARDS[1].value
    return jax.transfer_guard("allow") if guarded else contextlib.nullcontext()


def with_own_transfers(function: Function) -> Function:

    @functools.wraps(function)
    def allowed(*arguments: PyTree, **keywords: PyTree) -> Any:
        with own_transfers():
            return function(*arguments, **keywords)

    return cast(Function, allowed)


def searching(function: Function) -> Function:
    """`with_own_transfers` for a search, which may step to a NaN and back out again."""

    @functools.wraps(function)
    def unchecked(*arguments: PyTree, **keywords: PyTree) -> Any:
        with own_transfers(), jax.debug_nans(False), jax.debug_infs(False):
            return function(*arguments, **keywords)

    return cast(Function, unchecked)
