"""Going on from an earlier result's `next`, so that data in pieces give what one call gives.

A belief's `Place` has its step, and from a table its ids and times. Before a call, the prior is
put in the order of the data's ids and carried over the time between the pieces. After it, the new
`next` is given its place, once it is read.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import amend, assemble, with_fields, with_notes
from kfjax.core.types import AnyArray
from kfjax.data.arrays import to_host
from kfjax.data.axes import extent, marked, with_both_axes
from kfjax.data.dates import is_default
from kfjax.data.ids import plain_id
from kfjax.data.labels import at_rows, steps_in
from kfjax.data.panels.arranging import Arranged, Group
from kfjax.data.panels.clock import Lattice, kind_of_times, unit_ratio
from kfjax.data.panels.joining import varies_only_at_sensors
from kfjax.data.panels.lattices import count_steps, find_lattice
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.ragged import first_rows, steps_of_rows, visible
from kfjax.data.panels.rows import Rows
from kfjax.methods.kalman.adaptive.results import AdaptiveState
from kfjax.methods.kalman.results import Mixture
from kfjax.methods.kalman.single_step import once_determined
from kfjax.methods.kalman.step_arguments import first_belief
from kfjax.methods.sampling.results import Particles
from kfjax.models.beliefs import count_runs, either_belief, join_beliefs, take_beliefs
from kfjax.models.gaussian import Gaussian, Unresolved
from kfjax.models.places import Place, Stamp
from kfjax.models.state_space import StateSpace

Belief = Gaussian | Mixture | Particles
# `carry(model, y, prior)` gives the `next` of the verb at hand, or of the filter that it rests on.
Carry = Callable[[StateSpace, Panel | Group, Belief], Any]
_BY_LABEL = -1  # see `Place.model_steps`


class Resumed(NamedTuple):
    """A prior at the first row of each run of some data; and what it says of other runs."""

    prior: Any
    absent: Any = None
    lattice: Lattice | None = None  # the regular steps, if it took both pieces to show them


def _has_own_step(belief: Belief) -> bool:
    return "step" in belief.__dataclass_fields__


def _at_step(belief: Belief, step: AnyArray, after: Belief) -> Any:
    """`belief` at `step`, with no time or ids. It keeps the model's length that `after` knew."""
    model_steps = after._place and after._place.model_steps
    if _has_own_step(belief):
        return amend(
            belief, step=step, _place=None if model_steps is None else Place(None, model_steps)
        )
    return amend(belief, _place=Place(step, model_steps))


def _spoiled(belief: Belief, wrong: AnyArray) -> Any:
    """NaN in place of a belief that has turned out `wrong`, where that is traced."""

    def spoil(array: AnyArray) -> Any:
        return jnp.where(jnp.any(wrong), jnp.nan, array) if array.dtype.kind == "f" else array

    return jax.tree.map(spoil, belief)


def _for_gaps(model: StateSpace, steps: int) -> Any:
    """`model` on so many steps at which nothing is read, if its motion is always the same."""
    if extent(model, "steps") is None or not varies_only_at_sensors(model):
        return model
    return at_rows(model, marked(np.zeros(steps, np.int32), False, True))


def can_wait(model: StateSpace) -> bool:
    """Whether a timed model's step can be taken later, when its length is known."""
    plain = not (model._has_correlated_noise or model._averages_readings)
    return plain and varies_only_at_sensors(model)


def stamp_of(prior: object) -> Stamp | None:
    """The ids and times of a belief from a table, unless its runs have been changed since."""
    place: Any = getattr(prior, "_place", None)
    stamp = place and place.stamp
    if not stamp or (stamp.ids and count_runs(prior) != len(stamp.ids)):
        return None
    if not is_traced(place.stepped) and np.any(place.stepped):
        return Stamp(stamp.ids, columns=stamp.columns)
    return stamp


def _over_intervals(carry: Carry, model: StateSpace, place: Place, lengths: np.ndarray) -> Any:
    """A timed model's belief at its last row, predicted over these intervals.

    The step from that row was taken with no length, and has been counted. Its change of mode is
    not made again, and it draws the same noise.
    """
    belief = place.at_last_row
    if model._switches:
        model = with_fields(model, transition=np.eye(len(model._modes), dtype=model.dtype))
    if _has_own_step(belief):
        belief = amend(belief, step=belief.step - 1)
    runs, dtype = count_runs(belief), jax.tree.leaves(belief)[0].dtype
    shape = (1,) if runs is None else (runs, 1)
    y, u = (
        a if a is None else a.reshape(*shape, -1) for a in (place.held_reading, place.held_input)
    )
    y = np.full((*shape, model.observation_size), np.nan) if y is None else y
    intervals = marked(lengths.reshape(shape), runs is not None, True)
    row = Group(None, y.astype(dtype), u, y == y, None, None, intervals, None, lengths.max())
    return carry(_for_gaps(model, 1), row, belief)


def _over_missing_rows(
    carry: Carry,
    model: StateSpace,
    belief: Belief,
    rows: Rows,
    last: np.ndarray,
    counts: np.ndarray,
) -> Any:
    """A belief after the rows at the times `last`, predicted over so many missing ones."""
    assert rows.lattice and rows.clock
    lengths = np.maximum(counts, 1)
    steps = steps_of_rows(lengths)
    times = rows.lattice.after(rows.clock, last.repeat(lengths), steps + 1)
    changes = {"times": times, "steps": steps, "source": -1 + 0 * steps, "is_reading": steps < 0}
    origin = rows.origin and dataclasses.replace(rows.origin, variances=None)
    empty = dataclasses.replace(rows, lengths=lengths, origin=origin, **changes)
    y = np.zeros((len(steps), model.observation_size), jax.tree.leaves(belief)[0].dtype)
    u = np.where(counts.repeat(lengths) > 0, np.nan, 0)[:, None].repeat(model.input_size, 1)
    gaps = Panel(y, u if model.input_size else None, y > 0, None, empty)
    moved = carry(_for_gaps(model, int(lengths.max())), gaps, belief)
    if counts.all():
        return moved
    return either_belief(counts > 0, moved, belief)


def _own_start(model: StateSpace, runs: int, like: AnyArray) -> Gaussian:
    """The model's own prior, for runs that an earlier piece did not have."""
    fields, size = first_belief(model), model.state_size
    mean, cov = (np.asarray(with_both_axes(fields[k])[:, 0], like.dtype) for k in ("m0", "P0"))
    finite: Any = np.broadcast_to(cov, (runs, size, size))
    flat = Unresolved(finite, fields["E"].astype(like.dtype)) if "E" in fields else None
    return assemble(
        Gaussian, mean=np.broadcast_to(mean, (runs, size)), cov=finite, _unresolved=flat
    )


def _by_id(prior: Any, ids: tuple[Hashable, ...]) -> tuple[Any, np.ndarray, Any]:
    """The prior for these ids; which of them it has; and the belief about the ids that are left."""
    pool, wanted = prior, tuple(map(plain_id, ids))
    if wanted == prior.ids:
        return prior, np.ones(len(ids), bool), prior._place.absent
    if (absent := prior._place.absent) is not None:
        pool = join_beliefs(
            [take_beliefs(prior, np.arange(len(prior.ids)), len(prior.ids)), absent]
        )
    number = {run_id: i for i, run_id in enumerate(pool.ids)}
    places = np.array([number.get(run_id, -1) for run_id in wanted])
    for run in np.flatnonzero(places < 0)[:1]:
        if type(prior) is not Gaussian or type(wanted[run]) not in set(map(type, number)):
            raise ValueError(
                f"y has the id {ids[run]!r}, which prior does not; expected the earlier data's "
                "ids. Estimate the new runs in a call of their own, with no prior."
            )
    left = np.setdiff1d(np.arange(len(number)), places)
    absent = take_beliefs(pool, left, len(number)) if len(left) else None
    stand_ins = np.where(places < 0, places.max(), places)  # for the ids that it lacks
    return take_beliefs(pool, stand_ins, len(number)), places >= 0, absent


def on_earlier_steps(data: Panel, stamp: Stamp | None) -> Panel:
    """`data` on the regular steps of the piece before, which a short piece may not show."""
    rows = data._rows
    if not (stamp and stamp.last is not None):
        return data
    rows.check_kind_of_times(stamp.kind, "prior comes from {}")
    if stamp.lattice is None or stamp.lattice == rows.lattice or rows.by_row:
        return data
    try:
        return amend(data, _rows=rows.on(stamp.lattice))
    except ValueError:
        if stamp.timed:
            return data
        raise


def _steps_between(rows: Rows, stamp: Stamp, has_prior: np.ndarray) -> tuple[Lattice, np.ndarray]:
    """The regular steps, and how many of them are missing before each run's first row."""
    assert rows.clock and stamp.last is not None
    pairs = np.stack([stamp.last, rows.times[first_rows(rows.lengths)]], 1)[has_prior].ravel()
    within = np.arange(len(pairs) - 1) % 2 == 0
    lattice = rows.lattice or find_lattice(rows.clock, pairs, within, None)
    if isinstance(lattice, Lattice):
        counts, off = (a[::2] for a in count_steps(lattice, rows.clock, pairs))
        if not off.any():
            missing = np.zeros(len(has_prior), int)
            missing[has_prior] = counts - 1
            return lattice, missing
    run = np.flatnonzero(has_prior)[off.argmax() if isinstance(lattice, Lattice) else lattice // 2]
    raise ValueError(
        f"y starts at {rows.describe(first_rows(rows.lengths)[run])}, which is no whole number of "
        "steps after prior's last row. Give kf.from_frame the same every= for both, or use a "
        "model with dt=None."
    )


def _in_model_time(
    model: StateSpace, data: Panel, later: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    assert data._rows.clock
    ratio = unit_ratio(data.unit, model._time_unit)
    return ratio * data._rows.clock.between(*np.stack([later, earlier]))


def _to_first_rows(
    carry: Carry, model: StateSpace, data: Panel, prior: Any, has_prior: np.ndarray
) -> Resumed:
    """The prior, carried from its own time to that of each run's first row."""
    rows, place = data._rows, prior._place
    stamp, starts = place.stamp, first_rows(rows.lengths)
    first, here = rows.times[starts], _at_step(prior, prior.step, prior)
    for run in np.flatnonzero(has_prior & (first <= stamp.last))[:1]:
        raise ValueError(
            f"y starts at {rows.describe(starts[run])}, but prior has seen that time already; "
            "expected only later rows."
        )
    if model._is_timed and place.at_last_row is not None:
        lengths = np.where(has_prior, _in_model_time(model, data, first, stamp.last), 0)
        moved = _over_intervals(carry, model, place, lengths)
        return Resumed(_at_step(moved, prior.step, prior))
    if model._is_timed:
        for run in np.flatnonzero(has_prior & (first != stamp.time))[:1]:
            raise ValueError(
                f"y starts at {rows.describe(starts[run])}, but prior has been predicted to "
                "another time. A model with C, an intensity as R, or PerStep motion needs each "
                "interval beforehand, so pass its data in one call, or on regular steps."
            )
        return Resumed(here)
    if rows.by_row or rows.steps is None:
        return Resumed(here)
    lattice, missing = _steps_between(rows, stamp, has_prior)
    if not missing.any():
        return Resumed(here, lattice=lattice)
    on_lattice = dataclasses.replace(rows, lattice=lattice)
    moved = _over_missing_rows(carry, model, here, on_lattice, stamp.last, missing)
    step = prior.step + (missing[0] if rows.single else missing).astype(np.int32)
    return Resumed(_at_step(moved, step, prior), lattice=lattice)


def resume(carry: Carry, model: StateSpace, data: Panel, prior: Any) -> Resumed:
    """The `prior` for each run of `data`, by id, at the time of that run's first row."""
    rows, has_prior, absent = data._rows, np.ones(len(data), bool), None
    lattice = None
    if (stamp := stamp_of(prior)) is None:
        return Resumed(prior)
    if stamp.ids and rows.ids:
        prior, has_prior, absent = _by_id(prior, rows.ids)
    elif (count_runs(prior) is None) != rows.single or len(data) != (count_runs(prior) or 1):
        return Resumed(prior)  # one belief for all runs, or a mistake that the verb will name
    if stamp.last is not None and has_prior.any():
        stepped = prior._place.stepped
        prior, _, lattice = _to_first_rows(carry, model, data, prior, has_prior)
        prior = _spoiled(prior, stepped) if is_traced(stepped) else prior
    if not has_prior.all():
        step = prior.step * has_prior.astype(np.int32)
        started = either_belief(has_prior, prior, _own_start(model, len(data), prior.mean))
        prior = _at_step(started, step, prior)
    return Resumed(prior, absent, lattice)


def without_place(prior: Belief, model: StateSpace | None) -> Any:
    """`prior` as a verb's program takes it: with no more of its place than a step that f needs."""
    if not hasattr(prior, "_place"):
        return prior
    step, bare = prior.step, amend(prior, _place=None)
    bare = once_determined(bare) if type(bare) is Gaussian else bare
    if step is None or _has_own_step(prior) or model is None or not model._reads_the_step:
        return bare
    return _at_step(bare, step if is_traced(step) else np.asarray(step, np.int32), bare)


def later_steps(model: StateSpace, prior: Any, lengths: np.ndarray) -> tuple[Any, Any]:
    """The prior, and the marked rows of `model` for runs of these `lengths` that go on from it.

    There are no such rows if the model's steps are plainly those of this piece.
    """
    length, step, longest = extent(model, "steps"), getattr(prior, "step", None), int(lengths.max())
    if length is None or step is None or length == longest:
        return prior, None
    earlier = prior._place and prior._place.model_steps
    if not is_traced(earlier) and earlier == _BY_LABEL:
        raise ValueError(
            "prior comes from data that met the model's steps by their labels, but y has none; "
            "give it the same kind of index."
        )
    if is_traced(step):
        prior = _spoiled(prior, step + lengths > length)
        return prior, marked(step[..., None] + jnp.arange(longest), step.ndim > 0, True)
    step = np.asarray(step)
    needed = int((step + lengths).max())
    if not step.any() or (length < needed and length != earlier):
        return prior, None
    if length < needed or length not in (needed, earlier):
        raise ValueError(
            f"The model has {length} steps, and prior has taken {step.max()}; expected those of "
            f"this piece alone, {longest}, or those from the very start, {needed}."
        )
    step = step.flat[0] if (step == step.flat[0]).all() else step
    rows = np.minimum(step[..., None] + np.arange(longest), length - 1).astype(np.int32)
    return prior, marked(rows, rows.ndim > 1, True)


def with_step(
    belief: Any, model: StateSpace, prior: Belief | None, steps: AnyArray, by_label: bool
) -> Any:
    """A result's `next`, which follows a `prior` by so many `steps`.

    The step is in the pytree only where it matters, so that any belief can start a `lax.scan`.
    """
    belief = once_determined(belief) if type(belief) is Gaussian else belief
    before, length = getattr(prior, "step", None), extent(model, "steps") or 0
    step = belief.step if _has_own_step(belief) else steps + (0 if before is None else before)
    old = getattr(prior, "_place", None)
    goes_on = length > 0 and not is_traced(step) and length > np.max(to_host(step))
    length = _BY_LABEL if by_label else length
    if _has_own_step(belief):
        kept = old and old.model_steps is not None
        return amend(belief, _place=Place(None, np.int32(length))) if goes_on or kept else belief
    if not (old or goes_on or model._reads_the_step):
        return with_notes(belief, step=step)
    step = jnp.broadcast_to(step, belief.mean.shape[:-1]) if is_traced(step) else step
    step = step if is_traced(step) else np.full(belief.mean.shape[:-1], step, np.int32)
    model_steps = np.int32(length) if goes_on else old and old.model_steps
    return amend(belief, _place=Place(step, model_steps))


def _following_times(model: StateSpace, data: Arranged) -> np.ndarray | None:
    """The time of the step after each run's last; None if the data give no step."""
    rows = data.data._rows
    if (model._is_timed or rows.lattice is None) and (rows.lengths == 1).all():
        return None
    if not model._is_timed:
        return rows.later(rows.last, np.ones(len(rows.last), int))
    return dataclasses.replace(rows, lattice=None, steps=None).later(rows.last, 1 + 0 * rows.last)


def _at_last_row(
    belief: Belief, model: StateSpace, data: Arranged, again: Callable[[Arranged], Any]
) -> Place:
    """What a timed model keeps until it knows its next interval.

    `adapt` predicts with the noise from before a reading, so it keeps the last reading for later.
    """
    panel, last = data.data, data.data._rows.last
    place = Place(at_last_row=belief, held_input=None if panel._u is None else panel._u[last])
    if not isinstance(belief, AdaptiveState) or extent(model, "steps") is not None:
        return place
    xp, y = visible(panel._y)
    seen = np.ones(y.shape, bool) if panel._mask is None else panel._mask
    earlier = ~np.isin(np.arange(len(y)), last)[:, None]
    before = again(dataclasses.replace(data, data=amend(panel, _mask=seen & earlier)))
    return amend(place, at_last_row=before, held_reading=xp.where(seen[last], y[last], np.nan))


def with_stamp(
    belief: Belief,
    carry: Carry,
    model: StateSpace,
    data: Arranged,
    resumed: Resumed,
    again: Callable[[Arranged], Any],
) -> Any:
    """The `next` of a call on a table's `data`, with its step, its ids and its times.

    `again` gives the `next` of the same call on other data.
    """
    rows, place = data.data._rows, Place()
    if data.open_end:
        place = _at_last_row(belief, model, data, again)
        usual = dataclasses.replace(data, open_end=False).intervals[rows.last]
        belief = _over_intervals(carry, model, place, usual)
    lengths = rows.lengths[0] if rows.single else rows.lengths
    by_label = (index := steps_in(model._notes.labels)) is not None and not is_default(index)
    belief = with_step(belief, model, resumed.prior, lengths.astype(np.int32), by_label)
    if rows.origin is None:
        return belief
    ids = rows.ids and tuple(map(plain_id, rows.ids))
    stamp = Stamp(ids, columns=tuple(map(plain_id, rows.origin.columns.get("y", ()))))
    if rows.clock:
        stamp = dataclasses.replace(
            stamp,
            last=rows.times[rows.last],
            time=_following_times(model, data),
            kind=kind_of_times(rows.times, rows.clock),
            lattice=rows.lattice or resumed.lattice,
            timed=model._is_timed,
            unit=model._time_unit,
        )
    shape = () if rows.single else rows.lengths.shape
    place = amend(
        place,
        step=None if _has_own_step(belief) else belief.step + np.zeros(shape, np.int32),
        model_steps=belief._place and belief._place.model_steps,
        absent=resumed.absent,
        stepped=np.zeros(shape, bool),
        stamp=stamp,
    )
    return amend(belief, _place=place)
