"""Reading the `params` of `fit_parameters`, and the markers that keep one valid."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from kfjax.inputs.arrays import ArrayLike, is_traced, read_array
from kfjax.inputs.fields import check_covariance, check_finite
from kfjax.inputs.records import Record
from kfjax.learning.structures import (
    Exponential,
    Free,
    Pattern,
    Structure,
    check_definite,
    lower_entries,
)


class Positive(Record):
    """Marks a parameter of `fit_parameters` as positive; it is fitted as ``start · exp(θ)``.

    Attributes:
        start: The starting value, of any shape.

    Example:
        >>> params = {"q": kf.Positive(1000.0), "r": kf.Positive(1000.0)}
        >>> build = lambda p: kf.models.local_level(Q=p["q"], R=p["r"])
        >>> round(float(kf.fit_parameters(build, params, kf.datasets.nile().volume).params["q"]))
        1469
    """

    start: Float[Array, "..."]

    def __init__(self, start: ArrayLike) -> None:
        array = vars(self)["start"] = read_array("Positive", start) * 1.0
        check_finite("Positive", array)
        if not is_traced(array) and not (np.asarray(array) > 0).all():
            raise ValueError(f"Positive starts at {np.min(array)}; expected values above 0.")


class Covariance(Record):
    """Marks a parameter of `fit_parameters` as a full covariance; it stays ``L Lᵀ``.

    Attributes:
        start: The starting matrix, positive definite.

    Example:
        >>> params = {"Q": kf.Covariance(np.eye(2)), "R": kf.Positive(1.0)}
    """

    start: Float[Array, "n n"]

    def __init__(self, start: ArrayLike) -> None:
        array = vars(self)["start"] = read_array("Covariance", start) * 1.0
        if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
            raise ValueError(f"Covariance has shape {array.shape}; expected a square matrix.")
        check_finite("Covariance", array)
        if not is_traced(array):
            check_covariance("Covariance", array)
        check_definite("Covariance", array, "Add a little to its diagonal.")


def _structure(leaf: Any) -> Structure:
    if isinstance(leaf, Positive):
        return Exponential(leaf.start)
    if isinstance(leaf, Covariance):
        return Pattern(leaf.start, lower_entries(np.ones(leaf.start.shape)), True)
    start = read_array("params", leaf)
    check_finite("params", start)
    return Free(start * 1.0, tuple(range(start.size)))


def read_parameters(params: Any) -> Any:
    """The pytree with a structure for each parameter."""
    if not jax.tree.leaves(params):
        raise ValueError("params is empty; expected a pytree of starting values.")
    return jax.tree.map(_structure, params, is_leaf=lambda a: isinstance(a, Positive | Covariance))
