"""``python -m kfjax --check``: whether the main job is right on this device, and its time."""

import functools

import jax
import numpy as np

import kfjax as kf
from kfjax.check import comparison
from kfjax.check.cases import MAIN, Case
from kfjax.check.problems import Size
from kfjax.compiler import devices
from kfjax.core import progress
from kfjax.core.text import table


def _milliseconds(case: Case, size: Size) -> float:
    """The time of a case under `jit`, after the first call."""
    work = functools.partial(jax.jit(case.work), *case.problem(size))
    jax.block_until_ready(work())
    return 1e3 * comparison.warm_seconds(work, 0.1)


def _row(case: Case, timed: Size) -> tuple[list, str | None]:
    """A case's cells in the table, and its fault if it has one."""
    size = comparison.USUAL_SIZE
    expected = comparison.reference(case, size)
    try:
        verdict = comparison.judge(case, size, expected, double=False, jit=True)
        kernel = _milliseconds(case, timed)
    except Exception as error:  # whatever the device's compiler raises
        return ["NO", np.nan, "", np.nan, np.nan], f"{type(error).__name__}: {error!s:.200}"
    with kf.kernels("scan"):
        scan = _milliseconds(case, timed)
    faults = {"WRONG": "its numbers differ", "NO KERNEL": f"what ran was the {verdict.ran}"}
    agrees, ran = "NO" if verdict.status == "WRONG" else "yes", verdict.ran.partition(",")[0]
    return [agrees, verdict.difference, ran, scan, kernel], faults.get(verdict.status)


def check() -> bool:
    """Print a table, and return whether each case got its kernel and agreed with the CPU."""
    timed = Size(2**12 if devices.default().is_host else 2**16, 200)
    print(f"In float32, against the CPU in float64. Times are for {timed.runs} runs of 200 steps.")
    rows, faults = [], []
    with progress.bar(progress.wanted(None), len(MAIN), "check") as bar:
        for name, case in MAIN.items():
            cells, fault = _row(case, timed)
            rows.append([name, *cells])
            faults += [f"{name}: {fault}"] if fault else []
            bar.update()
    headings = "", "agrees", "difference", "ran", "scan, ms", "default, ms"
    print(table(headings, rows), *faults, sep="\n")
    return not faults
