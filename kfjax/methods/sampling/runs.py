"""Taking each run's sample through its steps: in turn on a CPU, and side by side elsewhere."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler import devices
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.sizes import broadcast_size, is_symbolic
from kfjax.compiler.xla.versions import may_be_partitioned
from kfjax.core import tuning
from kfjax.core.types import PyTree
from kfjax.data.axes import extent
from kfjax.data.series import Series
from kfjax.methods.kalman.sweeps import scan_rows
from kfjax.methods.types import Step
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import Layout


def layout_of_runs(model: StateSpace, series: Series, *others: PyTree, numbers: int) -> Layout:
    """A layout whose `size` is the `numbers` that one run works on at a step."""
    return Layout(
        extent((model, series, others), "runs"), False, numbers, execution_of(series).sharding
    )


def for_each_run(layout: Layout, work: Callable[[PyTree], PyTree], split: PyTree) -> Any:
    """`work` on each run's share of the arrays in `split`, which lead with the runs or with 1.

    The results have the axis of runs that the caller expects.
    """
    # Under `vmap` in a `shard_map`, JAX fails on a `cond` that reads both kinds of array.
    return jax.tree.map(layout.each_run, _runs_first(layout, work, loops.varying_alike(split)))


def _runs_first(layout: Layout, work: Callable[[PyTree], PyTree], split: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(split)
    runs = broadcast_size(leaf.shape[0] for leaf in leaves)
    shardings = filter(None, map(meshes.sharding_of, leaves))
    if (sharding := layout.sharding or next(shardings, None)) and runs != 1:

        def on_each_device(split: PyTree, _: PyTree) -> Any:
            return _runs_first(layout._replace(sharding=None), work, split)

        return meshes.map_shards(sharding, on_each_device, split, (), runs)

    def of_one(rows: list[Array | None]) -> Any:
        pairs = zip(leaves, rows, strict=True)
        return work(
            jax.tree.unflatten(structure, [a[0] if row is None else row for a, row in pairs])
        )

    rows = [None if leaf.shape[0] == 1 else leaf for leaf in leaves]
    if runs == 1:
        return jax.tree.map(lambda a: jnp.expand_dims(a, 0), of_one(rows))
    if is_symbolic(runs) or may_be_partitioned(split):
        return jax.vmap(of_one)(rows)
    # One sample fills a CPU's vectors and its cache, and a run alone resamples only when it must.
    if devices.target().is_host:
        return lax.map(of_one, rows)
    return lax.map(
        of_one, rows, batch_size=min(runs, max(1, tuning.SAMPLES_TOGETHER // layout.size))
    )


def scan_run(step: Step, sample: PyTree, rows: PyTree, steps: int, active: Array | None) -> tuple:
    """The steps of one run. After its end, where it is not `active`, its sample stays as it is."""
    if active is None:
        return scan_rows(step, sample, rows, steps, False)

    def until_the_end(sample: PyTree, row: PyTree) -> tuple:
        following, summary = step(sample, row[0])
        return jax.tree.map(functools.partial(jnp.where, row[1][0]), following, sample), summary

    return scan_rows(until_the_end, sample, (rows, active), steps, False)
