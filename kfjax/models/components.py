"""Ready components of a time series. Their numbers may be traced, for `fit_parameters`."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import with_fields, with_notes
from kfjax.core.types import NativeTable
from kfjax.data import limits
from kfjax.data.arrays import namespace_for, read_array, read_count, read_number
from kfjax.data.axes import PerStep, core_shape, is_marked, marked, value_of
from kfjax.data.columns import column_labels, is_table
from kfjax.data.labels import in_column_order
from kfjax.data.types import FieldLike, ScalarLike, SeriesLike
from kfjax.models.defaults import UNIT_VARIANCE, noting_the_prior, read_prior_of
from kfjax.models.linear import Model
from kfjax.models.names import as_component, distinct
from kfjax.models.stationary import started_stationary


def static(
    H: FieldLike,
    *,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = UNIT_VARIANCE,
    diffuse: bool | Sequence[bool] | None = None,
) -> Model:
    """A parameter that never changes, ``y[t] = H[t] x + v[t]``: F = I and Q = 0.

    Filtering it is sequential MMSE estimation. With a `PerStep` of regressors, ``(T, n)``, it is
    recursive least squares; ``P0=None``, a diffuse prior, leaves that unregularised.

    Args:
        H: The regressors, ``(m, n)`` or `PerStep`.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.
        diffuse: True for a diffuse prior, or a boolean for each state; P0 does not count there.

    Returns:
        A model whose state is the parameter.

    Examples:
        >>> line = kf.models.static(kf.PerStep([[1, 0], [1, 1], [1, 2]]), P0=None)
        >>> np.round(kf.filter(line, [1.0, 3.0, 5.0]).mean[-1], 4).tolist()
        [1.0, 2.0]
    """
    shape = core_shape(H) if is_marked(H) else read_array("H", H).shape
    size = shape[-1] if shape else 1
    limits.check_size("H", size, limits.DIMENSION, "states")
    model = Model(F=np.eye(size, dtype=int), H=H, Q=0, R=R, m0=m0, **read_prior_of(P0, diffuse))
    return noting_the_prior(model, m0, P0, diffuse)


def local_level(
    *,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
    diffuse: bool | Sequence[bool] | None = None,
) -> Model:
    """A random walk seen in noise: F = H = 1. The prior is diffuse unless P0 is given.

    Args:
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.
        diffuse: True for a diffuse prior, or a boolean for each state; P0 does not count there.

    Returns:
        A model of the level.

    References:
        Harvey, Forecasting, Structural Time Series Models and the Kalman Filter (1989).

    Examples:
        >>> kf.filter(kf.models.local_level(), [5.0]).mean.tolist()
        [[5.0]]
    """
    model = Model(F=1, H=1, Q=Q, R=R, m0=m0, **read_prior_of(P0, diffuse))
    return as_component(model, "level", "level")


def local_trend(
    *,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
    diffuse: bool | Sequence[bool] | None = None,
) -> Model:
    """A level and its slope, each a random walk: ``F = [[1, 1], [0, 1]]``, ``H = [1, 0]``.

    Q holds the two variances. The prior is diffuse unless P0 is given.

    Args:
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.
        diffuse: True for a diffuse prior, or a boolean for each state; P0 does not count there.

    Returns:
        A model of (level, slope).

    References:
        Harvey, Forecasting, Structural Time Series Models and the Kalman Filter (1989).

    Examples:
        >>> kf.models.local_trend(Q=[1.0, 0.01]).Q.shape
        (2, 2)
    """
    model = Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=Q, R=R, m0=m0, **read_prior_of(P0, diffuse))
    return as_component(model, "trend", "level", "slope")


def seasonal(
    period: int,
    *,
    Q: FieldLike = 1.0,
    R: FieldLike = 0.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
    diffuse: bool | Sequence[bool] | None = None,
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
        diffuse: True for a diffuse prior, or a boolean for each state; P0 does not count there.

    Returns:
        A model whose first state is the current effect.

    References:
        Harvey, Forecasting, Structural Time Series Models and the Kalman Filter (1989).

    Examples:
        >>> kf.models.seasonal(4).F[0].tolist()
        [-1.0, -1.0, -1.0]
    """
    size = limits.read_size("period", period, 2, limits.DIMENSION) - 1
    F, first = np.eye(size, k=-1, dtype=int), np.eye(size, dtype=int)[0]
    F[0] = -1
    model = Model(F=F, G=first, H=first, Q=Q, R=R, m0=m0, **read_prior_of(P0, diffuse))
    return as_component(model, "seasonal", "seasonal")


def _rotation(period: float | Array, scale: float | Array = 1) -> list[list]:
    xp = namespace_for(period, scale)
    cos, sin = (scale * f(2 * math.pi / period) for f in (xp.cos, xp.sin))
    return [[cos, sin], [-sin, cos]]


def _read_period(period: ScalarLike) -> Any:
    period = read_number("period", period)
    if not (is_traced(period) or 2 <= period < math.inf):
        raise ValueError(f"period is {period}; expected a number of steps, at least 2.")
    return period


def cycle(
    period: ScalarLike, damping: ScalarLike = 0.9, *, Q: FieldLike = 1.0, R: FieldLike = 0.0
) -> Model:
    """A wave that noise keeps alive, in its stationary law; without damping, from a diffuse prior.

    ```text
    F = damping [[cos λ, sin λ], [−sin λ, cos λ]]      λ = 2π / period      H = [1, 0]
    ```

    Args:
        period: The steps in a cycle, whole or not.
        damping: From 0 to 1. To learn it, start from ``kf.Between(0.9, 0, 1)``.
        Q: The variance of the noise on each of the two states.
        R: The sensor noise's covariance; none by default, since it is meant for `combine`.

    Returns:
        A model whose first state is the cycle.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        3.2.

    Examples:
        >>> round(float(kf.models.cycle(8.5, 0.5, Q=0.75).P0[0, 0]), 6)
        1.0
    """
    period, damping = _read_period(period), read_number("damping", damping)
    if not (is_traced(damping) or 0 <= damping <= 1):
        raise ValueError(f"damping is {damping}; expected a number from 0 to 1.")
    damped = is_traced(damping) or damping < 1
    prior = read_prior_of(0 if damped else None, None)
    model = Model(F=_rotation(period, damping), H=[1, 0], Q=Q, R=R, **prior)
    model = started_stationary("cycle", model, model.F) if damped else model
    return as_component(model, "cycle", "cycle")


def trigonometric_seasonal(
    period: float,
    harmonics: int | None = None,
    *,
    Q: FieldLike = 1.0,
    R: FieldLike = 0.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
    diffuse: bool | Sequence[bool] | None = None,
) -> Model:
    """A season of any period, as a sum of undamped cycles at its first harmonics.

    ```text
    F = diag(rotation(2π / period), rotation(4π / period), ...)      H = [1, 0, 1, 0, ...]
    ```

    Args:
        period: The steps in a cycle, whole or not, such as 365.25.
        harmonics: How many; by default all, which is half the period. Each takes two states, but
            one with a period of two steps takes one.
        Q: The variance of the noise on each state.
        R: The sensor noise's covariance; none by default, since it is meant for `combine`.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.
        diffuse: True for a diffuse prior, or a boolean for each state; P0 does not count there.

    Returns:
        A model of the harmonics; `decompose` gives their sum.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        3.2.

    Examples:
        >>> kf.models.trigonometric_seasonal(365.25, 2).H.tolist()
        [[1.0, 0.0, 1.0, 0.0]]
    """
    if is_traced(period):
        raise ValueError("period is traced, but it sets the number of states; use kf.models.cycle.")
    period = _read_period(period)
    most = int(period // 2)
    harmonics = most if harmonics is None else read_count("harmonics", harmonics, 1)
    if harmonics > most:
        raise ValueError(f"harmonics is {harmonics}; expected at most {most}, half the period.")
    name = "period" if harmonics == most else "harmonics"
    limits.check_size(name, 2 * harmonics, limits.DIMENSION, "states")
    waves = [[[-1]] if period == 2 * k else _rotation(period / k) for k in range(1, harmonics + 1)]
    F = scipy.linalg.block_diag(*waves).tolist()
    model = Model(F=F, H=1 - np.arange(len(F)) % 2, Q=Q, R=R, m0=m0, **read_prior_of(P0, diffuse))
    return as_component(model, "seasonal")


def _on_all_labels(tables: list[NativeTable]) -> list[NativeTable]:
    """The runs' pandas tables on one index, with NaN at the labels that a table lacks."""
    if not all(map(is_table, tables)) or all(a.index.equals(tables[0].index) for a in tables):
        return tables
    if not all(table.index.is_unique for table in tables):
        raise ValueError("X's tables have labels that differ and repeat; pass arrays instead.")
    labels = functools.reduce(lambda a, b: a.union(b), (table.index for table in tables))
    numbers = len(tables) * len(labels) * tables[0].shape[1]
    limits.check_memory("X on all its labels", numbers, np.dtype(float), "Pass arrays instead.")
    return [table.reindex(labels) for table in tables]


def _read_regressors(X: Any) -> tuple[Any, list]:
    """X as the field H, with the labels of its rows in its notes; and its columns' labels."""
    tables = X if isinstance(X, list | tuple) and X and all(map(column_labels, X)) else ()
    if tables := [table for table in tables if np.ndim(table) == 2]:
        order: dict[str, Any] = {}
        X = tables = _on_all_labels([in_column_order("X", table, order, "n") for table in tables])
    values = read_array("X", value_of(X))
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"X has shape {values.shape}; expected (T,), (T, k) or (runs, T, k).")
    limits.check_size("X", values.shape[-1] if values.ndim > 1 else 1, limits.DIMENSION, "states")
    if values.ndim < 3:
        return X if isinstance(X, PerStep) else PerStep(value_of(X)), column_labels(X)
    H = marked(X if tables else value_of(X), True, True)
    indexes = [table.index for table in tables if is_table(table)]
    return with_notes(H, labels={"steps": indexes[0]}) if indexes else H, []


def regression(
    X: SeriesLike,
    *,
    Q: FieldLike = 0.0,
    R: FieldLike = 0.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = None,
    diffuse: bool | Sequence[bool] | None = None,
) -> Model:
    """Coefficients on known regressors, fixed or drifting.

    ```text
    y[t] = X[t] β[t] + v[t]      β[t+1] = β[t] + w[t]
    ```

    Args:
        X: The regressors, ``(T,)``, ``(T, k)`` or ``(runs, T, k)``. A table's columns name the
            states. Its index pairs its rows with y's. It may have more rows than y, for a
            forecast; without labels, y starts at the first.
        Q: The covariance of the drift; 0 keeps a coefficient fixed.
        R: The sensor noise's covariance; none by default, since it is meant for `combine`.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior.
        diffuse: True for a diffuse prior, or a boolean for each state; P0 does not count there.

    Returns:
        A model of the coefficients.

    References:
        Durbin and Koopman, Time Series Analysis by State Space Methods, 2nd edition (2012), section
        3.6.

    Examples:
        >>> line = kf.models.regression([[1, 0], [1, 1], [1, 2]], R=1.0)
        >>> np.round(kf.smooth(line, [1.0, 3.0, 5.0]).mean[0], 4).tolist()
        [1.0, 2.0]
    """
    H, labels = _read_regressors(X)
    model = static(H, R=R, m0=m0, P0=P0, diffuse=diffuse).replace(Q=Q)
    model = with_fields(model, _open_ended=True)
    names = distinct(labels) if all(isinstance(label, str) for label in labels) else ()
    return as_component(model, "regression", *names)
