"""Functions drawn at random from JAX's operations, on small arrays of every type.

Floats are kept to small multiples of a quarter. Their sums and products are then exact in any
order, so two compilers have to give the very same numbers.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TYPES = ["float64", "float64", "float32", "int32", "int64", "int8", "uint8", "uint32", "bool"]
MODES = ["clip", "fill", "drop", None]


def tamed(x):
    if x.dtype.kind != "f":
        return x
    quarters = lax.floor(4 * lax.clamp(x.dtype.type(-3), x, x.dtype.type(3))) / 4
    return lax.select(abs(quarters) > 0, quarters, jnp.zeros_like(x))  # neither NaN nor −0


class Draws:
    """Each operation takes an array, and draws its options and its other operands."""

    def __init__(self, seed, pool):
        self.rng, self.pool = np.random.default_rng(seed), pool

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def axis(self, x):
        return self.number(0, x.ndim - 1)

    def array(self, shape, dtype):
        """A constant, or the numbers of an earlier result."""
        if self.number(0, 3) == 0:
            return jnp.asarray(self.rng.integers(-2, 3, shape).astype(dtype))
        source = self.pick([a for a in self.pool if a.size])
        fits = source.shape == tuple(shape)
        return tamed((source if fits else jnp.resize(source, shape)).astype(dtype))

    def like(self, x):
        return self.array(x.shape, self.pick([x.dtype, x.dtype, self.pick(TYPES)]))

    def indices(self, *shape):
        """Some are out of bounds."""
        return self.array(shape, self.pick(["int32", "int64", "int8", "uint8"]))

    def place(self, x):
        kinds = [
            lambda: slice(None),
            lambda: slice(self.number(-2, 1), None, self.pick([1, 2, -1])),
            lambda: self.indices(),
            lambda: self.indices(2),
            lambda: self.indices(3, 1),
        ]
        return tuple(self.pick(kinds)() for _ in range(self.number(1, x.ndim)))

    def of_one(self, x):
        names = "negative abs sign square invert floor ceil round isfinite logical_not signbit"
        return self.pick([*(getattr(jnp, name) for name in names.split()), lax.round])(x)

    def of_two(self, x):
        names = """add subtract multiply maximum minimum equal less greater_equal bitwise_and fmod
            bitwise_or bitwise_xor left_shift right_shift floor_divide remainder logical_xor"""
        return getattr(jnp, self.pick(names.split()))(x, self.like(x))

    def of_one_type(self, x):
        shifts = lax.shift_right_logical, lax.shift_right_arithmetic, lax.mulhi
        clamp = functools.partial(lax.clamp, self.array(x.shape, x.dtype))
        power = lambda a, _: a ** self.number(0, 3)  # noqa: E731
        return self.pick([*shifts, lax.rem, clamp, power])(x, self.array(x.shape, x.dtype))

    def convert(self, x):
        return self.pick([x.astype, functools.partial(lax.bitcast_convert_type, x)])(
            self.pick(TYPES if x.dtype.kind == "f" else TYPES[3:])
        )

    def select(self, x):
        which = self.pick([self.array(x.shape, bool), self.array(x.shape, "int32") % 2])
        return lax.select_n(which, x, self.array(x.shape, x.dtype))

    def reduce(self, x):
        names = "sum max min any all argmax argmin count_nonzero"
        axis = self.pick([None, self.axis(x)])
        return getattr(jnp, self.pick(names.split()))(x, axis=axis)

    def running(self, x):
        function = self.pick([lax.cumsum, lax.cummax, lax.cummin, lax.cumprod])
        x = jnp.sign(x) if function is lax.cumprod else x
        return function(x, self.axis(x), reverse=self.pick([False, True]))

    def product(self, x):
        axis, dtype = self.axis(x), self.pick([x.dtype, x.dtype, self.pick(TYPES)])
        if self.number(0, 1):
            return jnp.tensordot(x, self.array((x.shape[axis], 2), dtype), ([axis], [0]))
        batch = [i for i in range(x.ndim) if i != axis][: self.number(0, 1)]
        numbers, wanted = (([axis], [axis]), (batch, batch)), self.pick([None, *TYPES])
        other = self.array(x.shape, dtype)
        return lax.dot_general(x, other, numbers, preferred_element_type=wanted)

    def rearrange(self, x):
        axis, order = self.axis(x), self.rng.permutation(x.ndim).tolist()
        ways = [
            lambda: x.transpose(order),
            lambda: lax.reshape(x, x.shape[::-1], order),
            lambda: x.reshape(self.pick([(-1,), (2, -1), (-1, 3), (1, -1)])),
            lambda: jnp.flip(x, axis),
            lambda: jnp.roll(x, self.pick([1, -2, self.indices()]), axis),
            lambda: jnp.tile(x, self.rng.integers(0, 3, self.number(1, 3)).tolist()),
            lambda: jnp.repeat(x, 2, axis),
            lambda: jnp.stack([x, self.like(x)], axis),
            lambda: jnp.concatenate([x, self.like(x)[..., : self.number(0, 9)]], -1),
            lambda: self.pick(jnp.split(x, [1, 2], axis)),
            lambda: self.pick(jnp.unstack(x, axis=axis)),
            lambda: jnp.tril(x, self.number(-1, 1)),
            lambda: jnp.diff(x, axis=axis),
            lambda: x + lax.broadcasted_iota(x.dtype, x.shape, axis),
        ]
        return self.pick(ways)()

    def pad(self, x):
        widths = [(self.number(-3, 2), self.number(-3, 2), self.pick([0, 0, 1])) for _ in x.shape]
        return lax.pad(x, self.array((), x.dtype), widths)

    def window(self, x):
        sizes = [self.number(0, 1) * self.number(1, size) or size for size in x.shape]
        starts = list(self.indices(x.ndim))
        if self.number(0, 1):
            return lax.dynamic_slice(x, starts, sizes)
        return lax.dynamic_update_slice(x, self.array(sizes, x.dtype), starts)

    def gather(self, x):
        if self.number(0, 2):
            return x.at[self.place(x)].get(mode=self.pick(MODES), fill_value=self.pick([None, 1]))
        return jnp.take_along_axis(x, self.indices(*x.shape), self.axis(x), self.pick(MODES))

    def scatter(self, x):
        place, mode = x.at[self.place(x)], self.pick(MODES)
        name = self.pick(["set", "add", "add", "multiply", "subtract", "max", "apply"])
        if name == "apply":
            return place.apply(jnp.square, mode=mode)
        # Which of two values is set in one place is left open, so all are the same.
        shape = jax.eval_shape(place.get).shape if name == "add" else ()
        return getattr(place, name)(self.array(shape, x.dtype), mode=mode)

    def inner(self):
        """A function that keeps the type of an array, and may close over earlier results."""
        seed = self.number(0, 2**30)

        def function(x):
            draws = Draws(seed, [*self.pool, x, x])
            found = draws.operation(x) if x.ndim else draws.of_two(x)
            return tamed(jnp.resize(tamed(found), x.shape).astype(x.dtype))

        return function

    def branch(self, x):
        return lax.switch(self.indices(), [self.inner() for _ in range(self.number(2, 3))], x)

    def scan(self, x):
        inner = self.inner()

        def step(carry, row):
            return inner(tamed(jnp.maximum(carry, row))), carry

        start, reverse = self.array(x.shape[1:], x.dtype), self.pick([False, True])
        return self.pick(lax.scan(step, start, x, reverse=reverse))

    def loop(self, x):
        inner, count = self.inner(), self.pick([3, self.array((), "int32") % 4])
        return lax.fori_loop(0, count, lambda _, a: inner(a), x)

    def call(self, x):
        return self.pick([jax.jit, jax.checkpoint, jax.vmap])(self.inner())(x)

    def pull_back(self, x):
        axis = self.axis(x)
        linear = self.pick([lambda a: a[self.place(a)], lambda a: jnp.cumsum(a, axis)])
        found, pull_back = jax.vjp(linear, tamed(x.astype(float)))
        return pull_back(self.array(found.shape, found.dtype))[0]

    def operation(self, x):
        names = """of_one of_two of_two of_one_type convert select reduce running product rearrange
            rearrange pad window gather scatter scatter branch scan loop call pull_back"""
        return getattr(self, self.pick(names.split()))(x)


def arguments(seed, runs, steps, rows=((), (3,), (2, 3), (2,), (3,))):
    """Arrays of several types, which lead with runs and steps."""
    rng = np.random.default_rng(seed)
    types = "float64", "float64", "float32", "int32", "bool"
    quarters = (rng.integers(-12, 13, (runs, steps, *row)) / 4 for row in rows)
    return [a > 0 if t == "bool" else a.astype(t) for a, t in zip(quarters, types, strict=True)]


def _step(seed, *pool):
    draws = Draws(seed, pool)
    return draws.operation(jnp.atleast_1d(draws.pick([a for a in pool if 0 < a.size <= 500])))


def function_of(seed, arrays, operations, accepts):
    """A function of `arrays` that returns the result of each of so many operations, by its seed.

    Operations that JAX refuses are drawn again, as are those whose jaxpr fails `accepts`.
    """
    pool, steps = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays], {}
    for own in range(1000 * seed, 1000 * seed + 4 * operations):
        try:
            traced, result = jax.make_jaxpr(functools.partial(_step, own), return_shape=True)(*pool)
        except (TypeError, ValueError, IndexError, ZeroDivisionError, OverflowError):
            continue
        if result.size <= 1000 and accepts(traced):
            steps[own] = traced
            pool.append(result)
        if len(steps) == operations:
            break
    assert len(steps) == operations

    def function(*pool):
        results = {}
        for own, traced in steps.items():
            (results[own],) = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *pool)
            pool = (*pool, tamed(results[own]))
        return results

    return function
