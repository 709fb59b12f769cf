"""Random keys, and white noise of unit variance."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler.xla.staging import Staged, stage_pure
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.pickling import pickled_by_name
from kfjax.data.types import KeyLike
from kfjax.methods.simulation.philox import counters, key_type, normal_at, normal_type

Sampler = Callable[[Array, tuple[int, ...]], Array]

# Noise has the digits of float32 whatever the precision of the model. That is much faster,
# gives float32 and float64 studies the same noise, and moves its variance by about 1e-6.


def _gaussian(key: Array, shape: tuple[int, ...]) -> Array:
    if normal_type() == np.float32:
        return jax.random.normal(key, shape, jnp.float32)
    return normal_at(jax.random.key_data(key), counters(shape))


def _uniform(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, jnp.float32, -math.sqrt(3), math.sqrt(3))


def _laplace(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.laplace(key, shape, jnp.float32) / math.sqrt(2)


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class StudentT:
    """Heavy-tailed noise for `simulate` and `monte_carlo`: Student's t times ``√((df − 2) / df)``.

    As a filter's `gate`, it down-weights outliers. R is then the scale of ordinary readings.

    Attributes:
        df: Degrees of freedom, above 2. Standard errors of an MSE need more than 4.

    Examples:
        >>> kf.simulate(0, kf.models.motion(), 5, noise=kf.StudentT(4.5))[1].shape
        (5, 1)
    """

    df: float = 5.0

    def __post_init__(self) -> None:
        if not isinstance(self.df, numbers.Real) or not 2 < self.df < math.inf:
            raise ValueError(
                f"df is {self.df!r}; expected a number above 2, for a finite variance."
            )

    def __call__(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draw, by Bailey's polar method, which needs no rejection loop."""
        radius, turn = jax.random.uniform(key, (2, *shape), jnp.float32)
        stretch = jnp.expm1(-2 / float(self.df) * jnp.log1p(-radius))
        return jnp.sqrt((float(self.df) - 2) * stretch) * jnp.cos(2 * math.pi * turn)


SAMPLERS: dict[str, Sampler] = {
    "gaussian": _gaussian,
    "uniform": _uniform,
    "laplace": _laplace,
    "student-t": StudentT(),
}


def _stage_sampler(noise: Sampler, count: int) -> Staged:
    def with_philox(key: Array) -> Array:
        return jnp.asarray(noise(key, (count,)))

    def with_threefry(key: Array) -> Array:
        return with_philox(jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32"))

    blank = jax.eval_shape(lambda: jax.random.key(0, impl=key_type()))
    try:
        staged = stage_pure("noise", with_philox, blank)
    except NotImplementedError:  # some of JAX's samplers take only its own kind of key
        staged = stage_pure("noise", with_threefry, blank)
    if not staged.reads_first_argument() and any(
        np.ptp(a) for a in staged.constants if not is_traced(a)
    ):
        raise ValueError(
            "noise ignores its key, so all runs would be the same; draw with jax.random."
        )
    return staged


def _draw_staged(staged: Staged, key: Array, _: tuple[int, ...]) -> Array:
    return staged(key)


def read_noise(noise: str | Sampler, count: int) -> Sampler:
    """A sampler of `count` draws, by name or as a function, as a pytree."""
    if type(noise) is StudentT:
        return jax.tree_util.Partial(noise)
    if callable(noise):
        return jax.tree_util.Partial(_draw_staged, _stage_sampler(noise, count))
    if not isinstance(noise, str) or noise not in SAMPLERS:
        raise ValueError(
            f"noise is {noise!r}; expected {', '.join(map(repr, SAMPLERS))}, "
            "or a function (key, shape) of independent draws with mean 0 and variance 1."
        )
    return jax.tree_util.Partial(SAMPLERS[noise])


def _key_of_seed(seed: KeyLike) -> Array:
    """A key from all of a seed's bits. Without float64, `jax.random.key` keeps only 32."""
    if is_traced(seed) or -(2**63) <= int(seed) < 2**32:
        return jax.random.key(seed)
    words = [int(seed) >> shift & 0xFFFFFFFF for shift in range(0, int(seed).bit_length() + 1, 32)]
    key = jax.random.wrap_key_data(jnp.array(words[1::-1], np.uint32), impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, words[2:] if any(words[2:]) else (), key)


def read_key(key: Any) -> Array:
    """A JAX key from a key of either style or an integer seed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    elif (
        shape == () and not isinstance(key, bool) and jnp.issubdtype(dtype or type(key), np.integer)
    ):
        return _key_of_seed(key)
    raise ValueError(f"key is {key!r:.60}; expected one JAX key or an integer seed, first.")


@functools.partial(jax.jit, static_argnums=1, inline=True)
def stream_seed(key: Array, stream: int) -> Array:
    """The two words from which all runs get their keys, in one of several independent streams."""
    return jax.random.bits(jax.random.fold_in(key, stream), (2,), jnp.uint32)


def seeded_keys(seed: Array, runs: Array) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.wrap_key_data(seed, impl=key_type()), runs
    )


def run_keys(key: Array, stream: int, runs: Array) -> Array:
    """A key for each run number, in one of several independent streams."""
    return seeded_keys(stream_seed(key, stream), runs)


def is_gaussian(sampler: Sampler) -> bool:
    """Whether `sampler` is the default, whose numbers `philox.normal_at` draws too."""
    return getattr(sampler, "func", None) is _gaussian


def draw(sampler: Sampler, keys: Array, shape: tuple[int, ...]) -> Array:
    """`shape` draws for each key, with the keys as lanes."""

    def one(key: Array) -> Array:
        values = jnp.asarray(sampler(key, shape))
        if values.shape != shape:
            raise ValueError(f"noise returned shape {values.shape}; expected {shape}, as asked.")
        return values

    return jax.vmap(one, out_axes=-1)(keys)
