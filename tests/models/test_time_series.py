"""The time-series catalogue against statsmodels, and the names of states."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kfjax as kf
from kfjax.learning.parameters import read_parameters
from tests.oracle import close, unit_model
from tests.tiers import quick

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=60).cumsum(), RNG.normal(size=(60, 2))
Y[[20, 41]] = np.nan
EXACT = {"use_exact_diffuse": True}


def likelihood(theirs, params):
    theirs.ssm.tolerance = 0
    return theirs.filter(params).llf_obs.sum()


@pytest.mark.parametrize(
    ("d", "D"), quick([(1, 1), (2, 0), (0, 1), (0, 0)], (0, 0), exhaustive=[(2, 0), (0, 1)])
)
def test_sarima(d, D):
    seasons = {"period": 4, "seasonal_ar": [0.3], "seasonal_ma": [-0.5], "seasonal_differences": D}
    model = kf.models.sarima([0.5, -0.2], [0.4], differences=d, Q=1.5, **seasons)
    theirs = SARIMAX(Y, order=(2, d, 1), seasonal_order=(1, D, 1, 4), **EXACT)
    params = [0.5, -0.2, 0.4, 0.3, -0.5, 1.5]
    close(kf.log_likelihood(model, Y), likelihood(theirs, params))
    close(kf.forecast(model, Y, 5).mean[:, 0], theirs.filter(params).forecast(5))


@pytest.mark.full
def test_a_cycle_harmonics_and_a_regression_together():
    model = kf.models.combine(
        kf.models.local_level(Q=0.5, R=1.2),
        kf.models.trigonometric_seasonal(7.3, 2, Q=0.1),
        kf.models.cycle(11.0, 0.8, Q=0.3),
        kf.models.regression(X),
    )
    parts = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    parts |= {"freq_seasonal": [{"period": 7.3, "harmonics": 2}], "mle_regression": False}
    theirs = UnobservedComponents(Y, "llevel", exog=X, **parts, **EXACT)
    start = type(theirs.ssm.initialization)(9, "diffuse")
    start.unset(None)
    for states, kind in (((0, 5), "diffuse"), ((5, 7), "stationary"), ((7, 9), "diffuse")):
        start.set(states, kind)
    theirs.ssm.initialization = start
    theirs = theirs.smooth([1.2, 0.5, 0.1, 0.3, 2 * np.pi / 11, 0.8])
    found = kf.smooth(model, Y)
    close(found.log_likelihood, theirs.llf_obs.sum())
    expected = [theirs.level.smoothed, theirs.freq_seasonal[0].smoothed, theirs.cycle.smoothed]
    expected.append((X * theirs.smoothed_state[7:].T).sum(1))
    close(kf.models.decompose(found, model).mean, np.transpose(expected))


def test_all_harmonics_span_the_same_seasons_as_dummies():
    waves = kf.models.trigonometric_seasonal(4, Q=0, R=1)
    found = kf.smooth(waves, Y[:12]).project(waves.H).mean[:, 0]
    means = Y[:12].reshape(3, 4).mean(0)
    close(found, np.tile(means - means.mean(), 3))


@pytest.mark.full
def test_dynamic_factor():
    y, loadings = RNG.normal(size=(20, 3)), RNG.normal(size=(3, 2))
    ar = np.array([[[0.5, 0.1], [0, 0.3]], [[0.1, 0], [-0.2, 0.2]]])
    params = [*loadings.ravel(), 1.0, 2.0, 3.0, *np.hstack(ar).ravel()]
    found = kf.log_likelihood(kf.models.dynamic_factor(loadings, ar, R=[1, 2, 3]), y)
    close(found, likelihood(DynamicFactor(y, k_factors=2, factor_order=2), params))


@pytest.mark.full
def test_a_constrained_arima_fit():
    y = signal.lfilter([1, 0.5], [1, -1.2, 0.5], np.random.default_rng(1).normal(size=200)).cumsum()
    start = {"ar": kf.Stationary([0, 0]), "ma": kf.Invertible([0]), "Q": kf.Positive(5)}
    fit = kf.fit_parameters(lambda p: kf.models.sarima(**p, differences=1), start, y)
    theirs = SARIMAX(y, order=(2, 1, 1), tolerance=0, **EXACT)
    ours, errors = (np.hstack([p["ar"], p["ma"], p["Q"]]) for p in (fit.params, fit.stderr))
    assert fit.converged
    close(fit.log_likelihood, likelihood(theirs, ours))
    assert likelihood(theirs, theirs.fit(disp=False).params) <= fit.log_likelihood + 1e-9
    close(errors, theirs.smooth(ours, cov_type="approx").bse, 1e-4)


@pytest.mark.full
def test_a_cycle_is_learned_within_limits():
    y = kf.simulate(0, kf.models.cycle(12.0, 0.9, R=0.5), 100, runs=30)[1]
    start = {"period": kf.Between(9.0, 4, 30), "damping": kf.Between(0.5, 0, 1)}
    fit = kf.fit_parameters(lambda p: kf.models.cycle(**p, R=0.5), start, y)
    assert fit.converged
    for name, truth in (("period", 12), ("damping", 0.9)):
        assert abs(fit.params[name] - truth) < 4 * fit.stderr[name] < truth / 10


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=3))
def test_no_step_leaves_the_stationary_or_the_invertible(theta):
    parts = read_parameters([kf.Stationary([0.5, 0.2, -0.1]), kf.Invertible([1.2, 0.5, 0.1])])
    for part, sign in zip(parts, (-1, 1), strict=True):
        close(part.value(np.zeros(3)), part.start)
        assert np.abs(np.roots([1, *sign * part.value(np.array(theta))])).max() < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.Stationary([0.6, 0.6]), "not stationary"),
        (lambda: kf.Invertible([1.0]), "not invertible"),
        (lambda: kf.Between(1.0, 0, 1), "low < start < high"),
        (lambda: kf.models.sarima(seasonal_differences=1), "period is None"),
        (lambda: kf.models.cycle(10, 1.1), "damping"),
        (lambda: kf.models.trigonometric_seasonal(7, 4), "at most 3"),
        (lambda: kf.models.motion().named("a", "a"), "different string"),
        (lambda: kf.filter(kf.models.local_level(), [1.0]).project("lvl"), "one of level"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.full
def test_names_reach_tables_summaries_plots_and_files(tmp_path):
    table = pd.DataFrame(X[:, :1], columns=["price"])
    model = kf.models.combine(kf.models.regression(table), trend=kf.models.local_trend())
    assert model.state_names == ("price", "trend", "trend.slope")
    fit = kf.fit(model, Y, {"Q": np.diag([False, True, False])})
    assert "Q[trend, trend]" in fit.summary()
    kf.save(tmp_path / "fit.npz", fit)
    found = kf.smooth(kf.load(tmp_path / "fit.npz").model.replace(R=2.0), Y)
    found = pickle.loads(pickle.dumps(found))
    close(found.to_frame()["trend.slope"], found.mean[:, 2])
    close(found.project("trend").mean, found.mean[:, 1:2])
    assert kf.plot.estimate(found, state="price").get_ylabel() == "price"


def test_names_that_nobody_chose_leave_columns_and_pytrees_alone():
    model = kf.models.local_level()
    assert model.state_names == ("level",)
    assert list(kf.filter(model, Y).to_frame()) == ["x0", "x0_std"]
    assert jax.tree.structure(model) == jax.tree.structure(unit_model(diffuse=True))


@pytest.mark.full
def test_columns_keep_their_whole_names():
    columns = ["price.usd", "price.eur", "tax.usd"]
    table = pd.DataFrame(RNG.normal(size=(60, 3)), columns=columns)
    model = kf.models.combine(kf.models.local_level(), b=kf.models.regression(table))
    assert model.state_names == ("level", *(f"b.{name}" for name in columns))
    found = kf.filter(model, Y)
    close(found.project("b").mean, found.mean[:, 1:2])
    nested = kf.models.combine(a=kf.models.combine(kf.models.local_trend(), kf.models.seasonal(3)))
    assert nested.state_names == ("a", "a.slope", "a.seasonal", "a.1")


def test_a_moving_average_starts_where_any_arma_process_does():
    ma, Q = np.array([0.4, -0.3, 0.2]), kf.PerRun([1.0, 3.0])
    expected = kf.models.arma([0.0], ma, Q=Q).P0.value
    close(kf.models.arma(ma=ma, Q=Q).P0.value, expected)
    close(jax.jit(lambda ma, Q: kf.models.arma(ma=ma, Q=Q).P0.value)(ma, Q), expected)
    close(jax.jit(lambda Q: kf.models.arma(ma=ma, Q=Q).P0.value)(Q), expected)
