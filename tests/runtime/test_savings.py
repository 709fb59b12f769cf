"""Every route that a plan can choose gives the values, gradients and flags of the plain scan."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kfjax as kf
from kfjax.compiler import devices
from kfjax.learning.evaluation import Evaluator
from tests.fixtures import set_thresholds
from tests.kernels import execute_plan
from tests.oracle import Joint, close, random_covariance, slope
from tests.standin import GPU
from tests.tiers import quick

STEPS = 5
seeds = given(seed=st.integers(0, 2**31))
few = settings(max_examples=8)


def sensors(rng, m, n):
    """Rows of a Vandermonde matrix, of which those that are near each other are nearly parallel."""
    return np.vander(np.geomspace(10 ** rng.uniform(-3, -1), 1, m), n, increasing=True)


def problem(seed, n=3, m=2, runs=2, steps=STEPS, own=False, moving=False, banded=False):
    """A model, and data drawn from it in which a stretch of the sensors is seen at each step."""
    rng = np.random.default_rng(seed)
    F = np.eye(n, k=-1) + np.eye(n) / 2 if banded else rng.normal(size=(n, n)) / (2 * n**0.5)
    H = np.eye(m, n) if banded else sensors(rng, m, n)
    fields = {"F": F, "H": H, "Q": random_covariance(rng, n), "R": 10 ** rng.uniform(-4, -2, m)}
    model = kf.Model(**fields, P0=10, d=rng.normal(size=m))
    joint = Joint(model, steps)
    causes = rng.normal(size=(runs, len(joint.cov))) @ np.linalg.cholesky(joint.cov).T
    y = joint.y_mean + np.einsum("tmc,rc->rtm", joint.y, causes)
    y[:, np.arange(m) >= rng.integers(0, m + 1, (steps, 1))] = np.nan
    y[:, 1, -1] = np.nan
    y[:, 0, 0] = joint.y_mean[0, 0]
    model = model.replace(H=kf.PerStep([H] * steps)) if moving else model
    return (
        model.replace(Q=kf.PerRun([fields["Q"]] * runs)) if own else model,
        y,
        Joint(model, steps),
    )


def on_a_device(monkeypatch):
    monkeypatch.setattr(
        "kfjax.runtime.threads.devices", SimpleNamespace(default=lambda: GPU, target=devices.target)
    )


def collapsing(monkeypatch):
    set_thresholds(monkeypatch, worth_collapsing=True)


def without_kernels(monkeypatch):
    monkeypatch.setattr("kfjax.runtime.planning.choices.has_a_host_kernel", lambda *_: False)
    monkeypatch.setattr("kfjax.runtime.batching.runs._has_a_loop_to_compile", lambda _: False)


def with_means_apart(monkeypatch):
    without_kernels(monkeypatch)
    set_thresholds(monkeypatch, worth_a_program=True)


# A verb, its problem, what the plan has to say, and what makes it choose so at a small size.
ROUTES = {
    "padded": (kf.filter, {}, "padded to", without_kernels),
    "chunks": (kf.smooth, {"runs": 600, "own": True}, "chunks of 528 runs", without_kernels),
    "kernel": (kf.smooth, {"runs": 21, "own": True}, "all in one kernel", None),
    "shared kernel": (kf.smooth, {}, "all in one kernel", None),
    "collapsed": (kf.smooth, {"n": 5, "m": 16}, "collapsed", collapsing),
    "collapsed filter": (kf.filter, {"n": 5, "m": 16, "own": True}, "collapsed", collapsing),
    "in turn": (kf.smooth, {"m": 32, "moving": True}, "taken in turn", collapsing),
    "known zeros": (kf.smooth, {"n": 12, "banded": True}, "known zeros in F", None),
    "means apart": (kf.smooth, {}, "adjoint form for the means", with_means_apart),
    "padded on a device": (kf.smooth, {"own": True}, "padded to", on_a_device),
}


def scanned(function):
    return kf.kernels("scan")(jax.jit(function))


def plainly(verb):
    """Under `jit` a model is traced, so none of its structure is seen, and nothing is padded."""
    compiled = scanned(lambda model, y, mask: verb(model, y, mask=mask))
    return lambda model, y: compiled(model, np.nan_to_num(y, posinf=np.inf), ~np.isnan(y[0]))


def assert_same_estimates(found, expected, tolerance):
    mean, ok = np.asarray(found.mean), np.asarray(expected.ok)
    np.testing.assert_array_equal(found.ok, ok)
    if ok.any():
        close(mean[ok], np.asarray(expected.mean)[ok], tolerance)
        close(np.asarray(found.std)[ok], np.asarray(expected.std)[ok], tolerance)


@pytest.mark.versions
@pytest.mark.parametrize("name", quick(ROUTES, "padded", "kernel", exhaustive=["collapsed filter"]))
@pytest.mark.cpu
def test_values_and_flags(name, monkeypatch):
    (verb, options, said, arrange), plain = ROUTES[name], plainly(ROUTES[name][0])

    @few
    @seeds
    def check(seed):
        model, y, joint = problem(seed, **options)
        y[-1, 0, 0] = np.inf
        expected = plain(model, y)
        with monkeypatch.context() as patched:
            if arrange:
                arrange(patched)
            assert said in str(plan_for(verb, model, y))
            found = verb(model, np.nan_to_num(y, posinf=np.inf), mask=~np.isnan(y[0]))
        assert_same_estimates(found, expected, 1e-8)
        assert np.asarray(found.ok).tolist() == [True] * (len(y) - 1) + [False]
        mean, cov = (joint.filtered if verb is kf.filter else joint.smoothed)(y[0])
        close(found.mean[0], mean, 1e-8)
        close(found.std[0], np.sqrt(np.diagonal(cov, axis1=1, axis2=2)), 1e-8)
        close(found.log_likelihood[0], joint.log_likelihood(y[0]), 1e-8)

    check()


def plan_for(verb, model, y):
    return execute_plan(verb, model, np.nan_to_num(y, posinf=np.inf), mask=~np.isnan(y[0]))


def first_evaluation(monkeypatch, *arguments, **options):
    """The plan of a fit, and its log-likelihood and gradient at the start."""

    class Evaluated(Exception):
        pass

    def stop(evaluate: Evaluator, *_):
        raise Evaluated(evaluate.plan, evaluate(evaluate.objective.zeros()).point)

    with monkeypatch.context() as patched, pytest.raises(Evaluated) as stopped:
        patched.setattr("kfjax.learning.driver.finish", stop)
        (kf.fit_parameters if callable(arguments[0]) else kf.fit)(*arguments, **options)
    plan, point = stopped.value.args
    return str(plan), point.log_likelihood, -point.gradient[0]


FITS = {k: ROUTES[k][1:] for k in ("padded", "kernel", "collapsed", "in turn", "known zeros")}
FITS |= {"compressed": ({"runs": 30}, "stand for yours", None), "chunks": ROUTES["chunks"][1:]}


@pytest.mark.parametrize(
    "name", quick(FITS, "padded", "kernel", exhaustive=["known zeros", "in turn"])
)
@pytest.mark.cpu
def test_gradients(name, monkeypatch):
    options, said, arrange = FITS[name]
    if arrange:
        arrange(monkeypatch)

    def total(s, model, y):
        return kf.log_likelihood(
            model.replace(P0=jnp.exp(s) * model.P0), jnp.nan_to_num(y), mask=y[0] == y[0]
        ).sum()

    plain = scanned(jax.value_and_grad(total))

    @few
    @seeds
    def check(seed):
        model, y, _ = problem(seed, **options)
        data = {"y": np.nan_to_num(y), "mask": ~np.isnan(y[0])}
        plan, *found = first_evaluation(monkeypatch, model, learn={"P0": "scale"}, **data)
        assert said in plan
        close(found, plain(0.0, model, y), 1e-8)
        if name == "chunks":
            eager = jax.grad(
                lambda s: kf.log_likelihood(model.replace(P0=jnp.exp(s) * model.P0), **data).sum()
            )
            close(eager(0.0), found[1], 1e-8)
        elif len(y) == 2:
            dense = lambda s: Joint(model.replace(P0=np.exp(s) * model.P0), STEPS)  # noqa: E731
            close(found[1], slope(lambda s: sum(map(dense(s).log_likelihood, y)), 0.02), 1e-5)

    check()


@pytest.mark.full
@pytest.mark.parametrize(
    ("states", "steps", "said"), [(12, 130, "handed over"), (2, 1030, "one kernel")]
)
@pytest.mark.cpu
def test_long_series(states, steps, said):
    """A diffuse start is handed over, and the scan repeats covariances that have settled."""
    plain = scanned(functools.partial(kf.smooth, parallel=False))

    @few
    @seeds
    def check(seed):
        rng = np.random.default_rng(seed)
        model = kf.models.seasonal(
            states + 1, Q=10 ** rng.uniform(-3, 1), R=10 ** rng.uniform(-3, 1)
        )
        y = rng.normal(size=(2, steps, 1))
        y[1, -1] = np.inf
        assert said in str(plan_for(kf.smooth, model, y))
        assert_same_estimates(kf.smooth(model, y), plain(model, y, mask=np.ones(steps, bool)), 1e-9)

    check()


def failing(p, late):
    """f is not finite just after the data, and h is not at the state that they lead to."""
    return kf.NonlinearModel(
        f=lambda x, t: x + p * jnp.log((late + 1 - t) / (late - t)) - 99 * (t == STEPS - 1) * x / x,
        h=lambda x: jnp.sqrt(x) * p,
        Q=0.01,
        R=0.01,
        m0=9.0,
        P0=0.1,
    )


NONLINEAR = {
    "filter": kf.filter,
    "gated": functools.partial(kf.filter, gate=kf.StudentT(4)),
    "iterated": functools.partial(kf.smooth, iterations=2),
    "sigma points": functools.partial(kf.smooth, method=kf.Unscented()),
    "fixed_lead": functools.partial(kf.fixed_lead, lead=2),
    "fixed_lag": functools.partial(kf.fixed_lag, lag=2),
    "fixed_point": functools.partial(kf.fixed_point, step=2),
}


def draw_failing(seed):
    rng = np.random.default_rng(seed)
    p = rng.uniform(0.8, 1.2, 1)
    return p, np.array(STEPS + rng.integers(0, 2, 1)), 3 * p + 0.1 * rng.normal(size=(2, STEPS, 1))


@pytest.mark.parametrize(
    "name", quick(NONLINEAR, "filter", exhaustive=["sigma points", "fixed_lag", "fixed_point"])
)
@pytest.mark.parametrize("padded", [False, True])
def test_functions_that_fail_past_the_data(name, padded, monkeypatch):
    if padded:
        without_kernels(monkeypatch)
    plain = scanned(lambda p, late, y: NONLINEAR[name](failing(p, late), y))

    @few
    @seeds
    def check(seed):
        p, late, y = draw_failing(seed)
        found = NONLINEAR[name](failing(p, late), y)
        assert_same_estimates(found, plain(p, late, y), 1e-9)
        assert found.ok.all()

    check()


@pytest.mark.parametrize("gate", quick([None, kf.StudentT(4)]))
@pytest.mark.parametrize("said", ["one kernel", "padded to"])
@pytest.mark.cpu
def test_their_gradients(gate, said, monkeypatch):
    if said == "padded to":
        without_kernels(monkeypatch)
    plain = scanned(
        jax.value_and_grad(
            lambda p, late, y: kf.log_likelihood(failing(p, late), y, gate=gate).sum()
        )
    )

    @few
    @seeds
    def check(seed):
        p, late, y = draw_failing(seed)
        plan, *found = first_evaluation(monkeypatch, lambda p: failing(p, late), p, y, gate=gate)
        assert said in plan
        close(found, np.hstack(plain(p, late, y)))

    check()


@pytest.mark.full
def test_a_fit_of_a_function_that_ends():
    def f(x, t, params):
        return x + params * jnp.log((60 - t) / (59 - t))

    model = kf.NonlinearModel(f=f, h=lambda x: x, params=1.0, Q=1, R=1, m0=0, P0=1)
    y = np.asarray(kf.simulate(0, model.replace(params=9.0), 50)[1])
    fit, joint = kf.fit(model, y, "params"), Joint(kf.Model(F=1, H=1, Q=1, R=1, P0=1), 50)
    regressor, rows = np.log(60 / (60 - np.arange(50))), joint.y[:, 0]
    weighted = np.linalg.solve(rows @ joint.cov @ rows.T, regressor)
    assert fit.converged
    close(fit.params["params"], weighted @ y[:, 0] / (weighted @ regressor), 1e-6)
