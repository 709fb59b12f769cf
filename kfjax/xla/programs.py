"""Programs that are compiled once, however many threads first ask for them."""

import inspect
import threading
from collections.abc import Callable
from typing import Any

import jax

from kfjax.xla import tuning, versions
from kfjax.xla.extensions import inside_transformation

# For small linear models, LLVM's highest level compiles for longer, and to slower code.
_LIGHTLY = {"xla_backend_optimization_level": 2}


def _is_small_and_linear(arguments: tuple) -> bool:
    """As the models and systems among them say, through `_linear_size`."""
    nodes = jax.tree.leaves(arguments, lambda node: hasattr(type(node), "_linear_size"))
    sizes = [node._linear_size() for node in nodes if hasattr(type(node), "_linear_size")]
    return bool(sizes) and max(sizes) <= tuning.FEW_STATES


class HostProgram:
    """`jax.jit(function)` for calls from the host, with its keyword arguments static.

    Inside a transformation, and on other devices, it is an ordinary `jit`.
    """

    def __init__(self, function: Callable, **options: Any) -> None:
        parameters = inspect.signature(function).parameters.values()
        static = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
        self.traceable = jax.jit(function, static_argnames=static)
        self._in_full, self._lightly = (
            jax.jit(function, static_argnames=static, compiler_options=effort | options)
            for effort in (versions.host_options(), versions.host_options() | _LIGHTLY)
        )
        self._lock = threading.Lock()
        self._ready: dict[int, Callable] = {}

    @staticmethod
    def _key(arguments: tuple, static: dict[str, Any]) -> int:
        leaves, structure = jax.tree.flatten(arguments)
        types = [(getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves]
        return hash((structure, *types, *static.values()))

    def is_ready(self, *arguments: Any, **static: Any) -> bool:
        """Whether it has been run on such arguments."""
        return self._key(arguments, static) in self._ready

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        """Run it."""
        if inside_transformation() or jax.default_backend() != "cpu":
            return self.traceable(*arguments, **static)
        if (key := self._key(arguments, static)) in self._ready:
            return self._ready[key](*arguments, **static)
        lightly = _is_small_and_linear(arguments) and not versions.effort_is_set()
        program = self._lightly if lightly else self._in_full
        with self._lock:
            result = program(*arguments, **static)
        self._ready[key] = program
        return result
