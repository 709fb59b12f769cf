import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.special
import statsmodels.api as sm
from statsmodels.tsa.arima_process import arma_acovf

import kfjax as kf
from kfjax.models.names import names_of
from tests.oracle import Joint, close, random_problem


def covariance_of(rows, joint):
    rows = rows.reshape(-1, rows.shape[-1])
    return rows @ joint.cov @ rows.T


@pytest.mark.full
def test_a_static_parameter_over_5000_runs():
    model, count = kf.models.static(np.eye(2), R=0.1), np.arange(1, 21)[:, None]
    y = kf.simulate(0, model, 20, runs=5000)[1]
    close(kf.filter(model, y).mean, np.cumsum(np.asarray(y), 1) / (count + 0.1))
    study = kf.monte_carlo(0, model, runs=5000, steps=20)
    close(study.variance, np.tile(0.1 / (count + 0.1), 2))
    assert np.abs((study.mse - study.variance) / study.mse_stderr).max() < 4


def test_recursive_least_squares():
    X, y = np.split(np.random.default_rng(0).normal(size=(9, 4)), [3], 1)
    found = kf.filter(kf.models.static(kf.PerStep(X), P0=None), y)
    close(found.mean[-1], np.linalg.lstsq(X, y)[0][:, 0])
    close(found.cov[-1], np.linalg.inv(X.T @ X))


def test_kinematic_models():
    velocity = kf.models.constant_velocity(2, dt=3)
    close(velocity.F, np.kron([[1, 3], [0, 1]], np.eye(2)))
    close(velocity.G, np.kron([[4.5], [3]], np.eye(2)))
    acceleration = kf.models.constant_acceleration(2, dt=3)
    close(acceleration.F, scipy.linalg.expm(3 * np.eye(6, k=2)))
    close(acceleration.G, np.kron([[4.5], [3], [1]], np.eye(2)))
    close(acceleration.H, np.eye(2, 6))


@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.3], [0.4]), ([], [0.4, 0.2]), ([0.9], [])])
def test_arma_has_its_autocovariance(ar, ma):
    joint = Joint(kf.models.arma(ar, ma, Q=2.0), 6)
    expected = arma_acovf(np.append(1, np.negative(ar)), np.append(1, ma), 6, 2.0)
    close(covariance_of(joint.y, joint), scipy.linalg.toeplitz(expected))


@pytest.mark.full
def test_trend_plus_season_against_statsmodels():
    y = np.random.default_rng(0).normal(size=16).cumsum()
    model = kf.models.combine(kf.models.local_trend(Q=[2, 3]), kf.models.seasonal(4, Q=4))
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    theirs, found = peer.smooth([1, 2, 3, 4]), kf.smooth(model, y)
    close(found.mean, theirs.smoothed_state.T)
    close(found.log_likelihood, theirs.llf)


def test_an_acceleration_with_exponential_autocovariance():
    sigma, alpha = 2.0, 0.9
    white = kf.models.motion(Q=(1 - alpha**2) * sigma**2)
    joint = Joint(kf.models.colored_process_noise(white, [alpha]), 6)
    acceleration = np.diff(joint.x[:, 1], axis=0) / 0.1
    close(
        covariance_of(acceleration, joint), scipy.linalg.toeplitz(sigma**2 * alpha ** np.arange(6))
    )


@pytest.mark.full
@pytest.mark.parametrize("kind", ["process", "measurement"])
def test_colored_noise_for_a_time_varying_model(kind):
    problem, ar = random_problem(0, correlated=False), [0.6, -0.3]
    white = np.array([[1, 0.3], [0.3, 0.5]])
    plain = problem.model.replace(Q=white, R=white)
    # The oracle keeps the original states, and correlates the noise over time instead.
    joint, memory = Joint(plain, 5, problem.u), arma_acovf([1, -0.6, 0.3], [1], 5)
    noise = (joint.w if kind == "process" else joint.v).reshape(10, -1)
    joint.cov += noise.T @ np.kron(scipy.linalg.toeplitz(memory) - np.eye(5), white) @ noise

    model = getattr(kf.models, f"colored_{kind}_noise")(plain, ar)
    found = kf.models.original_states(kf.smooth(model, problem.y, u=problem.u), plain)
    mean, cov = joint.smoothed(problem.y)
    close(found.mean, mean)
    close(found.cov, cov)


def test_an_autoregression_must_be_stationary():
    with pytest.raises(ValueError, match="ar is not stationary"):
        kf.models.colored_process_noise(kf.models.motion(), [1.0])


@pytest.mark.full
@pytest.mark.parametrize("root", [0.9, 0.94, 0.95, 0.96])
def test_repeated_roots_near_the_unit_circle(root):
    weights = scipy.special.comb(np.arange(5000) + 4, 4) * root ** np.arange(5000)
    model = kf.models.arma(-np.poly([root] * 5)[1:])
    close(model.P0[0, 0], weights @ weights, 1e-6)
    close(kf.solve_discrete_lyapunov(model.F, model.G @ model.G.T)[0, 0], weights @ weights, 1e-6)


@pytest.mark.parametrize(
    "name", ["motion", "constant_velocity", "constant_acceleration", "pendulum", "coordinated_turn"]
)
def test_uneven_steps(name):
    make, lengths = getattr(kf.models, name), [0.5, 0.0, 2.0]
    for dt in (lengths, pd.to_timedelta(lengths, "s")):
        model = make(dt=kf.PerStep(dt))
        for field in "FG" if isinstance(model, kf.Model) else "G":
            close(getattr(model, field).value, [getattr(make(dt=d), field) for d in lengths])


def test_dates_count_in_seconds_and_a_step_may_be_empty():
    model = kf.ContinuousModel(A=-0.1, H=1, Q=1, R=1, P0=1)
    times = pd.to_datetime(["2024-03-31 00:59:58", "2024-03-31 01:00:00", "2024-03-31 01:00:00"])
    for grid in (
        times,
        times.tz_localize("UTC").tz_convert("Europe/Paris"),
        list(times.to_pydatetime()),
    ):
        close(
            kf.discretize(model, times=grid, R_is="variance").F.value[:, 0, 0], np.exp([-0.2, 0, 0])
        )
    still = kf.discretize(model, 0, R_is="variance")
    assert (still.F.item(), still.Q.item()) == (1, 0)


def test_groups_stay_with_a_model_and_name_no_state(tmp_path):
    model = kf.models.constant_velocity(2)
    kf.save(tmp_path / "model", model)
    copies = model.replace(R=2), model.named(*"abcd"), kf.Switching([model] * 2)
    for each in (*copies, kf.load(tmp_path / "model"), kf.models.constant_velocity(2, Q=[1, 2])):
        assert names_of(each).groups == (("position", (0, 1)), ("velocity", (2, 3)))
    assert kf.models.combine(model, model).state_names == tuple(f"x{i}" for i in range(8))
