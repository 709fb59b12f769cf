"""The standard nonlinear problems follow their published equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kfjax as kf
from tests.oracle import close

EXACT = {"Q": 0, "R": 0, "P0": 0}


def test_growth():
    x, y = map(np.ravel, kf.simulate(0, kf.models.growth(m0=0.1, **EXACT), 6))
    before = x[:-1]
    close(x[1:], before / 2 + 25 * before / (1 + before**2) + 8 * np.cos(1.2 * np.arange(1, 6)))
    close(y, x**2 / 20)


def test_bearings_from_observers_that_move():
    places = np.random.default_rng(0).normal(size=(5, 2, 2))
    model = kf.models.bearings_only(observers=kf.PerStep(places), dt=2, m0=[1, 2, -1, 3], **EXACT)
    x, y = map(np.asarray, kf.simulate(0, model))
    close(x[:, :2], [1, 2] + 2 * np.arange(5)[:, None] * np.array([-1, 3]))
    close(y, np.angle((x[:, None, :2] - places) @ [1, 1j]))
    assert model.periodic_y == (0, 1)


def test_lorenz96_is_of_fourth_order_in_its_step():
    def rate(_, x):
        return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 7 for i in range(6)]

    start = np.array([1.0, 5, -2, 3, 0, 8])
    exact = solve_ivp(rate, (0, 0.2), start, rtol=1e-13, atol=1e-13).y[:, -1]
    errors = []
    for steps in (10, 20):
        model = kf.models.lorenz96(6, forcing=7, dt=0.2 / steps, m0=start, observed=[4, 1], **EXACT)
        x, y = kf.simulate(0, model, steps + 1)
        close(y, x[:, [4, 1]])
        errors.append(np.linalg.norm(x[-1] - exact))
    assert 15 < errors[0] / errors[1] < 17


@pytest.mark.parametrize("name", ["growth", "bearings_only", "lorenz96"])
def test_they_are_saved_with_their_functions_and_follow_the_precision_of_a_field(name, tmp_path):
    model = getattr(kf.models, name)(R=np.float32(2))
    assert model.dtype == np.float32
    kf.save(tmp_path / "model.npz", model)
    assert kf.load(tmp_path / "model.npz").f is model.f


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kf.models.lorenz96(3), "states is 3"),
        (lambda: kf.models.lorenz96(observed=[40]), "observed is"),
        (lambda: kf.models.lorenz96(m0=[1, 2]), "m0 has shape"),
        (lambda: kf.models.bearings_only(observers=[1, 2, 3]), "observers has shape"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(ValueError, match=message):
        build()
