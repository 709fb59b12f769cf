"""The problems on which nonlinear filters are usually compared, with their published constants."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.data import limits
from kfjax.data.arrays import precision
from kfjax.data.axes import PerRun, PerStep, core_shape, is_marked, read_constant, read_durations
from kfjax.data.fields import shape_field
from kfjax.data.types import FieldLike, ScalarLike
from kfjax.models.catalogue import matrix_in
from kfjax.models.names import with_groups
from kfjax.models.nonlinear import NonlinearModel


def _grow(x: Array, t: Array) -> Array:
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t + 1).astype(x.dtype))


def _square(x: Array) -> Array:
    return x**2 / 20


def growth(
    *, Q: FieldLike = 10.0, R: FieldLike = 1.0, m0: FieldLike = 0.0, P0: FieldLike = 5.0
) -> NonlinearModel:
    """The univariate growth model. Its sensor hides the sign, so the posterior has two modes.

    ```text
    x[t+1] = x[t] / 2 + 25 x[t] / (1 + x[t]²) + 8 cos(1.2 (t + 1)) + w      y = x² / 20 + v
    ```

    Args:
        Q: The process noise's variance.
        R: The sensor noise's variance.
        m0: The prior mean.
        P0: The prior variance.

    Returns:
        A nonlinear model of one state.

    References:
        Kitagawa, Monte Carlo filter and smoother for non-Gaussian nonlinear state space models
        (1996).

    Examples:
        >>> kf.simulate(0, kf.models.growth(), 100)[0].shape
        (100, 1)
    """
    return NonlinearModel(f=_grow, h=_square, Q=Q, R=R, m0=m0, P0=P0)


def _coast(x: Array, params: dict[str, Array]) -> Array:
    return jnp.concatenate([x[:2] + params["dt"] * x[2:], x[2:]])


def _bearings(x: Array, params: dict[str, Array]) -> Array:
    east, north = params["observers"].reshape(-1, 2).T
    return jnp.arctan2(x[1] - north, x[0] - east)


def bearings_only(
    *,
    observers: FieldLike = (0.0, 0.0),
    dt: ScalarLike | PerStep | PerRun = 1.0,
    Q: FieldLike = 1e-6,
    R: FieldLike = 2.5e-5,
    m0: FieldLike = (0.0, 0.4, 0.0, -0.05),
    P0: FieldLike = (0.25, 0.09, 2.5e-5, 1e-4),
) -> NonlinearModel:
    """A target of nearly constant velocity, of which only the direction is measured.

    ```text
    position ← position + dt velocity + dt² w / 2      velocity ← velocity + dt w
    y = angle of (position − observer) + v
    ```

    The state is (east, north, their velocities), and bearings are in radians anticlockwise from
    east. One observer that stands still never learns the range, except from the prior.

    Args:
        observers: Where the observer is, ``(2,)``, or several are, ``(m, 2)``. A `PerStep` of
            either moves.
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly.
        Q: The covariance of the two accelerations.
        R: The sensor noise's covariance.
        m0: The prior mean.
        P0: The prior covariance.

    Returns:
        A nonlinear model with four states, in the groups "position" and "velocity".

    References:
        Gordon, Salmond and Smith, Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation (1993).

    Examples:
        >>> kf.simulate(0, kf.models.bearings_only(observers=[[0, 0], [1, 0]]), 24)[1].shape
        (24, 2)
    """
    places = read_constant("observers", observers)
    if len(shape := core_shape(places)) not in (1, 2) or shape[-1] != 2 or not shape[0]:
        raise ValueError(
            f"observers has shape {shape}; expected (2,) or (m, 2), east and north of each. "
            "For one that moves, pass kf.PerStep(observers)."
        )
    model = NonlinearModel(
        f=_coast,
        h=_bearings,
        params={"dt": read_durations("dt", dt), "observers": places},
        G=matrix_in(dt, lambda dt: [[dt**2 / 2, 0], [0, dt**2 / 2], [dt, 0], [0, dt]]),
        Q=Q,
        R=R,
        m0=m0,
        P0=P0,
        periodic_y=range(shape[0] if len(shape) == 2 else 1),
    )
    return with_groups(model, position=[0, 1], velocity=[2, 3])


def _advect(x: Array, params: dict[str, Array]) -> Array:
    def rate(x: Array) -> Array:
        ring = jnp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + params["forcing"]

    dt = params["dt"]
    first = rate(x)
    second = rate(x + dt / 2 * first)
    third = rate(x + dt / 2 * second)
    return x + dt / 6 * (first + 2 * (second + third) + rate(x + dt * third))


def _read_off(x: Array, params: dict[str, Array]) -> Array:
    return x[params["observed"]] if "observed" in params else x


def _read_observed(observed: Sequence[int] | np.ndarray, states: int) -> np.ndarray:
    indices = np.empty(0) if is_traced(observed) else np.asarray(observed)
    listed = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
    if not listed or indices.min() < 0 or indices.max() >= states:
        raise ValueError(
            f"observed is {observed!r:.60}; expected a list of states, from 0 to {states - 1}."
        )
    return indices.astype(np.int32)


def lorenz96(
    states: int = 40,
    *,
    forcing: ScalarLike | PerStep | PerRun = 8.0,
    dt: ScalarLike | PerStep | PerRun = 0.05,
    observed: Sequence[int] | np.ndarray | None = None,
    Q: FieldLike = 0.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike = 1e-3,
) -> NonlinearModel:
    """Lorenz's chaotic ring of states, advanced by one classical Runge–Kutta step of dt.

    ```text
    dx[i]/dt = (x[i+1] − x[i−2]) x[i−1] − x[i] + forcing      y = x[observed] + v
    ```

    Args:
        states: How many there are around the ring; at least 4.
        forcing: What drives them. At 8, errors double in about 0.4 units of time.
        dt: The time to the next step.
        observed: The states that are read; all by default.
        Q: The covariance of the noise that is added after each step.
        R: The sensor noise's covariance.
        m0: The prior mean; by default 1 for the first state and 0 for the rest. That is off the
            attractor, so leave the first 200 steps out of a comparison.
        P0: The prior covariance.

    Returns:
        A nonlinear model.

    References:
        Lorenz, Predictability: a problem partly solved (1996).

    Examples:
        >>> kf.simulate(0, kf.models.lorenz96(observed=range(0, 40, 2)), 5)[1].shape
        (5, 20)
    """
    size = limits.read_size("states", states, 4, limits.DIMENSION)
    params = {"forcing": read_constant("forcing", forcing), "dt": read_durations("dt", dt)}
    params |= {} if observed is None else {"observed": _read_observed(observed, size)}
    mean = shape_field("m0", [1] + [0] * (size - 1) if m0 is None else m0, {"n": size})
    if not (precision(m0) or is_traced(m0) or is_marked(m0)):
        mean = mean.tolist()  # plain numbers take the precision of the other fields
    return NonlinearModel(f=_advect, h=_read_off, params=params, Q=Q, R=R, m0=mean, P0=P0)


# Files refer to these functions by these names.
FUNCTIONS = {
    "growth.f": _grow,
    "growth.h": _square,
    "bearings_only.f": _coast,
    "bearings_only.h": _bearings,
    "lorenz96.f": _advect,
    "lorenz96.h": _read_off,
}
