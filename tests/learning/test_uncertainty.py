import jax
import numpy as np
import pytest
import statsmodels.api as sm

import kfjax as kf
from tests.oracle import close

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


def assert_agrees(fit, peer, ours):
    """`ours` lists a pytree like the parameters in statsmodels' order."""
    theirs = peer.fit(method="nm", maxiter=5000, xtol=1e-9, ftol=1e-13, disp=False)
    theirs = peer.smooth(theirs.params, cov_type="approx")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    # Both optimisers stop within about 1e-4 standard errors of the maximum.
    np.testing.assert_allclose((ours(fit.params) - theirs.params) / theirs.bse, 0, atol=1e-3)
    np.testing.assert_allclose(ours(fit.stderr), theirs.bse, rtol=2e-3)
    close([fit.aic, fit.bic], [theirs.aic, theirs.bic], 1e-8)


@pytest.mark.versions
def test_nile():
    y = kf.datasets.nile().volume
    fit = kf.fit(kf.models.local_level(), y)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    assert_agrees(fit, peer, lambda p: np.ravel([p["R"], p["Q"]]))
    np.testing.assert_allclose(np.ravel([*fit.stderr.values()]), [1280.4, 3145.5], atol=0.1)
    for word in ("converged", "1469.1", "95% from", "log-likelihood -633.4646", "AIC", "BIC"):
        assert word in fit.summary()
    assert fit.to_frame().index.tolist() == ["Q", "R"]
    assert repr(fit).startswith("Fit(converged=True, log_likelihood=-633.465")


@pytest.mark.full
def test_sunspots_as_an_arma():
    y = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    start = {"ar": np.zeros(2), "ma": np.zeros(1), "noise": kf.Positive(1.0)}
    y = y - y.mean()
    fit = kf.fit_parameters(lambda p: kf.models.arma(p["ar"], p["ma"], Q=p["noise"]), start, y)
    peer = sm.tsa.SARIMAX(y, order=(2, 0, 1), tolerance=0)
    assert_agrees(fit, peer, lambda p: np.hstack([p["ar"], p["ma"], p["noise"]]))


@pytest.mark.full
def test_inflation_with_gaps_as_a_level():
    y = sm.datasets.macrodata.load_pandas().data["infl"].to_numpy()[1:101].copy()
    y[[0, 30, 31, 32]] = np.nan
    fit = kf.fit(kf.models.local_level(), y)
    theirs = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth(
        np.ravel([fit.model.R, fit.model.Q]), cov_type="approx"
    )
    close(fit.log_likelihood, theirs.llf)
    np.testing.assert_allclose(theirs.model.score(theirs.params) * theirs.bse, 0, atol=1e-3)
    np.testing.assert_allclose(np.ravel([fit.stderr["R"], fit.stderr["Q"]]), theirs.bse, rtol=1e-3)


@pytest.mark.full
def test_intervals_cover_the_truth_95_percent_of_the_time():
    truth = kf.models.local_level(Q=1.0, R=1.0, P0=1.0)
    y = kf.simulate(0, truth, 400, runs=1000)[1]
    fit = kf.fit(truth.replace(Q=10.0, R=0.1), y, per_run=True)
    assert fit.converged.all()
    for name in "QR":
        covered = np.abs(fit.params[name] - 1) < 1.96 * fit.stderr[name]
        assert covered.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 1000))


def test_the_interval_of_a_variance_stays_positive(tmp_path):
    fit = kf.fit(kf.models.local_level(), kf.datasets.nile().volume)
    Q, error = fit.params["Q"].item(), fit.stderr["Q"].item()
    assert 2 * error > Q
    kf.save(tmp_path / "fit.npz", fit)
    for each in (fit, kf.load(tmp_path / "fit.npz")):
        ends = [end["Q"].item() for end in each.interval]
        close(ends, Q * np.exp(np.array([-1, 1]) * 1.959963984540054 * error / Q))
        assert f"{ends[0]:.6g}" in each.summary()


def two_states():
    H = [[1.0, 0.5], [-0.3, 1.0]]
    return kf.Model(F=[[0.7, 0.4], [-0.4, 0.6]], H=H, Q=1, R=0.5, P0=1)


@pytest.mark.full
@pytest.mark.parametrize(
    ("learn", "parameters", "identified"),
    [
        ({"Q": "diagonal", "R": "diagonal"}, 4, 4),
        ({"G": "full", "Q": "full"}, 7, 3),  # only G Q Gᵀ shows
        (("F", "H", "Q", "P0", "R"), 17, 13),  # less a change of basis
    ],
)
def test_aic_and_bic_count_what_is_identified(learn, parameters, identified, tmp_path):
    model = two_states()
    fit = kf.fit(model, kf.simulate(0, model, 12, runs=2000)[1], learn)
    assert fit.converged and (fit.parameter_count, fit.identified) == (parameters, identified)
    kf.save(tmp_path / "fit.npz", fit)
    for each in (fit, kf.load(tmp_path / "fit.npz")):
        close(each.aic + 2 * fit.log_likelihood, 2 * identified)
        close(each.bic + 2 * fit.log_likelihood, identified * np.log(48000))
    assert (f"{identified} of {parameters}" in fit.summary()) == (identified < parameters)


def test_each_run_counts_its_own_parameters():
    y = np.array(kf.simulate(0, model := two_states(), 300, runs=2)[1])
    y[1, :, 1] = np.nan
    fit = kf.fit(model, y, {"R": "diagonal"}, per_run=True)
    assert fit.identified.tolist() == [2, 1]
    close(fit.aic + 2 * fit.log_likelihood, [4, 2])


@pytest.mark.full
def test_aic_inside_jit_is_refused_and_right_outside():
    y = kf.datasets.nile().volume
    with pytest.raises(ValueError, match="read them outside"):
        jax.jit(lambda y: kf.fit(kf.models.local_level(), y).aic)(y)
    close(
        jax.jit(lambda y: kf.fit(kf.models.local_level(), y))(y).aic,
        kf.fit(kf.models.local_level(), y).aic,
    )


@pytest.mark.full
def test_a_variance_at_zero_is_on_a_boundary_though_the_loss_curves_down_from_there():
    rng = np.random.default_rng(1)
    level, season = 20 + rng.normal(0.05, 0.5, 120).cumsum(), np.resize(rng.normal(0, 3, 12), 120)
    y = 0.2 * level + season + rng.normal(size=120)
    model = kf.models.combine(kf.models.local_trend(), kf.models.seasonal(12))
    fit = kf.fit(model, y, {"Q": "diagonal", "R": "full"})

    def loss(slope):
        return -kf.log_likelihood(fit.model.replace(Q=fit.model.Q.at[1, 1].set(slope)), y)

    assert loss(0) < (loss(0) + loss(2e-6)) / 2 < loss(1e-6)
    assert "boundary" in str(fit.summary()) and "unidentified" not in str(fit.summary())
    assert fit.identified == 4
