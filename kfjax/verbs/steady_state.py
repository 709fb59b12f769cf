"""The filter that a time-invariant model settles to."""

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import all_finite, transpose
from kfjax.data.axes import extent, marked_fields, marks
from kfjax.methods.kalman.problem import StepModel, sensors_with_noise
from kfjax.methods.kalman.results import SteadyState
from kfjax.methods.kalman.square_root import FactoredCov
from kfjax.methods.kalman.step import covariance_step
from kfjax.methods.kalman.sweeps import at_step, broadcast_lanes
from kfjax.methods.riccati.algebraic import Equation, about_guess, solve_riccati
from kfjax.models.canonical import CanonicalModel
from kfjax.models.continuous import ContinuousModel, check_invertible_noise
from kfjax.models.linear import Model, require
from kfjax.runtime.batching.runs import Layout, map_runs
from kfjax.runtime.deciding import run_whole


@jax.jit
def _steady_state(model: Model | ContinuousModel) -> SteadyState:
    continuous = model._is_continuous

    def work(*parts: Equation | Array) -> SteadyState:
        equation, valid = broadcast_lanes(at_step(parts, 0))
        P = jnp.where(valid, solve_riccati(equation, continuous), jnp.nan)
        L, ok = about_guess(equation, P, continuous).gain, all_finite(P)[0, 0]
        if continuous:
            return SteadyState(P, L, ok)
        F, H, W, R, _X = equation
        update = covariance_step(FactoredCov(P), StepModel(F, W, H, R, sensors_with_noise(R)))[1]
        return SteadyState(update.filtered.cov, update.gain, ok, P, L)

    arrays = CanonicalModel(vars(model), model.dtype)
    X = jnp.zeros_like(transpose(arrays.H)) if arrays.C is None else arrays.X
    equation = Equation(arrays.A if continuous else arrays.F, arrays.H, arrays.W, arrays.R, X)
    sizes = model.state_size, model.observation_size
    layout = Layout(extent(model, "runs"), False, max(sizes)).iterating(*sizes)
    return jax.tree.map(layout.each_run, map_runs(layout, work, equation, arrays.valid(False)))


def steady_state(model: Model | ContinuousModel) -> SteadyState:
    """The covariances and gains that the filter tends to: what `dlqe` and `lqe` give.

    ```text
    discrete     P = F P Fᵀ − L (H P Hᵀ + R) Lᵀ + G Q Gᵀ     L = (F P Hᵀ + G C) (H P Hᵀ + R)⁻¹
    continuous   0 = A P + P Aᵀ − L R Lᵀ + G Q Gᵀ            L = (P Hᵀ + G C) R⁻¹
    ```

    For a discrete model, `gain` is what `filter(gain=...)` takes; wrap a sweep's in `PerRun`.

    Args:
        model: A linear model with constant fields, discrete or continuous.

    Returns:
        The limiting covariances and gains.

    References:
        Anderson and Moore, Optimal Filtering (1979), section 4.4.

    Examples:
        >>> print(kf.steady_state(kf.models.motion()).gain.ravel())
        [0.22261291 0.27881662]
    """
    require("steady_state", model, Model, ContinuousModel)
    timed = [name for name, field in marked_fields(vars(model)).items() if marks(field)[1]]
    timed += [name for name, field in vars(model).items() if callable(field)]
    if timed:
        raise ValueError(
            f"{timed[0]} changes with time (PerStep, or a function), so there is no steady state; "
            "expected constant fields. Use kf.gains or kf.riccati_flow."
        )
    if model._is_continuous:
        check_invertible_noise(model)
    return run_whole("steady_state", _steady_state, model)
