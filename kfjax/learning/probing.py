"""Probing one direction at a time, to scale the problem and to certify a maximum.

For each coordinate, probing looks for the step at which the loss starts to curve. That gives the
coordinate's scale, whatever its units. It also carries a variance off the flat part of its
transform, where the gradient alone is too small to move it or to show that it should.

The change in the gradient then shows how much of that curvature earlier directions explain. The
direction is made conjugate to them, and probed again if little is left. So a pass factorises the
Hessian with each pivot measured at its own scale, and finds what a Newton step could still gain
down the narrowest valley. A negative pivot is a way out of a saddle.

A step along a curved ridge leaves the ridge, which one probe cannot tell from a direction that is
not yet conjugate. Where that matters, the mirror image of the step is probed too.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from kfjax.inputs.arrays import namespace
from kfjax.learning.branches import choose

_BEND = 1e-3  # the wanted change in slope times the step, in nats
_WINDOW = 30.0
_TRIES = 24
_REDIRECTIONS = 8
_ESCAPES = 3
MOST_CONJUGATE = 512  # later directions are made conjugate to this many


class Point(NamedTuple):
    """A place in θ, and what the objective is there."""

    theta: Array
    loss: Array
    gradient: Array
    log_likelihood: Array
    accurate: Array  # rounding has not spoiled the likelihood

    def finite(self) -> Array:
        """Whether the loss and its gradient are numbers."""
        xp = namespace(self.gradient)
        return xp.isfinite(self.loss) & xp.isfinite(self.gradient).all()


class Search(NamedTuple):
    """The search for the right step along one direction."""

    direction: Array  # its own coordinate is 1
    step: Array
    short: Array  # the longest step found too short, or 0
    long: Array  # the shortest step found too long, or infinity
    rise: Array  # of the loss at `long`, if that was all that was wrong there
    tries: Array
    redirections: Array
    width: Array  # a standard deviation along the coordinate's own axis, once redirected
    mirrored: Array  # the next probe is the step backwards
    forward: Array  # then, what the step forwards did to the gradient


class Probing(NamedTuple):
    """A pass over the coordinates in progress, and what it has found."""

    coordinate: Array
    search: Search
    steps: Array  # along each axis, for the next pass to start from
    basis: Array  # the directions, as rows
    widths: Array  # a standard deviation along each, or 0 where the loss is not convex
    scales: Array  # how far each can be trusted
    dead: Array  # the coordinates that change nothing by themselves
    escapes: Array
    shortfall: Array  # an estimate of the log-likelihood still to be had
    jitter: Array  # the loss's rounding error as seen so far, over what its size suggests

    def finished(self) -> Array:
        """Whether all coordinates are done, and then the dead ones together."""
        return self.coordinate >= len(self.steps) + (self.dead.any() & (self.escapes < _ESCAPES))


def curvature_reach(dtype: Any) -> float:
    """How many of an axis's widths a step can span before rounding fakes a curvature."""
    eps = float(np.finfo(dtype).eps)
    return min(3e-6 / eps, eps**-0.5)


def _axis(steps: Array, coordinate: Array) -> Search:
    xp = namespace(steps)
    chosen, zero = xp.arange(len(steps)) == coordinate, xp.zeros((), steps.dtype)
    count, step = xp.zeros((), xp.int32), xp.where(chosen, steps, 0).sum()
    axis, endless = chosen.astype(steps.dtype), zero + xp.inf
    return Search(axis, step, zero, endless, zero, count, count, endless, count > 0, axis)


def blank_probing(theta: Array) -> Probing:
    """What there is before any pass: the coordinates as they are."""
    xp = namespace(theta)
    size, count = len(theta), xp.zeros((), xp.int32)
    steps, basis = (
        xp.full_like(theta, 0.01),
        xp.eye(min(size, MOST_CONJUGATE), size, dtype=theta.dtype),
    )
    zeros, ones = xp.zeros_like(theta), xp.ones_like(theta)
    first = _axis(steps, count)
    return Probing(count, first, steps, basis, zeros, ones, zeros > 0, count, zeros[0], ones[0])


def restart(probing: Probing) -> Probing:
    """A pass about to start, from the steps of the last."""
    first, zeros = 0 * probing.coordinate, namespace(probing.widths).zeros_like(probing.widths)
    fresh = {"widths": zeros, "dead": zeros > 0, "shortfall": zeros[0]}
    return probing._replace(coordinate=first, search=_axis(probing.steps, first), **fresh)


def _downhill(search: Search, here: Point) -> Array:
    direction = search.direction
    return choose((here.gradient * direction).sum() > 0, -direction, direction)


def probe(probing: Probing, here: Point) -> Array:
    """Where to look next: downhill, or upwards if there is no slope at all.

    Last, the dead coordinates move together, as the factors of a product at zero must.
    """
    xp, size = namespace(here.theta), len(here.theta)
    together = probing.dead * (0.01 + 0.01 * np.sin(np.arange(size)) ** 2).astype(here.theta.dtype)
    search = probing.search
    along = choose(search.mirrored, -search.step, search.step) * _downhill(search, here)
    return here.theta + xp.where(probing.coordinate == size, together, along)


def _central(search: Search, here: Point, back: Point) -> Point:
    """The probe forwards, as a central difference with the one `back` gives it."""
    xp, backward = namespace(here.theta), here.gradient - back.gradient
    bend = search.step * xp.abs(xp.sum(backward * search.direction))
    usable = back.finite() & (bend < _WINDOW**2 * _BEND)
    change = xp.where(usable, (search.forward + backward) / 2, search.forward)
    return here._replace(gradient=here.gradient + change)


def observe(probing: Probing, here: Point, there: Point, noise: Array) -> tuple[Probing, Array]:
    """Take in a probe. Also says whether to move to it."""
    xp = namespace(here.theta)
    search, size, kept = probing.search, len(here.theta), len(probing.basis)
    step, direction, chosen = (
        search.step,
        _downhill(search, here),
        xp.arange(size) == probing.coordinate,
    )
    there = choose(search.mirrored, _central(search, here, there), there)
    before, after = (xp.sum(direction * point.gradient) for point in (here, there))
    bend = step * xp.abs(after - before)
    # The slope dies out on the way to a variance of zero; going on would only underflow it.
    faded = (before < 0) & (after <= 0) & (after > 0.02 * before) & (search.redirections == 0)
    rose = there.loss > here.loss + noise + _WINDOW * _BEND
    too_long = ~search.mirrored & (~there.finite() | (bend > _WINDOW * _BEND) | faded | rose)
    too_short = ~search.mirrored & ~too_long & (bend < _BEND / _WINDOW)
    in_window = ~too_long & ~too_short
    short, long = xp.where(too_short, step, search.short), xp.where(too_long, step, search.long)
    bracketed = (short > 0) & xp.isfinite(long)

    factor = xp.clip(xp.sqrt(_BEND / xp.where(xp.isfinite(bend), bend, xp.inf)), 0.01, 100)
    guess = step * xp.where(too_long, xp.minimum(factor, 0.25), factor)
    guess = xp.where(bracketed, xp.sqrt(short) * xp.sqrt(long), guess)
    reach = search.width * curvature_reach(step.dtype)
    flat = too_short & (step >= reach)
    narrow = (long < 1.002 * short) | (faded & (long < 2 * short))
    exhausted = (search.tries >= _TRIES) | (guess > xp.finfo(step.dtype).max ** 0.4)

    only_rose = rose & there.finite() & (bend <= _WINDOW * _BEND)
    rise = xp.where(too_long, xp.where(only_rose, there.loss - here.loss, 0), search.rise)
    # A rise that no shorter step makes smaller is rounding, and hid the curvature.
    jumped = ~in_window & (narrow | exhausted) & (rise > 0)
    convex, steeper = in_window & (after > before), in_window & (after < before)
    change = xp.where(convex | flat, there.gradient - here.gradient, 0)
    overlaps = probing.widths[:kept] * (probing.basis * change[None]).sum(1)
    explained = xp.sum(overlaps**2)
    # Directions that are not quite conjugate explain a curvature twice, and would overshoot.
    overlaps *= xp.where(convex & (explained > 1.5 * bend), bend / explained, 1)
    conjugate = (
        direction - (probing.basis * (probing.widths[:kept] * overlaps)[:, None]).sum(0) / step
    )
    left = bend - explained
    again = convex & (left < bend / 4) & (search.redirections < _REDIRECTIONS)
    done = (in_window & ~again) | flat | (~in_window & (narrow | exhausted))

    width = xp.where(convex, step / xp.sqrt(xp.maximum(left, bend / 4)), 0)
    # A large gradient has large rounding errors, so far from the maximum a step can span less.
    own_width = step / xp.sqrt(bend)
    own_width /= 1 + xp.sqrt(2 * probing.shortfall) + xp.abs(before) * own_width
    own_width = xp.where(search.redirections == 0, own_width, search.width)
    # A bracket means that the loss is far from quadratic: trust it no farther than the step.
    scale = xp.where(in_window & ~bracketed, xp.where(convex, width, step / xp.sqrt(bend)), step)
    scale = xp.where(~flat & (in_window | bracketed | (before < 0)), scale, 0)
    scale = scale if kept == size else xp.minimum(scale, search.width)
    slope = xp.abs(xp.sum(conjugate * here.gradient))
    # A slope where no curvature could be measured is a valley too narrow for this precision.
    sloping = flat & (slope * step > _BEND / _WINDOW)
    gain = xp.where(
        sloping | steeper | jumped, 1, (slope * xp.where(convex, width, scale)) ** 2 / 2
    )
    move = done & ~flat & there.finite() & ~faded & (after < 0) & (there.loss <= here.loss + noise)
    move &= ~search.mirrored & (steeper | (there.loss < here.loss - noise))
    doubtful = (search.redirections > 0) & (steeper | (convex & (explained > bend / 16)))
    mirror = done & doubtful & ~move & ~search.mirrored
    done &= ~mirror

    last = probing.coordinate == size
    escaped = last & there.finite() & (there.gradient != here.gradient).any()
    done, move, gain = done | last, xp.where(last, escaped, move), xp.where(last, escaped, gain)

    on_axis = chosen & (search.redirections == 0)
    remembered = xp.where(in_window & ~bracketed, step, xp.minimum(step, 4))
    steps = xp.where(on_axis & (done | again), remembered, probing.steps)
    longer = step * xp.clip(xp.sqrt(bend / xp.abs(left)), 1, 100)
    redirected = _axis(steps, probing.coordinate)._replace(
        direction=conjugate,
        step=xp.minimum(longer, own_width * curvature_reach(step.dtype)),
        redirections=search.redirections + 1,
        width=own_width,
    )
    search = search._replace(
        step=xp.where(mirror, step, xp.minimum(guess, reach)),
        short=short,
        long=long,
        rise=rise,
        tries=search.tries + 1,
        mirrored=mirror,
        forward=there.gradient - here.gradient,
    )
    following = Probing(
        probing.coordinate + done,
        choose(done, _axis(steps, probing.coordinate + 1), choose(again, redirected, search)),
        steps,
        xp.where((chosen & done)[:kept, None], conjugate[None], probing.basis),
        xp.where(chosen & done, width, probing.widths),
        xp.where(chosen & done, scale, probing.scales),
        probing.dead | (on_axis & (search.tries == 1) & (before == 0) & (after == 0)),
        probing.escapes + escaped,
        probing.shortfall + xp.where(done, gain, 0),
        probing.jitter * xp.where(jumped & ~last, 8 * rise / noise, 1),
    )
    return following, move
