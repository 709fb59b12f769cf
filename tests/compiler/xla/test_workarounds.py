"""The workarounds change no value, and keep derivatives of every order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kfjax.compiler.xla.derivatives import with_derivative
from kfjax.compiler.xla.failures import nan_if_used
from kfjax.compiler.xla.fusion import as_one_kernel, materialize
from tests.oracle import close

pytestmark = pytest.mark.versions

X = np.linspace(0.1, 2, 48).reshape(4, 4, 3)


def test_hints_change_neither_values_nor_derivatives():
    def hinted(x):
        squared = as_one_kernel(lambda a, b: a * b, materialize(x), x)
        return (jnp.sin(squared) + squared).sum()

    value, gradient = jax.jit(jax.value_and_grad(hinted))(X)
    close(value, (np.sin(X**2) + X**2).sum())
    close(gradient, 2 * X * (np.cos(X**2) + 1))


def test_a_rule_survives_a_second_derivative_through_a_scan():
    def exp(x):
        return with_derivative(lambda _, value, dx: value * dx, x, jnp.exp(lax.stop_gradient(x)))

    close(jax.hessian(lambda x: lax.map(exp, x * jnp.ones(2)).sum())(0.3), 2 * np.exp(0.3))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_failed_runs_derivative_is_nan_only_where_it_is_used(dtype):
    @jax.custom_jvp
    def square(x):
        return x * x

    failed = np.array([False, True])
    square.defjvp(lambda x, dx: (square(*x), nan_if_used(2 * x[0] * dx[0], failed)))

    @jax.jit
    def derivatives(x, weight):
        return jax.grad(lambda x: square(x) @ jnp.stack([1, weight]))(x), jax.jacfwd(square)(x)[
            :, 0
        ]

    for weight in np.array([0, np.finfo(dtype).tiny, -1, np.finfo(dtype).max], dtype):
        backward, forward = derivatives(np.ones(2, dtype), weight)
        np.testing.assert_array_equal(backward, [2, np.nan if weight else 0])
        np.testing.assert_array_equal(forward, [2, np.nan])
