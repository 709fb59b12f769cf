"""The default optimiser: rounds of optax's L-BFGS, each in the basis that probing has just found.

It is a state machine that takes in one evaluation a turn and names the next. So the likelihood is
compiled once and apart from it, and under `vmap` no run waits for another's line search.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from kfjax.learning.probing import Point, Probing, blank_probing, choose, observe, probe, restart

_FIRST_ROUND = 12  # iterations; scales found far from the optimum soon go stale
_LINE_TRIES = 20
_MOST_PROBED_FIRST = 200  # parameters; with more, probing waits until L-BFGS can get no further
_START, _PROBE, _LINE = range(3)


class Status(enum.IntEnum):
    """How a fit ended. The numbers are part of the file format."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4
    NO_DATA = 5


class Limits(NamedTuple):
    """When to stop. Shortfalls and gains are in nats."""

    accepted: Any  # the shortfall that counts as converged
    at_best: Any  # the same once a round has gained nothing, so that rounding allows no better
    steps: Any
    floor: Any  # a loss below this shows that the start was no maximum, which ends a judgement


class Line(NamedTuple):
    """A line search in progress."""

    direction: Array
    coordinates: Array  # of the direction, in the round's basis
    slope: Array  # where the search began
    length: Array
    tries: Array
    moved: Array


class State(NamedTuple):
    """Everything between two evaluations."""

    status: Array
    phase: Array
    trial: Array  # where to evaluate next
    here: Point
    probing: Probing
    line: Line
    memory: Any
    position: Array  # in the round's basis, from its start
    round_loss: Array
    round_end: Array
    idle_rounds: Array  # in a row, that gained nothing
    steps: Array
    history: Array


def _direction_finder(size: int) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(2 * size + 2, 30))


def _blank_state(theta: Array, history: int) -> State:
    zero, count, no = jnp.zeros((), theta.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    return State(
        status=count,
        phase=count,
        trial=theta,
        here=Point(theta, zero, theta, zero, no),
        probing=blank_probing(theta),
        line=Line(theta, theta, zero, zero, count, no),
        memory=_direction_finder(len(theta)).init(theta),
        position=theta,
        round_loss=zero,
        round_end=count,
        idle_rounds=count,
        steps=count,
        history=jnp.zeros(history, theta.dtype),
    )


@functools.cache
def _shapes(size: int, dtype: Any, history: int) -> State:
    blank = functools.partial(_blank_state, history=history)
    return jax.eval_shape(blank, jax.ShapeDtypeStruct((size,), dtype))


def initial_state(theta: Any, max_steps: int) -> State:
    """The state before the first evaluation, with the leading axes of θ. It compiles nothing."""
    *runs, size = theta.shape
    shapes = _shapes(size, theta.dtype, max(max_steps, 500) + 1)
    return jax.tree.map(lambda a: np.zeros((*runs, *a.shape), a.dtype), shapes)._replace(
        trial=theta
    )


def tolerances(dtype: Any) -> tuple[float, float, float]:
    """Shortfalls in nats: to aim for, to accept, and to accept where rounding allows no more."""
    return (1e-13, 1e-9, 1e-4) if dtype.itemsize > 4 else (1e-6, 1e-4, 3e-2)


def _search(line: Line, here: Point, there: Point, noise: Array) -> tuple[Line, Array, Array]:
    """Wolfe's conditions; where rounding hides the decrease, slopes decide (Hager and Zhang).

    Returns the line, whether to move to the probe, and whether the search is over.
    """
    before, after = (jnp.sum(point.gradient * line.direction) for point in (here, there))
    change = there.loss - here.loss
    lower = (change < 1e-4 * line.length * before - noise) | (change <= noise) & (
        after < -0.8 * before
    )
    move = there.finite() & lower
    flattened = after >= 0.9 * line.slope
    secant = jnp.where(there.finite() & (after > before), before / (before - after), 0.2)
    length = line.length * jnp.where(
        move, jnp.where(line.tries > 0, 2, 4), jnp.clip(secant, 0.1, 0.5)
    )
    over = (move & flattened) | (line.tries >= _LINE_TRIES)
    return line._replace(length=length, tries=line.tries + 1, moved=line.moved | move), move, over


def _verdict(state: State, limits: Limits) -> Array:
    """The status at the end of a pass of probing."""
    near = state.probing.shortfall <= jnp.where(
        state.idle_rounds > 0, limits.at_best, limits.accepted
    )
    # A maximum that rounding made, as of data that the model reproduces exactly, is none.
    conditions = [
        near & state.here.accurate,
        near,
        state.steps >= limits.steps,
        state.idle_rounds > 2,
    ]
    endings = [Status.CONVERGED, Status.STALLED, Status.OUT_OF_STEPS, Status.STALLED]
    return jnp.select(conditions, list(map(jnp.int32, endings)), jnp.int32(Status.RUNNING))


def _aim(state: State, first: Array) -> tuple[Line, Any]:
    """The next line of L-BFGS, and its memory."""
    scales, basis, gradient = state.probing.scales, state.probing.basis, state.here.gradient
    whole = len(basis) == len(scales)
    scaled = scales * ((basis * gradient[None]).sum(1) if whole else gradient)
    ascent, memory = _direction_finder(len(scales)).update(scaled, state.memory, state.position)
    direction = -(basis * (scales * ascent)[:, None]).sum(0) if whole else -scales * ascent
    # L-BFGS starts with a step of at most 1; in this basis the whole gradient is Newton's.
    length = jnp.where(first, jnp.clip(jnp.sqrt(jnp.sum(scaled**2)), 1, 30), 1)
    slope = -jnp.sum(scaled * ascent)
    return Line(direction, -ascent, slope, length, 0 * state.steps, jnp.array(False)), memory


def turn(old: State, there: Point, count: Array, limits: Limits) -> State:
    """Take in the evaluation at `trial`. `count` observations size the loss's rounding error."""
    starting, in_probing, searching = (old.phase == phase for phase in (_START, _PROBE, _LINE))
    many, eps = len(there.theta) > _MOST_PROBED_FIRST, jnp.finfo(there.theta.dtype).eps
    noise = jnp.maximum(4 * eps * (jnp.abs(old.here.loss) + count), 1e-7) * old.probing.jitter

    probing, probe_moves = observe(old.probing, old.here, there, noise)
    line, line_moves, line_over = _search(old.line, old.here, there, noise)
    line_moves &= searching
    here = choose(starting | (in_probing & probe_moves) | line_moves, there, old.here)
    probing = choose(starting, blank_probing(there.theta), choose(in_probing, probing, old.probing))
    probed, searched = in_probing & probing.finished(), searching & line_over
    steps = old.steps + searched
    idle = jnp.where(old.round_loss - here.loss <= noise, old.idle_rounds + 1, 0)
    state = old._replace(
        here=here,
        probing=probing,
        steps=steps,
        position=old.position + jnp.where(line_moves, old.line.length * old.line.coordinates, 0),
        idle_rounds=jnp.where(probed, idle, old.idle_rounds)
        * (probing.jitter == old.probing.jitter),
        round_loss=jnp.where(starting, jnp.inf, old.round_loss),
    )
    status = jnp.where(probed, _verdict(state, limits), state.status)

    begun = probed | (starting & many)
    new_round = state._replace(
        memory=_direction_finder(len(here.theta)).init(here.theta),
        position=jnp.zeros_like(here.theta),
        round_loss=here.loss,
        round_end=limits.steps if many else jnp.minimum(_FIRST_ROUND + 3 * steps, limits.steps),
    )
    state = choose(begun, new_round, state)
    new_line, memory = _aim(state, begun)
    promising = line.moved & (new_line.slope < -tolerances(here.theta.dtype)[0])
    useful = promising & (steps < state.round_end)
    aiming, probe_again = begun | (searched & useful), (starting & ~begun) | (searched & ~useful)
    # Probing many parameters is dear, and needless where L-BFGS is plainly still gaining.
    cut_short = many & searched & ~useful & promising & (new_line.slope < -2 * limits.at_best)
    status = jnp.where(cut_short | (here.loss < limits.floor), Status.OUT_OF_STEPS.value, status)
    status = jnp.where(starting & ~there.finite(), Status.NOT_FINITE.value, status)
    status = jnp.where(count == 0, Status.NO_DATA.value, status)

    phase = jnp.where(aiming, _LINE, jnp.where(probe_again, _PROBE, state.phase))
    probing, line = choose(probe_again, restart(probing), probing), choose(aiming, new_line, line)
    logged = (starting | (steps > 0)) & (jnp.arange(len(state.history)) == steps)
    state = state._replace(
        status=status,
        phase=phase,
        trial=jnp.where(
            phase == _PROBE, probe(probing, here), here.theta + line.length * line.direction
        ),
        probing=probing,
        line=line,
        memory=choose(aiming, memory, state.memory),
        history=jnp.where(logged, here.log_likelihood, state.history),
    )
    state = choose(old.status == Status.RUNNING.value, state, old)
    return jax.tree.map(lambda new, like: new.astype(like.dtype), state, old)
