"""The choices that every kind of call has: its route, its chunks, its padding and its kernel."""

import math
from dataclasses import replace
from typing import Any

import jax

from kfjax.compiler import Specialization, devices
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import tuning
from kfjax.data.axes import extent
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import Structure, shaping_covariances
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.calls import Call, Estimation, P
from kfjax.runtime.plan import Plan, Route
from kfjax.runtime.threads import Settings


def largest_matrix(model: StateSpace, structure: Structure = Structure()) -> int:
    """The rows of the largest matrix that a step squares."""
    return model.state_size if structure.sensors else max(model.state_size, model.observation_size)


def _jax_arrays(call: Call[Any]) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(call.operands) if isinstance(leaf, jax.Array)]


def _find_route(arrays: list[jax.Array], settings: Settings) -> Route:
    if settings.tracing or is_traced(arrays):
        return Route.TRACED
    homes = [array.devices() for array in arrays if array.committed]
    if settings.debugging or settings.mesh_is_set or any(len(home) > 1 for home in homes):
        return Route.WHOLE
    if settings.kind.is_host and all(home == {devices.HOST.local_devices()[0]} for home in homes):
        return Route.HOST
    return Route.ON_DEVICE


def first_plan(kind: type[P], call: Call[P], settings: Settings) -> P:
    """A plan of this `kind` with the call's route and sizes, and no saving yet."""
    model, series = call.model, call.series
    route = _find_route(_jax_arrays(call), settings)
    is_linear, effort = model is not None and model._is_linear, None
    if route is not Route.TRACED and settings.kind.is_host:
        is_small = model is not None and all(
            mode._is_linear and largest_matrix(mode) <= tuning.FEW_STATES for mode in model._modes
        )
        effort = tuning.SMALL_LINEAR_EFFORT if is_small else tuning.FULL_EFFORT
    return kind(
        call.verb,
        route,
        settings,
        runs=call.runs or extent(call.operands, "runs"),
        steps=series and series.steps,
        shared=is_linear and extent((model, shaping_covariances(series)), "runs") is None,
        effort=effort,
        compressed=call.compressed,
        groups_of_runs=call.groups,
    )


def in_chunks(call: Call[P], plan: P, paddable: bool, chunk: int | None = None) -> P:
    """The plan with chunks and padded steps of a few sizes, so that a few programs serve all."""
    y, steps = call.series.y.value, call.series.steps
    runs, size = plan.runs or 1, largest_matrix(call.model, plan.structure)
    padded = None
    if paddable and y.size <= tuning.MOST_PADDED:
        padded = tuning.padded_steps(steps, runs, size, plan.shared)
    chunk = chunk or tuning.chunk_runs(runs, steps, size, plan.shared, y.shape[-1])
    threads = min(plan.settings.threads, math.ceil(runs / chunk))
    return replace(plan, chunk=chunk, padded_steps=padded, threads=threads)


def in_one_padded_piece(call: Call[P], plan: P, paddable: bool) -> P:
    """The plan for an accelerator. Small data are padded, so that a few programs serve all."""
    if plan.settings.kind.is_host or call.series.y.value.size > tuning.MOST_COPIED_ON_DEVICE:
        return plan
    if any(isinstance(array.sharding, jax.NamedSharding) for array in _jax_arrays(call)):
        return plan  # results keep the places that a mesh gives their runs, even on one device
    steps = tuning.padded_steps_on_device(call.series.steps) if paddable else None
    return replace(plan, chunk=tuning.padded_runs(plan.runs or 1), padded_steps=steps)


def has_a_host_kernel(call: Call[Any], plan: Plan) -> bool:
    """Whether the call's sweeps are small enough for a kernel on this CPU."""
    derivatives = call.estimator.derivatives if isinstance(call, Estimation) else 0
    is_small = has_a_small_step(call.model, plan.structure, devices.HOST, derivatives)
    return plan.settings.host_kernels and is_small


def as_one_kernel(call: Call[P], plan: P, any_length: bool, patterned: bool) -> P:
    """The plan with the whole program as a kernel, which may be `patterned` on the model's zeros.

    Work that looks at all runs together stays with XLA: collapsing sensors, and counting doublings.
    """
    expansion = plan.structure.expansion
    counts_doublings = expansion is not None and expansion.doublings is None
    if plan.structure.sensors or counts_doublings or not has_a_host_kernel(call, plan):
        return plan
    many = (plan.runs or 1) > 1
    patterned &= call.model._is_linear  # a zero may meet a NaN in a function of the user's
    specialization = Specialization(many, many and not plan.shared, any_length, int(patterned))
    return replace(plan, direct=specialization)
