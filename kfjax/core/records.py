"""Frozen dataclasses that are pytrees: the base of every model and result."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.pickling import pickled_by_name
from kfjax.core.types import PandasIndex, PyTree

RecordType = TypeVar("RecordType", bound="Record")


def static(*, default: object = dataclasses.MISSING, init: bool = True) -> Any:
    """A hashable field that selects a compiled program instead of being traced."""
    return dataclasses.field(default=default, init=init, metadata={"static": True})


@dataclasses.dataclass(frozen=True, eq=False)
class Notes:
    """What is known of a record besides its fields.

    Labels, and names that are `binding`, are a static part of the pytree, so they pass through all
    of JAX's transformations. Other names only ride along until arrays are traced, so that a ready
    model and one built by hand have one structure. The rest is gone once the pytree is rebuilt.
    kfjax's own programs get records `without_labels`, so that new labels compile nothing.
    """

    names: Any = None  # of the states
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # pandas indices, by axis
    nonzero: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # of traced fields
    find_cov: Callable[[], Any] | None = None  # of a result that leaves its covariances out
    on_grid: Callable[[], Any] | None = None  # a timed model's result at every regular step
    unjudged: Any = None  # of a belief that rests on a default prior; see `verbs.first_steps`
    from_a_step: bool = False  # a belief that a live step made, which the next need not look at
    step: Any = None  # after a result's last; of a belief, if its model is the same at every step

    @functools.cached_property
    def travelling(self) -> "Notes | None":
        """The names and labels alone, if there are any."""
        return Notes(self.names, self.labels) if self.names or self.labels else None

    @functools.cached_property
    def in_structure(self) -> tuple["Notes", ...]:
        """The notes that two pytrees must agree on, as a tuple of one; empty if there are none."""
        names = self.names if self.names and self.names.binding else None
        # Results for other runs, or after pasts of other lengths, can then still be stacked.
        labels = {k: label for k, label in self.labels.items() if k not in ("ids", "past")}
        return (Notes(names, labels),) if names or labels else ()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Notes)
            and (self.names, self.labels.keys()) == (other.names, other.labels.keys())
            and all(_same_labels(label, other.labels[axis]) for axis, label in self.labels.items())
        )

    def __hash__(self) -> int:
        return hash((self.names, frozenset(self.labels)))


class _NotedSettings(tuple):
    """A pytree node's static fields, with `Notes` that are left out when those are compared."""

    notes: Notes

    def notes_for(self, children: Iterable[object]) -> Notes:
        """A trace gets only what is compared, since `jit` reuses it for all that compare equal."""
        return (*self.notes.in_structure, Notes())[0] if is_traced(children) else self.notes


def _same_labels(one: PandasIndex, other: PandasIndex) -> bool:
    if one is other or type(one) is not type(other):
        return one is other
    if isinstance(one, Record):  # a marked array
        return _same_labels(vars(one)["value"], vars(other)["value"])
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other)
    return bool(one.equals(other) if hasattr(one, "equals") else one == other)


class Pending:
    """What stands in a record for some fields until they are read."""

    __slots__ = ()

    def read(self, names: Sequence[str]) -> dict[str, Any]:
        raise NotImplementedError

    def comes_from(self, other: "Pending", name: str) -> bool:
        """Whether `other` computes this field, so that it had better do so with its others."""
        return other is self


class OnDemand:
    """A field that holds its value, or the `Pending` or the `Compact` that will give it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, record: "Record | None", _: type | None = None) -> Any:
        if record is None:  # or a subclass's dataclass would take this for a default
            raise AttributeError(self._name)
        value = vars(record).get(self._name)  # old pickles lack the optional fields
        if isinstance(value, Pending):
            vars(record).update(value.read([self._name]))
            return vars(record)[self._name]
        return value.expanded(record) if isinstance(value, Compact) else value

    def __set__(self, record: "Record", value: object) -> None:
        vars(record)[self._name] = value


def assemble(cls: type[RecordType], **fields: object) -> RecordType:
    """Make a record without running its checks, from parts that need none."""
    record = object.__new__(cls)
    object.__setattr__(record, "__dict__", fields)
    return record


def stored(record: object, name: str) -> Any:
    """A field, left `Compact` if it is; None if there is no such field."""
    value = vars(record).get(name)
    return value if isinstance(value, Compact) else getattr(record, name, None)


def fields_of(record: "Record") -> dict[str, Any]:
    """The fields by name, as they are `stored`."""
    record._resolve(record.__dataclass_fields__)
    read: Any = stored if record._may_be_compact else getattr
    return {name: read(record, name) for name in record.__dataclass_fields__}


def _reader(names: tuple[str, ...], may_be_compact: bool) -> Callable[["Record"], tuple]:
    """A function that gives the named fields of a record, as they are `stored`."""
    if may_be_compact or len(names) < 2:
        return lambda record: tuple([stored(record, name) for name in names])
    return operator.attrgetter(*names)


def amend(record: RecordType, **changes: object) -> RecordType:
    """A copy with some fields changed, unchecked."""
    return assemble(type(record), **{**fields_of(record), **changes})


def with_fields(record: RecordType, **changes: object) -> RecordType:
    """A copy with some fields changed, unchecked, that keeps the record's `Notes`."""
    return assemble(type(record), **vars(record) | changes)


def with_notes(record: RecordType, **notes: Any) -> RecordType:
    return with_fields(record, _notes=dataclasses.replace(record._notes, **notes))


def with_more_labels(result: Any, **labels: object) -> Any:
    """A record with these `labels` added to its own. Anything else has none, and stays as it is."""
    if not (labels and isinstance(result, Record)):
        return result
    return with_notes(result, labels={**result._notes.labels, **labels})


class _Revised(Pending):
    """The fields of a record that still wait, with a change to make once they are read."""

    def __init__(self, record: "Record", revise: Callable[[str, Any], Any]) -> None:
        self._record, self._revise, self._double = record, revise, jax.enable_x64.value

    def read(self, names: Sequence[str]) -> dict[str, Any]:
        with jax.enable_x64(self._double):  # as when the change was asked for
            self._record._resolve(names)
            return {name: self._revise(name, getattr(self._record, name)) for name in names}

    def comes_from(self, other: Pending, name: str) -> bool:
        return other is self or vars(self._record)[name] is other


def revised(record: RecordType, revise: Callable[[str, Any], Any], *names: str) -> RecordType:
    """A copy with `revise(name, field)` for these fields, or all traced ones, once each is read."""
    later, fields = _Revised(record, revise), record.__dataclass_fields__
    present = (name for name in vars(record) if name in fields)
    traced = names or [name for name in present if not fields[name].metadata.get("static")]
    changes = {k: later if record._waits(k) else revise(k, stored(record, k)) for k in traced}
    return with_fields(record, **changes)


def without_labels(tree: PyTree) -> PyTree:

    def is_labelled(node: object) -> bool:
        return isinstance(node, Record) and node._notes.travelling is not None

    def strip(node: PyTree) -> PyTree:
        if not is_labelled(node):
            return node
        inner = {"models": without_labels(node.models)} if hasattr(node, "models") else {}
        return with_fields(node, **inner, _notes=Notes(nonzero=node._notes.nonzero))

    return strip(tree) if is_labelled(tree) else jax.tree.map(strip, tree, is_leaf=is_labelled)


def describe(value: Any) -> str:
    """A value in a few characters: small arrays in full, large ones by shape."""
    if not hasattr(value, "dtype") or isinstance(value, Record):
        return getattr(value, "__name__", None) or repr(value)
    if value.size > 16 or isinstance(value, jax.core.Tracer):
        return f"{value.dtype}{list(value.shape)}"
    style: Any = {"float_kind": "{:.6g}".format}
    return " ".join(np.array2string(np.asarray(value), separator=", ", formatter=style).split())


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Record:
    """Subclasses become frozen dataclasses and pytrees.

    JAX rebuilds pytrees around placeholders and tangents, so rebuilding skips `__post_init__`.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _notes = Notes()
    _may_be_compact = False  # some of its fields, which are `OnDemand`
    _renamed = tuple[tuple[str, str], ...]()  # fields' names in storage, each with today's

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        options = {"init": "__init__" not in vars(cls), "kw_only": kw_only}
        dataclasses.dataclass(frozen=True, eq=False, repr=False, **options)(cls)
        # A subclass drops a field by declaring it a `ClassVar`.
        fields = cls.__dataclass_fields__ = {field.name: field for field in dataclasses.fields(cls)}
        fixed = [name for name, field in fields.items() if field.metadata.get("static")]
        traced = [name for name in fields if name not in fixed]

        keys = list(map(jax.tree_util.GetAttrKey, traced))
        names = (*traced, *fixed)
        read = _reader(names, cls._may_be_compact)
        count = len(traced)
        resolve = cls._resolve is not Record._resolve

        def flatten(record: Record) -> tuple[tuple, tuple]:
            if resolve:
                record._resolve(traced)
            values = read(record)
            if (notes := record._notes.travelling) is None:
                return values[:count], values[count:]
            settings = _NotedSettings(values[count:] + notes.in_structure)
            settings.notes = notes
            return values[:count], settings

        def flatten_with_keys(record: Record) -> tuple[list, tuple]:
            leaves, settings = flatten(record)
            return list(zip(keys, leaves, strict=True)), settings

        def unflatten(settings: tuple[object, ...], leaves: Iterable[object]) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip(names, (*leaves, *settings)))  # noqa: B905
            if type(settings) is _NotedSettings:
                vars(record)["_notes"] = settings.notes_for(leaves)
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        if cls.__module__.startswith("kfjax."):  # a user's subclass is pickled as usual
            pickled_by_name(cls)

    def _waits(self, name: str) -> bool:
        """Whether a field is put off until it is read."""
        return False

    def _resolve(self, names: Iterable[str]) -> None:
        """Compute at once those of these fields that were put off."""

    def __getstate__(self) -> dict[str, Any]:
        """The fields, names and labels, under the keys that every release has pickled them with."""
        notes = self._notes
        step = {} if notes.step is None else {"_step": notes.step}
        return fields_of(self) | {"_names": notes.names, "_labels": notes.labels} | step

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take what any release has pickled."""
        of_notes = {"_names", "_labels", "_step", "_stepped"}
        renamed = dict(self._renamed)
        fields = {renamed.get(name, name): state[name] for name in state.keys() - of_notes}
        if type(labels := state.get("_labels", {})) is tuple:  # those of a `PerStep`
            labels = dict(zip(("steps", "columns"), labels, strict=True))
        vars(self).update(
            fields, _notes=Notes(state.get("_names"), labels, step=state.get("_step"))
        )

    def __repr__(self) -> str:
        shown = [
            f"{name}={describe(value)}"
            for name, value in fields_of(self).items()
            if value is not None and not name.startswith("_")
            if not (value is False or (isinstance(value, tuple) and not value))
        ]
        line = f"{type(self).__name__}({', '.join(shown)})"
        if len(line) <= 88:
            return line
        return "\n    ".join([f"{type(self).__name__}(", *(f"{s}," for s in shown)]) + "\n)"


class Compact(Record):
    """What a record keeps, in its pytree too, for a field that is too large to keep whole."""

    def expanded(self, record: Record) -> Any:
        """The whole field of `record`."""
        raise NotImplementedError
