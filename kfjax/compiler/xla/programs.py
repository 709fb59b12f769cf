"""Programs that the host starts, which may have compiler options that no nested `jit` can."""

import functools
import inspect
from typing import Any

import jax

from kfjax.compiler.xla import versions
from kfjax.compiler.xla.types import PyTreeFunction


@functools.cache
def compiled(function: PyTreeFunction, effort: int | None) -> Any:
    """`jax.jit(function)` with its keyword-only arguments static; for a CPU, at LLVM's `effort`."""
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
    options = None if effort is None else versions.host_options(effort)
    return jax.jit(function, static_argnames=static, compiler_options=options)
