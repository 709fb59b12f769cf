"""Spreading runs over the devices of a mesh."""

from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

from kfjax.inputs.axes import PerRun, is_marked, marked
from kfjax.inputs.records import amend
from kfjax.inputs.series import Series


def read_mesh(mesh: Any) -> tuple[Mesh, tuple[str, ...]] | None:
    """The sharding that spreads runs over all axes of `mesh`."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(
            f"mesh is a {type(mesh).__name__}; expected a jax.sharding.Mesh, such as "
            "jax.make_mesh((jax.device_count(),), ('runs',))."
        )
    automatic = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
    return Mesh(mesh.devices, mesh.axis_names, axis_types=automatic), mesh.axis_names


def shard_series(series: Series, sharding: tuple[Mesh, Any]) -> Series:
    """Put each array that has runs on the mesh. Runs that do not divide are left to `map_runs`."""
    mesh, axes = sharding
    if not isinstance(series.y, PerRun):
        raise ValueError("mesh is given, but y has no runs to spread; expected (runs, T, m).")
    if len(series.y.value) % mesh.size:
        return amend(series, sharding=sharding)

    def place(field: Any) -> Any:
        if not isinstance(field, PerRun):
            return field
        spread = jax.NamedSharding(mesh, PartitionSpec(axes))
        return marked(jax.device_put(field.value, spread), True, True)

    return amend(jax.tree.map(place, series, is_leaf=is_marked), sharding=sharding)
