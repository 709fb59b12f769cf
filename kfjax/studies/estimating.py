"""How a study calls an estimator, and reads what it returns."""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.staging import Staged, repeatable, stage, stage_floats
from kfjax.core.signatures import accepts, parameters_of, without_variadic
from kfjax.data.axes import extent
from kfjax.models.defaults import priors_as_given
from kfjax.studies.trials import Trial
from kfjax.verbs.filter import filter
from kfjax.verbs.imm import imm
from kfjax.verbs.scoring import read_estimate

Estimator = Callable[..., Any] | None  # None stands for the truth's own filter
RESERVED = ("y", "u", "mask", "key", "truth", "model")


class Cell(NamedTuple):
    """A study's truth as its user built it, and its place in the grid of a sweep."""

    truth: Any
    values: Mapping[str, Any]
    traces: dict  # of the estimators, which all cells of a sweep share


def _ahead_of_y(estimator: Callable[..., object]) -> tuple[str, ...]:
    """The arguments that an estimator leaves open before y, as kfjax's own verbs do."""
    names = tuple(p.name for p in parameters_of(estimator))
    forms = ("model",), ("key", "model")
    return next((ahead for ahead in forms if names[: len(ahead) + 1] == (*ahead, "y")), ())


def _sees_into(estimator: Any, truth: Any) -> bool:
    """Whether to pass the truth untraced: a sampling filter looks for zeros in its covariances."""
    return "key" in _ahead_of_y(estimator) and not truth._is_continuous


def _after_y(estimator: Any) -> list[inspect.Parameter]:
    return without_variadic(parameters_of(estimator)[1 + len(_ahead_of_y(estimator)) :])


def asked_by(estimator: Estimator, axes: Collection[str]) -> list[str]:
    """Which of `key`, `truth` and a sweep's `axes` an estimator names.

    A key or a truth that it holds as a default is its own.
    """
    return [
        p.name
        for p in _after_y(estimator)
        if p.name in axes
        or (p.name in ("key", "truth") and (p.default is p.empty or p.default is None))
    ]


def read_estimators(estimator: Any, axes: Collection[str]) -> dict[Any, Callable | None]:
    """The estimators by name. A single one has the name None."""
    named = dict(estimator) if isinstance(estimator, Mapping) else {None: estimator}
    if not named or not all(function is None or callable(function) for function in named.values()):
        raise ValueError(
            f"estimator is {estimator!r:.60}; expected a function of y, or a dict of them by name."
        )
    offered = ("u", "mask", "key", "truth", *axes)
    for parameter in (p for function in named.values() for p in _after_y(function)):
        if parameter.default is parameter.empty and parameter.name not in offered:
            raise ValueError(
                f"estimator has an argument named {parameter.name!r}; after y, expected only "
                f"arguments named {', '.join(offered)}."
            )
    return named


def estimate(estimator: Estimator, constants: Mapping[str, Any], trial: Trial) -> tuple:
    """The estimator's mean, covariance and `ok`; the last two may be None.

    What it asks for by name comes from `constants`, or else from the trial, where it is traced.
    """
    size = trial.model.state_size
    if estimator is None:
        verb = imm if trial.model._switches else filter
        filtered: Any = verb(trial.model, trial.y, u=trial.u, mask=trial.mask)
        if trial.states:
            filtered = filtered.project(np.eye(size)[list(trial.states)])
        return read_estimate(filtered, trial, size)
    data = {"u": trial.u if accepts(estimator, "u") else None, "mask": trial.mask}
    offered = {**trial.values, "key": trial.keys, "truth": trial.model, **constants}
    asked = {name: offered[name] for name in asked_by(estimator, offered.keys() - RESERVED)}
    model = offered["truth"] if _sees_into(estimator, offered["truth"]) else trial.model
    ahead = dict.fromkeys(_ahead_of_y(estimator), model)
    for arguments in (asked, ahead):
        if "key" in arguments:
            arguments["key"] = jax.random.wrap_key_data(trial.keys, impl="threefry2x32")
    asked |= {name: array for name, array in data.items() if array is not None}
    with priors_as_given(True):
        result = estimator(*ahead.values(), trial.y, **asked)
    return read_estimate(result, trial, size)


def own_filter(trial: Trial) -> tuple:
    return estimate(None, {}, trial)


def untraced(cell: Cell) -> dict[str, Any]:
    """All that an estimator can be given just as its user wrote it."""
    own_models = extent(cell.truth, "runs") is not None  # each chunk has some of them
    return {**cell.values} | ({} if own_models else {"truth": cell.truth})


def _attempts(estimator: Estimator, cell: Cell, trial: Trial) -> list[dict[str, Any]]:
    """What to leave untraced, in turn.

    A cell's values come as they were written, since Python can tell a tracer from them without
    failing. Numbers are traced only for an estimator that needs them to be JAX's arrays.
    """
    inside = _sees_into(estimator, cell.truth)
    asked = asked_by(estimator, cell.values) + (["truth"] if inside else [])
    most = {name: value for name, value in untraced(cell).items() if name in asked}
    least = {name for name in most.keys() - {"truth"} if name not in trial.values}
    least |= most.keys() & {"truth"} if inside or cell.truth._is_continuous else set()
    whole = {name for name, value in most.items() if isinstance(value, numbers.Integral)}
    in_turn = least | (most.keys() - {"truth"}), most, least, least | whole
    sets = dict.fromkeys(map(frozenset, in_turn))
    return [{name: most[name] for name in most if name in names} for names in sets]


def stage_estimator(estimator: Estimator, cell: Cell, trial: Trial) -> Staged | None:
    """`estimate` for this estimator and the shapes of `trial`; None if it needs NumPy arrays.

    That is so if it cannot be traced, or if it draws from NumPy, which a trace would freeze.
    """
    tracer, attempts = stage_floats if cell.values else stage, _attempts(estimator, cell, trial)
    shapes, structure = jax.tree.flatten(trial)
    outline = id(estimator), structure, tuple((a.shape, a.dtype) for a in shapes)
    errors = []
    for constants in attempts:
        if (place := (*outline, *((k, id(v)) for k, v in constants.items()))) not in cell.traces:
            work = functools.partial(estimate, estimator, constants)
            try:
                cell.traces[place] = repeatable("estimator", tracer, work, trial)
            except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
                # NumPy code fails on tracers in many ways. A real mistake comes up on the host.
                errors.append(error)
                cell.traces[place] = None
        if cell.traces[place] is not None:
            return cell.traces[place]
    if errors and inside_transformation():
        raise errors[0]
    return None
