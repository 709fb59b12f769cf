"""Ready models of motion. Their numbers may be traced, for `fit_parameters`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import RecordType, with_notes
from kfjax.core.types import AnyArray
from kfjax.data import limits
from kfjax.data.arrays import default_precision, namespace_for
from kfjax.data.axes import Marked, PerRun, PerStep, is_marked, read_durations, with_marks_of
from kfjax.data.fields import check_finite
from kfjax.data.types import FieldLike, ScalarLike
from kfjax.models.defaults import (
    UNIT_VARIANCE,
    Default,
    noting_the_prior,
    read_prior_of,
    with_defaults,
)
from kfjax.models.linear import Model, with_checked_arrays
from kfjax.models.names import names_of, with_groups
from kfjax.models.timed import TimedModel


def matrix_in(dt: ScalarLike | Marked, entries: Callable[[Any], list[list]]) -> Any:
    """The matrix with these `entries` for each length of step, marked like `dt`."""
    dt = read_durations("dt", dt)
    if not is_marked(dt):
        check_finite("dt", dt)
        return entries(dt)
    xp = namespace_for(dt)
    rows = [xp.stack([entry + 0 * dt.value for entry in row], -1) for row in entries(dt.value)]
    return with_marks_of(dt, xp.stack(rows, -2))


_DERIVATIVES = "position", "velocity", "acceleration"
_MOST_DIMS = 1000
_LONGEST = 1e19  # a step whose square is finite in either precision


def _read_dims(dims: object) -> int:
    return limits.read_size("dims", dims, 1, _MOST_DIMS)


def _terms(dt: Any) -> list:
    """``dtᵏ / k!`` for each power k, and last a zero, for which the power −1 stands."""
    return [1, dt, dt * dt / 2, 0]


def _with_powers(powers: np.ndarray, dt: float | AnyArray) -> list[list]:
    terms = _terms(dt)
    return [[terms[power] for power in row] for row in powers]


class _Chain(NamedTuple):
    """Integrators in a row on each of `dims` axes, whose first states are measured."""

    order: int
    dims: int
    held: bool = True  # the input is held over each step; if not, it changes only the last state

    def model(self, dt: ScalarLike | Marked, **fields: Any) -> Model:
        F, G = (matrix_in(dt, functools.partial(_with_powers, powers)) for powers in _powers(self))
        model = Model(F=F, G=G, H=np.eye(self.dims, self.order * self.dims, dtype=int), **fields)
        return self._with_groups(model)

    def timed(self, **fields: Any) -> TimedModel:
        """The chain in continuous time, where white noise drives each axis's last integrator."""
        dims = self.dims
        size = self.order * dims
        eye = np.eye(size, dtype=int)
        matrices: Any = {"A": np.eye(size, k=dims, dtype=int), "G": eye[:, -dims:], "H": eye[:dims]}
        return self._with_groups(TimedModel(**matrices | fields, R_is="variance"))

    def _with_groups(self, model: RecordType) -> RecordType:
        states = np.arange(self.order * self.dims).reshape(self.order, -1).tolist()
        return with_groups(model, **dict(zip(_DERIVATIVES, states, strict=False)))


@functools.cache
def _powers(chain: _Chain) -> tuple[np.ndarray, np.ndarray]:
    """The power of dt in each entry of F and of G."""
    i, j = np.indices((chain.order * chain.dims,) * 2)
    same_axis = i % chain.dims == j % chain.dims
    gap = j // chain.dims - i // chain.dims
    F, G = (np.where(same_axis, np.maximum(gap + ahead, -1), -1) for ahead in (0, 2))
    return F, G[:, : chain.dims] if chain.held else np.array([[-1], [1]])


@functools.lru_cache(16)
def _checked_in_numpy(chain: _Chain, dtype: np.dtype, **fields: float | None) -> Model:
    model = chain.model(1.0, **fields)
    return jax.tree.map(np.array, model)


_TENTH, _ONE = Default(0.1), Default(1)


def default_step(model: object) -> float | None:
    """The dt of a kinematic model that was given none, if it still moves as it did."""
    if not (isinstance(model, Model) and (names := names_of(model)) and names.chain):
        return None
    if is_marked(model.F) or is_marked(model.G):
        return None
    chain = _Chain(*names.chain)
    dt = _ONE if chain.held else _TENTH
    made = (np.array(_terms(dt), model.dtype)[powers] for powers in _powers(chain))
    fields: Any = zip((model.F, model.G), made, strict=True)
    same = is_traced(model.F, model.G) or all(
        np.shape(now) == usual.shape and np.allclose(now, usual, 1e-6, 0) for now, usual in fields
    )
    return dt if same and all(getattr(model, name) is None for name in "BbC") else None


def on_any_intervals(model: Any) -> TimedModel:
    """The timed form of a model that has a `default_step`."""
    names: Any = names_of(model)
    kept = {name: getattr(model, name) for name in ("H", "Q", "R", "m0", "P0", "D", "d", "diffuse")}
    timed = _Chain(*names.chain).timed(**kept)
    return with_notes(timed, names=dataclasses.replace(names, chain=()), labels=model._notes.labels)


def _kinematic(
    chain: _Chain,
    dt: ScalarLike | Marked | None,
    Q: FieldLike,
    R: FieldLike,
    m0: FieldLike | None,
    P0: FieldLike | None,
    diffuse: bool | Sequence[bool] | None,
) -> Any:
    """The chain's model, which knows what its user left to the defaults."""
    step = float(dt) if isinstance(dt, Default) else dt
    model = _with_step(chain, step, Q=Q, R=R, m0=m0, **read_prior_of(P0, diffuse))
    model = with_defaults(model, chain=tuple(chain)) if isinstance(dt, Default) else model
    return noting_the_prior(model, m0, P0, diffuse)


def _with_step(chain: _Chain, dt: Any, **fields: Any) -> Any:
    """The chain's model at this dt. Plain numbers are checked once, for a live loop's many dts."""
    if dt is None:
        return chain.timed(**fields)
    plain = {bool, int, float, type(None)}.issuperset(map(type, (dt, *fields.values())))
    if not plain or not abs(dt) < _LONGEST or inside_transformation():
        return chain.model(dt, **fields)
    dtype = default_precision()
    model = _checked_in_numpy(chain, dtype, **fields)
    terms = np.array(_terms(dt), dtype)
    F, G = _powers(chain)
    if np.asarray(model.m0).dtype != dtype:  # its offset is kept in float64
        return chain.model(dt, **fields)
    unchanged = {name: getattr(model, name) for name in ("H", "Q", "R", "m0", "P0")}
    return with_checked_arrays(model, {"F": terms[F], "G": terms[G], **unchanged})


def motion(
    *,
    dt: ScalarLike | PerStep | PerRun | None = _TENTH,
    Q: FieldLike = 1.0,
    R: FieldLike = 0.1,
    m0: FieldLike | None = None,
    P0: FieldLike | None = UNIT_VARIANCE,
    diffuse: bool | Sequence[bool] | None = None,
) -> Any:
    """Motion on a line: a random acceleration of variance Q changes the velocity at each step.

    ```text
    F = [[1, dt], [0, 1]]      G = [0, dt]ᵀ      H = [1, 0]
    ```

    Args:
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly. None gives a `TimedModel`, which takes
            them from its data, and whose Q is the intensity of white noise. So does the default,
            when it meets a table whose times are not that far apart.
        Q: The variance of the acceleration.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior. With neither m0 nor P0, simulations
            start from N(0, I). Estimates then start diffuse on a table, and on arrays whose first
            readings contradict that.
        diffuse: True, or a boolean for each state: nothing is known of it before the data.

    Returns:
        A model of (position, velocity), which are also its groups in a study.

    Examples:
        >>> kf.models.motion().F.shape
        (2, 2)
    """
    return _kinematic(_Chain(2, 1, held=False), dt, Q, R, m0, P0, diffuse)


def constant_velocity(
    dims: int = 1,
    *,
    dt: ScalarLike | PerStep | PerRun | None = _ONE,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = UNIT_VARIANCE,
    diffuse: bool | Sequence[bool] | None = None,
) -> Any:
    """Positions, then velocities, in `dims` dimensions; the positions are measured.

    Q is the covariance of an acceleration that is held over each step: ``G = [dt²/2, dt]ᵀ``.

    Args:
        dims: The number of axes in space.
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly. None gives a `TimedModel`, which takes
            them from its data, and whose Q is the intensity of white noise. So does the default,
            when it meets a table whose times are not that far apart.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior. With neither m0 nor P0, simulations
            start from N(0, I). Estimates then start diffuse on a table, and on arrays whose first
            readings contradict that.
        diffuse: True, or a boolean for each state: nothing is known of it before the data.

    Returns:
        A model with 2 `dims` states, in the groups "position" and "velocity".

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 6.3.2.

    Examples:
        >>> kf.models.constant_velocity(2, dt=0.1).H.shape
        (2, 4)
    """
    return _kinematic(_Chain(2, _read_dims(dims)), dt, Q, R, m0, P0, diffuse)


def constant_acceleration(
    dims: int = 1,
    *,
    dt: ScalarLike | PerStep | PerRun | None = _ONE,
    Q: FieldLike = 1.0,
    R: FieldLike = 1.0,
    m0: FieldLike | None = None,
    P0: FieldLike | None = UNIT_VARIANCE,
    diffuse: bool | Sequence[bool] | None = None,
) -> Any:
    """Positions, velocities, then accelerations; the positions are measured.

    Q is the covariance of the acceleration's change in a step: ``G = [dt²/2, dt, 1]ᵀ``.

    Args:
        dims: The number of axes in space.
        dt: The time to the next step, in the unit of the other numbers; durations count in
            seconds. A `PerStep` of them samples unevenly. None gives a `TimedModel`, which takes
            them from its data, and whose Q is the intensity of white noise. So does the default,
            when it meets a table whose times are not that far apart.
        Q: The process noise's covariance.
        R: The sensor noise's covariance.
        m0: The prior mean; 0 by default.
        P0: The prior covariance; None for a diffuse prior. With neither m0 nor P0, simulations
            start from N(0, I). Estimates then start diffuse on a table, and on arrays whose first
            readings contradict that.
        diffuse: True, or a boolean for each state: nothing is known of it before the data.

    Returns:
        A model with 3 `dims` states, in the groups "position", "velocity" and "acceleration".

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 6.3.3.

    Examples:
        >>> kf.models.constant_acceleration(3).F.shape
        (9, 9)
    """
    return _kinematic(_Chain(3, _read_dims(dims)), dt, Q, R, m0, P0, diffuse)
