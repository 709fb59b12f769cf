"""A plain call on a CPU: runs in chunks and steps padded, so that a few programs serve all sizes.

The chunks depend on the problem alone, so any number of threads gives the same numbers.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.inputs.arrays import is_traced
from kfjax.inputs.axes import PerRun, PerStep, extent, is_marked, marked
from kfjax.inputs.records import amend
from kfjax.inputs.series import Series
from kfjax.models.continuous import ContinuousModel
from kfjax.models.linear import Model
from kfjax.runtime.threads import map_in_threads
from kfjax.xla import tuning

_ALIGNMENT = 64  # bytes; JAX then takes an array over without a copy


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`, in memory that JAX can use as it is."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def on_host(tree: Any) -> bool:
    """Whether all of `tree` is concrete and where a CPU's JAX would put it, with no mesh about."""
    if jax.default_backend() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return not any(
        is_traced(a) or (a.committed and a.devices() != {jax.local_devices()[0]}) for a in arrays
    )


def to_numpy(tree: Any) -> Any:
    """Views of the arrays, which keep their memory even if the caller deletes or donates them."""

    def view(leaf: Any) -> Any:
        plain = isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if plain else leaf

    return jax.tree.map(view, tree)


def _padded(array: Any, leading: tuple[int, ...]) -> np.ndarray:
    """`array`, with its last row repeated along each of its `leading` axes to make them so long."""
    if array.shape[: len(leading)] == leading:
        return array
    result = aligned_empty((*leading, *array.shape[len(leading) :]), array.dtype)
    inside = tuple(map(slice, array.shape[: len(leading)]))
    result[inside] = array
    for axis in reversed(range(len(leading))):
        end = array.shape[axis]
        result[(*inside[:axis], slice(end, None))] = result[(*inside[:axis], slice(end - 1, end))]
    return result


class Chunks:
    """Marked NumPy `operands`, cut into chunks of `size` runs and padded to `length` steps."""

    def __init__(self, operands: Any, runs: int | None, size: int, length: int | None) -> None:
        def for_all(field: Any) -> Any:
            if not isinstance(field, Series):
                return field
            if length is not None:
                active = marked(np.arange(length)[:, None] < field.steps, False, True)
                field = amend(field, steps=length, active=active)
            return amend(field, on_cpu=True)

        operands = jax.tree.map(for_all, operands, is_leaf=lambda node: isinstance(node, Series))
        self._fields, self._structure = jax.tree.flatten(operands, is_leaf=is_marked)
        for i, field in enumerate(self._fields):
            if isinstance(field, PerStep) and length is not None:
                self._fields[i] = amend(field, value=_padded(field.value, (length,)))
        self.runs, self.size, self.length = runs, size, length
        self.starts = range(0, runs or 1, size)

    def rows(self, array: np.ndarray, start: int) -> np.ndarray:
        """The chunk from `start` of an array that leads with runs."""
        return _padded(array[start : start + self.size], (self.size,))

    def at(self, start: int) -> Any:
        """The operands of the chunk from `start`."""

        def part(field: Any) -> Any:
            if not isinstance(field, PerRun):
                return field
            steps = (self.length,) if field.per_step and self.length is not None else ()
            return amend(
                field, value=_padded(field.value[start : start + self.size], (self.size, *steps))
            )

        return jax.tree.unflatten(self._structure, map(part, self._fields))

    def gather(
        self, work: Callable[[int], Any], axes: Callable[[tuple, Any], tuple[bool, int]]
    ) -> Any:
        """`work(start)` for all chunks, as one pytree of NumPy arrays.

        `axes(path, leaf)` says whether a result leads with runs, and how many steps to cut off.
        """
        lock = threading.Lock()
        whole: list = []

        def trimmed(path: tuple, leaf: Array) -> tuple[bool, np.ndarray]:
            (per_run, spare), part = axes(path, leaf), np.asarray(leaf)
            return per_run, part[(slice(None),) * per_run + (slice(-spare),)] if spare else part

        def fill(start: int) -> None:
            # Waited for first, since NumPy would hold the interpreter's lock while it waited.
            leaves, structure = jax.tree.flatten_with_path(jax.block_until_ready(work(start)))
            parts = [trimmed(*leaf) for leaf in leaves]
            with lock:
                if not whole:
                    shapes: list = [
                        (self.runs, *a.shape[1:]) if per_run else a.shape for per_run, a in parts
                    ]
                    whole.extend(
                        [structure, list(map(aligned_empty, shapes, (a.dtype for _, a in parts)))]
                    )
            for (per_run, part), result in zip(parts, whole[1], strict=True):
                if per_run:
                    result[start : start + self.size] = part[: len(result) - start]
                elif not start:
                    result[...] = part

        if self.runs is None:  # then trimming leaves each array in one piece, with nothing to copy
            return jax.tree.map_with_path(lambda *leaf: trimmed(*leaf)[1], work(0))
        map_in_threads(fill, self.starts)
        return whole[0].unflatten(whole[1])


def cut_into_chunks(
    operands: Any, model: Any, series: Series, pad: bool, own: bool = False
) -> Chunks:
    """`operands`, which hold `model` and `series`, in chunks that suit their sizes.

    With `own`, each run will have its own covariances, whatever the model says.
    """
    runs, size = extent(operands, "runs"), max(model.state_size, series.y.value.shape[-1])
    size = model.state_size if series.structure and series.structure.sensors else size
    shared = not own and isinstance(model, Model) and extent((model, series.mask), "runs") is None
    pad &= series.y.value.size <= tuning.MOST_PADDED
    length = tuning.padded_steps(series.steps, runs or 1, size, shared) if pad else None
    chunk = tuning.chunk_runs(runs or 1, series.steps, size, shared, series.y.value.shape[-1])
    grid = operands[2:]
    if isinstance(model, ContinuousModel) and extent((model, series.mask, grid), "runs") is None:
        chunk = tuning.shared_flow_runs(runs or 1)
    return Chunks(operands, runs, chunk, length)
