"""The one place that decides how runs are laid out and blocked."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import tuning
from kfjax.compiler.each_run import as_kernel, is_on_one_device, why_no_kernel
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.sweeps.fused_scans import with_fused_scans
from kfjax.compiler.xla import loops, modes
from kfjax.compiler.xla.sizes import broadcast_size, is_symbolic
from kfjax.compiler.xla.versions import may_be_partitioned
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.lanes import into_lanes, out_of_lanes
from kfjax.runtime.batching.meshes import Sharding


class Layout(NamedTuple):
    """What a call's runs look like."""

    runs: int | None  # None: results have no axis of runs
    shared: bool  # covariances are reported once
    size: int  # rows of the largest matrix
    sharding: Sharding | None = None
    in_chunks: bool = False  # these runs are one of the chunks of a CPU's threads
    steps: Any = None  # of the work's sweep, if it has one
    small: bool = False  # and its step is small enough for a kernel of LLVM's

    def sweeping(self, model: Any, series: Any, derivatives: int = 0) -> "Layout":
        """The same, for a sweep of `model` over `series` that carries so many `derivatives`."""
        gpu = modes.target() == "cuda" or modes.kernel_mode.value == "fused"
        small = has_a_small_step(model, series.structure, gpu, derivatives)
        return self._replace(steps=series.steps, small=small)

    def each_run(self, array: Array) -> Array:
        """A runs-first result, with the axis of runs that the caller expects."""
        if self.runs is None:
            return array[0]
        return jnp.broadcast_to(array, (self.runs, *array.shape[1:]))

    def vectors(self, columns: Array) -> Array:
        """A result that depends on the data, as vectors."""
        return self.each_run(columns[..., 0])

    def scalars(self, array: Array) -> Array:
        """One number for each run."""
        return self.each_run(array.reshape(array.shape[0]))

    def matrices(self, array: Array) -> Array:
        """A result of the covariance half."""
        return array[0] if self.shared else self.each_run(array)


def has_a_small_step(model: Any, structure: Any, gpu: bool = False, derivatives: int = 0) -> bool:
    """Whether it is quick enough to compile as a CPU's kernel, or as an NVIDIA GPU's."""
    n, m = model.state_size, model.observation_size
    lines = structure and structure.F and structure.F.lines
    sensors = min(m, n) if structure and structure.sensors else m
    if derivatives:
        return tuning.suits_a_kernel_with_derivatives(n, m, derivatives)
    suits = tuning.suits_a_gpu_kernel if gpu else tuning.suits_a_cpu_kernel
    return suits(n, sensors, n * (lines or n))


def _count_runs(tree: Any) -> int:
    return broadcast_size(leaf.shape[0] for leaf in jax.tree.leaves(tree))


def _all_at_once(work: Callable, split: tuple, shared: tuple) -> Any:
    results, runs = out_of_lanes(work(*shared, *into_lanes(split))), _count_runs(split)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (runs, *a.shape[1:])), results)


def _in_blocks(work: Callable, split: tuple, shared: tuple, *, target: int) -> Any:
    """Blocks of about `target` runs. The last overlaps its neighbour, so nothing is padded."""
    runs = _count_runs(split)
    count = math.ceil(runs / target)
    size = min(target, 8 * math.ceil(runs / count / 8))
    starts = np.minimum(np.arange(count) * size, runs - size).astype(np.int32)
    leaves, structure = jax.tree.flatten(split)
    # Sliced as flat rows: given axes of length 1, XLA would copy whole arrays to reorder them.
    rows = [leaf.reshape(len(leaf), -1) for leaf in leaves]
    # Constants are gathered ahead: the gradient of a slice would cost a whole array a block.
    members = starts[:, None] + np.arange(size, dtype=np.int32)
    constants = [
        flat[members] if len(leaf) > 1 and leaf.shape[1] == 1 else None
        for leaf, flat in zip(leaves, rows, strict=True)
    ]

    @functools.partial(jax.jit, inline=True)
    def block(start: Array, own_constants: list, rows: list[Array], shared: tuple) -> Any:
        def part(leaf: Array, flat: Array, own: Array | None) -> Array:
            if own is None:
                own = flat if len(flat) == 1 else lax.dynamic_slice_in_dim(flat, start, size)
            return own.reshape(-1, *leaf.shape[1:])

        parts = jax.tree.unflatten(structure, map(part, leaves, rows, own_constants))
        return out_of_lanes(work(*shared, *into_lanes(parts)))

    def advance(results: Any, item: tuple[Array, list]) -> tuple[Any, None]:
        def store(result: Array, part: Array) -> Array:
            part = jnp.broadcast_to(part, (size, *part.shape[1:])).reshape(size, result.shape[1])
            return lax.dynamic_update_slice_in_dim(result, part, item[0], 0)

        return jax.tree.map(store, results, block(*item, rows, shared)), None

    items = (jnp.asarray(starts), constants)
    shapes = block.eval_shape(*jax.tree.map(lambda a: a[0], items), rows, shared)
    empty = jax.tree.map(lambda a: lax.empty((runs, math.prod(a.shape[1:])), a.dtype), shapes)
    results = loops.scan(advance, empty, items)[0]
    return jax.tree.map(lambda flat, a: flat.reshape(runs, *a.shape[1:]), results, shapes)


def why_not_in_a_kernel(layout: Layout, arrays: Any) -> str | None:
    """What keeps work on these arrays out of LLVM's kernels, as far as is known before tracing."""
    if not layout.small:
        return "its step takes too many operations"
    if any(
        map(is_symbolic, (layout.steps, *(n for a in jax.tree.leaves(arrays) for n in np.shape(a))))
    ):
        return "its sizes are symbols"
    if layout.sharding or not is_on_one_device(arrays):
        return "its runs are spread over devices"
    return why_no_kernel()


def _by_kernel(layout: Layout, work: Callable, split: Any, shared: tuple) -> Any:
    """`work(*shared, *split)` of each run in LLVM's kernel, runs first; None if it has none."""
    if modes.entrywise.value or layout.steps in (None, 1):
        return None
    try:
        if reason := why_not_in_a_kernel(layout, (split, shared)):
            raise Unsupported(reason)
        traced = as_kernel(work, shared, split, _count_runs(split), layout.steps)
        return traced.results(alone=layout.in_chunks, fallback=with_fused_scans)
    except Unsupported:
        if modes.kernel_mode.value == "native":  # `kf.plan` asks why
            raise
        return None


def _or_on_another_device(found: Any, in_lanes: Callable[[], Any]) -> Any:
    """What LLVM's kernel has `found`, unless this may be compiled ahead for one of Pallas's."""
    if modes.kernel_mode.value != "fused" or modes.target() == "cuda":
        return found
    return lax.platform_dependent(cpu=lambda: found, cuda=lambda: found, default=in_lanes)


def map_runs(layout: Layout, work: Callable, *split: Any, shared: tuple = ()) -> Any:
    """Call `work(*shared, *split)` for all runs, in lanes, and return its results runs first.

    `split` holds canonical arrays. `shared` holds what all runs have in common, already in lanes.
    """
    runs, target = _count_runs(split), tuning.cpu_block(layout.size, bool(shared))
    own = filter(None, map(meshes.sharding_of, jax.tree.leaves(split)))
    if (sharding := layout.sharding or next(own, None)) and runs != 1:

        def on_each_device(split: tuple, shared: tuple) -> Any:
            return map_runs(layout._replace(sharding=None), work, *split, shared=shared)

        return meshes.map_shards(sharding, on_each_device, split, shared, runs)
    if (found := _by_kernel(layout, work, split, shared)) is not None:
        found = jax.tree.map(lambda a: a[..., 0], found)
        return _or_on_another_device(found, lambda: _all_at_once(work, split, shared))
    few = is_symbolic(runs) or runs <= (tuning.UNSPLIT if target > 1 else 1)
    if few or may_be_partitioned(split):
        return _all_at_once(work, split, shared)
    blocked = functools.partial(_in_blocks, work, target=target)
    if layout.in_chunks:
        return blocked(split, shared)
    together = functools.partial(_all_at_once, work)
    return lax.platform_dependent(split, shared, cpu=blocked, default=together)


def run_halves(
    layout: Layout,
    system: Any,
    data: Any,
    covariance_half: Callable,
    mean_half: Callable,
    fused: Callable | None = None,
) -> tuple[Any, Any]:
    """Run an estimator's two halves, the first only once if all runs share `system`.

    `covariance_half(system)` returns its results and its intermediates, and
    `mean_half(system, intermediates, data)` the rest. `fused(system, data)` may do both in one
    pass when nothing is shared.
    """
    if _count_runs(system) == 1 != _count_runs(data):
        found, system = _by_kernel(layout, covariance_half, (system,), ()), into_lanes(system)
        if found is None:
            covariances, intermediates = covariance_half(system)
        else:
            found = jax.tree.map(lambda a: a[0], found)
            covariances, intermediates = _or_on_another_device(
                found, lambda: covariance_half(system)
            )
        means = map_runs(layout, mean_half, data, shared=(system, intermediates))
        return out_of_lanes(covariances), means

    def both_halves(system: Any, data: Any) -> tuple[Any, Any]:
        covariances, intermediates = covariance_half(system)
        return covariances, mean_half(system, intermediates, data)

    if modes.entrywise.value and _count_runs((system, data)) == 1:  # a kernel parts them by itself
        return out_of_lanes((fused or both_halves)(*into_lanes((system, data))))
    return map_runs(layout, fused or both_halves, system, data)
