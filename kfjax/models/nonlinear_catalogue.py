"""Ready nonlinear models. Their constants are `params`, so new values do not recompile."""

import jax.numpy as jnp
from jax import Array

from kfjax.data.axes import PerRun, PerStep, read_constant, read_durations
from kfjax.data.types import FieldLike, ScalarLike
from kfjax.models import standard_problems
from kfjax.models.catalogue import matrix_in
from kfjax.models.defaults import Default, noting_the_step
from kfjax.models.names import with_groups
from kfjax.models.nonlinear import NonlinearModel

_FIFTIETH, _ONE = Default(0.02), Default(1)


def _swing(x: Array, params: dict[str, Array]) -> Array:
    """The semi-implicit Euler step, which does not feed energy into the swing."""
    rate = x[1] - params["dt"] * params["gravity"] / params["length"] * jnp.sin(x[0])
    return jnp.stack([x[0] + params["dt"] * rate, rate])


def _displacement(x: Array, params: dict[str, Array]) -> Array:
    return params["length"] * jnp.sin(x[0])


def pendulum(
    *,
    length: ScalarLike = 1.0,
    gravity: ScalarLike = 9.81,
    dt: ScalarLike | PerStep | PerRun = _FIFTIETH,
    Q: FieldLike = 1.0,
    R: FieldLike = 0.01,
    m0: FieldLike = (1.0, 0.0),
    P0: FieldLike = 0.01,
) -> NonlinearModel:
    """A pendulum with the state (angle, rate), seen by its sideways displacement.

    ```text
    rate ← rate − dt (gravity / length) sin(angle) + dt w      angle ← angle + dt rate
    y = length sin(angle) + v
    ```

    Args:
        length: Of the rod.
        gravity: Its acceleration.
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean.
        P0: The prior covariance.

    Returns:
        A nonlinear model of (angle, rate), which are also its groups in a study.

    Examples:
        >>> kf.simulate(0, kf.models.pendulum(length=2.0), 100)[0].shape
        (100, 2)
    """
    constants = {"length": length, "gravity": gravity}
    params = {k: read_constant(k, a) for k, a in constants.items()}
    params["dt"] = read_durations("dt", dt)
    G = matrix_in(dt, lambda dt: [[dt**2], [dt]])
    model = NonlinearModel(f=_swing, h=_displacement, params=params, G=G, Q=Q, R=R, m0=m0, P0=P0)
    return noting_the_step(with_groups(model, angle=[0], rate=[1]), dt)


def _sinc(angle: Array, sin: Array) -> Array:
    """``sin / angle``, with accurate derivatives at and near 0."""
    small = jnp.abs(angle) < 0.1
    safe, square = jnp.where(small, 1, angle), angle**2
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return jnp.where(small, series, sin / safe)


def _turn(x: Array, params: dict[str, Array]) -> Array:
    east, north, v_east, v_north, rate = x
    half = rate * params["dt"] / 2
    cos, sin = jnp.cos(half), jnp.sin(half)
    chord = params["dt"] * _sinc(half, sin)
    # Half the turn gives the direction of the chord, and the other half the new heading.
    a, b = cos * v_east - sin * v_north, sin * v_east + cos * v_north
    return jnp.stack(
        [east + chord * a, north + chord * b, cos * a - sin * b, sin * a + cos * b, rate]
    )


def _radar(x: Array) -> Array:
    return jnp.stack([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def coordinated_turn(
    *,
    dt: ScalarLike | PerStep | PerRun = _ONE,
    Q: FieldLike = (0.1, 0.1, 1e-5),
    R: FieldLike = (100.0, 1e-4),
    m0: FieldLike = (1000.0, 1000.0, 10.0, 0.0, 0.0),
    P0: FieldLike = (100.0, 100.0, 1.0, 1.0, 1e-4),
) -> NonlinearModel:
    """A target turning at a steady rate, seen by a radar at the origin.

    ```text
    velocity ← rotation(rate dt) velocity      y = (|position|, angle of position) + v
    ```

    The state is (east, north, their velocities, turn rate), and y is (range, bearing), with the
    bearing in radians anticlockwise from east. Q is the covariance of the two accelerations and
    of the turn rate's rate of change.

    Args:
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean.
        P0: The prior covariance.

    Returns:
        A nonlinear model with five states, in the groups "position", "velocity" and "turn".

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 11.7.

    Examples:
        >>> kf.simulate(0, kf.models.coordinated_turn(), 30)[1].shape
        (30, 2)
    """
    G = matrix_in(
        dt, lambda dt: [[dt**2 / 2, 0, 0], [0, dt**2 / 2, 0], [dt, 0, 0], [0, dt, 0], [0, 0, dt]]
    )
    params = {"dt": read_durations("dt", dt)}
    model = NonlinearModel(
        f=_turn, h=_radar, params=params, G=G, Q=Q, R=R, m0=m0, P0=P0, periodic_y=1
    )
    return noting_the_step(with_groups(model, position=[0, 1], velocity=[2, 3], turn=[4]), dt)


# Files refer to these functions by these names.
FUNCTIONS = {
    "pendulum.f": _swing,
    "pendulum.h": _displacement,
    "coordinated_turn.f": _turn,
    "coordinated_turn.h": _radar,
    **standard_problems.FUNCTIONS,
}
