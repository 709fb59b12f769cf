"""The discrete linear model, and how the fields of any model are read."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import (
    Notes,
    fields_of,
    static,
    stored,
    with_fields,
    with_notes,
    without_labels,
)
from kfjax.data.arrays import default_precision, precision, quickly_to_jax, read_array, read_choice
from kfjax.data.axes import extent, value_of, with_both_axes
from kfjax.data.diagonals import Diagonal, variances_of
from kfjax.data.digits import offsets_need_float64
from kfjax.data.fields import (
    AXES,
    COVARIANCES,
    check_covariance,
    is_plainly_definite,
    place_field,
    shape_field,
)
from kfjax.data.labels import align_fields
from kfjax.data.types import FieldLike
from kfjax.models.defaults import started_proper
from kfjax.models.names import after_changes, names_of
from kfjax.models.state_space import StateSpace
from kfjax.models.stationary import (
    compact_flags,
    instability,
    stationary_states,
    stationary_transition,
    with_stationary_mean,
    with_stationary_prior,
    with_stationary_states,
)
from kfjax.models.zeros import spelled_nonzero


def kept_in_float64(field: object, _: object = None) -> Any:
    """A field of offsets that float32 would damage, in float64; in NumPy if JAX has that off."""
    if default_precision() == np.float64 or is_traced(field):
        return place_field(field, None)
    return jax.tree.map(lambda array: np.array(array, np.float64), without_labels(field))


@with_own_transfers
def read_fields(
    spelled: dict[str, Any], sizes: dict[str, int], labels: dict[str, Any], compact: bool = False
) -> dict[str, Any]:
    """A model's arrays, with the defaults for G and m0, at one precision; and their labels.

    If `compact`, the matrices that are diagonal by their spelling are kept as their diagonals.
    """
    spelled = align_fields({name: spelled[name] for name in AXES if name in spelled}, labels)
    for name in ("F", "A", "H", "Q", "R", "P0"):
        if spelled.get(name, 0) is None:
            raise ValueError(f"{name} is missing; a model needs it.")
    dtype = precision(spelled)
    fields: dict[str, Any] = {}
    for name, field in spelled.items():
        if name == "G" and compact and (field is None or isinstance(field, Diagonal)):
            fields[name] = field or Diagonal(np.ones(sizes["n"]))
            sizes["q"] = sizes["n"]
            continue
        if name == "G" and isinstance(field, Diagonal):  # of a model that was larger
            field = field.expanded()
        if field is None and name in ("G", "m0"):
            field = np.eye(sizes["n"]) if name == "G" else 0
        if field is not None:
            field = shape_field(name, field, sizes, compact=compact, model=spelled)
        fields[name] = field
    single = (dtype or default_precision()) == np.float32
    place: Any = kept_in_float64 if single and offsets_need_float64(fields) else place_field
    fields = {name: None if f is None else place(f, dtype) for name, f in fields.items()}
    extent(fields, "runs")
    extent(fields, "steps")
    noise = [fields.get(name) for name in ("Q", "C", "R")]
    if noise[1] is not None and not is_traced(noise):
        _check_joint_noise(noise)
    return fields | {"_notes": Notes(labels=labels)}


def _check_joint_noise(Q_C_R: Sequence[object]) -> None:
    parts = [np.asarray(with_both_axes(jax.device_get(field))) for field in Q_C_R]
    leading = np.broadcast_shapes(*(part.shape[:2] for part in parts))
    Q, C, R = (np.broadcast_to(part, leading + part.shape[2:]) for part in parts)
    joint = np.block([[Q, C], [C.mT, R]]).squeeze(tuple(i for i in (0, 1) if leading[i] == 1))
    joint = np.where(np.isnan(joint).any((-2, -1), keepdims=True), 0, joint)
    check_covariance("With this C, the joint noise covariance [[Q, C], [Cᵀ, R]]", joint)


def _read_diffuse(diffuse: bool | Sequence[bool], size: int) -> bool | tuple[bool, ...]:
    flags = None if is_traced(diffuse) else np.asarray(diffuse)
    if flags is None or flags.dtype != bool or flags.shape not in ((), (size,)):
        raise ValueError(
            f"diffuse is {diffuse!r}; expected True, False or {size} booleans, one for each state."
        )
    return compact_flags(flags)


class Model(StateSpace, kw_only=True):
    """A linear Gaussian state-space model in discrete time.

    ```text
    x[0]   ~ N(m0, P0)                        the prior at the first observation
    y[t]   = H x[t] + D u[t] + d + v[t]       v ~ N(0, R)
    x[t+1] = F x[t] + B u[t] + b + G w[t]     w ~ N(0, Q),  cov(w[t], v[t]) = C
    ```

    Any field may be wrapped in `PerRun`, and any but the prior in `PerStep`. A covariance may
    be singular, and may be given as a scalar (times I) or a vector (the diagonal).

    Attributes:
        F: Transition, ``(n, n)``.
        H: Sensors, ``(m, n)``; a vector is one row.
        Q: Covariance of w, ``(q, q)``.
        R: Covariance of v, ``(m, m)``.
        P0: Prior covariance, ``(n, n)``. May be left out when every state is diffuse.
            "stationary" starts the other states at the covariance that F, G and Q (of the first
            step) settle to.
        m0: Prior mean, ``(n,)``; 0 by default.
        G: How w enters, ``(n, q)``; a vector is one column; I by default.
        B: How u moves the state, ``(n, p)``.
        D: How u reaches y, ``(m, p)``.
        b: Constant drift, ``(n,)``.
        d: Sensor offset, ``(m,)``.
        C: Covariance of w with v, ``(q, m)``.
        diffuse: True, or a boolean for each state: nothing is known of it before the data.
        stationary: True, or a boolean for each state: its P0 follows F, G and Q through `replace`
            and fits. It is set by ``P0="stationary"`` and by ready models.

    Examples:
        >>> model = kf.Model(F=[[1, 0.1], [0, 1]], G=[0, 0.1], Q=1, H=[1, 0], R=0.1, P0=1)
        >>> model.G.shape, model.P0.shape
        ((2, 1), (2, 2))
    """

    F: FieldLike
    H: FieldLike
    Q: FieldLike
    R: FieldLike
    P0: FieldLike | Literal["stationary"] | None = None
    m0: FieldLike | None = None
    G: FieldLike | None = None
    B: FieldLike | None = None
    D: FieldLike | None = None
    b: FieldLike | None = None
    d: FieldLike | None = None
    C: FieldLike | None = None
    diffuse: bool | Sequence[bool] = static(default=False)
    stationary: bool | tuple[bool, ...] = static(default=False, init=False)
    _open_ended: bool = static(default=False, init=False)

    _is_linear = True
    _learnable = ("F", "G", "H", "B", "D", "b", "d", "Q", "R", "C", "m0", "P0")
    _learnable_by_em = ("Q", "R", "m0", "P0", "C", "F", "H")

    def __post_init__(self) -> None:
        spelled = fields_of(self)
        settles = isinstance(self.P0, str) and read_choice("P0", self.P0, ("stationary",))
        read_linear_model(self, spelled | {"P0": 0} if settles else spelled)
        vars(self)["_notes"] = Notes(None, self._notes.labels, spelled_nonzero(self, spelled))
        if settles:
            marked = with_stationary_states(self, np.logical_not(self.diffuse))
            if reason := instability("F", stationary_transition(marked)):
                raise ValueError(f"{reason}; mark the states that drift as diffuse, or give a P0.")
            marked = with_stationary_prior(marked)
            if spelled["m0"] is None:
                marked = with_stationary_mean(marked, with_fields(marked, b=None))
            vars(self).update(vars(marked))

    def _quickly_replaced(self, changes: dict[str, Any]) -> Self | None:
        return _replace_alike(self, changes)

    def _handed_on(self, copy: Self, changes: dict[str, Any]) -> Self:
        if self.stationary and "P0" not in changes:
            copy = _still_stationary(self, copy, changes)
        return with_fields(copy, _open_ended=True) if self._open_ended else copy


def _still_stationary(old: Any, new: Any, changes: dict[str, Any]) -> Any:
    """`new`, whose states start stationary where those of `old` did, if they can."""
    inside = stationary_states(old)
    if not (inside & np.logical_not(new.diffuse)).any():
        return new
    marked = with_stationary_states(new, inside)
    if changes.keys() & set("FGQ"):
        if reason := instability("F", stationary_transition(marked)):
            raise ValueError(
                f"{reason}, but its states start stationary. Pass P0 or diffuse too, to say how "
                "they start."
            )
        marked = with_stationary_prior(marked)
    follows = changes.keys() & set("Fb") and "m0" not in changes
    return with_stationary_mean(marked, old) if follows else marked


def read_linear_model(model: Any, spelled: dict[str, Any]) -> None:
    """Fill in a discrete or continuous linear model from its fields, as the user `spelled` them."""
    if spelled["P0"] is None:
        if is_traced(model.diffuse) or not np.all(model.diffuse):
            raise ValueError("P0 is missing; give the prior covariance, or diffuse=True for none.")
        spelled = {**spelled, "P0": 0}
    sizes: dict[str, int] = {}
    vars(model).update(read_fields(spelled, sizes, {}))
    vars(model)["diffuse"] = _read_diffuse(model.diffuse, sizes["n"])


def has_exact_sensors(model: StateSpace) -> bool:
    """Whether it can be seen that a sensor, or a combination of them, has no noise."""
    if is_traced(R := stored(model, "R")):
        return False
    if isinstance(R, Diagonal):
        return bool((variances_of(R) == 0).any())
    R = np.asarray(value_of(R), float)
    R = np.where(np.isnan(R).any((-2, -1), keepdims=True), np.eye(R.shape[-1]), R)
    return not is_plainly_definite(R * (1 - 2e-12 * np.eye(R.shape[-1])))


def require(verb: str, model: object, *kinds: type, diffuse: bool = True) -> None:
    """Raise unless `verb` can take `model`: one of `kinds`, and proper unless `diffuse`."""
    if not isinstance(model, kinds):
        advice = model._advice.format(verb=verb) if isinstance(model, StateSpace) else ""
        raise ValueError(
            f"model is a {type(model).__name__}; {verb} expected a "
            f"{' or '.join(kind.__name__ for kind in kinds)}. {advice}".rstrip()
        )
    if not diffuse and started_proper(model)._diffuse:
        raise ValueError(
            f"{verb} cannot take a diffuse prior; use model.replace(diffuse=False, P0=...)."
        )


def _is_plainly_finite(array: np.ndarray) -> bool:
    return math.isfinite(sum(array.ravel().tolist()) if array.size < 100 else array.sum())


@with_own_transfers
def with_checked_arrays(model: Model, arrays: dict[str, np.ndarray]) -> Model:
    """A copy with new values for some fields, which are valid and will not be changed."""
    placed = zip(arrays, quickly_to_jax(*arrays.values()), strict=True)
    return with_fields(model, **dict(placed))


def _replace_alike(model: Model, changes: dict[str, Any]) -> Any:
    """A quick `replace`, if the changes are small matrices of the fields' own shapes; else None.

    A live loop with a new dt does this at each step.
    """
    state, dtype = vars(model), default_precision()
    arrays = {}
    if type(model) is not Model or state["C"] is not None or "m0" in changes or model._notes.labels:
        return None
    if model.stationary and changes.keys() & {"F", "G", "Q", "P0", "b"}:
        return None
    for name, value in changes.items():
        old = state[name]
        if type(value) not in (np.ndarray, list) or not isinstance(old, jax.Array):
            return None
        try:
            array = np.array(value if type(value) is np.ndarray else read_array(name, value))
        except (TypeError, ValueError):
            return None
        if array.dtype.char != "d" or array.shape != old.shape or old.dtype != dtype:
            return None
        if not (is_plainly_definite if name in COVARIANCES else _is_plainly_finite)(array):
            return None
        arrays[name] = array.astype(dtype, copy=False)
    if not arrays or inside_transformation():
        return None
    if (names := after_changes(names_of(model), changes)) is not names_of(model):
        model = with_notes(started_proper(model) if "P0" in changes else model, names=names)
    return with_checked_arrays(model, arrays)
