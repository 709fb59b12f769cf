"""The arguments that the verbs share, checked in one place."""

import numbers
from typing import Any

import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.options import Gate, Options
from kfjax.core.records import amend
from kfjax.data.arrays import read_choice
from kfjax.data.fields import read_field
from kfjax.data.labels import at_rows
from kfjax.data.pairing import pair_data
from kfjax.data.panels.arranging import Group
from kfjax.data.series import Series, read_series
from kfjax.methods.kalman.nonlinear.linearization import Cubature, Extended, Unscented
from kfjax.methods.kalman.panels import NO_TIMES
from kfjax.models.gaussian import Gaussian, read_belief
from kfjax.models.linear import Model, has_exact_sensors, require
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import FirstGroup, planned


def _read_gate(gate: Any) -> Gate | None:
    if gate is None or hasattr(gate, "df"):
        return gate and Gate(df=float(gate.df))
    if isinstance(gate, bool) or not isinstance(gate, numbers.Real) or not 0 < float(gate) <= 1:
        raise ValueError(
            f"gate is {gate!r}; expected the chance that a good reading passes, a Python number "
            "such as 0.999, or kf.StudentT(df) to down-weight outliers instead."
        )
    return Gate(probability=float(gate))


def check_gate(model: object, gate: object) -> None:
    """Raise for a soft gate that has no noise to inflate."""
    if (
        hasattr(gate, "df")
        and isinstance(model, StateSpace)
        and (model._is_linear or model._has_f_and_h)
        and has_exact_sensors(model)
    ):
        raise ValueError(
            "gate=StudentT resists an outlier by inflating R, but R is singular, so a sensor "
            "without noise would be followed in full. Give it some noise, or use a hard gate, as "
            "in gate=0.999."
        )


def read_options(
    verb: str,
    model: StateSpace,
    form: str = "joseph",
    parallel: bool = False,
    method: object = None,
    gate: object = None,
    *,
    switching: bool = False,
) -> Options:
    """Check that the model and the options go together."""
    require(verb, model, Model, TimedModel, NonlinearModel, *[Switching] * switching)
    read_choice("form", form, ("joseph", "sqrt"))
    read_choice("parallel", parallel, (False, True))
    if method is not None and not isinstance(method, Extended | Unscented | Cubature):
        raise ValueError(
            f"method is {method!r}; expected kf.Extended(), kf.Unscented() or kf.Cubature()."
        )
    if parallel and form == "sqrt":
        raise ValueError("form='sqrt' has no parallel version; drop it or parallel=True.")
    check_gate(model, gate)
    if (gate := _read_gate(gate)) and (parallel or model._switches):
        other = "parallel=True" if parallel else "a Switching model"
        raise ValueError(f"gate does not go with {other}; drop it, or mask the outliers first.")
    if model._is_linear:
        return Options(form, bool(parallel), gate=gate)  # every method is exact for it
    if parallel or form == "sqrt":
        option = "parallel=True" if parallel else "form='sqrt'"
        raise ValueError(f"{option} needs a linear model; drop it for a {type(model).__name__}.")
    return Options(method=method or Extended(), gate=gate)


def read_gain(model: StateSpace, gain: object) -> Any:
    if gain is None:
        return None
    if callable(gain) or isinstance(gain, str | StateSpace) or hasattr(gain, "predictor_gain"):
        raise ValueError(
            f"gain is a {type(gain).__name__}; expected a matrix (n, m), such as "
            "kf.steady_state(model).gain, or one for each step, as kf.PerStep(values)."
        )
    require("gain=", model, Model, TimedModel, diffuse=False)
    sizes = {"n": model.state_size, "m": model.observation_size}
    return read_field("gain", gain, sizes)


def read_prior(
    name: str, model: StateSpace, prior: Gaussian, *, unresolved: bool = False
) -> dict[str, Any]:
    """A belief to go on from. If `unresolved`, it may be one that a diffuse start left flat."""
    fields = read_belief(name, prior, model.state_size)
    if "E" in fields and unresolved:
        return fields
    if model._diffuse and not is_traced(prior) and np.isinf(prior.cov).any():
        raise ValueError(
            f"{name} still has an infinite variance; filter enough steps of the diffuse model in "
            "the first piece to make every variance finite, or use kf.update(model, None, y)."
        )
    return read_belief(name, amend(prior, _unresolved=None), model.state_size)


@with_own_transfers
def read_data(model: StateSpace, y: Any, u: Any, mask: Any, **others: object) -> tuple[Any, Series]:
    """The model on y's steps; and the data, checked and left on their own devices."""
    model, of_group = meshes.free_of_other_meshes(model), {}
    if isinstance(group := y, Group):
        y, u, mask, rows = group.y, group.u, group.mask, group.rows
        model = model if rows is None else at_rows(model, rows)
        of_group = {
            name: getattr(group, name) for name in ("active", "intervals", "longest_interval")
        }
    elif model._is_timed:
        raise ValueError(NO_TIMES)
    else:
        model, y, u, mask, rows = pair_data(model, y, u, mask)
    others |= {"switching": model} if model._switches else {}
    series = read_series(model._representative, y, u, mask, **others)
    if of_group or rows is not None:
        series = amend(series, rows=rows, **of_group)
    if isinstance(group, FirstGroup):
        series = planned(series, groups=group.groups)
    return model, meshes.with_own_sharding(series)
