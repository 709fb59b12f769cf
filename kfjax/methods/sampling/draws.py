"""A run's random numbers. Each depends on the run's key, the step, its purpose and its place."""

import enum
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import devices
from kfjax.compiler.xla.fusion import materialize
from kfjax.core import tuning
from kfjax.methods.simulation.philox import block, counters, uniform_at


class Purpose(enum.IntEnum):
    """Keeps the draws of one step apart, from each other and from those of `philox`'s own uses."""

    SEED = 16
    STATE = enum.auto()  # the noise that arrives with the step's state; at step 0, the prior's
    PROPOSAL = enum.auto()
    SENSOR = enum.auto()
    OFFSET = enum.auto()
    JITTER = enum.auto()


def seed_of_run(words: Array, number: Array) -> Array:
    """Two words, from the `words` of a key of any kind and the `number` of a run under that key."""
    seed = words[:2]
    for word in (*words[2:], number):
        seed = jnp.stack(block(seed, word, Purpose.SEED.value)[:2])
    return seed


def _cosine(turns: Array) -> Array:
    """The cosine of angles in whole turns, to float32's digits. A CPU's own is not vectorised."""
    complement = (0.25 - jnp.abs(turns - jnp.round(turns))) * (2 * math.pi)
    series: Any = 1
    for k in (10, 8, 6, 4, 2):
        series = 1 - series * complement**2 * (1 / (k * (k + 1)))
    return complement * series


class Draws(NamedTuple):
    """The random numbers of one step, for a sample of this size."""

    seed: Array
    step: Array
    size: int
    dtype: Any

    def _key(self, purpose: Purpose) -> Array:
        return materialize(
            jnp.stack(block(self.seed, self.step.astype(jnp.uint32), purpose.value)[:2])
        )

    def normal(self, purpose: Purpose, rows: int) -> Array:
        """White noise, ``(rows, size)``, by Box and Muller's pairs.

        It has the digits of float32, so both precisions get the same. Each stage is stored: XLA
        runs them three times as fast apart, and rounds them alike in any program.
        """
        pairs = (rows * self.size + 1) // 2
        uniform, places = functools.partial(uniform_at, self._key(purpose)), counters((2, pairs))
        # What a loop stores, XLA does not share out. Waking a thread takes longer than a few draws.
        in_a_loop = devices.target().is_host and 2 * pairs in tuning.UNTHREADED_DRAWS
        lengths, turns = lax.map(uniform, places) if in_a_loop else materialize(uniform(places))
        radii = materialize(jnp.sqrt(-2 * jnp.log(lengths + 2.0**-24)))
        draws = materialize(
            radii[None] * _cosine(turns[None] - np.array([[0], [0.25]], np.float32))
        )
        return draws.ravel()[: rows * self.size].reshape(rows, self.size).astype(self.dtype)

    def uniform(self, purpose: Purpose) -> Array:
        return uniform_at(self._key(purpose), jnp.uint32(0)).astype(self.dtype)

    def following(self) -> "Draws":
        return self._replace(step=self.step + 1)
