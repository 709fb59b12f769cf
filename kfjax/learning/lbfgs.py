"""The default optimiser: rounds of optax's L-BFGS, each on the scales that probing has just found.

It is a state machine that evaluates the objective once a turn. So the objective is compiled
once, and under `vmap` no run waits for another's line search.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from kfjax.learning.probing import Point, Probing, observe, probe, start_probing

_FIRST_ROUND = 12  # iterations; scales found far from the optimum soon go stale
_LINE_TRIES = 20
_START, _PROBE, _LINE = range(3)


class Status(enum.IntEnum):
    """How a fit ended. The numbers are part of the file format."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4
    NO_DATA = 5


class Line(NamedTuple):
    """A line search in progress."""

    direction: Array
    slope: Array  # where the search began
    length: Array
    tries: Array
    moved: Array


class State(NamedTuple):
    """Everything between two evaluations."""

    status: Array
    phase: Array
    here: Point
    probing: Probing
    line: Line
    memory: Any
    origin: Array  # θ at the start of the round
    round_loss: Array
    round_end: Array
    idle_rounds: Array  # in a row, that gained nothing
    steps: Array
    turns: Array
    history: Array


def choose(condition: Array, a: Any, b: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _direction_finder(size: int) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(2 * size + 2, 30))


def initial_state(theta: Array, max_steps: int) -> State:
    """The state before the first evaluation."""
    zero, count = jnp.zeros((), theta.dtype), jnp.zeros((), jnp.int32)
    return State(
        status=count,
        phase=count,
        here=Point(theta, zero, jnp.zeros_like(theta), zero),
        probing=start_probing(theta),
        line=Line(jnp.zeros_like(theta), zero, zero, count, jnp.array(False)),
        memory=_direction_finder(len(theta)).init(theta),
        origin=theta,
        round_loss=zero + jnp.inf,
        round_end=count,
        idle_rounds=count,
        steps=count,
        turns=count,
        history=jnp.zeros(max_steps + 1, theta.dtype),
    )


def _tolerances(dtype: Any) -> tuple[float, float, float]:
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


def _verdict(state: State, tolerance: float | None) -> Array:
    """The status at the end of a pass of probing."""
    _, accept, at_best = _tolerances(state.history.dtype)
    stuck = state.idle_rounds > 0
    if tolerance is None:
        limit = jnp.where(stuck, at_best, accept)
    else:
        limit = jnp.asarray(tolerance, state.history.dtype)
    spent = state.steps >= len(state.history) - 1
    conditions = [state.probing.shortfall <= limit, spent, state.idle_rounds > 2]
    endings = [Status.CONVERGED, Status.OUT_OF_STEPS, Status.STALLED]
    return jnp.select(conditions, list(map(jnp.int32, endings)), jnp.int32(Status.RUNNING))


def turn(evaluate: Callable[[Array], Point], count: Array, tolerance: Any, state: State) -> State:
    """One evaluation. `count` observations set the size of the loss's rounding error."""
    here, line, size = state.here, state.line, len(state.here.theta)
    starting, in_probing, searching = (state.phase == phase for phase in (_START, _PROBE, _LINE))
    trial = jnp.where(
        in_probing, probe(state.probing, here), here.theta + line.length * line.direction
    )
    there = evaluate(trial)
    noise = jnp.maximum(4 * jnp.finfo(trial.dtype).eps * (jnp.abs(here.loss) + count), 1e-7)

    probing, probe_moves = observe(state.probing, here, there, noise)
    line, line_moves, line_over = _search(line, here, there, noise)
    # With no steps allowed, probing only passes judgement.
    probe_moves &= len(state.history) > 1
    here = choose(starting | (in_probing & probe_moves) | (searching & line_moves), there, here)
    probing = choose(in_probing, probing, state.probing)
    probed, searched = in_probing & (probing.coordinate == size), searching & line_over
    steps = state.steps + searched
    state = state._replace(
        here=here, probing=probing, line=line, steps=steps, turns=state.turns + 1
    )

    idle = jnp.where(state.round_loss - here.loss <= noise, state.idle_rounds + 1, 0)
    state = state._replace(idle_rounds=jnp.where(probed, idle, state.idle_rounds))
    status = jnp.where(probed, _verdict(state, tolerance), state.status)
    status = jnp.where(starting & ~there.finite(), jnp.int32(Status.NOT_FINITE), status)
    status = jnp.where(count == 0, jnp.int32(Status.NO_DATA), status)
    finder = _direction_finder(size)
    new_round = state._replace(
        memory=finder.init(trial),
        origin=here.theta,
        round_loss=here.loss,
        round_end=jnp.minimum(_FIRST_ROUND + 3 * steps, len(state.history) - 1),
    )
    state = choose(probed, new_round, state)

    scales = probing.scales
    scaled = scales * here.gradient
    position = (here.theta - state.origin) / jnp.where(scales > 0, scales, 1)
    ascent, memory = finder.update(scaled, state.memory, position)
    slope = -jnp.sum(scaled * ascent)
    # L-BFGS starts with a step of at most 1; on these scales the whole gradient is Newton's.
    length = jnp.where(probed, jnp.clip(jnp.sqrt(jnp.sum(scaled**2)), 1, 30), 1)
    useful = line.moved & (slope < -_tolerances(trial.dtype)[0]) & (steps < state.round_end)
    new_line = Line(-scales * ascent, slope, length, jnp.zeros_like(steps), jnp.array(False))
    aiming, probe_again = probed | (searched & useful), starting | (searched & ~useful)

    logged = jnp.where(starting | (steps > 0), steps, len(state.history))
    history = state.history.at[logged].set(here.log_likelihood, mode="drop")
    return state._replace(
        status=status,
        phase=jnp.where(aiming, _LINE, jnp.where(probe_again, _PROBE, state.phase)),
        probing=choose(probe_again, start_probing(trial, probing.steps), probing),
        line=choose(aiming, new_line, line),
        memory=choose(aiming, memory, state.memory),
        history=history,
    )


def advance(
    evaluate: Callable[[Array], Point], count: Array, tolerance: Any, state: State, turns: Any
) -> State:
    """Go on until the fit ends or has had `turns` evaluations in all."""
    return lax.while_loop(
        lambda state: (state.status == Status.RUNNING.value) & (state.turns < turns),
        lambda state: turn(evaluate, count, tolerance, state),
        state,
    )
