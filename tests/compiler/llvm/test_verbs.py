"""Each small sweep gets a kernel, plainly and under transformations, with the scan's numbers."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kfjax as kf
from kfjax.learning import separate
from kfjax.runtime.live_kernel import is_packed
from tests.kernels import kernel_calls
from tests.oracle import Joint, assert_identical, close, matches, slope, unit_model
from tests.tiers import quick

pytestmark = [pytest.mark.versions, pytest.mark.cpu]

RUNS, STEPS = 19, 7
Y = np.random.default_rng(0).normal(size=(RUNS, STEPS, 1))
MOTION, PENDULUM = kf.models.motion(), kf.models.pendulum()
OWN = MOTION.replace(R=kf.PerRun(np.linspace(0.5, 2, RUNS)))
SPRING = kf.ContinuousModel(A=[[0, 1], [-1, -0.2]], G=[0, 1], H=[1, 0], Q=2, R=0.5, P0=1)
SEASONAL = kf.models.combine(kf.models.local_trend(P0=1), kf.models.seasonal(12, P0=1))

WORKS = {
    "filter": lambda y: kf.filter(MOTION, y).mean,
    "smoother": lambda y: kf.smooth(OWN, y).cov,
    "likelihood": lambda y: kf.log_likelihood(OWN, y),
    "roots": lambda y: kf.smooth(OWN, y, form="sqrt").mean,
    "diffuse": lambda y: kf.smooth(kf.models.local_trend(), y).mean,
    "gate": lambda y: kf.filter(MOTION, y, gate=0.9).mean,
    "soft gate": lambda y: kf.log_likelihood(MOTION, y, gate=kf.StudentT(4)),
    "extended": lambda y: kf.smooth(PENDULUM, y, iterations=2).mean,
    "sigma points": lambda y: kf.filter(PENDULUM, y, method=kf.Unscented()).mean,
    "imm": lambda y: kf.imm([MOTION, MOTION.replace(Q=9.0)], y).mean,
    "seasonal": lambda y: kf.filter(SEASONAL, y).mean,
    "forecast": lambda y: kf.forecast(MOTION, y, 3).mean,
    "fixed_lag": lambda y: kf.fixed_lag(MOTION, y, 2).mean,
    "fixed_lead": lambda y: kf.fixed_lead(MOTION, y, 2).mean,
    "fixed_point": lambda y: kf.fixed_point(MOTION, y, 1).mean,
    "kalman_bucy": lambda y: kf.kalman_bucy(SPRING, y, np.arange(STEPS) ** 1.5).mean,
    "simulation": lambda y: kf.simulate(0, PENDULUM, STEPS, runs=len(y))[1],
    "study": lambda y: kf.monte_carlo(0, OWN, runs=len(y), steps=STEPS).mse,
}


@pytest.fixture
def direct_calls(spy):
    """The runs of each kernel that is called with no XLA between."""
    return spy("kfjax.compiler.llvm.cpu.direct.DirectKernel.on_jobs", lambda *a: a[1][0].runs)


@pytest.mark.parametrize("name", quick(WORKS, "filter", "sigma points"))
def test_it_has_a_kernel_with_the_numbers_of_the_scan(name, direct_calls):
    work = WORKS[name]
    with kf.kernels("scan"):
        expected = work(Y)
        assert not direct_calls and not kernel_calls(work, Y)
    close(work(Y), expected)
    assert max(direct_calls) >= RUNS
    close(jax.jit(work)(Y), expected)
    assert kernel_calls(work, Y)


def test_one_kernel_serves_any_number_of_runs_and_steps(traces):
    assert kf.smooth(MOTION, Y).ok.all()
    traces.clear()
    for runs, steps in ((2, 2), (300, 41)):
        y = np.random.default_rng(0).normal(size=(runs, steps, 1))
        close(np.asarray(kf.smooth(MOTION, y).mean)[-1], Joint(MOTION, steps).smoothed(y[-1])[0])
    assert not traces


def test_a_kernel_for_a_models_zeros_is_not_used_for_other_numbers(thresholds):
    thresholds(WORTH_A_PATTERN=0)
    assert "zeros and ones" in str(kf.plan(kf.filter, MOTION, Y))
    dense, steps = [[0.9, 0.1], [0.2, 0.8]], [np.eye(2)] * (STEPS - 2)
    for F in (
        np.eye(2),
        dense,
        kf.PerStep([*steps, dense, dense]),
        kf.PerStep([*steps, *steps[:2]]),
    ):
        model = MOTION.replace(F=F)
        close(np.asarray(kf.filter(model, Y).mean)[-1], Joint(model, STEPS).filtered(Y[-1])[0])


def means(R, y=Y):
    return kf.smooth(unit_model(R=R), y).mean[..., 2, 0]


def dense_mean(R, run=-1):
    return Joint(unit_model(R=R), STEPS).smoothed(Y[run])[0][2, 0]


def has_only_kernels(function, *arguments):
    assert kernel_calls(function, *arguments)
    assert "stablehlo.while" not in jax.jit(function).lower(*arguments).as_text()


def test_derivatives_of_means_are_kernels():
    first = slope(lambda h: dense_mean(1 + h))
    last = lambda R: means(R)[-1]  # noqa: E731
    for derivative in (jax.grad(last), lambda R: jax.jvp(last, (R,), (1.0,))[1]):
        has_only_kernels(derivative, 1.0)
        close(jax.jit(derivative)(1.0), first)
    close(jax.grad(last)(1.0), first)


@pytest.mark.full
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_kernels(outer):
    second = outer(jax.grad(lambda R: means(R)[-1]))
    has_only_kernels(second, 1.0)
    expected = slope(lambda s: slope(lambda t: dense_mean(1 + s + t), 0.01), 0.01)
    close(jax.jit(second)(1.0), expected, 1e-7)


@pytest.mark.parametrize(("runs", "batch"), quick([(1, 5), (3, 5), (5, 3), (5, 1)], (3, 5)))
def test_under_vmap_and_scan(runs, batch):
    R = np.linspace(1, 2, batch)
    expected = [[dense_mean(each, run) for run in range(runs)] for each in R]
    for mapped in (jax.vmap, lambda work: functools.partial(lax.map, work)):
        work = mapped(lambda R: means(R, Y[:runs]))
        assert kernel_calls(work, R)
        close(jax.jit(work)(R), expected)
    both = jax.vmap(means, (0, 1))(R, np.stack([Y[:runs]] * batch, 1))
    close(both, expected)


@pytest.mark.full
def test_under_jit_the_threads_keep_to_the_limit_and_change_no_bit(monkeypatch, thresholds, spy):
    monkeypatch.setattr("kfjax.compiler.llvm.cpu.cores._cores", lambda: 5)
    thresholds(WORTH_A_THREAD=1)
    monkeypatch.delenv("KFJAX_THREADS", raising=False)
    limits = spy("kfjax.compiler.llvm.cpu.handler.call", lambda *a: a[-1])
    y = np.random.default_rng(0).normal(size=(1003, 50, 1))
    work = jax.jit(lambda R: kf.smooth(MOTION.replace(R=kf.PerRun(R)), y))
    found = [work(R := np.linspace(1, 2, len(y)))]
    for count in (1, 3):
        with kf.threads(count):
            found += [work(R) for _ in range(20)]
    assert limits == [5, 1, 3]
    for each in found[1:]:
        assert_identical(each, found[0])
    close(found[0].mean[-1], Joint(MOTION.replace(R=2.0), 50).smoothed(y[-1])[0])


def test_a_nonlinear_fit_and_its_errors_are_kernels(direct_calls):
    """With no dynamics, R is the mean square, and its standard error is known."""
    model = kf.NonlinearModel(f=jnp.sin, h=lambda x: x, Q=0, R=2.0, m0=0, P0=0)
    fit = kf.fit(model, Y, "R")
    close(fit.params["R"].item(), (Y**2).mean(), 1e-6)
    direct_calls.clear()
    close(fit.stderr["R"].item(), (Y**2).mean() * (2 / Y.size) ** 0.5, 1e-4)
    assert set(direct_calls) == {RUNS}


def test_separate_fits_drop_out_as_they_finish(monkeypatch):
    sizes, search = [], separate.search

    def noted(problem, *rest):
        def points_of_runs(numbers):
            sizes.append(len(numbers))
            return problem.points_of_runs(numbers)

        return search(problem._replace(points_of_runs=points_of_runs), *rest)

    monkeypatch.setattr(separate, "search", noted)
    y = Y * np.geomspace(1e-3, 1e3, RUNS)[:, None, None]
    fit = kf.fit(unit_model(F=0, Q=0, P0=0), y, "R", per_run=True)
    close(fit.params["R"].ravel() / (y**2).mean((1, 2)), np.ones(RUNS), 1e-5)
    close(fit.history[:, -1], fit.log_likelihood)
    assert fit.converged.all() and (np.diff(fit.history) >= -1e-9).all()
    assert sizes[0] == RUNS and 0 < sizes[1] < RUNS


@pytest.mark.parametrize("options", [{}, {"form": "sqrt"}, {"gate": kf.StudentT(1e12)}], ids=str)
def test_a_live_belief_is_bytes_until_it_is_read(options):
    belief, form = kf.Gaussian(MOTION.m0, MOTION.P0), options.get("form", "joseph")
    assert "LLVM" in kf.plan(kf.update, MOTION, belief, 1.0, **options).kernel
    for t, reading in enumerate(Y[0]):
        updated = kf.update(MOTION, belief, reading, **options)
        belief = kf.predict(MOTION, updated, form=form)
        assert is_packed(updated) and is_packed(belief)
        assert t % 3 or isinstance(belief.mean, jax.Array)
        assert t % 4 or isinstance(belief.cov, jax.Array)
    mean, cov = Joint(MOTION, STEPS).filtered(Y[0])
    with jax.enable_x64(False):
        copy = pickle.loads(pickle.dumps(updated))
    assert updated.mean.dtype == np.float64 and (copy.weight is None) == ("gate" not in options)
    matches(updated, (mean[-1], cov[-1]))
    close(jax.jit(lambda: belief.std)(), belief.std)
