"""Ready models of motion. Their numbers may be traced, for `fit_parameters`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.inputs.arrays import (
    default_precision,
    in_seconds,
    is_traced,
    read_count,
)
from kfjax.inputs.axes import PerRun, PerStep, is_marked, with_marks_of
from kfjax.inputs.types import FieldLike, ScalarLike
from kfjax.models.linear import Model
from kfjax.xla.staging import inside_transformation


def matrix_in(dt: Any, entries: Callable[[Any], list[list]]) -> Any:
    """The matrix with these `entries` for each length of step, marked like `dt`."""
    if type(dt) is float:
        return entries(dt)
    if not is_marked(dt):
        length = in_seconds(dt)
        if np.ndim(length):
            raise ValueError(
                f"dt has shape {np.shape(length)}; for uneven steps pass kf.PerStep(dt)."
            )
        return entries(length)
    xp = jnp if is_traced(dt) else np
    rows = [xp.stack([entry + 0 * dt.value for entry in row], -1) for row in entries(dt.value)]
    return with_marks_of(dt, xp.stack(rows, -2))


_latest: dict[tuple, Model] = {}


def _moving(F: Any, G: Any, sensors: tuple[int, int], fields: dict[str, Any]) -> Model:
    """A model whose first states are measured.

    A live loop makes one for each dt, so the last is kept, to be given only a new F and G.
    """
    numbers = type(F) is list and all(
        type(a) in (int, float, type(None)) for a in (G[0][0], G[-1][-1], *fields.values())
    )
    device = jax.default_device.value
    key = (sensors, default_precision(), device, *fields.values()) if numbers else ()
    if (model := _latest.get(key)) is not None:
        return model.replace(F=F, G=G)
    model = Model(F=F, G=G, H=np.eye(*sensors, dtype=int), **fields)
    if numbers and not inside_transformation():
        _latest.clear()
        _latest[key] = model
    return model


def motion(
    *,
    dt: ScalarLike | PerStep | PerRun = 0.1,
    Q: FieldLike = 1.0,
    R: FieldLike = 0.1,
    m0: FieldLike | None = None,
    P0: FieldLike = 1.0,
) -> Model:
    """Motion on a line: a random acceleration of variance Q changes the velocity at each step.

    ```text
    F = [[1, dt], [0, 1]]      G = [0, dt]ᵀ      H = [1, 0]
    ```

    Args:
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly.
        Q: The variance of the acceleration.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance.

    Returns:
        A model of (position, velocity).

    Examples:
        >>> kf.models.motion().F.shape
        (2, 2)
    """
    F, G = matrix_in(dt, lambda dt: [[1, dt], [0, 1]]), matrix_in(dt, lambda dt: [[0], [dt]])
    return _moving(F, G, (1, 2), {"Q": Q, "R": R, "m0": m0, "P0": P0})


def _kinematic(order: int, dims: int, dt: Any, **fields: Any) -> Model:
    """A chain of integrators on each axis, whose input is held over each step."""
    size = order * read_count("dims", dims, 1)

    def entries(dt: Any, columns: int, ahead: int) -> list[list]:
        terms = [dt**power / math.factorial(power) for power in range(max(order, 3))] + [0]
        return [[terms[power] for power in row] for row in _powers(size, dims, columns, ahead)]

    F, G = (
        matrix_in(dt, lambda dt: entries(dt, size, 0)),
        matrix_in(dt, lambda dt: entries(dt, dims, 2)),
    )
    return _moving(F, G, (dims, size), fields)


@functools.cache
def _powers(size: int, dims: int, columns: int, ahead: int) -> list[list[int]]:
    """Of dt in each entry of F or G; −1 for an entry that is zero."""
    i, j = np.indices((size, columns))
    return np.where(
        i % dims == j % dims, np.maximum(j // dims + ahead - i // dims, -1), -1
    ).tolist()


def constant_velocity(
    dims: int = 1,
    *,
    dt: ScalarLike | PerStep | PerRun = 1.0,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike = 1.0,
) -> Model:
    """Positions, then velocities, in `dims` dimensions; the positions are measured.

    Q is the covariance of an acceleration that is held over each step: ``G = [dt²/2, dt]ᵀ``.

    Args:
        dims: The number of axes in space.
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance.

    Returns:
        A model with 2 `dims` states.

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 6.3.2.

    Examples:
        >>> kf.models.constant_velocity(2, dt=0.1).H.shape
        (2, 4)
    """
    return _kinematic(2, dims, dt, Q=Q, R=R, m0=m0, P0=P0)


def constant_acceleration(
    dims: int = 1,
    *,
    dt: ScalarLike | PerStep | PerRun = 1.0,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike = 1.0,
) -> Model:
    """Positions, velocities, then accelerations; the positions are measured.

    Q is the covariance of the acceleration's change in a step: ``G = [dt²/2, dt, 1]ᵀ``.

    Args:
        dims: The number of axes in space.
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance.

    Returns:
        A model with 3 `dims` states.

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 6.3.3.

    Examples:
        >>> kf.models.constant_acceleration(3).F.shape
        (9, 9)
    """
    return _kinematic(3, dims, dt, Q=Q, R=R, m0=m0, P0=P0)
