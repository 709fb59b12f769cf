"""Reading the `params` of `fit_parameters`, and the markers that keep one valid."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, static
from kfjax.data.arrays import ArrayLike, read_array
from kfjax.data.fields import check_covariance, check_finite
from kfjax.data.patterns import check_definite, lower_entries
from kfjax.learning.constraints import (
    BetweenLimits,
    StablePolynomial,
    partial_autocorrelations,
    simplex,
)
from kfjax.learning.structures import (
    Exponential,
    Free,
    Pattern,
    Structure,
)
from kfjax.models.switching import read_probabilities


class Positive(Record):
    """Marks a parameter of `fit_parameters` as positive; it is fitted as ``start · exp(θ)``.

    Attributes:
        start: The starting value, of any shape.

    Examples:
        >>> params = {"q": kf.Positive(1000.0), "r": kf.Positive(1000.0)}
        >>> build = lambda p: kf.models.local_level(Q=p["q"], R=p["r"])
        >>> round(float(kf.fit_parameters(build, params, kf.datasets.nile().volume).params["q"]))
        1469
    """

    start: Float[Array, "..."]

    def __init__(self, start: ArrayLike) -> None:
        array = vars(self)["start"] = read_array("Positive", start)
        check_finite("Positive", array)
        if not is_traced(array) and not (np.asarray(array) > 0).all():
            raise ValueError(f"Positive starts at {np.min(array)}; expected values above 0.")


class Covariance(Record):
    """Marks a parameter of `fit_parameters` as a full covariance; it stays ``L Lᵀ``.

    Attributes:
        start: The starting matrix, positive definite.

    Examples:
        >>> params = {"Q": kf.Covariance(np.eye(2)), "R": kf.Positive(1.0)}
    """

    start: Float[Array, "n n"]

    def __init__(self, start: ArrayLike) -> None:
        array = vars(self)["start"] = read_array("Covariance", start)
        if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
            raise ValueError(f"Covariance has shape {array.shape}; expected a square matrix.")
        check_finite("Covariance", array)
        if not is_traced(array):
            check_covariance("Covariance", array)
        check_definite("Covariance", array, "Add a little to its diagonal.")


class Between(Record):
    """Marks a parameter of `fit_parameters` as lying strictly between two limits.

    Attributes:
        start: The starting value, of any shape.
        low: The lower limit, a number.
        high: The upper limit.

    Examples:
        >>> params = {"damping": kf.Between(0.9, 0, 1), "period": kf.Between(20.0, 6, 48)}
    """

    start: Float[Array, "..."]
    low: float = static()
    high: float = static()

    def __init__(self, start: ArrayLike, low: float, high: float) -> None:
        array, low, high = read_array("Between", start), float(low), float(high)
        inside = is_traced(array) or (low < np.min(array) and np.max(array) < high)
        if not (inside and 0 < high - low < np.inf):
            raise ValueError(
                f"Between has the start {array} and the limits {low} and {high}; expected "
                "low < start < high, all finite. For one limit at 0 use kf.Positive."
            )
        vars(self).update(start=array, low=low, high=high)


def _read_polynomial(name: str, start: Any, sign: int) -> Any:
    array = read_array(name, start)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; expected a vector of coefficients.")
    with np.errstate(all="ignore"):
        if (
            not is_traced(array)
            and not (abs(partial_autocorrelations(sign * np.ravel(array))) < 1).all()
        ):
            raise ValueError(f"{name} starts at {array}, which is not {name.lower()}; try zeros.")
    return array


class Stationary(Record):
    """Marks the coefficients of an autoregression, which `fit_parameters` then keeps stationary.

    They are fitted through their partial autocorrelations.

    Attributes:
        start: The starting coefficients, ``(p,)``.

    References:
        Jones, Maximum likelihood fitting of ARMA models to time series with missing observations
        (1980).

    Examples:
        >>> params = {"ar": kf.Stationary([0.0, 0.0]), "Q": kf.Positive(1.0)}
    """

    start: Float[Array, " p"]

    def __init__(self, start: ArrayLike) -> None:
        vars(self)["start"] = _read_polynomial("Stationary", start, 1)


class Invertible(Record):
    """Marks the coefficients of a moving average, which `fit_parameters` then keeps invertible.

    Attributes:
        start: The starting coefficients, ``(q,)``.

    Examples:
        >>> params = {"ma": kf.Invertible([0.0]), "Q": kf.Positive(1.0)}
    """

    start: Float[Array, " q"]

    def __init__(self, start: ArrayLike) -> None:
        vars(self)["start"] = _read_polynomial("Invertible", start, -1)


class Probabilities(Record):
    """Marks chances whose last axis sums to one, for `fit_parameters`. A chance of zero stays so.

    Attributes:
        start: The starting vector, or a transition matrix.

    Examples:
        >>> params = {"transition": kf.Probabilities([[0.9, 0.1], [0.2, 0.8]])}
    """

    start: Float[Array, "*rows modes"]

    def __init__(self, start: ArrayLike) -> None:
        array = vars(self)["start"] = read_array("Probabilities", start)
        read_probabilities("Probabilities", array, array.shape or (1,), None)


def is_marker(node: Any) -> bool:
    """Whether `node` is one of the above."""
    return isinstance(node, (Between, Covariance, Invertible, Positive, Probabilities, Stationary))


def _structure(leaf: Any) -> Structure:
    if isinstance(leaf, Positive):
        return Exponential(leaf.start)
    if isinstance(leaf, Between):
        return BetweenLimits(leaf.start, leaf.low, leaf.high)
    if isinstance(leaf, Stationary | Invertible):
        return StablePolynomial(leaf.start, 1 if isinstance(leaf, Stationary) else -1)
    if isinstance(leaf, Probabilities):
        return simplex("Probabilities", leaf.start)
    if isinstance(leaf, Covariance):
        return Pattern(leaf.start, lower_entries(np.ones(leaf.start.shape)), True)
    start = read_array("params", leaf)
    check_finite("params", start)
    return Free(start, tuple(range(start.size)))


def read_parameters(params: Any) -> Any:
    """The pytree with a structure for each parameter."""
    if not jax.tree.leaves(params):
        raise ValueError("params is empty; expected a pytree of starting values.")
    return jax.tree.map(_structure, params, is_leaf=is_marker)
