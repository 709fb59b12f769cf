"""`converged` on problems that are hard to judge along the axes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import kfjax as kf
from tests.oracle import close, unit_model
from tests.tiers import quick

K = np.arange(40.0)
WIGGLE = (-1) ** K
REGRESSION = kf.Model(F=0, H=0, Q=1, R=1, P0=1, D=[0, 0])


def least_squares(u, y):
    """The coefficients, their standard errors and the log-likelihood, from centred data."""
    z = u[:, 1] - u[:, 1].mean()
    slope = z @ y / (z @ z)
    variance = np.var(y - slope * z)
    errors = np.sqrt(variance * np.array([1 / len(z) + u[:, 1].mean() ** 2 / (z @ z), 1 / (z @ z)]))
    total = -len(z) / 2 * (np.log(2 * np.pi * variance) + 1)
    return np.array([y.mean() - slope * u[:, 1].mean(), slope]), errors, total


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("origin", [0, 2005, 1.7e9])
def test_a_narrow_valley_is_followed_to_its_end(origin, unit):
    u, y = np.stack([K**0, unit * (origin + K)], 1), 3 + 0.5 * K + WIGGLE
    fit, (coefficients, errors, total) = kf.fit(REGRESSION, y, ("D", "R"), u=u), least_squares(u, y)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(total, abs=1e-4)
    assert total == pytest.approx(-56.72, abs=0.005)
    np.testing.assert_allclose((fit.model.D[0] - coefficients) / errors, 0, atol=0.01)
    np.testing.assert_allclose(fit.stderr["D"][0], errors, rtol=1e-3)


def assert_owned_up_to(fit, total):
    """A fit that gave up says why, claims no errors, and has a better model with its `total`."""
    assert "stalled" in fit.reason and fit.reason in fit.summary()
    assert all(np.isnan(errors).all() for errors in fit.stderr.values())
    assert fit.log_likelihood > fit.history[0]
    assert fit.log_likelihood == pytest.approx(float(total), rel=1e-3)


@pytest.mark.filterwarnings("ignore:u has digits")
@pytest.mark.parametrize("origin", [2005, 1e5, 1e7, 1.7e9])
def test_in_float32_a_valley_is_followed_or_owned_up_to(origin):
    u, y = np.stack([K**0, origin + K], 1), 3 + 0.5 * K + WIGGLE
    with jax.enable_x64(False):
        fit = kf.fit(REGRESSION, y, ("D", "R"), u=u)
    assert fit.converged or origin > 2005
    if fit.converged:
        assert abs(fit.log_likelihood + 56.72) < 0.1
    else:
        residuals = y - u @ np.asarray(fit.model.D[0], float)
        assert_owned_up_to(
            fit, scipy.stats.norm(0, fit.model.R.item() ** 0.5).logpdf(residuals).sum()
        )


def test_regressors_that_repeat_each_other_are_unidentified_and_stay_small():
    u, y = np.stack([K / 3, K / 7], 1), 0.5 * K + WIGGLE
    fit = kf.fit(REGRESSION, y, ("D", "R"), u=u)
    assert fit.converged
    close(u @ fit.model.D[0], K * (K @ y) / (K @ K), 1e-5)
    assert np.abs(fit.model.D).max() < 10
    assert (fit.flags["D"] == "unidentified").all()
    assert np.isfinite(fit.stderr["R"])


@pytest.mark.full
@pytest.mark.parametrize("prior", [1e3, 1.0])
def test_several_curved_ridges_do_not_hide_the_maximum(prior):
    """Only the prior tells the noise of a position from its covariance with the velocity's."""
    truth = kf.Model(F=np.eye(4) + 0.1 * np.eye(4, k=2), H=np.eye(2, 4), Q=0.1, R=0.5, P0=1.0)
    y = kf.simulate(0, truth, 50, runs=3000)[1]
    near, far = (kf.fit(truth.replace(Q=Q, R=R, P0=prior), y) for Q, R in ((0.1, 0.5), (1.0, 0.05)))
    assert near.converged and far.converged
    assert far.log_likelihood == pytest.approx(float(near.log_likelihood), abs=1e-3)
    assert (np.abs(far.model.R - truth.R) < 4 * far.stderr["R"]).all()


def test_a_users_optimizer_is_judged_in_all_directions():
    z = 30 + (-1) ** (K // 2)
    u, y = np.stack([K**0, z], 1), z - 20 + WIGGLE
    fit = kf.fit(REGRESSION, y, ("D", "R"), u=u, optimizer=optax.adam(0.1))
    assert fit.log_likelihood < least_squares(u, y)[2] - 0.1
    assert not fit.converged


@pytest.mark.parametrize("factors", quick([2, 3], 2))
@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_is_left(factors, sign):
    def build(p):
        return unit_model(F=0, H=0, D=jnp.prod(p))

    fit = kf.fit_parameters(build, np.zeros(factors), sign * 2 + WIGGLE, u=K**0)
    assert fit.converged
    close(fit.model.D, [[2 * sign]], 1e-4)
    assert (fit.flags == "unidentified").all()
    assert not kf.fit_parameters(
        build, np.zeros(factors), sign * 2 + WIGGLE, u=K**0, max_steps=0
    ).converged


def test_a_saddle_that_curves_upwards_along_both_axes():
    def build(p):
        return unit_model(F=0, H=0, D=p[0] * p[1])

    fit = kf.fit_parameters(build, np.zeros(2), 2 + WIGGLE, u=K**0, penalty=lambda p: p @ p)
    assert fit.converged
    close(fit.model.D, [[2 - 2 / 40]], 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_runs_far_from_the_origin_are_compressed_about_their_centre(seed):
    with jax.enable_x64(False):
        y = kf.simulate(seed, unit_model(Q=0.09, m0=3e4), 10, runs=20_000)[1]
        fit = kf.fit(kf.models.local_level(Q=0.5, R=2.0), y)
        assert fit.converged
        assert fit.observations == y.size
        Q, R, found = fit.model.Q.item(), fit.model.R.item(), float(fit.log_likelihood)
    if seed == 0:  # Q's standard error is 2%, so other draws may lie farther from the truth
        np.testing.assert_allclose([Q, R], [0.09, 1], rtol=0.03)

    def exact(Q, R):
        """Under a flat prior only the differences count, and they are an MA(1)."""
        cov = (Q + 2 * R) * np.eye(9) - R * (np.eye(9, k=1) + np.eye(9, k=-1))
        differences = np.diff(np.asarray(y, float)[..., 0])
        densities = scipy.stats.multivariate_normal(cov=cov).logpdf(differences)
        return np.sum(densities - np.log(2 * np.pi) / 2)

    # Rounding at 3e4 is 1e-3 of a deviation, which is half a nat over 200,000 readings.
    assert abs(found - exact(Q, R)) < 2
    for nearby in ((1.01 * Q, R), (0.99 * Q, R), (Q, 1.002 * R), (Q, 0.998 * R)):
        assert exact(*nearby) < exact(Q, R)


def test_runs_of_one_reading_are_compressed_only_once():
    y = 5 + np.random.default_rng(0).normal(size=(50, 1, 1))
    fit = kf.fit(unit_model(H=0, d=0.0), y, ("d", "R"))
    close(fit.model.R.item(), y.var(), 2e-5)  # a fit stops within 1e-9 nats, or 1e-5 of R
    close(fit.stderr["d"].item(), y.std() / 50**0.5, 2e-5)


@pytest.mark.full
def test_em_weighs_compressed_runs():
    model = unit_model(F=0.9, m0=300.0)
    y = np.asarray(kf.simulate(0, model, 5, runs=500)[1], np.float32)
    start, learn = model.replace(F=0.89, Q=2.0), ("F", "Q", "R")
    uncompressed = start.replace(m0=kf.PerRun(np.full((500, 1), 300.0)))
    expected = kf.fit_em(uncompressed, y.astype(float), learn, max_steps=3)
    found = kf.fit_em(start, y, learn, max_steps=3)
    assert found.log_likelihood.dtype == np.float32
    for name in learn:
        np.testing.assert_allclose(found.params[name], expected.params[name], rtol=1e-4)


def test_data_lost_in_rounding_never_converge():
    y = (6.4e6 + 0.1 * np.random.default_rng(0).normal(size=100)).astype(np.float32)
    fit = kf.fit(kf.models.local_level(), y)
    assert not fit.converged and "rounding" in fit.reason


@pytest.mark.full
def test_standard_errors_are_those_of_the_fit_whatever_changes_later():
    y, scale = 2 + WIGGLE, [1.0]

    def build(p):
        return unit_model(F=0, H=0, d=scale[0] * p)

    first = kf.fit_parameters(build, 0.0, y)
    scale[0] = 4.0
    second = kf.fit_parameters(build, 0.0, y)
    own = kf.fit(unit_model(F=0, H=0, d=2), y, "R")
    y *= 10
    close([first.params, second.params], [2, 0.5], 1e-6)
    close([first.stderr, second.stderr], np.array([1, 0.25]) / 40**0.5, 1e-6)
    close(own.stderr["R"], [[(2 / 40) ** 0.5]], 1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.contrib.sophia(0.05, weight_decay=0),
        optax.lbfgs(),
        optax.chain(optax.clip(9), optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01))),
        optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["lookahead", "sophia", "lbfgs", "sam", "opaque sam"],
)
@pytest.mark.full
def test_optimizers_with_needs_of_their_own(optimizer):
    fit = kf.fit(unit_model(F=0, H=0, d=0), 2 + WIGGLE, "d", optimizer=optimizer)
    assert fit.converged
    close(fit.model.d, [2], 0.01)


@pytest.mark.full
@pytest.mark.parametrize("offset", [3e3, 3e4, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_a_loss_that_jitters_is_climbed_or_owned_up_to(offset, seed):
    rng = np.random.default_rng(seed)
    y = (offset + rng.normal(size=2000).cumsum() / 3 + rng.normal(size=2000)).astype(np.float32)
    start = kf.models.local_level(Q=0.5, R=2.0)
    rough, exact = kf.fit(start, y), kf.fit(start, y.astype(float))
    assert rough.converged or offset > 3e4
    assert exact.converged
    for name in "QR":
        assert abs(rough.params[name] - exact.params[name]) < 0.5 * exact.stderr[name]
    if not rough.converged:
        assert_owned_up_to(rough, kf.log_likelihood(rough.model, y.astype(float)))


def test_a_variance_that_is_best_at_zero_is_not_dragged_on_to_underflow():
    rng, F = np.random.default_rng(0), np.kron(np.eye(2), [[1, 1], [0, 1]])
    model = kf.Model(F=F, H=np.eye(4)[::2], Q=np.eye(4), R=np.eye(2), diffuse=True)
    y = rng.normal(size=(64, 80, 2)).cumsum(1) + 0.3 * rng.normal(size=(64, 80, 2))
    fit = kf.fit(model, y, {"Q": "diagonal", "R": "diagonal"}, per_run=True)
    assert fit.converged.all() and 1e-50 < np.diagonal(fit.params["Q"], 0, 1, 2).min() < 1e-12


@pytest.mark.cpu
def test_variances_alone_are_probed_only_to_certify_their_maximum(spy):
    phases = spy("kfjax.learning.lbfgs.step", lambda state, *_: int(state.phase))
    assert kf.fit(kf.models.local_level(), kf.datasets.nile().volume).converged
    assert [phase for phase, _ in itertools.groupby(phases)] == [0, 2, 1]  # scale, lines, probes
