"""A default prior that too few readings have been held against, in a live loop or in short pieces.

Until there are enough, a belief notes them, and how to find it again from a diffuse start. That
takes its place if the next readings turn out to contradict the default.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_on_one_cpu, is_traced
from kfjax.core.records import Record, with_notes
from kfjax.data.arrays import ArrayLike, read_array, read_as_given
from kfjax.data.axes import extent
from kfjax.data.columns import split_columns
from kfjax.data.series import read_sequence, read_series
from kfjax.models.defaults import default_states, started_diffuse
from kfjax.models.first_readings import JUDGED, ContradictedPrior, check_default_prior
from kfjax.models.gaussian import Gaussian
from kfjax.models.state_space import StateSpace

MOST_STEPS, _MOST_NUMBERS = 64, 2**16  # that a belief notes


class Unjudged(NamedTuple):
    """The note on a belief that rests on a default prior which too few readings have tested."""

    model: StateSpace
    readings: np.ndarray  # ``(runs or 1, steps, m)`` with NaN at gaps, up to the belief's own step
    from_a_diffuse_start: Callable[[], Any]


def unjudged(belief: object) -> Unjudged | None:
    """The note of a belief whose readings are too few to judge its default prior; or None."""
    return belief._notes.unjudged if isinstance(belief, Record) else None


def first_note(model: StateSpace) -> Unjudged | None:
    """The note before any reading; None unless a model of fixed fields has a default prior."""
    plain = model._has_transition_matrix and default_states(model) and not model.input_size
    if not plain or model._diffuse is True or extent(model, "steps") or is_traced(model):
        return None
    return Unjudged(model, np.full((1, 1, model.observation_size), np.nan), lambda: None)


def copy_of_readings(
    model: StateSpace, y: ArrayLike | None, mask: ArrayLike | None, *, one_step: bool
) -> np.ndarray | None:
    """y with NaN at its gaps; None if it is large, labelled or out of sight."""
    if inside_transformation() or is_traced(y, mask) or not is_on_one_cpu(y):
        return None
    if getattr(y, "size", 0) > _MOST_NUMBERS or (model.observation_size > 1 and split_columns(y)):
        return None
    if one_step:
        y = np.full(model.observation_size, np.nan) if y is None else read_array("y", y)
        y = np.atleast_1d(y)[..., None, :]
        mask = None if mask is None else np.atleast_1d(read_as_given("mask", mask))[..., None, :]
    else:
        y = read_sequence("y", y, model.observation_size).value
        if mask is not None:
            mask = read_sequence("mask", mask, y.shape[-1], broadcasts=True).value
    return np.where(True if mask is None else mask, y, np.nan) if y.size else None


def with_readings(note: Unjudged, readings: np.ndarray) -> Unjudged:
    """The note with these readings from the belief's own step on."""
    readings = readings.reshape(-1, *readings.shape[-2:])
    runs = max(len(readings), len(note.readings))
    parts = (np.broadcast_to(a, (runs, *a.shape[1:])) for a in (note.readings[:, :-1], readings))
    return note._replace(readings=np.concatenate(list(parts), 1))


def is_contradicted(note: Unjudged) -> bool:
    """Whether the readings so far rule out the default prior."""
    y = note.readings[0] if len(note.readings) == 1 else note.readings
    try:
        check_default_prior(
            note.model, read_series(note.model, y.astype(note.model.dtype), None, None)
        )
    except ContradictedPrior:
        return True
    return False


def noted(belief: Record, note: Unjudged, again: Callable[[Any], Any], *, ahead: bool) -> Any:
    """`belief`, with the note while that is needed. `again` finds it from the belief before.

    If `ahead`, it is at the step after the note's last.
    """
    readings = note.readings
    if np.isfinite(readings).sum(1).min() >= JUDGED or readings.shape[1] >= MOST_STEPS:
        return belief
    readings = np.pad(readings, [(0, 0), (0, ahead), (0, 0)], constant_values=np.nan)
    later = Unjudged(note.model, readings, lambda: again(note.from_a_diffuse_start()))
    return with_notes(belief, unjudged=later)


def early_update(
    step: Callable[..., Gaussian],
    model: StateSpace,
    state: Gaussian | None,
    y: ArrayLike | None,
    mask: ArrayLike | None,
) -> Any:
    """`step(model, state, y, mask)`, from no belief or from one with a note."""
    belief = step(model, state, y, mask)
    note = first_note(model) if state is None else unjudged(state)
    if note is None or (readings := copy_of_readings(model, y, mask, one_step=True)) is None:
        return belief

    def again(earlier: Gaussian | None) -> Any:
        return step(started_diffuse(model), earlier, readings[..., 0, :], None)

    note = with_readings(note, readings)
    if is_contradicted(note):
        return again(note.from_a_diffuse_start())
    return noted(belief, note, again, ahead=False)
