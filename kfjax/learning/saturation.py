"""The last phase of a fit: a look back from where a transform has saturated.

There the loss is level in θ whatever it does in the parameter itself, so probing finds nothing to
gain. Each such coordinate, and then all together, is tried at distances from the transform's centre
that triple up to its own. For a bounded parameter, those are ever smaller gaps to its limit.
"""

from typing import NamedTuple

from jax import Array

from kfjax.data.arrays import namespace
from kfjax.learning.point import choose

_SATURATED, _NEAREST, _GROWTH = 4, 0.6, 3


class Retreat(NamedTuple):
    """The transforms, and the trials in progress."""

    centres: Array  # the θ at which each is steepest
    bounded: Array
    unknown: Array  # those that `build` may apply, which show only as a loss that is level
    chosen: Array  # the coordinates that have saturated
    turn: Array  # the one that is being tried; past the last, all together
    distance: Array


def _tried(retreat: Retreat) -> Array:
    numbers = namespace(retreat.centres).arange(len(retreat.centres))
    return retreat.chosen & ((numbers == retreat.turn) | (retreat.turn == len(numbers)))


def _next_turn(retreat: Retreat, after: Array) -> tuple[Retreat, Array]:
    xp, size = namespace(retreat.centres), len(retreat.centres)
    turns = xp.append(retreat.chosen, retreat.chosen.sum() > 1) & (xp.arange(size + 1) > after)
    nearest = 0 * retreat.distance + _NEAREST
    return retreat._replace(turn=turns.argmax(), distance=nearest), ~turns.any()


def begin(retreat: Retreat, theta: Array, level: Array) -> tuple[Retreat, Array]:
    """The first trial from θ, and whether there is none. Along `level` axes nothing curved."""
    far = namespace(theta).abs(theta - retreat.centres) > _SATURATED
    chosen = far & (retreat.bounded | (retreat.unknown & level))
    return _next_turn(retreat._replace(chosen=chosen), 0 * retreat.turn - 1)


def theta_at(retreat: Retreat, theta: Array) -> Array:
    """θ, with the coordinates that are being tried moved towards their centres."""
    xp, distance = namespace(theta), retreat.distance
    nearer = retreat.centres + xp.clip(theta - retreat.centres, -distance, distance)
    return xp.where(_tried(retreat), nearer, theta)


def advance(retreat: Retreat, theta: Array) -> tuple[Retreat, Array]:
    """The next trial after one that gained nothing, and whether there is none."""
    xp, farther = namespace(theta), retreat._replace(distance=_GROWTH * retreat.distance)
    more = (_tried(retreat) & (xp.abs(theta - retreat.centres) > 1.5 * farther.distance)).any()
    following, over = _next_turn(retreat, retreat.turn)
    return choose(more, farther, following), over & ~more
