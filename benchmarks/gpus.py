"""How a kernel fits a GPU: NVIDIA's assembler counts registers, and the emulator sectors."""

import dataclasses
import importlib.util
import math
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kfjax.compiler.llvm.cpu.direct import address_of
from kfjax.compiler.llvm.cuda import custom_call, emulator
from kfjax.compiler.llvm.cuda.tiles import IN_GLOBAL_MEMORY, SECTOR, WARP

KB, MB, GB = 2**10, 2**20, 2**30


class Gpu(NamedTuple):
    name: str
    capability: int
    processors: int
    warps: int  # this and the next two are the most on one processor
    blocks: int
    shared_memory: int
    reserved: int  # of that, for each block
    gigahertz: float
    cache: int
    memory: int
    bandwidth: int


GPUS = {
    "t4": Gpu("Tesla T4", 75, 40, 32, 16, 64 * KB, 0, 1.59, 4 * MB, 15 * GB, 320 * 10**9),
    "a100": Gpu(
        "NVIDIA A100-SXM4-40GB", 80, 108, 64, 32, 164 * KB, KB, 1.41, 40 * MB, 40 * GB, 1555 * 10**9
    ),
    "h100": Gpu(
        "NVIDIA H100 80GB HBM3", 90, 132, 64, 32, 228 * KB, KB, 1.98, 50 * MB, 79 * GB, 3352 * 10**9
    ),
}


class Resources(NamedTuple):
    registers: int
    spilled: int  # bytes of a thread's local memory, whoever put them there
    shared_memory: int
    occupancy: float  # the share of a processor's warps that can be in flight


def find_ptxas():
    """That of NVIDIA's wheel `nvidia-cuda-nvcc`, or one on the path; or None."""
    spec = importlib.util.find_spec("nvidia")
    homes = map(Path, spec.submodule_search_locations if spec else ())
    return next(
        (path for home in homes for path in home.glob("*/bin/ptxas")), shutil.which("ptxas")
    )


def resources(kernel, gpu):
    with tempfile.NamedTemporaryFile("w", suffix=".ptx") as source:
        source.write(kernel.ptx)
        source.flush()
        command = [find_ptxas(), "-v", f"-arch=sm_{gpu.capability}", "-o", os.devnull, source.name]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    registers, spilled, shared = (
        max(map(int, re.findall(rf"(\d+) {words}", said)), default=0)
        for words in ("registers", "bytes stack frame", "bytes smem")
    )
    # Each quarter of a processor has 16,384 registers, and gives a thread eight at a time.
    by_registers = 4 * (2**14 // (WARP * 8 * math.ceil(registers / 8)))
    by_memory = gpu.shared_memory // max(256 * math.ceil((shared + gpu.reserved) / 256), 1)
    warps = min(gpu.blocks, by_registers, by_memory)
    return Resources(registers, spilled, shared, warps / gpu.warps)


# Appends an address and a size to this thread's row of the log, which begins with their count.
_NOTE = """
define internal void @note(i64 %address, i64 %size) {
  %lane = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %thread = zext i32 %lane to i64
  %first = mul i64 %thread, LENGTH
  %row = getelementptr i64, i64* inttoptr (i64 LOG to i64*), i64 %first
  %count = load i64, i64* %row
  %more = add i64 %count, 1
  store i64 %more, i64* %row
  %place = urem i64 %more, LENGTH
  %word = getelementptr i64, i64* %row, i64 %place
  %high = shl i64 %address, 8
  %both = or i64 %high, %size
  store i64 %both, i64* %word
  ret void
}
"""
_LONGEST_LOG = 2**22
_ACCESS = re.compile(
    rf"^.*, ((?:<(\d) x )?(float|double|i\d+)>?\*) (%[\w.]+).* {IN_GLOBAL_MEMORY}$", re.MULTILINE
)


def _noted(access):
    kind, count, element, pointer = access.groups()
    size = int(count or 1) * ({"float": 4, "double": 8}.get(element) or int(element[1:]) // 8)
    name = f"%address.{access.start()}"
    note = f"call void @note(i64 {name}, i64 {size})"
    return f"{name} = ptrtoint {kind} {pointer} to i64\n{note}\n{access[0]}"


def traffic(kernel):
    """For one warp's runs, the bytes that its requests ask for, and those of the sectors moved.

    No thread branches around a request, so the k-th of each is part of the same one.
    """
    log = np.zeros((WARP, _LONGEST_LOG), np.int64)
    text, count = _ACCESS.subn(_noted, kernel.text)
    assert count == kernel.text.count(IN_GLOBAL_MEMORY)
    text += _NOTE.replace("LENGTH", str(_LONGEST_LOG)).replace("LOG", str(address_of(log)))
    runs = 1 if kernel.once else WARP
    given = [np.ones(custom_call.shape_of(a, runs, 1), a.buffer.dtype) for a in kernel.reads]
    sizes = [
        math.prod(custom_call.shape_of(a, runs, 1)) * a.buffer.dtype.itemsize for a in kernel.writes
    ]
    emulator.run(dataclasses.replace(kernel, text=text), 1, [np.uint32([runs]), *given], sizes)
    assert (log[:, 0] == log[0, 0]).all() and log[0, 0] < _LONGEST_LOG
    requests = np.sort(log[:, 1 : 1 + log[0, 0]], 0)

    def distinct(rows):
        return 1 + (rows[1:] != rows[:-1]).sum(0)

    asked = distinct(requests) * (requests[0] & 255)
    return int(asked.sum()), SECTOR * int(distinct((requests >> 8) // SECTOR).sum())
