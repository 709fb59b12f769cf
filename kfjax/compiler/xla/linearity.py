"""Whether a function is affine, by reading its trace. A derivative would miss a jump or a floor."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from kfjax.compiler.xla.extensions import is_literal
from kfjax.compiler.xla.types import Atom, Equation, Jaxpr, PyTree, PyTreeFunction, Shaped

_CONSTANT, _AFFINE, _OTHER = range(3)
# Affine in all their operands together; an index or a condition among those is never affine.
_JOINTLY = set(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad pvary reduce_sum reshape rev scatter scatter-add select_n
    slice split squeeze stack sub transpose unstack
    """.split()  # noqa: SIM905
)
_IN_EITHER = {"mul", "dot_general", "conv_general_dilated"}


def _of_equation(equation: Equation, degrees: list[int]) -> list[int]:
    name, moved = equation.primitive.name, [degree for degree in degrees if degree]
    if name == "jit":
        return _degrees(equation.params["jaxpr"].jaxpr, degrees)
    keeps = name in _JOINTLY or (name in _IN_EITHER and len(moved) == 1)
    keeps |= name == "div" and not degrees[1]
    keeps &= all(jnp.issubdtype(result.aval.dtype, jnp.floating) for result in equation.outvars)
    return [max(moved, default=_CONSTANT) if keeps or not moved else _OTHER] * len(equation.outvars)


def _degrees(jaxpr: Jaxpr, of_arguments: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, of_arguments, strict=True))

    def read(atoms: Sequence[Atom]) -> list[int]:
        return [_CONSTANT if is_literal(atom) else known.get(atom, _CONSTANT) for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _of_equation(equation, read(equation.invars))))  # noqa: B905
    return read(jaxpr.outvars)


def is_affine(function: PyTreeFunction, array: Shaped, *others: PyTree) -> bool:
    """Whether `function(array, *others)` is plainly affine in `array`, for any `others`."""
    jaxpr = jax.make_jaxpr(function)(array, *others).jaxpr
    return _OTHER not in _degrees(jaxpr, [_AFFINE] + [_CONSTANT] * (len(jaxpr.invars) - 1))
