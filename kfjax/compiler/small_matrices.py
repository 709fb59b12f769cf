"""Work on small matrices outside any sweep, in one launch where XLA would take many."""

import contextlib
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import tuning
from kfjax.compiler.each_run import as_kernel, is_on_one_device, why_no_kernel
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.sweeps.evaluation import evaluate, in_entries
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.sizes import broadcast_size, is_symbolic


def _as_a_kernel(function: Callable, arrays: Sequence[Array], leading: tuple) -> Array:
    """Each run and step is a thread of an NVIDIA GPU."""

    def threads(a: Array) -> Array:
        whole = a if math.prod(a.shape[:-3]) == 1 else jnp.broadcast_to(a, leading + a.shape[-3:])
        return whole.reshape(-1, *a.shape[-3:])

    found = as_kernel(function, (), tuple(map(threads, arrays)), math.prod(leading), 1).results()
    return found.reshape(leading + found.shape[1:])


def _as_a_fusion(function: Callable, arrays: Sequence[Array], leading: tuple) -> Array:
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
    if not modes.may_be_accelerated():
        return function(*arrays)
    size = max(n for a in arrays for n in a.shape[-3:-1])
    leading = tuple(map(broadcast_size, zip(*(a.shape[:-3] for a in arrays), strict=True)))
    if size <= tuning.KERNEL_STATES:
        return _as_a_fusion(function, arrays, leading)
    plain = all(a.shape[-1] == 1 for a in arrays) and not any(map(is_symbolic, leading))
    suits = plain and size <= tuning.GPU_SETUP_SIZE and modes.target() == "cuda"
    if suits and is_on_one_device(arrays) and not why_no_kernel():
        with contextlib.suppress(Unsupported):
            return _as_a_kernel(function, arrays, leading)
    return function(*arrays)
