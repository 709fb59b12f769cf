"""Settings that change what is traced, and are therefore part of `jit`'s key."""

import functools
import importlib.util

import jax

kernel_mode = jax.make_user_context("auto")  # see `kfjax.kernels`
# Set while a step is traced to be taken apart into entries, which needs its loops written out.
entrywise = jax.make_user_context(False)
# Set while padded steps are traced to be differentiated, which only a fit does.
differentiated = jax.make_user_context(False)


@functools.cache
def _knows_accelerators() -> bool:
    plugins = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    return plugins or jax.default_backend() != "cpu"


def may_be_accelerated() -> bool:
    """Whether what is being traced may be compiled for anything but a CPU."""
    return kernel_mode.value != "auto" or _knows_accelerators()
