"""What keeps any work out of a kernel, whatever it computes: a setting, a device or a mesh."""

import jax

from kfjax.compiler import devices
from kfjax.compiler.xla import extensions, loops, modes
from kfjax.compiler.xla.debugging import is_debugging
from kfjax.compiler.xla.versions import may_be_partitioned


def why_no_kernel() -> str | None:
    """What keeps the work that is now being traced from having a kernel for whole runs."""
    if modes.kernel_mode.value == "scan":
        return "kf.kernels('scan') is set"
    if is_debugging():
        return "one of JAX's switches for debugging is on"
    if extensions.MISSING:
        return f"this JAX lacks {', '.join(extensions.MISSING)}"
    return devices.target().why_no_kernel()


def why_no_host_kernel() -> str | None:
    """What keeps a plain call from having a kernel on the CPU, with no XLA around it."""
    if modes.kernel_mode.value == "interpret":
        return "kf.kernels('interpret') is set"
    if (platform := modes.default_platform()) != "cpu":
        return f"it runs on a {platform.upper()}"
    return why_no_kernel()


def is_on_one_device(arrays: object) -> bool:
    """Whether a kernel would see these arrays whole, or as one device's share of a mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or not devices.target().takes_shards:
        return mesh.empty and not may_be_partitioned(arrays)
    is_one_share = all(mesh.shape[axis] == 1 for axis in mesh.auto_axes) and not mesh.explicit_axes
    return is_one_share and not any(map(loops.varying_axes, jax.tree.leaves(arrays)))
