"""The arguments that the verbs share, checked in one place."""

from typing import Any, NamedTuple

import numpy as np

from kfjax.batching import meshes
from kfjax.inputs.arrays import is_traced, read_choice
from kfjax.inputs.fields import read_field
from kfjax.inputs.records import amend
from kfjax.inputs.series import Series, read_series
from kfjax.kalman.nonlinear.linearization import Extended, Method
from kfjax.models.gaussian import read_belief
from kfjax.models.linear import Model, require
from kfjax.models.nonlinear import NonlinearModel


class Options(NamedTuple):
    """How to estimate. `method` is None for a linear model."""

    form: str = "joseph"
    parallel: bool = False
    method: Method | None = None
    handover: int | None = None  # the step at which a diffuse start becomes an ordinary prior


def read_options(
    verb: str, model: Any, form: str = "joseph", parallel: bool = False, method: Any = None
) -> Options:
    """Check that the model and the options go together."""
    require(verb, model, Model, NonlinearModel)
    read_choice("form", form, ("joseph", "sqrt"))
    read_choice("parallel", parallel, (False, True))
    if method is not None and not isinstance(method, Method):
        raise ValueError(
            f"method is {method!r}; expected kf.Extended(), kf.Unscented() or kf.Cubature()."
        )
    if parallel and form == "sqrt":
        raise ValueError("form='sqrt' has no parallel version; drop it or parallel=True.")
    if isinstance(model, Model):
        return Options(form, bool(parallel))  # every method is exact for a linear model
    if parallel or form == "sqrt":
        option = "parallel=True" if parallel else "form='sqrt'"
        raise ValueError(f"{option} needs a linear model; drop it for a NonlinearModel.")
    return Options(method=method or Extended())


def read_gain(model: Any, gain: Any) -> Any:
    """A given gain, checked like a field of the model."""
    if gain is None:
        return None
    require("gain=", model, Model, diffuse=False)
    sizes = {"n": model.state_size, "m": model.observation_size}
    return read_field("gain", gain, sizes)


def read_prior(name: str, model: Any, prior: Any, *, unresolved: bool = False) -> dict[str, Any]:
    """A belief to go on from. If `unresolved`, it may be one that a diffuse start left flat."""
    fields = read_belief(name, prior, model.state_size)
    if "E" in fields and unresolved:
        return fields
    if getattr(model, "diffuse", False) and not is_traced(prior) and np.isinf(prior.cov).any():
        raise ValueError(
            f"{name} still has an infinite variance; filter enough steps of the diffuse model in "
            "the first piece to make every variance finite, or use kf.update(model, None, y)."
        )
    return read_belief(name, amend(prior, _unresolved=None), model.state_size)


def read_data(model: Any, y: Any, u: Any, mask: Any, **others: Any) -> Series:
    """The data, checked against the model and `others`, and left on their own devices."""
    return meshes.with_own_sharding(read_series(model, y, u, mask, **others))
