"""The Kalman filter."""

import functools

import jax
import jax.numpy as jnp

from kfjax.core import tuning
from kfjax.core.linalg import diagonal
from kfjax.core.records import assemble
from kfjax.data.axes import Field, value_of
from kfjax.data.series import Series
from kfjax.data.types import DataLike, FieldLike, Form, SeriesLike
from kfjax.methods.kalman.arguments import Options, read_data, read_gain, read_options
from kfjax.methods.kalman.filtering import run_filter
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.results import Filtered
from kfjax.methods.kalman.step_arguments import read_start
from kfjax.methods.simulation.noise import StudentT
from kfjax.methods.types import Prior
from kfjax.models.canonical import CanonicalModel
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.panels import TakesPanels
from kfjax.verbs.wrapper import verb


@functools.partial(jax.jit, static_argnames="options")
def _filter(
    model: StateSpace, series: Series, prior: Prior, gain: Field | None, options: Options
) -> Filtered:
    mask = value_of(series.mask)
    model, series, gating = apply_gate(model, series, options, prior, gain)
    layout, covariances, means = run_filter(model, series, options, prior, gain)
    S = covariances.steps.innovation_cov
    unknown = CanonicalModel(vars(model), series.dtype, series).unknown_innovations()
    S = S if unknown is None or options.method else jnp.where(unknown[..., 0], jnp.nan, S)
    following = {
        "mean": layout.vectors(means.next_mean),
        "cov": layout.matrices(covariances.next_cov),
        "_unresolved": jax.tree.map(layout.matrices, covariances.next_unresolved),
    }
    variances = covariances.steps.variances
    if variances is None and model.state_size > tuning.FEW_STATES:
        variances = diagonal(covariances.steps.filtered.cov[..., None])[..., 0]
    filtered = Filtered(
        mean=layout.vectors(means.steps.mean),
        cov=layout.matrices(covariances.steps.filtered.cov),
        ok=layout.scalars(means.ok),
        predicted_mean=layout.vectors(means.steps.predicted_mean),
        predicted_cov=layout.matrices(covariances.steps.predicted_cov),
        innovation=layout.vectors(means.steps.innovation),
        innovation_cov=layout.matrices(S),
        gain=layout.matrices(covariances.steps.gain),
        log_likelihood=layout.scalars(means.log_likelihood),
        next=assemble(Gaussian, **following),
        mask=mask,
        _variances=None if variances is None else layout.matrices(variances[..., 0]),
        _unresolved=jax.tree.map(layout.matrices, covariances.unresolved[0]),
    )
    return gating.annotate(filtered)


FILTER = Estimator("filter", _filter, Filtered, hands_over=True, causal=True, ends_apart=True)


@verb(panels=TakesPanels.CAUSALLY, on_grid=True)
def filter(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    *,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Gaussian | None = None,
    gain: FieldLike | None = None,
    form: Form = "joseph",
    parallel: bool = False,
    method: Method | None = None,
    gate: float | StudentT | None = None,
) -> Filtered:
    """Estimate x[t] from y[0..t], for each t.

    ```text
    K = P Hᵀ (H P Hᵀ + R)⁻¹     x ← x + K (y − H x)     P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ
    then                        x ← F x + B u + b       P ← F P Fᵀ + G Q Gᵀ
    ```

    Args:
        model: A linear or nonlinear model.
        y: ``(T, m)`` or ``(runs, T, m)``; ``(T,)`` if m = 1. In concrete data NaN is a gap. Or
            a list of runs of any lengths, or what `from_frame` returned.
        u: Known inputs, ``(T, p)`` or ``(runs, T, p)``.
        mask: True where y is observed, in the forms of y. Under `jit`, gaps must come this way.
        prior: Replaces m0 and P0; pass an earlier result's `next` to go on from it.
        gain: Use this K, ``(n, m)`` or marked, instead of the optimal one. `cov` is then the true
            error covariance of that gain. Its innovations are not independent, so `log_likelihood`
            is only the sum of their log-densities.
        form: "joseph", or "sqrt" to propagate roots, which doubles the digits of a covariance.
        parallel: Use an associative scan over time, of logarithmic depth.
        method: How to linearise a nonlinear model; `Extended()` by default.
        gate: A probability, such as 0.999: a step whose NIS is beyond that chi-square quantile, for
            the sensors seen, becomes a gap and is marked in `rejected`. Or `StudentT(df)`: each
            step's R is divided by its weight ``(df + sensors) / (df + NIS)``. See `log_likelihood`.

    Returns:
        The estimates, with the predictions, innovations, gains and log-likelihood.

    References:
        Kalman, A new approach to linear filtering and prediction problems (1960).
        De Jong, The diffuse Kalman filter (1991).
        Särkkä and García-Fernández, Temporal parallelization of Bayesian smoothers (2021).

    Examples:
        >>> result = kf.filter(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0])
        >>> np.round(result.mean, 6).tolist()
        [[0.5], [2.0]]
    """
    options = read_options("filter", model, form, parallel, method, gate)
    start = read_start(model, prior)
    gain = read_gain(model, gain)
    model, series = read_data(model, y, u, mask, prior=start, gain=gain)
    return run_estimator(FILTER, model, series, start, gain, options=options)
