"""A model and its data, reduced to the plain form that every estimator works on.

```text
y[t]   = H x[t] + v[t]                 cov(v) = R
x[t+1] = F x[t] + drift[t] + w[t]      cov(w) = W, independent of v
```

Inputs and offsets are folded into y and the drift, G into W, and C into F, W and the drift.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import by_entries
from kfjax.compiler.xla import loops
from kfjax.core import tuning
from kfjax.core.linalg import (
    Matrix,
    diagonal,
    factorize,
    matmul,
    psd_root,
    solve_psd,
    symmetrize,
    transpose,
)
from kfjax.core.linalg.sparse import with_pattern
from kfjax.core.records import Record, amend, fields_of, static
from kfjax.data.axes import Field, extent
from kfjax.data.series import Series
from kfjax.methods.kalman.gaps import observed, observed_block
from kfjax.methods.types import Prior
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of, reaching_of
from kfjax.runtime.batching.runs import Layout


class StepModel(NamedTuple):
    """What the covariance half reads at each step. A constant has a time axis of length 1."""

    F: Array
    W: Array
    H: Array
    R: Array
    has_noise: Array  # the sensors that have noise of their own
    mask: Any = None
    gain: Any = None  # used instead of the Kalman gain
    W_root: Any = None  # the roots are there in the square-root form only
    R_root: Any = None
    F_pattern: Any = None  # where a large F or H may be nonzero
    H_pattern: Any = None
    reaching: Any = None  # see `Series`

    def operators(self) -> tuple[Matrix, Matrix]:
        """F and H, for the equations."""
        return with_pattern(self.F, self.F_pattern), with_pattern(self.H, self.H_pattern)

    @property
    def large(self) -> bool:
        """Whether products of two n × n matrices are worth avoiding."""
        m, n = self.H.shape[-3:-1]
        return n > max(tuning.FEW_STATES, m)


class System(Record):
    """All that covariances and gains depend on, and how to compute them."""

    fields: StepModel
    P0: Array
    valid: Array  # the covariances are covariances; traced ones were never checked
    steps: int = static()
    parallel: bool = static(default=False)
    diffuse: Any = None  # columns that span the flat part of the prior
    active: Any = None  # False at the steps that padding added
    P0_root: Any = None  # as a live loop hands it on
    worth_watching: bool = static(default=False)  # see `Structure`
    resumed: bool = static(default=False)  # `diffuse` is what earlier data left of a flat prior

    @property
    def sqrt(self) -> bool:
        """Whether roots are propagated instead of covariances."""
        return self.fields.W_root is not None


class StepData(NamedTuple):
    """What the mean half reads at each step."""

    y: Any
    drift: Any
    offset: Any = None  # what was taken from y, which its rounding goes by
    residual: Any = None  # the squares that collapsing took from y, which its rounding goes by too


class Data(NamedTuple):
    """All that the means are linear in."""

    m0: Array
    inputs: StepData
    active: Any = None  # False after each run's end, where the covariances go on


def sensors_with_noise(R: Array) -> Array:
    """Which sensors have noise that the ones before them do not share, as a column."""
    return by_entries(lambda R: factorize(R).weights > 0, R)


def noise_regression(C: Array, R: Array, mask: Array | None) -> Array:
    """``C R⁻``: the part of w that the observed components of v give away."""
    return transpose(solve_psd(observed_block(mask, R), observed(mask, transpose(C)))[1])


def arrival_variances(F: Array, noise: Array) -> Array:
    """The variance that noise gives each state on first arriving there, as a column.

    It is in the state's units, so it serves where any positive variance would do.
    """

    def spread(F: Array, noise: Array) -> Array:
        def pass_on(_: int, variances: Array) -> Array:
            return jnp.where(variances > 0, variances, matmul(F * F, variances))

        return loops.fori_loop(0, F.shape[-2] - 1, pass_on, noise + 0 * diagonal(F))

    return by_entries(spread, F, noise)


def layout_of(model: StateSpace, series: Series, size: int, **others: object) -> Layout:
    """Which results have an axis of runs. Entries of `others` named m0 leave covariances alone."""
    shaping = {**fields_of(model), "mask": series.mask, "active": series.active, **others}
    runs = extent({**shaping, "y": series.y, "u": series.u}, "runs")
    if "m0" in others:
        del shaping["m0"]
    shared = extent(shaping, "runs") is None
    execution = execution_of(series)
    layout = Layout(runs, shared, size, execution.sharding, execution.in_chunks)
    return layout.sweeping(model, series)


def reduce_problem(
    model: StateSpace,
    series: Series,
    *,
    prior: Prior = None,
    gain: Field | None = None,
    form: str = "joseph",
    parallel: bool = False,
    pooled: bool = False,
) -> tuple[Layout, System, Data]:
    """Reduce a linear model and its data. Arrays are `canonical`.

    If `pooled`, the mask only ends the runs, and is kept from the covariances; see `Series`.
    """
    arrays = CanonicalModel({**vars(model), **(prior or {})}, series.dtype, series)
    y = canonical(series.y, series.dtype)
    mask = canonical(series.mask)
    gaps = None if pooled else mask
    structure = execution_of(series).structure
    valid = arrays.valid(not prior, bool(structure.sensors))
    F, H, R, P0, drift, offset = (
        arrays.F,
        arrays.H,
        arrays.R,
        arrays.P0,
        arrays.drift,
        arrays.offset,
    )
    if y is not None and offset is not None:
        offset = offset if offset.shape[1] == 1 and series.steps != 1 else observed(mask, offset)
        y = y - offset
    if arrays.C is not None:
        regression = noise_regression(arrays.C, R, gaps)
        arrays.Q = symmetrize(matmul(-regression, transpose(arrays.C), arrays.Q))
        coupling = arrays.pushed(regression)
        F = matmul(-coupling, H, F)
        drift = drift if y is None else matmul(coupling, observed(mask, y), drift)

    has_noise = diagonal(R) > 0 if structure.sensors else sensors_with_noise(R)
    fields = StepModel(F, arrays.W, H, R, has_noise, gaps, canonical(gain, series.dtype))
    fields = fields._replace(F_pattern=structure.F, H_pattern=structure.H)
    if form == "sqrt":
        W_root, R_root = (by_entries(psd_root, cov) for cov in (arrays.Q, R))
        W_root = lax.stop_gradient(arrays.pushed(W_root))
        fields = fields._replace(W_root=W_root, R_root=R_root)

    flags, diffuse = np.broadcast_to(False if prior else model._diffuse, model.state_size), arrays.E
    if flags.any():
        diffuse = canonical(np.eye(len(flags))[:, flags], series.dtype)
        P0 = jnp.where((flags | flags[:, None])[None, None, :, :, None], 0, P0)
    if diffuse is not None:
        P0 = P0 + _proper_part(fields, diffuse)
    root = lax.stop_gradient(arrays.root) if form == "sqrt" and diffuse is None else None
    active, data = canonical(series.active), Data(arrays.m0, StepData(y, drift, offset))
    if pooled:
        fields = fields._replace(reaching=canonical(reaching_of(series), series.dtype))
        data = data._replace(active=mask[:, :, :1] & (True if active is None else active))
    elif execution_of(series).ends_apart:
        active, data = None, data._replace(active=active)
    system = System(
        fields, P0, valid, series.steps, parallel, diffuse, active, root, structure.worth_watching
    )
    system = amend(system, resumed=arrays.E is not None)
    size = max(H.shape[-3:-1])
    layout = layout_of(model, series, size, gain=gain, **(prior or {}))
    layout = layout._replace(steps=None) if parallel else layout
    return layout, system, data


def _proper_part(fields: StepModel, E: Array) -> Array:
    """A finite prior to add to the flat one on the columns of E. Any gives the same answer.

    This one is in the states' own units, and leaves the innovations of exact sensors a variance.
    """
    F, W, H, R, E = lax.stop_gradient((fields.F[:, :1], fields.W[:, :1], fields.H, fields.R, E))
    noise = arrival_variances(F, diagonal(W))
    spread = matmul(H * H, noise, diagonal(R))
    seen = matmul(transpose(H * H), 1 / jnp.where(spread > 0, spread, 1)).max(1, keepdims=True)
    seen = arrival_variances(transpose(F), seen)
    exact = ~fields.has_noise.all((1, 2), keepdims=True)
    precisions = jnp.where(noise > 0, 1 / noise, jnp.where(exact, seen, jnp.inf))
    total = jnp.where(E != 0, E * E * precisions, 0).sum(-3, keepdims=True)
    return matmul(E * jnp.where(total > 0, 1 / total, 0), transpose(E))
