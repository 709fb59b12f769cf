"""The default optimiser: rounds of optax's L-BFGS, each in the basis that probing has just found.

Its phases are `rescaling` at the start, a pass of `probing` that ends in a verdict, the
`line_search`es of a round, and last a look back from `saturation`.

It is a state machine that takes in one evaluation a step and names the next. So the likelihood is
compiled once and apart from it, and under `vmap` no run waits for another. Given NumPy's arrays it
runs in NumPy, which spares a small fit half of its compiling.

A library's optimiser will not do. On the nine regressions of the convergence tests, SciPy's
L-BFGS-B with its defaults found the maximum once and reported success nine times.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace
from kfjax.learning import directions, line_search, rescaling, saturation
from kfjax.learning.hints import Hints
from kfjax.learning.line_search import Line
from kfjax.learning.point import Point, choose, only_if, with_types_of
from kfjax.learning.probing import Probing, blank_probing, next_probe, observe, restart
from kfjax.learning.rescaling import Rescaling
from kfjax.learning.saturation import Retreat

_FIRST_ROUND = 12  # iterations; scales found far from the optimum soon go stale
_UNPROBED_ROUND = 40  # the same for logarithms of variances alone, whose scales are known ahead
_MOST_PROBED_FIRST = 200  # parameters; with more, probing waits until L-BFGS can get no further
_START, _PROBE, _LINE, _RETREAT = np.arange(4, dtype=np.int32)


class Status(enum.IntEnum):
    """How a fit ended. The numbers are part of the file format."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3
    NOT_FINITE = 4
    NO_DATA = 5


class Tolerances(NamedTuple):
    """Shortfalls from the maximum, in nats."""

    aimed_for: float
    accepted: float
    at_best: float  # accepted where rounding allows no better


class Limits(NamedTuple):
    """When to stop. Shortfalls and gains are in nats."""

    accepted: Any  # the shortfall that counts as converged
    at_best: Any  # the same once a round has gained nothing, so that rounding allows no better
    steps: Any
    floor: Any  # a loss below this shows that the start was no maximum, which ends a judgement


class State(NamedTuple):
    """Everything between two evaluations."""

    status: Array
    phase: Array
    trial: Array  # where to evaluate next
    current: Point
    origin: Array  # θ at the start
    rescaling: Rescaling
    probing: Probing
    line: Line
    retreat: Retreat
    ending: Array  # the status, unless the retreat finds a way on
    memory: Any
    position: Array  # in the round's basis, from its start
    round_loss: Array  # the least at any round's start; in rounding, the loss goes up and down
    round_end: Array
    idle_rounds: Array  # in a row, that gained nothing
    steps: Array
    history: Array


def _blank_state(theta: Array, history: int) -> State:
    zero, count, no = jnp.zeros((), theta.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    return State(
        status=count,
        phase=count,
        trial=theta,
        current=Point(theta, zero, theta, zero, no),
        origin=theta,
        rescaling=Rescaling(theta, theta, zero, zero, zero, count),
        retreat=Retreat(theta, theta > 0, theta > 0, theta > 0, count, zero),
        ending=count,
        probing=blank_probing(theta),
        line=Line(theta, theta, zero, zero, count, no),
        memory=directions.blank_memory(theta),
        position=theta,
        round_loss=zero,
        round_end=count,
        idle_rounds=count,
        steps=count,
        history=jnp.zeros(history, theta.dtype),
    )


@functools.cache
def _shapes(size: int, dtype: np.dtype, history: int) -> State:
    blank = functools.partial(_blank_state, history=history)
    return jax.eval_shape(blank, jax.ShapeDtypeStruct((size,), dtype))


def initial_state(theta: AnyArray, history: int, hints: Hints | None = None) -> State:
    """The state before the first evaluation, with the leading axes of θ. It compiles nothing."""
    *runs, size = theta.shape
    shapes = _shapes(size, theta.dtype, history)
    zeros = jax.tree.map(lambda a: np.zeros((*runs, *a.shape), a.dtype), shapes)
    state = zeros._replace(trial=theta, origin=theta)
    if hints is None:
        return state
    rescaling, retreat = (
        phase._replace(**{k: a for k, a in hints._asdict().items() if k in phase._fields})
        for phase in (state.rescaling, state.retreat)
    )
    return state._replace(rescaling=rescaling, retreat=retreat)


@functools.cache
def tolerances(dtype: np.dtype) -> Tolerances:
    return Tolerances(1e-13, 1e-9, 1e-4) if dtype.itemsize > 4 else Tolerances(1e-6, 1e-4, 3e-2)


def verdict(state: State, limits: Limits) -> Array:
    """The status at the end of a pass of probing; the first that applies."""
    xp = namespace(state.trial)
    allowed = xp.where(state.idle_rounds > 0, limits.at_best, limits.accepted)
    near = state.probing.shortfall <= allowed
    endings = (
        (near & state.current.accurate, Status.CONVERGED),
        (near, Status.STALLED),  # a maximum that rounding made, as of data fitted exactly, is none
        (state.steps >= limits.steps, Status.OUT_OF_STEPS),
        (state.idle_rounds > 2, Status.STALLED),
    )
    conditions, statuses = zip(*endings, strict=True)
    return xp.select(conditions, list(map(xp.int32, statuses)), xp.int32(Status.RUNNING))


def _search_direction(state: State, first: Array) -> tuple[Line, Any]:
    scales, basis, gradient = state.probing.scales, state.probing.basis, state.current.gradient
    xp, whole = namespace(gradient), len(basis) == len(scales)
    scaled = scales * ((basis * gradient[None]).sum(1) if whole else gradient)
    scaled, position = scaled.astype(gradient.dtype), state.position.astype(gradient.dtype)
    ascent, memory = directions.ascent(scaled, state.memory, position)
    direction = -(basis * (scales * ascent)[:, None]).sum(0) if whole else -scales * ascent
    # A variance with nothing left to gain stays, or the others would drag it on to underflow.
    spent = state.rescaling.logarithms() & (abs(gradient) < tolerances(gradient.dtype).aimed_for)
    direction = xp.where(spent & (direction < 0), 0, direction)
    # L-BFGS starts with a step of at most 1; in this basis the whole gradient is Newton's.
    length = only_if(first, lambda: xp.clip(xp.sqrt((scaled**2).sum()), 1, 30), 1)
    slope = -(scaled * ascent).sum()
    return Line(direction, -ascent, slope, length, 0 * state.steps, xp.array(False)), memory


def _new_round(state: State, end: Array) -> State:
    blank = namespace(state.trial).zeros_like
    memory, position = jax.tree.map(blank, (state.memory, state.trial))
    best = namespace(state.trial).minimum(state.round_loss, state.current.loss)
    return state._replace(memory=memory, position=position, round_loss=best, round_end=end)


class Progress(NamedTuple):
    """Which phase an evaluation has ended, if any."""

    started: Array
    probed: Array
    searched: Array


def _rounding_of_loss(state: State, count: Array) -> Array:
    """The loss's rounding error, from its size and its `count` of terms, or as probing saw it."""
    xp = namespace(state.current.theta)
    size = xp.abs(state.current.loss) + count
    return xp.maximum(4 * xp.finfo(state.trial.dtype).eps * size, 1e-7) * state.probing.jitter


def _rescale(old: State, trial: Point, count: Array) -> tuple[State, Array]:
    """Take in a trial of the first phase, and say whether that is over."""
    first = old.rescaling.tries == 0
    search, over = rescaling.advance(old.rescaling, trial, count)
    gains = ~first & trial.finite() & ((trial.loss < old.current.loss) | ~old.current.finite())
    current, steps = choose(first | gains, trial, old.current), old.steps | gains
    return old._replace(rescaling=search, current=current, steps=steps), over


def _look_back(old: State, trial: Point, noise: Array, limits: Limits) -> State:
    """Take in a trial of the last phase. After a gain, the fit goes on from there."""
    xp = namespace(trial.theta)
    least_gain = xp.clip(noise, limits.accepted, limits.at_best)
    retreat, over = saturation.advance(old.retreat, old.current.theta)
    ended = old._replace(retreat=retreat, status=xp.where(over, old.ending, old.status))
    resumed = old._replace(
        phase=0 * old.phase + _PROBE,
        current=trial,
        probing=restart(old.probing),
        idle_rounds=0 * old.idle_rounds,
        steps=old.steps + 1,
    )
    return choose(trial.finite() & (trial.loss < old.current.loss - least_gain), resumed, ended)


def _conclude(state: State, status: Array) -> State:
    """End with this `status`, unless some transform has saturated."""
    xp = namespace(state.trial)
    retreat, none = saturation.begin(state.retreat, state.current.theta, state.probing.widths == 0)
    final = (status == Status.CONVERGED.value) | (status == Status.STALLED.value)
    looking = state._replace(phase=xp.int32(_RETREAT), retreat=retreat, ending=status)
    return choose(final & ~none, looking, state._replace(status=status))


def _next_trial(state: State) -> Array:
    current, line, phase = state.current, state.line, state.phase
    trial = current.theta + line.length * line.direction
    trial = only_if(phase == _PROBE, lambda: next_probe(state.probing, current), trial)
    rescaled = functools.partial(rescaling.theta_at, state.rescaling, state.origin)
    retreated = functools.partial(saturation.theta_at, state.retreat, current.theta)
    trial = only_if(phase == _START, rescaled, trial)
    return only_if(phase == _RETREAT, retreated, trial)


def _before_probing(state: State, count: Array) -> Probing:
    """Logarithms of variances need no first pass: their share of the readings gives their scale."""
    xp, probing = namespace(state.trial), blank_probing(state.trial, count)
    width = xp.sqrt(4 * len(state.trial) / xp.maximum(count, 1))
    scales = xp.where(state.rescaling.logarithms().all(), width, probing.scales)
    return probing._replace(scales=scales)


def _take_in(old: State, trial: Point, noise: Array, count: Array) -> tuple[State, Progress]:
    """Hand the evaluation to the phase that asked for it."""
    xp, evidence = namespace(trial.theta), (old.current, trial, noise)
    starting, in_probing, searching = (old.phase == phase for phase in (_START, _PROBE, _LINE))
    no: Any = np.False_
    probing, probe_moves = only_if(
        in_probing, lambda: observe(old.probing, *evidence), (old.probing, no)
    )
    line, line_moves, searched = only_if(
        searching, lambda: line_search.advance(old.line, *evidence), (old.line, no, no)
    )
    old, started = only_if(starting, lambda: _rescale(old, trial, count), (old, no))
    current = choose(probe_moves | line_moves, trial, old.current)
    probing = only_if(starting, lambda: _before_probing(old, count), probing)
    probed = in_probing & probing.finished()
    idle = choose(old.round_loss - current.loss <= noise, old.idle_rounds + 1, np.int32(0))
    # A round that looked idle under too low an estimate of rounding does not count.
    idle = choose(probed, idle, old.idle_rounds) * (probing.jitter == old.probing.jitter)
    return old._replace(
        current=current,
        probing=probing,
        line=line,
        steps=old.steps + searched,
        position=old.position + xp.where(line_moves, old.line.length * old.line.coordinates, 0),
        idle_rounds=idle,
        round_loss=choose(starting, xp.inf, old.round_loss),
    ), Progress(started, probed, searched)


def _begin_next_phase(state: State, ended: Progress, limits: Limits) -> tuple[State, Array]:
    """A round follows probing, and goes on while its lines promise a gain; then probing again.

    Also says whether the steps ran out while L-BFGS was plainly still gaining. With many
    parameters that is worth knowing, since probing them is dear.
    """
    xp, many = namespace(state.current.theta), len(state.trial) > _MOST_PROBED_FIRST
    unprobed = many | state.rescaling.logarithms().all()
    begun = ended.probed | (ended.started & unprobed)

    def new_round() -> State:
        end = xp.where(ended.probed, _FIRST_ROUND + 3 * state.steps, _UNPROBED_ROUND)
        return _new_round(state, limits.steps if many else xp.minimum(end, limits.steps))

    state = only_if(begun, new_round, state)
    old = state.line, state.memory
    line, memory = only_if(begun | ended.searched, lambda: _search_direction(state, begun), old)
    promising = state.line.moved & (line.slope < -tolerances(state.trial.dtype).aimed_for)
    round_over = ended.searched & ~(promising & (state.steps < state.round_end))
    to_line = begun | (ended.searched & ~round_over)
    to_probing = (ended.started & ~begun) | round_over
    cut_short = many & round_over & promising & (line.slope < -2 * limits.at_best)
    line, memory = choose(to_line, (line, memory), old)
    return state._replace(
        phase=choose(to_line, _LINE, choose(to_probing, _PROBE, state.phase)),
        probing=only_if(to_probing, lambda: restart(state.probing), state.probing),
        line=line,
        memory=memory,
    ), cut_short


def step(old: State, trial: Point, count: Array, limits: Limits) -> State:
    """Take in the evaluation at `old.trial`, of `count` observations, and name the next."""
    xp = namespace(trial.theta)
    noise, first = _rounding_of_loss(old, count), old.rescaling.tries == 0
    seen, ended = _take_in(old, trial, noise, count)
    state, cut_short = _begin_next_phase(seen, ended, limits)
    state = only_if(ended.probed, lambda: _conclude(state, verdict(seen, limits)), state)
    state = only_if(old.phase == _RETREAT, lambda: _look_back(old, trial, noise, limits), state)
    spent = cut_short | (state.current.loss < limits.floor)
    status = choose(spent, Status.OUT_OF_STEPS.value, state.status)
    status = choose(ended.started & ~state.current.finite(), Status.NOT_FINITE.value, status)
    rows = xp.arange(len(state.history))
    logged = rows == choose(first | (state.steps > 0), xp.minimum(state.steps, len(rows) - 1), -1)
    state = state._replace(
        status=choose(count == 0, Status.NO_DATA.value, status),
        trial=_next_trial(state),
        history=xp.where(logged, state.current.log_likelihood, state.history),
    )
    state = choose(old.status == Status.RUNNING.value, state, old)
    return with_types_of(old, state)
