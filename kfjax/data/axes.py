"""Markers that declare what an array's leading axes mean."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeGuard

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from kfjax.compiler.xla.tracing import is_on_one_cpu, is_traced
from kfjax.core.records import Notes, Record, amend, describe, static, with_fields, without_labels
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import ArrayLike, read_array, read_as_given, read_number
from kfjax.data.columns import is_table, split_columns
from kfjax.data.dates import is_default
from kfjax.data.times import as_times, in_seconds


def _read_marked(name: str, value: object) -> dict[str, Any]:
    """A marker's array; and in its notes the labels of a table, and times before any rounding."""
    labels = dict(zip(("steps", "columns"), value.axes, strict=False)) if is_table(value) else {}
    if not isinstance(value, jax.Array | np.ndarray) and not labels and split_columns(value):
        labels["column"] = True
    if (times := as_times(name, value)) is not None:
        value, labels["times"] = in_seconds(times), times
    state = {"value": read_as_given(name, value)}
    return state | {"_notes": Notes(None, labels)} if labels else state


def _labels_of_runs(labels: Mapping[str, Any]) -> dict[str, Any]:
    """The labels to keep of a table whose rows are runs, and whose index holds their ids."""
    kept = {"times": labels["times"]} if "times" in labels else {}
    ids = labels.get("steps")
    return kept if ids is None or (is_default(ids) and ids.name is None) else kept | {"runs": ids}


class PerStep(Record):
    """Marks the leading axis of an array as time: row t applies at step t.

    Attributes:
        value: The array, of shape ``(T, ...)``.

    Examples:
        >>> kf.Model(F=1, H=1, Q=1, R=kf.PerStep([1.0, 2.0, 4.0]), P0=1).R.value.shape
        (3, 1, 1)
    """

    value: Float[Array, "T ..."]

    def __init__(self, value: ArrayLike) -> None:
        if isinstance(value, PerStep | PerRun):
            raise ValueError("PerStep got a marked array; for both axes write PerRun(PerStep(a)).")
        vars(self).update(_read_marked("PerStep", value))

    def __repr__(self) -> str:
        return f"PerStep({describe(self.value)})"


class PerRun(Record):
    """Marks the leading axis of an array as runs: row i applies to trajectory i.

    ``PerRun(PerStep(a))`` marks the first two axes as runs and time.

    Attributes:
        value: The array, of shape ``(runs, ...)`` or ``(runs, T, ...)``.
        per_step: Whether it has the time axis too.

    Examples:
        >>> sweep = kf.Model(F=1, H=1, Q=kf.PerRun([0.1, 1.0, 10.0]), R=1, P0=1)
        >>> kf.log_likelihood(sweep, [0.3, 0.1]).shape
        (3,)
    """

    value: Float[Array, "runs ..."]
    _: dataclasses.KW_ONLY
    per_step: bool = static(default=False)

    def __init__(self, value: "ArrayLike | PerStep", *, per_step: bool = False) -> None:
        if isinstance(value, PerRun):
            raise ValueError("PerRun got a PerRun; there is one axis of runs. Use jax.vmap.")
        timed = isinstance(value, PerStep)
        state = vars(value) if timed else _read_marked("PerRun", value)
        vars(self).update(value=state["value"], per_step=per_step or timed)
        if "_notes" in state:
            vars(self)["_notes"] = Notes(None, _labels_of_runs(state["_notes"].labels))

    def __repr__(self) -> str:
        inner = describe(self.value)
        return f"PerRun(PerStep({inner}))" if self.per_step else f"PerRun({inner})"


Marked: TypeAlias = PerStep | PerRun
# An array that has been read, with a marker if it has an axis of runs or of steps.
Field: TypeAlias = AnyArray | Marked


def is_marked(field: object) -> TypeGuard[Marked]:
    return isinstance(field, (PerStep, PerRun))


def marks(field: object) -> tuple[bool, bool]:
    """Whether `field` has an axis of runs, and one of steps."""
    if isinstance(field, PerRun):
        return True, field.per_step
    return False, isinstance(field, PerStep)


def value_of(field: object) -> Any:
    """The array, with or without a marker around it."""
    return field.value if is_marked(field) else field


def marked(value: Any, per_run: bool, per_step: bool) -> Any:
    field = PerStep(value) if per_step else value
    return PerRun(field) if per_run else field


def with_marks_of(field: object, value: object) -> Any:
    return amend(field, value=value) if is_marked(field) else value


def read_constant(name: str, field: object) -> Any:
    """Numbers as floats, under the markers of `field`."""
    return with_marks_of(field, read_array(name, value_of(field)))


def read_durations(name: str, field: object) -> Any:
    """Lengths of time as floats, under the markers of `field`. Durations count in seconds."""
    times = field._notes.labels.get("times") if is_marked(field) else as_times(name, field)
    if times is not None and times.dtype.kind == "M":
        raise ValueError(
            f"{name} holds dates; expected the durations between them, as from np.diff."
        )
    if is_marked(field):
        return read_constant(name, field)
    length = field if times is None else in_seconds(times).tolist()
    if shape := read_array(name, length).shape:
        raise ValueError(f"{name} has shape {shape}; for uneven steps pass kf.PerStep({name}).")
    return read_number(name, length)


def core_shape(field: object) -> tuple[int, ...]:
    """The shape at one step of one run."""
    return tuple(value_of(field).shape[sum(marks(field)) :])


def with_both_axes(field: object) -> Any:
    """The array with leading axes (runs, steps), of length 1 where it has none."""
    per_run, per_step = marks(field)
    return value_of(field)[slice(None) if per_run else None, slice(None) if per_step else None]


def map_fields(function: Callable[..., Any], *fields: object) -> Any:
    """Apply `function`, which broadcasts over two leading axes, and mark its result."""
    per_run, per_step = (any(flags) for flags in zip(*map(marks, fields), strict=True))
    result = function(*map(with_both_axes, fields))
    result = result[slice(None) if per_run else 0, slice(None) if per_step else 0]
    return marked(result, per_run, per_step)


def marked_fields(tree: PyTree) -> dict[str, PerStep | PerRun]:
    """Every marked array in `tree`, by a name fit for an error message."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=is_marked)
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in leaves
        if is_marked(leaf)
    }


def extent(tree: PyTree, axis: str, others: dict[str, int] | None = None) -> int | None:
    """The number of "runs" or "steps" on which the fields of `tree` and any `others` agree."""
    place = 0 if axis == "runs" else 1

    def size(field: Marked) -> int:
        return field.value.shape[place if isinstance(field, PerRun) else 0]

    sizes = dict(others or {})
    leaves = jax.tree.leaves(tree, is_leaf=is_marked)
    distinct = {size(field) for field in leaves if marks(field)[place]}.union(sizes.values())
    if len(distinct) <= 1:
        return next(iter(distinct), None)
    sizes |= {name: size(a) for name, a in marked_fields(tree).items() if marks(a)[place]}
    first = next(iter(sizes))
    name = next(name for name in sizes if sizes[name] != sizes[first])
    raise ValueError(
        f"{name} has {sizes[name]} {axis}, but {first} has {sizes[first]}; "
        f"expected the same number of {axis} in both."
    )


def _map_marked(function: Callable[[object], object], tree: PyTree) -> PyTree:
    """`function` of each field in `tree`, which loses its labels since its runs or steps change."""
    return jax.tree.map(function, without_labels(tree), is_leaf=is_marked)


def select_runs(tree: PyTree, index: AnyArray) -> PyTree:
    """Index every `PerRun` in `tree`. A scalar index leaves one run, so the marker goes."""

    def select(field: object) -> Any:
        if not isinstance(field, PerRun):
            return field
        array = jax.numpy.asarray(field.value)
        # Of runs that are spread over explicit axes, JAX must be told where the chosen ones go.
        spread = jax.typeof(array).sharding
        whole = jax.NamedSharding(spread.mesh, jax.P()) if any(spread.spec) else None
        return marked(array.at[index].get(out_sharding=whole), index.ndim > 0, field.per_step)

    return _map_marked(select, tree)


def take_runs(tree: PyTree, rows: AnyArray | slice | None) -> PyTree:
    """These `rows` of every `PerRun` in `tree`, on the host unless it is traced."""

    def take(field: object) -> Any:
        if not isinstance(field, PerRun):
            return field
        value = field.value if is_traced(field) else np.asarray(field.value)
        return amend(field, value=value[rows])

    taken = jax.tree.map(take, tree, is_leaf=is_marked)
    return with_fields(taken, _notes=tree._notes) if isinstance(tree, Record) else taken


def repeat_runs(tree: PyTree, count: int) -> PyTree:
    """Each run of every `PerRun` in `tree`, `count` times in a row. Sharded runs stay in place."""

    def repeat(field: object) -> Any:
        if not isinstance(field, PerRun):
            return field
        value = field.value
        zeros = jax.numpy.zeros((1, count) + (1,) * (value.ndim - 1), value.dtype)
        return amend(field, value=(value[:, None] + zeros).reshape(-1, *value.shape[1:]))

    return _map_marked(repeat, tree)


def _indexable(array: AnyArray, index: object) -> AnyArray:
    """`array` in NumPy, where indexing compiles nothing, unless JAX has to do it."""
    on_host = not is_traced(array, index) and is_on_one_cpu(array)
    return np.asarray(array) if on_host else jax.numpy.asarray(array)


def select_steps(tree: PyTree, index: int | slice | AnyArray) -> PyTree:
    """Index every `PerStep` in `tree`, with a slice or with one step, which drops the marker."""

    def select(field: object) -> Any:
        per_run, per_step = marks(field)
        if not per_step:
            return field
        value = _indexable(value_of(field), index)
        value = value[:, index] if per_run else value[index]
        return marked(value, per_run, isinstance(index, slice))

    return _map_marked(select, tree)


def take_steps(tree: PyTree, rows: PerStep | PerRun | None) -> PyTree:
    """Every `PerStep` in `tree` at these marked `rows`, which may differ between runs."""

    def take(field: object) -> Any:
        per_run, per_step = marks(field)
        if rows is None or not per_step:
            return field
        value = _indexable(value_of(field), rows)
        runs = np.arange(len(value))[:, None] if isinstance(rows, PerRun) else slice(None)
        value = value[runs, rows.value] if per_run else value[rows.value]
        return marked(value, per_run or isinstance(rows, PerRun), True)

    return _map_marked(take, tree)
