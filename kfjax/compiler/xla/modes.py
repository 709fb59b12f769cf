"""Settings that change what is traced, and are therefore part of `jit`'s key."""

import contextlib
import functools
import gc
import importlib.util
import inspect
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
from jax import lax

from kfjax.compiler.xla.types import PyTreeFunction

P = ParamSpec("P")
T = TypeVar("T")

kernel_mode = jax.make_user_context("auto")  # see `kfjax.kernels`
EXPLAINING = "explaining"  # the mode of `kf.plan`, in which a refusal is raised
INTERPRETED = "cuda"  # whose kernels "interpret" runs
KERNEL = "kernel"  # a platform for `by_device`, which XLA never compiles for
known_target = jax.make_user_context(None)  # see `target`
thread_limit = jax.make_user_context(None)  # see `kfjax.threads`
# Set while one run is traced to be taken apart into entries, which needs no hints for XLA.
entrywise = jax.make_user_context(False)
# Set while that run stands for many, which do not share their covariances.
among_many = jax.make_user_context(False)
# Set while padded steps are traced to be differentiated, which only a fit does.
differentiated = jax.make_user_context(False)


@functools.cache
def _knows_accelerators() -> bool:
    plugins = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    return plugins or jax.default_backend() != "cpu"


@functools.cache
def with_kind_of_gpu(platform: str) -> str:
    """`platform`, with "cuda" or "rocm" in place of "gpu"."""
    if platform != "gpu":
        return platform
    try:
        return "rocm" if jax.devices("rocm") else "cuda"
    except RuntimeError:
        return "cuda"


def default_platform() -> str:
    """Where new arrays go: "cpu", "gpu" or "tpu". Unlike `jax.default_backend`, it heeds
    `jax.default_device`.
    """
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def target() -> str:
    """The platform that what is being traced is for, as far as can be seen."""
    if known_target.value or kernel_mode.value == "interpret":
        return known_target.value or INTERPRETED
    described = jax.sharding.get_abstract_mesh().abstract_device
    return with_kind_of_gpu(described.platform if described else default_platform())


def may_be_accelerated() -> bool:
    """Whether what is being traced may be compiled for anything but a CPU."""
    return not entrywise.value and (
        kernel_mode.value in ("fused", "interpret") or _knows_accelerators()
    )


def _entrywise(function: Callable[..., T], *operands: object) -> T:
    with entrywise(True):
        return function(*operands)


def by_device(
    *operands: object,
    host: Callable[..., T],
    accelerator: Callable[..., T],
    kernel: Callable[..., T] | None = None,
) -> T:
    """One of these functions of the `operands`, chosen only when the program is lowered.

    The third serves if what has been traced for XLA later becomes part of a kernel.
    """
    others = {KERNEL: functools.partial(_entrywise, kernel)} if kernel else {}
    return lax.platform_dependent(*operands, cpu=host, default=accelerator, **others)


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Put off Python's search for cycles, which takes a quarter of the time that tracing does."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def tracing_one_run(many: bool = False) -> Iterator[None]:
    """The settings under which a run, which may stand for `many`, is traced for a kernel.

    Each function of `jax.numpy` is jitted, and tracing those apart would double the wait.
    """
    with entrywise(True), among_many(many), jax.disable_jit(True), without_collecting():
        yield


def _is_written_out() -> bool:
    return entrywise.value and jax.config.jax_disable_jit  # type: ignore[attr-defined]


def keeping_its_form(
    transform: Callable[..., PyTreeFunction], *functions: PyTreeFunction
) -> Callable:
    """`transform(*functions)`, a `jit` or a loop, which `tracing_one_run` would write out."""
    if not _is_written_out():
        return transform(*functions)
    return jax.disable_jit(False)(transform(*map(jax.disable_jit(True), functions)))


_jit = functools.partial(jax.jit, inline=True)
_kept_jit = functools.lru_cache(64)(functools.partial(keeping_its_form, _jit))


def jitted(function: PyTreeFunction) -> Callable:
    """`jax.jit`, in a kernel too. There a function that is no closure is traced once for all."""
    lasts = inspect.isfunction(function) and not function.__closure__
    return _kept_jit(function) if lasts and _is_written_out() else keeping_its_form(_jit, function)


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """A `function` of arrays alone, whose trace for one kernel serves the later ones too."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return (_kept_jit(function) if _is_written_out() else function)(*arguments, **keywords)

    return call
