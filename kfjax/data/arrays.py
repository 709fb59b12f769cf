"""Numbers as people hold them, read into arrays."""

import dataclasses
import itertools
import numbers
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Protocol, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjax.compiler.xla.programs import compiled
from kfjax.compiler.xla.tracing import is_on_one_cpu, is_traced
from kfjax.core.types import AnyArray, NativeTable, PyTree
from kfjax.data.columns import is_table, split_columns


class Table(Protocol):
    """A column or a table of pandas, polars or Arrow."""

    def __array__(self) -> Any: ...


# Numbers as people hold them. In a nested list, None is a missing value.
ArrayLike: TypeAlias = jax.Array | np.ndarray | np.generic | float | Sequence[Any] | Table

_NUMBERS: Any = (numbers.Number, np.bool_, jax.Array)
_MAY_CHANGE_WITH_TIME = {*"AFGHQRBDbdC"}  # a model's fields
_PLAIN: Any = (float, int, np.number, np.bool_, jax.Array, jax.core.Tracer)


def _read_objects(name: str, items: Iterable[object]) -> np.ndarray:
    def read(item: Any) -> float:
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            return np.nan
        number = isinstance(item, _NUMBERS) and not isinstance(item, np.timedelta64)
        if number and np.isrealobj(item):
            return float(item)
        if callable(item) and name not in _MAY_CHANGE_WITH_TIME:
            raise ValueError(
                f"{name} is or holds a function; expected numbers, such as its values."
            )
        if callable(item):
            raise ValueError(
                f"{name} is or holds a function; expected numbers. Pass its values, as "
                "kf.PerStep(values) for a field that changes with time. Functions belong in a "
                "NonlinearModel's f and h, or in a ContinuousModel's matrices."
            )
        if dataclasses.is_dataclass(item):
            raise ValueError(f"{name} is or holds a {type(item).__name__}; expected real numbers.")
        raise ValueError(
            f"{name} holds {item!r:.60} ({type(item).__name__}); expected real numbers. "
            "Leave out text and dates, or make them the index; kf.from_frame reads ids and times."
        )

    return np.fromiter(map(read, items), float)


def _read_columns(
    name: str, columns: list[tuple[Hashable, np.ndarray]], stacked: bool
) -> np.ndarray:
    arrays = [
        read_as_given(name if label is None else f"column {label!r} of {name}", column)
        for label, column in columns
    ]
    if not stacked:
        return arrays[0]
    return _stack(name, arrays, -1) if arrays else np.empty((0, 0))


def _is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _is_plain(rows: Sequence[Any]) -> bool:
    """Whether nested lists hold, at every depth, only what NumPy reads as it is meant."""
    while True:
        kinds = set(map(type, rows))
        if not all(kind in (list, tuple, np.ndarray) or issubclass(kind, _PLAIN) for kind in kinds):
            return False
        if kinds.isdisjoint((list, tuple)):
            return True
        rows = list(itertools.chain.from_iterable(a for a in rows if type(a) in (list, tuple)))


def _stack(name: str, rows: Sequence[AnyArray], axis: int = 0) -> Any:
    try:
        try:
            return np.stack(rows, axis) if axis else np.asarray(rows)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(rows)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} has rows of different lengths; expected a rectangular array. "
            "Pad short runs with NaN."
        ) from error


def _read_rows(name: str, rows: Sequence[Any]) -> Any:
    """Nested rows, each read by itself to keep its mask. None beside rows is a row of gaps."""
    if _is_plain(rows):
        return _stack(name, rows)
    if not any(_is_sequence(row) or hasattr(row, "__array__") for row in rows):
        return _read_objects(name, rows)
    arrays = [None if row is None else read_as_given(name, row) for row in rows]
    like = next(array for array in arrays if array is not None)
    gap = np.full(like.shape, np.nan, np.result_type(like.dtype, 1.0))
    return _stack(name, [gap if array is None else array for array in arrays])


def read_as_given(name: str, value: Any) -> Any:
    """A NumPy or JAX array, with NaN for None, NA and masked entries.

    Floats keep their precision, or get the nearest that kfjax computes in. Integers and booleans
    stay as they are, for masks and indices.
    """
    if isinstance(value, jax.Array | float | int):
        pass
    elif table := split_columns(value):
        value = _read_columns(name, *table)
    elif np.ma.isMA(value):
        gaps = np.ma.getmaskarray(value)
        value = read_as_given(name, value.filled(0) if value.dtype == object else value.data)
        value = np.where(gaps, np.nan, value) if gaps.any() else value
    elif _is_sequence(value):
        value = _read_rows(name, value)
    value = value if isinstance(value, jax.Array) else np.asarray(value)
    dtype = value.dtype
    if dtype.kind == "O" and value.ndim:
        return _read_rows(name, value.tolist()) if _is_nested(value) else _read_flat(name, value)
    if dtype.kind in "OUSMm":
        return _read_flat(name, value.astype(str) if dtype.kind in "Mm" else value)
    if dtype.kind == "c":
        raise ValueError(f"{name} is complex; expected real numbers. Stack the two parts.")
    if dtype.names:
        return read_as_given(name, value)
    if dtype not in (np.float32, np.float64) and jnp.issubdtype(dtype, jnp.floating):
        return _cast(value, np.float64 if dtype.itemsize > 4 else np.float32)
    return value if dtype.isnative else value.astype(dtype.newbyteorder())


def _is_nested(items: np.ndarray) -> bool:
    return any(_is_sequence(item) or getattr(item, "ndim", 0) for item in items.flat)


def _read_flat(name: str, items: np.ndarray) -> np.ndarray:
    return _read_objects(name, items.astype(object).flat).reshape(items.shape)


def _cast(array: AnyArray, dtype: DTypeLike) -> Any:
    if isinstance(array, np.ndarray):
        return array.astype(dtype)
    return on_device(array, jax.dtypes.canonicalize_dtype(dtype))


def read_array(name: str, value: object) -> Any:
    """A NumPy or JAX array of floats, so that no arithmetic is done in the caller's integers."""
    array = read_as_given(name, value)
    return array if array.dtype.kind == "f" else _cast(array, np.float64)


def read_number(name: str, value: object) -> Any:
    """One real number, which takes the precision of what it meets unless it has its own."""
    if (array := read_array(name, value)).ndim:
        raise ValueError(f"{name} has shape {array.shape}; expected one number.")
    return array if is_traced(array) or precision(value) else float(array)


def precision(*values: object) -> Any:
    """The float type of those `values` that were given one, or None.

    Python numbers, lists of them and integers take the precision of whatever they meet.
    """
    types = []
    for leaf in jax.tree.leaves(values):
        if type(leaf) in (float, int, bool) or _is_sequence(leaf):
            continue
        dtype = getattr(leaf, "dtype", None)
        if is_table(leaf) or not isinstance(dtype, np.dtype) or dtype.names:
            dtype = _precision_of_table(leaf)
        is_weak = getattr(leaf, "weak_type", False)
        if dtype is not None and jnp.issubdtype(dtype, jnp.floating) and not is_weak:
            types.append(np.float64 if dtype.itemsize > 4 else np.float32)
    return jax.dtypes.canonicalize_dtype(np.result_type(*types)) if types else None


def _precision_of_table(table: NativeTable) -> np.dtype | None:
    try:
        return read_as_given("", table).dtype
    except ValueError:  # it comes up again when the table is read under its name
        return None


def default_precision() -> np.dtype:
    """float64 if JAX has it switched on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def namespace(array: object) -> Any:
    """NumPy for one of its arrays, and otherwise `jax.numpy`."""
    return np if isinstance(array, (np.ndarray, np.generic)) else jnp


def namespace_for(*trees: PyTree) -> Any:
    """`jax.numpy` if anything in `trees` is traced; otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


def own_copy(array: AnyArray, dtype: DTypeLike | None = None) -> Any:
    """`array`, safe from what the caller does to theirs, since JAX may read it after we return."""
    return np.array(array, dtype, order="C") if isinstance(array, np.ndarray) else array


def on_device(array: AnyArray, dtype: DTypeLike) -> jax.Array:
    """`array` as a JAX array of `dtype`, still concrete if it was, even under `jit`."""
    with jax.ensure_compile_time_eval():
        if isinstance(array, np.ndarray):
            return jax.device_put(array.astype(dtype))  # a copy, so the caller may change theirs
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)


def to_jax(tree: PyTree) -> PyTree:
    """`tree` with its NumPy arrays handed to JAX; JAX's own stay on their devices."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def to_host(tree: PyTree) -> PyTree:
    """NumPy views of the concrete arrays, which keep their memory even if JAX's are deleted."""

    def view(leaf: object) -> Any:
        if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
            return leaf
        # Waited for first, since NumPy would hold the interpreter's lock while it waited.
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else np.asarray(leaf.block_until_ready())

    return jax.tree.map(view, tree)


def read_count(name: str, value: Any, least: int) -> int:
    if type(value) is not int and is_traced(value):
        raise ValueError(f"{name} is traced; it sets array shapes, so pass a Python integer.")
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < least:
        raise ValueError(f"{name} is {value!r}; expected an integer of at least {least}.")
    return count


def read_level(level: float) -> float:
    """The chance that an interval misses on one side."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level is {level!r}; expected a probability such as 0.95.")
    return (1 - float(level)) / 2


def read_choice(name: str, value: object, choices: tuple[object, ...]) -> Any:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} is {value!r}; expected {' or '.join(map(repr, choices))}.")
    return value


def where_it_is(array: AnyArray) -> Any:
    """A NumPy view of `array` if it is on one CPU, and otherwise the array itself."""
    return array if is_traced(array) or not is_on_one_cpu(array) else np.asarray(array)


def computed_where_it_is(function: Callable[..., Any], *arrays: PyTree, **static: Hashable) -> Any:
    """`function` of arrays: in NumPy if that can read the first, else compiled for its device.

    Under `jit`, concrete arrays still give concrete results.
    """
    if is_traced(arrays):
        return function(*jax.tree.map(jnp.asarray, arrays), **static)
    if is_on_one_cpu(jax.tree.leaves(arrays)[0]):
        return function(*to_host(arrays), **static)
    with jax.core.eval_context():
        return compiled(function, None)(*arrays, **static)


quickly_to_jax = jax.jit(lambda *arrays: arrays)  # several times quicker than `jax.device_put`
