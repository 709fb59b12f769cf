"""Rearrangements, loops and branches as a kernel, against JAX, on series of any length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kfjax.compiler.entries.graph import needed_for
from kfjax.compiler.llvm.program import program_of
from kfjax.compiler.xla import loops
from tests.kernels import by_jax, in_a_gpu_kernel, in_a_kernel
from tests.oracle import close
from tests.tiers import quick

pytestmark = pytest.mark.versions


def filtered(x, reverse=False):
    return loops.scan(lambda a, b: (0.5 * a + jnp.sin(b), a * b), x[0], x, reverse=reverse)


def halved(row):
    return lax.while_loop(lambda a: jnp.abs(a).max() > 0.1, lambda a: a / 2, row)


def branching(row):
    def long(row):
        return halved(sum(jnp.tanh(row * k) for k in range(9)))

    return lax.switch((row[0] > 0) + 1 * (row[1] > 1), [jnp.cos, long, jnp.flip], row)


def nested(x):
    def step(a, b):
        inner = loops.scan(lambda c, d: (c * 0.3 + d, c), a[0], b)
        return a * inner[0] / 9 + inner[1], branching(a)

    return loops.scan(step, x[0], x)


# Each takes one run, (steps, 3).
PROGRAMS = {
    "ends": lambda x: (x[0], x[-1], x[1:], x[:-1, ::2], jnp.flip(x), x.T),
    "shifts": lambda x: (jnp.concatenate([x[-1:], x[:-1]]), jnp.pad(x, ((2, 1), (1, 0)))),
    "joins": lambda x: (jnp.stack([x, 2 * x], 1), jnp.tile(x, (1, 2)), *jnp.unstack(x, axis=1)),
    "reshapes": lambda x: (x.ravel(), (x.ravel() * jnp.arange(x.size)).reshape(-1, 3)),
    "reductions": lambda x: (x.sum(0), x.max(), (x > 0).all(1), x.prod(1), x.argmin(1)),
    "running": lambda x: (x.cumsum(0), x.cumsum(1), lax.cummax(x, 0, reverse=True)),
    "centred": lambda x: (x - x.mean(0)[None]) / (x**2).sum(0).max(),
    "products": lambda x: (x.T @ x, x @ np.arange(6.0).reshape(3, 2), jnp.einsum("ti,ti->t", x, x)),
    "gathers": lambda x: (
        x[:, np.array([2, 0])],
        jnp.take_along_axis(x, x.argmax(1)[:, None], 1),
        x[0].at[np.array([1, 5])].get(mode="fill", fill_value=7),
    ),
    "scatters": lambda x: (x.at[:, 1].set(0), x.at[-1].add(2), x[0].at[x[1].argmax()].mul(3)),
    "scans": lambda x: (filtered(x), filtered(filtered(x)[1] - filtered(x)[0][None], True)),
    "derivative": jax.grad(lambda x: (filtered(x)[1][1:] ** 2).sum() + x[-1, 0] * x[0, 1]),
    "while": lambda x: (halved(x[0]), loops.scan(lambda a, b: (halved(a + b), a), x[0], x)),
    "branches": lambda x: branching(x[0]),
    "nested": nested,
}
LENGTHS = {"as many as the columns": (3, False), "long": (70, False), "any": (9, True)}


@pytest.mark.parametrize("length", quick(LENGTHS, "any"))
@pytest.mark.parametrize("name", PROGRAMS)
def test_against_jax(name, length):
    steps, any_length = LENGTHS[length]
    x = np.random.default_rng(0).normal(size=(11, steps, 3))
    found = in_a_kernel(PROGRAMS[name], x, timed=True, any_length=any_length)
    jax.tree.map(lambda a, b: close(a, b, 1e-13), found, by_jax(PROGRAMS[name], x))


@pytest.mark.parametrize(("runs", "steps"), quick([(35, 70), (1, 70), (35, 4)], (35, 70)))
@pytest.mark.parametrize("name", PROGRAMS)
def test_on_a_gpu(name, runs, steps, registers):
    x = np.random.default_rng(0).normal(size=(runs, steps, 3))
    found = in_a_gpu_kernel(PROGRAMS[name], x, timed=True)
    jax.tree.map(lambda a, b: close(a, b, 1e-13), found, by_jax(PROGRAMS[name], x))


def test_a_long_sum_in_float32_keeps_its_digits():
    x = np.random.default_rng(0).uniform(size=(1, 10**6)).astype(np.float32)
    close(in_a_kernel(jnp.sum, x, timed=True), x.sum(1, float), 1e-7)


def test_zeros_and_symmetry_that_last_are_not_carried():
    def carried(F):
        def step(P, _):
            P = F @ P @ F.T + np.eye(4)
            return jnp.where(np.tri(4, dtype=bool), P, P.T), P

        closed = jax.make_jaxpr(lambda q: lax.scan(step, q * np.eye(4), length=99)[0])(1.0)
        (result,) = program_of(closed, 99, {}).results
        return sum(entry.op == "last" for entry in needed_for(result.entries))

    assert carried(np.random.default_rng(0).normal(size=(4, 4))) == 10
    assert carried(np.eye(4) + np.diag([0.1, 0.2], 2)) == 5  # both velocities have one variance
    assert carried(np.eye(4)) == 1


def test_zeros_that_fill_in_slowly_are_not_taken_to_last():
    F = np.eye(12, k=-1) + np.eye(12) / 2

    def last(x):
        return loops.scan(lambda a, b: (F @ a + np.eye(12)[0] * b, None), jnp.zeros(12), x)[0]

    x = np.random.default_rng(0).normal(size=(2, 30))
    close(in_a_kernel(last, x, timed=True), by_jax(last, x), 1e-13)
