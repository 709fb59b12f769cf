"""Which workarounds the installed JAX needs. Each can be deleted with the versions that need it."""

import os
from typing import Any

import jax

from kfjax.compiler.xla import extensions
from kfjax.compiler.xla.types import PyTree

_BEFORE_0_12 = jax.__version_info__ < (0, 12)

# Before 0.12, `custom_jvp` rules are dropped inside a `scan` that has been differentiated.
FORGETS_CUSTOM_JVP = _BEFORE_0_12
# Before 0.12, `erf_inv` rounds x² before taking it from 1, which moves the tails of a seed's noise.
ROUNDS_SQUARE_IN_ERF_INV = _BEFORE_0_12


def may_be_partitioned(tree: PyTree) -> bool:
    """Whether XLA may spread these arrays over devices, which blocks and hints would undo."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return jax.device_count() > 1 and any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)


def needs_fusion_hints(*arrays: PyTree) -> bool:
    """Before 0.12, the CPU backend drops barriers and dispatches a loop's operations one by one."""
    return _BEFORE_0_12 and not extensions.MISSING and not may_be_partitioned(arrays)


def lacks_mulhi() -> bool:
    """Before 0.12, `lax.mulhi` does not compile for more than one device."""
    return _BEFORE_0_12 and jax.device_count() > 1


def host_options(effort: int) -> dict[str, Any]:
    """Compiler options for a program on a CPU, whose chunks the host's threads share out."""
    level = "xla_backend_optimization_level"
    options = {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_prefer_vector_width": 512,
    } | ({} if level in os.environ.get("XLA_FLAGS", "") else {level: effort})  # the user's stands
    if jax.__version_info__ < (0, 11):  # its older code generator is as good, and quicker
        return options | {"xla_cpu_use_fusion_emitters": False}
    return options if jax.__version_info__ < (0, 13) else {}  # an unknown option is an error
