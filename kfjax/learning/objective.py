"""What a fit maximises: the log-likelihood as a function of one flat vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.batching import meshes
from kfjax.batching.canonical import canonical
from kfjax.inputs.axes import PerRun, extent, is_marked, marked, select_runs, with_marks_of
from kfjax.inputs.records import Record, amend, static
from kfjax.inputs.series import Series
from kfjax.kalman.arguments import Options
from kfjax.kalman.filtering import run_filter, series_log_likelihood
from kfjax.kalman.gaps import observed
from kfjax.learning.structures import Structure
from kfjax.linalg import dense_matmul
from kfjax.models.linear import Model


def is_structure(node: Any) -> bool:
    """Whether `node` is a leaf of a pytree of structures."""
    return isinstance(node, Structure)


class Objective(Record):
    """A pytree of structures, the model that their values give, and the data.

    `base` is the model at the start. Without `build`, the values replace the fields of `base`
    that they are named after.
    """

    structures: Any
    base: Any
    series: Series
    options: Options = static()
    build: Callable | None = static(default=None)
    penalty: Callable | None = static(default=None)

    @property
    def parts(self) -> list[Structure]:
        """The structures, in the order of θ."""
        return jax.tree.leaves(self.structures, is_leaf=is_structure)

    def unflatten(self, vector: Array, sizes: list[int], each: Callable) -> Any:
        """`each(structure, its piece of vector)`, in the shape of the structures' pytree."""
        pieces = jnp.split(vector, np.cumsum(sizes)[:-1])
        outline = jax.tree.structure(self.structures, is_leaf=is_structure)
        return jax.tree.unflatten(outline, map(each, self.parts, pieces))

    def start(self) -> Array:
        """θ at the start."""
        return jnp.zeros(sum(part.size for part in self.parts), self.series.dtype)

    def values(self, theta: Array) -> Any:
        """The parameters at θ."""
        return self.unflatten(theta, [part.size for part in self.parts], lambda s, t: s.value(t))

    def model(self, values: Any) -> Any:
        """The model for these parameters."""
        if self.build is not None:
            return self.build(values)
        old = {name: getattr(self.base, name) for name in values}
        return amend(self.base, **jax.tree.map(with_marks_of, old, values, is_leaf=is_marked))

    def log_likelihood(self, values: Any, runs: Array | None = None) -> Array:
        """Summed over all runs, or over those numbered `runs`."""
        model, series = self.model(values), self.series
        if runs is not None:
            model, series = select_runs((model, amend(series, sharding=None)), runs)
        return series_log_likelihood(model, series, self.options, False).sum()

    def loss(self, values: Any, weight: Any = 1, runs: Array | None = None) -> tuple[Array, Array]:
        """The penalty less the log-likelihood; and the log-likelihood, counted `weight` times."""
        log_likelihood = weight * self.log_likelihood(values, runs)
        penalty = 0 if self.penalty is None else self.penalty(values)
        return (penalty - log_likelihood).astype(self.series.dtype), log_likelihood

    def run(self, index: Array) -> "Objective":
        """The problem of one run by itself."""
        structures = self.structures
        if self.build is None:

            def own_start(field: Any, part: Structure) -> Structure:
                return amend(part, start=part.start[index]) if isinstance(field, PerRun) else part

            fields = {name: getattr(self.base, name) for name in structures}
            structures = jax.tree.map(own_start, fields, structures, is_leaf=is_marked)
        base, series = select_runs((self.base, amend(self.series, sharding=None)), index)
        build = self.build and (lambda values: select_runs(self.model(values), index))
        return amend(self, structures=structures, base=base, series=series, build=build)

    @property
    def runs(self) -> int | None:
        """The number of runs, if there is such an axis."""
        return extent((self.base, self.series), "runs")

    def observations(self) -> Array:
        """How many numbers were observed in all."""
        mask, runs = self.series.mask, self.runs or 1
        if mask is None:
            each = self.series.steps * self.series.y.value.shape[-1]
            return jnp.asarray(runs * each, self.series.dtype)
        return mask.value.sum(dtype=self.series.dtype) * (1 if isinstance(mask, PerRun) else runs)

    def lost_in_rounding(self, values: Any) -> Array:
        """Whether the model predicts some y to its last digits.

        The likelihood of such data is unbounded, and a maximum is only rounding's.
        """
        series, digits = self.series, jnp.finfo(self.series.dtype)
        weights = run_filter(self.model(values), series, self.options)[1].steps.factor.weights
        y = observed(canonical(series.mask), canonical(series.y, series.dtype))[..., 0]
        resolution = (4 * digits.eps * jnp.abs(y).max(1, keepdims=True)) ** 2
        return (weights * (resolution + digits.tiny / digits.eps) > 1).any()

    def compressed(self) -> tuple["Objective", float]:
        """The same objective on fewer runs, where that pays, and the weight of each.

        When only y differs between runs, the pooled likelihood is quadratic in it. Then any runs
        with the same mean and scatter will do, and T m + 1 are enough.
        """
        series = self.series
        *_, steps, sensors = series.y.value.shape
        size, runs = steps * sensors, self.runs or 1
        alike = extent((self.base, series.u, series.mask), "runs") is None
        if not (isinstance(self.base, Model) and alike and 2 * size < runs) or series.sharding:
            return self, 1.0
        y = series.y.value.astype(series.dtype)
        y = (y if series.mask is None else jnp.where(series.mask.value[None], y, 0)).reshape(
            runs, -1
        )
        mean = y.mean(0, keepdims=True)
        root = jnp.linalg.qr(y - mean, mode="r")
        # Reflecting the last axis onto (1, ..., 1) gives orthonormal columns that sum to zero.
        share = (size + 1) ** -0.5
        total = dense_matmul(jnp.ones((1, size), y.dtype), root)
        rows = jnp.concatenate([root - total * share**2 / (1 - share), total * share])
        y = (mean + rows * ((size + 1) / runs) ** 0.5).reshape(-1, steps, sensors)
        return amend(self, series=amend(series, y=marked(y, True, True))), runs / (size + 1)


def over_runs(function: Callable, per_run: bool, objective: Objective, *states: Any) -> Any:
    """`function(objective, *states)`; with `per_run`, for each run's own problem."""
    if not per_run:
        return function(objective, *states)
    numbers = meshes.constrain(
        jnp.arange(objective.runs or 1), objective.series.sharding, split=True
    )
    return jax.vmap(lambda i, *states: function(objective.run(i), *states))(numbers, *states)
