"""Any optax optimiser, on all runs or on minibatches of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from kfjax.learning.lbfgs import choose
from kfjax.learning.objective import Objective


class Descent(NamedTuple):
    """Everything between two steps."""

    theta: Array
    memory: Any
    best: Array
    best_loss: Array
    damping: Array  # scales the steps; halved by each one that had to be taken back
    steps: Array
    history: Array


def default_for_minibatches(steps: int) -> optax.GradientTransformation:
    """Adam, slowing to a halt so that the noise of the batches averages out."""
    return optax.adam(optax.cosine_decay_schedule(0.1, max(steps, 1)))


def initial_descent(optimizer: Any, theta: Array, max_steps: int) -> Descent:
    """The state before the first step."""
    one = jnp.ones((), theta.dtype)
    memory = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimizer.init(theta))
    history = jnp.zeros(max_steps + 1, theta.dtype)
    return Descent(theta, memory, theta, one * jnp.inf, one, jnp.zeros((), jnp.int32), history)


def descend(
    objective: Objective,
    optimizer: Any,
    batch: tuple[Array, int] | None,
    state: Descent,
    turns: Any,
) -> Descent:
    """Go on until the steps are used up, or `turns` of them. `batch` is a key and a size.

    The optimiser sees the loss per observation, so that a learning rate suits any amount of data.
    """
    count, runs = objective.observations(), objective.runs or 1
    objective, weight = objective.compressed() if batch is None else (objective, runs / batch[1])

    def step(state: Descent) -> Descent:
        chosen = None
        if batch is not None:
            key = jax.random.fold_in(batch[0], state.steps)
            chosen = jax.random.choice(key, runs, (batch[1],), replace=False)

        def mean_loss(theta: Array) -> tuple[Array, Array]:
            loss, log_likelihood = objective.loss(objective.values(theta), weight, chosen)
            return loss / count, log_likelihood

        (loss, log_likelihood), gradient = jax.value_and_grad(mean_loss, has_aux=True)(state.theta)
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
        change, memory = optax.with_extra_args_support(optimizer).update(
            gradient,
            state.memory,
            state.theta,
            value=loss,
            grad=gradient,
            value_fn=lambda theta: mean_loss(theta)[0],
        )
        # The losses of two minibatches cannot be compared, so there the latest point counts.
        better = finite & ((loss < state.best_loss) | (batch is not None))
        logged = jnp.where(finite, log_likelihood, state.history[jnp.maximum(state.steps - 1, 0)])
        return Descent(
            jnp.where(finite, state.theta + state.damping * change, state.best),
            choose(finite, memory, state.memory),
            jnp.where(better, state.theta, state.best),
            jnp.where(better, loss, state.best_loss),
            jnp.where(finite, state.damping, state.damping / 2),
            state.steps + 1,
            state.history.at[state.steps].set(logged),
        )

    return lax.while_loop(lambda s: s.steps < jnp.minimum(turns, len(s.history)), step, state)
