"""The filter of `floor.c`, built for this processor and run on as many threads as kfjax uses."""

import concurrent.futures
import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.plain import fields_of
from kfjax.compiler.llvm.cpu.cores import thread_count

_FLAGS = "-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"
_WIDEST_VECTOR = 8


def _build(n, m):
    if not shutil.which("cc"):
        raise ImportError("The C floor needs a compiler named cc.")
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), Path(folder) / "floor.so"
        subprocess.run(["cc", *_FLAGS, f"-DN={n}", f"-DM={m}", source, "-o", library], check=True)
        function = ctypes.CDLL(str(library)).filter
    function.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(float, flags="C")] * 8
    return function


def filtered(problem):
    """For a problem with a Q for each run."""
    fields, y = fields_of(problem.model), problem.y
    *shared, Q = (np.array(fields[name], float) for name in ("m0", "P0", "F", "H", "R", "Q"))
    (runs, steps, m), n, threads = y.shape, Q.shape[-1], thread_count(None)
    function, pool = _build(n, m), concurrent.futures.ThreadPoolExecutor(threads)
    share = -(-runs // (threads * _WIDEST_VECTOR)) * _WIDEST_VECTOR
    parts = [slice(first, first + share) for first in range(0, runs, share)]

    def run():
        means = np.empty((runs, steps, n))

        def fill(part):
            return function(len(y[part]), steps, *shared, Q[part], y[part], means[part])

        others = pool.map(fill, parts[1:])
        if not all([fill(parts[0]), *others]):
            raise MemoryError
        return means

    return run
