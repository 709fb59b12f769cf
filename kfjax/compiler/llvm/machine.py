"""LLVM, through llvmlite: from text to machine code that stays loaded until the process ends."""

import contextlib
import ctypes
import functools
import platform
import re
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

from kfjax.compiler.entries.graph import Unsupported

lock = threading.RLock()  # held while code is loaded, so that no name is loaded twice


class Machine(NamedTuple):
    """A processor, as LLVM names it."""

    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """The bytes that a kernel takes at a time: two registers' worth where those are narrow."""
        return 64 if "+avx512dq" in self.features else 32

    @property
    def vector_registers(self) -> int:
        """How many vectors of `vector_bytes` the registers hold."""
        return 32 if "+avx512dq" in self.features else 16

    @contextlib.contextmanager
    def _module(self, text: str) -> Iterator[Any]:
        llvm = _binding()
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple = self.triple
            module.verify()  # since LLVM would abort the process on what is not valid
            yield module

    def compile(self, text: str, effort: int = 1) -> bytes:
        """The object file for LLVM's text."""
        with self._module(text) as module:
            return _target(self, effort).emit_object(module)

    def assemble(self, text: str) -> str:
        """Assembly text, which is what a GPU's driver takes."""
        with self._module(text) as module:
            module.data_layout = str((target := _foreign_target(self)).target_data)
            return target.emit_assembly(module)


@functools.cache
def _binding() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _target(machine: Machine, effort: int) -> Any:
    target = _binding().Target.from_triple(machine.triple)
    # A model of code that allows its sections to be loaded any distance apart.
    return target.create_target_machine(machine.cpu, machine.features, effort, "static", "large")


@functools.cache
def _foreign_target(machine: Machine) -> Any:
    (llvm := _binding()).initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(machine.triple).create_target_machine(machine.cpu, opt=1)


@functools.cache
def _host() -> tuple[Machine, Any] | str:
    """This processor and a loader for its code, or why there are none."""
    known = platform.machine().lower() in ("x86_64", "aarch64", "arm64")
    if sys.platform not in ("linux", "darwin") or not known:
        return "kernels are for Linux and macOS, on x86-64 and ARM64"
    try:
        llvm = _binding()
        features = llvm.get_host_cpu_features().flatten() if platform.machine() == "x86_64" else ""
        machine = Machine(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
        target = llvm.Target.from_triple(machine.triple).create_target_machine()
        llvm.check_jit_execution()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
        # It is never freed, since a kernel may still be running when Python exits.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    except Exception as error:
        return f"llvmlite is missing or does not work here ({type(error).__name__}: {error})"
    return machine, engine


@functools.cache
def why_none() -> str | None:
    """Why no kernel can run on this processor, if none can."""
    with lock:
        return found if isinstance(found := _host(), str) else None


def host() -> Machine:
    """This processor; `Unsupported` if no kernel can run on it."""
    if reason := why_none():
        raise Unsupported(reason)
    return _host()[0]  # type: ignore[return-value]


def load(text: str, names: list[str], effort: int = 1) -> list[int]:
    """The addresses of these functions of `text`, which may call C's `name` as `kfjax.name`."""
    machine, llvm, engine = host(), _binding(), _host()[1]
    try:
        for name in re.findall(r"^declare \S+ @kfjax\.(\w+)", text, re.MULTILINE):
            address = ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value
            llvm.add_symbol(f"kfjax.{name}", address)
        code = machine.compile(text, effort)
        with lock:
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))  # type: ignore[union-attr]
            engine.finalize_object()  # type: ignore[union-attr]
            addresses = list(map(engine.get_function_address, names))  # type: ignore[union-attr]
    except Exception as error:
        raise Unsupported(f"llvmlite failed ({type(error).__name__}: {error!s:.200})") from error
    if not all(addresses):
        raise Unsupported("llvmlite failed to load it")
    return addresses
