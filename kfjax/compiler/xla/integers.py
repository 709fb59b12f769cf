"""Integer arithmetic that compiles everywhere."""

from typing import Any

from jax import Array, lax

from kfjax.compiler.xla import versions


def high_word_by_halves(a: Any, b: Any) -> Any:
    """The upper half of the 64-bit product, from products of 32 bits."""
    (a1, a0), (b1, b0) = ((word >> 16, word & 0xFFFF) for word in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)


def high_word(a: Any, b: Array) -> Array:
    """The upper half of the 64-bit product."""
    return high_word_by_halves(a, b) if versions.lacks_mulhi() else lax.mulhi(a, b)
