"""What runs in place of a refused kernel: its work, with each loop as the scan over entries.

Under a bare `vmap`, XLA would launch every small product of a step by itself.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.entries.interpreter import called_program, operand_counts
from kfjax.compiler.sweeps import scan
from kfjax.compiler.sweeps.loop import Loop, SweepCall, TracedStep
from kfjax.compiler.xla import extensions
from kfjax.compiler.xla.types import Atom, Equation, Jaxpr, PyTree


def _in_lanes(equation: Equation, operands: Sequence[Array], lanes: int) -> list[Array]:
    """A scan of operands that end with an axis of runs, or of 1; so do its results."""
    body, params = equation.params["jaxpr"], equation.params
    body, (constants, carries) = extensions.without_constants(body), operand_counts(equation)
    if body.constvars or not all(variable.aval.size for variable in body.invars + body.outvars):
        raise Unsupported("its step closes over arrays, or has an empty one")
    carried = body.invars[constants : constants + carries]
    if any(size > tuning.KERNEL_STATES for v in carried for size in v.aval.shape[-3:-2]):
        raise Unsupported("it has too many states")
    # A constant may differ between runs, so it goes as a sequence of one step.
    body = extensions.with_arguments(body, body.invars[constants:] + body.invars[:constants])
    step = TracedStep(body, carries, len(operands) - carries, params["reverse"])
    given = [*operands[constants:], *(a[None] for a in operands[:constants])]
    loop = Loop(SweepCall(step, given, [True] * len(body.outvars), params["length"], lanes))
    pairs = zip(loop.used(scan.run(loop)), equation.outvars, strict=True)
    return [a.reshape(*variable.aval.shape, lanes) for a, variable in pairs]


def _scan(equation: Equation, *operands: Array) -> list[Array]:
    def for_runs(runs: int, mapped: Sequence[bool], *operands: Array) -> tuple[list, list[bool]]:
        pairs = zip(operands, mapped, strict=True)
        try:
            found = _in_lanes(
                equation,
                [jnp.moveaxis(a, 0, -1) if own else a[..., None] for a, own in pairs],
                runs,
            )
            results = [jnp.moveaxis(a, -1, 0) for a in found]
        except Unsupported:
            axes = tuple(0 if own else None for own in mapped)
            plain = functools.partial(extensions.bind, equation)
            results = jax.vmap(plain, axes, axis_size=runs)(*operands)
        return results, [True] * len(results)

    @jax.custom_batching.custom_vmap
    def for_one_run(*operands: Array) -> list[Array]:
        return [a[0] for a in for_runs(1, [False] * len(operands), *operands)[0]]

    for_one_run.def_vmap(for_runs)
    return for_one_run(*operands)


def with_fused_scans(jaxpr: Jaxpr, constants: Sequence[Array], *arguments: PyTree) -> list[Array]:
    """`jax.core.eval_jaxpr`, for one run of many under `vmap`. It has no derivative."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Atom) -> Array:
        if extensions.is_literal(atom):
            return jnp.asarray(atom.val, atom.aval.dtype)
        return jnp.asarray(values[atom])

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, map(read, equation.invars)
        if (inner := called_program(equation)) is not None:
            closed_over = getattr(inner, "consts", ())
            results = with_fused_scans(extensions.without_constants(inner), closed_over, *operands)
        else:
            results = (_scan if name == "scan" else extensions.bind)(equation, *operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
