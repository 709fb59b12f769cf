"""Spreading runs over the devices of a mesh. Nothing else knows how."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.types import PyTree
from kfjax.data.axes import PerRun, is_marked, marked
from kfjax.data.series import Series
from kfjax.runtime.batching.execution import Sharding, planned


def read_mesh(mesh: object) -> Sharding | None:
    """The sharding that spreads runs over all axes of `mesh`."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(
            f"mesh is a {type(mesh).__name__}; expected a jax.sharding.Mesh, such as "
            "jax.make_mesh((jax.device_count(),), ('runs',))."
        )
    if inside_transformation() and jax.sharding.get_abstract_mesh() == mesh.abstract_mesh:
        return mesh, mesh.axis_names  # a trace cannot leave the mesh that it began under
    automatic = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
    return Mesh(mesh.devices, mesh.axis_names, axis_types=automatic), mesh.axis_names


def shard_series(series: Series, sharding: Sharding) -> Series:
    """Put each array that has runs on the mesh. Runs that do not divide are left to `map_runs`."""
    mesh, axes = sharding
    if not isinstance(series.y, PerRun):
        raise ValueError("mesh is given, but y has no runs to spread; expected (runs, T, m).")
    if len(series.y.value) % mesh.size:
        return planned(series, sharding=sharding)

    def place(field: object) -> Any:
        if not isinstance(field, PerRun):
            return field
        spread = jax.NamedSharding(mesh, PartitionSpec(axes))
        return marked(jax.device_put(field.value, spread), True, True)

    return planned(jax.tree.map(place, series, is_leaf=is_marked), sharding=sharding)


def sharding_of(array: object) -> Sharding | None:
    """How the first axis of `array` is spread, as far as can be seen."""
    if not isinstance(array, jax.Array):
        return None
    sharding: Any = (jax.typeof(array) if is_traced(array) else array).sharding
    spread = isinstance(sharding, jax.NamedSharding) and len(sharding.spec) and sharding.spec[0]
    return (sharding.mesh, sharding.spec[0]) if spread else None


def with_own_sharding(series: Series) -> Series:
    """`series`, marked with how the runs of its y are already spread, if they are."""
    sharding = sharding_of(series.y.value) if isinstance(series.y, PerRun) else None
    return series if sharding is None else planned(series, sharding=sharding)


def device_count(sharding: Sharding | None) -> int:
    """How many devices share the runs."""
    return math.prod(sharding[0].shape[a] for a in np.atleast_1d(sharding[1])) if sharding else 1


def constrain(tree: PyTree, sharding: Sharding | None, *, split: bool) -> Any:
    """Keep `tree` split along its first axis, or else whole on every device and process."""
    if sharding is None:
        return tree
    spec = PartitionSpec(sharding[1]) if split else PartitionSpec()
    explicit = jax.sharding.AxisType.Explicit in sharding[0].axis_types
    place: Callable = jax.reshard if explicit else lax.with_sharding_constraint
    return place(tree, jax.NamedSharding(sharding[0], spec))


def map_shards(
    sharding: Sharding,
    work: Callable[[PyTree, PyTree], PyTree],
    split: PyTree,
    whole: PyTree,
    runs: int,
) -> Any:
    """`work(split, whole)` on each device's share of the runs; some are repeated to fill up."""
    (mesh, axes), spare = sharding, -runs % device_count(sharding)
    if spare:
        again = np.arange(runs + spare) % runs
        split = jax.tree.map(lambda a: a[again] if len(a) > 1 else a, split)
        return jax.tree.map(
            lambda a: a[:runs], map_shards(sharding, work, split, whole, len(again))
        )
    specs = jax.tree.map(lambda a: PartitionSpec(axes if len(a) > 1 else None), split)
    if jax.sharding.AxisType.Explicit in mesh.axis_types:
        split = jax.reshard(split, jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), specs))
    entering, leaving = (specs, PartitionSpec()), PartitionSpec(axes)
    mapped = jax.shard_map(work, mesh=mesh, in_specs=entering, out_specs=leaving, check_vma=False)
    return mapped(split, whole)


def mesh_of_operands(operands: PyTree) -> contextlib.AbstractContextManager:
    """The mesh in the operands' types as the context, which `vmap` needs to spread constants."""
    meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(operands) if is_traced(a))
    mesh: Any = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    unset = mesh is not None and jax.sharding.get_abstract_mesh().empty
    return jax.sharding.use_abstract_mesh(mesh) if unset else contextlib.nullcontext()


def on_own_mesh(tree: PyTree, sharding: Sharding | None) -> Any:
    """`tree` for use under `own_mesh`: arrays made under the user's mesh have it in their type."""
    if sharding is None:
        return tree

    def move(leaf: object) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        placed = leaf.sharding
        if not isinstance(placed, jax.NamedSharding) or placed.mesh == sharding[0]:
            return leaf
        spec = placed.spec if placed.mesh.shape == sharding[0].shape else PartitionSpec()
        return jax.device_put(leaf, jax.NamedSharding(sharding[0], spec))

    return jax.tree.map(move, tree)


def free_of_other_meshes(model: Any) -> Any:
    """`model`, with NumPy arrays for fields made under a mesh other than the one now set.

    A study's estimator holds its model as the user made it, and runs under `own_mesh`.
    """
    current = jax.sharding.get_abstract_mesh()
    if current.empty:
        return model

    def free(leaf: object) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.is_fully_replicated:
            return leaf
        made_under = jax.typeof(leaf).sharding.mesh
        return leaf if made_under.empty or made_under == current else np.asarray(leaf)

    return jax.tree.map(free, model)


def own_mesh(sharding: Sharding | None) -> contextlib.AbstractContextManager:
    """In place of a mesh that the user has set, that of `sharding`, whose axes are automatic."""
    if jax.sharding.get_abstract_mesh().empty or inside_transformation():
        return contextlib.nullcontext()
    return jax.set_mesh(sharding and sharding[0])
