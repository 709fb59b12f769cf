"""The options that `filter`, `smooth` and `log_likelihood` share, checked in one place."""

from typing import Any, NamedTuple

from kfjax.estimators.linearization import Extended, Method
from kfjax.inputs.arrays import read_choice
from kfjax.models.linear import Model, require
from kfjax.models.nonlinear import NonlinearModel


class Options(NamedTuple):
    """How to estimate. `method` is None for a linear model."""

    form: str = "joseph"
    parallel: bool = False
    method: Method | None = None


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
