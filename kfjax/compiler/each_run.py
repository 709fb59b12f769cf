"""One run's work, for many runs, as a primitive that becomes a kernel under any transformation.

The primitive means `jax.vmap` of the work's jaxpr, and is just that wherever no kernel can run. Its
derivatives are the same primitive, of work that computes again whatever values it needs.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler import devices
from kfjax.compiler.door import missing_kernel
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.launch import Launch
from kfjax.compiler.llvm.work import kept
from kfjax.compiler.sweeps.fused_scans import with_fused_scans
from kfjax.compiler.xla import extensions
from kfjax.compiler.xla.debugging import is_debugging
from kfjax.compiler.xla.events import note_fallback
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.compiler.xla.types import Equation, Jaxpr, PyTree


def _by_vmap(
    *operands: Array, launch: Launch, evaluate: Callable[..., list[Array]] = jax.core.eval_jaxpr
) -> list[Array]:
    axes = tuple(0 if per_run else None for per_run in launch.per_run)
    work = launch.plain().work
    one_run = functools.partial(evaluate, work.jaxpr, (), *work.known)
    return launch.added_up(jax.vmap(one_run, axes, axis_size=launch.runs)(*operands))


def _lower(platform: str | None, context: object, *operands: Array, launch: Launch) -> list[Array]:
    device = devices.lowering_for(platform, launch.mode)
    # XLA cannot partition a kernel, and an exported program may run in any process.
    is_pinned = extensions.for_one_known_device(context)
    is_forced = device.is_gpu and launch.mode in ("fused", "interpret")
    if not (device.has_kernels and (is_pinned or is_forced)):
        return _by_vmap(*operands, launch=launch)
    try:
        return device.lower_runs(launch, operands)
    except Unsupported as reason:
        if device.is_gpu and launch.mode == "fused":
            raise missing_kernel(reason) from reason
        note_fallback(reason)
        return _by_vmap(*operands, launch=launch, evaluate=with_fused_scans)


def _drop_unused(wanted: list[bool], equation: Equation) -> tuple[list[bool], Equation | None]:
    if not any(wanted):
        return [False] * len(equation.invars), None
    launch, needed = equation.params["launch"].keeping(wanted)
    return needed, equation.replace(
        params={"launch": launch},
        invars=kept(equation.invars, needed),
        outvars=kept(equation.outvars, wanted),
    )


def _jvp(
    primals: Sequence[Array], moved: dict[int, Array], *, launch: Launch
) -> tuple[list[Array], list[Any]]:
    results = for_each_run(*primals, launch=launch)
    are_floats = [jnp.issubdtype(result.dtype, jnp.floating) for result in results]
    linear, needed = launch.plain().keeping(are_floats)
    tangents = [extensions.zero_tangent(result) for result in results]
    if places := [i for i in moved if needed[i]]:
        per_run = (*linear.per_run, *(launch.per_run[i] for i in places))
        linear = replace(linear, per_run=per_run, moved=tuple(sum(needed[:i]) for i in places))
        changes = for_each_run(*kept(primals, needed), *(moved[i] for i in places), launch=linear)
        for i, change in zip(kept(range(len(results)), are_floats), changes, strict=True):
            tangents[i] = change
    return results, tangents


def _transpose(
    cotangents: Sequence[Array], *operands: PyTree, launch: Launch
) -> list[Array | None]:
    count = len(operands) - len(launch.moved)
    unknown = [i for i, operand in enumerate(operands) if not hasattr(operand, "dtype")]
    if launch.moved and min(unknown) >= count:  # the pullback of the work itself is traced sooner
        work, primals = launch.work, operands[:count]
        moved = [launch.moved[i - count] for i in unknown]
    else:
        work, moved = launch.plain().work, unknown
        primals = tuple(
            jnp.zeros_like(a.aval) if i in unknown else a for i, a in enumerate(operands)
        )
    nonzero = tuple(
        i for i, a in enumerate(cotangents) if not isinstance(a, extensions.pieces.Zero)
    )
    if not nonzero:
        return [None] * len(operands)
    pullback = replace(
        launch,
        work=work.cotangent(tuple(moved), nonzero),
        per_run=launch.per_run[: len(primals)] + tuple(not launch.summed[i] for i in nonzero),
        summed=tuple(not launch.per_run[i] for i in unknown),
        moved=(),
    )
    pulled = for_each_run(*primals, *(cotangents[i] for i in nonzero), launch=pullback)
    by_operand = dict(zip(unknown, pulled, strict=True))
    return [by_operand.get(i) for i in range(len(operands))]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, launch: Launch
) -> tuple[list[Array], list[int]]:
    """The longer of the two axes goes into the lanes, and the other is a loop around the kernel."""
    batched = tuple(axis is not None for axis in axes)
    front = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(operands, axes, strict=True)]
    size, looped = len(kept(front, batched)[0]), batched
    if is_symbolic(size) or size == 0:
        results = jax.vmap(functools.partial(_by_vmap, launch=launch), tuple(axes))(*operands)
        return results, [0] * len(results)
    if any(launch.summed) and size > launch.runs:
        unsummed = replace(launch, summed=(False,) * len(launch.summed))

        def summed_afterwards(*operands: Array) -> list[Array]:
            return launch.added_up(for_each_run(*operands, launch=unsummed))

        results = jax.vmap(summed_afterwards, tuple(axes))(*operands)
        return results, [0] * len(results)
    if swapped := size > launch.runs:
        flags = zip(front, batched, launch.per_run, strict=True)
        front = [a.swapaxes(0, 1) if in_batch and in_runs else a for a, in_batch, in_runs in flags]
        looped = launch.per_run
        launch, size = replace(launch, per_run=batched, runs=size), launch.runs

    def one_launch(_: None, rows: list[Array | None]) -> tuple[None, list[Array]]:
        chosen = (a if row is None else row for a, row in zip(front, rows, strict=True))
        return None, for_each_run(*chosen, launch=launch)

    rows = [a if is_looped else None for a, is_looped in zip(front, looped, strict=True)]
    if size == 1 or not any(looped):
        results = one_launch(None, jax.tree.map(lambda a: a[0], rows))[1]
        results = [lax.broadcast(result, (size,)) for result in results]
    else:
        results = lax.scan(one_launch, None, rows)[1]
    return results, [int(swapped)] * len(results)


@functools.partial(jax.jit, static_argnames="launch")
def _evaluate(*operands: Array, launch: Launch) -> list[Array]:
    return for_each_run(*operands, launch=launch)


def _outside_a_program(*operands: Array, launch: Launch) -> list[Array]:
    if is_debugging():  # JAX would take the program apart to find a NaN, and come back here
        return _by_vmap(*operands, launch=launch)
    return _evaluate(*operands, launch=launch)


for_each_run: Any = extensions.define(
    "for_each_run",
    evaluate=_outside_a_program,
    result_types=lambda *_, launch: launch.result_types(),
    lowerings={name: functools.partial(_lower, name) for name in (None, *devices.WITH_KERNELS)},
    jvp=_jvp,
    batch=_batch,
    transpose=_transpose,
    drop_unused=_drop_unused,
)


def launches_in(jaxpr: Jaxpr) -> list[Launch]:
    """The launches of kernels that a program holds, at any depth."""
    return [each.params["launch"] for each in extensions.equations_named("for_each_run", jaxpr)]
