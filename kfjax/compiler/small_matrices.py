"""Work on small matrices outside any sweep, in one launch where XLA would take many."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import devices, tuning
from kfjax.compiler.door import compile
from kfjax.compiler.host_runs import FlatArguments, HostRuns, Task
from kfjax.compiler.obstacles import why_no_host_kernel
from kfjax.compiler.sweeps.evaluation import evaluate, in_entries
from kfjax.compiler.traced_runs import TracedRuns
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.sizes import broadcast_size, is_symbolic
from kfjax.compiler.xla.tracing import is_usual_array
from kfjax.compiler.xla.types import PyTreeFunction

T = TypeVar("T")


def _as_a_kernel(
    function: Callable[..., Array], arrays: Sequence[Array], leading: tuple[int, ...]
) -> Array:
    """Each run and step is a run of the kernel."""

    def by_thread(a: Array) -> Array:
        whole = a if math.prod(a.shape[:-3]) == 1 else jnp.broadcast_to(a, leading + a.shape[-3:])
        return whole.reshape(-1, *a.shape[-3:])

    threads = [by_thread(array) for array in arrays]
    results = compile(function, TracedRuns(by_run=threads), lambda: function(*threads))()
    return results.reshape(leading + results.shape[1:])


def _as_a_fusion(
    function: PyTreeFunction, arrays: Sequence[Array], leading: tuple[int, ...]
) -> Array:
    blanks = (jax.ShapeDtypeStruct((*a.shape[-3:-1], 1), a.dtype) for a in arrays)
    with modes.entrywise(True):
        program = jax.make_jaxpr(function)(*blanks)
    inputs, (result,) = in_entries(program)
    given = {
        entry: a[..., i, j, :]
        for a, entries in zip(arrays, inputs, strict=True)
        for (i, j), entry in zip(np.ndindex(a.shape[-3:-1]), entries, strict=True)
    }
    lanes = broadcast_size(a.shape[-1] for a in arrays)
    values = evaluate(result, given.__getitem__, (*leading, lanes))
    return jnp.stack(values, -2).reshape(*leading, *program.out_avals[0].shape[:2], lanes)


def by_entries(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function` of matrices with equally many axes, without a derivative."""
    arrays = lax.stop_gradient(arrays)
    if modes.entrywise.value:
        return function(*arrays)
    size = max(n for a in arrays for n in a.shape[-3:-1])
    leading = tuple(map(broadcast_size, zip(*(a.shape[:-3] for a in arrays), strict=True)))
    if size <= tuning.KERNEL_STATES and modes.may_be_accelerated():
        return _as_a_fusion(function, arrays, leading)
    device = devices.target()
    plain = all(a.shape[-1] == 1 for a in arrays) and not any(map(is_symbolic, leading))
    if plain and size > tuning.QUICK_FOR_XLA and device.has_kernels and device.takes_step(1, size):
        return _as_a_kernel(function, arrays, leading)
    return function(*arrays)


def _no_runs(results: object) -> list[bool]:
    return [False] * len(jax.tree.leaves(results))


def call_small(program: Callable[..., T], *arrays: object, **static: object) -> T:
    """A small jitted `program` of some arrays; on a CPU as a kernel, which compiles sooner."""
    leaves, structure = jax.tree.flatten(arrays)
    if inside_transformation() or why_no_host_kernel() or not all(map(is_usual_array, leaves)):
        return program(*arrays, **static)
    task = Task(program, tuple(static.items()), per_run=_no_runs)
    operands = FlatArguments(
        list(map(np.asarray, leaves)), [(False, False)] * len(leaves), structure
    )
    return jax.device_put(compile(task, HostRuns(lambda _: operands))())
