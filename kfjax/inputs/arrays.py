"""Numbers as people hold them, read into arrays."""

import datetime
import numbers
import operator
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np


class Table(Protocol):
    """A pandas Series or DataFrame."""

    @property
    def iloc(self) -> Any:
        """Its entries by position."""


# Numbers as people hold them. In a nested list, None is a missing value.
ArrayLike: TypeAlias = jax.Array | np.ndarray | np.generic | float | Sequence[Any] | Table

_NUMBERS: Any = (numbers.Number, np.bool_, jax.Array)


def is_traced(*trees: Any) -> bool:
    """Whether any value is abstract, so that it cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _read_columns(name: str, table: Any) -> np.ndarray:
    """A pandas Series or DataFrame, without importing pandas."""
    columns = list(table.items()) if table.ndim == 2 else [(table.name, table)]
    arrays = []
    for label, column in columns:
        column = column.sparse.to_dense() if hasattr(column, "sparse") else column
        where = name if label is None else f"column {label!r} of {name}"
        if column.dtype.kind not in "biuf":
            items = column.astype(object).where(column.notna(), None)
            arrays.append(_read_objects(where, items.to_numpy()))
        elif column.dtype.kind == "b" and not column.isna().any():
            arrays.append(column.to_numpy(dtype=bool))
        else:
            single = column.dtype.kind == "f" and column.dtype.itemsize <= 4
            arrays.append(column.to_numpy(np.float32 if single else np.float64, na_value=np.nan))
    if not arrays:
        return np.empty(table.shape)
    return np.stack(arrays, -1) if table.ndim == 2 else arrays[0]


def _read_objects(name: str, items: np.ndarray) -> np.ndarray:
    def read(item: Any) -> float:
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            return np.nan
        if np.isrealobj(item) and isinstance(item, _NUMBERS):
            return float(item)
        raise ValueError(
            f"{name} holds {item!r} ({type(item).__name__}); expected real numbers. "
            "Leave out text and dates, or make them the index."
        )

    return np.array([read(item) for item in items.flat]).reshape(items.shape)


def _holds_tables(value: Any) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else None
    return hasattr(first, "iloc") or (first is not None and any(map(np.ma.isMA, value)))


def _holds_missing_rows(value: Any) -> bool:
    """Whether a None, at any depth of a list, stands beside whole rows."""
    if not isinstance(value, list | tuple) or not value or isinstance(value[0], float | int):
        return False
    rows = [row for row in value if isinstance(row, list | tuple) or np.ndim(row)]
    return bool(rows) and any(row is None or _holds_missing_rows(row) for row in value)


def in_seconds(value: Any) -> Any:
    """Durations in seconds, and dates in seconds since the first; anything else as it came."""
    if hasattr(value, "to_timestamp") and hasattr(value, "freqstr"):
        value = value.to_timestamp()
    first = value[0] if isinstance(value, list | tuple) and value else value
    kind = getattr(getattr(first, "dtype", None), "kind", None)
    first = next(iter(np.ravel(value)), None) if kind == "O" else first
    if kind not in ("m", "M") and not isinstance(first, datetime.date | datetime.timedelta):
        return value
    times = np.asarray(value)
    if kind == "M" or isinstance(first, datetime.date):
        times = times - times[..., :1]
    return np.asarray(times).astype("timedelta64[ns]") / np.timedelta64(1, "s")


def read_array(name: str, value: Any, *, keep_booleans: bool = False) -> Any:
    """A NumPy or JAX array of real numbers, with NaN for None, NA and masked entries.

    Floats keep their precision. Integers stay integers, since they have none to keep, and so
    lists of Python floats are the only input that is read as float64 without being so.
    """
    if hasattr(value, "iloc"):
        value = _read_columns(name, value)
    elif np.ma.isMA(value):
        gaps, value = np.ma.getmaskarray(value), read_array(name, value.data, keep_booleans=True)
        value = np.where(gaps, np.nan, value) if gaps.any() else value
    elif _holds_missing_rows(value):
        rows = [None if row is None else read_array(name, row) for row in value]
        gap = np.full(next(row for row in rows if row is not None).shape, np.nan)
        value = [gap if row is None else row for row in rows]
    elif _holds_tables(value):
        value = [read_array(name, part, keep_booleans=keep_booleans) for part in value]
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(
                f"{name} has rows of different lengths; expected a rectangular array. "
                "Pad short runs with NaN."
            ) from error
    if value.dtype.kind in "OUSMm":
        shown = value.astype(str) if value.dtype.kind in "Mm" else value
        return _read_objects(name, shown.astype(object))
    if value.dtype.kind == "c":
        raise ValueError(f"{name} is complex; expected real numbers. Stack the two parts.")
    return value.astype(np.int32) if value.dtype == bool and not keep_booleans else value


def precision(*values: Any) -> Any:
    """The float type of those `values` that were given one, or None.

    Python numbers, lists of them and integers take the precision of whatever they meet.
    """
    types = []
    for leaf in jax.tree.leaves(values):
        if hasattr(leaf, "iloc"):
            leaf = _read_columns("data", leaf)
        floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        if floating and not getattr(leaf, "weak_type", False):
            types.append(np.float64 if leaf.dtype.itemsize > 4 else np.float32)
    return jax.dtypes.canonicalize_dtype(np.result_type(*types)) if types else None


def default_precision() -> np.dtype:
    """float64 if JAX has it switched on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def namespace(array: Any) -> Any:
    """NumPy for one of its arrays, and otherwise `jax.numpy`."""
    return np if isinstance(array, (np.ndarray, np.generic)) else jnp


def own_copy(array: Any, dtype: Any = None) -> Any:
    """`array`, safe from what the caller does to theirs, since JAX may read it after we return."""
    return np.array(array, dtype, order="C") if isinstance(array, np.ndarray) else array


def on_device(array: Any, dtype: Any) -> jax.Array:
    """`array` as a JAX array of `dtype`, still concrete if it was, even under `jit`."""
    with jax.ensure_compile_time_eval():
        if isinstance(array, np.ndarray):
            return jax.device_put(array.astype(dtype))  # a copy, so the caller may change theirs
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)


def to_jax(tree: Any) -> Any:
    """`tree` with its NumPy arrays handed to JAX; JAX's own stay on their devices."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def to_host(tree: Any) -> Any:
    """NumPy views of the concrete arrays, which keep their memory even if JAX's are deleted."""

    def view(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
            return leaf
        # Waited for first, since NumPy would hold the interpreter's lock while it waited.
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else np.asarray(leaf.block_until_ready())

    return jax.tree.map(view, tree)


def read_count(name: str, value: Any, least: int) -> int:
    """A Python integer of at least `least`."""
    if type(value) is not int and is_traced(value):
        raise ValueError(f"{name} is traced; it sets array shapes, so pass a Python integer.")
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < least:
        raise ValueError(f"{name} is {value!r}; expected an integer of at least {least}.")
    return count


def read_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """One of a few named options."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} is {value!r}; expected {' or '.join(map(repr, choices))}.")
    return value


def is_on_one_cpu(array: Any) -> bool:
    """Whether NumPy can read `array` where it is, which compiles nothing."""
    devices = array.devices() if isinstance(array, jax.Array) else ()
    return len(devices) <= 1 and all(device.platform == "cpu" for device in devices)
