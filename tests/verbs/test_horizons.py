"""Lags, leads and points under a diffuse prior, for nonlinear models, and on a live feed."""

import functools

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import (
    close,
    matches,
    random_problem,
)
from tests.tiers import quick

STEPS = 6
VERBS = {
    "fixed_lag": lambda t: (t, t + 2),
    "fixed_lead": lambda t: (t, t - 2),
    "fixed_point": lambda t: (2, t),
}


def with_flat_start(joint, y, pairs):
    """Generalised least squares for x[0], and then dense conditioning on the rest."""
    n, rows = joint.x.shape[1], []
    for t, last in pairs:
        seen, surprise = joint._observed(y, last)
        noise, S = joint.cov[n:, n:], seen[:, n:] @ joint.cov[n:, n:] @ seen[:, n:].T
        if np.linalg.matrix_rank(seen[:, :n]) < n if len(seen) else True:
            rows.append(None)
            continue
        start_cov = np.linalg.inv(seen[:, :n].T @ np.linalg.solve(S, seen[:, :n]))
        start = start_cov @ seen[:, :n].T @ np.linalg.solve(S, surprise)
        x = joint.x[t]
        gain = np.linalg.solve(S, seen[:, n:] @ noise @ x[:, n:].T).T
        left = x[:, :n] - gain @ seen[:, :n]
        cov = (x[:, n:] - gain @ seen[:, n:]) @ noise @ x[:, n:].T + left @ start_cov @ left.T
        rows.append((joint.x_mean[t] + gain @ surprise + left @ start, cov))
    return rows


FORMS = [{}, {"form": "sqrt"}, {"parallel": True}]


@pytest.mark.parametrize("options", quick(FORMS, {}, exhaustive=FORMS[1:]), ids=str)
@pytest.mark.parametrize("verb", quick(VERBS, "fixed_lead", "fixed_point"))
def test_a_diffuse_prior(verb, options):
    problem = random_problem(0, STEPS)
    found = getattr(kf, verb)(
        problem.model.replace(diffuse=True), problem.y, 2, u=problem.u, **options
    )
    expected = with_flat_start(problem.joint(), problem.y, map(VERBS[verb], range(STEPS)))
    assert found.ok
    for mean, cov, row in zip(found.mean, found.cov, expected, strict=True):
        if row is None:
            assert np.isinf(cov).any()
        else:
            close(mean, row[0])
            close(cov, row[1])


def test_a_diffuse_start_costs_an_explanation_nothing():
    problem = random_problem(0, STEPS, correlated=False)
    model = problem.model.replace(diffuse=True)
    found = kf.explain(model, problem.y, u=problem.u)
    rows = with_flat_start(problem.joint(), problem.y, [(t, STEPS) for t in range(STEPS)])
    matches(found, list(zip(*rows, strict=True)))
    for cost, noise, cov in ((found.latency, found.w, model.Q), (found.misfit, found.v, model.R)):
        close(cost, np.sum(noise * np.linalg.solve(cov.value, noise[..., None])[..., 0]))


@pytest.mark.full
def test_a_diffuse_estimator_in_a_study():
    truth = kf.models.motion(P0=1e4)
    estimator = functools.partial(kf.fixed_lead, truth.replace(diffuse=True), lead=1)
    study = kf.monte_carlo(0, truth, runs=2000, steps=STEPS, estimator=estimator)
    assert study.failed == 0 and np.isinf(study.variance[:2]).all()
    assert np.all(abs(study.mse - study.variance)[2:] < 4 * study.mse_stderr[2:])


def swinging():
    model = kf.models.pendulum(dt=0.2)
    y = np.array(kf.simulate(0, model, STEPS, runs=2)[1])
    y[0, 3] = np.nan
    return model, y


@pytest.mark.parametrize("method", quick([kf.Extended(), kf.Unscented()], kf.Extended()), ids=str)
@pytest.mark.parametrize("verb", quick(VERBS, "fixed_point"))
def test_a_nonlinear_model_gives_the_smoother_of_the_data_so_far(verb, method):
    model, y = swinging()
    found = getattr(kf, verb)(model, y, 2, method=method)
    assert found.ok.all()
    for row, (t, last) in enumerate(map(VERBS[verb], range(STEPS))):
        mask = np.arange(STEPS) <= last
        expected = kf.smooth(model, y, mask=mask[:, None] & ~np.isnan(y), method=method)
        close(found.mean[:, row], expected.mean[:, t])
        close(found.cov[:, row], expected.cov[:, t])


@pytest.mark.full
@pytest.mark.cpu
@pytest.mark.parametrize("lead", [1, 4])
def test_a_nonlinear_lead_or_point_has_a_kernel(lead):
    model, y = kf.models.pendulum(dt=0.2), np.zeros((2, 70, 1))
    assert "all in one kernel" in str(kf.plan(kf.fixed_lead, model, y, lead))
    expected = kf.forecast(model, y[:, :-lead], lead)
    close(kf.fixed_lead(model, y, lead).cov[:, -1], expected.cov[:, -1])
    assert "all in one kernel" in str(kf.plan(kf.fixed_point, model, y, lead))
    expected = kf.forecast(model, y[:, :1], lead)
    close(kf.fixed_point(model, y, lead).cov[:, 0], expected.cov[:, -1])


@pytest.mark.full
def test_a_long_lead_of_runs_that_differ_under_a_diffuse_prior():
    rng, Q = np.random.default_rng(0), [0.5, 2.0]
    runs = [rng.normal(size=(steps, 1)) for steps in (30, 24)]
    found = kf.fixed_lead(kf.models.local_trend(Q=kf.PerRun(Q), diffuse=True), runs, 20)
    for mean, cov, q, y in zip(found.mean, found.cov, Q, runs, strict=True):
        expected = kf.forecast(kf.models.local_trend(Q=q, diffuse=True), y[:-20], 20)
        close(mean[-1], expected.mean[-1])
        close(cov[-1], expected.cov[-1])
        assert np.isinf(cov[20]).any()


@pytest.mark.full
def test_nonlinear_draws_have_the_moments_of_the_smoother():
    (model, y), samples = swinging(), 20_000
    paths, found = np.asarray(kf.sample_posterior(0, model, y, samples)), kf.smooth(model, y)
    assert np.abs((paths.mean(1) - found.mean) / found.std).max() < 4.5 / samples**0.5
    assert np.abs(paths.std(1) / found.std - 1).max() < 4 / samples**0.5


WINDOWS = [(False, "joseph"), (True, "joseph"), (False, "sqrt")]


@pytest.mark.versions
@pytest.mark.parametrize(("diffuse", "form"), quick(WINDOWS, WINDOWS[0], exhaustive=WINDOWS[2:]))
def test_a_live_window(diffuse, form):
    problem, window = random_problem(0, STEPS), None
    joint, model = problem.joint(), problem.model.replace(diffuse=diffuse)
    for t, (y, u) in enumerate(zip(problem.y, problem.u, strict=True)):
        window = kf.slide(model, window, y, u=u, step=t, lag=2, form=form)
        pairs = [(max(k, 0), t) for k in range(t - 2, t + 1)]
        if not diffuse:
            matches(window, joint.estimates(problem.y, pairs))
        elif t:
            matches(window.oldest, with_flat_start(joint, problem.y, pairs)[0])


@pytest.mark.full
def test_a_nonlinear_window_is_the_carry_of_a_scan():
    model, y = swinging()
    rows = np.nan_to_num(y).swapaxes(0, 1)

    def step(window, reading):
        return (window := kf.slide(model, window, reading)), window.oldest.mean

    means = jax.lax.scan(step, kf.slide(model, None, rows[0], lag=2), rows[1:])[1]
    close(means[1:].swapaxes(0, 1), kf.fixed_lag(model, np.nan_to_num(y), 2).mean[:, :-2])


@pytest.mark.full
def test_roots_in_a_live_loop_keep_the_digits_that_a_covariance_loses():
    model, y = kf.models.motion(P0=1e9), np.float32([0.1, 0.3, 0.2, 0.5])
    exact = kf.filter(model, y.astype(float), form="sqrt")

    def step(belief, reading):
        belief = kf.update(model, belief, reading, form="sqrt")
        return kf.predict(model, belief, form="sqrt"), belief.std

    start = kf.Gaussian(np.zeros(2, np.float32), np.float32(1e9))
    scanned = jax.lax.scan(step, start.with_root(), y)[1]
    for t, reading in enumerate(y):
        start, std = step(start, reading)
        assert std.dtype == np.float32
        np.testing.assert_allclose([std, scanned[t]], [exact.std[t]] * 2, 0.01)
    assert not kf.filter(model, y).ok


@pytest.mark.parametrize("runs", quick([0, 3]))
def test_a_window_compiles_once(runs, traces):
    model, y = kf.models.local_level(), np.array([[1.0], [3.0], [np.nan], [2.0]])
    readings = np.repeat(y[:, None], runs, 1) if runs else y
    window = kf.slide(model, None, readings[0], lag=1)
    traces.clear()
    for reading in readings[1:]:
        window = kf.slide(
            model,
            window,
            np.nan_to_num(reading) if runs else reading,
            mask=~np.isnan(reading.flat[0]) if runs else None,
        )
    assert not traces
    close(np.reshape(window.mean, (-1, 2, 1))[0], kf.smooth(model, y).mean[2:])
