import numpy as np
import pytest

import kfjax as kf
from tests.oracle import Joint, close, unit_model

TRUTH = kf.Model(
    F=[[0.8, 0.3], [-0.2, 0.6]], H=[[1, 0], [0.5, 1]], B=[1, 0], D=[0, 1], Q=1, R=0.5, P0=2, m0=1
)
U = np.random.default_rng(0).normal(size=(10, 1))


def data():
    y = np.array(kf.simulate(0, TRUTH, runs=40, u=U)[1])
    y[:, 3, 0] = y[:, 6] = np.nan
    return y


@pytest.mark.versions
def test_one_iteration_is_the_textbook_m_step():
    y, start = data(), TRUTH.replace(F=0.5 * np.eye(2), Q=3, R=2, m0=0)
    joint = Joint(start, 10, U)
    causes = [joint.causes_given(run, 10) for run in y]
    # The moments of (causes, 1), so that any affine function's are one product away.
    moments = np.mean(
        [np.outer(z := np.append(mean, 1), z) + np.pad(cov, (0, 1)) for mean, cov in causes], 0
    )
    x = np.concatenate([joint.x, joint.x_mean[..., None]], -1)[:10]
    moved = x[1:].copy()
    moved[..., -1] -= U[:-1] @ np.asarray(start.B).T
    F = (moved @ moments @ x[:-1].mT).sum(0) @ np.linalg.inv((x[:-1] @ moments @ x[:-1].mT).sum(0))
    w, m0 = moved - F @ x[:-1], x[0] @ moments[-1]
    expected = {
        "F": F,
        "Q": (w @ moments @ w.mT).mean(0),
        "R": (joint.v @ moments[:-1, :-1] @ joint.v.mT).mean(0),
        "m0": m0,
        "P0": x[0] @ moments @ x[0].T - np.outer(m0, m0),
    }
    fit = kf.fit_em(start, y, list(expected), u=U, max_steps=1)
    assert not fit.converged
    for name, value in expected.items():
        close(getattr(fit.model, name), value)


@pytest.mark.full
def test_it_climbs_to_the_maximum_that_fit_finds():
    y, start, learn = data(), TRUTH.replace(H=np.eye(2), R=5), ("H", "R")
    em, best = kf.fit_em(start, y, learn, u=U), kf.fit(start, y, learn, u=U)
    assert em.converged
    assert np.all(np.diff(em.history) >= 0)
    close(em.log_likelihood, best.log_likelihood)
    close(em.model.H, best.model.H, 1e-4)
    np.testing.assert_array_equal(em.model.F, start.F)


def test_nile_with_a_diffuse_prior():
    fit = kf.fit_em(kf.models.local_level(Q=100.0, R=100.0), kf.datasets.nile().volume)
    assert fit.converged
    np.testing.assert_allclose([fit.model.Q.item(), fit.model.R.item()], [1469.18, 15098.52], 1e-4)


@pytest.mark.parametrize(
    ("model", "learn", "message"),
    [
        (unit_model(B=1), "B", "learn has 'B'"),
        (kf.models.motion(), "F", "no noise"),
    ],
)
def test_what_has_no_closed_form_is_refused(model, learn, message):
    with pytest.raises(ValueError, match=message):
        kf.fit_em(model, [1.0, 2.0], learn)


@pytest.mark.full
def test_a_structured_step_is_the_textbook_one():
    y, start = data(), TRUTH.replace(Q=[3, 1], R=[[2, 0.5], [0.5, 1]])
    joint = Joint(start, 10, U)
    moments = np.mean(
        [np.outer(m, m) + P for m, P in (joint.causes_given(run, 10) for run in y)], 0
    )
    Q, R = ((noise @ moments @ noise.mT).mean(0) for noise in (joint.w[:-1], joint.v))
    fit = kf.fit_em(start, y, {"Q": "diagonal", "R": "scale"}, u=U, max_steps=1)
    close(fit.model.Q, np.diag(np.diag(Q)))
    close(fit.model.R, start.R * np.trace(np.linalg.solve(start.R, R)) / 2)


def correlated():
    truth = unit_model(F=0.8, C=0.6)
    return (
        truth.replace(C=0, R=2, F=0.5),
        kf.simulate(0, truth, 30, runs=40)[1],
        ("F", "C", "R"),
        {},
    )


def companion():
    truth = kf.Model(F=[[0.5, 0.3], [1, 0]], G=[1, 0], H=[1, 0], Q=1, R=0.2, P0=1)
    learn = {"F": np.array([[True, True], [False, False]]), "Q": "full"}
    return truth.replace(F=[[0, 0], [1, 0]]), kf.simulate(0, truth, 30, runs=40)[1], learn, {}


def separate():
    return (
        unit_model(F=0.9, Q=3),
        kf.simulate(0, unit_model(F=0.9), 100, runs=3)[1],
        ("Q", "R"),
        {"per_run": True},
    )


def nonlinear():
    truth = kf.models.pendulum(dt=0.2)
    return truth.replace(Q=3.0, R=0.1), kf.simulate(0, truth, 30, runs=8)[1], ("Q", "R"), {}


@pytest.mark.full
@pytest.mark.parametrize("problem", [correlated, companion, separate, nonlinear])
def test_every_option_reaches_the_maximum_that_fit_finds(problem):
    start, y, learn, options = problem()
    em, best = (verb(start, y, learn, **options) for verb in (kf.fit_em, kf.fit))
    assert np.all(em.converged & best.converged)
    assert np.all(np.diff(em.history) >= -1e-9)
    close(em.log_likelihood, best.log_likelihood)
