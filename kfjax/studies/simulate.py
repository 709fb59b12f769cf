"""Trajectories drawn from a model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key

from kfjax.compiler import Specialization, Task, compile
from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.programs import compiled
from kfjax.compiler.xla.staging import Staged, stage
from kfjax.compiler.xla.tracing import is_traced
from kfjax.data import limits
from kfjax.data.arrays import ArrayLike, to_host, to_jax
from kfjax.data.axes import PerRun, extent, select_runs
from kfjax.data.series import Series, blank_series, read_inputs, remember_pair
from kfjax.data.types import KeyLike, SeriesLike
from kfjax.methods.riccati.flow import unobserved_flow
from kfjax.methods.simulation.noise import Sampler, is_gaussian, read_key, read_noise, stream_seed
from kfjax.methods.simulation.rollout import draw_modes, draws_per_run, roll_out, roll_out_seeded
from kfjax.models.continuous import ContinuousModel, read_times
from kfjax.models.defaults import started_proper
from kfjax.models.discretization import averaged_model, check_grid
from kfjax.models.linear import Model, require
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.staged import stage_model
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.runtime.calls import Simulating
from kfjax.runtime.chunks import offer_numbers
from kfjax.runtime.deciding import decide, run_whole
from kfjax.runtime.host_runs import host_runs
from kfjax.runtime.plan import Plan
from kfjax.studies.trials import drop_readings, keys_for_estimators, read_dropout

RunNumbers: TypeAlias = Sequence[int] | np.ndarray | Array


def read_truth(
    verb: str,
    model: StateSpace,
    steps: int | None,
    times: SeriesLike | None,
    runs: int | None,
    u: SeriesLike | None,
    tracer: Callable[..., Staged] = stage,
) -> tuple[Any, Series, int | None]:
    """A discrete model to simulate, its inputs, and the number of runs if there is an axis."""
    require(verb, model, Model, NonlinearModel, ContinuousModel, Switching, diffuse=False)
    model = started_proper(model)
    for mode in model._modes if model._switches else ():
        require(verb, mode, Model, NonlinearModel)
    u = read_inputs(model, u)
    if model._is_continuous:
        if times is None:
            raise ValueError("times is missing; a ContinuousModel is simulated on a grid, times=.")
        times, lengths = read_times(times)
        check_grid(model, lengths, positive=True)
        staged = stage_model(model, model.dtype, tracer)
        model = averaged_model(staged, times, lengths, unobserved_flow)
    elif times is not None:
        raise ValueError("times is given, but only a ContinuousModel takes it; pass steps.")
    steps = extent((model, u), "steps") if steps is None else steps
    series = blank_series(model, limits.read_size("steps", steps, 1, limits.STEPS), u)
    limits.check_size("steps", draws_per_run(model, series.steps), 2**32, "random numbers a run")
    asked = {} if runs is None else {"runs=": limits.read_size("runs", runs, 1, limits.RUNS)}
    staged = stage_model(model, series.dtype, tracer)
    return staged, series, extent({**vars(model), "u": u}, "runs", asked)


def read_numbers(runs: Any) -> Any:
    """The numbers of the runs, if `runs` lists them; None if it is a count."""
    if not (isinstance(runs, list | tuple | range) or np.ndim(runs)):
        return None
    numbers: Any = jnp.asarray(runs) if is_traced(runs) else np.asarray(runs)
    whole = numbers.ndim == 1 and numbers.size and numbers.dtype.kind in "iu"
    if not whole or not (is_traced(numbers) or 0 <= numbers.min() <= numbers.max() < limits.RUNS):
        raise ValueError(
            f"runs is {runs!r:.60}; expected a count, or a list of one or more numbers of runs, "
            "from 0 up."
        )
    return numbers.astype(np.uint32)


class _Runs(NamedTuple):
    model: Any
    series: Series
    size: int | None  # None for one run that has no axis
    listed: Any  # their numbers, unless they are the first

    def numbers(self) -> Any:
        return np.arange(self.size or 1, dtype=np.uint32) if self.listed is None else self.listed


def _read_runs(
    verb: str, model: StateSpace, steps: int | None, times: Any, runs: Any, u: SeriesLike | None
) -> _Runs:
    if (listed := read_numbers(runs)) is None:
        return _Runs(*read_truth(verb, model, steps, times, runs, u), None)
    model, series, total = read_truth(verb, model, steps, times, None, u)
    if total is not None and not is_traced(listed) and listed.max() >= total:
        raise ValueError(
            f"runs lists run {listed.max()}, but the model or u has {total} runs; expected numbers "
            f"from 0 to {total - 1}."
        )
    model, series = select_runs((model, series), listed)
    return _Runs(model, series, len(listed), listed)


def _simulate(
    key: Array,
    model: StateSpace,
    series: Series,
    sampler: Sampler,
    listed: Any,
    *,
    runs: int | None,
) -> tuple[Array, Array]:
    numbers = jnp.arange(runs or 1, dtype=jnp.uint32) if listed is None else listed
    x, y = roll_out(key, model, series, numbers, sampler)
    return (x, y) if runs else (x[0], y[0])


def _one_run(model: Any, series: Series, seed: Array, number: PerRun, sampler: Sampler) -> tuple:
    return roll_out_seeded(seed, model, series, number.value, sampler)


def simulate_by_kernel(
    plan: Plan,
    specialization: Specialization,
    key: Array,
    model: StateSpace,
    series: Series,
    sampler: Sampler,
    numbers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """x and y of the runs with these `numbers`; None if there is no kernel."""
    operands = to_host((model, series, stream_seed(key, 0), PerRun(numbers), sampler))
    axes = host_runs(operands, specialization, len(numbers), series.steps, plan.settings.threads)
    kernel = compile(Task(_one_run), axes).kernel
    return None if kernel is None else kernel()


@with_own_transfers
def simulate(
    key: KeyLike,
    model: Model | NonlinearModel | ContinuousModel | Switching,
    steps: int | None = None,
    *,
    runs: int | RunNumbers | None = None,
    u: SeriesLike | None = None,
    noise: str | Sampler = "gaussian",
    times: SeriesLike | None = None,
    dropout: ArrayLike = 0.0,
) -> tuple[Float[Array, "*runs T n"], Float[Array, "*runs T m"]]:
    """Draw states x and observations y from the model's equations.

    ```text
    y[t] = H x[t] + D u[t] + d + v[t]      x[t+1] = F x[t] + B u[t] + b + G w[t]
    ```

    Args:
        key: A JAX key or an integer seed. Run i's noise depends on it and on i alone.
        model: Any model with a proper prior.
        steps: T. It may be left out if u, `times` or a `PerStep` field says it.
        runs: How many trajectories. It may be left out for one, or for a `PerRun` model. Or a
            list of the numbers of those that you want, such as a study's worst.
        u: Known inputs, ``(T, p)`` or ``(runs, T, p)``.
        noise: The law of x[0], w and v, at the model's covariances: "gaussian", "uniform",
            "laplace", "student-t", a `StudentT`, or a function `(key, shape)` of independent draws
            with mean 0 and variance 1.
        times: The grid for a continuous model. ``x[k]`` is the state at ``times[k]``, and ``y[k]``
            the average of y from there to the next time.
        dropout: The chance that a reading is lost, and so NaN; one for all sensors, or one each.

    Returns:
        x and y; with `runs`, each leads with that axis.

    References:
        Salmon, Moraes, Dror and Shaw, Parallel random numbers: as easy as 1, 2, 3 (2011).

    Examples:
        >>> x, y = kf.simulate(0, kf.models.motion(), steps=200, runs=10)
        >>> x.shape, y.shape
        ((10, 200, 2), (10, 200, 1))
    """
    key, wanted = read_key(key), _read_runs("simulate", model, steps, times, runs, u)
    model, series, count, listed = wanted
    size = (count or 1) * series.steps * (model.state_size + model.observation_size)
    fix = "Draw fewer, or use kf.monte_carlo, whose memory does not grow with the runs."
    limits.check_memory(f"{count or 1:,} runs of {series.steps:,} steps", size, series.dtype, fix)
    sampler = read_noise(noise, draws_per_run(model, series.steps))
    rate = read_dropout(dropout, model.observation_size)
    plain = is_gaussian(sampler) and not model._switches
    call = Simulating("simulate", model, series, (key, sampler, listed), count, gaussian=plain)
    plan, drawn = decide(call), None
    if plan.direct:
        drawn = simulate_by_kernel(plan, plan.direct, key, model, series, sampler, wanted.numbers())
    if drawn:
        x, y = to_jax(tuple(a if count else a[0] for a in drawn))
    else:
        program, operands = compiled(_simulate, plan.effort), (key, model, series, sampler, listed)
        offer_numbers(model, program, *operands, runs=count)
        x, y = program(*operands, runs=count)
    if rate is not None:
        by_run = y.reshape(-1, *y.shape[-2:])
        y = drop_readings(key, rate, wanted.numbers(), by_run)[0].reshape(y.shape)
    return remember_pair((x, y))


@functools.partial(jax.jit, static_argnames="runs")
def _simulate_modes(
    key: Array, model: Switching, series: Series, runs: int | None, listed: Array | None
) -> Array:
    numbers = jnp.arange(runs or 1, dtype=jnp.uint32) if listed is None else listed
    modes = draw_modes(key, model, series, numbers)[:, :-1]
    return modes if runs else modes[0]


def simulate_modes(
    key: KeyLike, model: Switching, steps: int, *, runs: int | RunNumbers | None = None
) -> Int[Array, "*runs T"]:
    """The modes behind the runs that `simulate` and `monte_carlo` draw with the same key.

    Args:
        key: A JAX key or an integer seed.
        model: The switching model.
        steps: T, the number of steps.
        runs: How many trajectories, or which, as in `simulate`.

    Returns:
        The index of the mode at each step.

    Examples:
        >>> flip = kf.Switching([kf.models.motion()] * 2, [[0, 1], [1, 0]], [1, 0])
        >>> kf.simulate_modes(0, flip, 4).tolist()
        [0, 1, 0, 1]
    """
    require("simulate_modes", model, Switching)
    u = None
    if model.input_size:
        u = np.zeros((limits.read_size("steps", steps, 1, limits.STEPS), model.input_size))
    truth = _read_runs("simulate_modes", model, steps, None, runs, u)
    numbers = (truth.size or 1) * truth.series.steps
    limits.check_memory("So many runs and steps", numbers, truth.series.dtype, "Draw fewer.")
    return run_whole("simulate_modes", _simulate_modes, read_key(key), *truth)


def simulate_keys(key: KeyLike, runs: int | RunNumbers) -> Key[Array, " runs"]:
    """The keys that `monte_carlo` and `sweep` give to an estimator that takes `key=`.

    Args:
        key: The study's JAX key or integer seed.
        runs: How many runs, or which, as in `simulate`.

    Returns:
        A JAX key for each run, which is independent of that run's noise.

    Examples:
        >>> kf.simulate_keys(0, runs=[650, 17]).shape
        (2,)
    """
    if (numbers := read_numbers(runs)) is None:
        count = limits.read_size("runs", runs, 1, limits.RUNS)
        limits.check_memory("So many runs", 3 * count, np.dtype(np.uint32), "List fewer.")
        numbers = np.arange(count, dtype=np.uint32)
    return run_whole("simulate_keys", keys_for_estimators, read_key(key), numbers)
