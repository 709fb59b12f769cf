"""A line search that takes one evaluation at a time, and holds up where rounding hides the loss."""

from typing import NamedTuple

from jax import Array

from kfjax.data.arrays import namespace
from kfjax.learning.point import Point

_TRIES = 20


class Line(NamedTuple):
    direction: Array
    coordinates: Array  # of the direction, in the round's basis
    slope: Array  # where the search began
    length: Array
    tries: Array
    moved: Array


def sufficient_decrease(change: Array, length: Array, slope: Array, noise: Array) -> Array:
    """Armijo's condition (Nocedal and Wright, Numerical Optimization, 2006, section 3.1)."""
    return change < 1e-4 * length * slope - noise


def approximate_decrease(change: Array, before: Array, after: Array, noise: Array) -> Array:
    """Armijo's condition from the slopes, for a change within rounding (Hager and Zhang, 2005)."""
    return (change <= noise) & (after < -0.8 * before)


def flattened(slope: Array, first_slope: Array) -> Array:
    """Wolfe's curvature condition, under which L-BFGS stays positive definite."""
    return slope >= 0.9 * first_slope


def advance(line: Line, current: Point, trial: Point, noise: Array) -> tuple[Line, Array, Array]:
    """The line after a trial, whether to move to that, and whether the search is over."""
    xp, change = namespace(current.theta), trial.loss - current.loss
    before, after = ((point.gradient * line.direction).sum() for point in (current, trial))
    lower = sufficient_decrease(change, line.length, before, noise)
    move = trial.finite() & (lower | approximate_decrease(change, before, after, noise))
    secant = xp.where(trial.finite() & (after > before), before / (before - after), 0.2)
    shorter = xp.minimum(xp.maximum(secant, 0.1), 0.5)
    length = line.length * xp.where(move, xp.where(line.tries > 0, 2, 4), shorter)
    over = (move & flattened(after, line.slope)) | (line.tries >= _TRIES)
    return line._replace(length=length, tries=line.tries + 1, moved=line.moved | move), move, over
