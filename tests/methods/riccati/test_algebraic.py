import control
import jax
import numpy as np
import pytest
import scipy.linalg

import kfjax as kf
from tests.kernels import kernel_calls
from tests.oracle import close, random_covariance, slope, unit_model
from tests.tiers import quick

SOLVERS = {
    "discrete": (kf.solve_dare, scipy.linalg.solve_discrete_are),
    "continuous": (kf.solve_care, scipy.linalg.solve_continuous_are),
}
KINDS = [
    "plain",
    "singular a",
    "singular r",
    "indefinite q",
    "no q",
    "scaled",
    "slow",
    "cheap",
    "dear",
]


def random_equations(kind, time, count=40):
    rng = np.random.default_rng(KINDS.index(kind))
    a, b = rng.normal(size=(count, 4, 4)) / 1.5, rng.normal(size=(count, 4, 2))
    joint = random_covariance(rng, 6, count)
    q, r, s = joint[:, :4, :4], joint[:, 4:, 4:], joint[:, :4, 4:] * (kind in KINDS[:2])
    if kind == "singular a":
        a[:, 0] = 0
    if kind == "singular r" and time == "discrete":
        r = r * np.diag([1, 0])
        r[::2] = 0
    if kind == "indefinite q":
        a = a / 8 - (time == "continuous") * np.eye(4)
        q = q - 0.01 * np.eye(4) - q * np.outer([1, 0, 0, 0], [1, 0, 0, 0])
        r = 100 * r + 10 * np.eye(2)
    if kind == "slow":
        a, b, q = (time == "discrete") * np.eye(4) + 1e-5 * a, 1e-5 * b, q
    q = q * {"no q": 0, "cheap": 1e6, "dear": 1e-10}.get(kind, 1)
    return a, b, q, r, s


def residual(time, a, b, q, r, s, x):
    if time == "continuous":
        cross, weight, rest = x @ b + s, r, a.T @ x + x @ a
    else:
        cross, weight, rest = a.T @ x @ b + s, r + b.T @ x @ b, a.T @ x @ a - x
    gain = np.linalg.solve(weight, cross.T)
    poles = np.linalg.eigvals(a - b @ gain)
    assert (poles.real < 0).all() if time == "continuous" else (np.abs(poles) < 1).all()
    return np.abs(rest - cross @ gain + q).max()


@pytest.mark.versions
@pytest.mark.parametrize("time", SOLVERS)
@pytest.mark.parametrize("kind", KINDS)
def test_against_scipy(kind, time):
    (ours, theirs), equations = SOLVERS[time], random_equations(kind, time)
    a, b, q, r, s = equations
    units = 10.0 ** (np.random.default_rng(0).uniform(-6, 6, (40, 4, 1)) * (kind == "scaled"))
    found = ours(a * units.mT / units, b / units, q * units * units.mT, r, s * units)
    for x, *equation in zip(np.asarray(found) / units / units.mT, *equations, strict=True):
        expected = theirs(*equation[:4], s=equation[4])
        if kind == "no q" and np.abs(expected).max() < 1e-10:  # SciPy's rounding of an exact 0
            assert np.abs(x).max() < 1e-20
            continue
        size = max(np.abs(expected).max(), np.abs(equation[2]).max())
        # SciPy is this far out on the ill-conditioned kinds; the residual is the sharp test.
        assert np.abs(x - expected).max() <= 1e-6 * size + 1e-14
        assert (
            residual(time, *equation, x) <= 10 * residual(time, *equation, expected) + 1e-12 * size
        )


@pytest.mark.full
def test_known_solutions():
    close(kf.solve_dare([[0, 1], [0, 0]], [0, 1], np.eye(2), 1), np.diag([1, 2]))
    close(kf.steady_state(unit_model(F=2, Q=0)).predicted_cov, [[3]])
    found = kf.steady_state(kf.models.motion())
    close(found.gain[:, 0], [0.22261291, 0.27881662], 1e-7)
    close(np.diag(found.cov), [0.02226129, 0.07984205], 1e-7)
    found = kf.steady_state(unit_model(F=0))
    assert (found.gain.item(), found.predictor_gain.item()) == (0.5, 0)


@pytest.mark.full
def test_nan_where_there_is_no_stabilising_solution():
    def column(*values):
        return np.array(values, float)[:, None, None]

    # Out of reach; on the boundary with no cost; no real root; and one that is fine.
    found = kf.solve_dare(column(2, 1, 0.5, 1), column(0, 1, 1, 1), column(1, 0, -1, 1), 1)
    assert np.isnan(found).ravel().tolist() == [True, True, True, False]
    found = kf.solve_care(column(1, 0, -1, 0), column(0, 1, 1, 1), column(1, 0, -2, 1), 1)
    assert np.isnan(found).ravel().tolist() == [True, True, True, False]


@pytest.mark.versions
def test_the_gradient_of_the_golden_ratio():
    def P(Q, R):
        return kf.steady_state(unit_model(Q=Q, R=R)).predicted_cov[0, 0]

    value, gradient = jax.value_and_grad(P, (0, 1))(1.0, 1.0)
    close([value, *gradient], [(1 + 5**0.5) / 2, 0.5 + 1.5 / 5**0.5, 5**-0.5])


@pytest.mark.full
@pytest.mark.parametrize("time", SOLVERS)
def test_derivatives_in_both_modes(time):
    (ours, theirs), equations = SOLVERS[time], random_equations("plain", time, 2)
    point, change = (tuple(part[i] for part in equations) for i in (0, 1))

    def along(h):
        *main, s = (a + h * b / 10 for a, b in zip(point, change, strict=True))
        return theirs(*main, s=s)

    expected = 10 * slope(along)
    close(jax.jvp(ours, point, change)[1], expected, 1e-7)
    gradient = jax.grad(lambda point: ours(*point).sum())(point)
    close(sum(map(np.vdot, gradient, change)), expected.sum(), 1e-7)


@pytest.mark.full
@pytest.mark.parametrize("time", SOLVERS)
def test_lyapunov_equations_stable_or_not(time):
    ours, theirs = (getattr(module, f"solve_{time}_lyapunov") for module in (kf, scipy.linalg))
    rng = np.random.default_rng(0)
    a, q = rng.normal(size=(2, 4, 3, 3))
    a[:2] = a[:2] / 10 - 0.5 * np.eye(3)
    for x, *equation in zip(ours(a, q), a, q, strict=True):
        close(x, theirs(*equation))
    gradient = jax.grad(lambda a: ours(a, q)[:, 0, 1].sum())(a)
    expected = slope(lambda h: sum(theirs(a[i] + h * q[i], q[i])[0, 1] for i in range(4)), 1e-4)
    close(np.vdot(gradient, q), expected, 1e-7)
    a[0] = np.diag([1, 2, 3] if time == "discrete" else [1, -1, 3])
    assert np.isnan(ours(a, q)).any((1, 2)).tolist() == [True, False, False, False]


def random_model(correlated):
    rng = np.random.default_rng(0)
    joint = random_covariance(rng, 4)
    fields = {"G": rng.normal(size=(3, 2)), "H": rng.normal(size=(2, 3)), "P0": 1}
    fields |= {"Q": joint[:2, :2], "R": joint[2:, 2:], "C": joint[:2, 2:] if correlated else None}
    return rng.normal(size=(3, 3)) / 2, fields


@pytest.mark.full
def test_the_steady_state_is_the_limit_of_the_gains():
    F, fields = random_model(True)
    model = kf.Model(F=F, **fields)
    found = kf.steady_state(model)
    for limit in (kf.gains(model, 300), kf.gains(model, 300, gain=found.gain)):
        for name in ("cov", "predicted_cov", "gain", "predictor_gain"):
            close(getattr(found, name), getattr(limit, name)[-1])


@pytest.mark.full
def test_against_python_control():
    F, fields = random_model(False)
    G, H, Q, R = (fields[name] for name in "GHQR")
    found, (L, P, _) = kf.steady_state(kf.Model(F=F, **fields)), control.dlqe(F, G, H, Q, R)
    close(found.predictor_gain, L)
    close(found.predicted_cov, P)
    found, (L, P, _) = (
        kf.steady_state(kf.ContinuousModel(A=F, **fields)),
        control.lqe(F, G, H, Q, R),
    )
    close(found.gain, L)
    close(found.cov, P)


@pytest.mark.full
def test_estimation_is_the_dual_of_control():
    A, fields = random_model(True)
    G, H, Q, R, C = (fields[name] for name in "GHQRC")
    W = (G @ Q @ G.T + (G @ Q @ G.T).T) / 2
    close(
        kf.steady_state(kf.ContinuousModel(A=A, **fields)).gain,
        control.lqr(A.T, H.T, W, R, G @ C)[0].T,
    )
    close(
        kf.steady_state(kf.Model(F=A, **fields)).predictor_gain,
        control.dlqr(A.T, H.T, W, R, G @ C)[0].T,
    )


def test_a_sweep_has_ok_for_each():
    found = kf.steady_state(unit_model(F=2, H=kf.PerRun([1, 0])))
    assert found.ok.tolist() == [True, False]
    close(found.predicted_cov[0], [[2 + 5**0.5]])


@pytest.mark.full
def test_a_slow_filter_in_float32():
    with jax.enable_x64(False):
        result = kf.steady_state(kf.models.constant_velocity(dt=0.005))
    close(result.gain[:, 0], [0.00704612, 0.00498235], 1e-5)


@pytest.mark.full
def test_entries_from_a_third_to_a_million():
    a = np.array([[0, 0.4, 0, 0], [0, 0, 0.345, 0], [0, -5.24e5, -4.65e5, 2.62e5], [0, 0, 0, -1e6]])
    equation = a, np.array([[0], [0], [0], [1e6]]), np.diag([1.0, 0, 1, 0]), np.eye(1)
    close(jax.jit(kf.solve_care)(*equation), scipy.linalg.solve_continuous_are(*equation))


@pytest.mark.full
def test_a_hundred_states_with_an_unstable_and_ill_conditioned_a():
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(2, 100, 100)))[0]
    equation = U * np.logspace(-5, 3, 100) @ V, rng.normal(size=(100, 50)), np.eye(100), np.eye(50)
    close(kf.solve_care(*equation), scipy.linalg.solve_continuous_are(*equation), 1e-8)


@pytest.mark.versions
@pytest.mark.parametrize("time", SOLVERS)
def test_lyapunov_equations_in_any_units(time):
    ours, theirs = (getattr(module, f"solve_{time}_lyapunov") for module in (kf, scipy.linalg))
    a, q = np.random.default_rng(0).normal(size=(2, 4, 3, 3))
    a[:2] = a[:2] / 10 - 0.5 * np.eye(3)
    units = np.array([[1e-6], [1], [1e6]])
    for x, *equation in zip(ours(a * units / units.T, q * units * units.T), a, q, strict=True):
        close(np.asarray(x) / units / units.T, theirs(*equation))


@pytest.mark.cpu
@pytest.mark.parametrize("time", quick(SOLVERS, "discrete"))
def test_large_equations_are_solved_in_a_kernel(time, request):
    rng, (ours, theirs) = np.random.default_rng(0), SOLVERS[time]
    a, b = rng.normal(size=(11, 19, 19)) / 4, rng.normal(size=(11, 19, 5))
    q, r = np.eye(19), np.eye(5)
    assert kernel_calls(ours, a, b, q, r) == (not request.config.getoption("scan"))
    close(ours(a, b, q, r)[-1], theirs(a[-1], b[-1], q, r))
