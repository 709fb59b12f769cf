"""Each estimator against dense conditioning, with every field varying, C, inputs and gaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kfjax as kf
from tests.oracle import close, matches, random_problem
from tests.tiers import quick

pytestmark = pytest.mark.versions

FORMS = [{}, {"form": "sqrt"}, {"parallel": True}]
seeds = st.integers(0, 2**31)


@pytest.mark.parametrize("options", FORMS, ids=str)
@given(seed=seeds)
def test_filter(options, seed):
    problem = random_problem(seed)
    joint, y = problem.joint(), problem.y
    found = kf.filter(problem.model, y, u=problem.u, **options)
    matches(found, joint.filtered(y))
    mean, cov = joint.estimates(y, [(t, t - 1) for t in range(6)])
    close(found.predicted_mean, mean[:-1])
    close(found.predicted_cov, cov[:-1])
    matches(found.next, (mean[-1], cov[-1]))
    close(found.log_likelihood, joint.log_likelihood(y))
    close(kf.log_likelihood(problem.model, y, u=problem.u, **options), found.log_likelihood)
    H, R = problem.model.H.value, problem.model.R.value
    close(found.innovation_cov, H @ cov[:-1] @ H.mT + R)
    close(found.mean, mean[:-1] + np.einsum("tij,tj->ti", found.gain, found.innovation))


@pytest.mark.parametrize("options", FORMS, ids=str)
@given(seed=seeds)
def test_smooth(options, seed):
    problem = random_problem(seed)
    joint, y = problem.joint(), problem.y
    found = kf.smooth(problem.model, y, u=problem.u, **options)
    matches(found, joint.smoothed(y))
    close(found.cross_cov, joint.cross_cov(y))
    close(found.log_likelihood, joint.log_likelihood(y))


@given(seed=seeds)
def test_batch_mmse(seed):
    problem = random_problem(seed)
    found = kf.batch_mmse(problem.model, problem.y, u=problem.u)
    matches(found, problem.joint().smoothed(problem.y))


@pytest.mark.parametrize(
    ("lag", "form"),
    quick([(0, "joseph"), (2, "joseph"), (2, "sqrt"), (9, "joseph")], (2, "joseph")),
)
def test_fixed_lag(lag, form):
    problem = random_problem(1)
    found = kf.fixed_lag(problem.model, problem.y, lag, u=problem.u, form=form)
    matches(found, problem.joint().estimates(problem.y, [(t, t + lag) for t in range(5)]))


@pytest.mark.parametrize("lead", quick([0, 1, 3, 9], 3))
def test_fixed_lead(lead):
    problem = random_problem(2)
    found = kf.fixed_lead(problem.model, problem.y, lead, u=problem.u)
    matches(found, problem.joint().estimates(problem.y, [(t, t - lead) for t in range(5)]))


@pytest.mark.parametrize(
    ("lead", "parallel"), quick([(18, False), (39, False), (99, False), (18, True)], (18, False))
)
def test_a_long_lead(lead, parallel):
    problem = random_problem(2, 40)
    found = kf.fixed_lead(problem.model, problem.y, lead, u=problem.u, parallel=parallel)
    matches(found, problem.joint().estimates(problem.y, [(t, t - lead) for t in range(40)]))


@pytest.mark.parametrize("form", quick(["joseph", "sqrt"], "joseph"))
@pytest.mark.parametrize("step", range(5))
def test_fixed_point(step, form):
    problem = random_problem(3)
    found = kf.fixed_point(problem.model, problem.y, step, u=problem.u, form=form)
    matches(found, problem.joint().estimates(problem.y, [(step, t) for t in range(5)]))


def test_forecast():
    problem = random_problem(4, steps=6)
    joint, y = problem.joint(), problem.y[:3]
    found = kf.forecast(problem.model, y, 3, u=problem.u)
    matches(found, joint.estimates(y, [(t, 2) for t in (3, 4, 5)]))
    mean, cov = joint.causes_given(y, 2)
    matches(found.y, (joint.y_mean[3:] + joint.y[3:] @ mean, joint.y[3:] @ cov @ joint.y[3:].mT))


@given(seed=seeds)
def test_explain(seed):
    problem = random_problem(seed)
    joint, y = problem.joint(), problem.y
    found = kf.explain(problem.model, y, u=problem.u)
    causes = joint.causes_given(y, 5)[0]
    matches(found, joint.smoothed(y))
    close(found.w, joint.w @ causes)
    close(found.v, joint.v @ causes)
    close(found.latency + found.misfit, causes @ np.linalg.solve(joint.cov, causes))


def test_sample_posterior():
    problem, samples = random_problem(5), 100_000
    joint, y = problem.joint(), problem.y
    paths = np.asarray(kf.sample_posterior(0, problem.model, y, samples, u=problem.u))
    x = joint.x[:5].reshape(15, -1)
    cov = x @ joint.causes_given(y, 5)[1] @ x.T
    std, paths = np.sqrt(np.diag(cov)), paths.reshape(samples, 15)
    assert np.abs((paths.mean(0) - joint.smoothed(y)[0].ravel()) / std).max() < 4.5 / samples**0.5
    assert np.abs((np.cov(paths.T) - cov) / np.outer(std, std)).max() < 6 / samples**0.5


def test_update_and_predict_make_the_filter():
    problem = random_problem(7)
    model, (means, covs) = problem.model, problem.joint().filtered(problem.y)
    belief = kf.Gaussian(model.m0, model.P0)
    for t, (y, u) in enumerate(zip(problem.y, problem.u, strict=True)):
        belief = kf.update(model, belief, y, u=u, step=t)
        matches(belief, (means[t], covs[t]))
        belief = kf.predict(model, belief, y=y, u=u, step=t)


def test_the_observer_form_reproduces_the_predictions():
    problem = random_problem(8)
    seen, u = ~np.isnan(problem.y), problem.u
    L = kf.gains(problem.model, 5, mask=seen).predictor_gain
    F, B, H, D, b, d = (getattr(problem.model, name).value for name in "FBHDbd")
    x, expected = problem.model.m0, kf.filter(problem.model, problem.y, u=u).predicted_mean
    for t in range(5):
        close(x, expected[t])
        innovation = np.nan_to_num(problem.y[t]) - H[t] @ x - D[t] @ u[t] - d[t]
        x = F[t] @ x + B[t] @ u[t] + b[t] + L[t] @ innovation


@pytest.mark.parametrize("options", quick(FORMS, {}), ids=str)
def test_a_given_gain_reports_its_true_error(options):
    problem = random_problem(9)
    joint, seen = problem.joint(), ~np.isnan(problem.y)
    gain = kf.PerStep(np.random.default_rng(0).normal(size=(5, 3, 2)) / 2)
    # The estimate is affine in y, so its errors for each unit cause give the exact covariance.
    y = joint.y_mean + np.moveaxis(joint.y, -1, 0)
    found = kf.filter(problem.model, y, u=problem.u, mask=seen, gain=gain, **options)
    errors = np.moveaxis(joint.x_mean[:5] + np.moveaxis(joint.x[:5], -1, 0) - found.mean, 0, -1)
    close(found.cov, errors @ joint.cov @ errors.mT)
