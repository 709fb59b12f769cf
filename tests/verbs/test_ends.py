"""Runs that differ only in where they end share the filter's covariances."""

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import Joint, close, random_fields, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.usefixtures("several_groups")

LENGTHS = 7, 2, 6, 3, 7, 1


@pytest.fixture
def sharing(spy):
    """Grows whenever a mean half is traced with covariances that go on after its end."""
    return spy("kfjax.methods.kalman.linear.forward.until_own_end", lambda *_: True)


def problem(n, seed=0):
    rng = np.random.default_rng(seed)
    fields = random_fields(rng, 1, n)
    fields = {k: a.value[0] if isinstance(a, kf.PerStep) else a for k, a in fields.items()}
    return kf.Model(**fields), *([rng.normal(size=(k, 2)) for k in LENGTHS] for _ in "yu")


CASES = [(3, "auto", "joseph"), (3, "scan", "joseph"), (3, "auto", "sqrt"), (26, "scan", "joseph")]


@pytest.mark.parametrize(("n", "kernels", "form"), quick(CASES, CASES[0]))
def test_a_filter_against_dense_conditioning(n, kernels, form, sharing):
    model, y, u = problem(n)
    with kf.kernels(kernels):
        assert kf.plan(kf.filter, model, y, u=u, form=form).ends_apart
        found = kf.filter(model, y, u=u, form=form)
        alone = kf.log_likelihood(model, y, u=u, form=form)
    assert found.ok.all()
    assert sharing
    for run, steps in enumerate(LENGTHS):
        joint = Joint(model, steps + 1, np.vstack([u[run], u[run][:1]]))
        own = np.vstack([y[run], [np.nan] * 2])
        mean, cov = joint.filtered(own)
        close(found.mean[run], mean[:-1])
        close(found.cov[run], cov[:-1])
        close(found.std[run], np.sqrt(cov[:-1].diagonal(0, 1, 2)))
        close(found.next.mean[run], mean[-1])
        close(found.next.cov[run], cov[-1])
        close([found.log_likelihood[run], alone[run]], [joint.log_likelihood(own)] * 2)


@pytest.fixture
def means_alone(thresholds):
    """Even for so little data, the means have a program to themselves."""
    thresholds(worth_a_program=True)


@pytest.mark.parametrize(
    ("n", "kernels"),
    quick([(3, "auto"), (3, "scan"), (26, "scan")], (3, "auto"), exhaustive=[(26, "scan")]),
)
def test_a_smoother_shares_only_for_its_means(n, kernels, sharing, means_alone):
    model, y, u = problem(n)
    with kf.kernels(kernels):
        found = kf.smooth(model, y, u=u)
    means = found.mean
    assert sharing
    assert found.ok.all()
    for run, steps in enumerate(LENGTHS):
        mean, cov = Joint(model, steps, u[run]).smoothed(y[run])
        close(means[run], mean)
        close(found.cov[run], cov)


SEASONS = [(3, "auto"), (3, "scan"), (14, "scan")]


@pytest.mark.parametrize(("period", "kernels"), quick(SEASONS, exhaustive=SEASONS[1:]))
def test_a_diffuse_start_is_estimated_from_each_runs_own_steps(period, kernels, means_alone):
    model = kf.models.combine(kf.models.local_trend(), kf.models.seasonal(period))
    rng = np.random.default_rng(0)
    y = [100 + rng.normal(size=steps) for steps in (20, 2, 17, 4, 9)]  # some never determine it
    with kf.kernels(kernels):
        assert kf.plan(kf.filter, model, y).ends_apart
        filtered, smoothed = kf.filter(model, y), kf.smooth(model, y).mean
        totals = kf.log_likelihood(model, y)
        assert filtered.ok.all()
        for run, own in enumerate(y):
            alone = kf.filter(model, own)
            close(filtered.mean[run], alone.mean)
            close(filtered.next.mean[run], alone.next.mean)
            close(filtered.next.cov[run], alone.next.cov)
            close([filtered.log_likelihood[run], totals[run]], [alone.log_likelihood] * 2)
            close(smoothed[run], kf.smooth(model, own).mean)


def test_a_diffuse_level_without_noise_is_each_runs_own_average():
    y = [np.array([1.0, 2, 6, 7]), np.array([4.0, 8]), np.array([5.0]), np.array([3.0, 3, 9])]
    model = kf.models.local_level(Q=0, R=2)
    assert kf.plan(kf.filter, model, y).ends_apart
    found = kf.filter(model, y)
    close(found.next.mean[:, 0], [4, 6, 5, 5])
    close(found.next.cov[:, 0, 0], [2 / 4, 2 / 2, 2, 2 / 3])


@pytest.mark.parametrize("kernels", quick(["auto", "scan"], "auto"))
def test_a_breakdown_after_its_end_does_not_reach_a_run(kernels, means_alone, thresholds):
    thresholds(group_overhead=np.inf)
    model = kf.Model(F=np.diag([0.9, 1e30]), H=[1, 0], Q=1, R=1, P0=1)  # P overflows at step 6
    y = [np.arange(1.0, steps + 1) for steps in (12, 3, 5, 6, 1)]
    with kf.kernels(kernels):
        assert kf.plan(kf.filter, model, y).ends_apart
        filtered, smoothed = kf.filter(model, y), kf.smooth(model, y).mean
        totals = kf.log_likelihood(model, y)
    assert filtered.ok.tolist() == np.isfinite(totals).tolist() == [False, True, True, False, True]
    for run in (1, 2, 4):
        joint = Joint(unit_model(F=0.9), len(y[run]))
        close(totals[run], joint.log_likelihood(y[run][:, None]))
        close(smoothed[run][:, :1], joint.smoothed(y[run][:, None])[0])


@pytest.mark.full
@pytest.mark.parametrize("kernels", ["auto", "scan"])
def test_rounding_is_judged_over_each_runs_own_steps(kernels, thresholds):
    thresholds(group_overhead=np.inf)
    H = np.array([[[1.0, 0]]] * 4 + [[[1.0, 1]]] * 2)  # from step 4 on, it pins a sum
    R = np.array([1.0] * 4 + [1e-9] * 2).reshape(6, 1, 1)
    with jax.enable_x64(False), kf.kernels(kernels):
        model = kf.Model(F=np.eye(2), H=kf.PerStep(H), Q=1e-9, R=kf.PerStep(R), P0=100)
        y = [np.ones(steps, np.float32) for steps in (6, 4, 2)]
        assert kf.plan(kf.filter, model, y).ends_apart
        assert kf.filter(model, y).ok.tolist() == [False, True, True]


def test_any_other_difference_leaves_each_run_its_own():
    model, y = unit_model(), [np.ones(3), np.ones(2)]
    assert kf.plan(kf.filter, model, y).ends_apart
    assert not kf.plan(kf.filter, model, [y[0], np.array([np.nan, 1])]).ends_apart
    assert not kf.plan(kf.filter, model.replace(Q=kf.PerRun([1, 2])), y).ends_apart
    assert not kf.plan(kf.filter, model, y, gate=0.99).ends_apart
    prior = kf.Gaussian(np.zeros((2, 1)), np.array([[[1.0]], [[2.0]]]))
    assert not kf.plan(kf.filter, model, y, prior=prior).ends_apart


def test_a_nonlinear_models_covariances_follow_each_runs_data():
    model = kf.NonlinearModel(f=jax.numpy.sin, h=lambda x: x, Q=0.3, R=0.5, P0=1, m0=0.2)
    y = [np.full(steps, float(run)) for run, steps in enumerate(LENGTHS)]
    found = kf.filter(model, y)
    for run in (2, 4):
        close(found.cov[run], kf.filter(model, y[run]).cov)
