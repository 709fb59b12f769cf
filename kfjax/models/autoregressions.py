"""Ready autoregressive models. Their numbers may be traced, for `fit_parameters`."""

import functools
import operator
from typing import Any

import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.types import AnyArray
from kfjax.data import limits
from kfjax.data.arrays import ArrayLike, namespace_for, read_array, read_count
from kfjax.data.types import FieldLike
from kfjax.models.augment import combine
from kfjax.models.linear import Model
from kfjax.models.names import as_component
from kfjax.models.stationary import (
    companion,
    read_autoregression,
    started_moving_average,
    started_stationary,
    with_stationary_states,
)
from kfjax.models.zeros import nonzero, with_nonzero

_MOST_DIFFERENCES = 20


def _read_coefficients(name: str, values: ArrayLike) -> Any:
    array = read_array(name, values)
    if array.ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}; expected a vector.")
    limits.check_size(name, array.size, limits.DIMENSION, "states")
    return (array if is_traced(array) else np.asarray(array)).reshape(array.size)


def _arma(ar: AnyArray, ma: AnyArray, Q: FieldLike, R: FieldLike) -> Model:
    xp = namespace_for(ar, ma)
    size = max(len(ar), len(ma) + 1)
    F = companion(namespace_for(ar).pad(ar, (0, size - len(ar))), 1).T
    G = xp.pad(xp.concatenate([xp.ones(1, ma.dtype), ma]), (0, size - len(ma) - 1))
    model = Model(F=F, G=G, H=np.eye(size, dtype=int)[0], Q=Q, R=R, P0=0)
    model = started_stationary("ar", model, F) if len(ar) else started_moving_average(model)
    return with_nonzero(model, F=companion(np.ones(size), 1).T != 0)


def _with_season(short: AnyArray, seasonal: AnyArray, period: int, sign: int) -> Any:
    """The coefficients c of ``1 + sign Σ c Lᵏ``, the product of two such polynomials."""
    if not len(seasonal):
        return short
    xp = namespace_for(short, seasonal)
    first, second = (xp.concatenate([np.ones(1, a.dtype), sign * a]) for a in (short, seasonal))
    reach = period * len(seasonal)
    terms = (c * xp.pad(first, (k * period, reach - k * period)) for k, c in enumerate(second))
    return sign * functools.reduce(operator.add, terms)[1:]


def arma(
    ar: ArrayLike = (), ma: ArrayLike = (), *, Q: FieldLike = 1.0, R: FieldLike = 0.0
) -> Model:
    """An ARMA(p, q) process in its stationary law, with max(p, q + 1) states; state 0 is z.

    ```text
    z[t] = ar[0] z[t−1] + ... + e[t] + ma[0] e[t−1] + ...      var(e) = Q,   y = z + v
    ```

    Args:
        ar: The autoregressive coefficients, ``(p,)``.
        ma: The moving-average coefficients, ``(q,)``.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.

    Returns:
        A model whose first state is z.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        3.4.

    Examples:
        >>> round(float(kf.models.arma([0.5], Q=0.75).P0[0, 0]), 6)
        1.0
    """
    model = _arma(_read_coefficients("ar", ar), _read_coefficients("ma", ma), Q, R)
    return as_component(model, "arma", "arma")


def sarima(
    ar: ArrayLike = (),
    ma: ArrayLike = (),
    *,
    differences: int = 0,
    period: int | None = None,
    seasonal_ar: ArrayLike = (),
    seasonal_ma: ArrayLike = (),
    seasonal_differences: int = 0,
    Q: FieldLike = 1.0,
    R: FieldLike = 0.0,
) -> Model:
    """A seasonal ARIMA process z. What differencing removes has an exact diffuse prior.

    ```text
    φ(L) Φ(Lˢ) (1 − L)ᵈ (1 − Lˢ)ᴰ z = θ(L) Θ(Lˢ) e      var(e) = Q,   y = z + v
    φ(L) = 1 − ar[0] L − ...      θ(L) = 1 + ma[0] L + ...
    ```

    Args:
        ar: The autoregressive coefficients; `kf.Stationary` keeps them so in a fit.
        ma: The moving-average coefficients; see `kf.Invertible`.
        differences: d, the number of ordinary differences.
        period: s, the number of steps in a season.
        seasonal_ar: The coefficients of Φ.
        seasonal_ma: The coefficients of Θ.
        seasonal_differences: D, the number of differences over a season.
        Q: The variance of e.
        R: The sensor noise's covariance.

    Returns:
        A model whose first state is z, undifferenced.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        3.4.

    Examples:
        >>> airline = kf.models.sarima(
        ...     ma=[-0.4], differences=1, period=12, seasonal_ma=[-0.6], seasonal_differences=1)
        >>> airline.state_size
        27
    """
    polynomials = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    phi, theta, Phi, Theta = (_read_coefficients(*item) for item in polynomials.items())
    d = limits.read_size("differences", differences, 0, _MOST_DIFFERENCES)
    D = limits.read_size("seasonal_differences", seasonal_differences, 0, _MOST_DIFFERENCES)
    s = read_count("period", period, 2) if D or len(Phi) or len(Theta) else 1
    size = d + s * D + max(len(phi) + s * len(Phi), len(theta) + s * len(Theta) + 1)
    limits.check_size("period", size, limits.DIMENSION, "states")
    model = _arma(_with_season(phi, Phi, s, -1), _with_season(theta, Theta, s, 1), Q, R)
    delta = np.zeros(0, int)
    for lag in [1] * d + [s] * D:
        delta = _with_season(delta, np.ones(1, int), lag, -1)
    if not len(delta):
        return as_component(model, "arima", "arima")
    # The recent values of z come first. The newest takes in the differenced process.
    F = companion(delta.astype(model.dtype), 1)
    both = combine(Model(F=F, H=F[0], Q=0, R=0, diffuse=True), model)
    xp = namespace_for(model)
    size = len(delta)
    newest = np.eye(both.state_size, 1, dtype=bool)
    F, G = xp.asarray(both.F), xp.asarray(both.G)[:, size:]
    pattern = nonzero(both, "F")
    fields = {"F": F + newest * F[size : size + 1], "G": G + newest, "H": newest.T, "Q": model.Q}
    integrated = with_stationary_states(both.replace(**fields, P0=both.P0), both.stationary)
    integrated = with_nonzero(integrated, F=pattern | newest & pattern[size])
    return as_component(integrated, "arima", "arima")


def dynamic_factor(
    loadings: ArrayLike, ar: ArrayLike, *, Q: FieldLike = 1.0, R: FieldLike = 1.0
) -> Model:
    """Many series that follow a few stationary factors.

    ```text
    y[t] = loadings f[t] + v[t]      f[t] = ar[0] f[t−1] + ... + ar[p−1] f[t−p] + w[t]
    ```

    Only products of the loadings and Q reach y, so hold one of them while the other is learned.

    Args:
        loadings: ``(m, k)``; a vector for one factor.
        ar: ``(p,)``, the same for each factor, or ``(p, k, k)``.
        Q: The covariance of w.
        R: The covariance of v. With a scalar or a vector, the cost is linear in m.

    Returns:
        A model whose first k states are the factors.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        3.7.

    Examples:
        >>> kf.models.dynamic_factor([1.0, 0.5, -0.2], [0.6, 0.2]).H.shape
        (3, 2)
    """
    H = read_array("loadings", loadings)
    if H.ndim not in (1, 2):
        raise ValueError(f"loadings has shape {H.shape}; expected (m, k), or (m,) for one factor.")
    H = H.reshape(len(H), -1)
    k = H.shape[1]
    F = companion(read_autoregression(ar, k), k)
    H = namespace_for(H).pad(H, [(0, 0), (0, len(F) - k)])
    model = Model(F=F, G=np.eye(len(F), k, dtype=int), H=H, Q=Q, R=R, P0=0)
    model = started_stationary("ar", model, F)
    model = with_nonzero(model, F=companion(np.ones((len(F) // k, k, k)), k) != 0)
    return as_component(model, "factor", "factor") if k == 1 else as_component(model, "factor")
