"""`discretize`: from a continuous model to the discrete one that its samples obey exactly."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Notes, assemble, with_fields
from kfjax.data.axes import PerRun, PerStep, is_marked, marked, marks, read_durations, value_of
from kfjax.data.panels.clock import SECONDS
from kfjax.data.times import as_times, in_seconds
from kfjax.data.types import ScalarLike, SeriesLike
from kfjax.methods.riccati.flow import unobserved_flow
from kfjax.models.continuous import ContinuousModel, read_times
from kfjax.models.discretization import check_grid, sampled_model, varies
from kfjax.models.linear import require
from kfjax.models.names import names_of
from kfjax.models.staged import stage_model
from kfjax.models.timed import TimedModel, check_noise_of_samples
from kfjax.runtime.deciding import run_whole


def _in_unit(unit: str | None, dt: object, times: object) -> dict[str, Any]:
    """The arguments `dt` or `times`, with any dates and durations in this unit of time."""
    name, steps = ("times", times) if dt is None else ("dt", dt)
    dated = steps._notes.labels.get("times") if is_marked(steps) else as_times(name, steps)
    if unit is None or dated is None:
        return {name: steps}
    seconds = in_seconds(dated) if dt is None else value_of(read_durations(name, dt))
    return {name: marked(seconds / SECONDS[unit], *marks(steps))}


def _read_dt(dt: object) -> Any:
    length = value_of(read_durations("dt", dt))
    valid = is_traced(length) or (np.isfinite(length) & (np.asarray(length) >= 0)).all()
    if not valid or np.ndim(length) != sum(marks(dt)):
        raise ValueError(
            f"dt is {dt!r:.60}; expected a number from 0 up, or a PerStep of them. "
            "For a grid use times=."
        )
    return marked(jnp.asarray(length), *marks(dt))


@with_own_transfers
def discretize(
    model: ContinuousModel | TimedModel,
    dt: ScalarLike | PerStep | PerRun | None = None,
    *,
    times: SeriesLike | None = None,
    R_is: str | None = None,
) -> Any:
    """The discrete model of the state at sample times, exact for inputs held in between.

    ```text
    F = exp(A dt)      B = ∫ exp(A s) ds B      Q = ∫ exp(A s) G Q Gᵀ exp(A s)ᵀ ds
    ```

    With neither `dt` nor `times`, the steps are left to whatever data the model meets.

    Args:
        model: A continuous or a timed model. Its C becomes ``∫ exp(A s) ds G C / dt``,
            for an intensity R.
        dt: A step length, or a `PerStep` or `PerRun` of them. Durations count in seconds.
        times: Instead of `dt`, the sample times, ``(T,)`` or `PerRun`. The fields come back
            `PerStep`; the step after the last sample is as long as the one before it. Dates count
            in seconds from the first.
        R_is: What the model's R means. "variance": that of one sample, as on a data sheet; it is
            kept. "intensity": that of white noise averaged over each step; it becomes R / dt. Only
            a timed model, which knows, may go without.

    Returns:
        The discrete `Model`, with G = I; or without any steps, a `TimedModel`.

    References:
        Van Loan, Computing integrals involving the matrix exponential (1978).

    Examples:
        >>> stiff = kf.ContinuousModel(A=-1000, H=1, Q=1, R=1, P0=1)
        >>> round(float(kf.discretize(stiff, 1.0, R_is="variance").Q[0, 0]), 9)
        0.0005
    """
    require("discretize", model, ContinuousModel, TimedModel)
    R_is = R_is or getattr(model, "R_is", None)
    check_noise_of_samples(model, R_is)
    if dt is not None and times is not None:
        raise ValueError("discretize expected at most one of dt and times=.")
    shared = {name: getattr(model, name) for name in ContinuousModel.__dataclass_fields__}
    if dt is None and times is None:
        if any(map(callable, shared.values())):
            raise ValueError("times is missing; fields that are functions of time need it.")
        unit = model._time_unit
        return assemble(TimedModel, **shared, R_is=R_is, unit=unit, _notes=model._notes)
    if model._is_timed:
        steps = _in_unit(model._time_unit, dt, times)
        return discretize(
            assemble(ContinuousModel, **shared, _notes=model._notes), **steps, R_is=R_is
        )
    if times is not None:
        times, lengths = read_times(times)
    elif varies(model):
        raise ValueError("dt is not enough for fields that are functions of time; pass times=.")
    else:
        times = lengths = _read_dt(dt)
    check_grid(model, lengths, positive=R_is == "intensity")
    staged = stage_model(model, model.dtype)
    fixed = run_whole("discretize", sampled_model, staged, times, lengths, R_is, unobserved_flow)
    return with_fields(fixed, _notes=Notes(names_of(model), model._notes.labels))
