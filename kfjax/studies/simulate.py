"""Trajectories drawn from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from kfjax.entries.graph import Unsupported
from kfjax.inputs import limits
from kfjax.inputs.arrays import to_host, to_jax
from kfjax.inputs.axes import PerRun, extent
from kfjax.inputs.series import Series, blank_series, read_inputs, remember_pair
from kfjax.inputs.types import KeyLike, SeriesLike
from kfjax.models.continuous import ContinuousModel, read_times
from kfjax.models.linear import Model, require
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.staged import stage_model
from kfjax.models.switching import Switching
from kfjax.native.tasks import DirectCall, Task
from kfjax.riccati.discretize import averaged_model, check_grid
from kfjax.runtime.calls import Simulating
from kfjax.runtime.execute import decide, run_directly, run_whole
from kfjax.runtime.plan import Plan
from kfjax.simulation.noise import Sampler, is_gaussian, read_key, read_noise, stream_seed
from kfjax.simulation.rollout import draw_modes, draws_per_run, roll_out, roll_out_seeded
from kfjax.xla.debugging import with_own_transfers
from kfjax.xla.programs import compiled


def read_truth(
    verb: str, model: Any, steps: Any, times: Any, runs: Any, u: Any
) -> tuple[Any, Series, int | None]:
    """A discrete model to simulate, its inputs, and the number of runs if there is an axis."""
    require(verb, model, Model, NonlinearModel, ContinuousModel, Switching, diffuse=False)
    u = read_inputs(model, u)
    if isinstance(model, ContinuousModel):
        if times is None:
            raise ValueError("times is missing; a ContinuousModel is simulated on a grid, times=.")
        times, lengths = read_times(times)
        check_grid(model, lengths, positive=True)
        model = averaged_model(stage_model(model, model.dtype), times, lengths)
    elif times is not None:
        raise ValueError("times is given, but only a ContinuousModel takes it; pass steps.")
    steps = extent((model, u), "steps") if steps is None else steps
    series = blank_series(model, limits.read_size("steps", steps, 1, limits.STEPS), u)
    limits.check_size("steps", draws_per_run(model, series.steps), 2**32, "random numbers a run")
    asked = {} if runs is None else {"runs=": limits.read_size("runs", runs, 1, limits.RUNS)}
    return stage_model(model, series.dtype), series, extent({**vars(model), "u": u}, "runs", asked)


def _simulate(
    key: Array, model: Any, series: Series, sampler: Sampler, *, runs: int | None
) -> tuple[Array, Array]:
    x, y = roll_out(key, model, series, jnp.arange(runs or 1, dtype=jnp.uint32), sampler)
    return (x, y) if runs else (x[0], y[0])


def _one_run(model: Any, series: Series, seed: Array, number: PerRun, sampler: Sampler) -> tuple:
    return roll_out_seeded(seed, model, series, number.value, sampler)


def _by_kernel(plan: Plan, key: Array, model: Any, series: Series, sampler: Sampler) -> Any:
    """x and y; None if there is no kernel."""
    if plan.direct is None:
        return None
    numbers = PerRun(np.arange(plan.runs or 1, dtype=np.uint32))
    given = to_host((model, series, stream_seed(key, 0), numbers, sampler))
    try:
        call = DirectCall(Task(_one_run), given, series.steps, plan.direct)
        found = run_directly(plan, call, plan.runs or 1)
    except Unsupported:
        return None
    return to_jax(tuple(a if plan.runs else a[0] for a in found))


@with_own_transfers
def simulate(
    key: KeyLike,
    model: Model | NonlinearModel | ContinuousModel | Switching,
    steps: int | None = None,
    *,
    runs: int | None = None,
    u: SeriesLike | None = None,
    noise: str | Sampler = "gaussian",
    times: SeriesLike | None = None,
) -> tuple[Float[Array, "*runs T n"], Float[Array, "*runs T m"]]:
    """Draw states x and observations y from the model's equations.

    ```text
    y[t] = H x[t] + D u[t] + d + v[t]      x[t+1] = F x[t] + B u[t] + b + G w[t]
    ```

    Args:
        key: A JAX key or an integer seed. Run i's noise depends on it and on i alone.
        model: Any model with a proper prior.
        steps: T. It may be left out if u, `times` or a `PerStep` field says it.
        runs: How many trajectories. It may be left out for one, or for a `PerRun` model.
        u: Known inputs, ``(T, p)`` or ``(runs, T, p)``.
        noise: The law of x[0], w and v, at the model's covariances: "gaussian", "uniform",
            "laplace", "student-t", a `StudentT`, or a function `(key, shape)` of independent draws
            with mean 0 and variance 1.
        times: The grid for a continuous model. ``x[k]`` is the state at ``times[k]``, and ``y[k]``
            the average of y from there to the next time.

    Returns:
        x and y; with `runs`, each leads with that axis.

    References:
        Salmon, Moraes, Dror and Shaw, Parallel random numbers: as easy as 1, 2, 3 (2011).

    Examples:
        >>> x, y = kf.simulate(0, kf.models.motion(), steps=200, runs=10)
        >>> x.shape, y.shape
        ((10, 200, 2), (10, 200, 1))
    """
    key, (model, series, runs) = read_key(key), read_truth("simulate", model, steps, times, runs, u)
    numbers = (runs or 1) * series.steps * (model.state_size + model.observation_size)
    fix = "Draw fewer, or use kf.monte_carlo, whose memory does not grow with the runs."
    limits.check_memory(f"{runs or 1:,} runs of {series.steps:,} steps", numbers, series.dtype, fix)
    sampler = read_noise(noise, draws_per_run(model, series.steps))
    plain = is_gaussian(sampler) and not isinstance(model, Switching)
    plan = decide(Simulating("simulate", model, series, (key, sampler), runs, gaussian=plain))
    program = functools.partial(compiled(_simulate, plan.effort), runs=runs)
    return remember_pair(
        _by_kernel(plan, key, model, series, sampler) or program(key, model, series, sampler)
    )


@functools.partial(jax.jit, static_argnames="runs")
def _simulate_modes(key: Array, model: Switching, series: Series, runs: int | None) -> Array:
    modes = draw_modes(key, model, series, jnp.arange(runs or 1, dtype=jnp.uint32))[:, :-1]
    return modes if runs else modes[0]


def simulate_modes(
    key: KeyLike, model: Switching, steps: int, *, runs: int | None = None
) -> Int[Array, "*runs T"]:
    """The modes behind the runs that `simulate` and `monte_carlo` draw with the same key.

    Args:
        key: A JAX key or an integer seed.
        model: The switching model.
        steps: T, the number of steps.
        runs: How many trajectories, as in `simulate`.

    Returns:
        The index of the mode at each step.

    Examples:
        >>> flip = kf.Switching([kf.models.motion()] * 2, [[0, 1], [1, 0]], [1, 0])
        >>> kf.simulate_modes(0, flip, 4).tolist()
        [0, 1, 0, 1]
    """
    require("simulate_modes", model, Switching)
    u = (
        np.zeros((limits.read_size("steps", steps, 1, limits.STEPS), model.input_size))
        if model.input_size
        else None
    )
    truth = read_truth("simulate_modes", model, steps, None, runs, u)
    numbers = (truth[2] or 1) * truth[1].steps
    limits.check_memory("So many runs and steps", numbers, truth[1].dtype, "Draw fewer.")
    return run_whole("simulate_modes", _simulate_modes, read_key(key), *truth)
