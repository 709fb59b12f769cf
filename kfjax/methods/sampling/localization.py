"""Letting each state of an ensemble see only the sensors near it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import devices
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import tuning
from kfjax.core.pickling import pickled_by_name
from kfjax.data import limits
from kfjax.data.arrays import ArrayLike, read_array
from kfjax.data.fields import check_finite
from kfjax.methods.sampling.analysis import Analysis, Readings, one_by_one


def _read_concrete(name: str, value: object) -> np.ndarray:
    if is_traced(value):
        raise ValueError(f"{name} is traced; it sets array shapes, so pass plain numbers.")
    return np.array(read_array(name, value), float)


def _read_places(name: str, places: object) -> np.ndarray | None:
    if places is None:
        return None
    array = _read_concrete(name, places)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; expected a number or a row for each.")
    check_finite(name, array)
    return array.reshape(len(array), -1)


@pickled_by_name
@dataclasses.dataclass(frozen=True, eq=False)
class Localization:
    """How far a reading reaches in `ensemble_filter`, and where the states and sensors are.

    Each state is updated by itself, from the sensors nearer than `radius`. A sensor's precision is
    scaled by Gaspari and Cohn's bell, which is 1 at no distance, 0.21 at half the radius, and 0
    from the radius on.

    Attributes:
        radius: The distance from which a sensor has no effect.
        states: The place of each state, ``(n,)`` or ``(n, dimensions)``; 0, 1, 2, ... by default.
        sensors: The place of each sensor. With as many sensors as states, it may be left out if
            sensor i is where state i is.
        period: For a ring or a torus, the distance after which places repeat: one number, or one
            for each dimension, with infinity for those that do not.

    Examples:
        >>> ring = kf.Localization(14.5, sensors=range(0, 40, 2), period=40)
        >>> ring.radius
        14.5
    """

    radius: float
    _: dataclasses.KW_ONLY
    states: ArrayLike | None = None
    sensors: ArrayLike | None = None
    period: ArrayLike | None = None

    def __post_init__(self) -> None:
        radius = _read_concrete("radius", self.radius)
        if radius.ndim or not radius > 0:
            raise ValueError(f"radius is {self.radius!r}; expected one distance above 0.")
        period = _read_concrete("period", np.inf if self.period is None else self.period)
        if period.ndim > 1 or not (period > 0).all():
            raise ValueError(f"period is {self.period!r}; expected distances above 0.")
        places = {name: _read_places(name, getattr(self, name)) for name in ("states", "sensors")}
        vars(self).update(places, radius=float(radius), period=period)


class Neighbours(NamedTuple):
    """The sensors that each state sees, ``(most, n)``, and their weights; 0 fills the rest."""

    sensors: Any
    weights: Any


def bell(distance: np.ndarray) -> np.ndarray:
    """Gaspari and Cohn's (1999) fifth-order function, of distances as a share of the radius."""
    z = 2 * np.minimum(distance, 1)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1))
    return np.where(z <= 1, near, far)


def _places(localization: Any, n: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the states and of the sensors, and the period of each dimension."""
    states = (
        np.arange(n, dtype=float)[:, None] if localization.states is None else localization.states
    )
    if localization.sensors is None and m != n:
        raise ValueError(
            f"localization has no sensors=; expected the places of the model's {m} sensors, since "
            f"they are not one for each of its {n} states."
        )
    sensors = states if localization.sensors is None else localization.sensors
    dimensions = states.shape[1]
    for name, array, shapes in (
        ("states", states, [(n, dimensions)]),
        ("sensors", sensors, [(m, dimensions)]),
        ("period", localization.period, [(dimensions,), ()]),
    ):
        if array.shape not in shapes:
            raise ValueError(
                f"localization's {name} has shape {array.shape}; expected {shapes[0]}."
            )
    return states, sensors, np.broadcast_to(localization.period, dimensions)


def find_neighbours(localization: object, n: int, m: int) -> Neighbours:
    """The sensors near each of n states, found by a tree, with no table of all distances."""
    from scipy.spatial import KDTree  # which would add a fifth to the time of importing kfjax

    if not isinstance(localization, Localization):
        raise ValueError(
            f"localization is {localization!r:.60}; expected kf.Localization(radius, ...)."
        )
    states, sensors, period = _places(localization, n, m)
    box = np.where(np.isinf(period), 0, period)
    length = np.where(box > 0, box, 1)  # a tiny negative place has the period itself as remainder
    states, sensors = (np.where(box > 0, a % length % length, a) for a in (states, sensors))
    tree = KDTree(sensors, boxsize=box)
    most = max(1, int(tree.query_ball_point(states, localization.radius, return_length=True).max()))
    limits.check_memory("localization", 4 * n * most, states.dtype, "Use a smaller radius.")
    distances, nearest = tree.query(
        states, range(1, most + 1), distance_upper_bound=localization.radius
    )
    # Taken in the same order, sensors leave neighbouring states with nearly the same transform.
    order = np.argsort(nearest, 1)
    distances, nearest = (np.take_along_axis(a, order, 1).T for a in (distances, nearest))
    weights = bell(np.where(nearest < m, np.nan_to_num(distances) / localization.radius, 1))
    return Neighbours(np.minimum(nearest, m - 1).astype(np.int32), weights)


def analyse_locally(X: Array, readings: Readings, neighbours: Neighbours) -> Analysis:
    """The update of each state from its own sensors, with states in lanes. It has no density."""
    (states, size), most = X.shape, len(neighbours.sensors)
    on_cpu, per_state = devices.target().is_host, size * min(size, most + 1)
    fitting = max(8, (tuning.LOCAL_BLOCK if on_cpu else tuning.SAMPLES_TOGETHER) // per_state)
    count = -(-states // fitting)
    lanes = -(-states // count)

    def in_blocks(columns: Array) -> Array:
        padded = jnp.pad(columns, [(0, 0), (0, count * lanes - states)])
        return padded.reshape(len(columns), count, lanes).swapaxes(0, 1)

    def of_block(block: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        deviations, sensors, weights = block
        Y, variances, innovations = (rows[sensors].swapaxes(1, 2) for rows in readings)
        scale = jnp.sqrt(weights.astype(X.dtype))[:, None]
        analysis = one_by_one(deviations[None], Readings(Y * scale, variances, innovations * scale))
        return analysis.corrections[0].T, analysis.X[0].T, analysis.sound

    corrections, X, sound = lax.map(of_block, tuple(map(in_blocks, (X.T, *neighbours))))
    corrections, X = (a.reshape(count * lanes, -1)[:states] for a in (corrections, X))
    return Analysis(corrections, X, jnp.zeros((), X.dtype), sound.all())
