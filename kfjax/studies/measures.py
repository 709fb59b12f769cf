"""What a study measures of each run: groups of states, and its user's own metrics."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.staging import Staged, stage_pure
from kfjax.core.records import Record, static
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace, read_count
from kfjax.models.names import names_of, position
from kfjax.models.state_space import StateSpace
from kfjax.verbs.scoring import Scored, asked_of_a_run, check_metric, checked_values, of_each_run

Metric = Callable[..., Any]
Estimated = tuple[Any, Any, Any]  # the mean; and the covariance and `ok`, which may be None
StateGroups = tuple[tuple[str, tuple[int, ...]], ...]  # each name, with states of the truth
GroupsLike = Mapping[str, int | str | Sequence[int | str]]

_MOST_ALONE = 8  # states that are each a group by default


class Measures(Record):
    """What a compiled program has to know to score a run."""

    groups: tuple[tuple[int, ...], ...] = static()  # places among the compared states
    burn_in: Any


class Measured(NamedTuple):
    """Columns of figures, with the runs last."""

    by_step: Array  # (T, columns, runs)
    score: Array  # (1, columns, runs): the average after the burn-in
    counted: Array  # (1, columns, runs)


def _default_groups(truth: StateSpace, compared: Sequence[int]) -> StateGroups:
    names = names_of(truth)
    if ready := tuple(g for g in (names.groups if names else ()) if set(g[1]) <= set(compared)):
        return ready
    if len(compared) > _MOST_ALONE:
        return (("state", tuple(compared)),)
    return tuple(dict.fromkeys((truth.state_names[i], (i,)) for i in compared))


def _read_group(name: str, members: object, truth: Any, compared: Sequence[int]) -> tuple[int, ...]:
    argument, size = f"groups[{name!r}]", truth.state_size
    items = [members] if isinstance(members, str) or not np.iterable(members) else list(members)
    what = f"A state of {argument}"
    states = [
        position(what, item, truth, size) if isinstance(item, str) else read_count(what, item, 0)
        for item in items
    ]
    if not states or len(set(states)) < len(states) or not set(states) <= set(compared):
        among = f"0 to {size - 1}" if len(compared) == size else f"states={list(compared)}"
        raise ValueError(
            f"{argument} is {members!r:.60}; expected one or more different states, by name or by "
            f"index, from {among}."
        )
    return tuple(states)


def read_groups(groups: object, truth: StateSpace, compared: Sequence[int]) -> StateGroups:
    """The groups of states: by default a ready model's own, or else each state, or all as one."""
    if groups is None:
        return _default_groups(truth, compared)
    if not isinstance(groups, Mapping) or not all(isinstance(name, str) for name in groups):
        raise ValueError(
            f"groups is {groups!r:.60}; expected a dict of states by name, such as "
            "{'position': [0, 1]}."
        )
    return tuple((k, _read_group(k, members, truth, compared)) for k, members in groups.items())


def read_metrics(metrics: object, taken: Sequence[str]) -> dict[str, Callable]:
    """The metrics by name. The names of groups are `taken`."""
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(metric) for name, metric in metrics.items()
    ):
        raise ValueError(
            f"metrics is {metrics!r:.60}; expected a dict of functions by name, such as "
            "{'miss': lambda error: abs(error[-1, 0])}."
        )
    for name, metric in metrics.items():
        if name in taken:
            raise ValueError(f"metrics has {name!r}, which names a group; expected another name.")
        check_metric(f"metrics[{name!r}]", metric)
    return dict(metrics)


class _StagedMetric(Record):
    name: str = static()
    function: Staged

    def __call__(self, trial: Scored, estimate: Estimated) -> Array:
        runs = of_each_run(trial, *estimate, names=self.function.keywords)
        return checked_values(f"metrics[{self.name!r}]", jax.vmap(self.function)(**runs), trial)


def _apply_in_numpy(name: str, metric: Metric, trial: Scored, estimate: Estimated) -> np.ndarray:
    """The metric of each run that has an estimate, since NumPy code may raise on the others."""
    runs = jax.tree.map(np.array, of_each_run(trial, *estimate, names=asked_of_a_run(metric)))
    usable = np.isfinite(estimate[0]).all((1, 2))
    by_run = {int(i): metric(**{k: a[i] for k, a in runs.items()}) for i in np.flatnonzero(usable)}
    blank = np.full(np.shape(next(iter(by_run.values()), 0)), np.nan)
    values = np.array([by_run.get(i, blank) for i in range(len(usable))])
    return checked_values(f"metrics[{name!r}]", values, trial)


def stage_metric(name: str, metric: Metric, trial: Scored) -> Callable:
    """A function of a trial and an estimate; a pytree, unless the metric needs NumPy arrays."""
    arguments_of_runs = functools.partial(of_each_run, names=asked_of_a_run(metric))
    runs = jax.eval_shape(arguments_of_runs, trial, trial.x, None, None)
    one = {k: jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for k, a in runs.items()}
    try:
        staged = stage_pure(f"metrics[{name!r}]", lambda **run: jnp.asarray(metric(**run)), **one)
    except (AttributeError, IndexError, TypeError, ValueError):
        if inside_transformation():
            raise
        return functools.partial(_apply_in_numpy, name, metric)
    return _StagedMetric(name, staged)


def group_squares(groups: Sequence[Sequence[int]], squared: AnyArray) -> Any:
    """The squared error of each group, from that of each state on the second axis."""
    xp = namespace(squared)
    if max(map(len, groups)) > _MOST_ALONE:
        return xp.stack([squared[:, np.array(group)].sum(1) for group in groups], 1)
    sums = (functools.reduce(xp.add, (squared[:, i] for i in group)) for group in groups)
    return xp.stack(list(sums), 1)


def after_burn_in(values: AnyArray, burn_in: AnyArray) -> Any:
    xp, steps = namespace(values), values.shape[0]
    later = (xp.arange(steps) >= burn_in).reshape(-1, *(1,) * (values.ndim - 1))
    total = xp.where(later, values, 0).sum(0, keepdims=True)
    return total / xp.asarray(steps - burn_in, values.dtype)


def measured(values: Any, counted: AnyArray, burn_in: AnyArray) -> Measured:
    """Score the columns ``(T, k, runs)`` of the runs that are `counted`."""
    score = after_burn_in(values, burn_in)
    return Measured(values, score, namespace(values).broadcast_to(counted, score.shape))


def side_by_side(parts: Sequence[Measured]) -> Measured:
    xp = namespace(parts[0].score)
    return Measured(*(xp.concatenate(columns, 1) for columns in zip(*parts, strict=True)))


def measure(
    measures: Measures, squared: AnyArray, metrics: Sequence[Array], counted: AnyArray
) -> Measured | None:
    """The groups, and then the metrics, of an estimate with these `squared` errors."""
    xp, parts = namespace(squared), []
    if measures.groups:
        parts.append(measured(group_squares(measures.groups, squared), counted, measures.burn_in))
    for values in metrics:
        by_step = xp.broadcast_to(values, (len(squared), len(counted)))[:, None]
        column = measured(by_step, counted & xp.isfinite(by_step).all((0, 1)), measures.burn_in)
        parts.append(column if values.ndim > 1 else column._replace(score=values[None, None]))
    return side_by_side(parts) if parts else None
