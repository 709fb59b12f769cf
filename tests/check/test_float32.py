"""The main verbs with float64 switched off, as a GPU's user has them, against dense algebra."""

import math

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import Joint, all_close, close, slope, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.versions

RUNS, STEPS = 35, 9
Y = np.random.default_rng(0).normal(size=(RUNS, STEPS, 1)).astype(np.float32)
TOLERANCE = 1e-5


@pytest.fixture(params=quick(["auto", "scan", "interpret"], "auto", "interpret"), autouse=True)
def mode(request, float32):
    if request.param == "interpret":
        request.getfixturevalue("emulated")
    with kf.kernels(request.param):
        yield request.param


def dense(model):
    with jax.enable_x64(True):
        return Joint(model, STEPS)


@pytest.mark.parametrize("jit", quick([False, True], False))
def test_estimates(jit):
    def work(model, y):
        filtered, smoothed = kf.filter(model, y), kf.smooth(model, y)
        return filtered.mean, smoothed.mean, smoothed.cov, smoothed.log_likelihood, smoothed.ok

    model = kf.models.motion()
    filtered, smoothed, cov, total, ok = (jax.jit(work) if jit else work)(model, Y)
    assert filtered.dtype == np.float32 and ok.all()
    close(filtered[-1], dense(model).filtered(Y[-1])[0], TOLERANCE)
    all_close((smoothed[-1], cov), dense(model).smoothed(Y[-1]), TOLERANCE)
    close(total[-1], dense(model).log_likelihood(Y[-1]), TOLERANCE)


def test_a_gradient():
    found = jax.grad(lambda R: kf.log_likelihood(unit_model(R=R), Y)[-1])(1.0)
    with jax.enable_x64(True):
        expected = slope(lambda h: Joint(unit_model(R=1 + h), STEPS).log_likelihood(Y[-1]))
    all_close(found, expected, TOLERANCE)


@pytest.mark.full
def test_a_fit():
    """With no dynamics, R is the mean square."""
    fit = kf.fit(unit_model(F=0, Q=0, P0=0, R=3.0), Y, "R")
    assert fit.converged
    close(fit.params["R"].item(), (Y.astype(float) ** 2).mean(), 1e-3)


@pytest.mark.full
def test_a_simulation_and_its_study():
    model = kf.models.motion()
    x, y = map(np.asarray, kf.simulate(3, model, STEPS, runs=RUNS))
    with jax.enable_x64(True), kf.kernels("scan"):
        all_close((x, y), kf.simulate(3, kf.models.motion(), STEPS, runs=RUNS), TOLERANCE)
    squares = (x - [dense(model).filtered(each)[0] for each in y]) ** 2
    study = kf.monte_carlo(3, model, runs=RUNS, steps=STEPS)
    close(study.mse, squares.mean(0), TOLERANCE)
    close(study.mse_stderr, squares.std(0, ddof=1) / math.sqrt(RUNS), TOLERANCE)
