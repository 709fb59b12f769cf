"""A prior or a step that the user did not give must not shape an answer."""

import jax
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import close, unit_model
from tests.panels import sampled

cv = kf.models.constant_velocity
RNG = np.random.default_rng(0)
TIMES = RNG.uniform(1, 5, 60).cumsum()
FAR = 3000 + 1.5 * TIMES + RNG.normal(0, 3, 60)


def track(times=TIMES, y=FAR):
    return kf.from_frame(pd.DataFrame({"t": times, "y": y}), time="t", y="y")


def test_on_a_table_a_ready_model_starts_diffuse():
    want = kf.smooth(sampled(cv(dt=None, diffuse=True), TIMES), FAR).mean
    for model in (cv(), cv(dt=None), cv(dt=None, P0=None)):
        close(kf.smooth(model, track()).mean, want)
    close(jax.jit(lambda model: kf.smooth(model, track()).mean)(cv()), want)
    close(kf.smooth(cv(), pd.Series(FAR, TIMES)).mean, want)
    for given in (cv(P0=1.0), cv(diffuse=False), cv().replace(m0=0.0)):
        close(kf.filter(given, track()).mean[0], [FAR[0] / 2, 0])


@pytest.mark.full
def test_a_fit_finds_the_noise_and_its_model_still_simulates():
    fit = kf.fit(cv(dt=None), track())
    assert fit.converged
    assert abs(fit.model.R.item() ** 0.5 - 3) < 0.6
    fixed = kf.discretize(fit.model, 1.0)
    close(kf.simulate(0, fixed, 3)[0], kf.simulate(0, fixed.replace(diffuse=False), 3)[0])


@pytest.mark.parametrize(
    "times", [10.0 * np.arange(9), pd.date_range("2024", periods=9, freq="10s")]
)
def test_the_step_comes_from_the_data(times):
    y = 20.0 * np.arange(9)
    for data in (track(times, y), pd.Series(y, times)):
        close(kf.filter(cv(), data).mean[-1], [160, 2])
    close(kf.filter(cv(dt=1), track(times, y)).mean[-1], [160, 20])
    with pytest.raises(ValueError, match="given no dt, and y's steps are 10 apart"):
        kf.filter(kf.models.combine(cv(), kf.models.seasonal(3)), track(times, y))


@pytest.mark.full
def test_arrays_that_agree_keep_the_default_prior():
    for model in (cv(2), kf.models.motion(Q=100.0), kf.models.constant_acceleration()):
        y = kf.simulate(0, model, 12, runs=2000)[1]
        close(kf.log_likelihood(model, y), kf.log_likelihood(model.replace(P0=1.0), y))


@pytest.mark.parametrize(
    "y",
    [
        FAR[:12],
        250.0 * np.arange(12),
        np.r_[[np.nan] * 9, 1e5 + FAR[:3]],
        [FAR[:12] - 3000, FAR[:12]],
    ],
    ids=["offset", "speed", "late start", "one of two runs"],
)
def test_arrays_that_contradict_it_start_diffuse(y):
    close(kf.smooth(cv(), y).mean, kf.smooth(cv(diffuse=True), y).mean)


@pytest.mark.full
def test_other_verbs_and_sums_do_so_too():
    y, flat = FAR[:12], cv(diffuse=True)
    close(kf.forecast(cv(), y, 2).mean, kf.forecast(flat, y, 2).mean)
    close(kf.update(cv(), None, y[0]).mean[0], y[0])
    close(kf.filter(kf.models.static([1.0]), y).mean[-1], [y.mean()])
    summed = (kf.models.combine(a, kf.models.arma([0.5])) for a in (cv(), flat))
    close(*(kf.log_likelihood(model, y) for model in summed))


def test_what_cannot_start_diffuse_is_refused_or_flagged():
    with pytest.raises(ValueError, match=r"default prior.*Give the model an m0 and a P0"):
        kf.particle_filter(0, cv(), track())
    y = np.stack([FAR[:12] - 3000, FAR[:12]])[..., None]
    ok, total = jax.jit(lambda y: (kf.filter(cv(), y).ok, kf.log_likelihood(cv(), y)))(y)
    assert ok.tolist() == np.isfinite(total).tolist() == [True, False]


def test_modes_start_wide_about_the_first_reading():
    modes = [cv(dt=None, Q=Q, R=9.0) for Q in (1e-3, 1e-3)]
    found, want = kf.imm(modes, track()), kf.filter(modes[0], track())
    assert found.ok
    assert np.abs((found.mean - want.mean) / want.std)[2:].max() < 0.05


@pytest.mark.full
def test_a_study_keeps_the_prior_of_its_estimator():
    truth = cv(m0=[3000, 0])
    a, b = (
        kf.monte_carlo(0, truth, runs=8, steps=4, estimator=lambda y, m=model: kf.filter(m, y))
        for model in (cv(), cv(P0=1.0))
    )
    close(a.mse, b.mse)
    assert not a.failed


def test_a_stationary_start_has_the_stationary_mean():
    plain = unit_model(F=0.5, P0="stationary")
    close(plain.replace(b=10.0).m0, [20])
    close(unit_model(F=0.5, b=10, P0="stationary").replace(F=0.75).m0, [40])
    close(jax.jit(lambda b: plain.replace(b=b).m0)(10.0), [20])
    close(plain.replace(m0=3.0).replace(b=10.0).m0, [3])


@pytest.mark.full
@pytest.mark.parametrize("y", [[np.nan, 530.0, 560, 590], [0.0, 250, 500, 750]])
def test_a_live_loop_and_short_pieces_judge_the_default_as_readings_come(y):
    model, belief, prior = cv(), None, None
    for reading in y:
        now = kf.update(model, belief, reading)
        belief, prior = (
            kf.predict(model, now),
            (piece := kf.filter(model, [reading], prior=prior)).next,
        )
    for found in (now.mean, piece.mean[0]):
        close(found, kf.filter(cv(diffuse=True), y).mean[-1])


@pytest.mark.full
def test_a_fit_of_modes_is_checked_from_the_start_that_it_used():
    random = np.random.default_rng(0)
    path = np.cumsum(np.cumsum(0.3 * random.normal(size=60))) + random.normal(size=60)
    with jax.enable_x64(False):
        model = kf.Switching([cv(Q=0.05), cv(Q=2.0)], [[0.9, 0.1], [0.1, 0.9]])
        near, far = (kf.fit(model, np.float32(path + a), learn="transition") for a in (3e3, 3e4))
    assert near.converged
    assert far.converged
    np.testing.assert_allclose(far.model.transition, near.model.transition, atol=2e-3)
