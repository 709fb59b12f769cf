"""A model and a panel, checked against each other."""

import dataclasses
from typing import Any

import numpy as np

from kfjax.core.records import stored, with_fields, with_notes
from kfjax.data.axes import PerStep, extent, take_runs
from kfjax.data.ids import find_ids, ids_of
from kfjax.data.labels import VARIANCES
from kfjax.data.panels.arranging import Arranged, arrange, in_the_models_order
from kfjax.data.panels.clock import unit_ratio
from kfjax.data.panels.panel import Panel
from kfjax.data.types import LearnLike
from kfjax.models.catalogue import default_step, on_any_intervals
from kfjax.models.continuous import ContinuousModel
from kfjax.models.defaults import in_each_mode, priors_as_given, started_diffuse
from kfjax.models.linear import Model, require
from kfjax.models.names import names_of, with_ids
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.places import Stamp
from kfjax.models.state_space import StateSpace, shape_of
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel

NO_TIMES = (
    "model takes its intervals from the data, but y has no times; read it with "
    "kf.from_frame(table, time=...), or fix the steps with kf.discretize(model, dt)."
)


def leaves_its_step_open(model: StateSpace) -> bool:
    """Whether `model`, or any of its modes, is a ready model that was given no dt."""
    return any(names and (names.chain or names.default_dt) for names in map(names_of, model._modes))


def in_earlier_time(model: StateSpace, stamp: Stamp | None) -> Any:
    """`model`, timed and in its unit if an earlier piece of its data made it so."""

    def of_mode(mode: StateSpace) -> Any:
        mode = on_any_intervals(mode) if default_step(mode) else mode
        noted = mode._is_timed and mode._time_unit is None
        return with_fields(mode, unit=stamp and stamp.unit) if noted else mode

    return in_each_mode(of_mode, model) if stamp and stamp.timed else model


def _in_time_with(model: StateSpace, data: Panel) -> Any:
    """One mode, in the time of `data`. If kinematic with no dt, it takes their intervals."""
    rows, names = data._rows, names_of(model)
    dt = rows.clock and names and (default_step(model) or names.default_dt)
    if dt and not rows.by_row and not (rows.lattice and np.isclose(rows.step_length, dt)):
        if default_step(model):
            model = on_any_intervals(model)
        elif rows.lattice:
            raise ValueError(
                f"model was given no dt, and y's steps are {rows.step_length:g} apart, not the "
                f"default {dt:g}. Give it dt={rows.step_length:g}; or dt=1, to count time in steps."
            )
    noted = model._is_timed and model._time_unit is None and data.unit
    return with_fields(model, unit=data.unit) if noted else model


def _with_variances(model: StateSpace, data: Panel) -> Any:
    """`model`, whose R is that of each reading, as the table has it."""
    assert data._rows.origin
    order = in_the_models_order(model, data, "y")
    variances = data._rows.origin.variances[:, order]
    R = PerStep(variances[..., None] * np.eye(variances.shape[1])[None])

    def with_R(mode: StateSpace) -> Any:
        others = {name: field for name, field in vars(mode).items() if name != "R"}
        plain = not mode._averages_readings and shape_of(stored(mode, "R")) == R.value.shape[1:]
        if not plain or extent(others, "steps") is not None:
            raise ValueError(
                "y has a column R, which needs a model with no PerStep fields, whose R is the "
                "variance of added noise. Give the model R=kf.PerStep(table[column]) instead."
            )
        return with_fields(mode, R=R)

    return with_notes(in_each_mode(with_R, model), labels={**model._notes.labels, VARIANCES: True})


def without_R(learn: LearnLike, y: object) -> Any:
    """`learn`, less an R that is there by default, if a column of y's table gives it."""
    if not (isinstance(y, Panel) and y._rows.origin and y._rows.origin.variances is not None):
        return learn
    if learn == ("Q", "R"):
        return "Q"
    if "R" in ([learn] if isinstance(learn, str) else learn):
        raise ValueError("learn has R, but y has a column R that takes its place; drop one.")
    return learn


def suited_to(
    model: StateSpace, y: object, diffuse: bool = True, earlier: Stamp | None = None
) -> Any:
    """`model` as it applies to a table: in its time, with no default prior, and by its ids.

    The `earlier` piece of the data has said in which order the sensors come.
    """
    if not (isinstance(y, Panel) and isinstance(model, StateSpace) and y._rows.origin):
        return model
    model, wanted = in_each_mode(lambda mode: _in_time_with(mode, y), model), y._rows.ids
    if diffuse and not priors_as_given.value:
        model = started_diffuse(model)
    if earlier and len(earlier.columns) > 1 and "m" not in model._notes.labels:
        model = with_notes(model, labels={**model._notes.labels, "m": earlier.columns})
    if wanted and (ids := ids_of(model)) and ids != wanted and (runs := extent(model, "runs")):
        if runs != len(ids):
            raise ValueError(f"model has {runs} runs, but {len(ids)} ids; pick runs with model_of.")
        model = with_ids(take_runs(model, find_ids("An id in y", wanted, ids)), wanted)
    return model if y._rows.origin.variances is None else _with_variances(model, y)


def _check_fixed_steps(model: StateSpace, y: object) -> None:
    """Raise if the times are uneven, unless the model may have been told of them."""
    if (
        isinstance(y, Panel)
        and y._rows.clock
        and y._rows.steps is None
        and extent(model, "steps") is None
    ):
        raise ValueError(
            f"y has uneven times, but the model takes steps of one length. {y._rows.uneven}. "
            "Drop a stray row, or use a model that takes its "
            "intervals from the data: kf.discretize(continuous, R_is=...), or a kinematic model "
            'with dt=None. Or give kf.from_frame the step as every=, or every="row" if each row '
            "is a step."
        )


def read_panel(
    verb: str,
    model: StateSpace,
    inputs: dict[str, Any],
    ahead: int = 0,
    spare: int = 0,
    *,
    diffuse: bool = True,
) -> tuple[Any, Arranged]:
    """The model, and the data on its steps. See `arrange`."""
    continuous = "times" in inputs
    require(
        verb, model, Model, TimedModel, NonlinearModel, Switching, *[ContinuousModel] * continuous
    )
    model, y = suited_to(model, inputs["y"], diffuse), inputs["y"]
    timed, has_times = model._is_timed, isinstance(y, Panel) and y._rows.clock is not None
    if timed and not has_times:
        raise ValueError(NO_TIMES)
    if continuous and has_times == (inputs["times"] is not None):
        raise ValueError("A ContinuousModel needs times once: as y's own, or else as times=.")
    if not (timed or continuous):
        _check_fixed_steps(model, y)
    elif any(mode._is_timed != timed for mode in model._modes):
        raise ValueError("Only some of models take their intervals from y; expected all, or none.")
    if model._averages_readings and y._rows.source is not None and (y._rows.source < 0).any():
        raise ValueError(
            "y has rows between its readings, but the model averages each reading up to the next "
            "row. Use R_is='variance', with each reading's own as a column R if they differ."
        )
    data = arrange(model, inputs, timed or continuous, ahead, spare)
    if timed and y.unit:
        if len(units := {mode._time_unit for mode in model._modes}) > 1:
            raise ValueError(
                f"models have the units {sorted(units, key=str)}; expected the same in each."
            )
        data = dataclasses.replace(data, units=unit_ratio(y.unit, units.pop()))
    return model, data
