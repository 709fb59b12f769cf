"""Philox 4×32-10 (Salmon and others, 2011) as a kind of JAX key.

It draws several times faster than JAX's default generator. JAX has its own Philox, but before
0.12 that one does not compile for more than one device. This one stays in any case, since the
runs of released seeds depend on its numbers.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import devices
from kfjax.compiler.xla.extensions import pieces
from kfjax.compiler.xla.integers import high_word
from kfjax.compiler.xla.special import inverse_erf
from kfjax.core.types import AnyArray

_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_KEY_STEPS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))
_BITS, _SPLIT, _FOLD = range(3)  # the second word of the counter keeps the uses apart


@jax.jit
def block(key: Array, counter: Array, use: int) -> tuple[Array, ...]:
    """The four words for the counter ``(counter, use, 0, 0)``."""
    zeros, (k0, k1) = jnp.zeros_like(counter), jnp.asarray(key)
    a, b, c, d = counter, zeros + jnp.uint32(use), zeros, zeros
    for _ in range(10):
        high = high_word(_MULTIPLIERS[0], a), high_word(_MULTIPLIERS[1], c)
        a, b, c, d = high[1] ^ b ^ k0, _MULTIPLIERS[1] * c, high[0] ^ d ^ k1, _MULTIPLIERS[0] * a
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return a, b, c, d


def counters(shape: Sequence[int]) -> Array:
    """The position of each draw in an array of this shape."""
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _bits(key: Array, width: int, shape: Sequence[int]) -> Array:
    words = block(key, counters(shape), _BITS)
    if width == 64:
        return words[0].astype(jnp.uint64) << 32 | words[1].astype(jnp.uint64)
    return words[0].astype(f"uint{width}")


def fold_in(key: Array, data: AnyArray | int) -> Array:
    """The two words of the key that `jax.random.fold_in` gives, along a new first axis."""
    return jnp.stack(block(key, jnp.uint32(data), _FOLD)[:2])


@functools.cache
def key_type() -> Any:
    """The generator, as the `impl` of a JAX key."""
    if pieces.define_prng_impl is None:  # any other generator would give each seed other runs
        raise RuntimeError("This JAX cannot draw kfjax's noise; upgrade kfjax, or go back a JAX.")
    return pieces.define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jnp.stack([seed, 0 * seed]).astype(jnp.uint32),
        split=lambda key, shape: jnp.stack(block(key, counters(shape), _SPLIT)[:2], -1),
        random_bits=_bits,
        fold_in=fold_in,
        name="kfjax_philox",
    )


def normal_type() -> Any:
    """What `normal_at` computes in.

    In float32, kernels and XLA would round a draw differently, which float64 would show. A TPU's
    kernels have no float64.
    """
    return jax.dtypes.canonicalize_dtype(devices.target().widest_float)


def uniform_at(key: Array, positions: AnyArray) -> Array:
    """What `jax.random.uniform` draws at these positions in float32, from the key's two words."""
    words = block(key, positions, _BITS)[0] >> 9 | np.uint32(0x3F800000)
    return lax.bitcast_convert_type(words, np.float32) - 1


def normal_at(key: Array, positions: AnyArray) -> Array:
    """What `jax.random.normal` draws at these positions, from the key's two words."""
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    uniform = uniform_at(key, positions) * (1 - lowest) + lowest
    return math.sqrt(2) * inverse_erf(jnp.maximum(lowest, uniform), normal_type())
