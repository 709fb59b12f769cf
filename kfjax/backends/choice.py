"""Which way a sweep runs on a device, and the check that a kernel has to pass there first."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.backends import gpu, scan, tpu
from kfjax.backends.loop import Loop, TracedStep
from kfjax.entries.graph import Unsupported
from kfjax.inputs.arrays import read_choice
from kfjax.inputs.notices import warn
from kfjax.xla.modes import kernel_mode

KERNELS: dict[str, Callable] = {"cuda": gpu.run, "rocm": gpu.run, "tpu": tpu.run}
INTERPRETED = "cuda"  # whose kernels "interpret" runs
_CHECK_STEPS, _CHECK_LANES = 3, 1100  # more than one block or tile, and not a whole number of them


@contextlib.contextmanager
def kernels(mode: Literal["auto", "scan", "fused", "interpret"]) -> Iterator[None]:
    """Choose between `lax.scan` and the fused kernels, for the calls inside.

    Args:
        mode: "auto", the default, uses a kernel wherever there is one; on a GPU or TPU, once it has
            agreed there with the scan. "scan" uses none. "fused" skips that check, for compiling
            ahead of time, and raises where no kernel applies. "interpret" runs a GPU's kernels as
            ordinary JAX, slowly, on any device.

    Returns:
        A context manager.

    Examples:
        >>> with kf.kernels("interpret"):
        ...     print(kf.filter(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0]).mean.ravel())
        [0.5 2. ]
    """
    with kernel_mode(read_choice("mode", mode, ("auto", "scan", "fused", "interpret"))):
        yield


def no_kernel(reason: Any) -> ValueError:
    """The error of "fused"."""
    return ValueError(
        f"kf.kernels('fused') has no kernel for this call, since {reason}; use 'auto'."
    )


def _trial_operands(step: TracedStep, operands: Sequence) -> list[np.ndarray]:
    """Small random operands like these, in which every square matrix is a covariance."""
    rng, trial = np.random.default_rng(0), []
    for i, (variable, given) in enumerate(zip(step.jaxpr.invars, operands, strict=True)):
        shape, dtype = variable.aval.shape, variable.aval.dtype
        if i >= step.carries + step.rows:
            trial.append(rng.uniform(0.2, 0.4, shape).astype(dtype))
            continue
        steps, lanes = (1, 1) if given is None else (len(given), given.shape[-1])
        size = (min(steps, _CHECK_STEPS), *shape[:-1], 1 if lanes == 1 else _CHECK_LANES)
        values: Any = rng.uniform(0.02, 0.1, size)
        if shape[0] == shape[1]:
            values = (values + values.swapaxes(1, 2)) / 2 + np.eye(shape[0])[..., None]
        values = values > 0.03 if dtype == np.bool_ else values
        trial.append((values[0] if i < step.carries else values).astype(dtype))
    return trial


def _by_plain_scan(step: TracedStep, *operands: Array) -> list[Array]:
    """The step itself, under `vmap` and `lax.scan`."""
    start, rows = operands[: step.carries], operands[step.carries : step.carries + step.rows]

    def one_run(start: Sequence, rows: Sequence) -> list:
        def advance(carry: Sequence, row: Sequence) -> tuple:
            constants = operands[step.carries + step.rows :]
            results = jax.core.eval_jaxpr(step.jaxpr, (), *carry, *row, *constants)
            return results[: step.carries], results[step.carries :]

        return jax.tree.leaves(lax.scan(advance, start, rows, _CHECK_STEPS, step.reverse))

    firsts = [jnp.broadcast_to(a, (*a.shape[:-1], _CHECK_LANES))[..., None] for a in start]
    sequences = [
        jnp.broadcast_to(a, (_CHECK_STEPS, *a.shape[1:-1], _CHECK_LANES))[..., None] for a in rows
    ]
    return [a[..., 0] for a in jax.vmap(one_run, (2, 3), -2)(firsts, sequences)]


def _disagreement(kernel: Callable, step: TracedStep, used: tuple, trial: list) -> str | None:
    expected = jax.jit(functools.partial(_by_plain_scan, step))(*trial)
    expected = [a for a, wanted in zip(expected, used, strict=True) if wanted]

    @jax.jit
    def fused(*operands: Array) -> list[Array]:
        loop = Loop(step, operands, used, _CHECK_STEPS, _CHECK_LANES)
        return loop.results(kernel(loop), expected)

    for ours, theirs in zip(fused(*trial), expected, strict=True):
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
        # A comparison that rounding decides may come out either way in a few of the runs.
        if np.isclose(ours, theirs, 0, 1e-3 * scale, equal_nan=True).mean() < 0.995:
            return "disagrees with the scan"
    return None


@functools.cache
def _warn_once(platform: str) -> Callable[[str], None]:
    said: list[str] = []

    def say(fault: str) -> None:
        if not said:
            said.append(fault)
            warn(
                f"A fused kernel {fault} on this {platform} device, so the scan runs instead, with "
                "the same results. kf.kernels('scan') skips the attempt."
            )

    return say


def _passes(kernel: Callable, platform: str, step: TracedStep, used: tuple, operands: Any) -> bool:
    """Whether it compiles on a device of this platform, and agrees there with the scan."""
    try:
        device = jax.local_devices(backend=platform)[0]
    except RuntimeError:  # compiling ahead of time, with nothing to try it on
        return False
    double = jax.enable_x64.value

    def attempt() -> str | None:
        with jax.enable_x64(double), jax.default_device(device):
            try:
                return _disagreement(kernel, step, used, _trial_operands(step, operands))
            except Exception as error:
                return f"failed ({type(error).__name__}: {str(error).partition(chr(10))[0]:.100})"

    # In a thread, which is outside whatever JAX is in the middle of in this one.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        if (fault := pool.submit(attempt).result()) is not None:
            _warn_once(platform)(fault)
    return fault is None


def choose(
    mode: str, platform: str, step: TracedStep, used: tuple, operands: Sequence, loop: Loop
) -> tuple:
    """The last carry and the outputs of `loop` on `platform`."""
    if mode == "interpret":
        return KERNELS[INTERPRETED](loop, interpret=True)
    if (kernel := KERNELS.get(platform)) is None:
        raise Unsupported(f"it has none on this {platform.upper()}; kf.plan says why")
    if mode == "fused":
        return kernel(loop)
    if mode == "auto":
        with contextlib.suppress(Unsupported):
            with contextlib.suppress(
                ImportError, AttributeError, TypeError
            ):  # the check reports it
                jax.eval_shape(lambda: kernel(loop))
            if _passes(kernel, platform, step, used, operands):
                return kernel(loop)
    return scan.run(loop)
