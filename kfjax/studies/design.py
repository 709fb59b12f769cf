"""A study's arguments, read and checked."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from kfjax.compiler.xla.staging import stage, stage_floats
from kfjax.core.signatures import accepts
from kfjax.data import limits
from kfjax.data.arrays import read_count
from kfjax.data.axes import extent
from kfjax.data.diagonals import LARGEST_DENSE
from kfjax.methods.simulation.noise import read_key, read_noise
from kfjax.methods.simulation.rollout import draws_per_run
from kfjax.models.linear import has_exact_sensors
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of, planned
from kfjax.runtime.calls import Studying
from kfjax.runtime.plan import Route
from kfjax.runtime.planning import make_plan
from kfjax.runtime.threads import Settings
from kfjax.studies import tally
from kfjax.studies.chunks import suits_own_filter
from kfjax.studies.estimating import Cell, read_estimators
from kfjax.studies.measures import Measures, StateGroups, read_groups, read_metrics
from kfjax.studies.simulate import read_truth
from kfjax.studies.trials import Experiment, read_dropout


@dataclasses.dataclass(frozen=True)
class StudyArguments:
    """The arguments of `monte_carlo`, before they are checked."""

    key: Any
    runs: Any
    steps: Any
    estimator: Any
    u: Any
    noise: Any
    dropout: Any
    times: Any
    states: Any
    groups: Any
    metrics: Any
    burn_in: Any
    precision: Any
    chunk: Any
    mesh: Any


@dataclasses.dataclass(frozen=True)
class Design:
    cell: Cell
    call: Studying
    experiment: Experiment
    estimators: dict[Any, Callable | None]
    groups: StateGroups
    metrics: dict[str, Callable]
    precision: float | None

    @property
    def columns(self) -> StateGroups:
        """The groups, and then the metrics, which have no states."""
        return (*self.groups, *((name, ()) for name in self.metrics))


def _read_states(states: ArrayLike | None, size: int) -> tuple[int, ...] | None:
    if states is None:
        return None
    array = np.atleast_1d(states)
    if array.ndim > 1 or array.dtype.kind not in "iu" or not np.isin(array, range(size)).all():
        raise ValueError(f"states is {states!r}; expected indices from 0 to {size - 1}.")
    return tuple(array.tolist())


def _read_estimators(estimator: object, dropout: object, cell: Cell) -> dict[Any, Callable | None]:
    named = read_estimators(estimator, cell.values)
    for function in named.values():
        if function is not None and dropout is not None and not accepts(function, "mask"):
            raise ValueError(
                "estimator must take mask= when there is dropout, as in "
                "lambda y, mask: kf.smooth(model, y, mask=mask)."
            )
    return named


def _read_burn_in(burn_in: int, steps: int) -> np.int32:
    if read_count("burn_in", burn_in, 0) >= steps:
        raise ValueError(f"burn_in is {burn_in}; expected fewer than the {steps} steps.")
    return np.int32(burn_in)


def _read_precision(precision: object, groups: StateGroups, route: Route) -> float | None:
    if precision is None:
        return None
    if route is Route.TRACED:
        raise ValueError("precision cannot stop a study under jit or vmap; call it outside.")
    if not isinstance(precision, numbers.Real) or not 0 < float(precision) < 1:
        raise ValueError(f"precision is {precision!r}; expected a share of the MSE, such as 0.01.")
    if not groups:
        raise ValueError("precision is that of each group's MSE, but groups is empty; name one.")
    return float(precision)


def _as_numbers(values: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """A cell's numeric values, as floats, whose powers do not wrap round."""
    numeric = {}
    for name, value in values.items():
        plain = isinstance(value, numbers.Real | list | tuple) or hasattr(value, "dtype")
        try:
            if plain and np.asarray(value).dtype.kind in "iuf":
                numeric[name] = np.asarray(value, dtype)
        except (TypeError, ValueError):  # a ragged list, a key or a tracer
            continue
    return numeric


def read_design(verb: str, cell: Cell, asked: StudyArguments) -> Design:
    """Every mistake that shows before the estimators are traced is caught here."""
    key, runs = read_key(asked.key), limits.read_size("runs", asked.runs, 1, limits.RUNS)
    tracer = stage_floats if cell.values else stage
    model, series, _ = read_truth(verb, cell.truth, asked.steps, asked.times, runs, asked.u, tracer)
    sampler = read_noise(asked.noise, draws_per_run(model, series.steps))
    states = _read_states(asked.states, model.state_size)
    compared = list(states or range(model.state_size))
    dropout = read_dropout(asked.dropout, model.observation_size)
    estimators = _read_estimators(asked.estimator, dropout, cell)
    groups = read_groups(asked.groups, cell.truth, compared)
    metrics = read_metrics(asked.metrics, [name for name, _ in groups])
    place = {state: i for i, state in reversed(list(enumerate(compared)))}
    places = tuple(tuple(place[state] for state in members) for _, members in groups)
    measures = Measures(places, _read_burn_in(asked.burn_in, series.steps))
    series = planned(series, sharding=meshes.read_mesh(asked.mesh))
    sharding = execution_of(series).sharding
    key, model, series, dropout = meshes.on_own_mesh((key, model, series, dropout), sharding)
    chunk = asked.chunk if asked.chunk is None else read_count("chunk", asked.chunk, 1)
    # Where runs have their own models, the first few need not be like the rest.
    alike = extent((model, series), "runs") is None and bool(groups or metrics)
    kept = tally.KEPT if alike else runs
    call = Studying(verb, model, series, (key, dropout, sampler), runs, chunk=chunk, kept=kept)
    exact = any(map(has_exact_sensors, model._modes))
    alone = list(estimators.values()) == [None] and not metrics
    own_filter = alone and suits_own_filter(model, dropout, sampler, states, exact)
    call = dataclasses.replace(call, own_filter=own_filter)
    with meshes.own_mesh(execution_of(series).sharding):
        early = make_plan(call, Settings.now())  # the estimators are traced for its chunk
    chunk, width = early.chunk or runs, model.state_size + 1
    # A large model's estimators are ensembles, which form no covariance.
    whole = model.state_size <= LARGEST_DENSE or None in estimators.values()
    stored = chunk // 8 if early.on_chip else 2 * chunk  # a GPU may keep only each warp's sums
    held = series.steps * ((stored + 16 * len(estimators)) * width + whole * model.state_size**2)
    what, fix = f"A chunk of {chunk:,} runs of {series.steps:,} steps", "Lower steps or chunk."
    limits.check_memory(what, held, series.dtype, fix)
    experiment = Experiment(
        key=key,
        truth=model,
        series=planned(series, in_chunks=early.route is Route.HOST),
        dropout=dropout,
        runs=np.uint32(runs),
        sampler=sampler,
        values=_as_numbers(cell.values, series.dtype),
        measures=measures,
        chunk=chunk,
        states=states,
        exact=exact,
    )
    precision = _read_precision(asked.precision, groups, early.route)
    return Design(cell, call, experiment, estimators, groups, metrics, precision)
