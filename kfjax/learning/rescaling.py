"""The first phase of a fit: all variances move by one factor, to the data's scale.

While the variances are far too small, the other parameters can gain millions of nats by going to
any extreme that shrinks the innovations, and they do not come back. After this phase a fit starts
from the same place in any units of y.

With the logarithm s of that factor, the loss of N readings is ``(N s + squares exp(−s)) / 2``. Its
slope thus gives the best s at once; if some variances are not learned, after a few steps.
"""

from typing import NamedTuple

from jax import Array

from kfjax.data.arrays import namespace
from kfjax.learning.point import Point, choose

_TRIES = 16
_NEAR = 1e-3
_LEAP, _LEAPS = 10.0, 4


class Rescaling(NamedTuple):
    """How θ follows s, and the search for s."""

    rates: Array  # at which the logarithm of each parameter does; 0 for one that is no scale
    starts: Array  # of the parameters that θ adds to, and 0 where θ is itself the logarithm
    s: Array
    step: Array  # the last; before the first, a guess at that or 0
    slope: Array  # where that step began
    tries: Array

    def logarithms(self) -> Array:
        """Which entries of θ are themselves the logarithms of variances."""
        return (self.rates == 1) & (self.starts == 0)


def theta_at(rescaling: Rescaling, origin: Array) -> Array:
    """θ at the search's current s, given the `origin` at which s is 0."""
    xp, (rates, starts, s, *_) = namespace(origin), rescaling
    added = (origin + starts) * xp.expm1(rates * s)
    return xp.where(starts == 0, origin + rates * s, origin + added)


def advance(rescaling: Rescaling, trial: Point, count: Array) -> tuple[Rescaling, Array]:
    """The search after a trial of `count` readings, and whether it is over."""
    xp, (rates, starts, s, last_step, last_slope, tries) = namespace(trial.theta), rescaling
    slope = xp.sum(trial.gradient * rates * xp.where(starts == 0, 1, trial.theta + starts))
    step = xp.log(xp.maximum(1 - 2 * slope / count, 1e-4))
    # Far above the best s the slope is level, and says nothing of how far that is.
    level = (xp.abs(slope - last_slope) < 0.1 * xp.abs(slope)) & (xp.abs(step) > 0.3)
    creeping = (tries > 0) & (xp.abs(step) < 0.3) & (xp.abs(step) > xp.abs(last_step) / 2)
    step = xp.where(level, 2 * last_step, step)
    step = xp.where((tries == 0) & (last_step != 0), last_step, step)
    if_finite = s + step, step, slope, creeping | ~(xp.abs(step) > _NEAR)
    # Halfway back; or upwards if nothing was finite yet, as when R is lost beside P0.
    lost = xp.isnan(last_slope) | (tries == 0)
    if_lost = s + _LEAP, 0 * s + _LEAP, slope * xp.nan, (tries >= _LEAPS) | ~rates.any()
    otherwise = choose(lost, if_lost, (s - last_step / 2, last_step / 2, 0 * s, tries < 0))
    s, step, slope, over = choose(trial.finite(), if_finite, otherwise)
    return Rescaling(rates, starts, s, step, slope, tries + 1), over | (tries >= _TRIES)
