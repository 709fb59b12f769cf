"""What a worker process does for each stage. Each job yields a row as soon as it has one."""

import contextlib
import functools
import importlib.util
import io
import itertools
import os
import platform
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import plain
from benchmarks.large.problems import dense_model
from benchmarks.ours import readme_example
from kfjax.check import comparison
from kfjax.check.cases import CASES, PARTICLES, Case
from kfjax.check.comparison import first_call, warm_seconds
from kfjax.check.problems import Size, observed

README = "the README's example"
_REHEARSAL = Size(37, 12)
_COMPARED_RUNS = 1024


class Timed(NamedTuple):
    """How a case is timed, in float32."""

    size: Size
    numbers: int  # that must pass through memory at each step of each run
    scan: Callable  # the plain JAX that does the same
    dynamax: str | None = None  # its work in `benchmarks.peer_dynamax`
    agreement: float = 1e-2  # with those two, in the median run; see `_disagreement`
    rehearsed_runs: int = 256
    case: Case | None = None  # unless `CASES` has one of the same name


def _dense(states, work, size, scan):
    """A dense model with half as many sensors, and with Q and R for each run."""
    problem = observed(functools.partial(dense_model, states), own_noise=True)
    small = CASES[f"{'smoother' if work == 'smooth' else work}, Q and R per run"]
    case = CASES["filter, 16 states"]._replace(work=small.work, problem=problem)
    numbers = states // 2 + states * (work != "gradient")
    return Timed(size, numbers, scan, work, rehearsed_runs=8, case=case)


_MAIN = Size(2**16, 200)
TIMED = {
    "filter, Q and R per run": Timed(_MAIN, 2 + 4, plain.filtered_means, "filter"),
    "gradient, Q and R per run": Timed(_MAIN, 2, plain.gradient, "gradient"),
    # A study need store nothing, so its floor is that of writing its x and y once.
    "study": Timed(Size(10**6, 200), 2 + 4, plain.study, None, 0.1, 8192),
    "unscented radar": Timed(_MAIN, 2 + 5, plain.unscented_means, "unscented"),
    "filter, shared model": Timed(_MAIN, 2 + 4, plain.filtered_means, "filter"),
    "smoother, Q and R per run": Timed(_MAIN, 2 + 4, plain.smoothed_means, "smooth"),
    # A fit reads y at least once.
    "fit": Timed(_MAIN, 1, plain.fit, None, 0.05),
    # Each particle and its weight are read and written.
    "particle filter": Timed(Size(1024, 100), 4 * PARTICLES, plain.particle_means, None, 0.1, 4),
    "filter, 16 states": Timed(Size(2**14, 200), 8 + 16, plain.filtered_means, "filter"),
    "filter, 32 states": _dense(32, "filter", Size(2**13, 100), plain.filtered_means),
    # The rivals store several matrices for each step of these, so there are fewer runs.
    "smoother, 16 states": _dense(16, "smooth", Size(2**13, 100), plain.smoothed_means),
    "gradient, 16 states": _dense(16, "gradient", Size(2**13, 100), plain.gradient),
    "gradient, 32 states": _dense(32, "gradient", Size(2**11, 100), plain.gradient),
}


def machine(_, rehearsing):
    """The device, and the bytes that it reads and writes in a second when it copies."""
    device, array = jax.devices()[0], jnp.ones(2**22 if rehearsing else 2**28, np.float32)
    copy = functools.partial(jax.jit(jnp.negative), array)
    jax.block_until_ready(copy())
    versions = {name: metadata.version(name) for name in ("jax", "llvmlite", "numpy")}
    yield {
        "device": device.device_kind,
        "platform": device.platform,
        "memory": (device.memory_stats() or {}).get("bytes_limit"),
        "cores": os.cpu_count(),
        "versions": {"python": platform.python_version(), **versions},
        "bytes_per_second": 2 * array.nbytes / min(warm_seconds(copy, 0.1) for _ in range(5)),
    }


def _failure(error):
    message = str(error).strip().partition("\n")[0]
    return {"status": "FAILED", "error": f"{type(error).__name__}: {message:.300}"}


def _attempt(row, measure):
    """`row`, with what `measure()` found or raised."""
    try:
        return row | measure()
    except Exception as error:
        return row | _failure(error)


def right(name, rehearsing):
    """A case in each precision that the device has, plainly and under `jit`."""
    case, size = CASES[name], _REHEARSAL if rehearsing else comparison.USUAL_SIZE
    expected = comparison.reference(case, size)
    precisions = (False,) if jax.default_backend() == "tpu" else (False, True)
    for double, jit in itertools.product(precisions, (False, True)):
        judge = functools.partial(comparison.judge, case, size, expected, double=double, jit=jit)
        how = f"float{32 * (1 + double)}, {'jit' if jit else 'plain'}"
        yield _attempt({"how": how}, lambda judge=judge: judge()._asdict())


def _disagreement(found, expected):
    """The median run's relative error, since a track that is lost makes much of any rounding."""

    def largest(array):
        return np.abs(array).reshape(len(array), -1).max(1)

    with np.errstate(all="ignore"):
        gaps = [largest(a - b) / largest(b) for a, b in zip(found, expected, strict=True)]
    return max(float(np.median(np.nan_to_num(each, nan=np.inf))) for each in gaps)


def _with_new_data(work, model, y):
    """The median time on an array that kfjax has not seen, and so has to search for gaps."""
    arrays = jax.block_until_ready([y.copy() for _ in range(9)])
    return float(np.median([warm_seconds(lambda a=a: work(model, a), 0) for a in arrays]))


def speed(name, rehearsing):
    """The first and the warm call of kfjax, and then of its rivals, whose numbers must agree."""
    timed = TIMED[name]
    case = timed.case or CASES[name]
    size = Size(timed.rehearsed_runs, 20) if rehearsing else timed.size
    arguments, ours = case.problem(size), []
    sizes = vars(size) | {"bytes": 4 * timed.numbers * size.runs * size.steps}

    def measure(work, is_ours):
        jax.clear_caches()
        found, first, ran = first_call(work, *arguments)
        found = jax.device_get([a[:_COMPARED_RUNS] for a in jax.tree.leaves(found)])
        row = {"difference": _disagreement(found, ours[0])} if ours else {}
        ours.extend([found] * is_ours)
        agrees = row.get("difference", 0) <= timed.agreement
        row |= {"first": first, "warm": warm_seconds(lambda: work(*arguments))}
        if is_ours:
            return row | {"status": comparison.status_of(case, ran, agrees), "ran": ran}
        return row | {"status": "ok" if agrees else "WRONG"}

    def with_new_data():
        return {"status": "ok", "warm": _with_new_data(case.work, *arguments)}

    yield _attempt({"how": "plain", **sizes}, lambda: measure(case.work, True))
    if name == next(iter(TIMED)):
        yield _attempt({"how": "plain, new y", **sizes}, with_new_data)
    yield _attempt({"how": "jit", **sizes}, lambda: measure(jax.jit(case.work), True))
    rivals = {"vmap(scan)": timed.scan}
    if timed.dynamax and importlib.util.find_spec("dynamax"):
        rivals["dynamax"] = _dynamax(timed.dynamax, size)
    # A GPU would otherwise multiply with a third of float32's digits.
    with jax.default_matmul_precision("highest"):
        for rival, work in rivals.items():
            yield _attempt({"how": rival, **sizes}, functools.partial(measure, work, False))


def _dynamax(work, size):
    @functools.cache
    def imported():  # within the attempt, since dynamax may not import on this JAX
        from benchmarks.device import rivals

        return rivals.dynamax(work, size)

    return lambda *arguments: imported()(*arguments)


def readme(_, rehearsing):
    """The example as it stands, in a new process. `ended` lets the parent count the start too."""
    code, scope, printed = readme_example(), {}, io.StringIO()
    sizes = Size(5000, 200), Size(100_000, 200)
    if rehearsing:
        code, sizes = code.replace("100_000", "2000"), (sizes[0], Size(2000, 200))
    moved = {"bytes": sum(4 * (1 + 2) * size.runs * size.steps for size in sizes)}

    def run():
        with contextlib.redirect_stdout(printed):
            exec(code, scope)

    def measure():
        _, first, ran = first_call(run)
        ended, said = time.time(), printed.getvalue()
        near = np.allclose([scope["fit"].params[name].item() for name in "QR"], [1, 0.1], 0.03)
        good = near and ": converged." in said and "is consistent" in said
        status = comparison.status_of(CASES["study"], ran, good)
        return {"status": status, "ran": ran, "first": first, "ended": ended}

    def by_the_scan():
        work = functools.partial(plain.readme, scope["model"], *sizes)
        with jax.default_matmul_precision("highest"):
            (_, mse), first, _ = first_call(work)
            gap = _disagreement(*jax.device_get(([mse], [scope["study"].mse])))
            status = "ok" if gap < 0.1 else "WRONG"
            return {"status": status, "first": first, "warm": warm_seconds(work), "difference": gap}

    yield _attempt({"how": "plain", **moved}, lambda: measure() | {"warm": warm_seconds(run)})
    yield _attempt({"how": "vmap(scan)", **moved}, by_the_scan)


def large(_, rehearsing):
    """The last runs of a result of over 2³¹ numbers, against the same runs by themselves."""
    case, runs = CASES["filter, shared model"], 2**12 + 5 if rehearsing else 2**22 + 5
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    if not rehearsing and memory < 2 * 4 * 6 * runs * 200:
        yield {"how": "float32, jit", "status": "skipped", "error": "it needs 40 GB on a device"}
        return
    model, work = case.problem(Size(1, 1))[0], jax.jit(case.work)
    piece = jax.random.normal(jax.random.key(0), (1021, 200, 2))
    y = jax.jit(lambda piece: piece[jnp.arange(runs) % len(piece)])(piece)
    (found,), seconds, ran = first_call(work, model, y)
    gap = comparison.difference(found[-69:], work(model, y[-69:]))
    status = comparison.status_of(case, ran, gap <= 1e-6)
    how = "cut down" if rehearsing else "float32, jit"
    yield {"how": how} | comparison.Verdict(status, gap, ran, seconds)._asdict()


def serve(pipe):
    """Send the rows of each job that is asked for, and then None."""
    warnings.filterwarnings("ignore", "A kernel")  # its row says so
    for job, *arguments in iter(pipe.recv, None):
        jax.clear_caches()
        try:
            for row in job(*arguments):
                pipe.send(row)
        except Exception as error:
            pipe.send({"how": "its data or its reference"} | _failure(error))
        pipe.send(None)
