import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import kfjax as kf
from kfjax.studies.diagnose import _diagnose
from tests.oracle import close, random_problem, unit_model


@pytest.mark.versions
def test_nile_agrees_with_statsmodels():
    y = kf.datasets.nile().volume
    found = kf.diagnose(kf.filter(kf.models.local_level(Q=1469.18, R=15098.52), y), lags=9)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True, tolerance=0)
    theirs, tests = peer.smooth([15098.52, 1469.18]), found.pooled
    assert np.isnan(found.standardized[0, 0])
    close(found.standardized[1:, 0], theirs.standardized_forecasts_error[0, 1:])
    whiteness = theirs.test_serial_correlation("ljungbox", lags=9)[0, :, -1]
    close(np.ravel([tests.ljung_box, tests.ljung_box_pvalue]), whiteness)
    normality = theirs.test_normality("jarquebera")[0, :2]
    close(np.ravel([tests.jarque_bera, tests.jarque_bera_pvalue]), normality)
    assert found.summary().endswith("Nothing looks wrong.")


@pytest.mark.full
def test_gaps_are_left_out():
    problem = random_problem(0)
    found, joint = kf.diagnose(kf.filter(problem.model, problem.y, u=problem.u)), problem.joint()
    seen = np.isfinite(problem.y)
    rows, surprise = joint.y[seen], (problem.y - joint.y_mean)[seen]
    z = np.linalg.solve(np.linalg.cholesky(rows @ joint.cov @ rows.T), surprise)
    close(found.standardized[seen], z)
    assert np.isnan(found.standardized[~seen]).all()
    close(found.pooled.nis, np.mean(z**2))
    close(np.array(found.nis_bounds)[:, 0], -2 * np.log([0.975, 0.025]))
    assert found.to_frame().columns.tolist() == ["y0", "y1", "nis"]


@pytest.mark.full
@pytest.mark.parametrize(
    ("changes", "noise", "words"),
    [
        ({}, "gaussian", "Nothing looks wrong"),
        ({"Q": 0.5, "R": 0.5, "P0": 0.5}, "gaussian", "too small"),
        ({"Q": 2, "R": 2, "P0": 2}, "gaussian", "too large"),
        ({"Q": 0.05, "R": 2.5}, "gaussian", "not white"),
        ({"b": 0.2}, "gaussian", "biased"),
        ({}, "laplace", "not normal"),
    ],
)
def test_the_summary_says_what_is_wrong(changes, noise, words):
    y = kf.simulate(0, unit_model(), 100, runs=400, noise=noise)[1]
    found = kf.diagnose(kf.filter(unit_model(b=0).replace(**changes), y))
    assert words in found.summary()
    if words.startswith("Nothing"):
        for pvalues in (found.per_run.nis_pvalue, found.per_run.ljung_box_pvalue):
            assert np.mean(pvalues < 0.05) == pytest.approx(0.05, abs=0.035)


@pytest.mark.full
@pytest.mark.parametrize("count", [1, 2, 7, 1500])
def test_a_bias_is_judged_by_students_t(count):
    y = np.full(1500, np.nan)
    y[:count] = np.random.default_rng(0).normal(0.05, 1, count)
    found = kf.diagnose(kf.filter(unit_model(F=0), y))
    if count == 1:
        assert np.isnan(found.pooled.mean_pvalue) and "too few" in found.summary()
    else:
        close(found.pooled.mean_pvalue[0], stats.ttest_1samp(y[:count], 0).pvalue, 1e-6)
    assert "biased" not in found.summary()


@pytest.mark.full
def test_memory_is_bounded_by_the_result():
    innovations = jax.ShapeDtypeStruct((40_960, 200, 2), float)
    given = innovations, np.ones((200, 2, 2)), None, None, np.ones(40_960, bool)
    memory = _diagnose.lower(*given, 10).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1.5 * memory.output_size_in_bytes
