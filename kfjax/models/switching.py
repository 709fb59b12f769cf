"""A model that jumps between modes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Notes, stored
from kfjax.data.arrays import read_array
from kfjax.data.axes import core_shape, extent, marks, value_of, with_marks_of
from kfjax.data.fields import place_field
from kfjax.data.labels import align_models
from kfjax.data.types import FieldLike
from kfjax.models.defaults import started_proper
from kfjax.models.linear import Model, require
from kfjax.models.names import names_of
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.spaces import Space, with_angles
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel


def read_probabilities(
    name: str, field: object, shape: tuple[int, ...], dtype: DTypeLike | None
) -> Any:
    """A field whose last axis sums to one, checked where it can be seen."""
    field = with_marks_of(field, read_array(name, value_of(field)))
    if core_shape(field) != shape:
        raise ValueError(
            f"{name} has shape {value_of(field).shape}; expected {shape}, for the modes."
        )
    if not is_traced(field):
        values = np.asarray(value_of(field), float)
        if not ((values >= 0).all() and (np.abs(values.sum(-1) - 1) < 1e-5).all()):
            where = " along each row" if len(shape) > 1 else ""
            raise ValueError(
                f"{name} has the sums {values.sum(-1)} and a least entry of {values.min()}; "
                f"expected chances from 0 up that sum to 1{where}."
            )
    return place_field(field, dtype)


class Switching(StateSpace):
    """A Markov chain of modes, each with its own model of the same states and sensors.

    The mode at step t gives y[t], and the dynamics on the way *into* step t; so x[0] has the prior
    of the first mode. `imm` estimates it, and `simulate`, `monte_carlo`, `log_likelihood` and the
    gradient fits take it too.

    Attributes:
        models: One for each mode, linear or not, with a proper prior and without C.
        transition: Entry [i, j] is the chance of going from mode i to mode j. By default modes
            never change. It may be `PerStep` or `PerRun`.
        probabilities: Of each mode at the first observation; equal by default.

    Examples:
        >>> quiet = kf.models.motion(Q=0.01)
        >>> truth = kf.Switching([quiet, quiet.replace(Q=9.0)], [[0.98, 0.02], [0.1, 0.9]])
        >>> kf.simulate(0, truth, 50)[0].shape
        (50, 2)
    """

    models: Sequence[Model | TimedModel | NonlinearModel]
    transition: FieldLike | None = None
    probabilities: FieldLike | None = None

    _switches = True
    _learnable = ("transition", "probabilities")
    _advice = "Estimate its states with kf.imm."

    def __post_init__(self) -> None:
        if not isinstance(self.models, list | tuple) or not self.models:
            raise ValueError(f"models is {self.models!r:.60}; expected a list, one for each mode.")
        models = tuple(map(started_proper, self.models))
        count = len(models)
        for model in models:
            require("Switching", model, Model, TimedModel, NonlinearModel, diffuse=False)
            if model._has_correlated_noise:
                raise ValueError(
                    "C ties v to a w of the next mode, so no mode can have it; leave it out."
                )
        sizes = [(mode.state_size, mode.observation_size, mode.input_size) for mode in models]
        if len({size[:2] for size in sizes}) > 1 or len({size[2] for size in sizes} - {0}) > 1:
            raise ValueError(
                f"models have {sizes} states, sensors and inputs; expected the same in each. "
                "Pad the smaller ones with states that do nothing."
            )
        if marks(self.probabilities)[1]:
            raise ValueError("probabilities is PerStep; they hold at step 0, so drop the marker.")
        defaults = {"transition": np.eye(count), "probabilities": np.full(count, 1 / count)}
        aligned, labels = align_models(models)
        vars(self)["models"] = tuple(aligned)
        for name, default in defaults.items():
            chances = default if getattr(self, name) is None else getattr(self, name)
            vars(self)[name] = read_probabilities(name, chances, default.shape, self.dtype)
        extent(self, "runs")
        extent(self, "steps")
        vars(self)["_notes"] = Notes(names_of(models[0]), labels)

    @property
    def _modes(self) -> tuple[StateSpace, ...]:
        return tuple(self.models)

    @property
    def _open_ended(self) -> bool:  # type: ignore[override]
        return any(mode._open_ended for mode in self.models)

    @property
    def _is_timed(self) -> bool:
        return any(mode._is_timed for mode in self.models)

    @property
    def _time_unit(self) -> str | None:
        return self.models[0]._time_unit

    @property
    def _averages_readings(self) -> bool:
        return any(mode._averages_readings for mode in self.models)

    @property
    def _reads_the_step(self) -> bool:
        return any(mode._reads_the_step for mode in self.models)

    @property
    def _representative(self) -> StateSpace:
        return max(self.models, key=lambda model: model.input_size)

    @property
    def state_size(self) -> int:
        return self._representative.state_size

    @property
    def observation_size(self) -> int:
        return self._representative.observation_size

    @property
    def input_size(self) -> int:
        return self._representative.input_size

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(model.dtype for model in self.models))

    @property
    def periodic_x(self) -> tuple[int, ...]:
        """The states that any mode takes for angles."""
        return self._state_space.angles

    @property
    def _state_space(self) -> Space:
        return with_angles(i for mode in self.models for i in mode._state_space.angles)


def chain_of(model: StateSpace, dtype: DTypeLike) -> tuple[Any, Any]:
    """The transition and the first probabilities; NaN where traced ones are no chances."""

    def checked(chances: Array) -> Array:
        chances = jnp.asarray(chances, dtype)
        total = chances.sum(-1, keepdims=True)
        return jnp.where((chances >= 0) & (jnp.abs(total - 1) < 1e-3), chances / total, jnp.nan)

    return jax.tree.map(checked, (stored(model, "transition"), stored(model, "probabilities")))
