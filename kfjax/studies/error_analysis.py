"""The exact errors of a filter that is built on the wrong model."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from kfjax.core import tuning
from kfjax.core.linalg import blocks, concatenate, diagonal, identity_for, matmul, sandwich
from kfjax.core.records import Record
from kfjax.core.types import PyTree
from kfjax.data import limits
from kfjax.data.axes import Field, extent, marked
from kfjax.data.frames import frame
from kfjax.data.series import Series, blank_series, read_inputs
from kfjax.data.types import FieldLike, Form, IndexLike, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_gain, read_options
from kfjax.methods.kalman.filtering import series_gains
from kfjax.methods.kalman.step import propagate
from kfjax.methods.kalman.sweeps import sweep
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.linear import Model, require
from kfjax.runtime.batching.runs import Layout, map_runs
from kfjax.runtime.deciding import run_whole


class ErrorAnalysis(Record):
    """A filter's exact errors at each step. Each leads with runs if anything is `PerRun`.

    Attributes:
        mse: ``bias² + diag(cov)``, ``(T, n)``.
        bias: The mean of the estimate less the truth, ``(T, n)``.
        cov: The covariance of the error about that mean, ``(T, n, n)``.
        variance: The variance that the filter claims, ``(T, n)``.
        ok: False if the recursion broke down.
    """

    mse: Float[Array, "*runs T n"]
    bias: Float[Array, "*runs T n"]
    cov: Float[Array, "*runs T n n"]
    variance: Float[Array, "*runs T n"]
    ok: Bool[Array, "*runs"]

    def to_frame(self, index: IndexLike | None = None, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each step; the arguments are those of an estimate's."""
        columns = {"{}_mse": self.mse, "{}_bias": self.bias, "{}_variance": self.variance}
        return frame(columns, index, names)


def _affine_parts(model: CanonicalModel) -> list[Array]:
    """F, H, the drift, the sensor offset and m0, with zeros for what is absent."""
    terms = ((model.drift, model.F), (model.offset, model.H))
    constants = [jnp.zeros_like(M[:1, :1, :, :1]) if term is None else term for term, M in terms]
    return [model.F, model.H, *constants, model.m0]


def _step(joint: tuple[Array, Array], row: PyTree) -> tuple[tuple, tuple]:
    """Advance the law of (x, e), where e is the prediction less x.

    Carrying e rather than the prediction keeps a growing x from swamping it.
    """
    (F, drift, G, noise), (F_assumed, H_assumed), (F_off, H_off, drift_off, d_off), (K, L) = row
    eye = identity_for(F)
    # The innovation is −(H_off x + H_assumed e + d_off) + v.
    output = concatenate([matmul(-K, H_off), matmul(-K, H_assumed, eye)], -2)
    output_noise = sandwich(concatenate([jnp.zeros_like(G), K], -2), noise)
    A = blocks([[F, None], [matmul(-L, H_off, F_off), matmul(-L, H_assumed, F_assumed)]])
    W = sandwich(blocks([[G, None], [-G, L]]), noise)
    push = concatenate([drift, matmul(-L, d_off, drift_off)], -3)
    return propagate(*joint, A, W, push), propagate(*joint, output, output_noise, matmul(-K, d_off))


@functools.partial(jax.jit, static_argnames="options")
def _error_analysis(
    truth: Model, assumed: Model, series: Series, gain: Field | None, options: Options
) -> ErrorAnalysis:
    true, wrong = (CanonicalModel(vars(m), series.dtype, series) for m in (truth, assumed))
    design = series_gains(assumed, series, options, gain)
    K, L = (canonical(marked(a, a.ndim == 4, True)) for a in (design.gain, design.predictor_gain))
    real, believed = _affine_parts(true), _affine_parts(wrong)
    *off, m0_off = (b - a for a, b in zip(real, believed, strict=True))
    G, P0, noise = true.G, true.P0, jnp.where(true.valid(), true.noise, jnp.nan)
    start = concatenate([real[4], m0_off], -3), blocks([[P0, -P0], [-P0, P0]])
    rows = ((real[0], real[2], G, noise), believed[:2], off, (K, L))

    def work(mean: Array, cov: Array, rows: PyTree) -> tuple[Array, Array, Array]:
        bias, cov = sweep(_step, (mean[0], cov[0]), rows, series.steps)[1]
        return (bias**2 + diagonal(cov))[:, :, 0], bias[:, :, 0], cov

    layout = Layout(extent((truth, assumed, series, gain), "runs"), False, 2 * truth.state_size)
    layout = layout._replace(steps=series.steps, small=layout.size <= tuning.FEW_STATES)
    mse, bias, cov = map(layout.each_run, map_runs(layout, work, *start, rows))
    variance = jnp.broadcast_to(jnp.diagonal(design.cov, axis1=-2, axis2=-1), mse.shape)
    return ErrorAnalysis(mse, bias, cov, variance, design.ok & jnp.isfinite(mse).all((-2, -1)))


def error_analysis(
    truth: Model,
    assumed: Model,
    steps: int,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    gain: FieldLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
) -> ErrorAnalysis:
    """The errors of the filter built on `assumed` when the data come from `truth`, exactly.

    ```text
    e = x̂ − x      mse = E[e]² + diag cov(e)
    ```

    The state and the filter's error form one linear system, whose mean and covariance are
    propagated; nothing is simulated. The models may differ in any field, but have the same
    states and sensors.

    Args:
        truth: The model that makes the data.
        assumed: The model that the filter is built on.
        steps: T, the number of steps.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`.
        gain: A gain to use instead of the optimal one, as in `filter`.
        form: How the filter finds its gains, as in `filter`.
        parallel: Find them by an associative scan, as in `filter`.

    Returns:
        The bias, covariance and mean squared error at each step.

    References:
        Gelb (editor), Applied Optimal Estimation (1974), chapter 7.

    Examples:
        >>> truth = kf.Model(F=1, H=1, Q=1, R=3, P0=1)
        >>> result = kf.error_analysis(truth, truth.replace(R=1), 1)
        >>> result.mse.tolist(), result.variance.tolist()
        ([[1.0]], [[0.5]])
    """
    require("error_analysis", truth, Model, diffuse=False)
    require("error_analysis", assumed, Model)
    sizes = [(m.state_size, m.observation_size, m.input_size) for m in (truth, assumed)]
    if sizes[0][:2] != sizes[1][:2] or len({sizes[0][2], sizes[1][2]} - {0}) > 1:
        raise ValueError(
            f"assumed has {sizes[1]} states, sensors and inputs, but truth has {sizes[0]}; "
            "expected the same. Pad the smaller model with states that do nothing."
        )
    u = read_inputs(truth if truth.input_size else assumed, u)
    gain, steps = read_gain(assumed, gain), limits.read_size("steps", steps, 1, limits.STEPS)
    series = blank_series(assumed, steps, u, mask, truth=truth, gain=gain)
    numbers = 4 * steps * truth.state_size**2 * (extent((truth, assumed, series), "runs") or 1)
    what = f"The covariances of {steps:,} steps"
    limits.check_memory(what, numbers, series.dtype, "Lower steps.")
    options = read_options("error_analysis", assumed, form, parallel)
    return run_whole("error_analysis", _error_analysis, truth, assumed, series, gain, options)
