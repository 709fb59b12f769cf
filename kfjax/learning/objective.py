"""What a fit maximises: the log-likelihood as a function of one flat vector."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.core import tuning
from kfjax.core.options import Options
from kfjax.core.records import Record, amend, static
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import namespace_for, to_host
from kfjax.data.axes import (
    PerRun,
    extent,
    is_marked,
    marked,
    select_runs,
    take_runs,
    take_steps,
    value_of,
    with_marks_of,
)
from kfjax.data.series import Series, count_observed
from kfjax.learning.batches import BatchStep
from kfjax.learning.compression import could_share, equivalent_runs, has_only_ends, pays, with_reach
from kfjax.learning.structures import Family
from kfjax.methods.kalman.filtering import log_likelihoods
from kfjax.models.state_space import StateSpace
from kfjax.models.stationary import with_stationary_mean, with_stationary_prior
from kfjax.runtime import costs
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import at_intervals, execution_of, planned
from kfjax.runtime.parts import Parts


def is_family(node: object) -> bool:
    return isinstance(node, Family)


class Objective(Record):
    """A pytree of structures, the model that their values give, and the data.

    `base` is the model at the start. Without `build`, the values replace the fields of `base`
    that they are named after.
    """

    structures: Any
    base: Any
    series: Series
    options: Options = static()
    build: Any = None  # staged, like the penalty
    penalty: Any = None
    weight: Any = 1.0  # how many runs each one stands for: a number, or one for each
    penalty_weight: Any = 1.0  # of a pooled fit's chunks, only the first counts the penalty
    per_run: bool = static(default=False)  # if so, each structure's start leads with runs
    batches: Any = static(default=None)  # the data, of which `series` is then only the first run
    belief: Any = None  # m0 and P0 for a stretch of time that is not the first

    is_a_likelihood = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release hold the user's functions themselves."""
        wrapped = {k: state[k] and jax.tree_util.Partial(state[k]) for k in ("build", "penalty")}
        super().__setstate__(state | wrapped)

    @property
    def takes_any_length(self) -> bool | None:
        """None if padded steps will do, as for a likelihood; else whether one trace fits any T."""
        return None

    @property
    def parts(self) -> list[Family]:
        """The structures, in the order of θ. With `per_run`, only their shapes mean anything."""
        parts = jax.tree.leaves(self.structures, is_leaf=is_family)
        if not self.per_run:
            return parts
        return jax.tree.map(lambda a: np.empty(a.shape[1:], a.dtype), parts)

    @property
    def starts(self) -> Any:
        """The parameters at θ = 0."""
        return jax.tree.map(lambda part: part.start, self.structures, is_leaf=is_family)

    @property
    def learned_fields(self) -> dict[str, Any]:
        return {name: getattr(self.base, name) for name in self.structures}

    def settings(self) -> dict[str, Any]:
        """What a checkpoint knows this objective by in any release, besides data and options."""
        return {}

    def unflatten(self, vector: Any, read: Callable[..., Any], size: str = "degrees") -> PyTree:
        """`read(family, its piece of vector)` for each parameter. `size` is as in `zeros`."""
        ends = itertools.accumulate((getattr(part, size) for part in self.parts), initial=0)
        pieces = [vector[first:end] for first, end in itertools.pairwise(ends)]
        outline = jax.tree.structure(self.structures, is_leaf=is_family)
        return jax.tree.unflatten(outline, map(read, self.parts, pieces))

    def shifted(self, values: PyTree, shift: AnyArray) -> PyTree:
        """`values`, with their free parameters moved by `shift`."""
        changes = self.unflatten(shift, lambda part, piece: part.change(piece))
        return jax.tree.map(jnp.add, values, changes)

    def zeros(self, size: str = "size") -> np.ndarray:
        """θ at the start; or for "degrees", no change in the free parameters."""
        length = sum(getattr(part, size) for part in self.parts)
        return np.zeros((self.runs or 1, length) if self.per_run else length, self.series.dtype)

    def started_at(self, values: PyTree) -> "Objective":
        moved = jax.tree.map(
            lambda part, a: amend(part, start=a), self.structures, values, is_leaf=is_family
        )
        return amend(self, structures=moved)

    def separated(self) -> "Objective":
        if self.per_run:
            return self

        def for_each(field: object, part: Family) -> Any:
            if isinstance(field, PerRun):
                return part.start
            return namespace_for(part).broadcast_to(part.start, (self.runs, *part.start.shape))

        fields = self.structures if self.build else self.learned_fields
        leaf = lambda node: is_marked(node) or is_family(node)  # noqa: E731
        starts = jax.tree.map(for_each, fields, self.structures, is_leaf=leaf)
        batches = self.batches and self.batches.then(ordered=True)
        return amend(self.started_at(starts), per_run=True, batches=batches)

    def values(self, theta: Array) -> Any:
        """The parameters at θ."""
        return self.unflatten(theta, lambda part, piece: part.value(piece), "size")

    def whole_model(self, values: PyTree) -> Any:
        """The model for these parameters, with any steps that it has beyond the data's."""
        if self.build is not None:
            return self.build(values)
        old = {name: getattr(self.base, name) for name in values}
        model = amend(self.base, **jax.tree.map(with_marks_of, old, values, is_leaf=is_marked))
        model = with_stationary_prior(model) if self.moves_the_prior else model
        return with_stationary_mean(model, self.base) if self.moves_the_mean else model

    def model(self, values: PyTree) -> Any:
        """The model for these parameters, on the steps of the data."""
        return at_intervals(self._on_rows(values), self.series)

    def _on_rows(self, values: PyTree) -> Any:
        model = take_steps(self.whole_model(values), self.series.rows)
        proper = {"diffuse": False} if model._has_transition_matrix else {}
        return amend(model, **self.belief, **proper) if self.belief else model

    @property
    def moves_the_prior(self) -> bool:
        """Whether states that start stationary depend on a learned field."""
        stationary = self.build is None and getattr(self.base, "stationary", False)
        return bool(stationary) and not self.structures.keys().isdisjoint("FGQ")

    @property
    def moves_the_mean(self) -> bool:
        """Whether the mean of stationary states depends on a learned field, and is not learned."""
        stationary = self.build is None and getattr(self.base, "stationary", False)
        learned = self.structures.keys() if stationary and self.base.b is not None else ()
        return "m0" not in learned and ("F" in learned or "b" in learned)

    @property
    def changed_fields(self) -> list[str]:
        if self.build is None:
            following = {"P0": self.moves_the_prior, "m0": self.moves_the_mean}
            return [*self.structures, *(name for name, moves in following.items() if moves)]
        return list(dict.fromkeys(path[0].name for path, _ in jax.tree.leaves_with_path(self.base)))

    def log_likelihoods(self, model: StateSpace, series: Series) -> tuple[Array, ...]:
        """Each run's log-likelihood: as computed, and checked; and perhaps its filter's `ok`."""
        return log_likelihoods(model, series, self.options)

    def loss(self, values: PyTree, runs: Array | None = None) -> tuple[Array, tuple[Array, ...]]:
        """The penalty less the log-likelihood, the log-likelihood, and whether that is accurate.

        Whether the filter is ok comes last, if that is known. Given the numbers of some `runs`,
        those stand for all.
        """
        if self.batches is not None:
            raise ValueError(
                "optimizer evaluates the loss by itself, as a line search does, which it cannot "
                "on batches; use the default, or one such as optax.adam."
            )
        model, series, weight = self.model(values), self.series, self.weight
        if runs is not None:
            model, series = select_runs((model, planned(series, sharding=None)), runs)
            weight = weight * self.runs / len(runs)
        totals, checked, *ok = self.log_likelihoods(model, series)
        log_likelihood = (weight * totals).sum().astype(series.dtype)
        penalty = 0 if self.penalty is None else self.penalty_weight * self.penalty(values)
        accurate = jnp.isfinite(lax.stop_gradient(checked)).all()
        extras = log_likelihood, accurate, *map(jnp.all, ok)
        return (penalty - log_likelihood).astype(series.dtype), extras

    def losses(self, values: PyTree) -> tuple[Array, tuple[Array, ...]]:
        """`loss` for each run. Linear models go through the filter side by side, as `PerRun`."""
        if not self.base._is_linear or execution_of(self.series).sharding is not None:
            return over_runs(Objective.loss, self, values)
        models = over_runs(Objective._on_rows, self, values)
        fields = {name: getattr(models, name) for name in self.changed_fields}
        fields = jax.tree.map(
            lambda a: marked(value_of(a), True, is_marked(a)), fields, is_leaf=is_marked
        )
        model = amend(take_steps(self.base, self.series.rows), **fields)
        totals, checked, *ok = self.log_likelihoods(at_intervals(model, self.series), self.series)
        penalty = 0 if self.penalty is None else jax.vmap(self.penalty)(values)
        accurate = jnp.isfinite(lax.stop_gradient(checked))
        return (penalty - totals).astype(self.series.dtype), (totals, accurate, *ok)

    def run(self, index: Array) -> "Objective":
        """The problem of one run by itself."""
        structures = jax.tree.map(lambda start: jnp.asarray(start)[index], self.structures)
        base, series = select_runs((self.base, planned(self.series, sharding=None)), index)
        build = self.build and (lambda values: select_runs(self.build(values), index))
        alone = amend(self, per_run=False)
        return amend(alone, structures=structures, base=base, series=series, build=build)

    @property
    def runs(self) -> int | None:
        return self.batches.runs if self.batches else extent((self.base, self.series), "runs")

    @property
    def is_tied(self) -> bool:
        """Whether the parameters give a field of which each run has its own."""
        moved = self.base if self.build else self.learned_fields
        return extent(moved, "runs") is not None and bool(self.build or not self.per_run)

    def of_batch(self, numbers: np.ndarray, series: Series) -> "Objective":
        """The problem of these runs. Of a pooled fit's, only the first counts the penalty."""
        whole, first = amend(self, batches=None), not (numbers[0] or series.first_step)
        series = planned(series, structure=execution_of(self.series).structure)
        part = amend(whole, base=take_runs(self.base, numbers), series=series)
        if self.is_tied:
            part = amend(part, build=_SomeRuns(*jax.tree.flatten(whole), numbers))
        if self.per_run:
            structures = jax.tree.map(lambda a: a[numbers], to_host(self.structures))
            part = amend(part, structures=structures)
        else:
            part = amend(part, penalty_weight=self.penalty_weight * first)
        return functools.reduce(lambda part, step: step(part, numbers), self.batches.steps, part)

    def in_batches(self) -> Parts["Objective"]:
        """The problem of each batch of runs, for one reading; in memory, of all runs at once."""
        runs = self.runs or 1
        if self.batches is None:
            return Parts([(np.arange(runs), self)], runs)
        return Parts(((k, self.of_batch(k, series)) for k, series in self.batches), runs)

    def on_each_batch(self, step: BatchStep, *, ordered: bool = False) -> Any:
        """`step(objective, numbers)`: now, or on each batch as it is read."""
        if self.batches is None:
            return step(self, np.arange(self.runs or 1))
        return amend(self, batches=self.batches.then(step, ordered=ordered))

    def observations(self) -> Any:
        """How many numbers were observed in all; with `per_run`, in each run."""
        if batches := self.batches:
            count = batches.observations_of_runs if self.per_run else batches.observations
            return np.asarray(count, self.series.dtype)
        by_run = count_observed(self.series, self.runs or 1)
        xp = namespace_for(by_run, self.weight)
        count = by_run if self.per_run else xp.round((self.weight * by_run).sum())
        return xp.asarray(count, self.series.dtype)

    @property
    def is_compressed(self) -> bool:
        """Whether its runs stand for others."""
        return np.ndim(self.weight) > 0

    @property
    def usual_evaluations(self) -> int:
        return costs.usual_evaluations(sum(part.degrees for part in self.parts))

    def compressed(self, evaluations: float | None = None) -> "Objective":
        """An equal objective for less work, if runs differ only in y, or in where they end.

        It is to be evaluated about so many times; by default, as often as a fit does.
        """
        series = self.series
        if not self.per_run and could_share(self.base, series, self.options):
            ended = self.batches.has_only_ends if self.batches else has_only_ends(series)
            if ended:
                return self.on_each_batch(with_reach)
        size, runs = math.prod(series.y.value.shape[-2:]), self.runs or 1
        alike = (
            self.base._is_linear
            and self.options.gate is None
            and not self.is_compressed
            and extent((self.base, series.u, series.mask, series.rows, series.intervals), "runs")
            is None
            and (not self.batches or (self.batches.alike and size <= tuning.COMPRESSED_IN_BATCHES))
        )
        if not (alike and 2 * size < runs) or execution_of(series).sharding or self.per_run:
            return self
        evaluations = evaluations or self.usual_evaluations
        if not (self.batches or pays(self.base, series, evaluations)):  # batches are dear to read
            return self
        y, weights = self.batches.compressed if self.batches else equivalent_runs(series)
        series = amend(series, y=marked(y, True, True))
        return amend(self, series=series, weight=self.weight * weights, batches=None)


class _SomeRuns(Record):
    """Builds a whole objective's model, for these runs. Flattened, that shows no axis of runs."""

    leaves: list
    outline: Any = static()
    numbers: Any

    def __call__(self, values: PyTree) -> Any:
        whole = jax.tree.unflatten(self.outline, self.leaves)
        return select_runs(whole.whole_model(values), self.numbers)


def over_runs(function: Callable[..., PyTree], objective: Objective, *states: PyTree) -> Any:
    """`function(objective, *states)`; with `per_run`, for each run's own problem."""
    if not objective.per_run:
        return function(objective, *states)
    sharding = execution_of(objective.series).sharding
    numbers = meshes.constrain(jnp.arange(objective.runs or 1), sharding, split=True)
    return jax.vmap(lambda i, *states: function(objective.run(i), *states))(numbers, *states)
