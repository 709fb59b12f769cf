import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman

import kfjax as kf
from tests.oracle import Joint, close, matches, random_problem
from tests.tiers import quick

METHODS = [kf.Extended(), kf.Unscented(), kf.Cubature(iterations=2)]


def as_nonlinear(model, **changes):
    fields = {
        "f": lambda x, u, params: params["F"] @ x + params["B"] @ u + params["b"],
        "h": lambda x, u, params: params["H"] @ x + params["D"] @ u + params["d"],
        "params": {name: getattr(model, name) for name in "FGHBDbd"},
        **{name: getattr(model, name) for name in ("G", "Q", "R", "m0", "P0")},
    }
    return kf.NonlinearModel(**fields | changes, inputs=2)


@pytest.mark.versions
@pytest.mark.parametrize("method", quick(METHODS, METHODS[1]), ids=str)
def test_on_a_linear_model_every_method_is_exact(method):
    problem = random_problem(0, correlated=False)
    linear, y = problem.model.replace(P0=[1, 0, 2]), problem.y
    joint, model = Joint(linear, 5, problem.u), as_nonlinear(linear)
    filtered = kf.filter(model, y, u=problem.u, method=method)
    matches(filtered, joint.filtered(y))
    close(filtered.log_likelihood, joint.log_likelihood(y))
    smoothed = kf.smooth(model, y, u=problem.u, method=method, iterations=method.iterations)
    matches(smoothed, joint.smoothed(y))


@pytest.mark.parametrize("method", quick(METHODS[:2], METHODS[0]), ids=str)
def test_noise_that_enters_through_the_functions(method):
    problem = random_problem(1, correlated=False)
    model = as_nonlinear(
        problem.model,
        f=lambda x, u, w, params: params["F"] @ x + params["B"] @ u + params["b"] + params["G"] @ w,
        h=lambda x, u, v, params: params["H"] @ x + params["D"] @ u + params["d"] + v,
        G=None,
    )
    matches(
        kf.filter(model, problem.y, u=problem.u, method=method), problem.joint().filtered(problem.y)
    )
    close(kf.simulate(0, model, u=problem.u)[1], kf.simulate(0, problem.model, u=problem.u)[1])


def test_steps_forecasts_and_the_step_index():
    linear = kf.Model(F=kf.PerStep(1 + np.arange(4) / 10), H=2, Q=1, R=1, P0=1, m0=1)
    model = kf.NonlinearModel(
        f=lambda x, t: (1 + t / 10) * x, h=lambda x: 2 * x, Q=1, R=1, P0=1, m0=1
    )
    y, joint = np.array([[1.0], [3.0]]), Joint(linear, 4)
    ahead = kf.forecast(model, y, 2)
    matches(ahead, joint.estimates(y, [(2, 1), (3, 1)]), 1e-7)  # t / 10 is a float32
    close(ahead.y_mean, 2 * ahead.mean)
    belief = kf.Gaussian(1.0, 1.0)
    for t in range(2):
        belief = kf.predict(model, kf.update(model, belief, y[t], step=t), step=t)
    matches(belief, (ahead.mean[0], ahead.cov[0]))


def pendulum_data():
    model = kf.models.pendulum(dt=0.1, P0=0.1, R=0.1).replace(G=np.eye(2), Q=[0.01, 0.1])
    return model, np.asarray(kf.simulate(0, model, 20)[1])


@pytest.mark.full
@pytest.mark.parametrize("method", quick(METHODS[:2], METHODS[0]), ids=str)
def test_against_dynamax(method):
    from dynamax import nonlinear_gaussian_ssm as peer  # slow to import

    model, y = pendulum_data()
    f, h = (lambda x, g=g: jnp.atleast_1d(g(x, model.params)) for g in (model.f, model.h))
    params, y = peer.ParamsNLGSSM(model.m0, model.P0, f, model.Q, h, model.R), jnp.asarray(y)
    with jax.numpy_rank_promotion("allow"):
        if isinstance(method, kf.Extended):
            expected = peer.extended_kalman_smoother(params, y)
        else:
            expected = peer.unscented_kalman_smoother(params, y, peer.UKFHyperParams(1.0, 2.0, 0.0))
    # dynamax adds 1e-9 to each matrix that it inverts.
    matches(
        kf.filter(model, y, method=method),
        (expected.filtered_means, expected.filtered_covariances),
        1e-7,
    )
    matches(
        kf.smooth(model, y, method=method),
        (expected.smoothed_means, expected.smoothed_covariances),
        1e-6,
    )


@pytest.mark.full
def test_against_filterpy():
    model, y = pendulum_data()
    points = kalman.MerweScaledSigmaPoints(2, alpha=0.8, beta=2, kappa=1)
    f, h = (lambda x, *_, g=g: np.atleast_1d(g(x, model.params)) for g in (model.f, model.h))
    ukf, means = kalman.UnscentedKalmanFilter(2, 1, 1, h, f, points), []
    ukf.x, ukf.P, ukf.Q, ukf.R = map(np.array, (model.m0, model.P0, model.Q, model.R))
    for value in y:
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)  # filterpy would reuse stale ones
        ukf.update(value)
        means.append(ukf.x.copy())
        ukf.predict()
    close(kf.filter(model, y, method=kf.Unscented(0.8, 2, 1)).mean, means)


def test_the_moments_of_a_quadratic():
    model = kf.NonlinearModel(f=lambda x: x**2, h=lambda x: x, Q=0, R=1, m0=0, P0=1)
    found = kf.predict(model, kf.Gaussian(3.0, 0.5), method=kf.Unscented())
    matches(found, ([9 + 0.5], [[4 * 9 * 0.5 + 2 * 0.5**2]]))


@pytest.mark.full
def test_iterating_finds_the_most_probable_trajectory():
    model, y = pendulum_data()

    def cost(x):
        w = x[1:] - jax.vmap(model.f, (0, None))(x[:-1], model.params)
        v = y[:, 0] - jax.vmap(model.h, (0, None))(x, model.params)
        start = ((x[0] - model.m0) ** 2).sum() / 0.1
        return start + (w**2 / jnp.diag(model.Q)[None]).sum() + (v**2).sum() / 0.1

    close(jax.grad(cost)(kf.smooth(model, y, iterations=40).mean), np.zeros((20, 2)))
    x = kf.update(model, kf.Gaussian(model.m0, 0.1), y[0], method=kf.Extended(iterations=40)).mean
    close(
        jax.grad(lambda x: ((x - model.m0) ** 2).sum() + (y[0, 0] - jnp.sin(x[0])) ** 2)(x), [0, 0]
    )


def wrapped(angle):
    return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))


@pytest.mark.full
@pytest.mark.parametrize("method", quick(METHODS[:2], METHODS[0]), ids=str)
def test_angles_wrap(method):
    fields = {"Q": 0.01, "R": 0.01, "m0": np.radians(179), "P0": 0.01}
    model = kf.NonlinearModel(f=wrapped, h=wrapped, periodic_x=0, periodic_y=0, **fields)
    y = np.radians([[-179], [178], [-170], [-175]])
    close(np.degrees(kf.filter(model, y, method=method).innovation[0]), [2])
    mean, cov = Joint(kf.Model(F=1, H=1, **fields), 4).smoothed(y % (2 * np.pi))
    matches(kf.smooth(model, y, method=method, iterations=2), (wrapped(mean), cov))
    assert kf.monte_carlo(0, model, runs=400, steps=4).consistent


def test_the_turn_is_smooth_at_a_rate_of_zero():
    model = kf.models.coordinated_turn(dt=2.0)
    step = jax.jit(lambda rate: model.f(jnp.array([0, 0, 3, 0, rate]), model.params))
    close(step(0.0), [6, 0, 3, 0, 0])
    close(jax.jacrev(step)(0.0), [0, 6, 0, 6, 1])
    for rate in (0.09, 0.11, 1.0):
        angle = 2 * rate
        circle = [np.sin(angle) / rate, (1 - np.cos(angle)) / rate, np.cos(angle), np.sin(angle)]
        close(step(rate)[:4], 3 * np.array(circle))


@pytest.mark.full
def test_a_pendulums_length_and_noise_are_learned():
    y = kf.simulate(0, kf.models.pendulum(length=1.5), 150, runs=200)[1]
    start = {"length": 1.4, "Q": 5.0, "R": 0.1}
    found = kf.fit_parameters(
        lambda p: kf.models.pendulum(**p), {k: kf.Positive(v) for k, v in start.items()}, y
    )
    assert found.converged
    for name, truth, within in (("length", 1.5, 0.01), ("Q", 1.0, 0.3), ("R", 0.01, 0.001)):
        assert abs(found.params[name] - truth) < 3 * found.stderr[name] < within


@pytest.mark.full
def test_a_radar_study_compares_the_methods():
    truth = kf.models.coordinated_turn(R=[1.0, 0.01], P0=[1e4, 1e4, 1, 1, 1e-4])
    methods = {"extended": kf.Extended(), "unscented": kf.Unscented()}
    estimators = {k: lambda y, m=m: kf.filter(truth, y, method=m) for k, m in methods.items()}
    found = kf.monte_carlo(0, truth, runs=5000, steps=15, estimator=estimators)
    gap = found.difference("extended", "unscented")
    assert gap.average[0] > 4 * gap.average_stderr[0]
    assert found["extended"].nees.mean() > 2 * found["unscented"].nees.mean()
    assert found["unscented"].nees.mean() == pytest.approx(5, rel=0.3)


@pytest.mark.full
def test_a_run_that_diverges_is_counted():
    model = kf.NonlinearModel(f=lambda x: x, h=jnp.sqrt, Q=0, R=1e6, m0=2, P0=1)
    x = np.asarray(kf.simulate(0, model, 2, runs=400)[0])
    study = kf.monte_carlo(0, model, runs=400, steps=2, estimator=lambda y: kf.filter(model, y))
    assert study.failed == (x[:, 0] < 0).sum() > 0
    assert np.isfinite(study.mse).all()


@pytest.mark.parametrize("method", quick([kf.Unscented(), kf.Cubature()], kf.Unscented()), ids=str)
def test_sigma_points_that_span_more_than_a_turn(method):
    fields = {"Q": 0.01, "R": 0.01, "m0": np.zeros(5), "P0": [np.pi**2 / 3, 1, 1, 1, 1]}
    model = kf.NonlinearModel(
        f=lambda x: x, h=lambda x: wrapped(x[0]), periodic_x=0, periodic_y=0, **fields
    )
    y = np.array([[np.nan], [0.5]])
    linear = kf.Model(F=np.eye(5), H=np.eye(5)[0], **fields)
    matches(kf.filter(model, y, method=method), Joint(linear, 2).filtered(y))


@pytest.mark.parametrize("iterations", quick([1, 2], 1))
def test_sigma_points_with_an_exact_sensor(iterations):
    linear = kf.models.constant_velocity(dt=0.7, R=0, m0=[3, 1]).replace(G=np.eye(2), Q=[0.1, 1])
    fields = {name: getattr(linear, name) for name in ("Q", "R", "m0", "P0")}
    model = kf.NonlinearModel(f=lambda x: linear.F @ x, h=lambda x: linear.H @ x, **fields)
    y = 3 * np.random.default_rng(0).normal(size=(8, 1)).cumsum(0)
    result = kf.smooth(model, y, method=kf.Unscented(iterations=iterations), iterations=iterations)
    matches(result, Joint(linear, 8).smoothed(y))
