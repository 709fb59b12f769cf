"""Models whose functions have been traced, so that they compute what they would today."""

from typing import Any

import jax
import jax.numpy as jnp

from kfjax.inputs.axes import core_shape
from kfjax.inputs.records import amend, assemble, fields_of
from kfjax.models.continuous import ContinuousModel, FunctionOfTime
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.nonlinear_catalogue import FUNCTIONS
from kfjax.models.switching import Switching
from kfjax.xla.staging import Staged, stage


class StagedModel(NonlinearModel, kw_only=True):
    """A nonlinear model whose f and h are data, not part of the key to a compiled program."""

    f: Staged
    h: Staged


class StagedFunctionOfTime(FunctionOfTime):
    """The same for a field of a continuous model."""

    function: Staged


def _stage_nonlinear(model: NonlinearModel, dtype: Any) -> StagedModel:
    sizes = {"f": core_shape(model.Q)[-1], "h": core_shape(model.R)[-1]}
    functions = {
        name: model._trace(name, stage, model.state_size, sizes[name], dtype) for name in sizes
    }
    return assemble(StagedModel, **fields_of(model) | functions)


def stage_model(model: Any, dtype: Any) -> Any:
    """`model`, ready to be compiled for data of `dtype`."""
    if type(model) is NonlinearModel and not all(
        g in FUNCTIONS.values() for g in (model.f, model.h)
    ):
        return _stage_nonlinear(model, dtype)
    if isinstance(model, Switching):
        return amend(model, models=tuple(stage_model(mode, dtype) for mode in model.models))
    if not isinstance(model, ContinuousModel):
        return model

    def stage_field(field: FunctionOfTime) -> StagedFunctionOfTime:
        function = stage(
            lambda time: jnp.asarray(field.function(time)), jax.ShapeDtypeStruct((), dtype)
        )
        return assemble(StagedFunctionOfTime, **fields_of(field) | {"function": function})

    fields = fields_of(model).items()
    return amend(model, **{name: stage_field(f) for name, f in fields if type(f) is FunctionOfTime})
