"""Several starts, on a likelihood with many maxima."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import kfjax as kf
from tests.oracle import close, unit_model
from tests.tiers import quick

TIMES = np.arange(14.0)
NOISE = 0.3 * np.random.default_rng(0).normal(size=(2, 14))
Y = (np.cos(np.array([[2.3], [1.2]]) * TIMES[None]) + NOISE)[..., None]
START = {"frequency": kf.Between(0.3, 0, np.pi), "R": kf.Positive(1.0)}


def wave(p):
    return kf.Model(F=0, H=0, Q=1, P0=1, R=p["R"], d=kf.PerStep(jnp.cos(p["frequency"] * TIMES)))


def by_grid(y):
    """The frequency of least squares, and its log-likelihood."""

    def variance(frequency):
        return ((y[:, 0] - np.cos(frequency * TIMES)) ** 2).mean()

    near = min(np.linspace(0, np.pi, 500), key=variance)
    best = optimize.minimize_scalar(variance, (near - 0.01, near, near + 0.01), tol=1e-12)
    return best.x, -7 * (np.log(2 * np.pi * best.fun) + 1)


def plainly(y):
    return kf.fit_parameters(wave, START, y, starts=16)


def by_scan(y):
    with kf.kernels("scan"):
        return plainly(y)


def by_adam(y):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 150))
    return kf.fit_parameters(wave, START, y, starts=16, optimizer=optimizer, max_steps=150)


WAYS = {"plainly": plainly, "jit": jax.jit(plainly), "scan": by_scan, "adam": by_adam}
WAYS["float32"] = lambda y: plainly(y.astype(np.float32))


@pytest.mark.parametrize("way", quick(WAYS, "plainly", exhaustive=["scan"]))
def test_the_highest_maximum_is_found_where_one_start_misses_it(way):
    (frequency, highest), fit = by_grid(Y[0]), WAYS[way](Y[0])
    assert kf.fit_parameters(wave, START, Y[0]).log_likelihood < highest - 5
    assert fit.converged and fit.starts == 16 and 1 <= fit.agreed < 16
    shortfall = {"adam": 1e-2, "float32": 1e-4}.get(way, 1e-9)
    assert fit.log_likelihood == pytest.approx(highest, abs=shortfall)
    assert abs(fit.params["frequency"] - frequency) < 2 * shortfall**0.5 * fit.stderr["frequency"]
    assert f"{fit.agreed} of 16 starts agreed" in fit.summary()


@pytest.mark.full
@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.exhaustive)]
)
def test_each_run_keeps_its_own_best(transform):
    fit = transform(lambda y: kf.fit_parameters(wave, START, y, starts=16, per_run=True))(Y)
    close(fit.log_likelihood, [by_grid(y)[1] for y in Y])
    assert fit.converged.all() and fit.agreed.shape == (2,)


@pytest.mark.cpu
def test_all_agree_on_a_single_maximum_side_by_side_and_that_is_saved(spy, tmp_path):
    rows = spy("kfjax.learning.separate.search", lambda *a: len(a[2]))
    fit = kf.fit(unit_model(F=0, Q=0, P0=0), Y, "R", starts=5)
    close(fit.model.R, [[(Y**2).mean()]], 1e-5)
    kf.save(tmp_path / "fit.npz", fit)
    loaded = kf.load(tmp_path / "fit.npz")
    assert rows == [5] and (loaded.starts, loaded.agreed) == (5, 5)


@pytest.mark.full
def test_starts_with_no_likelihood_move_to_where_there_is_one():
    y = kf.simulate(0, kf.models.arma([0.6]), 200)[1]
    fit = kf.fit(kf.models.arma([0.9]), y, ("F", "Q"), starts=8)
    assert fit.converged and fit.agreed == 8


@pytest.mark.full
def test_starts_go_with_a_gate():
    y = np.array(kf.datasets.nile().volume, float)
    y[30] = 5000
    one, several = (kf.fit(kf.models.local_level(), y, gate=0.999, starts=k) for k in (1, 4))
    close(several.log_likelihood, one.log_likelihood)
    assert several.starts == 4 and several.agreed >= 2 and several.rejected[30]


@pytest.mark.parametrize("starts", [0, 2.5, 10**9])
def test_a_bad_count_is_named(starts):
    with pytest.raises(ValueError, match="starts is"):
        kf.fit(unit_model(), Y, starts=starts)
