"""Applying a user's function of one state to a whole sample."""

from collections.abc import Callable

import jax
from jax import Array

from kfjax.compiler import TracedRuns, compile, devices, is_on_one_device, why_no_kernel
from kfjax.compiler.tuning import KERNEL_STATES
from kfjax.compiler.xla.extensions import equations_named
from kfjax.core import tuning

# On a CPU, XLA takes these one number at a time, and again for each entry that needs them.
_UNVECTORISED = "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "pow", "log1p", "lgamma"


def _gains_from_a_kernel(mapped: Callable[..., Array], samples: tuple[Array, ...]) -> bool:
    size, rows = samples[0].shape[1], sum(map(len, samples))
    on_cpu = devices.target().is_host and is_on_one_device(samples) and not why_no_kernel()
    if not on_cpu or size < tuning.KERNEL_SAMPLE or rows > 2 * KERNEL_STATES:
        return False
    jaxpr = jax.make_jaxpr(mapped)(*samples).jaxpr
    slow = (call for name in _UNVECTORISED for call in equations_named(name, jaxpr))
    return any(size in call.outvars[0].aval.shape for call in slow)


def of_each(function: Callable[..., Array], *samples: Array) -> Array:
    """`function` of each member's column in all the `samples`, as columns again."""
    mapped = jax.vmap(function, 1, 1)
    if not _gains_from_a_kernel(mapped, samples):
        return mapped(*samples)
    members = TracedRuns(by_run=[sample.T for sample in samples], one_thread=True)
    return compile(function, members)().T
