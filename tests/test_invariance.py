"""Other units, origins and orders give the same answer, in float32 unless it is flagged."""

import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kfjax as kf
from tests.oracle import close, random_covariance
from tests.tiers import quick

pytestmark = pytest.mark.filterwarnings("ignore:.*has digits that matter")
STEPS, N, M = 6, 3, 2


@dataclasses.dataclass
class Change:
    """x becomes ``states * (x + origin)``, and y becomes ``sensors * y[order]``."""

    states: np.ndarray
    origin: np.ndarray
    sensors: np.ndarray
    order: np.ndarray
    runs: np.ndarray

    def of_model(self, fields):
        a, c, x, order = self.states[:, None], self.sensors[:, None], self.origin, self.order
        F, H, Q, R, P0 = (fields[name] for name in ("F", "H", "Q", "R", "P0"))
        return {
            "F": a * F / a.T,
            "H": c * H[order] / a.T,
            "Q": a * Q * a.T,
            "R": c * R[order][:, order] * c.T,
            "P0": a * P0 * a.T,
            "m0": self.states * x,
            "b": self.states * (x - F @ x),
        }

    def of_data(self, fields, y):
        return (self.sensors * (y + fields["H"] @ self.origin)[..., self.order])[self.runs]


def draw(seed):
    rng = np.random.default_rng(seed)
    fields = {"F": rng.normal(size=(N, N)) / 2, "H": rng.normal(size=(M, N))}
    fields |= {name: random_covariance(rng, size) for name, size in (("Q", N), ("R", M), ("P0", N))}
    y = rng.normal(size=(3, STEPS, M))
    y[:, 2, 0] = np.nan
    units = [10.0 ** rng.choice([-6, 0, 6], size) for size in (N, M)]
    origin = rng.normal(size=N) * 10.0 ** rng.integers(0, 7)
    return fields, y, Change(units[0], origin, units[1], rng.permutation(M), rng.permutation(3))


def as_nonlinear(model):
    return kf.NonlinearModel(
        f=lambda x, params: params["F"] @ x + params["b"],
        h=lambda x, params: params["H"] @ x,
        params={name: getattr(model, name) for name in "FHb"},
        **{name: getattr(model, name) for name in ("Q", "R", "m0", "P0")},
    )


def live(model, y, mask):
    belief = None
    for t in range(3):
        belief = kf.update(model, belief, y[:, t], mask=mask[t])
        belief = kf.predict(model, belief)
    return kf.Estimate(belief.mean[:, None], belief.cov[None], belief.ok)


VERBS = {
    "filter": kf.filter,
    "smooth": kf.smooth,
    "sqrt": functools.partial(kf.smooth, form="sqrt"),
    "parallel": functools.partial(kf.smooth, parallel=True),
    "diffuse filter": lambda model, y, mask: kf.filter(model.replace(diffuse=True), y, mask=mask),
    "diffuse smooth": lambda model, y, mask: kf.smooth(model.replace(diffuse=True), y, mask=mask),
    "fixed_lag": functools.partial(kf.fixed_lag, lag=2),
    "fixed_lead": functools.partial(kf.fixed_lead, lead=2),
    "fixed_point": functools.partial(kf.fixed_point, step=2),
    "forecast": functools.partial(kf.forecast, steps=2),
    "explain": kf.explain,
    "batch_mmse": kf.batch_mmse,
    "extended": lambda model, y, mask: kf.smooth(as_nonlinear(model), y, mask=mask),
    "unscented": lambda model, y, mask: kf.smooth(
        as_nonlinear(model), y, mask=mask, method=kf.Unscented()
    ),
    "live": live,
}
ALIKE = ["parallel", "diffuse smooth", "fixed_lead", "fixed_point", "explain", "extended"]
ALIKE += ["fixed_lag", "batch_mmse"]
PRECISIONS = [np.float64, np.float32]


def changed_problem(seed, dtype):
    """The plain problem, the change, and the changed one with a bad run at its end."""
    fields, y, change = draw(seed)
    plain = kf.Model(**fields, b=np.zeros(N)), y[[0, 1, 2, 2]]
    model = kf.Model(**{name: a.astype(dtype) for name, a in change.of_model(fields).items()})
    data = np.concatenate([change.of_data(fields, y), np.full((1, STEPS, M), np.inf)])
    return plain, change, (model, data.astype(dtype))


def with_gaps(verb, model, y):
    return verb(model, np.where(np.isnan(y), 0, y), mask=~np.isnan(y[0]))


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", quick(VERBS, "smooth", exhaustive=ALIKE))
@given(seed=st.integers(0, 2**31))
def test_estimators(name, dtype, seed):
    plain, change, problem = changed_problem(seed, dtype)
    expected, result = with_gaps(VERBS[name], *plain), with_gaps(VERBS[name], *problem)
    ok, std = np.asarray(result.ok), np.asarray(expected.std)[change.runs]
    assert not ok[3]
    if dtype == np.float64 or np.abs(change.origin).max() < 10:
        assert ok[:3].all() or (dtype == np.float32 and np.isfinite(std).all() and std.max() > 30)
    for run in np.flatnonzero(ok):
        known = np.isfinite(std[run])
        mean = np.asarray(result.mean[run]) / change.states - change.origin
        error = (mean - np.asarray(expected.mean)[change.runs[run]]) / std[run]
        assert np.abs(error[known]).max() < (1e-6 if dtype == np.float64 else 0.3)
        found = np.asarray(result.std[run]) / change.states
        np.testing.assert_allclose(found, std[run], rtol=1e-8 if dtype == np.float64 else 0.02)


@pytest.mark.parametrize("dtype", PRECISIONS)
@given(seed=st.integers(0, 2**31))
def test_the_likelihood(dtype, seed):
    plain, change, problem = changed_problem(seed, dtype)
    expected = np.asarray(with_gaps(kf.log_likelihood, *plain))[change.runs]
    result = np.asarray(with_gaps(kf.log_likelihood, *problem))
    jacobian = (np.isfinite(problem[1][0]) * np.log(change.sensors)).sum()
    assert not np.isfinite(result[3])
    if dtype == np.float64:
        close(result[:3] + jacobian, expected, 1e-8)
    assert not (np.abs(result[:3] + jacobian - expected) > 1).any()


AHEAD = {
    "gains": lambda model: kf.gains(model, STEPS),
    "steady_state": kf.steady_state,
    "error_analysis": lambda model: kf.error_analysis(model, model.replace(R=2 * model.R), STEPS),
    "continuous steady_state": lambda model: kf.steady_state(as_continuous(model)),
    "riccati_flow": lambda model: kf.riccati_flow(as_continuous(model), [0, 0.5, 2]),
}


def as_continuous(model):
    return kf.ContinuousModel(
        A=model.F, **{name: getattr(model, name) for name in ("H", "Q", "R", "P0")}
    )


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("name", quick(AHEAD, "gains"))
def test_covariances_ahead_of_the_data(name, dtype):
    flags = []

    @given(seed=st.integers(0, 2**31))
    def check(seed):
        (plain, _), change, (model, _) = changed_problem(seed, dtype)
        result = AHEAD[name](model)
        flags.append(bool(result.ok))
        if result.ok:
            cov = np.asarray(result.cov) / np.outer(change.states, change.states)
            close(cov, AHEAD[name](plain).cov, 1e-8 if dtype == np.float64 else 0.01)

    check()
    assert np.mean(flags) >= (1 if dtype == np.float64 else 0.5)


@pytest.mark.full
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("seed", [*range(13), 56, 953921786])  # the last run out of digits
def test_fits(dtype, seed):
    rng = np.random.default_rng(seed)
    u, y = np.stack([np.ones(30), rng.normal(size=30)], 1), rng.normal(size=30)
    origins, units = 10.0 ** rng.integers(0, 7, 2), 10.0 ** rng.choice([-6, 0, 6], 2)
    total = -15 * (np.log(2 * np.pi * np.linalg.lstsq(u, y)[1][0] / 30) + 1) - 30 * np.log(units[1])
    u[:, 1], y = units[0] * (u[:, 1] + origins[0]), units[1] * (y + origins[1])
    model = kf.Model(F=0, H=0, Q=1, R=1, P0=1, D=[0, 0])
    fit = kf.fit(model, y.astype(dtype), ("D", "R"), u=u)
    assert fit.converged or dtype == np.float32
    if fit.converged:
        assert fit.log_likelihood == pytest.approx(total, abs=1e-4 if dtype == np.float64 else 1)
    else:
        assert np.isnan(fit.stderr["D"]).all() and fit.reason in fit.summary()
