"""Gates, against a loop that conditions densely on the steps accepted so far."""

import jax
import numpy as np
import pytest
from scipy import stats

import kfjax as kf
from tests.oracle import (
    Joint,
    close,
    matches,
    random_problem,
    slope,
    unit_model,
)
from tests.tiers import quick

STEPS = 8


def spoiled(seed=0, **options):
    problem = random_problem(seed, STEPS, **options)
    y = np.array(kf.simulate(seed, problem.model, u=problem.u)[1])
    y[np.isnan(problem.y)] = np.nan
    y[[2, 5]] += 60
    return problem.model, y, problem.u


def by_hand(model, y, u, gate):
    """The equivalent ordinary problem, the weights, and the log-likelihood."""
    y, weights, total = y.copy(), np.ones(STEPS), 0

    def weighted():
        w = np.where(weights > 0, weights, 1)[:, None, None]
        C = None if model.C is None else kf.PerStep(model.C.value / w**0.5)
        return model.replace(R=kf.PerStep(model.R.value / w), C=C)

    for t in range(STEPS):
        joint, seen = Joint(weighted(), STEPS, u), ~np.isnan(y[t])
        mean, cov = joint.causes_given(y, t - 1)
        rows, k = joint.y[t][seen], seen.sum()
        error, S = (y[t] - joint.y_mean[t])[seen] - rows @ mean, rows @ cov @ rows.T
        nis = error @ np.linalg.solve(S, error)
        if k and isinstance(gate, kf.StudentT):
            weights[t] = (gate.df + k) / (gate.df + nis)
            total += stats.multivariate_t(shape=S, df=gate.df).logpdf(error)
        elif k:
            if nis > (c := stats.chi2.ppf(gate, k)):
                weights[t], y[t], nis = 0, np.nan, c + (k + 1) * np.log(nis / c)
            total -= (np.linalg.slogdet(2 * np.pi * S)[1] + nis) / 2
    return Joint(weighted(), STEPS, u), y, weights, total


GATES = [0.999, kf.StudentT(4)]
FORMS = [(True, "joseph"), (False, "joseph"), (True, "sqrt")]


@pytest.mark.parametrize("gate", quick(GATES, 0.999), ids=str)
@pytest.mark.parametrize(("correlated", "form"), quick(FORMS, FORMS[0], exhaustive=FORMS[2:]))
def test_filter_smoother_and_likelihood(gate, correlated, form):
    model, y, u = spoiled(correlated=correlated)
    joint, kept, weights, total = by_hand(model, y, u, gate)
    assert weights[[2, 5]].max() < 0.2
    for verb, expected in ((kf.filter, joint.filtered), (kf.smooth, joint.smoothed)):
        found = verb(model, y, u=u, gate=gate, form=form)
        matches(found, expected(kept))
        close(found.weights, weights)
        close(found.log_likelihood, total)
        np.testing.assert_array_equal(found.rejected, weights == 0)
    close(kf.log_likelihood(model, y, u=u, gate=gate, form=form), total)


@pytest.mark.parametrize("gate", quick(GATES), ids=str)
def test_a_live_loop(gate):
    model, y, u = spoiled()
    joint, kept, weights, _ = by_hand(model, y, u, gate)
    belief, (means, covs) = None, joint.filtered(kept)
    for t in range(STEPS):
        belief = kf.update(model, belief, y[t], u=u[t], step=t, gate=gate)
        matches(belief, (means[t], covs[t]))
        close(belief.weight, weights[t])
        belief = kf.predict(model, belief, y=y[t], u=u[t], step=t)


@pytest.mark.full
@pytest.mark.parametrize("gate", GATES, ids=str)
def test_gradient(gate):
    model, y, u = spoiled()

    def scaled(s):
        return model.replace(
            F=kf.PerStep((1 + s) * model.F.value), Q=kf.PerStep((1 + s) * model.Q.value)
        )

    found = jax.grad(lambda s: kf.log_likelihood(scaled(s), y, u=u, gate=gate))(0.0)
    close(found, slope(lambda s: by_hand(scaled(s), y, u, gate)[3]))


@pytest.mark.parametrize("gate", quick(GATES, 0.999), ids=str)
def test_a_diffuse_start_rejects_nothing_until_it_is_determined(gate):
    y = 1e4 + 50 * np.arange(12.0) + np.random.default_rng(0).normal(size=12) / 2
    y[6] += 30
    model = kf.models.local_trend(Q=0.01)
    found = kf.filter(model, y, gate=gate)
    start = kf.filter(model, y[:2])
    later = kf.filter(model, y[2:], prior=start.next, gate=gate)
    assert np.flatnonzero(found.weights < 0.1).tolist() == [6]
    close(found.weights, np.append([1, 1], later.weights))
    close(found.mean[2:], later.mean)
    close(found.log_likelihood, start.log_likelihood + later.log_likelihood)


@pytest.mark.full
def test_each_run_of_a_nonlinear_model_has_its_own_gaps():
    model = kf.models.pendulum()
    y = np.array(kf.simulate(0, model, 10, runs=3)[1])
    y[[0, 2], [3, 7]] += 5
    found = kf.filter(model, y, gate=0.99999)
    assert np.argwhere(found.rejected).tolist() == [[0, 3], [2, 7]]
    masked = kf.filter(model, y, mask=~found.rejected[..., None])
    matches(found, (masked.mean, masked.cov))
    close(kf.diagnose(found).pooled.nis, kf.diagnose(masked).pooled.nis)


def cluttered(runs=None):
    y = np.array(kf.simulate(0, kf.models.motion(), 200, runs=runs)[1])
    y[..., 10::20, :] += 20
    return y


def test_rejecting_everything_loses():
    y = cluttered()
    scaled = (kf.models.motion(Q=s, R=s / 10, P0=s) for s in (1.0, 1e-4, 1e-8, 1e-16))
    totals = [float(kf.log_likelihood(model, y, gate=0.999)) for model in scaled]
    assert totals == sorted(totals, reverse=True)


@pytest.mark.parametrize("per_run", quick([False, True], exhaustive=[True]))
def test_a_fit_from_a_start_that_rejects_nearly_everything(per_run, tmp_path):
    y, start = cluttered(3), kf.models.motion(Q=1e-4, R=1e-5)
    fit = kf.fit(start, y, gate=0.9999, per_run=per_run)
    assert np.all(fit.converged)
    assert fit.rejected[:, 10::20].all() and fit.rejected.sum() <= 31
    for name, truth in (("Q", 1), ("R", 0.1)):
        assert np.all(abs(fit.params[name] - truth) < 4 * fit.stderr[name])
    close(fit.log_likelihood.sum(), kf.log_likelihood(fit.model, y, gate=0.9999).sum())
    kf.save(tmp_path / "fit.npz", fit)
    np.testing.assert_array_equal(kf.load(tmp_path / "fit.npz").rejected, fit.rejected)


@pytest.mark.parametrize("gate", [9.21, 0, True, "huber"])
def test_a_gate_is_a_probability(gate):
    with pytest.raises(ValueError, match="gate is"):
        kf.filter(unit_model(), [1.0], gate=gate)


@pytest.mark.versions
def test_innovate_scores_one_track_against_many_detections():
    model, _, u = spoiled()
    joint, y = Joint(model, STEPS, u), np.random.default_rng(0).normal(size=(4, 2))
    y[3, 0] = np.nan
    found = kf.innovate(model, kf.Gaussian(model.m0, model.P0), y, u=u[0], step=0)
    S, errors = joint.y[0] @ joint.cov @ joint.y[0].T, y - joint.y_mean[0]
    close(found.innovation, np.nan_to_num(errors))
    close(found.cov[0], S)
    close(
        found.nis, [*(e @ np.linalg.solve(S, e) for e in errors[:3]), errors[3, 1] ** 2 / S[1, 1]]
    )
    close(found.log_likelihood, [Joint(model, 1, u).log_likelihood(row[None]) for row in y])


@pytest.mark.parametrize("gate", quick(GATES, exhaustive=GATES[1:]), ids=str)
def test_the_other_estimators_take_the_same_weights(gate):
    model, y, u = spoiled()
    (joint, kept, weights, _), window = by_hand(model, y, u, gate), None
    late = joint.estimates(kept, [(t, t + 2) for t in range(STEPS)])
    matches(kf.fixed_lag(model, y, 2, u=u, gate=gate), late)
    matches(kf.explain(model, y, u=u, gate=gate), joint.smoothed(kept))
    matches(kf.forecast(model, y[:6], 2, u=u, gate=gate), joint.estimates(kept, [(6, 5), (7, 5)]))
    for t in range(6):
        window = kf.slide(model, window, y[t], u=u[t], step=t, lag=2, gate=gate)
    matches(window.oldest, (late[0][3], late[1][3]))
    close(window.weights, weights[3:6])


@pytest.mark.full
def test_nothing_this_frame():
    model = kf.models.constant_velocity(2)
    for score in (kf.innovate, jax.jit(kf.innovate)):
        found = score(model, None, np.zeros((0, 2)))
        assert (found.innovation.shape, found.nis.shape, found.ok.shape) == ((0, 2), (0,), (0,))
        close(found.cov, 2 * np.eye(2))
    assert kf.innovate(model, None, []).log_likelihood.shape == (0,)


@pytest.mark.full
def test_a_soft_gate_says_that_it_cannot_resist_without_sensor_noise():
    model, y, gate = kf.models.arma([0.7]), np.array([0.5, 0.2, -0.3, 0.4, 50]), kf.StudentT(4)
    with pytest.raises(ValueError, match=r"R is singular.*hard gate"):
        kf.filter(model, y, gate=gate)
    with pytest.raises(ValueError, match="R is singular"):
        kf.update(model, kf.Gaussian(0.0, 1.0), 50.0, gate=gate)
    assert not jax.jit(lambda model: kf.filter(model, y, gate=gate).ok)(model)
    close(kf.filter(model, y, gate=0.999).mean[-1], [0.28])
