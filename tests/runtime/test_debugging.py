"""JAX's switches for debugging work as they do for any JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import Joint, close, matches, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.versions

Y = np.array([[1.0], [3.0], [2.0], [4.0]])
MODEL = unit_model()


@pytest.mark.full
def test_without_jit_a_function_sees_each_step_of_the_data_and_no_more():
    steps = set()

    def f(x, t):
        jax.debug.callback(lambda t: steps.add(int(t)), t)
        return x

    model = kf.NonlinearModel(f=f, h=lambda x: x, Q=1, R=1, m0=0, P0=1)
    with jax.disable_jit():
        assert kf.plan(kf.filter, model, Y).padded_steps is None
        matches(kf.filter(model, Y), Joint(MODEL, 4).filtered(Y))
    assert steps == {0, 1, 2, 3}


def test_nans_are_found_by_the_call_that_asked_for_it():
    model = kf.NonlinearModel(f=jnp.log, h=lambda x: x, Q=1, R=1, m0=-9, P0=1)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        kf.filter(model, Y)
    unchecked, gap = kf.filter(model, Y), np.where(Y == 3, np.nan, Y)
    with jax.debug_nans(True):
        assert not unchecked.ok
        matches(kf.filter(MODEL, gap), Joint(MODEL, 4).filtered(gap))
        assert np.isfinite(jax.grad(kf.log_likelihood)(MODEL, Y).Q)


def test_nans_are_found_where_a_sweep_has_an_accelerators_form():
    model = kf.NonlinearModel(f=jnp.log, h=lambda x: x, Q=1, R=1, m0=-9, P0=1)
    with kf.kernels("interpret"), jax.debug_nans(True), pytest.raises(FloatingPointError):
        kf.filter(model, Y)


def test_nans_are_found_in_a_kernel_that_was_traced_earlier():
    model = kf.NonlinearModel(f=jnp.sin, h=lambda x: x, Q=1, R=1, m0=1, P0=1)
    mean, slope = jax.linearize(lambda y: kf.filter(model, y).mean, Y)
    with jax.debug_nans(True), pytest.raises(Exception, match="nan"):  # its type depends on JAX
        slope(np.full(Y.shape, np.inf) * np.array([1, -1, 1, -1]).reshape(Y.shape))
    assert np.isfinite(mean).all()


CALLS = {
    "filter": lambda y, _: kf.filter(MODEL, y, gate=0.999).rejected,
    "smooth": lambda y, _: kf.smooth(MODEL, y).std,
    "forecast": lambda y, _: kf.forecast(MODEL, y, 2).project("x0").mean,
    "update": lambda y, _: kf.update(kf.models.local_level(), None, y).mean,
    "slide": lambda y, _: kf.slide(MODEL, None, y, lag=1).oldest.mean,
    "fit": lambda y, _: kf.fit(MODEL, y, "R").stderr["R"],
    "monte_carlo": lambda _, key: kf.monte_carlo(key, MODEL, runs=9, steps=2).mse,
}


@pytest.mark.parametrize("name", quick(CALLS, "smooth", exhaustive=["slide", "forecast"]))
def test_data_on_the_device_pass_a_transfer_guard(name):
    arguments = jnp.asarray(Y), jax.random.key(0)
    with jax.transfer_guard("disallow"):
        found = CALLS[name](*arguments)
    close(found, CALLS[name](*arguments))
