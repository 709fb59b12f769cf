"""Models with their data. NumPy draws all the data, so making a problem compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import kfjax as kf
from benchmarks import series
from benchmarks.cases import Case

LAG = 20
STUDY_RUNS, STUDY_STEPS = 2048, 100


class Problem(NamedTuple):
    model: Any
    y: np.ndarray
    u: np.ndarray | None = None


def _covariance(rng, size):
    """A full matrix whose eigenvalues are between 0.5 and about 2.5."""
    root = rng.normal(size=(size, size))
    return (np.eye(size) + root @ root.T / size) / 2


def dense_model(n, m=None):
    """A stable model in which F, H, Q and R have no zeros. It has n / 2 sensors by default."""
    rng, m = np.random.default_rng(0), m or max(n // 2, 1)
    F, H = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n)) / n**0.5
    Q, R = 0.1 * _covariance(rng, n), 0.5 * _covariance(rng, m)
    return kf.Model(F=F, H=H, Q=Q, R=R, m0=np.zeros(n), P0=np.eye(n))


def _readings(model, runs, steps, f=None, h=None):
    """y from the model's prior and noises. f(x, t) and h(x) take all runs' states at once."""
    rng, m0 = np.random.default_rng(1), np.asarray(model.m0)
    f = f or (lambda x, _: x @ np.asarray(model.F).T)
    h = h or (lambda x: x @ np.asarray(model.H).T)
    P0, Q, R = (np.linalg.cholesky(np.asarray(a)).T for a in (model.P0, model.Q, model.R))

    def noise(root):
        return rng.normal(size=(runs, len(root))) @ root

    x, y = m0 + noise(P0), np.empty((runs, steps, len(R)))
    for t in range(steps):
        y[:, t] = h(x) + noise(R)
        x = f(x, t) + noise(Q)
    return y


def shared(n, m=None, runs=1024, steps=100):
    """A dense model that all runs share, and so their covariances too."""
    model = dense_model(n, m)
    return Problem(model, _readings(model, runs, steps))


def usual_runs(n):
    """Runs with their own covariances that take some tens of milliseconds, in whole vectors."""
    return int(np.clip(2**21 / n**3 // 32 * 32, 32, 4096))


def own_noise(n, m=None, runs=None, steps=100):
    """A dense model with a Q for each run."""
    model, y, _ = shared(n, m, runs or usual_runs(n), steps)
    scales = np.linspace(0.5, 2, len(y))[:, None, None]
    return Problem(model.replace(Q=kf.PerRun(scales * np.asarray(model.Q))), y)


def unknown_variances(n=20, m=None, runs=64, steps=200):
    """The start of a fit, Q = R = I, and data from other diagonal Q and R."""
    model, rng = dense_model(n, m), np.random.default_rng(2)
    m = model.observation_size
    truth = model.replace(Q=np.diag(rng.uniform(0.1, 0.5, n)), R=np.diag(rng.uniform(0.2, 1, m)))
    return Problem(model.replace(Q=np.eye(n), R=np.eye(m)), _readings(truth, runs, steps))


_DT, _GRAVITY, _MAGNETIC_FIELD = 0.02, np.array([0, 0, -9.81]), np.array([0.4, 0, -0.9])


def _cross(a, b):
    return a.__array_namespace__().linalg.cross(a, b)


def _rotate(scalar, axis, vector):
    """By the unit quaternion with these two parts."""
    twice = 2 * _cross(axis, vector)
    return vector + scalar * twice + _cross(axis, twice)


def strapdown(x, u):
    """Position, velocity, a quaternion and two biases, moved on by one reading of an IMU.

    It takes JAX's arrays or NumPy's, with any leading axes.
    """
    xp = x.__array_namespace__()
    position, velocity, scalar, axis = x[..., :3], x[..., 3:6], x[..., 6:7], x[..., 7:10]
    force, half_turn = u[..., :3] - x[..., 10:13], _DT / 2 * (u[..., 3:] - x[..., 13:])
    push = _rotate(scalar, axis, force) + _GRAVITY
    turned = [
        scalar - xp.sum(axis * half_turn, axis=-1, keepdims=True),
        axis + scalar * half_turn + _cross(axis, half_turn),
    ]
    quaternion = xp.concat(turned, axis=-1)
    quaternion = quaternion / xp.sqrt(xp.sum(quaternion**2, axis=-1, keepdims=True))
    moved = position + _DT * velocity + _DT**2 / 2 * push, velocity + _DT * push
    return xp.concat([*moved, quaternion, x[..., 10:]], axis=-1)


def position_and_compass(x):
    """A fix of the position, and the Earth's magnetic field in the body's frame."""
    xp = x.__array_namespace__()
    field = _rotate(x[..., 6:7], -x[..., 7:10], xp.asarray(_MAGNETIC_FIELD))
    return xp.concat([x[..., :3], field], axis=-1)


def inertial(runs=256, steps=200):
    """Inertial navigation with 16 states and 6 sensors. Each run has its own IMU's readings."""
    sizes = [3, 3, 4, 3, 3]
    model = kf.NonlinearModel(
        f=strapdown,
        h=position_and_compass,
        inputs=6,
        Q=np.diag(np.repeat([1e-6, 1e-4, 1e-6, 1e-7, 1e-8], sizes)),
        R=np.diag(np.repeat([0.25, 1e-3], 3)),
        m0=np.eye(16)[6],
        P0=np.diag(np.repeat([1, 0.1, 1e-3, 1e-2, 1e-4], sizes)),
    )
    rates, phases = np.random.default_rng(2).uniform(0.5, 3, (2, runs, 1, 6))
    swaying = np.sin(rates * _DT * np.arange(steps)[:, None] + 2 * phases)
    u = swaying * np.repeat([1, 0.3], 3) - np.r_[_GRAVITY, 0, 0, 0]
    y = _readings(model, runs, steps, lambda x, t: strapdown(x, u[:, t]), position_and_compass)
    return Problem(model, y, u)


def _network(x, params):
    hidden = jnp.tanh(params["into"] @ x + params["first bias"])
    hidden = jnp.tanh(params["between"] @ hidden + params["second bias"])
    return 0.9 * x + 0.1 * params["out"] @ hidden


def _first_two(x):
    return x[..., :2]


def network(hidden=30, runs=64, steps=100):
    """Four states that move by a network with two hidden layers; those of 30 have 1,200 weights."""
    rng = np.random.default_rng(0)
    shapes = {"into": (hidden, 4), "between": (hidden, hidden), "out": (4, hidden)}
    params = {name: rng.normal(size=shape) / shape[1] ** 0.5 for name, shape in shapes.items()}
    params |= {name: 0.1 * rng.normal(size=hidden) for name in ("first bias", "second bias")}
    noises = {"Q": 0.1 * np.eye(4), "R": 0.5 * np.eye(2), "m0": np.zeros(4), "P0": np.eye(4)}
    model = kf.NonlinearModel(f=_network, h=_first_two, params=params, **noises)
    return Problem(model, _readings(model, runs, steps, lambda x, _: 0.9 * x, _first_two))


def trend_and_season(runs=1, steps=144, period=12):
    """A structural model of 13 diffuse states, and series like the airline passengers'."""
    model = kf.models.combine(kf.models.local_trend(), kf.models.seasonal(period))
    y = series.data_of(Case("", "", "airline", runs=runs, steps=steps))
    return Problem(model, y[..., None])
