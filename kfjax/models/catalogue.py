"""Ready models of motion. Their numbers may be traced, for `fit_parameters`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.inputs.arrays import (
    default_precision,
    in_seconds,
    is_traced,
    read_array,
    read_count,
)
from kfjax.inputs.axes import PerRun, PerStep, is_marked, with_marks_of
from kfjax.inputs.fields import check_finite
from kfjax.inputs.types import FieldLike, ScalarLike
from kfjax.models.linear import Model, with_checked_arrays
from kfjax.xla.extensions import inside_transformation


def matrix_in(dt: Any, entries: Callable[[Any], list[list]]) -> Any:
    """The matrix with these `entries` for each length of step, marked like `dt`."""
    if not is_marked(dt):
        length = in_seconds(dt)
        if np.ndim(length):
            raise ValueError(
                f"dt has shape {np.shape(length)}; for uneven steps pass kf.PerStep(dt)."
            )
        check_finite("dt", read_array("dt", length))
        return entries(length)
    xp = jnp if is_traced(dt) else np
    rows = [xp.stack([entry + 0 * dt.value for entry in row], -1) for row in entries(dt.value)]
    return with_marks_of(dt, xp.stack(rows, -2))


_MOTION_POWERS = np.array([[0, 1], [-1, 0]]), np.array([[-1], [1]])
_LONGEST = 1e19  # a step whose square is finite in either precision
_latest: dict[tuple, Model] = {}


def _terms(dt: Any) -> list:
    """``dtᵏ / k!`` for each power k, and last a zero, for which the power −1 stands."""
    return [1, dt, dt * dt / 2, 0]


def _with_powers(powers: np.ndarray, dt: Any) -> list[list]:
    terms = _terms(dt)
    return [[terms[power] for power in row] for row in powers]


def _moving(F: np.ndarray, G: np.ndarray, sensors: int, dt: Any, fields: dict[str, Any]) -> Model:
    """A model whose first states are measured, from the power of dt in each entry of F and G.

    A live loop makes one for each dt, so the last is kept, to be given only a new F and G.
    """
    plain = {int, float, type(None)}.issuperset(map(type, (dt, *fields.values())))
    key: tuple = ()
    if plain and dt is not None and abs(dt) < _LONGEST and not inside_transformation():
        dtype = default_precision()
        key = (F.tobytes(), G.tobytes(), dtype, jax.default_device.value, *fields.values())
        if (model := _latest.get(key)) is not None:
            terms = np.array(_terms(dt), dtype)
            return with_checked_arrays(model, {"F": terms[F], "G": terms[G]})
    moves, pushes = (matrix_in(dt, functools.partial(_with_powers, powers)) for powers in (F, G))
    model = Model(F=moves, G=pushes, H=np.eye(sensors, len(F), dtype=int), **fields)
    if key:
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
    return _moving(*_MOTION_POWERS, 1, dt, {"Q": Q, "R": R, "m0": m0, "P0": P0})


def _kinematic(order: int, dims: int, dt: Any, **fields: Any) -> Model:
    """A chain of integrators on each axis, whose input is held over each step."""
    dims = read_count("dims", dims, 1)
    return _moving(*_powers(order, dims), dims, dt, fields)


@functools.cache
def _powers(order: int, dims: int) -> tuple[np.ndarray, np.ndarray]:
    """Of dt in each entry of F and of G."""
    i, j = np.indices((order * dims,) * 2)
    same_axis, gap = i % dims == j % dims, j // dims - i // dims
    F, G = (np.where(same_axis, np.maximum(gap + ahead, -1), -1) for ahead in (0, 2))
    return F, G[:, :dims]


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
