"""Spellings that mean the same, and mistakes that get a clear error."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import kfjax as kf
from tests.oracle import close, unit_model

MOTION = kf.models.motion()
CONTINUOUS = kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=1)
Y = [1.0, 2.0, 3.0]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_spellings():
    short = kf.Model(
        F=np.matrix([[1, 2], [0, 1]]), G=[0, 1], B=[3, 4], H=[1, 0], Q=2, R=[3], P0=[1, 2],
        m0=[[5], [6]],
    )  # fmt: skip
    full = {
        "F": [[1, 2], [0, 1]],
        "G": [[0], [1]],
        "B": [[3], [4]],
        "H": [[1, 0]],
        "Q": [[2]],
        "R": [[3]],
        "P0": [[1, 0], [0, 2]],
        "m0": [5, 6],
    }
    for name, value in full.items():
        close(getattr(short, name), value)
        assert getattr(short, name).dtype == np.float64
    close(short.replace(P0=kf.PerRun([2, 3])).P0.value, [2 * np.eye(2), 3 * np.eye(2)])


def test_a_model_is_frozen_and_keeps_its_own_copy():
    F = np.eye(1)
    model = unit_model(F=F)
    F[0, 0] = 5
    assert model.F == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.F = F


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": np.ones((2, 3))}, r"F has shape \(2, 3\); expected"),
        ({"H": [1, 0, 0]}, r"H has shape \(3,\); expected \(m, 2\)"),
        ({"F": np.ones((7, 2, 2))}, r"F has shape \(7, 2, 2\).*kf.PerStep.*kf.PerRun"),
        ({"R": np.ones(7)}, r"R has shape \(7,\).*kf.PerStep.*kf.PerRun"),
        ({"P0": [[1, 1], [0, 1]]}, "P0 is not symmetric"),
        ({"P0": [[1, 2], [2, 1]]}, "P0 is not positive semidefinite.*-1"),
        ({"P0": [1e20, -1e-20]}, "P0 is not positive semidefinite"),
        ({"Q": kf.PerRun([1, -1])}, r"Q\[1\] is not positive semidefinite"),
        ({"F": [[1, np.nan], [0, 1]]}, r"F\[0, 1\] is nan; expected a finite"),
        ({"R": np.inf}, "R is inf"),
        ({"R": "1"}, "R holds '1'"),
        ({"R": 1j}, "R is complex"),
        ({"C": 1}, "joint noise covariance"),
        ({"P0": None}, "P0 is missing"),
        ({"P0": kf.PerStep([1, 2])}, "P0 is PerStep"),
        ({"Q": kf.PerRun([1, 2]), "R": kf.PerRun([1, 2, 3])}, "R has 3 runs, but Q has 2"),
        ({"diffuse": [True]}, "diffuse is"),
        ({"A": 1}, "no field 'A'"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(ValueError, match=message):
        MOTION.replace(**changes)


def nonlinear(**changes):
    same = {"f": lambda x: x, "h": lambda x: x}
    return kf.NonlinearModel(**same | {"Q": 1, "R": 1, "m0": [0, 0], "P0": 1} | changes)


MISTAKES = {
    "y is empty": lambda: kf.filter(MOTION, []),
    "y holds 'a'": lambda: kf.filter(MOTION, ["a"]),
    r"y has shape \(3, 2\); expected \(T, 1\)": lambda: kf.filter(MOTION, np.ones((3, 2))),
    "y has rows of different lengths": lambda: kf.filter(MOTION, [1, [1, 2]]),
    "R has 2 steps, but y has 3": lambda: kf.filter(unit_model(R=kf.PerStep([1, 2])), Y),
    "u is given": lambda: kf.filter(MOTION, Y, u=Y),
    "u is missing": lambda: kf.filter(unit_model(B=1), Y),
    "u has 2 steps": lambda: kf.filter(unit_model(B=1), Y, u=[1, 2]),
    r"u\[1, 0\] is nan": lambda: kf.filter(unit_model(B=1), Y, u=[1, np.nan, 2]),
    "mask holds values": lambda: kf.filter(MOTION, Y, mask=[0, 1, 2]),
    "form is 'info'": lambda: kf.filter(MOTION, Y, form="info"),
    "no parallel version": lambda: kf.smooth(MOTION, Y, form="sqrt", parallel=True),
    "gain has shape": lambda: kf.filter(MOTION, Y, gain=np.ones((3, 1))),
    "prior has a mean": lambda: kf.filter(MOTION, Y, prior=kf.Gaussian(0, 1)),
    "lag is -1": lambda: kf.fixed_lag(MOTION, Y, -1),
    "lead is 1.5": lambda: kf.fixed_lead(MOTION, Y, 1.5),
    "step is 3; expected 0 to 2": lambda: kf.fixed_point(MOTION, Y, 3),
    "steps is traced": lambda: jax.jit(lambda steps: kf.forecast(MOTION, Y, steps))(2),
    "u has 3 steps; expected 5": lambda: kf.forecast(unit_model(B=1), Y, 2, u=Y),
    "R has 3 steps; expected 4": lambda: kf.forecast(unit_model(R=kf.PerStep(Y)), Y, 1),
    "use kf.smooth": lambda: kf.batch_mmse(MOTION, np.zeros(10**6)),
    "step is missing": lambda: kf.update(unit_model(R=kf.PerStep(Y)), kf.Gaussian(0, 1), 1),
    "with C, predict needs": lambda: kf.predict(unit_model(C=0.5), kf.Gaussian(0, 1)),
    "key is Model": lambda: kf.simulate(MOTION, 0, 5),
    "df is 2": lambda: kf.StudentT(2),
    "kf.discretize": lambda: kf.filter(CONTINUOUS, Y),
    "times decrease after index 1": lambda: kf.kalman_bucy(CONTINUOUS, Y, [0, 2, 1]),
    "times has 2 steps, but y has 3": lambda: kf.kalman_bucy(CONTINUOUS, Y, [0, 1]),
    "R is singular": lambda: kf.kalman_bucy(CONTINUOUS.replace(R=0), Y, Y),
    "R_is is 'noise'": lambda: kf.discretize(CONTINUOUS, 1, R_is="noise"),
    "dt is -1": lambda: kf.discretize(CONTINUOUS, -1, R_is="variance"),
    "R changes with time": lambda: kf.steady_state(unit_model(R=kf.PerStep(Y))),
    "b has shape": lambda: kf.solve_dare(np.eye(2), np.ones((3, 1)), np.eye(2), 1),
    r"f returned shape \(1,\)": lambda: nonlinear(f=lambda x: x[:1]),
    "h could not be traced.*jax.numpy": lambda: nonlinear(h=lambda x: np.sin(x)),
    "f has an argument named 'dt'": lambda: nonlinear(f=lambda x, dt: x),
    "periodic_y is 2": lambda: nonlinear(periodic_y=2),
    "gains needs a linear model": lambda: kf.gains(nonlinear(), 3),
    "parallel=True needs a linear": lambda: kf.filter(nonlinear(), np.ones((3, 2)), parallel=True),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_bad_calls(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


STEPS = {"uneven": np.geomspace(1e-5, 3, 40), "all short": np.full(40, 1e-5)}


@pytest.mark.parametrize("name", STEPS)
def test_a_difference_of_covariances_is_one_to_the_rounding_of_its_terms(name):
    """A Matérn-5/2 process, against the density of its readings by its kernel."""
    A, steps = np.array([[0, 1, 0], [0, 0, 1], [-1, -3, -3.0]]), STEPS[name]
    P = scipy.linalg.solve_continuous_lyapunov(A, -np.diag([0, 0, 16 / 3]))
    F, t = scipy.linalg.expm(A * steps[:, None, None]), steps.cumsum() - steps
    Q, apart = P - F @ P @ F.mT, np.abs(t[:, None] - t)
    model = kf.Model(F=kf.PerStep(F), Q=kf.PerStep(Q), H=[1, 0, 0], R=0.1, P0=P)
    kernel = (1 + apart + apart**2 / 3) * np.exp(-apart) + 0.1 * np.eye(len(t))
    close(
        kf.log_likelihood(model, np.sin(t)),
        scipy.stats.multivariate_normal.logpdf(np.sin(t), cov=kernel),
    )
    with pytest.raises(ValueError, match="not positive semidefinite"):
        model.replace(Q=kf.PerStep((Q + Q.mT) / 2 - 1e-9 * P))
