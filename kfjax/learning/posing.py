"""What is learned, posed as an objective: the fields in `learn=`, or a function's parameters."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.staging import stage_pure
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import on_device, read_array
from kfjax.data.axes import Field, core_shape, is_marked, marks, value_of
from kfjax.data.fields import COVARIANCES
from kfjax.data.patterns import (
    check_free_part,
    check_scalable,
    fills_blocks,
    lower_entries,
    read_free,
    read_learn,
)
from kfjax.data.series import Series
from kfjax.data.types import LearnLike
from kfjax.learning.hints import Build, Scales, scales_of_fields, scales_of_parameters
from kfjax.learning.objective import Objective, is_family
from kfjax.learning.parameters import read_parameters, split_networks
from kfjax.learning.result import Fit
from kfjax.learning.structures import Family, Free, Pattern, Scale, simplex
from kfjax.models.staged import StagedModel, stage_model
from kfjax.models.state_space import StateSpace
from kfjax.models.stationary import stationary_states, with_stationary_states
from kfjax.runtime.batching.execution import planned
from kfjax.runtime.structure import find_structure
from kfjax.runtime.threads import Settings

_CHANCES = ("transition", "probabilities")


def read_names(model: StateSpace, learn: LearnLike, allowed: tuple[str, ...]) -> dict[str, Any]:
    """`learn` as a dict from name to structure, with each name checked."""
    chosen = read_learn(learn, allowed, "For anything else use kf.fit_parameters.")
    for name in chosen:
        if getattr(model, name) is None:
            raise ValueError(f"learn has {name!r}, but the model has none; give it a start value.")
        if name in ("m0", "P0") and model._diffuse is True:
            raise ValueError(f"learn has {name!r}, but the prior is diffuse; set diffuse=False.")
    return chosen


def _covariance(name: str, start: AnyArray, free: np.ndarray) -> Pattern:
    if (free != free.T).any():
        raise ValueError(f"learn[{name!r}] is not symmetric; expected a mask like its transpose.")
    check_free_part(name, start, free)
    in_blocks = bool(free.all()) if is_traced(start) else fills_blocks(start, free)
    return Pattern(start, lower_entries(free), in_blocks)


def _structure(name: str, field: Field, structure: str | ArrayLike, per_run: bool) -> Family:
    start, (has_runs, has_steps) = value_of(field), marks(field)
    concrete = None if is_traced(start) else np.asarray(start)
    if name in _CHANCES:
        if not isinstance(structure, str) or structure != "full" or has_runs or has_steps:
            raise ValueError(f"{name} is learned whole and unmarked; start at 0 what is to stay 0.")
        return simplex(name, start)
    if isinstance(structure, str) and structure == "scale":
        check_scalable(name, start)
        return Scale(start, name in COVARIANCES)
    if has_steps or (has_runs and not per_run):
        raise ValueError(
            f"{name} is {'PerStep' if has_steps else 'PerRun'}, so it can be learned only as "
            f"'scale'; start from one matrix{'' if has_steps else ', or pass per_run=True'}."
        )
    free = read_free(name, structure, core_shape(field))
    diagonal = isinstance(structure, str) and structure == "diagonal"
    if diagonal and concrete is not None and concrete[..., ~free].any():
        raise ValueError(
            f"{name} starts with entries off its diagonal, which 'diagonal' cannot represent; "
            "start from a diagonal matrix, or use 'full', 'scale' or a mask."
        )
    if name in COVARIANCES:
        return _covariance(name, start, free)
    return Free(start, tuple(np.flatnonzero(free).tolist()))


def free_entries(model: StateSpace, name: str, part: Any) -> np.ndarray:
    if is_traced(part) or np.ndim(part.start) > len(core_shape(getattr(model, name))):
        return np.ones(core_shape(getattr(model, name)), bool)
    return np.asarray(part.change(np.ones(part.degrees))) != 0


def with_learned_prior(model: StateSpace, structures: dict[str, Any]) -> Any:
    """`model`, whose states no longer start stationary if their P0 is learned by itself."""
    inside = stationary_states(model)
    if "P0" in structures and free_entries(model, "P0", structures["P0"])[inside].any():
        return with_stationary_states(model, False)
    return model


def read_structures(model: StateSpace, learn: LearnLike, per_run: bool) -> dict[str, Any]:
    """A structure for each learned field; for `params`, a pytree of them."""

    def read(name: str, structure: str | ArrayLike) -> Any:
        of_field = functools.partial(_structure, name, structure=structure, per_run=per_run)
        return jax.tree.map(of_field, getattr(model, name), is_leaf=is_marked)

    chosen = read_names(model, learn, model._learnable)
    return {name: read(name, structure) for name, structure in chosen.items()}


class Training(NamedTuple):
    options: Options
    series: Series
    batches: Any = None  # see `Objective`


class Posed(NamedTuple):
    objective: Objective
    scales: Scales
    start: Any  # the model as the user gave or built it
    as_given: Callable[[Fit], Fit] = lambda fit: fit  # a result, in the user's own terms


def _at_precision(structures: PyTree, series: Series) -> Any:
    return jax.tree.map(lambda a: on_device(read_array("params", a), series.dtype), structures)


def pose_fields(model: StateSpace, learn: LearnLike, per_run: bool, training: Training) -> Posed:
    options, series, batches = training
    structures = _at_precision(read_structures(model, learn, per_run), series)
    model = with_learned_prior(model, structures)
    learned = {k: free_entries(model, k, structures[k]) for k in "AFHR" if k in structures}
    series = planned(series, structure=find_structure(model, series, Settings.now(), learned))
    base = stage_model(model, series.dtype)
    objective = Objective(structures, base, series, options, batches=batches)
    return Posed(objective, scales_of_fields(objective), model)


def _stage_build(build: Build, values: PyTree, start: Any, series: Series) -> tuple[Any, Series]:
    """`build`, traced; and `series`, marked with the structure of all that it can build."""
    structures_seen, settings = [], Settings.now()

    def staged_build(values: PyTree) -> Any:
        structures_seen.append(find_structure(built := build(values), series, settings))
        return stage_model(built, series.dtype)

    staged, structure = stage_pure("build", staged_build, values), structures_seen[0]
    if not find_structure(start, series, settings).sensors:
        structure = structure._replace(sensors=None)  # the start shows an exact sensor
    return staged, planned(series, structure=structure)


def pose_parameters(
    build: Build, params: PyTree, penalty: Any, read: Callable[[Any], Training]
) -> Posed:
    """The problem of `params`. The data are `read` against the model that they start at."""
    numbers, rebuild = split_networks(params)
    structures = read_parameters(numbers)

    def of_numbers(function: Callable[[PyTree], Any]) -> Callable:
        return lambda values: function(rebuild(values))

    build, penalty = of_numbers(build), penalty and of_numbers(penalty)
    # Under `jit` too, the start is built from plain numbers, which shows the scales among them.
    eagerly = jax.ensure_compile_time_eval if inside_transformation() else contextlib.nullcontext
    with eagerly():
        starts = jax.tree.map(lambda s: jnp.asarray(s.start), structures, is_leaf=is_family)
        model = build(starts)
    options, series, batches = read(model)
    with eagerly():
        scales = scales_of_parameters(build, structures, model)
    structures = _at_precision(structures, series)
    values = jax.tree.map(lambda part: part.start, structures, is_leaf=is_family)
    staged, series = _stage_build(build, values, model, series)
    charged = penalty and stage_pure("penalty", penalty, values)

    def as_given(fit: Fit) -> Fit:
        # Its f and h may close over the parameters, so they have to be made again.
        closed = any(isinstance(mode, StagedModel) for mode in fit.model._modes)
        model = build(fit.params) if closed else fit.model
        return amend(fit, model=model, params=rebuild(fit.params))

    base = stage_model(model, series.dtype)
    objective = Objective(structures, base, series, options, staged, charged, batches=batches)
    return Posed(objective, scales, model, as_given)
