"""A primitive's translation into entries, with the types and the parameters that it is right for.

An equation with anything else gets no kernel, and XLA runs it. That holds too for a parameter that
a later JAX adds, since nothing here knows what it means.
"""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from kfjax.compiler.entries.graph import Unsupported, check_type
from kfjax.compiler.xla.types import Equation

# Sets of types, in NumPy's letters.
FLAGS, INTEGERS, FLOATS = "?", np.typecodes["AllInteger"], "fd"
NUMBERS, BITS, ALL_TYPES = INTEGERS + FLOATS, FLAGS + INTEGERS, FLAGS + INTEGERS + FLOATS

# One run lies on one device, so where its arrays are placed changes no number.
_PLACEMENTS = "sharding", "out_sharding"


def is_unset(value: object) -> bool:
    """Whether a parameter asks for nothing."""
    return value is None or value == ()


class Rule(NamedTuple):
    """How a primitive is translated, and what of it is handled.

    Attributes:
        translate: Gives the primitive's results as arrays of entries.
        types: Those that its operands and results may have.
        parameters: Those that may have any value: they are read, or they change no number.
        restricted: A test of the value, for each parameter of which only some values are handled.
        elementwise: Whether each entry of the result comes from the same entry of the operands.
    """

    translate: Callable
    types: str
    parameters: Sequence[str] = ()
    restricted: Mapping[str, Callable[[Any], bool]] = MappingProxyType({})
    elementwise: bool = False

    def check(self, equation: Equation) -> None:
        """Raise `Unsupported` unless the equation's types and parameters are all handled."""
        primitive = equation.primitive.name
        for atom in (*equation.invars, *equation.outvars):
            if check_type(atom.aval.dtype).char not in self.types:
                raise Unsupported(f"it uses {primitive} on {atom.aval.dtype}")
        for name, value in equation.params.items():
            if name in self.parameters or name in _PLACEMENTS:
                continue
            if name not in self.restricted or not self.restricted[name](value):
                shown = " ".join(str(value).split())
                raise Unsupported(f"it uses {primitive} with {name}={shown:.60}")
