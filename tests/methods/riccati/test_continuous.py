import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import quad_vec, solve_ivp

import kfjax as kf
from tests.kernels import kernel_calls
from tests.oracle import close, matches, random_fields, slope
from tests.tiers import quick

TIMES = np.array([0, 0.3, 0.4, 1.5, 1.6])


def problem(correlated=True):
    rng = np.random.default_rng(0)
    fields = random_fields(rng, 5, n=2, m=2, q=1, p=1, correlated=correlated)
    model = kf.ContinuousModel(A=fields.pop("F"), **fields)
    return model, rng.normal(size=(5, 2)), rng.normal(size=(5, 1))


def field(model, name, k, t):
    value = getattr(model, name)
    if callable(value):
        return np.asarray(value(jnp.asarray(t)))
    return 0 if value is None else np.asarray(value.value[k] if hasattr(value, "value") else value)


def integrate(model, y, u, times):
    """Mean, covariance and integrated squared innovation, by an ODE solver."""
    n = model.state_size

    def rates(t, state, k):
        A, G, H, Q, R, C, B, D, b, d = (field(model, name, k, t) for name in "AGHQRCBDbd")
        x, P, seen = state[:n], state[n:-1].reshape(n, n), ~np.isnan(y[k])
        weight = np.zeros_like(R)
        weight[np.ix_(seen, seen)] = np.linalg.inv(R[np.ix_(seen, seen)])
        cross = P @ H.T + (0 if model.C is None else G @ C)
        error = np.nan_to_num(y[k]) - H @ x - d - (0 if u is None else D @ u[k])
        dx = A @ x + b + (0 if u is None else B @ u[k]) + cross @ weight @ error
        dP = A @ P + P @ A.T + G @ Q @ G.T - cross @ weight @ cross.T
        return np.concatenate([dx, dP.ravel(), [error @ weight @ error]])

    states = [np.concatenate([model.m0, model.P0.ravel(), [0]])]
    for k, span in enumerate(itertools.pairwise(times)):
        found = solve_ivp(rates, span, states[-1], "DOP853", args=(k,), rtol=1e-13, atol=1e-13)
        states.append(found.y[:, -1])
    states = np.array(states)
    return states[:, :n], states[:, n:-1].reshape(-1, n, n), states[-1, -1]


@pytest.mark.versions
def test_kalman_bucy_and_its_reading_against_an_ode_solver():
    model, y, u = problem()
    y[1, 0] = np.nan
    mean, cov, cost = integrate(model, y, u, TIMES)
    found = kf.kalman_bucy(model, np.stack([y, y]), TIMES, u=u)
    matches(found, ([mean] * 2, [cov] * 2))
    G, H, R, C = (getattr(model, name).value[2] for name in "GHRC")
    close(found.gain[0, 2], (cov[2] @ H.T + G @ C) @ np.linalg.inv(R))
    reading = kf.explain(model, y, TIMES, u=u)
    close(reading.mean[-1], mean[-1])
    close(reading.latency + reading.misfit, cost)


@pytest.mark.full
def test_fields_that_are_functions_of_time():
    def build(rate):
        A = lambda t: jnp.array([[0, 1], [-1 - jnp.sin(rate * t), -0.1]])  # noqa: E731
        return kf.ContinuousModel(A=A, G=[0, 1], H=[1, 0], Q=1, R=lambda t: 0.5 + t, P0=1)

    y = np.arange(5.0)[:, None]
    matches(kf.kalman_bucy(build(3.0), y, TIMES), integrate(build(3.0), y, None, TIMES)[:2], 1e-8)
    gradient = jax.grad(lambda rate: kf.kalman_bucy(build(rate), y, TIMES).mean[-1, 0])(3.0)
    expected = slope(lambda h: integrate(build(3.0 + h), y, None, TIMES)[0][-1, 0], 0.02)
    close(gradient, expected, 1e-6)


@pytest.mark.versions
@pytest.mark.parametrize("R", [1.0, 1e-8])
def test_a_stiff_flow_on_any_grid(R):
    times = np.array([0, 1e-6, 1e-4, 1, 1000])
    found = kf.riccati_flow(kf.ContinuousModel(A=0, H=1, Q=1, R=R, P0=0), times)
    np.testing.assert_allclose(found.cov.ravel(), R**0.5 * np.tanh(times / R**0.5), rtol=1e-12)


@pytest.mark.full
def test_unstable_modes_without_noise_on_a_coarse_grid():
    A, H = np.array([[1.0, 1.0], [0.5, 3.0]]), np.array([[1.0, 0.3]])
    found = kf.riccati_flow(kf.ContinuousModel(A=A, H=H, Q=0, R=1, P0=1), [0, 40, 2000])
    limit = scipy.linalg.solve_continuous_are(A.T, H.T, np.zeros((2, 2)), 1)
    close(found.cov[1:], [limit, limit])


@pytest.mark.cpu
def test_one_kernel_serves_any_grid(traces):
    model, rng = SPRING.replace(b=[0, 0.3], d=[0.1]), np.random.default_rng(0)
    y = rng.normal(size=(3, 5, 1))
    assert "all in one kernel" in str(kf.plan(kf.kalman_bucy, model, y, TIMES))
    assert kernel_calls(lambda model: kf.riccati_flow(model, TIMES).cov, model)
    assert kf.kalman_bucy(model, y, TIMES).ok.all()
    traces.clear()
    y, times = rng.normal(size=(11, 8, 1)), np.cumsum([0, 1e-9, 0.01, 7, 0.3, 2, 1e-3, 1])
    found = kf.kalman_bucy(model, y, times)
    means, covs = np.asarray(found.mean), np.asarray(found.cov)
    assert not traces
    mean, cov, _ = integrate(model, y[-1], None, times)
    close(means[-1], mean, 1e-11)
    close(covs, cov, 1e-11)


@pytest.mark.parametrize("mode", quick(["auto", "scan"], "auto"))
def test_runs_that_need_their_own_doublings_and_anchors(mode):
    """With no noise, 1 / P and x / P obey linear equations."""
    a, times = np.array([-3.0, 1e-3, 0.5, 2.0, 40.0]), np.array([0, 0.01, 1, 30, 31])
    model = kf.ContinuousModel(A=kf.PerRun(a[:, None, None]), H=1, Q=0, R=1, P0=1)
    with kf.kernels(mode):
        found = kf.kalman_bucy(model, np.ones((5, 5, 1)), times)
        mean, cov, ok = found.mean[..., 0], found.cov[..., 0, 0], found.ok
    exponent, a = -a[:, None] * times, a[:, None]
    information = np.exp(2 * exponent) - np.expm1(2 * exponent) / (2 * a)
    assert ok.all()
    np.testing.assert_allclose(cov, 1 / information, rtol=1e-11)
    np.testing.assert_allclose(mean, -np.expm1(exponent) / a / information, rtol=1e-11)


@pytest.mark.full
def test_gradients_through_the_filter():
    model, y, u = problem(False)

    def scaled(h):
        return model.replace(
            **{k: jax.tree.map(lambda a: a * (1 + h), getattr(model, k)) for k in "AQH"}
        )

    gradient = jax.grad(lambda h: kf.kalman_bucy(scaled(h), y, TIMES, u=u).mean.sum())(0.0)
    close(gradient, slope(lambda h: integrate(scaled(h), y, u, TIMES)[0].sum()), 1e-8)


@pytest.mark.versions
def test_discretize_against_quadrature():
    model, *_ = problem(False)
    found = kf.discretize(model, times=TIMES, R_is="intensity")
    for k, dt in enumerate(np.diff(TIMES)):
        A, G, Q, B, b, R = (field(model, name, k, 0) for name in "AGQBbR")
        flow = lambda s, A=A: scipy.linalg.expm(A * s)  # noqa: E731
        held = quad_vec(flow, 0, dt)[0]
        noise = quad_vec(lambda s: flow(s) @ G @ Q @ G.T @ flow(s).T, 0, dt)[0]  # noqa: B023
        for name, expected in {
            "F": flow(dt),
            "B": held @ B,
            "b": held @ b,
            "Q": noise,
            "R": R / dt,
        }.items():
            close(getattr(found, name).value[k], expected)


def test_stiff_and_slow_modes_together():
    model = kf.ContinuousModel(A=np.diag([-1000, -1e12, -1e-3]), H=[1, 1, 1], Q=1, R=2, P0=1)
    found = kf.discretize(model, 1.0, R_is="variance")
    np.testing.assert_allclose(np.diag(found.Q), [5e-4, 5e-13, -np.expm1(-2e-3) / 2e-3], rtol=1e-12)
    np.testing.assert_allclose(np.diag(found.F), [0, 0, np.exp(-1e-3)], rtol=1e-14)
    assert found.R.item() == 2


SPRING = kf.ContinuousModel(A=[[0, 1], [-1, -0.2]], G=[0, 1], H=[1, 0], Q=2, R=0.5, P0=1)


@pytest.mark.full
def test_the_discrete_filter_and_least_squares_converge_to_it():
    y, times = np.array([1.0, -0.5, 2.0, 0.0]), np.arange(4.0)
    filtered, reading = kf.kalman_bucy(SPRING, y, times), kf.explain(SPRING, y, times)
    errors = []
    for pieces in (100, 1000):
        model = kf.discretize(SPRING, 1 / pieces, R_is="intensity")
        held = np.repeat(y[:3], pieces)
        fine = kf.explain(model, held)
        pairs = [
            (kf.filter(model, held).next.mean, filtered.mean[-1]),
            (fine.mean[::pieces], reading.mean[:3]),
            (fine.cov[::pieces], reading.cov[:3]),
            (fine.w[::pieces, 1] * pieces, reading.w[:3, 0]),
            (fine.v[::pieces], reading.v[:3]),
            (fine.latency, reading.latency),
            (fine.misfit, reading.misfit),
        ]
        errors.append([np.abs(a - b).max() for a, b in pairs])
    assert max(errors[1]) < 0.01
    assert np.all(np.divide(*errors) > 9)  # of first order at least

    def cost(start, w):
        """Of the explanation with this start and a constant disturbance."""

        def rates(t, z):
            return [z[1], w - z[0] - 0.2 * z[1], (y[int(t)] - z[0]) ** 2 / 0.5]

        return (
            start @ start
            + 3 * w**2 / 2
            + solve_ivp(rates, (0, 3), [*start, 0], max_step=0.02).y[2, -1]
        )

    for *start, w in np.random.default_rng(0).normal(size=(5, 3)) / 2:
        assert cost(np.array(start), w) > reading.latency + reading.misfit


def test_simulation_has_the_exact_moments():
    model = kf.ContinuousModel(A=0, H=1, Q=3, R=4, C=1, b=1, P0=0)
    x, y = kf.simulate(0, model, times=[0, 2, 4], runs=200_000)
    drawn = np.stack([x[:, 1, 0], y[:, 0, 0]])
    close(drawn.mean(1), [2, 1], 0.01)
    close(np.cov(drawn), [[6, 3 + 1], [3 + 1, 2 + 2 + 1]], 0.01)


@pytest.mark.full
def test_irregular_samples_are_fitted_through_discretize():
    times = np.cumsum(np.random.default_rng(0).exponential(0.5, 60))

    def build(p):
        model = kf.ContinuousModel(A=-p["rate"], H=1, Q=p["Q"], R=0.1, P0=1)
        return kf.discretize(model, times=times, R_is="variance")

    y = kf.simulate(0, build({"rate": 0.7, "Q": 2.0}), runs=100)[1]
    found = kf.fit_parameters(build, {"rate": kf.Positive(0.1), "Q": kf.Positive(0.1)}, y)
    assert found.converged
    close([found.params["rate"] / 0.7, found.params["Q"] / 2], [1, 1], 0.1)


@pytest.mark.full
def test_discretizing_correlated_noise():
    model = kf.ContinuousModel(A=-2, G=3, B=1, H=1, Q=1, R=4, C=0.5, P0=1)
    sampled = kf.discretize(model, 0.3, R_is="intensity")
    close(sampled.C, [[3 * 0.5 * -np.expm1(-0.6) / 2 / 0.3]])
    close(sampled.B, [[-np.expm1(-0.6) / 2]])
    with pytest.raises(ValueError, match="at an instant"):
        kf.discretize(model, 0.3, R_is="variance")
