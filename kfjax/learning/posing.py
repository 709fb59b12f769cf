"""What is learned, posed as an objective: a model's fields, or a function's parameters."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.staging import stage_pure
from kfjax.core.options import Options
from kfjax.core.records import amend
from kfjax.data.arrays import on_device, read_array
from kfjax.data.series import Series
from kfjax.learning.networks import split_networks
from kfjax.learning.objective import Objective, is_structure
from kfjax.learning.parameters import read_parameters
from kfjax.learning.result import Fit
from kfjax.learning.scales import Scales, scales_of_fields, scales_of_parameters
from kfjax.learning.selection import free_entries, read_structures, with_learned_prior
from kfjax.models.staged import StagedModel, stage_model
from kfjax.runtime.batching.execution import planned
from kfjax.runtime.structure import find_structure
from kfjax.runtime.threads import Settings


class Training(NamedTuple):
    """The data, and how to filter them."""

    options: Options
    series: Series
    batches: Any = None  # see `Objective`


class Posed(NamedTuple):
    """An objective, and what a fit of it needs besides."""

    objective: Objective
    scales: Scales
    start: Any  # the model as the user gave or built it
    as_given: Callable[[Fit], Fit] = lambda fit: fit  # a result, in the user's own terms


def _at_precision(structures: Any, series: Series) -> Any:
    return jax.tree.map(lambda a: on_device(read_array("params", a), series.dtype), structures)


def pose_fields(model: Any, learn: Any, per_run: bool, training: Training) -> Posed:
    """The problem of the fields that `learn` names."""
    options, series, batches = training
    structures = _at_precision(read_structures(model, learn, per_run), series)
    model = with_learned_prior(model, structures)
    learned = {k: free_entries(model, k, structures[k]) for k in "AFHR" if k in structures}
    series = planned(series, structure=find_structure(model, series, Settings.now(), learned))
    base = stage_model(model, series.dtype)
    objective = Objective(structures, base, series, options, batches=batches)
    return Posed(objective, scales_of_fields(objective), model)


def _stage_build(build: Callable, values: Any, start: Any, series: Series) -> tuple[Any, Series]:
    """`build`, traced; and `series`, marked with the structure of all that it can build."""
    found, settings = [], Settings.now()

    def staged_build(values: Any) -> Any:
        found.append(find_structure(built := build(values), series, settings))
        return stage_model(built, series.dtype)

    staged, structure = stage_pure("build", staged_build, values), found[0]
    if not find_structure(start, series, settings).sensors:
        structure = structure._replace(sensors=None)  # the start shows an exact sensor
    return staged, planned(series, structure=structure)


def pose_parameters(
    build: Callable, params: Any, penalty: Any, read: Callable[[Any], Training]
) -> Posed:
    """The problem of `params`. The data are `read` against the model that they start at."""
    numbers, rebuild = split_networks(params)
    structures = read_parameters(numbers)

    def of_numbers(function: Callable) -> Callable:
        return lambda values: function(rebuild(values))

    build, penalty = of_numbers(build), penalty and of_numbers(penalty)
    # Under `jit` too, the start is built from plain numbers, which shows the scales among them.
    eagerly = jax.ensure_compile_time_eval if inside_transformation() else contextlib.nullcontext
    with eagerly():
        starts = jax.tree.map(lambda s: jnp.asarray(s.start), structures, is_leaf=is_structure)
        model = build(starts)
    options, series, batches = read(model)
    with eagerly():
        scales = scales_of_parameters(build, structures, model)
    structures = _at_precision(structures, series)
    values = jax.tree.map(lambda part: part.start, structures, is_leaf=is_structure)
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
