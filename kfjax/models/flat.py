"""A model in the form that reaches a compiled step soonest, for a live loop.

JAX's cost for a call grows with each array and each structure that it has to look at. So a small
model on a CPU goes as one vector, and its structure as an object that is compared by identity.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from kfjax.inputs.arrays import is_traced
from kfjax.inputs.axes import extent
from kfjax.inputs.records import Remembered
from kfjax.xla import tuning


@dataclasses.dataclass(frozen=True, eq=False)
class Packing:
    """How a model's arrays are held: in one vector if their `shapes` are given, else in a list."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...] | None
    steps: int | None

    @functools.cached_property
    def _parts(self) -> list[slice]:
        ends = itertools.accumulate(map(math.prod, self.shapes or ()), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def unpack(self, numbers: Any) -> Any:
        """The model."""
        if self.shapes is not None:
            pairs = zip(self._parts, self.shapes, strict=True)
            numbers = [numbers[part].reshape(shape) for part, shape in pairs]
        return self.structure.unflatten(numbers)

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return vars(self.structure.unflatten(range(self.structure.num_leaves)))

    def changed(self, numbers: Any, arrays: dict[str, Any]) -> Any:
        """A copy of `numbers` in which these unmarked fields have other values."""
        numbers = numbers.copy()
        for name, array in arrays.items():
            if self.shapes is None:
                numbers[self._places[name]] = array
            else:
                numbers[self._parts[self._places[name]]] = array.ravel()
        return numbers


_packing = functools.lru_cache(256)(Packing)


def _can_be_packed(arrays: list) -> bool:
    return (
        jax.default_backend() == "cpu"
        and not is_traced(arrays)
        and all(isinstance(a, jax.Array) and not a.committed for a in arrays)
        and len({a.dtype for a in arrays}) == 1
        and sum(a.size for a in arrays) <= tuning.MOST_PACKED
    )


def flattened(model: Any, *, pack: bool = True) -> tuple[Any, Packing]:
    """Its numbers and their packing, found once. To `pack` pays only for a model that lasts."""
    if (known := vars(model).get("_flat")) is None:
        arrays, structure = jax.tree.flatten(model)
        shapes = tuple(a.shape for a in arrays) if pack and _can_be_packed(arrays) else None
        numbers = np.concatenate([np.asarray(a).ravel() for a in arrays]) if shapes else arrays
        packing = _packing(structure, shapes, extent(model, "steps"))
        known = vars(model)["_flat"] = Remembered((numbers, packing))
    return known.value
