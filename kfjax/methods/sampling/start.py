"""Where each run of a sampling filter starts: its key, its first step, and its prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from kfjax.core.records import Record, static
from kfjax.core.types import PyTree
from kfjax.data.axes import Field, is_marked, with_both_axes
from kfjax.data.series import Series
from kfjax.methods.sampling.draws import Draws, Purpose, seed_of_run
from kfjax.methods.sampling.results import Particles
from kfjax.methods.sampling.system import SampleRow, apply, reduce_for_samples
from kfjax.methods.simulation.roots import columns_of
from kfjax.models.state_space import StateSpace


class Sampling(Record):
    """What a sampling filter is given besides the model and the data. Arrays may be `PerRun`."""

    words: Any  # of each run's key
    number: Any  # of the run, among those that share that key
    prior: Particles | None  # otherwise the model's m0 and P0
    size: int = static()
    has_noise: bool = static()  # False if Q is seen to be 0


class Start(NamedTuple):
    """Where one run starts; or where all do, along a leading axis."""

    words: Array
    number: Array
    m0: Any
    root: Any
    particles: Particles | None

    @property
    def ok(self) -> Array | bool:
        """False if the run goes on from a filter that had failed."""
        return self.particles is None or self.particles.ok

    def draws(self, size: int, dtype: DTypeLike) -> Draws:
        step = jnp.int32(0) if self.particles is None else self.particles.step
        return Draws(seed_of_run(self.words, self.number), step, size, dtype)

    def sample(self, draws: Draws) -> Array:
        if self.particles is not None:
            return self.particles.values.T
        return apply(self.root, draws.normal(Purpose.STATE, columns_of(self.root)), self.m0)


def number_of(field: PyTree, dtype: DTypeLike | None = None) -> Any:
    """Fields that may be `PerRun`, with a leading axis of runs or of 1; floats in `dtype`."""

    def lead(leaf: Field) -> Array:
        array = jnp.asarray(with_both_axes(leaf))[:, 0]
        return array.astype(dtype) if array.dtype.kind == "f" else array

    return jax.tree.map(lead, field, is_leaf=is_marked)


def begin(model: StateSpace, series: Series, sampling: Sampling) -> tuple[Start, SampleRow]:
    """The start and the rows of all runs."""
    words, number, prior = number_of(
        (sampling.words, sampling.number, sampling.prior), series.dtype
    )
    first_step = 0 if prior is None else prior.step
    rows, gaussian = reduce_for_samples(model, series, first_step, sampling.has_noise)
    m0, root = jax.tree.map(lambda a: a[:, 0], gaussian) if prior is None else (None, None)
    return Start(words, number, m0, root, prior), rows
