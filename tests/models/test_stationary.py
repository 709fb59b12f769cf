"""States that start stationary stay so, unless the user gives them a prior."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import kfjax as kf
from tests.oracle import Joint, close, slope
from tests.tiers import quick

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
models = kf.models
Y = np.array([300.0, 250, 290, 180, 220, 110, 160, 40])
AR = models.arma([0.8])


def profile(phi, y=Y):
    """An AR(1)'s best variance for this coefficient, and its log-likelihood."""
    Q = ((1 - phi**2) * y[0] ** 2 + ((y[1:] - phi * y[:-1]) ** 2).sum()) / len(y)
    return Q, (np.log(1 - phi**2) - len(y) * (np.log(2 * np.pi * Q) + 1)) / 2


@pytest.mark.parametrize("verb", quick([kf.fit, kf.fit_em], kf.fit))
def test_a_learned_variance(verb):
    fit, (Q, best) = verb(AR, Y, "Q"), profile(0.8)
    assert fit.converged and round(Q, 1) == 8295.5
    close(fit.log_likelihood, best)
    close(fit.model.P0, [[Q / 0.36]], 1e-5)
    close(fit.model.replace(Q=0.36).P0, [[1]])


@pytest.mark.full
def test_a_learned_transition_for_each_run():
    y = np.stack([Y, Y * (-1) ** np.arange(8) / 1000])
    fit = kf.fit(AR, y[..., None], ("F", "Q"), per_run=True)
    found = scipy.optimize.minimize_scalar(lambda a: -profile(a)[1], (0.5, 0.9, 0.99), tol=1e-10)
    assert fit.converged.all()
    close(fit.model.F.value.ravel(), [found.x, -found.x], 1e-5)
    close(fit.log_likelihood, -found.fun + np.array([0, 8 * np.log(1000)]))
    close(kf.log_likelihood(fit.model, y[..., None]), fit.log_likelihood)


@pytest.mark.full
def test_a_fit_inside_a_sum():
    def build(Q):
        return models.combine(
            models.local_level(Q=Q[0], R=10.0, P0=1e4), models.arma([0.5], Q=Q[1])
        )

    fit = kf.fit(build([1.0, 1.0]), Y, {"Q": np.diag([False, True])})
    rebuilt = build(np.diag(fit.model.Q))
    close(fit.model.P0, rebuilt.P0)
    assert (
        abs(
            slope(
                lambda h: Joint(build([1, rebuilt.Q[1, 1] * (1 + h)]), 8).log_likelihood(Y[:, None])
            )
        )
        < 1e-3
    )


BUILDERS = {
    "arma": lambda Q: models.arma([0.5, 0.2], [0.4], Q=Q),
    "sarima": lambda Q: models.sarima([0.5], [0.4], differences=1, Q=Q),
    "cycle": lambda Q: models.cycle(7.5, 0.8, Q=Q),
    "factor": lambda Q: models.dynamic_factor([1.0, 2.0], [0.5, 0.2], Q=Q),
    "coloured w": lambda Q: models.colored_process_noise(models.motion(Q=Q), [0.5]),
    "coloured v": lambda Q: models.colored_measurement_noise(models.motion(Q=Q, R=Q), [0.5]),
    "sum": lambda Q: models.combine(models.local_level(Q=Q, P0=3.0), models.arma([0.5], Q=Q)),
}


@pytest.mark.parametrize("name", quick(BUILDERS, "arma"))
def test_replacing_is_building_again(name):
    first, second = map(BUILDERS[name], (1.0, 7.0))
    close(first.replace(Q=np.array(second.Q)).P0, second.P0)
    close(jax.jit(lambda model, Q: model.replace(Q=Q).P0)(first, second.Q), second.P0)
    each = first.replace(Q=kf.PerRun(np.stack([first.Q, second.Q])))
    close(each.P0.value, np.stack([first.P0, second.P0]))


def test_a_model_of_your_own(tmp_path):
    F = np.array([[1, 1, 0], [0, 0.5, 0.2], [0, -0.3, 0.1]])
    model = kf.Model(F=F, H=[1, 0, 0], Q=1, R=1, P0="stationary", diffuse=[True, False, False])
    assert model.stationary == (False, True, True)
    kf.save(tmp_path / "model.npz", model)
    for kept in (model, kf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        expected = scipy.linalg.solve_discrete_lyapunov(F[1:, 1:] / 2, np.eye(2))
        close(kept.replace(F=F / 2).P0[1:, 1:], expected)
    with pytest.raises(ValueError, match=r"F is not stationary.*diffuse"):
        model.replace(P0="stationary", diffuse=False)


def test_a_given_prior_stays():
    for given in (
        AR.replace(P0=5.0),
        AR.replace(P0=np.array([[5.0]])),
        dataclasses.replace(AR, P0=5),
    ):
        assert not given.stationary
        close(given.replace(Q=9.0).P0, [[5]])
    assert not AR.replace(F=1.0, diffuse=True).stationary
    assert not kf.fit(AR, Y, ("Q", "P0"), max_steps=0).model.stationary


def test_what_has_no_stationary_law_is_refused():
    with pytest.raises(ValueError, match=r"not stationary.*Pass P0 or diffuse"):
        AR.replace(F=1.0)
    close(AR.replace(Q=kf.PerStep([3.0, 2.0])).P0, AR.replace(Q=3.0).P0)
    assert np.isnan(jax.jit(lambda F: AR.replace(F=F).P0)(1.5)).all()
    assert AR.replace(b=1.0, m0=5.0).stationary
