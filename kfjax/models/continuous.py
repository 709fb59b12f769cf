"""The linear model in continuous time, and its grids of times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, fields_of, static, stored
from kfjax.core.signatures import parameters_of, tracing, without_variadic
from kfjax.data.arrays import ArrayLike, namespace_for, read_array, read_as_given
from kfjax.data.axes import Marked, PerRun, core_shape, is_marked, marked, value_of
from kfjax.data.fields import check_finite, check_invertible, read_field
from kfjax.data.times import as_times, difference, in_seconds
from kfjax.data.types import FieldLike
from kfjax.models.linear import read_linear_model
from kfjax.models.state_space import StateSpace

_MAY_VARY = ("A", "B", "G", "H", "Q", "R")
_OF_TIME_ALONE = (
    "Such a function takes one time and returns the whole matrix; for dynamics that are a "
    "function of the state, use kf.NonlinearModel."
)


class FunctionOfTime(Record):
    """A field given as a function, with the full shape that its values stand for."""

    function: Callable = static()
    name: str = static()
    shape: tuple[int, ...] = static()
    sizes: tuple[tuple[str, int], ...] = static()

    def __call__(self, time: Array) -> Array:
        value = jnp.asarray(self.function(time)).astype(time.dtype)
        return read_field(self.name, value, dict(self.sizes), time.dtype)


class ContinuousModel(StateSpace, kw_only=True):
    """A linear model in continuous time, driven by white noise.

    ```text
    x(times[0]) ~ N(m0, P0)
    dx/dt = A x + B u + b + G w         E w(t) w(s)ᵀ = Q δ(t − s)
    y     = H x + D u + d + v           E v(t) v(s)ᵀ = R δ(t − s),  E w(t) v(s)ᵀ = C δ(t − s)
    ```

    Q, R and C are intensities, not variances. Fields have the shapes, spellings and markers of
    `Model`; row k of a `PerStep` field is held from ``times[k]`` to ``times[k+1]``. A, B, G, H,
    Q and R may also be functions of time, written with `jax.numpy`.

    Examples:
        >>> model = kf.ContinuousModel(A=[[0, 1], [0, 0]], G=[0, 1], Q=1, H=[1, 0], R=1, P0=1)
        >>> np.round(kf.steady_state(model).gain, 3).tolist()
        [[1.414], [1.0]]
    """

    A: FieldLike | Callable
    H: FieldLike | Callable
    Q: FieldLike | Callable
    R: FieldLike | Callable
    P0: FieldLike | None = None
    m0: FieldLike | None = None
    G: FieldLike | Callable | None = None
    B: FieldLike | Callable | None = None
    D: FieldLike | None = None
    b: FieldLike | None = None
    d: FieldLike | None = None
    C: FieldLike | None = None
    diffuse: bool | Sequence[bool] = static(default=False)

    _is_continuous = True

    def __post_init__(self) -> None:
        fields = fields_of(self)
        functions = {
            name: getattr(field, "function", field)
            for name, field in fields.items()
            if callable(field)
        }
        stand_ins: dict[str, Any] = {name: _stand_in(name, f) for name, f in functions.items()}
        if "Q" in functions or "R" in functions:
            stand_ins["C"] = None  # the joint covariance is checked as it is evaluated
        try:
            read_linear_model(self, {**fields, **stand_ins})
        except ValueError as error:
            if not functions or " has shape " not in str(error):
                raise
            returned = (f"{name}(time) has shape {stand_ins[name].shape}" for name in functions)
            mismatch = str(error).partition(" Declare")[0]
            raise ValueError(f"{mismatch} Here {', '.join(returned)}. {_OF_TIME_ALONE}") from None
        (n, q), m = core_shape(self.G), core_shape(self.R)[-1]
        sizes = {"n": n, "q": q, "m": m, "p": self.input_size}
        if fields["C"] is not None:
            vars(self)["C"] = read_field("C", fields["C"], sizes, self.dtype)
        for name, function in functions.items():
            shape = core_shape(getattr(self, name))
            vars(self)[name] = FunctionOfTime(function, name, shape, tuple(sizes.items()))

    @property
    def _advice(self) -> str:  # type: ignore[override]
        if any(map(callable, vars(self).values())):
            return "It has functions of time, so convert it with kf.discretize(model, times=...)."
        return "Convert it with kf.discretize."


def _stand_in(name: str, function: Callable[[Array], ArrayLike]) -> np.ndarray:
    """Zeros of the function's shape, which go through the checks in its place."""
    if name not in _MAY_VARY:
        raise ValueError(f"{name} is a function; only {', '.join(_MAY_VARY)} may be one.")
    needed = [p.name for p in without_variadic(parameters_of(function)) if p.default is p.empty]
    if len(needed) > 1:
        raise ValueError(f"{name} takes ({', '.join(needed)}); expected (time). {_OF_TIME_ALONE}")
    with tracing(name, "as a function of one time", _OF_TIME_ALONE):
        return np.zeros(jax.eval_shape(lambda time: jnp.asarray(function(time)), 0.0).shape, int)


class Grid(NamedTuple):
    """The times, and the length of the interval after each; both are marked."""

    times: Marked
    lengths: Marked


def read_times(times: object) -> Grid:
    """The grid of these times. Dates count in seconds from the first.

    The last interval repeats the one before it. Differences are taken before any rounding to
    float32, which would wipe out the digits of a timestamp.
    """
    per_run = isinstance(times, PerRun)
    dates = times._notes.labels.get("times") if is_marked(times) else as_times("times", times)
    exact = read_as_given("times", value_of(times)) if dates is None else dates
    if exact.ndim != 1 + per_run or exact.size == 0:
        raise ValueError(
            f"times has shape {exact.shape}; expected (T,), or kf.PerRun of (runs, T), with T ≥ 1."
        )
    grid = read_array("times", exact) if dates is None else in_seconds(dates)
    check_finite("times", grid)
    xp = namespace_for(exact)
    exact = xp.asarray(exact)
    lengths = difference(exact[..., 1:], exact[..., :-1])
    if xp is np and (lengths < 0).any():
        where = int(np.argwhere(lengths < 0)[0, -1])
        raise ValueError(f"times decrease after index {where}; expected them sorted.")
    last = lengths[..., -1:] if lengths.shape[-1] else xp.zeros_like(grid)
    lengths = xp.concatenate([lengths, last], -1)
    return Grid(marked(xp.asarray(grid), per_run, True), marked(lengths, per_run, True))


def check_invertible_noise(model: StateSpace) -> None:
    if not (is_traced(R := stored(model, "R")) or callable(R)):
        check_invertible("R", value_of(R))
