import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import kfjax as kf
from tests.oracle import close, unit_model
from tests.tiers import quick

MOTION = kf.models.motion()
study_of = functools.partial(kf.monte_carlo, 0, MOTION, runs=103, steps=6)


@pytest.fixture(scope="module")
def runs():
    return tuple(map(np.asarray, kf.simulate(0, MOTION, 6, runs=103)))


def stderr(values):
    return values.std(0, ddof=1) / np.sqrt(len(values))


@pytest.mark.versions
@pytest.mark.parametrize("options", [{}, {"chunk": 10}, {"chunk": 10, "progress": True}])
def test_figures_are_those_of_the_simulated_runs_whatever_the_chunk(runs, options):
    (x, y), study = runs, study_of(**options)
    found = kf.filter(MOTION, y)
    error = np.asarray(found.mean) - x
    nees = np.einsum("rti,tij,rtj->rt", error, np.linalg.inv(found.cov), error)
    close(study.mse, (error**2).mean(0))
    close(study.mse_stderr, stderr(error**2))
    close(study.bias, error.mean(0))
    close(study.variance, found.std[0] ** 2)
    close(study.nees, nees.mean(0))
    close(np.array(study.nees_bounds)[:, 0], scipy.stats.chi2.ppf([0.025, 0.975], 206) / 103)
    assert (study.runs, study.failed) == (103, 0)


@pytest.mark.full
def test_estimators_are_compared_on_the_same_noise(runs):
    def naive(y):
        return jnp.concatenate([y, 0 * y], -1)

    (x, y), smoother = runs, functools.partial(kf.smooth, MOTION)
    both = study_of(estimator={"smoother": smoother, "naive": naive}, chunk=25)
    gap = np.asarray((smoother(y).mean - x) ** 2 - (naive(y) - x) ** 2)
    difference = both.difference("smoother", "naive")
    close(difference.mse, gap.mean(0))
    close(difference.stderr, stderr(gap))
    close(difference.average_stderr, stderr(gap.mean(1)))
    assert both["smoother"].consistent
    assert "cannot be judged" in both["naive"].summary()
    assert "MSE less that of smoother" in both.summary()


def test_a_numpy_estimator_and_its_failed_runs(runs):
    def fragile(y):
        mean = np.concatenate([y, np.zeros_like(y)], -1)
        mean[y[:, 0, 0] > 1] = np.nan
        return mean, np.eye(2)

    (x, y), study = runs, study_of(estimator=fragile, chunk=40)
    squares = (fragile(y)[0] - x) ** 2
    assert study.failed == (y[:, 0, 0] > 1).sum() > 0
    close(study.mse, np.nanmean(squares, 0))
    assert f"failed in {study.failed} runs" in study.summary()
    assert not study.consistent


@pytest.mark.parametrize(
    "noise", quick(["gaussian", "uniform", "laplace", kf.StudentT(8)], "gaussian")
)
def test_the_filter_meets_its_covariance_under_any_noise(noise):
    study = kf.monte_carlo(1, MOTION, runs=20_000, steps=10, noise=noise)
    assert np.abs((study.mse - study.variance) / study.mse_stderr).max() < 4
    assert study.summary().endswith("The estimator is consistent.")


@pytest.mark.full
def test_a_wrong_model_is_called_inconsistent_and_matches_the_exact_analysis():
    truth = MOTION.replace(B=[0, 0.1], C=0.2, d=0.2, m0=[1, 0])
    assumed = MOTION.replace(F=[[0.9, 0.1], [0, 1]], H=[1.1, 0], B=[0, 0.2], R=0.02, P0=3, C=-0.1)
    u = np.sin(np.arange(10.0))
    estimator = functools.partial(kf.filter, assumed)
    study = kf.monte_carlo(0, truth, runs=50_000, u=u, estimator=estimator)
    exact = kf.error_analysis(truth, assumed, 10, u=u)
    assert np.abs((study.mse - exact.mse) / study.mse_stderr).max() < 4
    assert np.abs((study.bias - exact.bias) / study.bias_stderr).max() < 4
    close(study.variance, exact.variance)
    assert "overconfident" in study.summary()
    assert "biased" in study.summary()


@pytest.mark.full
def test_dropouts_come_at_their_rate():
    study = kf.monte_carlo(0, unit_model(F=0), runs=20_000, steps=3, dropout=0.3)
    np.testing.assert_allclose(study.variance, 0.3 * 1 + 0.7 * 0.5, atol=0.007)
    assert study.consistent


@pytest.mark.full
def test_a_sweep_is_one_compiled_call_and_has_a_gradient():
    def mse(R):
        estimator = functools.partial(kf.filter, unit_model(R=R))
        return kf.monte_carlo(0, unit_model(), runs=300, steps=1, estimator=estimator).mse[0, 0]

    R = np.array([0.5, 1, 2])
    x, y = (np.asarray(a)[:, 0] for a in kf.simulate(0, unit_model(), 1, runs=300))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mse)))(R)
    error = y / (1 + R) - x
    close(values, (error**2).mean(0))
    close(slopes, (-2 * error * y / (1 + R) ** 2).mean(0))


def test_float32_merges_many_chunks_without_drift():
    single = jax.tree.map(lambda a: a.astype(np.float32), unit_model())
    rough = kf.monte_carlo(0, single, runs=400_000, steps=2, chunk=8)
    exact = kf.monte_carlo(0, unit_model(), runs=400_000, steps=2)
    assert rough.mse.dtype == np.float32
    close(rough.mse, exact.mse, 1e-6)
    close(rough.mse_stderr, exact.mse_stderr, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs is 0"),
        ({"runs": -5}, "runs is -5"),
        ({"runs": 10**9, "estimator": lambda y: y}, r"estimator returned a mean of shape"),
        ({"estimator": "smooth"}, "estimator is 'smooth'"),
        ({"estimator": lambda y: y, "dropout": 0.1}, "must take mask="),
        ({"dropout": 1.5}, "dropout is 1.5"),
        ({"noise": "cauchy"}, "noise is 'cauchy'"),
        ({"mesh": 2}, "mesh is a int"),
    ],
)
def test_mistakes_are_caught_before_long_work(options, message):
    with pytest.raises(ValueError, match=message):
        study_of(**options)


def test_a_diffuse_truth_cannot_be_simulated():
    with pytest.raises(ValueError, match="diffuse"):
        kf.monte_carlo(0, kf.models.local_level(), runs=10, steps=5)


@pytest.mark.full
def test_a_smaller_filter_is_scored_on_the_states_that_it_has():
    truth, small = kf.models.constant_acceleration(Q=0.01), kf.models.constant_velocity()
    x, y = kf.simulate(0, truth, 6, runs=20)
    estimators = {"small": functools.partial(kf.filter, small), "whole": None}
    both = kf.monte_carlo(0, truth, runs=20, steps=6, estimator=estimators, states=[0, 1])
    for name, model in (("small", small), ("whole", truth)):
        close(both[name].mse, ((kf.filter(model, y).mean[..., :2] - x[..., :2]) ** 2).mean(0))
    assert "whole, speed" in both.summary(["place", "speed"])
    with pytest.raises(ValueError, match="list them in states="):
        kf.monte_carlo(0, truth, runs=20, steps=6, estimator=estimators)


def test_a_flagged_run_is_reported_and_its_errors_still_count(runs):
    def doubtful(y):
        found = kf.filter(MOTION, y)
        mean = jnp.where(y[:, :1] < -1.5, jnp.nan, found.mean)
        return kf.Estimate(mean, found.cov, y[:, 0, 0] < 0)

    (x, y), study = runs, study_of(estimator=doubtful, chunk=40)
    squares, errors = np.asarray(doubtful(y).mean - x) ** 2, study.errors()
    missing, flagged = (y[:, 0, 0] < -1.5).sum(), (y[:, 0, 0] >= 0).sum()
    assert study.left_out == errors.average().left_out == missing > 0
    assert study.failed == errors.failed == missing + flagged and not study.consistent
    close(study.mse, np.nanmean(squares, 0))
    scores = np.nan_to_num(squares[..., 0].mean(1), nan=np.inf) ** 0.5
    close(errors.quantile(0.8), np.quantile(scores, 0.8))


def test_runs_that_rounding_flags_count_in_a_study_of_the_truths_own_filter():
    far = jax.tree.map(np.float32, unit_model(m0=3e6))
    study = kf.monte_carlo(0, far, runs=200, steps=6)
    assert (study.failed, study.left_out) == (200, 0) and "failed in 200 runs" in study.summary()
    np.testing.assert_allclose(study.mse, kf.gains(unit_model(), 6).cov[:, 0], rtol=0.4)
