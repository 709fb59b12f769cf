"""Reading the `params` of `fit_parameters`: the markers that keep one valid, and networks.

A network is a module of Equinox or Flax NNX. Neither library is imported here.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath
from jaxtyping import Float

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, static
from kfjax.core.types import PyTree
from kfjax.data.arrays import ArrayLike, read_array
from kfjax.data.fields import check_covariance, check_finite
from kfjax.data.patterns import check_definite, lower_entries
from kfjax.learning.structures import (
    BetweenLimits,
    Exponential,
    Family,
    Free,
    Pattern,
    StablePolynomial,
    partial_autocorrelations,
    simplex,
)
from kfjax.models.switching import read_probabilities

Rebuild = Callable[[Any], Any]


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


def _read_polynomial(name: str, start: ArrayLike, sign: int) -> Any:
    array = read_array(name, start)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; expected a vector of coefficients.")
    with np.errstate(all="ignore"):
        partials = 0 if is_traced(array) else partial_autocorrelations(sign * np.ravel(array))
    if not np.all(abs(partials) < 1):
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


def is_marker(node: object) -> bool:
    return isinstance(node, (Between, Covariance, Invertible, Positive, Probabilities, Stationary))


def _structure(leaf: object) -> Family:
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


def read_parameters(params: PyTree) -> Any:
    if not jax.tree.leaves(params):
        raise ValueError("params is empty; expected a pytree of starting values.")
    return jax.tree.map(_structure, params, is_leaf=is_marker)


def _name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_weight(leaf: object) -> bool:
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return floating or is_marker(leaf)


def _is_layer(node: object) -> bool:
    return type(node).__module__.startswith("equinox.nn")


def _is_of_equinox(node: object) -> bool:
    """A module with no layer, and nothing but numbers, is a pytree like any other."""
    if not isinstance(node, getattr(sys.modules.get("equinox"), "Module", ())):
        return False
    leaves = jax.tree.leaves(node, is_leaf=lambda a: _is_layer(a) or is_marker(a))
    return not all(_is_weight(a) or type(a) in (float, int) for a in leaves)


def _is_of_flax(node: object) -> bool:
    return isinstance(node, getattr(sys.modules.get("flax.nnx"), "Module", ()))


def _split_pytree(tree: PyTree) -> tuple[dict[str, Any], Rebuild]:
    """A module's arrays of floats by name. All else, Python's floats too, is a setting."""
    named, outline = jax.tree.flatten_with_path(tree, is_leaf=is_marker)
    leaves = {_name(path): leaf for path, leaf in named}
    weights = {name: leaf for name, leaf in leaves.items() if _is_weight(leaf)}
    return weights, lambda values: jax.tree.unflatten(outline, (leaves | values).values())


def _split_flax(module: object) -> tuple[dict[str, Any], Rebuild]:
    """Each `Param` by name. Modules that are rebuilt share no variable with the user's."""
    nnx = sys.modules["flax.nnx"]
    graph, params, rest = nnx.split(module, nnx.Param, ...)
    weights, rebuild = _split_pytree(params)
    names = {name.removesuffix(".value"): name for name in weights}

    def merge(values: dict[str, Any]) -> Any:
        learned = rebuild({names[name]: value for name, value in values.items()})
        return nnx.merge(graph, learned, jax.tree.map(lambda a: a, rest))

    return {short: weights[name] for short, name in names.items()}, merge


def _split(node: object) -> tuple[Any, Rebuild]:
    if _is_of_flax(node):
        return _split_flax(node)
    return _split_pytree(node) if _is_of_equinox(node) else (node, lambda value: value)


def split_networks(params: PyTree) -> tuple[Any, Rebuild]:
    """`params` with a dict of its weights for each network, and the function that undoes that."""
    outline: Any
    nodes, outline = jax.tree.flatten(
        params, is_leaf=lambda a: is_marker(a) or _is_of_flax(a) or _is_of_equinox(a)
    )
    pieces = list(map(_split, nodes))

    def rebuild(values: PyTree) -> Any:
        pairs = zip(pieces, outline.flatten_up_to(values), strict=True)
        return outline.unflatten(undo(value) for (_, undo), value in pairs)

    return outline.unflatten(weights for weights, _ in pieces), rebuild


def numbers_of(params: PyTree) -> Any:
    """All that is learned in `params`."""
    return split_networks(params)[0]


def with_numbers(params: PyTree, values: PyTree) -> Any:
    """`params`, with the saved `values` of others like them."""
    numbers, rebuild = split_networks(params)
    shapes = [
        {_name(path): jnp.shape(a.start if is_marker(a) else a) for path, a in leaves}
        for leaves in (jax.tree.leaves_with_path(tree, is_marker) for tree in (numbers, values))
    ]
    for name in sorted(shapes[0].keys() | shapes[1].keys()):
        here, saved = (tree.get(name) for tree in shapes)
        # Separate fits have an axis of runs in front.
        if here is None or saved is None or here not in (saved, saved[1:]):
            raise ValueError(
                f"params has {'no' if here is None else f'the shape {here} for'} {name}, and the "
                f"file has {'none' if saved is None else saved}; expected networks built as they "
                "were for the fit."
            )
    return rebuild(values)
