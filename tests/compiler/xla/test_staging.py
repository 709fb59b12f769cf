"""A user's function computes what it would now, and its twin compiles nothing."""

import inspect

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler.xla.staging import stage
from tests.oracle import Joint, close, matches, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.versions


def test_an_estimator_that_reads_a_variable():
    gain, (x, y) = 0.0, kf.simulate(0, unit_model(), 3, runs=50)

    def estimator(y):
        return gain * y

    for gain in (0.1, 0.6, 5):
        study = kf.monte_carlo(0, unit_model(), runs=50, steps=3, estimator=estimator)
        close(study.mse, ((gain * y - x) ** 2).mean(0))


def test_f_h_noise_and_fields_that_read_an_array():
    value = np.ones(1)
    model = kf.NonlinearModel(f=lambda x: value * x, h=lambda x: x / value, Q=1, R=1, m0=1, P0=1)
    y = np.array([[1.0], [2.0]])

    def noise(key, shape):
        return value[0] * jax.random.rademacher(key, shape)

    for value[0] in (1.0, 3.0):
        linear = unit_model(F=value[0], H=1 / value[0], m0=1)
        matches(kf.filter(model, y), Joint(linear, 2).filtered(y))
        close(kf.predict(model, kf.Gaussian(1.0, 1.0)).mean, value)
        close(np.abs(kf.simulate(0, unit_model(H=0), 2, noise=noise)[1]), [value, value])


def test_a_partial_whose_array_is_changed_in_place():
    A, y = np.ones((1, 1)), np.array([[1.0], [2.0]])
    f = jax.tree_util.Partial(lambda A, x: A @ x, A)
    model = kf.NonlinearModel(f=f, h=lambda x: x, Q=1, R=1, m0=1, P0=1)
    for A[0, 0] in (1.0, 3.0):
        matches(kf.filter(model, y), Joint(unit_model(F=A, m0=1), 2).filtered(y))
        close(kf.predict(model, kf.Gaussian(1.0, 1.0)).mean, A[0])


@pytest.mark.full
def test_a_function_of_time_that_reads_an_array():
    value = np.ones(1)
    model = kf.ContinuousModel(A=lambda t: -value + 0 * t, H=1, Q=1, R=1, P0=1)
    for value[0] in (1.0, 3.0):
        close(kf.discretize(model, times=[0, 1], R_is="variance").F.value[0, 0], np.exp(-value))


def test_a_new_function_object_compiles_nothing(traces):
    def work(R):
        assumed = unit_model(R=R)
        model = kf.NonlinearModel(f=lambda x: assumed.R[0] * x, h=lambda x: x, Q=1, R=1, m0=1, P0=1)
        study = kf.monte_carlo(
            0, unit_model(), runs=9, steps=2, estimator=lambda y: kf.filter(assumed, y)
        )
        return float(study.mse[0, 0]), float(kf.filter(model, [1.0, 2.0]).mean[1, 0])

    first = work(2.0)
    traces.clear()
    second = work(3.0)
    assert not traces
    assert first[0] != second[0] and first[1] != second[1]


def test_draws_from_numpy_are_fresh_or_refused():
    rng, seen = np.random.default_rng(0), []

    def estimator(y):
        seen.append(rng.normal())
        return 0 * y + seen[-1]

    study = kf.monte_carlo(
        0, unit_model(Q=0, P0=0), runs=30, steps=1, chunk=10, estimator=estimator
    )
    close(study.bias, [[np.mean(seen[-3:])]])
    with pytest.raises(ValueError, match="noise gives other numbers each time"):
        kf.simulate(0, unit_model(), 3, noise=lambda key, shape: rng.normal(size=shape))
    with pytest.raises(ValueError, match="noise ignores its key"):
        kf.simulate(
            0, unit_model(), 3, noise=lambda _, shape: np.random.default_rng(0).normal(size=shape)
        )
    with pytest.raises(ValueError, match="f gives other numbers each time"):
        kf.NonlinearModel(f=lambda x: x + rng.normal(), h=abs, Q=1, R=1, m0=0, P0=1)


def with_jvp(value, slope):
    f = jax.custom_jvp(lambda x: value * x)
    f.defjvp(lambda x, dx: (f(*x), slope * dx[0]))
    return f


def with_jvps(value, slope):
    f = jax.custom_jvp(lambda x: value * x)
    f.defjvps(lambda dx, _, x: slope * dx)
    return f


def rule_in_a_loop(value, slope):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: with_jvp(value, slope)(x), x)


def model_of(f):
    return kf.NonlinearModel(f=f, h=lambda x: x, Q=1, R=1, m0=1, P0=1)


@pytest.mark.parametrize("make", [with_jvp, with_jvps, rule_in_a_loop])
@pytest.mark.parametrize("kind", quick([float, np.atleast_1d, jax.numpy.atleast_1d], float))
def test_a_derivative_rule_that_reads_a_variable(make, kind):
    y = np.array([[1.0], [2.0], [3.0]])
    for k in (1.0, 3.0):
        model = model_of(make(kind(k), kind(k)))
        matches(kf.filter(model, y), Joint(unit_model(F=k, m0=1), 3).filtered(y))
        model = model_of(make(1.0, kind(k)))  # only the rule differs
        close(kf.predict(model, kf.Gaussian(1.0, 1.0)).cov, [[k**2 + 1]])


def test_a_rule_from_a_package_beside_kfjax_is_not_taken_for_its_own():
    scope = {"jax": jax}
    exec(compile(inspect.getsource(with_jvp), kf.__path__[0] + "_models/rules.py", "exec"), scope)
    for k in (1.0, 3.0):
        model = model_of(scope["with_jvp"](1.0, k))
        close(kf.predict(model, kf.Gaussian(1.0, 1.0)).cov, [[k**2 + 1]])


def test_rules_are_told_apart_to_any_order_and_their_twins_are_not():
    def inner(k):
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda x, dx: (f(*x), with_jvp(1.0, k)(*x) * dx[0]))
        return f

    def backward(k):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (f(x), None), lambda _, dx: (k * dx,))
        return f

    def mapped(k):
        f = jax.custom_batching.custom_vmap(lambda x: x)
        f.def_vmap(lambda _, axes, x: (k * x, True))
        return f

    def unknowable(_):
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda x, dx: 1 / 0)
        return f

    for make in (inner, backward, mapped, lambda k: lambda x: k * jax.nn.softplus(x), unknowable):
        first, twin, other = (stage(make(k), 1.0).program for k in (2.0, 2.0, 3.0))
        assert first != other and (first == twin) == (make is not unknowable)


def test_what_is_read_after_the_call_returns_is_what_it_was_then():
    k, y = np.ones(1), np.array([[1.0], [2.0], [3.0]])

    def by_callback(x):
        return x * jax.pure_callback(lambda: k.copy(), jax.ShapeDtypeStruct((1,), k.dtype))

    for f in (with_jvp(k, k), by_callback):
        k[0] = 2
        found = kf.filter(model_of(f), y)
        k[0] = 5
        matches(found, Joint(unit_model(F=2, m0=1), 3).filtered(y))


def test_a_live_step_that_closes_over_a_new_number_compiles_once(traces):
    def step(dt):
        model, belief = model_of(lambda x: x + dt * x), kf.Gaussian(1.0, 1.0)
        return kf.predict(model, belief).cov, kf.innovate(model, belief, 1.0).nis

    step(0.1)
    traces.clear()
    found = [step(dt)[0] for dt in (0.25, 0.5)]
    assert not traces
    close(found, [[[2.5625]], [[3.25]]])
