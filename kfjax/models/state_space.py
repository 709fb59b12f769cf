"""The base of every kind of model, with the questions that each kind answers for itself."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from kfjax.core.records import Record, with_notes
from kfjax.core.text import state_names
from kfjax.core.types import PyTree
from kfjax.data.axes import core_shape, extent
from kfjax.data.diagonals import Diagonal, size_of
from kfjax.data.ids import ids_of
from kfjax.data.labels import align_fields
from kfjax.data.types import FieldLike
from kfjax.models.defaults import started_proper
from kfjax.models.names import (
    Names,
    after_changes,
    distinct,
    names_of,
    shown_names,
    with_ids,
    with_names,
)
from kfjax.models.spaces import VECTORS, Space


class StateSpace(Record):
    """What every kind of model has. A new kind subclasses it, and overrides what differs.

    Code outside `models` asks these members, and never for a model's class. The defaults read
    the fields by their usual names, and a field that a kind lacks counts as absent.
    """

    # How it takes a step. At most one of these is True.
    _is_linear = False  # by matrices, so that Kalman's equations are exact
    _has_f_and_h = False  # by functions, which are linearised or applied to a sample
    _switches = False  # by one of its `_modes`, which a Markov chain picks
    _is_continuous = False  # it has no steps, and is followed along a grid of times

    _open_ended = False  # its steps may run on past those of y, as regressors do for a forecast
    _learnable = tuple[str, ...]()  # the fields that `learn=` may name
    _learnable_by_em = tuple[str, ...]()
    _advice = ""  # what to tell a user who gives it to a {verb} that cannot take it

    def replace(self, **changes: FieldLike | Callable | str | None) -> Self:
        """A copy with some fields changed, read and checked like a new model.

        States that start stationary stay so under a new F, G or Q, unless P0 is given too.

        Examples:
            >>> kf.models.motion().replace(R=2.0).R.tolist()
            [[2.0]]
        """
        fields = self.__dataclass_fields__
        if unknown := [name for name in changes if name not in fields or not fields[name].init]:
            settable = [name for name, field in fields.items() if field.init]
            raise ValueError(
                f"{type(self).__name__} has no field {unknown[0]!r}; "
                f"expected one of {', '.join(settable)}."
            )
        if (quick := self._quickly_replaced(changes)) is not None:
            return quick
        if changes.keys() & {"m0", "P0"}:  # a start that the data made diffuse gives way to them
            self = started_proper(self)
        labels = {} if "models" in changes else dict(self._notes.labels)
        unchanged = {name: field for name, field in vars(self).items() if name not in changes}
        ids = ids_of(self) if ids_of(self) and extent(unchanged, "runs") else ()
        labels.pop("runs", None)
        labels |= {"runs": ids} if ids else {}
        compact = {k: field for k, field in vars(self).items() if isinstance(field, Diagonal)}
        model = dataclasses.replace(self, **compact | align_fields(changes, labels))
        model = self._handed_on(model, changes)
        kept = {name: zeros for name, zeros in self._notes.nonzero.items() if name not in changes}
        names = names_of(self) if model.state_size == self.state_size else None
        model = with_notes(
            model,
            names=after_changes(names, changes),
            labels={**model._notes.labels, **labels},
            nonzero={**model._notes.nonzero, **kept},
        )
        ids = labels.get("runs", ids_of(self))
        if not len(ids):
            return model
        return with_ids(model, ids if len(ids) == extent(model, "runs") else ())

    def _quickly_replaced(self, changes: dict[str, Any]) -> Self | None:
        """The result of `replace` if this kind has a short cut for these changes; else None."""
        return None

    def _handed_on(self, copy: Self, changes: dict[str, Any]) -> Self:
        """The `copy` that `replace` made, with whatever its constructor could not be told."""
        return copy

    def named(self, *names: str) -> Self:
        """A copy whose states have these names, in its results' tables, summaries and plots.

        Examples:
            >>> kf.models.motion().named("height", "climb").state_names
            ('height', 'climb')
        """
        if not all(isinstance(name, str) for name in names) or distinct(names) != names:
            raise ValueError(f"names are {names}; expected a different string for each state.")
        states = tuple(state_names(names, self.state_size))
        earlier = names_of(self) or Names(())
        return with_names(self, dataclasses.replace(earlier, states=states, chosen=True))

    @property
    def state_names(self) -> tuple[str, ...]:
        """A name for each state; x0, x1, ... unless it has another."""
        return tuple(state_names(shown_names(self, None), self.state_size))

    @property
    def state_size(self) -> int:
        """n, the number of states."""
        return core_shape(vars(self)["m0"])[-1]

    @property
    def observation_size(self) -> int:
        """m, the number of components of y."""
        return shape_of(vars(self)["R"])[-1]

    @property
    def input_size(self) -> int:
        """p, the number of components of u; 0 if the model takes none."""
        fields = [vars(self).get(name) for name in ("B", "D")]
        return max((shape_of(field)[-1] for field in fields if field is not None), default=0)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the fields."""
        return jax.dtypes.canonicalize_dtype(jax.tree.leaves(vars(self)["m0"])[0].dtype)

    @property
    def _state_space(self) -> Space:
        return VECTORS

    @property
    def _reading_space(self) -> Space:
        return VECTORS

    @property
    def _modes(self) -> tuple["StateSpace", ...]:
        """The models between which it switches; otherwise itself alone."""
        return (self,)

    @property
    def _representative(self) -> "StateSpace":
        """The mode that data are read against."""
        return self

    @property
    def _is_timed(self) -> bool:
        """Whether the model takes the length of each step from the times of its data."""
        return False

    @property
    def _time_unit(self) -> str | None:
        """The unit of time of a timed model's numbers, if that is known."""
        return vars(self).get("unit")

    @property
    def _averages_readings(self) -> bool:
        """Whether R is an intensity, so that each reading is the mean over its interval."""
        return vars(self).get("R_is") == "intensity"

    @property
    def _has_transition_matrix(self) -> bool:
        """Whether the model is linear, with an F that does not wait for the data's intervals."""
        return self._is_linear and not self._is_timed

    @property
    def _has_correlated_noise(self) -> bool:
        """Whether a C ties the process noise to the sensor noise."""
        return vars(self).get("C") is not None

    @property
    def _diffuse(self) -> bool | tuple[bool, ...]:
        """True or False for all states, or a flag for each: nothing is known of it at the start."""
        return vars(self).get("diffuse", False)

    @property
    def _reads_the_step(self) -> bool:
        """Whether one of its functions has the argument t."""
        return False

    @property
    def _params(self) -> PyTree:
        """What its functions get as `params`; None if they get none."""
        return vars(self).get("params")


def shape_of(field: Any) -> tuple[int, ...]:
    """The shape of a field at one step, also if it is a function of time."""
    if isinstance(field, Diagonal):
        return (size_of(field),) * 2
    return field.shape if callable(field) else core_shape(field)
