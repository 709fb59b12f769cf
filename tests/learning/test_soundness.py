"""What a fit says of the filter and of the prior of its model."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.learning.streaming import evaluator_of
from tests.oracle import close, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.filterwarnings("ignore:.*has digits that matter")


@pytest.mark.parametrize("way", quick(["plain", "jit"], exhaustive=["jit"]))
def test_variances_that_are_best_at_zero_leave_a_filter_that_is_ok(way):
    y = 50 + np.random.default_rng(0).normal(1, 1, (200, 40, 1)).cumsum(1)

    def fit(y):
        return kf.fit(kf.models.local_trend(), y, {"Q": "diagonal", "R": "full"}, per_run=True)

    fits = (jax.jit(fit) if way == "jit" else fit)(y)
    found, exact = kf.filter(fits.model, y), np.ravel(fits.model.R.value) < 1e-8
    assert fits.converged.all() and found.ok.all() and exact.sum() > 20
    close(found.log_likelihood, fits.log_likelihood)
    at_zero = kf.log_likelihood(fits.model.replace(R=0.0), y)
    assert (at_zero - fits.log_likelihood)[exact].max() < 1e-6


@pytest.mark.full
def test_a_maximum_whose_filter_lacks_the_digits_has_not_converged():
    noise = np.random.default_rng(0).normal(size=(2, 12, 300, 1))
    offsets = np.geomspace(1e4, 3e6, 12)[:, None, None]
    y = np.float32(offsets + 0.3 * noise[0].cumsum(1) + noise[1])
    fits = kf.fit(kf.models.local_level(), y, per_run=True)
    assert fits.converged[0] and kf.filter(fits.model, y).ok[fits.converged].all()


@pytest.mark.full
def test_a_filter_that_cannot_learn_from_its_readings_says_so():
    volatility = kf.NonlinearModel(
        f=lambda x: 0.9 * x, h=lambda x, v: jnp.exp(x / 2) * v, Q=0.1, R=1, m0=0, P0=1
    )
    square = volatility.replace(h=lambda x: x**2)
    y = kf.simulate(0, volatility, 50)[1]
    assert not kf.filter(volatility, y).ok and np.isnan(kf.log_likelihood(volatility, y))
    assert not kf.ensemble_filter(0, volatility, y).ok
    assert "unable to learn" in kf.fit(volatility, y, "R").reason
    assert kf.filter(square.replace(m0=kf.PerRun([0.0, 1.0])), y).ok.tolist() == [False, True]


@pytest.mark.parametrize("steps", [12, 200])
def test_a_summary_tells_of_a_prior_that_the_data_contradict(steps, tmp_path):
    y = np.array(kf.simulate(0, unit_model(), steps)[1])
    far = kf.fit(unit_model(), y + 3000)
    assert "contradict the prior" in far.summary() and "diffuse=True" in far.summary()
    assert pickle.loads(pickle.dumps(far)).summary() == far.summary()
    kf.save(tmp_path / "fit.npz", far)
    assert kf.load(tmp_path / "fit.npz").summary() == far.summary()
    assert "prior" not in kf.fit(unit_model(), y).summary()
    assert "prior" not in kf.fit(unit_model(diffuse=True), y + 3000).summary()


@pytest.mark.full
def test_separate_fits_count_the_priors_that_are_contradicted():
    y = np.array(kf.simulate(0, unit_model(), 40, runs=30)[1])
    y[:4] += 3000
    assert "the prior in 4 of 30 fits" in kf.fit(unit_model(), y, per_run=True).summary()


@pytest.mark.cpu
def test_the_kernel_of_a_fit_knows_whether_the_filter_is_ok():
    y = np.random.default_rng(0).normal(size=40).cumsum()
    with kf.fit(kf.models.local_trend(), y, "R")._source.opened() as objective:
        evaluate, verdicts = evaluator_of(objective), set()
        for theta in np.linspace(0, -120, 13)[:, None]:
            found = evaluate(theta)
            verdicts.add(bool(found.filter_ok))
            assert found.filter_ok == kf.filter(objective.model(found.values), y).ok
    assert verdicts == {False, True}
