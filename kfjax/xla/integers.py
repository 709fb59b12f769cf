"""Integer arithmetic that compiles everywhere."""

from typing import Any

from jax import Array, lax

from kfjax.xla import versions
from kfjax.xla.modes import entrywise


def high_word(a: Any, b: Array) -> Array:
    """The upper half of the 64-bit product."""
    if not (versions.lacks_mulhi() or entrywise.value):  # no kernel language has it
        return lax.mulhi(a, b)
    (a1, a0), (b1, b0) = ((word >> 16, word & 0xFFFF) for word in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)
