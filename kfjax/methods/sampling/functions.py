"""Applying a user's function of one state to a whole sample."""

import contextlib
from collections.abc import Callable

import jax
from jax import Array

from kfjax.compiler import tuning
from kfjax.compiler.each_run import as_kernel, is_on_one_device, why_no_kernel
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.extensions import equations_named

# On a CPU, XLA takes these one number at a time, and again for each entry that needs them.
_UNVECTORISED = "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "pow", "log1p", "lgamma"


def _gains_from_a_kernel(mapped: Callable, samples: tuple[Array, ...]) -> bool:
    size, rows = samples[0].shape[1], sum(map(len, samples))
    on_cpu = modes.target() == "cpu" and is_on_one_device(samples) and not why_no_kernel()
    if not on_cpu or size < tuning.KERNEL_SAMPLE or rows > 2 * tuning.KERNEL_STATES:
        return False
    jaxpr = jax.make_jaxpr(mapped)(*samples).jaxpr
    slow = (each for name in _UNVECTORISED for each in equations_named(name, jaxpr))
    return any(size in each.outvars[0].aval.shape for each in slow)


def of_each(function: Callable[..., Array], *samples: Array) -> Array:
    """`function` of each member's column in all the `samples`, as columns again."""
    mapped = jax.vmap(function, 1, 1)
    if _gains_from_a_kernel(mapped, samples):
        with contextlib.suppress(Unsupported):
            members = tuple(sample.T for sample in samples)
            return as_kernel(function, (), members, len(members[0]), 1).results(alone=True).T
    return mapped(*samples)
