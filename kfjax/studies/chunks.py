"""One chunk of a study: simulate it, estimate it, and reduce it to moments."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.estimators.filter import filter
from kfjax.inputs.axes import select_runs, value_of
from kfjax.inputs.records import Record, static
from kfjax.inputs.series import Series
from kfjax.kalman.nonlinear.linearization import wrap
from kfjax.linalg import diagonal, factorize, matmul, sum_rows, transpose
from kfjax.simulation.noise import Sampler, draw, run_keys
from kfjax.simulation.rollout import roll_out
from kfjax.studies.moments import Moments, summarize
from kfjax.studies.results import Difference, Study
from kfjax.xla.fusion import materialize

_DROPOUT_STREAM = 2


class Experiment(Record):
    """Everything that defines a study."""

    key: Array
    truth: Any
    series: Series
    dropout: Any
    runs: Any
    chunk: int = static()
    sampler: Sampler = static()
    estimators: tuple[Callable | None, ...] = static()  # None is the truth's own filter


class Trial(NamedTuple):
    """A chunk of simulated runs."""

    model: Any
    x: Array
    y: Array
    u: Array | None
    mask: Array | None
    counted: Array  # False for the runs that fill up the last chunk


class Errors(NamedTuple):
    """One estimator's moments."""

    error: Moments
    squared: Moments
    variance: Moments
    nees: Moments
    degrees: Moments


class Statistics(NamedTuple):
    """The moments of each estimator, and of each pair's difference by step and on average."""

    errors: tuple[Errors, ...]
    pairs: tuple[tuple[tuple[Moments, Moments], ...], ...]


def simulate_chunk(experiment: Experiment, index: Array) -> Trial:
    """The runs from ``index * chunk`` on."""
    numbers = (index * experiment.chunk + jnp.arange(experiment.chunk)).astype(jnp.uint32)
    counted = numbers < experiment.runs
    numbers = jnp.where(counted, numbers, 0)
    model, series = select_runs((experiment.truth, experiment.series), numbers)
    x, y = roll_out(experiment.key, model, series, numbers, experiment.sampler)
    mask = None
    if experiment.dropout is not None:
        keys = run_keys(experiment.key, _DROPOUT_STREAM, numbers)
        chance = draw(
            lambda key, shape: jax.random.uniform(key, shape, jnp.float32), keys, y.shape[1:]
        )
        mask = jnp.moveaxis(chance, -1, 0) >= jnp.reshape(experiment.dropout, (1, 1, -1))
        y = jnp.where(mask, y, jnp.nan)  # so that an estimator that ignores the mask fails
    return Trial(model, x, y, value_of(series.u), mask, counted)


def accepts(function: Callable, name: str) -> bool:
    """Whether `function` takes the keyword `name`."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return name in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())


def estimate(estimator: Callable | None, trial: Trial) -> tuple[Any, Any, Any]:
    """The estimator's mean, covariance and `ok`; the last two may be None."""
    result: Any
    if estimator is None:
        result = filter(trial.model, trial.y, u=trial.u, mask=trial.mask)
    else:
        extras = {"u": trial.u if accepts(estimator, "u") else None, "mask": trial.mask}
        result = estimator(trial.y, **{k: v for k, v in extras.items() if v is not None})
    if hasattr(result, "shape"):
        mean, cov, ok = result, None, None
    elif hasattr(result, "mean"):
        mean, cov, ok = result.mean, getattr(result, "cov", None), getattr(result, "ok", None)
    else:
        mean, cov, ok = (
            (*result, None) if isinstance(result, tuple) and len(result) == 2 else (None,) * 3
        )
    shape = trial.x.shape
    square = (*shape, shape[-1])
    for name, part, shapes in (
        ("mean", mean, [shape]),
        ("cov", cov, [None, square, square[1:], square[2:]]),
        ("ok", ok, [None, shape[:1], ()]),
    ):
        if (got := None if part is None else jnp.shape(part)) not in shapes:
            raise ValueError(
                f"estimator returned a {name} of shape {got} for y of shape {trial.y.shape}; "
                f"expected {' or '.join(str(s) for s in shapes if s is not None)}, in an estimate, "
                "a pair (mean, cov) or an array of means."
            )
    return mean, cov, ok


def _judge(trial: Trial, mean: Array, cov: Any, ok: Any) -> tuple[Errors, Array, Array]:
    """One estimator's moments; and for pairing, its squared errors and the runs that count."""
    steps, size = trial.x.shape[1:]
    mean, x = (jnp.moveaxis(a, 0, -1)[:, :, None] for a in (mean.astype(trial.x.dtype), trial.x))
    error = materialize(wrap(mean - x, getattr(trial.model, "periodic_x", ())))
    squared = error**2
    counted = trial.counted & jnp.isfinite(squared.sum((0, 1, 2))) & (True if ok is None else ok)
    if cov is None:
        variance = jnp.full((steps, size, 1, 1), jnp.nan, error.dtype)
        nees = degrees = variance[:, :1]
    else:
        cov = jnp.moveaxis(cov, 0, -1) if cov.ndim == 4 else cov[..., None]
        cov = jnp.broadcast_to(cov.astype(error.dtype), (steps, *cov.shape[-3:]))
        variance = diagonal(cov)
        known = ~jnp.isinf(variance)
        whitener, weights = factorize(jnp.where(known & transpose(known), cov, 0))
        nees = sum_rows(weights * matmul(whitener, error) ** 2)
        degrees = sum_rows((weights > 0).astype(error.dtype))
        counted &= ~jnp.isnan(nees.sum((0, 1, 2)))
    values = (error, squared, variance, nees, degrees)
    return Errors(*(summarize(a[:, :, 0], counted) for a in values)), squared[:, :, 0], counted


def reduce_chunk(trial: Trial, estimates: list[tuple]) -> Statistics:
    """The moments of one chunk."""
    errors, squares, counted = zip(*(_judge(trial, *result) for result in estimates), strict=True)

    def pair(i: int, j: int) -> tuple[Moments, Moments]:
        gap, both = squares[i] - squares[j], counted[i] & counted[j]
        return summarize(gap, both), summarize(gap.mean(0), both)

    return Statistics(
        errors, tuple(tuple(pair(i, j) for j in range(i)) for i in range(len(errors)))
    )


@jax.jit
def conclude(statistics: Statistics, runs: Array) -> tuple[tuple[Study, ...], tuple]:
    """Each estimator's study, and each pair's difference."""

    def study(errors: Errors) -> Study:
        return Study(
            mse=errors.squared.average(),
            mse_stderr=errors.squared.stderr(),
            bias=errors.error.average(),
            bias_stderr=errors.error.stderr(),
            variance=errors.variance.average(),
            nees=errors.nees.average()[:, 0],
            nees_stderr=errors.nees.stderr()[:, 0],
            degrees=errors.degrees.average()[:, 0],
            runs=runs.astype(jnp.int32),
            failed=runs.astype(jnp.int32) - errors.error.runs,
        )

    def difference(by_step: Moments, overall: Moments) -> Difference:
        return Difference(by_step.average(), by_step.stderr(), overall.average(), overall.stderr())

    differences = tuple(tuple(difference(*pair) for pair in row) for row in statistics.pairs)
    return tuple(map(study, statistics.errors)), differences
