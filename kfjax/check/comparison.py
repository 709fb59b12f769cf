"""Running a case on the default device, and comparing it with the CPU's scan in float64."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import kfjax as kf
from kfjax.check.cases import Case
from kfjax.check.problems import Size
from kfjax.compiler import devices
from kfjax.compiler.xla import events
from kfjax.compiler.xla.types import PyTree, PyTreeFunction

# Several blocks of a GPU's threads and several tiles of steps, of which the last are part full.
USUAL_SIZE = Size(333, 75)


class Verdict(NamedTuple):
    """How a case went."""

    status: str  # "ok", "WRONG", or "NO KERNEL" where there should have been one
    difference: float
    ran: str  # "kernel", "XLA" for work that asks for none, or "fallback" and why
    seconds: float  # with compiling


def size_for(case: Case, size: Size) -> Size:
    return Size(case.runs or size.runs, case.steps or size.steps)


def reference(case: Case, size: Size) -> Any:
    """A case's results on the CPU in float64, by `lax.scan`."""
    with (
        jax.default_device(devices.HOST.local_devices()[0]),
        jax.enable_x64(True),
        kf.kernels("scan"),
    ):
        return jax.device_get(case.work(*case.problem(size_for(case, size))))


@np.errstate(all="ignore")
def difference(found: PyTree, expected: PyTree) -> float:
    """The largest error in any array, over that array's largest value; inf for a stray NaN."""
    worst = 0.0
    for ours, right in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        ours, right = np.asarray(ours, float), np.asarray(right, float)
        if ours.shape != right.shape:
            return np.inf
        same = (ours == right) | (np.isnan(ours) & np.isnan(right))
        scale = np.abs(right).max(initial=0, where=np.isfinite(right))
        gaps = np.where(same, 0, np.abs(ours - right) / scale)
        worst = max(worst, float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max(initial=0)))
    return worst


def first_call(work: PyTreeFunction, *arguments: PyTree) -> tuple[Any, float, str]:
    """The results and the seconds of `work` that is not compiled yet, and `Verdict.ran` for it."""
    jax.block_until_ready(arguments)
    with events.listening() as heard:
        start = time.perf_counter()
        results = jax.block_until_ready(work(*arguments))
        seconds = time.perf_counter() - start
    if heard.fallbacks:
        return results, seconds, f"fallback, since {heard.fallbacks[0]}"
    return results, seconds, "kernel" if heard.kernels else "XLA"


def status_of(case: Case, ran: str, right: bool) -> str:
    """A `Verdict`'s status, from what `ran` and whether its numbers were `right`."""
    lacking = ran.startswith("fallback") or (
        ran != "kernel" and case.needs_a_kernel(devices.target())
    )
    return "WRONG" if not right else "NO KERNEL" if lacking else "ok"


def judge(case: Case, size: Size, expected: PyTree, *, double: bool, jit: bool) -> Verdict:
    """Run a case in float32, or in `double` precision, and compare it with the `reference`."""
    with jax.enable_x64(double):
        work = jax.jit(case.work) if jit else case.work
        found, seconds, ran = first_call(work, *case.problem(size_for(case, size)))
    gap = difference(found, expected)
    return Verdict(status_of(case, ran, gap <= case.tolerances[double]), gap, ran, seconds)


def warm_seconds(work: Callable[[], Any], budget: float = 0.5) -> float:
    """The median time of a call that has been compiled, over about so many seconds."""
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(np.median(times))
