"""Finding the step along one direction over which the loss starts to curve.

That step is the direction's scale, whatever its units. The search widens or shrinks the step until
the change in slope is well above rounding and still local, as Gill, Murray, Saunders and Wright
(Computing forward-difference intervals for numerical optimization, 1983) do for differences. Once
one step was too short and another too long, it bisects their logarithms.
"""

from typing import NamedTuple

from jax import Array

from kfjax.data.arrays import namespace
from kfjax.learning.conjugacy import curvature_reach
from kfjax.learning.point import Point

CURVATURE = 1e-3  # the wanted change in slope times the step, in nats
WINDOW = 30.0  # the factor by which it may be off
_TRIES = 24


class Bracket(NamedTuple):
    """What is known of the right step."""

    short: Array  # the longest step found too short, or 0
    long: Array  # the shortest step found too long, or infinity
    rise: Array  # of the loss at `long`, if that was all that was wrong there
    tries: Array

    def closed(self) -> Array:
        return (self.short > 0) & namespace(self.long).isfinite(self.long)


class Probe(NamedTuple):
    before: Array  # the slope at its start
    after: Array
    curvature: Array  # the size of their difference, times the step
    rise: Array  # of the loss
    finite: Array
    rose: Array  # by more than rounding and the wanted curvature can explain
    faded: Array  # the slope died out, as on the way to a variance of zero


class Sizing(NamedTuple):
    bracket: Bracket
    next_step: Array
    convex: Array  # the step is right, and the slope grew
    concave: Array  # the step is right, and the slope fell: a way out of a saddle
    right: Array
    flat: Array  # nothing curves, as far as rounding lets a step go
    given_up: Array  # no step is right, as at a wall
    jumped: Array  # a rise that no shorter step made smaller, which is rounding in the loss


def measure(
    direction: Array, step: Array, current: Point, trial: Point, noise: Array, on_axis: Array
) -> Probe:
    """What the `step` from `current` to `trial` shows. Only along an axis can a slope fade."""
    xp = namespace(direction)
    before, after = (xp.sum(direction * point.gradient) for point in (current, trial))
    faded = (before < 0) & (after <= 0) & (after > 0.02 * before) & on_axis
    rose = trial.loss > current.loss + noise + WINDOW * CURVATURE
    curvature, rise = step * xp.abs(after - before), trial.loss - current.loss
    return Probe(before, after, curvature, rise, trial.finite(), rose, faded)


def judge(bracket: Bracket, step: Array, probe: Probe, width: Array, accepted: Array) -> Sizing:
    """Whether the step is right, as an `accepted` one is. `width` limits how far one may go."""
    xp, curvature = namespace(step), probe.curvature
    # Going on where the slope has faded would only underflow the variance.
    overshot = ~probe.finite | (curvature > WINDOW * CURVATURE) | probe.faded | probe.rose
    too_long = ~accepted & overshot
    too_short = ~accepted & ~too_long & (curvature < CURVATURE / WINDOW)
    right = ~too_long & ~too_short
    only_rose = probe.rose & probe.finite & (curvature <= WINDOW * CURVATURE)
    short, long = xp.where(too_short, step, bracket.short), xp.where(too_long, step, bracket.long)
    rise = xp.where(too_long, xp.where(only_rose, probe.rise, 0), bracket.rise)
    narrowed = Bracket(short, long, rise, bracket.tries + 1)

    factor = xp.sqrt(CURVATURE / xp.where(xp.isfinite(curvature), curvature, xp.inf))
    guess = step * xp.clip(factor, 0.01, xp.where(too_long, 0.25, 100).astype(step.dtype))
    guess = xp.where(narrowed.closed(), xp.sqrt(short) * xp.sqrt(long), guess)
    reach = width * curvature_reach(step.dtype)
    narrow = (long < 1.002 * short) | (probe.faded & (long < 2 * short))
    exhausted = (bracket.tries >= _TRIES) | (guess > xp.finfo(step.dtype).max ** 0.4)
    given_up = ~right & (narrow | exhausted)
    return Sizing(
        narrowed,
        next_step=xp.minimum(guess, reach),
        convex=right & (probe.after > probe.before),
        concave=right & (probe.after < probe.before),
        right=right,
        flat=too_short & (step >= reach),
        given_up=given_up,
        jumped=given_up & (rise > 0),
    )
