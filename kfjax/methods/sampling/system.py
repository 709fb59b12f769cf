"""A linear or nonlinear model and its data, as what one step does to a sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.compiler import by_entries
from kfjax.core.linalg import diagonal, is_psd, matmul, sandwich, symmetrize, transpose
from kfjax.core.linalg.factors import factor_and_root
from kfjax.core.records import stored
from kfjax.data.diagonals import size_of
from kfjax.data.series import Series
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.kalman.nonlinear.functions import (
    Arguments,
    canonical_arguments,
    offered,
    takes_noise,
)
from kfjax.methods.kalman.problem import noise_regression
from kfjax.methods.sampling.functions import of_each
from kfjax.methods.sampling.sensors import SensorNoise, decorrelate
from kfjax.methods.simulation.roots import (
    DenseOrDiagonal,
    columns_of,
    pushed,
    root_of,
    times,
    whole,
)
from kfjax.methods.types import StepIndex
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.nonlinear import NOISE_OF, call
from kfjax.models.state_space import StateSpace


class LinearParts(NamedTuple):
    """The matrices and offsets that a linear model applies to a sample."""

    F: DenseOrDiagonal
    H: DenseOrDiagonal
    drift: Array | None
    offset: Array | None
    coupling: Array | None  # ``G C R⁻``: what the sensor noise gives away of the process noise


class SampleRow(NamedTuple):
    """What a sample's step reads. Arrays are `canonical`, and lose runs and steps on the way."""

    y: Array
    mask: Array | None
    arguments: Arguments
    push: Any  # the root of the noise that is added to the state, or that f takes; None if Q = 0
    R: DenseOrDiagonal
    noise: SensorNoise | None  # R made diagonal, unless that depends on the gaps
    linear: LinearParts | None


def apply(matrix: DenseOrDiagonal, sample: Array, addend: Array | None = None) -> Array:
    """``matrix @ sample + addend``, for a matrix and an addend in lanes."""
    return times(matrix, sample[:, None], addend)[:, 0]


def _with_gaps_filled(y: Array, mask: Array | None) -> Array:
    """y with each sensor's first reading at its gaps, where any density has a derivative."""
    if mask is None:
        return y
    y, mask = jnp.broadcast_arrays(observed(mask, y), mask)
    return jnp.where(mask, y, jnp.take_along_axis(y, mask.argmax(1, keepdims=True), 1))


def _process_noise(arrays: CanonicalModel, mask: Array | None) -> tuple[Any, Array | None]:
    """The root of the process noise that is independent of the sensor noise, and the coupling."""
    G = arrays.compact("G")
    if arrays.C is None:
        return pushed(G, root_of(arrays.compact("Q"))), None
    regression = noise_regression(arrays.C, arrays.R, mask)
    rest = symmetrize(matmul(-regression, transpose(arrays.C), arrays.Q))
    root = factor_and_root(rest, diagonal(arrays.Q))[1]
    root = jnp.where(by_entries(is_psd, arrays.noise), root, jnp.nan)
    return pushed(G, root), pushed(G, regression)


def reduce_for_samples(
    model: StateSpace, series: Series, first_step: StepIndex, has_noise: bool
) -> tuple[SampleRow, tuple[Array, Any]]:
    """The rows of all steps of all runs, and the prior's mean and root."""
    arrays, mask = CanonicalModel(vars(model), series.dtype, series), canonical(series.mask)
    y = _with_gaps_filled(canonical(series.y, series.dtype), mask)
    push, coupling = _process_noise(arrays, mask) if has_noise else (None, None)
    linear = None
    if not model._has_f_and_h:
        offset = arrays.offset  # which may be NaN at a gap
        offset = observed(mask, offset) if offset is not None and offset.shape[1] > 1 else offset
        F, H = arrays.compact("F"), arrays.compact("H")
        linear = LinearParts(F, H, arrays.drift, offset, coupling)
    R = arrays.compact("R")
    if (unknown := arrays.unknown_readings()) is not None:
        y = jnp.where(unknown, jnp.nan, y)
    noise = decorrelate(R, None) if mask is None else None
    arguments = canonical_arguments(model, series, first_step)
    return SampleRow(y, mask, arguments, push, R, noise, linear), (
        arrays.m0,
        root_of(arrays.compact("P0")),
    )


class Dynamics(NamedTuple):
    """A model at one step of one run."""

    model: Any
    row: SampleRow

    @property
    def y(self) -> Array:
        """The reading, as a column."""
        return self.row.y[..., 0]

    @property
    def mask(self) -> Array | None:
        """Which sensors were read, as a column; None if all were."""
        return None if self.row.mask is None else self.row.mask[..., 0]

    def takes_noise(self, name: str) -> bool:
        """Whether noise enters through f or h instead of being added."""
        return self.row.linear is None and takes_noise(self.model, name)

    def offered(self) -> dict[str, Any]:
        """What a function of the state may ask for by name."""
        return offered(self.model, jax.tree.map(lambda a: a[..., 0], self.row.arguments))

    def _of_each(self, name: str, sample: Array, noise: Array | None, rows: int) -> Array:
        function, arguments = getattr(self.model, name), self.offered()

        def of_one(x: Array, disturbance: Array | None = None) -> Array:
            disturbance = jnp.zeros(rows, x.dtype) if disturbance is None else disturbance
            return call(name, function, x, **arguments, **{NOISE_OF[name]: disturbance})

        taken = [noise] if noise is not None and self.takes_noise(name) else []
        return of_each(of_one, sample, *taken)

    def observe(self, sample: Array, v: Array | None = None) -> Array:
        """What each member would read: without noise, unless h takes this `v`."""
        if (linear := self.row.linear) is not None:
            return apply(linear.H, sample, linear.offset)
        return self._of_each("h", sample, v, columns_of(self.row.R))

    def residuals(self, readings: Array) -> Array:
        """y less each column of `readings`; zeros at the gaps."""
        return observed(self.mask, self.model._reading_space.minus(self.y, readings, 0))

    def move(self, sample: Array, white: Callable[[int], Array] | None = None) -> Array:
        """Each member one step on. `white(rows)` draws its noise; without it, there is none."""
        push, linear, w = self.row.push, self.row.linear, None
        if push is not None and white is not None:
            w = apply(push, white(columns_of(push)))
        if linear is None:
            moved = self._of_each("f", sample, w, size_of(stored(self.model, "Q")))
        else:
            moved = apply(linear.F, sample, linear.drift)
            if linear.coupling is not None:
                moved += apply(linear.coupling, self.residuals(self.observe(sample)))
        return moved if w is None or self.takes_noise("f") else moved + w

    def noise_through_h(self, sample: Array) -> Array:
        """The covariance that the noise which h takes gives a reading, with members as lanes."""
        shape = columns_of(self.row.R), sample.shape[1]

        def at(v: Array) -> Array:
            return self.observe(sample, jnp.broadcast_to(v[:, None], shape))

        slopes = jax.jacfwd(at)(jnp.zeros(shape[0], sample.dtype)).swapaxes(1, 2)
        return symmetrize(sandwich(slopes, whole(self.row.R)))

    def sensor_noise(self) -> SensorNoise:
        return decorrelate(self.row.R, self.row.mask) if self.row.noise is None else self.row.noise
