"""The posterior Cramér–Rao bound.

Van Trees's inequality holds for any perturbation of the causes x[0], w[0], w[1], ...: if it has
unit Fisher information and moves x[t] by Φ, no estimator's error covariance is below ``E[Φ]
E[Φ]ᵀ``. Here each run carries the Φ of the n best such perturbations. At each step, w takes back as
much as it can of the part of ``F Φ`` that differs between runs. With a regular Q that is all of it,
which gives the recursion of Tichavský and others; with a singular Q the rest is carried on, and the
bound still holds.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import concatenate, identity_for, matmul, solve_psd, transpose
from kfjax.core.linalg.factors import factor_and_root
from kfjax.core.linalg.gram_schmidt import orthonormal_rows
from kfjax.core.options import Options
from kfjax.core.records import Record
from kfjax.core.types import PyTree
from kfjax.data import limits
from kfjax.data.axes import value_of
from kfjax.data.fields import is_plainly_definite
from kfjax.data.frames import frame
from kfjax.data.series import Series
from kfjax.data.types import IndexLike, KeyLike, SeriesLike
from kfjax.methods.kalman.filtering import series_gains
from kfjax.methods.kalman.nonlinear.functions import bind, canonical_arguments, takes_noise
from kfjax.methods.kalman.nonlinear.linearization import by_jacobian
from kfjax.methods.kalman.sweeps import broadcast_lanes, scan_rows
from kfjax.methods.simulation.noise import read_key
from kfjax.methods.simulation.roots import noise_roots
from kfjax.models.canonical import CanonicalModel
from kfjax.models.continuous import ContinuousModel
from kfjax.models.gaussian import standard_deviation
from kfjax.models.linear import Model, require
from kfjax.models.names import names_of, shown_names, with_names
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.lanes import into_lanes
from kfjax.runtime.deciding import run_whole
from kfjax.studies.simulate import read_truth

_STREAM = 4


class Bound(Record):
    """A floor under the error covariance of any estimator of x[t] from y[0..t].

    Attributes:
        cov: ``(T, n, n)``.
        ok: False if the computation broke down.
    """

    cov: Float[Array, "T n n"]
    ok: Bool[Array, ""]

    @property
    def std(self) -> Float[Array, "T n"]:
        """The floor under each state's root mean squared error."""
        return standard_deviation(self.cov)

    def to_frame(self, index: IndexLike | None = None, names: Sequence[str] | None = None) -> Any:
        """A pandas table of `std`, with a row for each step."""
        return frame({"{}_std": self.std}, index, shown_names(self, names, table=True))


def _mean(lanes: Array) -> Array:
    return lanes.mean(-1, keepdims=True)


def _charged(perturbation: Array, information: Array) -> Array:
    """`perturbation`, scaled back to unit information once each run has added its own."""
    total = identity_for(information) + _mean(information)
    return matmul(perturbation, transpose(factor_and_root(total)[0]))


def _step(model: NonlinearModel, key: Array, state: tuple, row: PyTree) -> tuple[tuple, Array]:
    (x, Phi), (arguments, noise_root, R) = state, row
    seen = matmul(by_jacobian(bind(model, "h", arguments), x).slope, Phi)
    factor, weighted = solve_psd(R, seen)
    regular = (factor.weights > 0).all(0, keepdims=True)
    Phi = _charged(Phi, jnp.where(regular, matmul(transpose(seen), weighted), jnp.nan))
    bound = matmul(_mean(Phi), transpose(_mean(Phi)))
    shape, size = (noise_root.shape[-2], 1, x.shape[-1]), len(x)
    white = jax.random.normal(jax.random.fold_in(key, arguments.t[0, 0, 0]), shape, jnp.float32)
    push, f = matmul(noise_root, white.astype(x.dtype)), bind(model, "f", arguments)
    if takes_noise(model, "f"):  # F then depends on the very w that would take it back
        following, slopes, _ = by_jacobian(f, concatenate([x, push], -3))
        Phi, entry = matmul(slopes[:, :size], Phi), matmul(slopes[:, size:], noise_root)
    else:
        value, F, _ = by_jacobian(f, x)
        following, Phi, entry = value + push, matmul(F, Phi), noise_root
        squares = (Phi**2).sum(1, keepdims=True) + (entry**2).sum(1, keepdims=True)
        variances = lax.stop_gradient(_mean(squares))
        reach = transpose(entry / jnp.where(variances > 0, variances, 1))
        taken = solve_psd(matmul(reach, entry), matmul(reach, Phi - _mean(Phi)))[1]
        Phi = _charged(matmul(-entry, taken, Phi), matmul(transpose(taken), taken))
    wide = concatenate([Phi, entry], -2)
    Phi = matmul(wide, transpose(orthonormal_rows(_mean(wide))))
    return broadcast_lanes((model._state_space.normalize(following), Phi)), bound[..., 0]


@functools.partial(jax.jit, static_argnames="runs")
def _cramer_rao(key: Array, model: Any, series: Series, runs: int) -> Bound:
    if model._has_transition_matrix:
        exact = series_gains(model, series, Options(), None)
        return Bound(exact.cov.reshape(-1, *exact.cov.shape[-3:]).mean(0), exact.ok.all())
    fields = CanonicalModel(vars(model), series.dtype, series)
    prior_root, noise_root, _ = noise_roots(fields)
    parts = (fields.m0, prior_root), (canonical_arguments(model, series), noise_root, fields.R)
    (m0, prior_root), rows = into_lanes(parts)
    first, later = jax.random.split(jax.random.fold_in(key, _STREAM))
    white = jax.random.normal(first, (model.state_size, 1, runs), jnp.float32)
    start = matmul(prior_root[0], white.astype(series.dtype), m0[0]), prior_root[0]
    step = functools.partial(_step, model, later)
    cov = scan_rows(step, broadcast_lanes(start), rows, series.steps, False)[1]
    return Bound(cov, jnp.isfinite(cov).all())


def require_a_bound(verb: str, truth: Any) -> None:
    require(verb, truth, Model, NonlinearModel, ContinuousModel, diffuse=False)
    if truth._has_f_and_h:
        has_noise = is_traced(truth.R) or is_plainly_definite(np.asarray(value_of(truth.R), float))
        if takes_noise(truth, "h") or not has_noise:
            raise ValueError(
                "truth has a singular R, or an h that takes v, so the information in y is infinite "
                "or unknown; expected sensor noise that is added and of full rank."
            )


def find_bound(key: Array, model: StateSpace, series: Series, runs: int) -> Bound:
    numbers = (series.steps + 8 * runs * model._has_f_and_h) * model.state_size**2
    limits.check_memory("So many runs and steps", numbers, series.dtype, "Lower runs or steps.")
    return run_whole("cramer_rao", _cramer_rao, key, model, series, runs)


def cramer_rao(
    key: KeyLike,
    truth: Model | NonlinearModel | ContinuousModel,
    *,
    runs: int,
    steps: int | None = None,
    u: SeriesLike | None = None,
    times: SeriesLike | None = None,
) -> Bound:
    """The least error covariance that any filter can have, for Gaussian noise, by Monte Carlo.

    ```text
    J[t+1] = W⁻¹ + E[Hᵀ R⁻¹ H] − W⁻¹ E[F] (J[t] + E[Fᵀ W⁻¹ F])⁻¹ E[F]ᵀ W⁻¹      cov = J⁻¹
    ```

    F and H are the Jacobians along true trajectories, and ``W = G Q Gᵀ``, which may be singular.
    For a linear model it is the filter's covariance. Memory grows with `runs`, but not with
    `steps`.

    Args:
        key: A JAX key or an integer seed.
        truth: The model that makes the data. A nonlinear one needs added sensor noise, of full
            rank.
        runs: How many trajectories to average over.
        steps: T, the number of steps.
        u: Known inputs, as in `filter`.
        times: The grid for a continuous model, as in `simulate`.

    Returns:
        The bound at each step, which `plot.mse` can draw.

    References:
        Tichavský, Muravchik and Nehorai, Posterior Cramér–Rao bounds for discrete-time nonlinear
        filtering (1998).

    Examples:
        >>> kf.cramer_rao(0, kf.models.pendulum(), runs=500, steps=30).std.shape
        (30, 2)
    """
    require_a_bound("cramer_rao", truth)
    runs = limits.read_size("runs", runs, 1, limits.RUNS)
    model, series, _ = read_truth("cramer_rao", truth, steps, times, runs, u)
    return with_names(find_bound(read_key(key), model, series, runs), names_of(truth))
