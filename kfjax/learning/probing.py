"""Probing one direction at a time, to scale the problem and to certify a maximum.

For each coordinate, `step_sizing` finds the step at which the loss starts to curve. That also
carries a variance off the flat part of its transform, where the gradient alone is too small to move
it or to show that it should. `conjugacy` then takes the earlier directions out, and the direction
is probed again if little is left. So a pass finds what a Newton step could still gain, down the
narrowest valley: half the squared Newton decrement (Boyd and Vandenberghe, Convex Optimization,
2004, section 9.5).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from kfjax.data.arrays import namespace
from kfjax.learning.conjugacy import Conjugate, Secant, curvature_reach, make_conjugate
from kfjax.learning.point import Point, choose
from kfjax.learning.step_sizing import CURVATURE, WINDOW, Bracket, Probe, Sizing, judge, measure

_ESCAPES = 3
MOST_CONJUGATE = 512  # later directions are made conjugate to this many


class Search(NamedTuple):
    """The search for the right step along one direction."""

    direction: Array  # its own coordinate is 1
    step: Array
    bracket: Bracket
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


class Finding(NamedTuple):
    """All that one probe says of its direction."""

    probe: Probe
    sizing: Sizing
    conjugate: Conjugate

    def settled(self) -> Array:
        """Whether the direction needs neither another step nor another heading."""
        sizing = self.sizing
        return (sizing.right & ~self.conjugate.redirect) | sizing.flat | sizing.given_up

    def trades_off(self) -> Array:
        """Whether earlier directions explain a noticeable part of the curvature."""
        return self.conjugate.explained > self.probe.curvature / 16


def _along_axis(steps: Array, coordinate: Array) -> Search:
    xp = namespace(steps)
    chosen, zero = xp.arange(len(steps)) == coordinate, xp.zeros((), steps.dtype)
    count, step = xp.zeros((), xp.int32), xp.where(chosen, steps, 0).sum()
    axis, endless = chosen.astype(steps.dtype), zero + xp.inf
    return Search(axis, step, Bracket(zero, endless, zero, count), count, endless, count > 0, axis)


def blank_probing(theta: Array, readings: Array | int = 1) -> Probing:
    """The state before any pass, whose directions are the coordinates' own axes.

    Where the coordinates share many `readings`, each curves sooner, so the first steps are shorter.
    """
    xp, size = namespace(theta), len(theta)
    basis = xp.eye(min(size, MOST_CONJUGATE), size, dtype=theta.dtype)
    zeros, ones, count = xp.zeros_like(theta), xp.ones_like(theta), xp.zeros((), xp.int32)
    step = xp.minimum(0.01, xp.sqrt(WINDOW * CURVATURE * size / xp.maximum(readings, 1)))
    first = _along_axis(steps := ones * step.astype(theta.dtype), count)
    return Probing(count, first, steps, basis, zeros, ones, zeros > 0, count, zeros[0], ones[0])


def restart(probing: Probing) -> Probing:
    """A pass about to start, from the steps of the last."""
    first, zeros = 0 * probing.coordinate, namespace(probing.widths).zeros_like(probing.widths)
    fresh = {"widths": zeros, "dead": zeros > 0, "shortfall": zeros[0]}
    return probing._replace(coordinate=first, search=_along_axis(probing.steps, first), **fresh)


def _downhill(search: Search, current: Point) -> Array:
    uphill = (current.gradient * search.direction).sum() > 0
    return choose(uphill, -search.direction, search.direction)


def next_probe(probing: Probing, current: Point) -> Array:
    """Where to look next: downhill, or upwards if there is no slope at all.

    Last, the dead coordinates move together, as the factors of a product at zero must.
    """
    xp, size, search = namespace(current.theta), len(current.theta), probing.search
    uneven = (0.01 + 0.01 * np.sin(np.arange(size)) ** 2).astype(current.theta.dtype)
    along = choose(search.mirrored, -search.step, search.step) * _downhill(search, current)
    return current.theta + xp.where(probing.coordinate == size, probing.dead * uneven, along)


def _central_difference(search: Search, current: Point, back: Point) -> Point:
    """The probe forwards, as a central difference with the one `back` gives it."""
    xp, backward = namespace(current.theta), current.gradient - back.gradient
    curvature = search.step * xp.abs(xp.sum(backward * search.direction))
    usable = back.finite() & (curvature < WINDOW**2 * CURVATURE)
    change = xp.where(usable, (search.forward + backward) / 2, search.forward)
    return current._replace(gradient=current.gradient + change)


def _examine(probing: Probing, current: Point, trial: Point, noise: Array) -> Finding:
    xp, search = namespace(current.theta), probing.search
    direction, basis = _downhill(search, current), probing.basis
    probe = measure(direction, search.step, current, trial, noise, search.redirections == 0)
    sizing = judge(search.bracket, search.step, probe, search.width, search.mirrored)
    change = xp.where(sizing.convex | sizing.flat, trial.gradient - current.gradient, 0)
    secant = Secant(direction, search.step, change, probe.curvature)
    widths = probing.widths[: len(basis)]
    conjugate = make_conjugate(secant, sizing.convex, basis, widths, search.redirections)
    return Finding(probe, sizing, conjugate)


def _width_and_scale(probing: Probing, finding: Finding) -> tuple[Array, Array]:
    """A standard deviation along the conjugate direction, and how far the probe can be trusted."""
    (probe, sizing, conjugate), step = finding, probing.search.step
    xp, bracketed = namespace(step), sizing.bracket.closed()
    width = step / xp.sqrt(xp.maximum(conjugate.remaining, probe.curvature / 4))
    width = xp.where(sizing.convex, width, 0)
    quadratic = xp.where(sizing.convex, width, step / xp.sqrt(probe.curvature))
    # A bracket means that the loss is far from quadratic: trust it no farther than the step.
    scale = xp.where(sizing.right & ~bracketed, quadratic, step)
    scale = xp.where(~sizing.flat & (sizing.right | bracketed | (probe.before < 0)), scale, 0)
    whole = len(probing.basis) == len(probing.steps)
    return width, scale if whole else xp.minimum(scale, probing.search.width)


def newton_gain(finding: Finding, slope: Array, step: Array, reach: Array) -> Array:
    """What a `slope` could still gain over its `reach`; a whole nat if no maximum can be near.

    That is so where the loss curves down, where rounding made it jump, and where it slopes with no
    curvature that could be measured, which is a valley too narrow for this precision.
    """
    sizing = finding.sizing
    sloping = sizing.flat & (slope * step > CURVATURE / WINDOW)
    unbounded = sloping | sizing.concave | sizing.jumped
    return namespace(slope).where(unbounded, 1, (slope * reach) ** 2 / 2)


def lost_in_last_digits(finding: Finding, search: Search, current: Point) -> Array:
    """Whether a step of only the last few digits of its coordinate leaves a maximum in doubt.

    The loss then moves in stairs, which hide how the coordinate trades off against the others. That
    matters if no step was right, or if some such trade has shown itself.
    """
    xp = namespace(current.theta)
    last_digit = xp.finfo(current.theta.dtype).eps * xp.abs(search.direction * current.theta).sum()
    few_digits = (search.redirections == 0) & (search.step < 4 * last_digit)
    return few_digits & (finding.sizing.given_up | finding.trades_off())


def worth_moving(finding: Finding, current: Point, trial: Point, noise: Array) -> Array:
    """Whether the probe is lower and still descends, as one of negative curvature always is.

    Moré and Sorensen, On the use of directions of negative curvature (1979).
    """
    probe, sizing, _ = finding
    descends = ~sizing.flat & probe.finite & ~probe.faded & (probe.after < 0)
    lower = sizing.concave | (trial.loss < current.loss - noise)
    return finding.settled() & descends & lower & (trial.loss <= current.loss + noise)


def may_have_left_a_ridge(finding: Finding, redirections: Array) -> Array:
    """Whether the mirror image of the step has to be probed too.

    A step along a curved ridge leaves it, which one probe cannot tell from a direction that is not
    yet conjugate. A central difference cancels that term.
    """
    sizing = finding.sizing
    unexplained = sizing.convex & finding.trades_off()
    return finding.settled() & (redirections > 0) & (sizing.concave | unexplained)


def _redirected(probing: Probing, finding: Finding) -> Search:
    """A search along the conjugate direction, within the reach of the coordinate's own axis."""
    (probe, _, conjugate), search, xp = finding, probing.search, namespace(probing.steps)
    # A large gradient has large rounding errors, so far from the maximum a step can span less.
    width = search.step / xp.sqrt(probe.curvature)
    width /= 1 + xp.sqrt(2 * probing.shortfall) + xp.abs(probe.before) * width
    width = xp.where(search.redirections == 0, width, search.width)
    return _along_axis(probing.steps, probing.coordinate)._replace(
        direction=conjugate.direction,
        step=xp.minimum(conjugate.next_step, width * curvature_reach(width.dtype)),
        redirections=search.redirections + 1,
        width=width,
    )


def observe(probing: Probing, current: Point, trial: Point, noise: Array) -> tuple[Probing, Array]:
    """Take in a probe. Also says whether to move to it."""
    xp, search, size = namespace(current.theta), probing.search, len(current.theta)
    trial = choose(search.mirrored, _central_difference(search, current, trial), trial)
    probe, sizing, conjugate = finding = _examine(probing, current, trial, noise)
    width, scale = _width_and_scale(probing, finding)
    slope = xp.abs(xp.sum(conjugate.direction * current.gradient))
    gain = newton_gain(finding, slope, search.step, xp.where(sizing.convex, width, scale))
    gain = xp.where(lost_in_last_digits(finding, search, current), xp.maximum(gain, 1), gain)
    move = worth_moving(finding, current, trial, noise) & ~search.mirrored
    mirror = may_have_left_a_ridge(finding, search.redirections) & ~move & ~search.mirrored

    together = probing.coordinate == size  # the probe of all the dead coordinates
    escaped = together & trial.finite() & (trial.gradient != current.gradient).any()
    done = (finding.settled() & ~mirror) | together

    chosen = xp.arange(size) == probing.coordinate
    on_axis, recorded = chosen & (search.redirections == 0), chosen & done
    trusted = sizing.right & ~sizing.bracket.closed()
    scaled = xp.where(trusted, search.step, xp.minimum(search.step, 4))
    steps = xp.where(on_axis & (done | conjugate.redirect), scaled, probing.steps)
    again = search._replace(
        step=xp.where(mirror, search.step, sizing.next_step),
        bracket=sizing.bracket,
        mirrored=mirror,
        forward=trial.gradient - current.gradient,
    )
    again = choose(conjugate.redirect, _redirected(probing, finding), again)
    no_slope = (sizing.bracket.tries == 1) & (probe.before == 0) & (probe.after == 0)
    return Probing(
        coordinate=probing.coordinate + done,
        search=choose(done, _along_axis(steps, probing.coordinate + 1), again),
        steps=steps,
        basis=xp.where(
            recorded[: len(probing.basis), None], conjugate.direction[None], probing.basis
        ),
        widths=xp.where(recorded, width, probing.widths),
        scales=xp.where(recorded, scale, probing.scales),
        dead=probing.dead | (on_axis & no_slope),
        escapes=probing.escapes + escaped,
        shortfall=probing.shortfall + xp.where(done, xp.where(together, escaped, gain), 0),
        jitter=probing.jitter
        * xp.where(sizing.jumped & ~together, 8 * sizing.bracket.rise / noise, 1),
    ), xp.where(together, escaped, move)
