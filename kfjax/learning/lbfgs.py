"""The default optimiser: rounds of optax's L-BFGS, each in the basis that probing has just found.

It is a state machine that takes in one evaluation a turn and names the next. So the likelihood is
compiled once and apart from it, and under `vmap` no run waits for another's line search. Given
NumPy's arrays it runs in NumPy, which spares a small fit half of its compiling.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from kfjax.inputs.arrays import namespace
from kfjax.learning.branches import choose, only_if
from kfjax.learning.probing import Point, Probing, blank_probing, observe, probe, restart
from kfjax.xla import tuning
from kfjax.xla.programs import compiled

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
    xp = namespace(here.theta)
    before, after = (xp.sum(point.gradient * line.direction) for point in (here, there))
    change = there.loss - here.loss
    lower = (change < 1e-4 * line.length * before - noise) | (change <= noise) & (
        after < -0.8 * before
    )
    move = there.finite() & lower
    flattened = after >= 0.9 * line.slope
    secant = xp.where(there.finite() & (after > before), before / (before - after), 0.2)
    length = line.length * xp.where(move, xp.where(line.tries > 0, 2, 4), xp.clip(secant, 0.1, 0.5))
    over = (move & flattened) | (line.tries >= _LINE_TRIES)
    return line._replace(length=length, tries=line.tries + 1, moved=line.moved | move), move, over


def _verdict(state: State, limits: Limits) -> Array:
    """The status at the end of a pass of probing."""
    xp = namespace(state.trial)
    near = state.probing.shortfall <= xp.where(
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
    return xp.select(conditions, list(map(xp.int32, endings)), xp.int32(Status.RUNNING))


def _update_direction(gradient: Array, memory: Any, position: Array) -> tuple[Array, Any]:
    return _direction_finder(len(gradient)).update(gradient, memory, position)


def _ascent(gradient: Array, memory: Any, position: Array) -> tuple[Array, Any]:
    """The inverse Hessian of L-BFGS times the gradient, and its new memory."""
    effort = tuning.NO_EFFORT if namespace(gradient) is np else None
    return compiled(_update_direction, effort)(gradient, memory, position)


def prepare_directions(state: State) -> None:
    """Compile the one part of a step in NumPy that is JAX's."""
    _ascent(state.position, state.memory, state.position)


def _aim(state: State, first: Array) -> tuple[Line, Any]:
    """The next line of L-BFGS, and its memory."""
    scales, basis, gradient = state.probing.scales, state.probing.basis, state.here.gradient
    xp, whole = namespace(gradient), len(basis) == len(scales)
    scaled = scales * ((basis * gradient[None]).sum(1) if whole else gradient)
    scaled, position = scaled.astype(gradient.dtype), state.position.astype(gradient.dtype)
    ascent, memory = jax.tree.map(xp.asarray, _ascent(scaled, state.memory, position))
    direction = -(basis * (scales * ascent)[:, None]).sum(0) if whole else -scales * ascent
    # L-BFGS starts with a step of at most 1; in this basis the whole gradient is Newton's.
    length = xp.where(first, xp.clip(xp.sqrt(xp.sum(scaled**2)), 1, 30), 1)
    slope = -xp.sum(scaled * ascent)
    return Line(direction, -ascent, slope, length, 0 * state.steps, xp.array(False)), memory


def _new_round(state: State, end: Array) -> State:
    blank = namespace(state.trial).zeros_like
    memory, position = jax.tree.map(blank, (state.memory, state.trial))
    return state._replace(
        memory=memory, position=position, round_loss=state.here.loss, round_end=end
    )


def turn(old: State, there: Point, count: Array, limits: Limits) -> State:
    """Take in the evaluation at `trial`. `count` observations size the loss's rounding error."""
    xp = namespace(there.theta)
    starting, in_probing, searching = (old.phase == phase for phase in (_START, _PROBE, _LINE))
    many, eps = len(there.theta) > _MOST_PROBED_FIRST, xp.finfo(there.theta.dtype).eps
    noise = xp.maximum(4 * eps * (xp.abs(old.here.loss) + count), 1e-7) * old.probing.jitter

    evidence = old.here, there, noise
    probing, probe_moves = only_if(
        in_probing, lambda: observe(old.probing, *evidence), (old.probing, np.False_)
    )
    line, line_moves, searched = only_if(
        searching, lambda: _search(old.line, *evidence), (old.line, np.False_, np.False_)
    )
    here = choose(starting | probe_moves | line_moves, there, old.here)
    probing = only_if(starting, lambda: blank_probing(there.theta), probing)
    probed = in_probing & probing.finished()
    steps = old.steps + searched
    idle = xp.where(old.round_loss - here.loss <= noise, old.idle_rounds + 1, 0)
    state = old._replace(
        here=here,
        probing=probing,
        steps=steps,
        position=old.position + xp.where(line_moves, old.line.length * old.line.coordinates, 0),
        idle_rounds=xp.where(probed, idle, old.idle_rounds)
        * (probing.jitter == old.probing.jitter),
        round_loss=xp.where(starting, xp.inf, old.round_loss),
    )
    status = only_if(probed, lambda: _verdict(state, limits), state.status)

    begun = probed | (starting & many)
    end = limits.steps if many else xp.minimum(_FIRST_ROUND + 3 * steps, limits.steps)
    state = only_if(begun, lambda: _new_round(state, end), state)
    new_line, memory = only_if(begun | searched, lambda: _aim(state, begun), (line, state.memory))
    promising = line.moved & (new_line.slope < -tolerances(here.theta.dtype)[0])
    useful = promising & (steps < state.round_end)
    aiming, probe_again = begun | (searched & useful), (starting & ~begun) | (searched & ~useful)
    # Probing many parameters is dear, and needless where L-BFGS is plainly still gaining.
    cut_short = many & searched & ~useful & promising & (new_line.slope < -2 * limits.at_best)
    status = xp.where(cut_short | (here.loss < limits.floor), Status.OUT_OF_STEPS.value, status)
    status = xp.where(starting & ~there.finite(), Status.NOT_FINITE.value, status)
    status = xp.where(count == 0, Status.NO_DATA.value, status)

    phase = xp.where(aiming, _LINE, xp.where(probe_again, _PROBE, state.phase))
    probing = only_if(probe_again, lambda: restart(probing), probing)
    line = choose(aiming, new_line, line)
    logged = (starting | (steps > 0)) & (xp.arange(len(state.history)) == steps)
    state = state._replace(
        status=status,
        phase=phase,
        trial=only_if(
            phase == _PROBE, lambda: probe(probing, here), here.theta + line.length * line.direction
        ),
        probing=probing,
        line=line,
        memory=choose(aiming, memory, state.memory),
        history=xp.where(logged, here.log_likelihood, state.history),
    )
    state = choose(old.status == Status.RUNNING.value, state, old)
    return jax.tree.map(
        lambda new, like: like if new is like else xp.asarray(new, like.dtype)[()], state, old
    )
