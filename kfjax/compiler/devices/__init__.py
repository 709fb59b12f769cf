"""What each kind of device can run, how work is lowered for it, and how that is checked.

A new kind of device is one module with a subclass of `Device`, and an entry in `BY_PLATFORM`.
"""

from kfjax.compiler.devices.cpu import Cpu
from kfjax.compiler.devices.cuda import Cuda
from kfjax.compiler.devices.tpu import Tpu
from kfjax.compiler.devices.xla import Device
from kfjax.compiler.xla import modes

HOST = Cpu("cpu")
BY_PLATFORM: dict[str, Device] = {
    device.platform: device for device in (HOST, Cuda("cuda"), Tpu("tpu"), Device("rocm"))
}
WITH_KERNELS = tuple(platform for platform, device in BY_PLATFORM.items() if device.has_kernels)


def _of(platform: str) -> Device:
    return BY_PLATFORM.get(platform) or Device(platform)


def default() -> Device:
    """The kind of device on which new arrays go."""
    return _of(modes.with_kind_of_gpu(modes.default_platform()))


def target() -> Device:
    """The kind of device that the work now being traced is for, as far as can be seen."""
    return _of(modes.target())


def setting_the_limits() -> Device:
    """The target; or under "fused", which may compile ahead for any device, the roomiest."""
    return BY_PLATFORM["cuda"] if modes.kernel_mode.value == "fused" else target()


def lowering_for(platform: str | None, mode: str) -> Device:
    """The device that lowers a primitive for `platform`; None stands for any unknown one."""
    return _of(modes.INTERPRETED if mode == "interpret" else platform or "another platform")
