"""Monte Carlo studies of every cell of a grid."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import progress as progress_bar
from kfjax.core.records import amend
from kfjax.data.arrays import ArrayLike, read_choice, to_jax
from kfjax.data.axes import extent
from kfjax.data.types import KeyLike, SeriesLike
from kfjax.methods.simulation.noise import Sampler, is_gaussian
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model
from kfjax.models.names import names_of, with_names
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.runtime.batching.execution import without_execution
from kfjax.runtime.checkpoints.files import SweepFile
from kfjax.studies.cramer_rao import Bound, find_bound, require_a_bound
from kfjax.studies.design import Design, StudyArguments, read_design
from kfjax.studies.estimating import Cell, Estimator, asked_by, read_estimators
from kfjax.studies.measures import GroupsLike
from kfjax.studies.running import carry_out, warn_if_imprecise
from kfjax.studies.sweep_result import Grid, Sweep, axes_of, places, read_grid

_BY_CELL = ("steps", "u", "times", "dropout", "burn_in")
_BOUND_RUNS = 10_000  # at most, since a bound holds all its runs at once


@contextlib.contextmanager
def _in_the_cell(place: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"In the cell {', '.join(f'{k}={v!r}' for k, v in place.items())}.")
        raise


def _check_axes(grid: Grid, takes: Mapping[str, list[str]], estimators: Iterable) -> None:
    """Raise unless each axis reaches something, and none an option of a verb by accident."""
    unused = set(grid).difference(*takes.values())
    for estimator in estimators:
        verb, asked = getattr(estimator, "func", estimator), asked_by(estimator, grid)
        unused -= set(asked)
        both = [name for name in asked if name in takes.get("build", ())]
        if both and str(getattr(verb, "__module__", "")).startswith("kfjax."):
            raise ValueError(
                f"grid has an axis {both[0]!r} for build, but kf.{verb.__name__} has an option of "
                "that name; rename the axis, or call the verb from a function of your own."
            )
    if unused:
        raise ValueError(
            f"grid has an axis {min(unused)!r} that changes nothing; expected build or an "
            "estimator to have an argument of that name."
        )


def _read_designs(build: Any, grid: Grid, asked: StudyArguments) -> list[Design]:
    """Read all cells at once, so that a mistake in the last is caught before the first is run."""
    if not (callable(build) or isinstance(build, StateSpace)):
        raise ValueError(f"build is {build!r:.60}; expected a function that returns a model.")
    arguments = {"build": build} | {name: getattr(asked, name) for name in _BY_CELL}
    takes = {name: axes_of(name, f, grid) for name, f in arguments.items() if callable(f)}
    _check_axes(grid, takes, read_estimators(asked.estimator, grid).values())
    designs, traces = [], dict[Any, Any]()
    for place in places(grid):
        values = {axis: grid[axis][label] for axis, label in place.items()}
        with _in_the_cell(place):
            of_cell = {k: arguments[k](**{a: values[a] for a in axes}) for k, axes in takes.items()}
            cell = Cell(of_cell.pop("build", build), values, traces)
            designs.append(read_design("sweep", cell, dataclasses.replace(asked, **of_cell)))
    many = len({design.experiment.series.steps for design in designs}) > 1
    return [
        dataclasses.replace(design, call=dataclasses.replace(design.call, many_lengths=many))
        for design in designs
    ]


def _require_bounds(design: Design) -> None:
    require_a_bound("bound=True", design.cell.truth)
    if not is_gaussian(design.experiment.sampler):
        raise ValueError("bound is True, but it holds for Gaussian noise only; drop it, or noise=.")


def _bound(design: Design, longest: int) -> Bound:
    """A cell's bound: for the `longest` series if it can be, so that all cells share a program."""
    key, model, series = design.experiment.key, design.experiment.truth, design.experiment.series
    runs = extent((model, series), "runs") or min(design.call.runs or 1, _BOUND_RUNS)
    steps = extent((model, series), "steps") or longest
    bound = find_bound(key, model, without_execution(amend(series, steps=steps)), runs)
    if steps > series.steps:
        if is_traced(bound) or not bound.ok:  # perhaps only after its own steps
            return _bound(design, series.steps)
        bound = Bound(to_jax(np.asarray(bound.cov)[: series.steps]), bound.ok)
    return with_names(bound, names_of(design.cell.truth))


@with_own_transfers
def sweep(
    key: KeyLike,
    build: Callable[..., Any] | Model | NonlinearModel | ContinuousModel | Switching,
    grid: Mapping[str, Iterable],
    *,
    runs: int,
    steps: int | Callable[..., int] | None = None,
    estimator: Estimator | Mapping[Any, Estimator] = None,
    u: SeriesLike | Callable[..., SeriesLike] | None = None,
    noise: str | Sampler = "gaussian",
    dropout: ArrayLike | Callable[..., ArrayLike] = 0.0,
    times: SeriesLike | Callable[..., SeriesLike] | None = None,
    states: int | Sequence[int] | None = None,
    groups: GroupsLike | None = None,
    metrics: Mapping[str, Callable] | None = None,
    burn_in: int | Callable[..., int] = 0,
    precision: float | None = None,
    bound: bool = False,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`monte_carlo` in every cell of a grid, on common noise, with its programs compiled once.

    `build`, the estimators, and any function given for `steps`, `u`, `dropout`, `times` or
    `burn_in`, get those of the cell's values that they name.

    Args:
        key: A JAX key or an integer seed. Each cell's runs are those that `simulate` gives for it.
        build: A function that returns the cell's truth; or one model for all cells.
        grid: For each name a list of values of any kind, or a dict of values by their labels.
        runs: How many trajectories in each cell; with `precision`, the most.
        steps: T, or a function that gives it, such as ``lambda dt: round(60 / dt)``.
        estimator: As in `monte_carlo`; it must treat each run by itself. A mistuned filter is
            ``lambda y, truth, R: kf.filter(truth.replace(R=4 * R), y)``.
        u: As in `monte_carlo`, or a function.
        noise: As in `monte_carlo`.
        dropout: As in `monte_carlo`, or a function.
        times: As in `monte_carlo`, or a function.
        states: As in `monte_carlo`.
        groups: As in `monte_carlo`.
        metrics: As in `monte_carlo`.
        burn_in: As in `monte_carlo`, or a function.
        precision: As in `monte_carlo`. Each cell stops by itself.
        bound: Add each cell's `cramer_rao`, from up to 10,000 runs.
        chunk: As in `monte_carlo`.
        mesh: As in `monte_carlo`.
        checkpoint: One file for the progress of all cells. The same call goes on from it, as does
            one for more runs or for more values.
        progress: Show one bar for all cells; by default on a terminal or in a notebook.

    Returns:
        The study or the comparison of each cell.

    Examples:
        >>> found = kf.sweep(0, kf.models.motion, {"R": [0.1, 1.0]}, runs=1000, steps=50)
        >>> found.at(R=1.0).consistent, found.to_frame(group="position").rmse.round(2).tolist()
        (True, [0.16, 0.42])
    """
    axes, bound = read_grid(grid), read_choice("bound", bound, (False, True))
    data, scoring = (u, noise, dropout, times), (states, groups, metrics, burn_in, precision)
    asked = StudyArguments(key, runs, steps, estimator, *data, *scoring, chunk, mesh)
    designs, cells = _read_designs(build, axes, asked), list(places(axes))
    for place, design in zip(cells, designs, strict=True) if bound else ():
        with _in_the_cell(place):
            _require_bounds(design)
    file = None if checkpoint is None else SweepFile(checkpoint, cells)
    results: list = [None] * len(cells)
    total = sum(design.call.runs or 0 for design in designs)
    with progress_bar.bar(progress_bar.wanted(progress), total, "run") as bar:
        try:
            for i in file.saved_first() if file else range(len(cells)):
                with _in_the_cell(cells[i]):
                    results[i] = carry_out(designs[i], file.of_cell(i) if file else None, bar)
        finally:
            if file:
                file.flush()
        longest = max(design.experiment.series.steps for design in designs)
        bounds = tuple(_bound(design, longest) for design in designs) if bound else None
    warn_if_imprecise(designs[0].precision, results)
    return Sweep(tuple((name, tuple(axis)) for name, axis in axes.items()), tuple(results), bounds)
