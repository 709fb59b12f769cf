"""Ready components of a time series. Their numbers may be traced, for `fit_parameters`."""

from typing import Any

import numpy as np

from kfjax.inputs.arrays import read_array, read_count
from kfjax.inputs.axes import core_shape, is_marked
from kfjax.inputs.types import FieldLike
from kfjax.models.linear import Model
from kfjax.models.names import as_component


def _prior(P0: Any) -> dict[str, Any]:
    return {"diffuse": True} if P0 is None else {"P0": P0}


def static(
    H: FieldLike, *, R: FieldLike = 1.0, m0: FieldLike | None = None, P0: FieldLike | None = 1.0
) -> Model:
    """A parameter that never changes, ``y[t] = H[t] x + v[t]``: F = I and Q = 0.

    Filtering it is sequential MMSE estimation. With a `PerStep` of regressors, ``(T, n)``, it is
    recursive least squares; ``P0=None``, a diffuse prior, leaves that unregularised.

    Args:
        H: The regressors, ``(m, n)`` or `PerStep`.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.

    Returns:
        A model whose state is the parameter.

    Example:
        >>> line = kf.models.static(kf.PerStep([[1, 0], [1, 1], [1, 2]]), P0=None)
        >>> np.round(kf.filter(line, [1.0, 3.0, 5.0]).mean[-1], 4).tolist()
        [1.0, 2.0]
    """
    shape = core_shape(H) if is_marked(H) else read_array("H", H).shape
    return Model(F=np.eye(shape[-1] if shape else 1, dtype=int), H=H, Q=0, R=R, m0=m0, **_prior(P0))


def local_level(
    *,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
) -> Model:
    """A random walk seen in noise: F = H = 1. The prior is diffuse unless P0 is given.

    Args:
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.

    Returns:
        A model of the level.

    References:
        Harvey, Forecasting, Structural Time Series Models and the Kalman Filter (1989).

    Example:
        >>> kf.filter(kf.models.local_level(), [5.0]).mean.tolist()
        [[5.0]]
    """
    return as_component(Model(F=1, H=1, Q=Q, R=R, m0=m0, **_prior(P0)), "level", "level")


def local_trend(
    *,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
) -> Model:
    """A level and its slope, each a random walk: ``F = [[1, 1], [0, 1]]``, ``H = [1, 0]``.

    Q holds the two variances. The prior is diffuse unless P0 is given.

    Args:
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.

    Returns:
        A model of (level, slope).

    References:
        Harvey, Forecasting, Structural Time Series Models and the Kalman Filter (1989).

    Example:
        >>> kf.models.local_trend(Q=[1.0, 0.01]).Q.shape
        (2, 2)
    """
    model = Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=Q, R=R, m0=m0, **_prior(P0))
    return as_component(model, "trend", "level", "slope")


def seasonal(
    period: int,
    *,
    Q: FieldLike = 1.0,
    R: FieldLike = 0.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
) -> Model:
    """Effects whose sum over any `period` steps is noise of variance Q; period − 1 states.

    ```text
    s[t+1] = −s[t] − ... − s[t − period + 2] + w[t]
    ```

    It has no sensor noise by default, since it is meant for `combine`. The prior is diffuse
    unless P0 is given.

    Args:
        period: The number of steps in a cycle.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.

    Returns:
        A model whose first state is the current effect.

    References:
        Harvey, Forecasting, Structural Time Series Models and the Kalman Filter (1989).

    Example:
        >>> kf.models.seasonal(4).F[0].tolist()
        [-1.0, -1.0, -1.0]
    """
    size = read_count("period", period, 2) - 1
    F, first = np.eye(size, k=-1, dtype=int), np.eye(size, dtype=int)[0]
    F[0] = -1
    model = Model(F=F, G=first, H=first, Q=Q, R=R, m0=m0, **_prior(P0))
    return as_component(model, "seasonal", "seasonal")
