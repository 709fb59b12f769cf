"""Models whose functions have been traced, so that they compute what they would today."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.inputs.arrays import default_precision
from kfjax.inputs.axes import core_shape
from kfjax.inputs.records import Remembered, amend, assemble, fields_of
from kfjax.models.continuous import ContinuousModel, FunctionOfTime
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.nonlinear_catalogue import FUNCTIONS
from kfjax.models.switching import Switching
from kfjax.xla.staging import Staged, inside_transformation, snapshot, stage


class StagedModel(NonlinearModel, kw_only=True):
    """A nonlinear model whose f and h are data, not part of the key to a compiled program."""

    f: Staged
    h: Staged


class StagedFunctionOfTime(FunctionOfTime):
    """The same for a field of a continuous model."""

    function: Staged


def _stage_nonlinear(model: NonlinearModel, dtype: Any) -> StagedModel:
    """Tracing takes far longer than a live step, so it is skipped where plainly nothing changed."""
    try:
        key = snapshot((model.f, model.h)), np.dtype(dtype), default_precision()
    except (LookupError, ValueError):
        key = None
    last = vars(model).get("_staged")
    if key is not None and last is not None and last.value[0] == key:
        return last.value[1]
    sizes = {"f": core_shape(model.Q)[-1], "h": core_shape(model.R)[-1]}
    functions = {
        name: model._trace(name, stage, model.state_size, sizes[name], dtype) for name in sizes
    }
    staged = assemble(StagedModel, **fields_of(model) | functions)
    if not inside_transformation():
        vars(model)["_staged"] = Remembered((key, staged))
    return staged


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
