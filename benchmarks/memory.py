"""How much host memory a call takes. NaN where the system does not say."""

import ctypes
import gc
import threading
import time
from pathlib import Path

import numpy as np


class _Heap(ctypes.Structure):
    _fields_ = (("counts", ctypes.c_size_t * 10),)


def _heap_reader():
    """glibc's count of the bytes in use. Resident memory would hide what it reuses."""
    try:
        statistics = ctypes.CDLL(None).mallinfo2
    except (AttributeError, OSError, TypeError):
        return lambda: np.nan
    statistics.restype = _Heap

    def in_use():
        counts = statistics().counts
        return counts[4] + counts[7]  # in mapped blocks, and in the arenas

    return in_use


def peak_of(call):
    """The most bytes allocated during `call`, above those before it; sampled every 0.2 ms."""
    in_use, finished = _heap_reader(), threading.Event()
    # JAX lets go of an earlier result late, which would hide as much of this call's memory.
    time.sleep(0.1)
    gc.collect()
    samples = [in_use()]

    def sample():
        while not finished.is_set():
            samples.append(in_use())
            time.sleep(0.0002)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        result = call()
        samples.append(in_use())
        del result
    finally:
        finished.set()
        sampler.join()
    return max(samples) - samples[0]


def resident():
    """The bytes that the whole process holds."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024 * int(s.split()[1]) for s in lines if s.startswith("VmRSS")), np.nan)
