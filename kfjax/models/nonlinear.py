"""The nonlinear model, and how its functions are called."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree

from kfjax.compiler.xla.staging import Staged, stage_pure
from kfjax.core.records import OnDemand, fields_of, static, stored
from kfjax.core.signatures import tracing
from kfjax.data.arrays import default_precision, own_copy, precision, read_as_given, read_count
from kfjax.data.axes import core_shape, extent, is_marked, value_of, with_marks_of
from kfjax.data.diagonals import LARGEST_DENSE, size_of
from kfjax.data.fields import check_finite, read_field, shape_field
from kfjax.data.labels import align_fields
from kfjax.data.types import FieldLike
from kfjax.models.linear import read_fields
from kfjax.models.spaces import Space, with_angles
from kfjax.models.state_space import StateSpace

NOISE_OF = {"f": "w", "h": "v"}


def arguments_of(name: str, function: Callable[..., Any]) -> tuple[str, ...]:
    """Which of u, t, params and its noise `function` asks for after the state."""
    if isinstance(function, Staged):
        return function.keywords
    if not callable(function):
        raise ValueError(f"{name} is {function!r}; expected a function of the state.")
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return ()
    offered = ("u", "t", "params", NOISE_OF[name])
    bound = function.keywords if isinstance(function, functools.partial) else {}
    for parameter in parameters:
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not variadic and parameter.name not in offered:
            raise ValueError(
                f"{name} has an argument named {parameter.name!r}; after the state, expected "
                f"only arguments named {', '.join(offered)}."
            )
    return tuple(p.name for p in parameters if p.name in offered and p.name not in bound)


def call(name: str, function: Callable[..., Any], x: Array, **offered: PyTree) -> Array:
    """`function` at one state, given the arguments that it names, as a vector."""
    result = function(x, **{key: offered[key] for key in arguments_of(name, function)})
    return jnp.atleast_1d(jnp.asarray(result)).astype(x.dtype)


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    """What stands for an array while a function is traced."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def blank_arguments(model: StateSpace, dtype: DTypeLike) -> dict[str, Any]:
    """Blanks for the u, t and params of one step."""

    def of_param(leaf: object) -> jax.ShapeDtypeStruct:
        kind = value_of(leaf).dtype
        return blank(core_shape(leaf), dtype if kind.kind == "f" else kind)

    return {
        "u": blank((model.input_size,), dtype),
        "t": blank((), np.int32),
        "params": jax.tree.map(of_param, model._params, is_leaf=is_marked),
    }


def _read_periodic(name: str, indices: int | Sequence[int], size: int) -> tuple[int, ...]:
    array = np.atleast_1d(indices)
    if array.dtype == bool and array.shape == (size,):
        array = np.flatnonzero(array)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= size):
        raise ValueError(f"{name} is {indices!r}; expected indices from 0 to {size - 1}.")
    return tuple(sorted(set(array.tolist())))


def _read_params(params: PyTree) -> Any:
    def read(leaf: object) -> Any:
        value = read_as_given("params", value_of(leaf))
        check_finite("params", value)
        return with_marks_of(leaf, own_copy(value))

    return jax.tree.map(read, params, is_leaf=is_marked)


class NonlinearModel(StateSpace, kw_only=True):
    """A state-space model with nonlinear dynamics or sensors.

    ```text
    x[0]   ~ N(m0, P0)
    y[t]   = h(x[t]) + v[t]         v ~ N(0, R)
    x[t+1] = f(x[t]) + G w[t]       w ~ N(0, Q)
    ```

    `f` and `h` take one state, ``(n,)``, and are written with `jax.numpy`. After it they may
    name any of these arguments, which are then passed by name: `u`, the input ``(inputs,)``;
    `t`, the step index; `params`; and `w` (for f) or `v` (for h), the noise, which then enters
    through the function instead of being added.

    With more than 1,000 states, a covariance that is given as a scalar or a vector is kept as its
    diagonal, in the pytree too, and its matrix is formed only when it is read.

    Attributes:
        f: The next state, ``(n,)``.
        h: The observation, ``(m,)``.
        Q: Covariance of w. Q, R, P0, m0 and G take the spellings and markers of `Model`.
        R: Covariance of v.
        m0: Prior mean, ``(n,)``; it sets the number of states.
        P0: Prior covariance.
        G: How added noise enters, ``(n, q)``; I by default.
        params: Any pytree of arrays, marked or not. New values do not recompile.
        inputs: The number of components of u.
        periodic_x: Indices of the states that are angles, in radians.
        periodic_y: Indices of the observations that are angles, in radians.

    Examples:
        >>> model = kf.NonlinearModel(
        ...     f=lambda x, params: params["rate"] * jnp.sin(x), h=lambda x: x**2,
        ...     params={"rate": 0.9}, Q=0.1, R=0.1, m0=[1.0], P0=0.1)
        >>> kf.filter(model, [1.1, 0.6]).mean.shape
        (2, 1)
    """

    f: Callable = static()
    h: Callable = static()
    Q: FieldLike
    R: FieldLike
    m0: FieldLike
    P0: FieldLike
    G: FieldLike | None = None
    params: PyTree | None = None
    inputs: int = static(default=0)
    periodic_x: int | Sequence[int] = static(default=())
    periodic_y: int | Sequence[int] = static(default=())

    _has_f_and_h = _may_be_compact = True
    _learnable = ("G", "Q", "R", "m0", "P0", "params")
    _learnable_by_em = ("Q", "R", "m0", "P0")
    _advice = "{verb} needs a linear model."

    def __post_init__(self) -> None:
        spelled = fields_of(self)
        takes = {name: arguments_of(name, spelled[name]) for name in NOISE_OF}
        labels: dict[str, Any] = {}
        params = align_fields({"params": self.params}, labels)["params"]
        vars(self).update(params=_read_params(params), inputs=read_count("inputs", self.inputs, 0))
        for name, arguments in takes.items():
            if "u" in arguments and not self.inputs:
                raise ValueError(f"{name} takes u; say how many components u has, with inputs=.")
            if "params" in arguments and self.params is None:
                raise ValueError(f"{name} takes params, but params is missing; pass params=.")
        if self.inputs and "u" not in takes["f"] + takes["h"]:
            raise ValueError(f"inputs is {self.inputs}, but neither f nor h has an argument u.")

        sizes: dict[str, int] = {}
        read_field("m0", self.m0, sizes)
        compact = sizes["n"] > LARGEST_DENSE
        noise = {}  # the sizes of w and v, if f or h takes them
        for name, field in (("f", "Q"), ("h", "R")):
            if NOISE_OF[name] in takes[name]:
                noise[NOISE_OF[name]] = size_of(
                    shape_field(field, spelled[field], {}, compact=True)
                )
        if "w" in noise and spelled.pop("G") is not None:
            raise ValueError("G is given, but f takes w; apply G inside f, and leave it out.")
        dtype = precision([spelled[name] for name in ("Q", "R", "m0", "P0")]) or default_precision()
        outputs = {name: self._output_size(name, sizes["n"], noise, dtype) for name in NOISE_OF}
        vars(self).update(
            read_fields(spelled, {**sizes, "m": noise.get("v", outputs["h"])}, labels, compact),
            periodic_x=_read_periodic("periodic_x", self.periodic_x, sizes["n"]),
            periodic_y=_read_periodic("periodic_y", self.periodic_y, outputs["h"]),
        )
        extent(self, "runs")
        extent(self, "steps")

    def _trace(
        self, name: str, tracer: Callable[..., Any], states: int, noise: int, dtype: DTypeLike
    ) -> Any:
        """`tracer(f or h, x, **arguments)`, on blanks for the state and for what else it takes."""
        offered = blank_arguments(self, dtype) | {NOISE_OF[name]: blank((noise,), dtype)}
        function = getattr(self, name)
        taken = {key: offered[key] for key in arguments_of(name, function)}
        return tracer(functools.partial(call, name, function), blank((states,), dtype), **taken)

    def _output_size(self, name: str, states: int, noise: dict[str, int], dtype: DTypeLike) -> int:
        """Trace f or h, to find its size and to fail early if it cannot be traced."""
        blanks = states, noise.get(NOISE_OF[name], 0), dtype
        with tracing(name, f"at a state of shape ({states},)"):
            staged = self._trace(name, functools.partial(stage_pure, name), *blanks)
        shape = staged.program.jaxpr.outvars[0].aval.shape
        if len(shape) != 1 or (name == "f" and shape != (states,)):
            expected = f"({states},), like m0" if name == "f" else "a vector (m,)"
            raise ValueError(f"{name} returned shape {shape}; expected {expected}.")
        return shape[0]

    @property
    def observation_size(self) -> int:
        size = size_of(stored(self, "R"))
        if "v" not in arguments_of("h", self.h):
            return size
        return self._output_size("h", self.state_size, {"v": size}, self.dtype)

    @property
    def input_size(self) -> int:
        return self.inputs

    @property
    def _state_space(self) -> Space:
        return with_angles(stored(self, "periodic_x"))

    @property
    def _reading_space(self) -> Space:
        return with_angles(stored(self, "periodic_y"))

    @property
    def _reads_the_step(self) -> bool:
        return "t" in arguments_of("f", self.f) + arguments_of("h", self.h)


for _name in ("Q", "R", "P0", "G"):
    setattr(NonlinearModel, _name, OnDemand(_name))
