"""Float64 data that float32 would damage, with JAX's default settings."""

import jax
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import close, unit_model

NORTH = 5_712_345.678
NOISE = np.random.default_rng(0).normal(0, 0.05, 40)
Y = NORTH + NOISE


@pytest.fixture(autouse=True)
def default_settings():
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value


def about_zero(verb, *arguments):
    with jax.enable_x64(True):
        return jax.device_get(verb(unit_model(Q=1e-4, R=0.0025), NOISE, *arguments))


def far_away():
    return unit_model(Q=1e-4, R=0.0025, m0=NORTH)


@pytest.mark.cpu
@pytest.mark.parametrize(
    "form", [np.array, list, pd.Series, lambda y: kf.from_frame(pd.DataFrame({"y": y}), y="y")]
)
def test_estimates_keep_their_digits(form):
    found, want = kf.smooth(far_away(), form(Y)), about_zero(kf.smooth)
    assert found.ok
    for estimate in (found, found.project([1.0])):
        close(estimate.mean + estimate.std - NORTH, want.mean + want.std, 1e-7)


@pytest.mark.cpu
def test_pieces_and_live_steps_keep_them_too():
    model, want = far_away(), about_zero(kf.filter).mean
    state = kf.filter(model, Y[:20]).next
    close(kf.filter(model, Y[20:], prior=state).mean - NORTH, want[20:], 1e-7)
    for start, first in ((state, 20), (None, 0), (kf.Gaussian([NORTH], 1.0), 0)):
        second = kf.update(
            model, kf.predict(model, kf.update(model, start, Y[first])), Y[first + 1]
        )
        close(second.mean, NORTH + want[first + 1], 1e-15)


@pytest.mark.cpu
def test_a_fit_judges_the_noise_by_the_data():
    degrees = 42.76 + 1e-4 * (NOISE + 0.3 * NOISE[::-1].cumsum())
    fit = kf.fit(kf.models.local_level(), degrees)
    with jax.enable_x64(True):
        want = kf.fit(kf.models.local_level(), 1e4 * (degrees - 42.76)).model.R
    assert fit.converged
    close(1e8 * fit.model.R, want, 1e-3)


@pytest.mark.cpu
def test_unix_times_as_inputs():
    u = 1.7e9 + np.arange(40.0)
    found = kf.filter(unit_model(Q=1e-4, R=0.0025, D=1, d=-1.7e9), NOISE + np.arange(40), u=u)
    close(found.mean, about_zero(kf.filter).mean, 1e-5)


def test_ordinary_data_stay_in_float32():
    assert kf.filter(unit_model(), 100 + NOISE * 20).mean.dtype == np.float32


def test_under_jit_they_are_refused():
    with pytest.raises(ValueError, match=r"y has digits that matter.*jax_enable_x64"):
        jax.jit(lambda R: kf.log_likelihood(kf.models.local_level(R=R), Y))(0.0025)


@pytest.mark.cpu
def test_forecasts_of_uneven_runs_and_windows():
    model, want = far_away(), NORTH + about_zero(kf.filter).mean
    close(kf.forecast(model, [Y, Y[:9]], 1).mean[:, 0], want[[39, 8]], 1e-15)
    close(kf.slide(model, None, Y[0], lag=0).oldest.mean, want[0], 1e-15)


@pytest.mark.cpu
def test_a_regressor_with_a_large_offset():
    X = 7.3 * np.arange(40)
    model = kf.models.combine(kf.models.local_level(Q=0.0), kf.models.regression(1.7e9 + X))
    close(kf.smooth(model, NOISE + 0.3 * X).mean[-1, 1], np.polyfit(X, NOISE + 0.3 * X, 1)[0], 1e-6)
