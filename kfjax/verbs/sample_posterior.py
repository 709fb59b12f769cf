"""Whole trajectories, drawn given the data."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from kfjax.core.records import amend
from kfjax.data import limits
from kfjax.data.axes import extent, marked, repeat_runs
from kfjax.data.panels.arranging import Group
from kfjax.data.series import Series
from kfjax.data.types import DataLike, Form, KeyLike, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_options
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.linearized import linearized
from kfjax.methods.kalman.smoothing import smooth_series
from kfjax.methods.simulation.noise import SAMPLERS, StudentT, read_key
from kfjax.methods.simulation.rollout import roll_out
from kfjax.models.first_readings import check_default_prior
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.staged import stage_model
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.batching.execution import at_intervals, planned
from kfjax.runtime.deciding import run_whole
from kfjax.runtime.structure import timed_structure
from kfjax.verbs.wrapper import verb


def _of_linear(
    key: Array,
    model: StateSpace,
    series: Series,
    samples: int,
    options: Options,
    numbers: Array | None,
) -> Array:
    """Durbin and Koopman's simulation smoother, with each sample of each run as one run."""
    runs = extent((model, series), "runs")
    numbers = jnp.arange(runs or 1) if numbers is None else numbers
    numbers = (numbers[:, None] * samples + jnp.arange(samples)[None]).ravel().astype(jnp.uint32)
    model, series = repeat_runs((model, series), samples)
    centred = amend(
        model, m0=jax.tree.map(jnp.zeros_like, model.m0), B=None, D=None, b=None, d=None
    )
    x, y = roll_out(key, centred, series, numbers, SAMPLERS["gaussian"], stream=1)
    real = series.y.value.astype(y.dtype)
    difference = marked((real if real.ndim == 3 else real[None]) - y, True, True)
    smoothed = smooth_series(model, amend(series, y=difference), options=options)
    usable = smoothed.ok[:, None, None]
    if model.diffuse:  # a state that the data leave unknown has no law to draw from
        usable &= jnp.isfinite(smoothed.std)
    paths = jnp.where(usable, x + smoothed.mean, jnp.nan)
    return paths if runs is None else paths.reshape(runs, samples, *paths.shape[1:])


@functools.partial(jax.jit, static_argnames=("samples", "options"))
def _sample_posterior(
    key: Array,
    model: StateSpace,
    series: Series,
    samples: int,
    options: Options,
    numbers: Array | None,
) -> Array:
    """The draws for any model. `numbers` are the runs' own, if these are only some of them."""
    model = at_intervals(model, series)
    model, series, _ = apply_gate(model, series, options)
    options = options._replace(gate=None)
    if options.method is None:
        return _of_linear(key, model, series, samples, options, numbers)
    linear, data, path, ok = linearized(model, series, options.method)
    departures = _of_linear(key, linear, data, samples, Options(), numbers)
    paths = model._state_space.plus(path[..., None, :, :], departures, -1)
    return jnp.where(ok[..., None, None, None], paths, jnp.nan)


@verb()
def sample_posterior(
    key: KeyLike,
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    samples: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
) -> Float[Array, "*runs samples T n"]:
    """Draw trajectories from p(x | y): ``(samples, T, n)``, or ``(runs, samples, T, n)``.

    ```text
    x̃ + E[x | y − ỹ]        for (x̃, ỹ) simulated from the model with its means set to zero
    ```

    Noise may be singular. A run that breaks down gives NaN. For a nonlinear model the draws are
    from the Gaussian whose moments `smooth` returns.

    Args:
        key: A JAX key or an integer seed.
        model: The model, as in `filter`.
        y: The observations, as in `filter`.
        samples: How many to draw for each run.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        form: "joseph" or "sqrt", as in `filter`.
        parallel: Use an associative scan over time, as in `filter`.
        method: How to linearise a nonlinear model.
        gate: How to treat outliers, as in `filter`.

    Returns:
        The trajectories.

    References:
        Durbin and Koopman, A simple and efficient simulation smoother for state space time series
        analysis (2002).

    Examples:
        >>> kf.sample_posterior(0, kf.models.motion(), [0.1, 0.3, 0.2], 50).shape
        (50, 3, 2)
    """
    key = read_key(key)
    options = read_options("sample_posterior", model, form, parallel, method, gate)
    samples = limits.read_size("samples", samples, 1, limits.RUNS)
    model, series = read_data(model, y, u, mask)
    numbers = (extent((model, series), "runs") or 1) * samples * series.steps * model.state_size
    limits.check_memory(f"{samples:,} samples", 3 * numbers, series.dtype, "Draw them in parts.")
    check_default_prior(model, series)
    model = stage_model(model, series.dtype)
    series = planned(amend(series, rows=None), structure=timed_structure(model, series))
    operands = key, model, series, samples, options, y.numbers if isinstance(y, Group) else None
    return run_whole("sample_posterior", _sample_posterior, *operands)
