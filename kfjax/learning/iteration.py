"""The loop of any optimiser, on the host or under `jit`; and the step of one of optax's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.core import progress
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import to_host
from kfjax.learning.checkpoint import Stage
from kfjax.learning.hints import Scales
from kfjax.learning.objective import Objective
from kfjax.learning.point import Point, choose

# An optimiser without a line search is judged converged this close to the maximum, in nats.
LOOSE_TOLERANCE = 0.01
_TRACED_HISTORY = 10_000


class FitOptions(NamedTuple):
    verb: str
    max_steps: int = 0
    tolerance: float | None = None
    optimizer: Any = None
    batch_size: int | None = None
    polish: bool = True  # with L-BFGS; if not, it only passes judgement
    show: Any = False
    scales: Scales = Scales()
    starts: int = 1
    checkpoint: Any = None  # a path
    stage: Stage = Stage()  # in that file

    def within(self, *starting_from: PyTree) -> "FitOptions":
        return self._replace(stage=self.stage.within(*starting_from))


class Ascent(NamedTuple):
    theta: Any
    history: Any
    steps: Any
    status: Any = None


def first_history(max_steps: int, usual: int) -> int:
    """The length that a history starts with. Under a trace, where it cannot grow, it is longer."""
    return 1 + (min(max(max_steps, usual), _TRACED_HISTORY) if inside_transformation() else usual)


def _with_room(state: PyTree, ahead: int) -> Any:
    """`state`, with a history that holds `ahead` more steps."""
    length = state.history.shape[-1]
    if np.max(to_host(state.steps)) + ahead < length:
        return state
    widths = [(0, 0)] * (state.history.ndim - 1) + [(0, 7 * length)]
    return state._replace(history=np.pad(state.history, widths))


def iterate(
    advance: Callable[[PyTree], PyTree],
    steps_left: Callable[[PyTree], AnyArray | int],
    state: PyTree,
    show: bool,
    total: int | None = None,
    ahead: int = 0,
    unwatched: int = 1,
) -> Any:
    """`advance(state)` while there are `steps_left`, under a bar unless JAX is tracing.

    The host waits for the state only after so many `unwatched` steps, or those that are left. The
    history grows whenever it has no room for `ahead` entries a step.
    """
    if inside_transformation():
        return loops.while_loop(lambda state: steps_left(state) > 0, advance, state)
    with progress.bar(show, total, "step") as bar:
        while (count := min(int(steps_left(state)), unwatched)) > 0:
            state = _with_room(state, count * ahead) if ahead else state
            for _ in range(count):
                state = advance(state)
            if show:
                bar.update(max(int(np.max(state.steps)) - bar.n, 0))
    return state


class Descent(NamedTuple):
    """Everything between two steps."""

    theta: Any  # for a lookahead optimiser, its fast and slow copies
    memory: Any
    best: Array
    best_loss: Array
    damping: Array  # scales the steps; halved by each one that had to be taken back
    steps: Array
    history: Array

    @property
    def trial(self) -> Array:
        return getattr(self.theta, "fast", self.theta)


def default_for_minibatches(steps: int) -> optax.GradientTransformation:
    """Adam, slowing to a halt so that the noise of the batches averages out."""
    return optax.adam(optax.cosine_decay_schedule(0.1, max(steps, 1)))


def _as_parameters(theta: Array, memory: PyTree) -> Any:
    is_lookahead = lambda node: isinstance(node, optax.LookaheadState)  # noqa: E731
    ahead = any(map(is_lookahead, jax.tree.leaves(memory, is_leaf=is_lookahead)))
    return optax.LookaheadParams.init_synced(theta) if ahead else theta


def initial_descent(optimizer: Any, max_steps: int, _: Objective, theta: Array) -> Descent:
    one = jnp.ones((), theta.dtype)
    memory = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimizer.init(theta))
    history, count = jnp.zeros(max_steps + 1, theta.dtype), jnp.zeros((), jnp.int32)
    return Descent(_as_parameters(theta, memory), memory, theta, one * jnp.inf, one, count, history)


@functools.partial(jax.jit, static_argnums=(2, 3))
def minibatch(key: Array, step: Array, runs: int, size: int) -> Array:
    return jax.random.choice(jax.random.fold_in(key, step), runs, (size,), replace=False)


def _update(optimizer: Any, arguments: tuple[PyTree, ...], extras: dict[str, Any]) -> tuple:
    """The optimiser's update, with the `extras` that it takes. No signature shows a chain's."""
    try:
        return optax.with_extra_args_support(optimizer).update(*arguments, **extras)
    except TypeError as error:
        taken = {k: v for k, v in extras.items() if f"keyword argument {k!r}" not in str(error)}
        if len(taken) == len(extras):
            raise
    return _update(optimizer, arguments, taken)


def descend(
    optimizer: optax.GradientTransformation,
    runs: Array | None,
    objective: Objective,
    state: Descent,
    point: Point,
    count: Array,
) -> Descent:
    """One step from `point`, which was evaluated on these `runs`.

    The optimiser sees the loss over the `count` observations, so that a learning rate suits any
    amount of data.
    """

    # A line search hands it the other extras, and refuses any that it does not name.
    def mean_loss(theta: Array, obj_fn: object = None, grad_fn: object = None) -> Array:
        return objective.loss(objective.values(theta), runs)[0] / count

    loss, gradient, finite = point.loss / count, point.gradient / count, point.finite()
    extras = {"value": loss, "grad": gradient, "value_fn": mean_loss, "obj_fn": mean_loss}
    extras["grad_fn"] = lambda theta, _: jax.grad(mean_loss)(theta)
    change, memory = _update(optimizer, (gradient, state.memory, state.theta), extras)
    moved = jax.tree.map(lambda a, b: a + state.damping * b, state.theta, change)
    # The losses of two minibatches cannot be compared, so there the latest point counts.
    better = finite & ((loss < state.best_loss) | (runs is not None))
    logged = jnp.where(finite, point.log_likelihood, state.history[jnp.maximum(state.steps - 1, 0)])
    following = Descent(
        choose(finite, moved, _as_parameters(state.best, memory)),
        choose(finite, memory, state.memory),
        jnp.where(better, state.trial, state.best),
        jnp.where(better, loss, state.best_loss),
        jnp.where(finite, state.damping, state.damping / 2),
        state.steps + 1,
        state.history.at[state.steps].set(logged),
    )
    return jax.tree.map(lambda new, like: new.astype(like.dtype), following, state)
