"""A fixed lag by sliding windows: every place of a window among the blocks, and hard models."""

import fractions

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.kernels import kernel_calls
from tests.oracle import Joint, close, matches, random_problem, slope, unit_model
from tests.tiers import quick

STEPS = 12
FORMS = [{}, {"form": "sqrt"}, {"parallel": True}]


def delayed(joint, y, lag):
    return joint.estimates(y, [(t, t + lag) for t in range(len(y))])


@pytest.mark.parametrize("options", quick(FORMS, {}), ids=str)
def test_every_lag_against_dense_conditioning(options):
    problem = random_problem(5, STEPS)
    joint = problem.joint()
    for lag in range(1, STEPS - 1):
        found = kf.fixed_lag(problem.model, problem.y, lag, u=problem.u, **options)
        matches(found, delayed(joint, problem.y, lag))
        assert found.ok


@pytest.mark.parametrize("mode", quick(["auto", "scan"], "auto"))
def test_runs_with_their_own_noise_gaps_and_ends(mode):
    rng, Q = np.random.default_rng(0), [0.1, 1.0, 3.0, 9.0]
    runs = [rng.normal(size=(steps, 1)) for steps in (STEPS, 11, 3, 1)]
    runs[0][2:8] = np.nan  # longer than the lag, so that some windows hold nothing
    with kf.kernels(mode):
        found = kf.fixed_lag(kf.models.motion(Q=kf.PerRun(Q), P0=5.0), runs, 4)
        assert found.ok.all()
        for mean, cov, q, y in zip(found.mean, found.cov, Q, runs, strict=True):
            expected = delayed(Joint(kf.models.motion(Q=q, P0=5.0), len(y)), y, 4)
            close(mean, expected[0])
            close(cov, expected[1])


@pytest.mark.cpu
def test_one_kernel_serves_every_lag_and_length(traces):
    model = kf.Model(F=[[0.9, 0.3], [-0.3, 0.9]], H=[1, 0], Q=1, R=1, P0=5)
    y = np.random.default_rng(0).normal(size=(3, 150, 1))
    assert "all in one kernel" in str(kf.plan(kf.fixed_lag, model, y, 20))
    assert kernel_calls(lambda y: kf.fixed_lag(model, y, 20).mean, y)
    assert kf.fixed_lag(model, y, 20).ok.all()
    traces.clear()
    for lag, steps in ((1, 9), (7, 70), (68, 70)):
        found = kf.fixed_lag(model, y[:, :steps], lag)
        mean, cov = delayed(Joint(model, steps), y[2, :steps], lag)
        close(np.asarray(found.mean)[2], mean)
        close(found.cov, cov)
    assert not traces


def in_fractions(model, y, lag):
    """The lagged means and variances for one sensor, by the adjoint form in exact arithmetic."""
    exact = np.frompyfunc(fractions.Fraction, 1, 1)
    F, G, H, Q, R, P, y = (
        exact(np.asarray(a, float))
        for a in (model.F, model.G, model.H, model.Q, model.R, model.P0, y)
    )
    x, rows, means, variances = 0 * H.T, [], [], []
    for reading in y:
        S, innovation = H @ P @ H.T + R, reading - H @ x
        K = P @ H.T / S
        x, P = x + K * innovation, P - K @ H @ P
        rows.append((x, P, F - F @ K @ H, H.T * innovation / S, H.T @ H / S))
        x, P = F @ x, F @ P @ F.T + G @ Q @ G.T
    for t, (x, P, *_) in enumerate(rows):
        r, N = 0 * x, 0 * P
        for _, _, A, pull, information in reversed(rows[t + 1 : t + lag + 1]):
            r, N = A.T @ r + pull, A.T @ N @ A + information
        means.append((x + P @ F.T @ r)[:, 0])
        variances.append(np.diag(P - P @ F.T @ N @ F @ P))
    return np.array(means, float), np.array(variances, float)


@pytest.mark.parametrize("form", quick(["joseph", "sqrt"], "joseph"))
def test_a_model_that_needs_both_forms_within_one_window(form):
    # The vague trend ruins the adjoint form at first, and the dying state the recursion later.
    F = [[1, 1, 0], [0, 1, 0], [0, 0.5, 0.125]]
    model = kf.Model(F=F, H=[1, 0, 0], Q=np.diag([1.0, 0, 0]), R=1, P0=np.diag([2**20, 2**20, 1]))
    y = np.round(np.random.default_rng(0).normal(size=(30, 1)) * 8)
    mean, variances = in_fractions(model, y, 18)
    found = kf.fixed_lag(model, y, 18, form=form)
    assert found.ok
    close(found.mean, mean)
    close(found.std**2 / variances, np.ones((30, 3)))


@pytest.mark.parametrize("form", quick(["joseph", "sqrt"], "joseph"))
def test_a_growing_state_is_judged_by_its_window_and_not_by_all_data(form):
    # All data together pin the first states far below rounding; three more readings do not.
    found = kf.fixed_lag(unit_model(F=1.5, Q=0), np.zeros((100, 1)), 3, form=form)
    squares = 2.25 ** np.arange(100)
    seen = np.cumsum(squares)[np.minimum(np.arange(100) + 3, 99)]
    assert found.ok
    close(np.ravel(found.cov), squares / (1 + seen))


@pytest.mark.cpu
@pytest.mark.parametrize("form", quick(["joseph", "sqrt"], exhaustive=["sqrt"]))
def test_the_gradient_of_a_long_series_is_a_kernel(form):
    y = np.random.default_rng(0).normal(size=(70, 1))

    def total(Q):
        found = kf.fixed_lag(kf.models.motion(Q=Q, P0=1e3), y, 6, form=form)
        return found.mean[:9].sum() + (found.std[:9] ** 2).sum()

    def exact(h):
        moments = in_fractions(kf.models.motion(Q=1 + h, P0=1e3), y[:15], 6)
        return sum(part[:9].sum() for part in moments)

    close(jax.jit(jax.grad(total))(1.0), slope(exact))
    assert kernel_calls(jax.grad(total), 1.0)
    assert "stablehlo.while" not in jax.jit(jax.grad(total)).lower(1.0).as_text()
