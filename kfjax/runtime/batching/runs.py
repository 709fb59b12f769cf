"""The one place that decides how runs are laid out and blocked."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import TracedRuns, compile, devices
from kfjax.compiler.devices import Device
from kfjax.compiler.xla import loops, modes
from kfjax.compiler.xla.sizes import Size, count_runs, is_symbolic
from kfjax.compiler.xla.types import PyTreeFunction
from kfjax.compiler.xla.versions import may_be_partitioned
from kfjax.core import tuning
from kfjax.core.types import PyTree
from kfjax.data.series import Series
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import Sharding, Structure, execution_of
from kfjax.runtime.batching.lanes import into_lanes, out_of_lanes


class Layout(NamedTuple):
    """What a call's runs look like."""

    runs: int | None  # None: results have no axis of runs
    shared: bool  # covariances are reported once
    size: int  # rows of the largest matrix
    sharding: Sharding | None = None
    in_chunks: bool = False  # these runs are one of the chunks of a CPU's threads
    steps: Size = None  # of the work's sweep, if it has one
    small: bool = False  # and its step is small enough for a kernel of LLVM's
    iterates: bool = False  # it has no sweep, but loops that are worth a kernel

    def sweeping(self, model: StateSpace, series: Series, derivatives: int = 0) -> "Layout":
        """This layout, for a sweep of `model` over `series` that carries so many `derivatives`."""
        small = has_a_small_step(
            model, execution_of(series).structure, devices.setting_the_limits(), derivatives
        )
        return self._replace(steps=series.steps, small=small)

    def iterating(self, states: int, sensors: int) -> "Layout":
        """This layout, for a solver's iterations on a system of this size. A CPU compiles them."""
        device = devices.target()
        small = device.takes_step(states, sensors)
        return self._replace(steps=1, small=small, iterates=device.is_host)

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


def has_a_small_step(
    model: StateSpace,
    structure: Structure = Structure(),
    device: Device = devices.HOST,
    derivatives: int = 0,
) -> bool:
    """Whether the model's step is small enough to compile as a kernel for this `device`."""
    n, m = model.state_size, model.observation_size
    sensors = min(m, n) if structure.sensors else m
    return device.takes_step(n, max(sensors, derivatives))


def _all_at_once(
    work: PyTreeFunction, split: tuple[PyTree, ...], shared: tuple[PyTree, ...]
) -> Any:
    results, runs = out_of_lanes(work(*shared, *into_lanes(split))), count_runs(split)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (runs, *a.shape[1:])), results)


def _in_blocks(
    work: PyTreeFunction, split: tuple[PyTree, ...], shared: tuple[PyTree, ...], *, target: int
) -> Any:
    """Blocks of about `target` runs. The last overlaps its neighbour, so nothing is padded."""
    runs = count_runs(split)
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
    def block(
        start: Array,
        own_constants: list[Array | None],
        rows: list[Array],
        shared: tuple[PyTree, ...],
    ) -> Any:
        def part(leaf: Array, flat: Array, own: Array | None) -> Array:
            if own is None:
                own = flat if len(flat) == 1 else lax.dynamic_slice_in_dim(flat, start, size)
            return own.reshape(-1, *leaf.shape[1:])

        parts = jax.tree.unflatten(structure, map(part, leaves, rows, own_constants))
        return out_of_lanes(work(*shared, *into_lanes(parts)))

    def advance(results: PyTree, item: tuple[Array, list]) -> tuple[Any, None]:
        def store(result: Array, part: Array) -> Array:
            part = jnp.broadcast_to(part, (size, *part.shape[1:])).reshape(size, result.shape[1])
            return lax.dynamic_update_slice_in_dim(result, part, item[0], 0)

        return jax.tree.map(store, results, block(*item, rows, shared)), None

    items = (jnp.asarray(starts), constants)
    shapes = block.eval_shape(*jax.tree.map(lambda a: a[0], items), rows, shared)
    empty = jax.tree.map(lambda a: lax.empty((runs, math.prod(a.shape[1:])), a.dtype), shapes)
    results = loops.scan(advance, empty, items)[0]
    return jax.tree.map(lambda flat, a: flat.reshape(runs, *a.shape[1:]), results, shapes)


def axes_of(layout: Layout, shared: tuple[PyTree, ...], by_run: tuple[PyTree, ...]) -> TracedRuns:
    """The axes of work on these operands, with what the `layout` knows against a kernel."""
    obstacle = None
    if not layout.small:
        obstacle = "its step is too large"
    elif layout.sharding:
        obstacle = "its runs are spread over devices"
    return TracedRuns(shared, by_run, layout.steps, one_thread=layout.in_chunks, obstacle=obstacle)


def _has_a_loop_to_compile(layout: Layout) -> bool:
    """Not if it has no loop, or is itself being traced as part of a kernel."""
    return (layout.iterates or layout.steps not in (None, 1)) and not modes.entrywise.value


def _by_xla(
    layout: Layout, work: PyTreeFunction, split: tuple[PyTree, ...], shared: tuple[PyTree, ...]
) -> Any:
    """All runs side by side in lanes; on a CPU, in blocks that stay in its cache."""
    runs, target = count_runs(split), tuning.cpu_block(layout.size, bool(shared))
    few = is_symbolic(runs) or runs <= (tuning.UNSPLIT if target > 1 else 1)
    if few or may_be_partitioned(split):
        return _all_at_once(work, split, shared)
    blocked = functools.partial(_in_blocks, work, target=target)
    if layout.in_chunks:
        return blocked(split, shared)
    together = functools.partial(_all_at_once, work)
    return modes.by_device(split, shared, host=blocked, accelerator=together)


def _with_a_lane(results: PyTree) -> PyTree:
    """Results that lead with runs, as a kernel gives them: each run's in a lane of its own."""
    return jax.tree.map(lambda array: array[..., None], results)


def map_runs(
    layout: Layout, work: PyTreeFunction, *split: PyTree, shared: tuple[PyTree, ...] = ()
) -> Any:
    """Call `work(*shared, *split)` for all runs, in lanes, and return its results runs first.

    `split` holds canonical arrays. `shared` holds what all runs have in common, already in lanes.
    """
    runs = count_runs(split)
    spread = filter(None, map(meshes.sharding_of, jax.tree.leaves(split)))
    if (sharding := layout.sharding or next(spread, None)) and runs != 1:

        def on_each_device(split: tuple[PyTree, ...], shared: tuple[PyTree, ...]) -> Any:
            return map_runs(layout._replace(sharding=None), work, *split, shared=shared)

        return meshes.map_shards(sharding, on_each_device, split, shared, runs)
    if _has_a_loop_to_compile(layout):
        compiled = compile(
            work,
            axes_of(layout, shared, split),
            lambda: _with_a_lane(_by_xla(layout, work, split, shared)),
        )
        return jax.tree.map(lambda array: array[..., 0], compiled())
    return _by_xla(layout, work, split, shared)


def _once_for_all_runs(layout: Layout, work: PyTreeFunction, system: PyTree) -> Any:
    """`work(system)` in lanes, for a system that has one run."""
    if not _has_a_loop_to_compile(layout):
        return work(into_lanes(system))

    def by_xla() -> Any:
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), work(into_lanes(system)))

    results = compile(work, axes_of(layout, (), (system,)), by_xla)()
    return jax.tree.map(lambda array: array[0], results)


def run_halves(
    layout: Layout,
    system: PyTree,
    data: PyTree,
    covariance_half: PyTreeFunction,
    mean_half: PyTreeFunction,
    fused: PyTreeFunction | None = None,
) -> tuple[Any, Any]:
    """Run an estimator's two halves, the first only once if all runs share `system`.

    `covariance_half(system)` returns its results and its intermediates, and
    `mean_half(system, intermediates, data)` the rest. `fused(system, data)` may do both in one
    pass when nothing is shared.
    """
    if count_runs(system) == 1 != count_runs(data):
        covariances, intermediates = _once_for_all_runs(layout, covariance_half, system)
        means = map_runs(layout, mean_half, data, shared=(into_lanes(system), intermediates))
        return out_of_lanes(covariances), means

    def both_halves(system: PyTree, data: PyTree) -> tuple[Any, Any]:
        covariances, intermediates = covariance_half(system)
        return covariances, mean_half(system, intermediates, data)

    if modes.entrywise.value and count_runs((system, data)) == 1:  # a kernel parts them by itself
        return out_of_lanes((fused or both_halves)(*into_lanes((system, data))))
    return map_runs(layout, fused or both_halves, system, data)
