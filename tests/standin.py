"""Making this CPU take the routes of an NVIDIA GPU, and seeing what would cross to the host."""

import contextlib
import ctypes
import sys
import threading
import traceback
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import kfjax
from kfjax.compiler import devices
from kfjax.compiler.devices import Cpu, Device, trial
from kfjax.compiler.llvm.cuda import custom_call, emulator
from kfjax.compiler.xla import modes, tracing

GPU = devices.BY_PLATFORM["cuda"]
PACKAGE = Path(kfjax.__file__).parent
_Array = type(jax.device_put(0.0, jax.devices("cpu")[0]))
_READERS = "__array__", "__bool__", "__float__", "__index__", "__int__", "item", "tolist"


def has_a_gpu():
    """A real one, of NVIDIA's."""
    return bool(Device.local_devices(GPU))


def lowering_as(patch, device):
    """Lower this CPU's programs as `device` does, and check its kernels here afresh."""
    usual = devices.lowering_for

    def lowering_for(platform, mode):
        return usual(platform, mode) if modes.target() == "cpu" or mode == "interpret" else device

    patch.setattr(devices, "lowering_for", lowering_for)
    patch.setattr(modes, "_knows_accelerators", lambda: True)
    for kind in devices.BY_PLATFORM.values():
        patch.setattr(kind, "local_devices", jax.local_devices)
    for name, fresh in {"faults": {}, "broken": {}, "_proven": set()}.items():
        patch.setattr(trial, name, fresh)


class CheckedOnly(Cpu):
    """It makes a GPU's kernels, and gives the numbers by the CPU's."""

    def lower_runs(self, launch, operands):
        GPU.check_runs(launch)
        return super().lower_runs(launch, operands)


def install(patch, emulating):
    """Unless it is `emulating`, a GPU's kernels are made, but the CPU's give the numbers.

    Inside `jax.default_device` of a CPU, everything is as it was.
    """
    visible = tracing.is_on_one_cpu

    def is_on_one_cpu(array):
        hidden = isinstance(array, jax.Array) and modes.default_platform() != "cpu"
        return not hidden and visible(array)

    patch.setattr(jax, "default_backend", lambda: "gpu")
    lowering_as(patch, GPU if emulating else CheckedOnly("cpu"))
    if emulating:
        patch.setattr(custom_call, "on_a_gpu", emulator.emulated)
    else:
        passes = trial.passes
        patch.setattr(trial, "passes", lambda *a: modes.default_platform() != "cpu" or passes(*a))
    for name, module in list(sys.modules.items()):
        if name.startswith("kfjax") and getattr(module, "is_on_one_cpu", None) is visible:
            patch.setattr(module, "is_on_one_cpu", is_on_one_cpu)


class Copy(NamedTuple):
    """An array that the host read, and so waited for."""

    size: int
    where: str


@contextlib.contextmanager
def _without_buffers():
    """NumPy reads a CPU's array through the buffer protocol, which a GPU's arrays lack."""
    get_slot = ctypes.pythonapi.PyType_GetSlot
    get_slot.argtypes, get_slot.restype = (ctypes.py_object, ctypes.c_int), ctypes.c_void_p
    table = ctypes.c_void_p.from_address(id(_Array) + 20 * ctypes.sizeof(ctypes.c_void_p))
    slot = ctypes.c_void_p.from_address(table.value)  # the first of `tp_as_buffer`
    usual = slot.value
    assert usual == get_slot(_Array, 1)
    slot.value = None
    try:
        yield
    finally:
        slot.value = usual


@contextlib.contextmanager
def copies_to_the_host():
    """Grows with each array that kfjax reads in this thread, but for those of a kernel's check."""
    copies, read, thread = [], {}, threading.get_ident()

    def watched(usual):
        def reader(array, *arguments, **options):
            frames = [a for a in traceback.extract_stack() if PACKAGE in Path(a.filename).parents]
            emulated = any("emulator" in frame.filename for frame in frames)
            ours = frames and not emulated and threading.get_ident() == thread
            if ours and id(array) not in read:
                read[id(array)] = array  # a GPU's array keeps its copy on the host
                places = (f"{Path(a.filename).name}:{a.lineno}" for a in frames[-3:])
                copies.append(Copy(array.size, " ".join(places)))
            return usual(array, *arguments, **options)

        return reader

    with pytest.MonkeyPatch.context() as patch, _without_buffers():
        for name in _READERS:
            patch.setattr(_Array, name, watched(getattr(_Array, name)))
        yield copies
