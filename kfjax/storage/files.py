"""Saving and loading models, fits and studies. ``docs/file-format.md`` describes the format."""

import dataclasses
import importlib.util
import os
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, amend, assemble, fields_of, with_notes
from kfjax.core.types import PyTree
from kfjax.data import archive
from kfjax.data.axes import PerRun, PerStep
from kfjax.data.diagonals import Diagonal
from kfjax.data.frames import import_pandas
from kfjax.data.panels.clock import Lattice
from kfjax.data.panels.ragged import Ragged, from_values
from kfjax.data.stored_labels import decode_index, encode_index
from kfjax.learning.parameters import numbers_of, with_numbers
from kfjax.learning.result import Fit
from kfjax.learning.tuned import Losses, Tuned
from kfjax.learning.uncertainty import Uncertainty
from kfjax.methods.kalman.adaptive.results import Adapted, AdaptiveState
from kfjax.methods.kalman.results import Mixture
from kfjax.models import nonlinear_catalogue
from kfjax.models.continuous import ContinuousModel, FunctionOfTime
from kfjax.models.gaussian import Gaussian, Unresolved
from kfjax.models.linear import Model
from kfjax.models.names import Names, names_of, with_names
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.places import Place, Stamp
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.models.timed import TimedModel
from kfjax.runtime.checkpoints.files import verb_of
from kfjax.studies.backtest_result import Backtest
from kfjax.studies.cramer_rao import Bound
from kfjax.studies.errors import Errors
from kfjax.studies.results import Comparison, Difference, Study
from kfjax.studies.sweep_result import Sweep
from kfjax.studies.tally import Tally

Saved: TypeAlias = (
    Model
    | ContinuousModel
    | TimedModel
    | NonlinearModel
    | Switching
    | Fit
    | Tuned
    | Adapted
    | AdaptiveState
    | Gaussian
    | Mixture
    | Study
    | Comparison
    | Sweep
    | Backtest
)

_SAVED = get_args(Saved)
# These names, and those of the classes' fields, are part of the format.
_TYPES: dict[str, type[Record]] = {
    cls.__name__: cls
    for cls in (
        *_SAVED,
        Bound,
        Difference,
        Errors,
        Losses,
        Tally,
        Diagonal,
        FunctionOfTime,
        PerRun,
        PerStep,
        Place,
    )
}
# Fields that earlier files lack, and what stands for them.
_ADDED: dict[type, dict[str, Any]] = {
    Fit: {"rejected": None, "starts": 1, "agreed": None},
    Model: {"stationary": False, "_open_ended": False},
    Study: {
        "_noise_power": None,
        "_switching": False,
        "_errors": (),
        "_burn_in": 0,
        "_states": None,
        "_left_out": None,
    },
    Errors: {"_left_out": None},
    Comparison: {"_measured": ()},
    **{belief: {"_place": None} for belief in (Gaussian, AdaptiveState, Mixture)},
}


def _as_python(name: Hashable) -> Hashable:
    return name.item() if isinstance(name, np.generic) else name


def _encode(node: PyTree, role: str, arrays: dict[str, np.ndarray], mode: str = "") -> PyTree:
    """The header's part for a value that plays this `role`. Its arrays are added to `arrays`."""

    def encode_all(fields: Mapping[Any, Any]) -> dict[Any, Any]:
        return {name: _encode(value, name, arrays, mode) for name, value in fields.items()}

    if isinstance(node, np.ndarray | np.generic | jax.Array):
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(node)
        return {"array": name}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, Ragged):
        return {"ragged": encode_all({"values": node.values, "lengths": node.lengths})}
    if isinstance(node, Stamp):
        # One of pandas' own calendars is code, so the next piece of the data has to bring it.
        lattice = node.lattice
        plain = lattice._asdict() if lattice and lattice.calendar != "pandas" else None
        return {"stamp": encode_all(vars(node) | {"lattice": plain})}
    if type(node) in _TYPES.values():
        fields = fields_of(node)
        fields |= {key: fields.pop(name) for key, name in node._renamed}
        if isinstance(node, Fit):
            del fields["_source"]
            fields |= node._findings._asdict()
        if isinstance(node, Fit | Tuned):
            fields["params"] = numbers_of(node.params)
        if fields.get("_unresolved") is not None:
            fields["_unresolved"] = tuple(fields["_unresolved"])
        if isinstance(node, Comparison):
            fields["names"] = jax.tree.map(_as_python, node.names)
        if isinstance(node, FunctionOfTime):
            fields[node.name] = fields.pop("function")
        record = {"type": type(node).__name__, "fields": encode_all(fields)}
        if isinstance(node, StateSpace) and (labels := node._notes.labels):
            record["labels"] = encode_all({axis: encode_index(labels[axis]) for axis in labels})
        if isinstance(node, Gaussian) and node._notes.step is not None:
            record["step"] = _encode(node._notes.step, "step", arrays)
        names = names_of(node)
        return record | {"names": encode_all(dataclasses.asdict(names))} if names else record
    if type(node) in (list, tuple):
        modes = (f"{i}." if role == "models" else mode for i in range(len(node)))
        items = [_encode(item, role, arrays, next(modes)) for item in node]
        return {type(node).__name__: items}
    if type(node) is dict and all(isinstance(key, str | int) for key in node):
        return {"dict": list(encode_all(node).items())}
    if callable(node):
        catalogue = nonlinear_catalogue.FUNCTIONS
        ready = [name for name, function in catalogue.items() if function is node]
        return {"ready": ready[0]} if ready else {"function": mode + role}
    raise ValueError(
        f"{role} holds a {type(node).__name__}, which cannot be saved without pickle; "
        "expected arrays in dicts, lists and tuples."
    )


def _with_labels(model: Record, stored: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
    """`model` with its `stored` labels; not without pandas, when no data can have an index."""
    if importlib.util.find_spec("pandas") is None:
        return model
    plain = {axis: _decode(node, arrays, None) for axis, node in stored.items()}
    return with_notes(model, labels={k: decode_index(v, import_pandas()) for k, v in plain.items()})


def _as_stamp(fields: dict[str, Any]) -> Stamp:
    if parts := fields["lattice"]:
        scalars: Any = {k: a[()] if isinstance(a, np.ndarray) else a for k, a in parts.items()}
        fields["lattice"] = Lattice(**scalars)
    return Stamp(**fields)


def _decode(node: PyTree, arrays: dict[str, np.ndarray], functions: Any) -> Any:
    """The value that a part of the header stands for. Without `functions`, arrays stay in NumPy."""

    def decode(node: PyTree) -> Any:
        return _decode(node, arrays, functions)

    match node:
        case {"array": name}:
            # Without jax_enable_x64, float64 stays in NumPy, so that no digit is lost.
            dtype = arrays[name].dtype
            whole = functions is not None and jax.dtypes.canonicalize_dtype(dtype) == dtype
            return jnp.asarray(arrays[name]) if whole else arrays[name]
        case {"type": name, "fields": stored}:
            cls = _TYPES[name]
            fields = {key: decode(value) for key, value in stored.items()}
            fields |= {name: fields[key] for key, name in cls._renamed}
            if cls is Fit:
                optional = map(fields.get, ("positive", "identified", "contradictions"))
                fields["_source"] = Uncertainty(fields["stderr"], fields["flags"], *optional)
            if fields.get("_unresolved") is not None:
                fields["_unresolved"] = Unresolved(*fields["_unresolved"])
            if cls is FunctionOfTime:
                fields["function"] = fields.pop(fields["name"])
            names = {key: decode(value) for key, value in node.get("names", {}).items()}
            fields = _ADDED.get(cls, {}) | fields
            record = assemble(cls, **{key: fields[key] for key in cls.__dataclass_fields__})
            record = with_names(record, Names(**names) if names else None)
            record = with_notes(record, step=decode(node["step"])) if "step" in node else record
            return _with_labels(record, node["labels"], arrays) if "labels" in node else record
        case {"stamp": stored}:
            return _as_stamp({key: _decode(value, arrays, None) for key, value in stored.items()})
        case {"ragged": {"values": {"array": values}, "lengths": {"array": lengths}}}:
            if arrays[lengths].sum() != len(arrays[values]):
                raise KeyError(lengths)
            return from_values(arrays[values], arrays[lengths])
        case {"list": items}:
            return list(map(decode, items))
        case {"tuple": items}:
            return tuple(map(decode, items))
        case {"dict": items}:
            return {key: decode(value) for key, value in items}
        case {"ready": name}:
            return nonlinear_catalogue.FUNCTIONS[name]
        case {"function": role}:
            if role not in functions:
                raise ValueError(
                    f"functions has no {role!r}; files hold no code, so pass the model's own: "
                    f"kf.load(path, functions={{{role!r}: ...}})."
                )
            return functions[role]
        case dict() | list():
            raise KeyError(node)
    return node


def save(path: str | os.PathLike, value: Saved) -> None:
    """Write a model or what has been learned or studied, atomically, with no pickle.

    A fit is saved with its standard errors and without its data. Your own functions (f, h, or a
    field that is a function of time) are not saved; give them to `load`.

    Args:
        path: The file; it is replaced if it exists.
        value: A model; a `Fit`, a `Tuned` or an `Adapted`; the `next` of `filter`, `adapt` or
            `imm`; a `Study`, a `Comparison`, a `Sweep` or a `Backtest`.

    Returns:
        Nothing.

    Examples:
        >>> kf.save("motion.npz", kf.models.motion())
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is a {type(path).__name__}; expected save(path, value).")
    if not isinstance(value, _SAVED) or is_traced(value):
        raise ValueError(
            f"value is a {type(value).__name__}; expected a model, a Fit, a Study, a "
            "Comparison, a Sweep, a Backtest, what tune or adapt returned, or a Kalman filter's "
            "next; outside jit."
        )
    arrays: dict[str, np.ndarray] = {}
    archive.write(path, {"kind": "value", "value": _encode(value, "value", arrays)}, arrays)


def load(
    path: str | os.PathLike, *, functions: Mapping[str, Callable] | None = None, params: Any = None
) -> Any:
    """Read what `save` wrote, in this release or any earlier one.

    Args:
        path: The file.
        functions: The model's own functions by field name, such as ``{"f": f, "h": h}``.
            Those of a `Switching` have their mode's index in front: "1.f".
        params: For a fit of networks, parameters like those that it started from, which get the
            saved weights. Otherwise each network comes back as a dict of its weights.

    Returns:
        What was saved.

    Examples:
        >>> kf.save("motion.npz", kf.models.motion(R=2.0))
        >>> kf.load("motion.npz").R.tolist()
        [[2.0]]
    """
    header, arrays = archive.read(path)
    if header.get("kind") == "checkpoint":
        raise ValueError(f"{path} is a checkpoint; pass it to kf.{verb_of(header)} as checkpoint=.")
    try:
        value = _decode(header["value"], arrays, functions or {})
    except (AttributeError, KeyError, TypeError) as error:
        raise archive.damaged(path) from error
    if params is not None and not isinstance(value, Fit | Tuned):
        raise ValueError(f"params is given, but {path} holds a {type(value).__name__}; drop it.")
    return value if params is None else amend(value, params=with_numbers(params, value.params))
