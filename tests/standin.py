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
from kfjax.compiler import each_run as primitive
from kfjax.compiler.devices import trial
from kfjax.compiler.llvm.cuda import emulator, launch
from kfjax.compiler.sweeps import primitive as sweeps
from kfjax.compiler.xla import modes
from kfjax.data import arrays

PACKAGE = Path(kfjax.__file__).parent
_Array = type(jax.device_put(0.0, jax.devices("cpu")[0]))
_devices_of = trial.devices_of
_READERS = "__array__", "__bool__", "__float__", "__index__", "__int__", "item", "tolist"


def has_a_gpu():
    """A real one, of NVIDIA's."""
    return bool(_devices_of("cuda"))


def install(patch, emulating):
    """Unless it is `emulating`, a GPU's kernels are made, but the CPU's give the numbers.

    Inside `jax.default_device` of a CPU, everything is as it was.
    """
    on_a_cpu, in_entries, visible = primitive._on_a_cpu, sweeps._in_entries, arrays.is_on_one_cpu

    def on_the_default_device(*operands, call):
        if modes.default_platform() == "cpu":
            return on_a_cpu(*operands, call=call)
        if emulating:
            return call.on_a_gpu(*operands)
        call.check_on_a_gpu()
        return on_a_cpu(*operands, call=call)

    def sweep(platform, *operands, **params):
        standing_in = emulating and platform == "cpu" != modes.default_platform()
        return in_entries("cuda" if standing_in else platform, *operands, **params)

    def is_on_one_cpu(array):
        hidden = isinstance(array, jax.Array) and modes.default_platform() != "cpu"
        return not hidden and visible(array)

    patch.setattr(jax, "default_backend", lambda: "gpu")
    patch.setattr(modes, "_knows_accelerators", lambda: True)
    patch.setattr(primitive, "_on_a_cpu", on_the_default_device)
    patch.setattr(sweeps, "_in_entries", sweep)
    patch.setattr(trial, "devices_of", lambda _: jax.local_devices())
    for name, fresh in {"faults": {}, "broken": {}, "_proven": set()}.items():
        patch.setattr(trial, name, fresh)
    if emulating:
        patch.setattr(launch, "on_a_gpu", emulator.emulated)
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
