"""Which way a sweep runs on an accelerator, and how one of Pallas's kernels is checked there."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.devices import tpu, trial
from kfjax.compiler.each_run import as_kernel
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.work import blank_like, kept
from kfjax.compiler.sweeps import scan
from kfjax.compiler.sweeps.loop import Loop, TracedStep
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.events import note_fallback, note_kernel

PALLAS: dict[str, ModuleType] = {"tpu": tpu}


def _one_run(step: TracedStep, used: tuple, steps: int, constants: Sequence, *given: Any) -> list:
    """The used results of the plain scan, from one run's start and rows. A row may be unread."""
    variables = step.jaxpr.invars[step.carries : step.carries + step.rows]
    rows = [
        jnp.zeros((1, *v.aval.shape), v.aval.dtype) if a is None else a
        for a, v in zip(given[step.carries :], variables, strict=True)
    ]

    def advance(carry: Sequence, moving: Sequence) -> tuple:
        row = (a[0] if b is None else b for a, b in zip(rows, moving, strict=True))
        results = jax.core.eval_jaxpr(step.jaxpr, (), *carry, *row, *constants)
        return results[: step.carries], results[step.carries :]

    moving = [a if len(a) > 1 else None for a in rows]
    results: Any = lax.scan(advance, list(given[: step.carries]), moving, steps, step.reverse)
    return kept(jax.tree.leaves(results), used)


def _runs_first(step: TracedStep, operands: Sequence) -> tuple[list, list]:
    """The constants, and the start and the rows with their lanes moved to the front."""
    count = step.carries + step.rows
    each = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], list(operands[:count]))
    return list(operands[count:]), each


def by_whole_runs(
    mode: str, step: TracedStep, operands: Sequence, used: tuple, steps: int, lanes: int
) -> list[Array]:
    """The used results, by an NVIDIA GPU's kernel for this sweep alone."""
    constants, each = _runs_first(step, operands)
    with modes.kernel_mode(mode):
        work = jax.disable_jit(False)(functools.partial(_one_run, step, used, steps))
        call, arrays, _ = as_kernel(work, (constants,), tuple(each), lanes, steps)
    return [jnp.moveaxis(a[..., 0], 0, -1) for a in call.on_a_gpu(*arrays)]


def _find_fault(
    backend: ModuleType, step: TracedStep, operands: Sequence, used: tuple, steps: int, lanes: int
) -> str | None:
    """Against the step itself under `vmap` and `lax.scan`, at this size."""
    count = step.carries + step.rows

    def resized(i: int, array: Any) -> jax.ShapeDtypeStruct:
        shape = list(array.shape)
        if i < count and shape[-1] > 1:
            shape[-1] = lanes
        if step.carries <= i < count and shape[0] > 1:
            shape[0] = steps
        return jax.ShapeDtypeStruct(shape, array.dtype)

    blanks, outline = jax.tree.flatten(
        [None if a is None else resized(i, a) for i, a in enumerate(operands)]
    )

    @jax.jit
    def expected(*arrays: Array) -> list[Array]:
        constants, each = _runs_first(step, jax.tree.unflatten(outline, arrays))
        each = jax.tree.map(lambda a: jnp.broadcast_to(a, (lanes, *a.shape[1:])), each)
        return jax.vmap(functools.partial(_one_run, step, used, steps, constants))(*each)

    @jax.jit
    def found(*arrays: Array) -> list[Array]:
        loop = Loop(step, jax.tree.unflatten(outline, arrays), used, steps, lanes)
        return [jnp.moveaxis(a[..., :lanes], -1, 0) for a in loop.used(backend.run(loop))]

    in_lanes = len(jax.tree.leaves(operands[:count]))
    return trial.disagreement(found, expected, trial.trials(blanks, in_lanes))


def _may_run(platform: str, step: TracedStep, operands: Sequence, used: tuple, loop: Loop) -> bool:
    """Whether Pallas's kernel lowers here and now, and has passed its check."""
    backend, blanks = PALLAS[platform], jax.tree.map(blank_like, list(operands))
    size = backend.trial_size(loop.steps, loop.lanes)
    if not (devices := trial.devices_of(platform)):
        return False
    try:
        kernel = jax.jit(lambda a: backend.run(Loop(step, a, used, loop.steps, loop.lanes)))
        kernel.trace(blanks).lower(lowering_platforms=(platform,))
    except Unsupported:
        return False
    except Exception as error:  # as when Pallas asks the default device which one to compile for
        trial.report(devices[0], "lowering", trial.describe_failure(error))
        return False
    check = functools.partial(_find_fault, backend, step, blanks, used, *size)
    return trial.passes(platform, (loop.form, size), check)


def choose(
    mode: str, platform: str, step: TracedStep, operands: Sequence, used: tuple, loop: Loop
) -> tuple:
    """The last carry and the outputs of `loop`, by Pallas or by the scan over entries."""
    if platform in PALLAS:
        if mode == "interpret":
            return PALLAS[platform].run(loop, interpret=True)
        if mode == "fused" or (mode == "auto" and _may_run(platform, step, operands, used, loop)):
            note_kernel(platform)
            return PALLAS[platform].run(loop)
        if mode == "auto":
            note_fallback("Pallas's kernel does not lower here, or has not passed its check")
    return scan.run(loop)
