"""A sweep whose form is chosen when it is lowered, once the device and the used results are known.

It holds the scan over matrices, which is what it means and what derivatives go through, and its
step for one run, from which the other forms are made.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler import devices, tuning
from kfjax.compiler.devices import Device
from kfjax.compiler.door import missing_kernel
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.sweeps.loop import SweepCall, TracedStep
from kfjax.compiler.xla import extensions, modes
from kfjax.compiler.xla.debugging import is_debugging
from kfjax.compiler.xla.derivatives import partial_jvp
from kfjax.compiler.xla.sizes import Size, is_symbolic
from kfjax.compiler.xla.types import Equation, Jaxpr, PyTree, PyTreeFunction
from kfjax.compiler.xla.versions import may_be_partitioned


def _open_jaxpr(function: PyTreeFunction, *arguments: PyTree) -> tuple[Any, list, Any]:
    """A jaxpr of the arguments and then of the closed-over arrays; those arrays; its shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    count = len(arguments)

    def opened(*operands: PyTree) -> list:
        return jax.core.eval_jaxpr(closed.jaxpr, operands[count:], *operands[:count])

    return jax.make_jaxpr(opened)(*arguments, *closed.consts).jaxpr, list(closed.consts), shapes


def _by_reference(*operands: Array, reference: Jaxpr, **_: object) -> list[Array]:
    return jax.core.eval_jaxpr(reference, (), *operands)


def _by_device(device: Device, *operands: Array, mode: str, **params: Any) -> list[Array]:
    """The sweep's results as this device lowers it, which may refuse to."""
    if isinstance(step := params["step"], str):
        raise Unsupported(step)
    avals = [variable.aval for variable in params["reference"].outvars]
    placed = [None if place is None else operands[place] for place in params["places"]]
    lanes = max(aval.shape[-1] for aval in avals)
    results = device.lower_sweep(
        SweepCall(step, placed, params["used"], params["steps"], lanes), mode
    )
    return [a[..., : v.shape[-1]].reshape(v.shape) for a, v in zip(results, avals, strict=True)]


def _lower(
    platform: str, context: object, *operands: Array, mode: str, **params: Any
) -> list[Array]:
    # XLA cannot partition a kernel, and an exported program may run on any device.
    if mode == "auto" and not extensions.for_one_known_device(context):
        mode = "scan"
    try:
        return _by_device(devices.lowering_for(platform, mode), *operands, mode=mode, **params)
    except Unsupported as reason:
        if mode == "fused":
            raise missing_kernel(reason) from reason
    return _by_reference(*operands, **params)


def _drop_unused(wanted: list[bool], equation: Equation) -> tuple[list[bool], Any]:
    """Remove the results that nobody reads, which XLA cannot do inside a kernel."""
    if not any(wanted):
        return [False] * len(equation.invars), None
    params, step = equation.params, equation.params["step"]
    places = params["places"]
    own = (
        places
        if isinstance(step, str)
        else places[: step.carries] + places[step.carries + step.rows :]
    )
    keep = [i in own for i in range(len(equation.invars))]
    reference, needed = extensions.pieces.dce_jaxpr(params["reference"], wanted, instantiate=keep)
    renumbered = {old: new for new, old in enumerate(i for i, n in enumerate(needed) if n)}
    still = iter(wanted)
    changed = {
        "reference": reference,
        "places": tuple(map(renumbered.get, params["places"])),
        "used": tuple(used and next(still) for used in params["used"]),
    }
    return needed, equation.replace(
        invars=[v for v, n in zip(equation.invars, needed, strict=True) if n],
        outvars=[v for v, w in zip(equation.outvars, wanted, strict=True) if w],
        params=params | changed,
    )


def _jvp(primals: Sequence[Array], moved: dict[int, Array], **params: Any) -> tuple[list, list]:
    return partial_jvp(functools.partial(_by_reference, **params), primals, moved)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list, list]:
    """A batch of single runs becomes lanes, which is how separate fits get kernels."""
    step, places = params["step"], params["places"]
    mapped = functools.partial(_by_reference, **params)
    in_lanes = () if isinstance(step, str) else places[: step.carries + step.rows]
    single = all(v.aval.shape[-1] == 1 for v in params["reference"].outvars)
    if not single or any(axis is not None and i not in in_lanes for i, axis in enumerate(axes)):
        results = jax.vmap(mapped, tuple(axes))(*operands)
        return results, [0] * len(results)

    def of_lanes(*operands: Array) -> list[Array]:
        pairs = list(zip(operands, axes, strict=True))
        apart = (a if axis is None else a[..., None] for a, axis in pairs)
        in_axes = tuple(None if axis is None else a.ndim - 1 for a, axis in pairs)
        return [a[..., 0, :] for a in jax.vmap(mapped, in_axes, -1)(*apart)]

    moved = [
        a if i is None else jnp.moveaxis(a, i, -1)[..., 0, :]
        for a, i in zip(operands, axes, strict=True)
    ]
    reference, constants, _ = _open_jaxpr(of_lanes, *moved)
    results = _sweep(*moved, *constants, **params | {"reference": reference})
    return [a[..., None] for a in results], [a.ndim - 1 for a in results]


def _outside_a_program(*operands: Array, **params: Any) -> list[Array]:
    if is_debugging():  # JAX would take the program apart to find a NaN, and come back here
        return _by_reference(*operands, **params)
    return jax.jit(functools.partial(_sweep, **params))(*operands)


# Parameters: `reference`, a jaxpr of the operands; `step`, or why there is none; `places`, the
# operand for each argument of the step, or None once dropped; `used`, which of its results are
# left; `steps`; and `mode`.
_sweep: Any = extensions.define(
    "sweep",
    evaluate=_outside_a_program,
    result_types=lambda *_, reference, **__: [v.aval for v in reference.outvars],
    lowerings={
        name: functools.partial(_lower, name or "cpu") for name in (None, *devices.BY_PLATFORM)
    },
    jvp=_jvp,
    batch=_batch,
    drop_unused=_drop_unused,
)


def _trace_step(
    advance: PyTreeFunction, state: PyTree, rows: PyTree, steps: Size, reverse: bool
) -> tuple:
    """The step for one run, and the arrays that it closes over."""
    carries, sequences = jax.tree.leaves(state), jax.tree.leaves(rows)
    if _sweep is None:
        raise Unsupported(f"this JAX lacks {', '.join(extensions.MISSING)}")
    if any(is_symbolic(size) for a in carries + sequences for size in (steps, *a.shape)):
        raise Unsupported("its sizes are symbols")
    if may_be_partitioned((state, rows)):
        raise Unsupported("its runs are spread over devices outside shard_map")
    if any(a.shape[-3] > tuning.KERNEL_STATES for a in carries) or any(
        max(a.shape[-3:-1]) > 2 * tuning.KERNEL_STATES for a in sequences
    ):
        raise Unsupported(f"it has over {tuning.KERNEL_STATES} states, or twice as many sensors")
    structure = jax.tree.structure((state, rows))
    blanks = [jax.ShapeDtypeStruct((*a.shape[:-1], 1), a.dtype) for a in carries]
    blanks += [jax.ShapeDtypeStruct((*a.shape[1:-1], 1), a.dtype) for a in sequences]
    with modes.entrywise(True):
        jaxpr, constants, _ = _open_jaxpr(
            lambda *a: advance(*jax.tree.unflatten(structure, a)), *blanks
        )
    if any(v.aval.shape[-1] != 1 for v in jaxpr.outvars) or jaxpr.effects:
        raise Unsupported("its step reads other runs, or has effects")
    return TracedStep(jaxpr, len(carries), len(sequences), reverse), constants


def sweep_on_any_device(
    reference: PyTreeFunction,
    advance: PyTreeFunction,
    state: PyTree,
    rows: PyTree,
    steps: Size,
    reverse: bool,
) -> Any:
    """`reference(state, rows)`, a scan of `advance`, in whichever form suits the device."""
    mode = modes.kernel_mode.value
    if steps == 1 or not modes.may_be_accelerated():
        return reference(state, rows)
    step: TracedStep | str
    try:
        step, own = _trace_step(advance, state, rows, steps, reverse)
    except Unsupported as reason:
        if mode != "fused":
            return reference(state, rows)
        if _sweep is None:
            raise missing_kernel(reason) from reason
        step, own = str(reason), []  # it raises only if this is the form that is lowered
    leaves, structure = jax.tree.flatten((state, rows))
    operands = [*leaves, *own]
    jaxpr, constants, shapes = _open_jaxpr(
        lambda *a: reference(*jax.tree.unflatten(structure, a[: len(leaves)])), *operands
    )
    if jaxpr.effects:
        return reference(state, rows)
    whole = {"places": tuple(range(len(operands))), "used": (True,) * len(jaxpr.outvars)}
    results = _sweep(
        *operands, *constants, reference=jaxpr, step=step, steps=steps, mode=mode, **whole
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def check_sweeps(jaxpr: Jaxpr, device: Device) -> int:
    """The number of sweeps in a program traced as "fused"; `Unsupported` if one has no kernel."""
    sweeps = list(extensions.equations_named("sweep", jaxpr))
    for each in sweeps:
        operands = (variable.aval for variable in each.invars)
        jax.eval_shape(functools.partial(_by_device, device, **each.params), *operands)
    return len(sweeps)
