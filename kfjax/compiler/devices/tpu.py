"""A TPU: Pallas's kernel for each sweep, once that has passed its check there."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.devices import trial
from kfjax.compiler.devices.xla import Device
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.work import blank_like
from kfjax.compiler.sweeps import pallas
from kfjax.compiler.sweeps.loop import Loop, SweepCall
from kfjax.compiler.xla.events import note_fallback, note_kernel


def _find_fault(sweep: SweepCall) -> str | None:
    """What is wrong with a sweep's kernel, held against its step under `vmap` and `lax.scan`."""
    step, lanes = sweep.step, sweep.lanes
    in_lanes = step.carries + step.rows

    def resized(i: int, array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        shape = list(array.shape)
        if i < in_lanes and shape[-1] > 1:
            shape[-1] = lanes
        if step.carries <= i < in_lanes and shape[0] > 1:
            shape[0] = sweep.steps
        return jax.ShapeDtypeStruct(shape, array.dtype)

    operands = [None if a is None else resized(i, a) for i, a in enumerate(sweep.operands)]
    blanks, structure = jax.tree.flatten(operands)

    @jax.jit
    def expected(*arrays: Array) -> list[Array]:
        constants, by_run = sweep._replace(
            operands=jax.tree.unflatten(structure, arrays)
        ).runs_first()
        by_run = jax.tree.map(lambda a: jnp.broadcast_to(a, (lanes, *a.shape[1:])), by_run)
        return jax.vmap(functools.partial(sweep.one_run, constants))(*by_run)

    @jax.jit
    def by_kernel(*arrays: Array) -> list[Array]:
        loop = Loop(sweep._replace(operands=jax.tree.unflatten(structure, arrays)))
        return [jnp.moveaxis(a[..., :lanes], -1, 0) for a in loop.used(pallas.run(loop))]

    inputs = trial.trials(blanks, len(jax.tree.leaves(operands[:in_lanes])))
    return trial.disagreement(by_kernel, expected, inputs)


class Tpu(Device):
    widest_float = np.float32
    kernel_name = "Pallas for tpu"

    def lower_sweep(self, sweep: SweepCall, mode: str) -> list[Array]:
        loop = Loop(sweep)
        if mode == "interpret":
            return loop.used(pallas.run(loop, interpret=True))
        if mode == "fused" or (mode == "auto" and self._may_run(sweep, loop)):
            note_kernel(self.platform)
            return loop.used(pallas.run(loop))
        if mode == "auto":
            note_fallback("Pallas's kernel does not lower here, or has not passed its check")
        return super().lower_sweep(sweep, mode)

    def _may_run(self, sweep: SweepCall, loop: Loop) -> bool:
        """Whether Pallas's kernel lowers here and now, and has passed its check."""
        if not (present := self.local_devices()):
            return False
        blanks = jax.tree.map(blank_like, list(sweep.operands))
        kernel = jax.jit(lambda operands: pallas.run(Loop(sweep._replace(operands=operands))))
        try:
            kernel.trace(blanks).lower(lowering_platforms=(self.platform,))
        except Unsupported:
            return False
        except Exception as error:  # as when Pallas asks the default device what to compile for
            trial.report(present[0], "lowering", trial.describe_failure(error))
            return False
        steps, lanes = pallas.trial_size(sweep.steps, sweep.lanes)
        small = sweep._replace(operands=blanks, steps=steps, lanes=lanes)
        return trial.passes(self, (loop.form, steps, lanes), functools.partial(_find_fault, small))
