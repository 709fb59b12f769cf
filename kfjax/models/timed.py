"""The linear model that takes the length of each step from its data."""

from collections.abc import Sequence
from typing import Any, Literal

from kfjax.core.records import fields_of, static
from kfjax.data.arrays import read_choice
from kfjax.data.panels.clock import read_unit
from kfjax.data.types import FieldLike
from kfjax.models.linear import read_linear_model
from kfjax.models.state_space import StateSpace


def check_noise_of_samples(model: Any, R_is: object) -> None:
    """Raise unless `R_is` is a meaning that the model's noise can have."""
    if read_choice("R_is", R_is, ("variance", "intensity")) == "variance" and model.C is not None:
        raise ValueError(
            "C has no meaning for readings at an instant, whose noise cannot be correlated with "
            "white noise; leave it out, or pass R_is='intensity'."
        )


class TimedModel(StateSpace, kw_only=True):
    """A continuous model that is read at the times of whatever data it meets.

    It comes from ``kf.discretize(continuous, R_is=...)``, or from a kinematic model with
    ``dt=None``, and its data from `from_frame`. It has the fields of a `ContinuousModel`, so Q is
    an intensity. For steps of a known length, as in a live loop, pass it to `discretize`.

    Attributes:
        R_is: "variance" or "intensity", as in `discretize`.
        unit: The unit of time of its numbers. `fit` and `tune` note that of their data, and data in
            another unit are then converted.

    Examples:
        >>> model = kf.models.constant_velocity(dt=None, Q=3.0)
        >>> np.round(kf.discretize(model, 2.0).Q, 6).tolist()
        [[8.0, 6.0], [6.0, 6.0]]
    """

    A: FieldLike
    H: FieldLike
    Q: FieldLike
    R: FieldLike
    P0: FieldLike | None = None
    m0: FieldLike | None = None
    G: FieldLike | None = None
    B: FieldLike | None = None
    D: FieldLike | None = None
    b: FieldLike | None = None
    d: FieldLike | None = None
    C: FieldLike | None = None
    diffuse: bool | Sequence[bool] = static(default=False)
    R_is: Literal["variance", "intensity"] = static()
    unit: str | None = static(default=None)

    _is_linear = _is_timed = True
    _learnable = ("A", "G", "H", "B", "D", "b", "d", "Q", "R", "C", "m0", "P0")
    _learnable_by_em = ("Q", "R", "m0", "P0", "H")
    _advice = "With no table to take its intervals from, give them to kf.discretize."

    def __post_init__(self) -> None:
        check_noise_of_samples(self, self.R_is)
        read_linear_model(self, fields_of(self))
        vars(self)["unit"] = read_unit(self.unit)
