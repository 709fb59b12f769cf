"""Models whose functions have been traced, so that they compute what they would today."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from kfjax.compiler.xla.staging import Staged, stage
from kfjax.core.records import amend, assemble, fields_of, stored, without_labels
from kfjax.data.diagonals import size_of
from kfjax.models.continuous import ContinuousModel, FunctionOfTime
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.nonlinear_catalogue import FUNCTIONS
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching


class StagedModel(NonlinearModel, kw_only=True):
    """A nonlinear model whose f and h are data, not part of the key to a compiled program."""

    f: Staged
    h: Staged


class StagedFunctionOfTime(FunctionOfTime):
    """A continuous model's field whose function is data, not part of the key to a program."""

    function: Staged


def _stage_nonlinear(
    model: NonlinearModel, dtype: DTypeLike, tracer: Callable[..., Staged]
) -> StagedModel:
    sizes = {"f": size_of(stored(model, "Q")), "h": size_of(stored(model, "R"))}
    functions = {
        name: model._trace(name, tracer, model.state_size, sizes[name], dtype) for name in sizes
    }
    return assemble(StagedModel, **fields_of(model) | functions)


def calls_back(model: StateSpace) -> bool:
    """Whether a function of a staged model runs Python."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Staged))
    return any(isinstance(node, Staged) and node.calls_back for node in nodes)


def _is_ready_made(model: NonlinearModel) -> bool:
    """Whether f and h are the catalogue's, which read nothing that could change."""
    return all(function in FUNCTIONS.values() for function in (model.f, model.h))


def stage_model(model: Any, dtype: DTypeLike, tracer: Callable[..., Staged] = stage) -> Any:
    """`model`, ready to be compiled for data of `dtype`, with its functions staged by `tracer`."""
    model = without_labels(model)
    if type(model) is NonlinearModel and not _is_ready_made(model):
        return _stage_nonlinear(model, dtype, tracer)
    if isinstance(model, Switching):
        return amend(model, models=tuple(stage_model(mode, dtype, tracer) for mode in model.models))
    if not isinstance(model, ContinuousModel):
        return model

    def stage_field(field: FunctionOfTime) -> StagedFunctionOfTime:
        function = tracer(
            lambda time: jnp.asarray(field.function(time)), jax.ShapeDtypeStruct((), dtype)
        )
        return assemble(StagedFunctionOfTime, **fields_of(field) | {"function": function})

    fields = fields_of(model).items()
    return amend(model, **{name: stage_field(f) for name, f in fields if type(f) is FunctionOfTime})
