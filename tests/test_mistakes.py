"""Likely slips get a message about the slip, and names mean what a user expects."""

import math
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import unit_model

MODEL, Y, X = kf.models.motion(P0=1.0), np.arange(8.0) / 10, np.zeros((8, 2))
REST = {"H": [1, 0], "Q": 1, "R": 1, "P0": 1}


def of_time(time):
    return -time * jnp.eye(2)


def continuous(A):
    return kf.ContinuousModel(A=A, **REST)


SLIPS = {
    r"x is \('Q',\), which names fields.*learn=": lambda: kf.tune(MODEL, Y, ("Q",)),
    r"x is \{'Q': 'scale'\}, which names": lambda: kf.tune(MODEL, Y, {"Q": "scale"}),
    r"y is 'Q', which names fields.*learn=": lambda: kf.fit(MODEL, "Q"),
    r"y is \['R'\], which names": lambda: kf.adapt(MODEL, ["R"], Y),
    r"params is \('Q',\).*kf.fit": lambda: kf.fit_parameters(lambda _: MODEL, ("Q",), Y),
    r"build is a Model.*kf.fit\(": lambda: kf.fit_parameters(MODEL, {"Q": 1.0}, Y),
    r"learn is a ndarray; expected names": lambda: kf.fit_em(MODEL, Y, X),
    r"learn is a float.*keyword": lambda: kf.adapt(MODEL, Y, 0.99),
    r"learn is a function": lambda: kf.fit(MODEL, Y, of_time),
    r"gain is a function.*PerStep": lambda: kf.filter(MODEL, Y, gain=of_time),
    r"gain is a SteadyState.*\.gain": lambda: kf.gains(MODEL, 5, gain=kf.steady_state(MODEL)),
    r"F is or holds a function.*PerStep": lambda: kf.Model(F=of_time, **REST),
    r"Q is or holds a function": lambda: MODEL.replace(Q=of_time),
    r"mask is or holds a function": lambda: kf.filter(MODEL, Y, mask=of_time),
    r"A takes \(x, t\); expected \(time\).*NonlinearModel": lambda: continuous(lambda x, t: -x),
    r"A\(time\) has shape \(\).*NonlinearModel": lambda: continuous(lambda x: -x),
    r"states by states. Here A\(time\) has shape \(3,\)": lambda: continuous(lambda _: jnp.ones(3)),
    r"A could not.*IndexError.*NonlinearModel": lambda: continuous(lambda x: x[::-1]),
    r"A could not.*Write it with jax.numpy": lambda: continuous(math.sin),
    r"filter expected.*discretize\(model, times=": lambda: kf.filter(continuous(of_time), Y),
    r"method is Method.*kf.Extended\(\)": lambda: kf.filter(MODEL, Y, method=kf.Method()),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named_with_its_remedy(message):
    with pytest.raises(ValueError, match=message):
        SLIPS[message]()


@pytest.mark.full
def test_a_particle_filter_has_the_weights_of_its_particles():
    def run(y):
        return kf.particle_filter(0, MODEL, y, particles=50, resample_below=0)

    result = run(Y)
    weights = np.asarray(result.weights)
    assert weights.shape == (50,) and np.ptp(weights) > 0 and np.isclose(weights.sum(), 1)
    np.testing.assert_allclose(weights @ np.asarray(result.next.values), result.next.mean, 1e-5)
    assert result.rejected is None and result.project([1, 0]).weights is None
    for copy in (pickle.loads(pickle.dumps(result)), jax.tree.map(lambda a: a, result)):
        np.testing.assert_array_equal(copy.weights, weights)
    assert run([Y[:, None], Y[:5, None]]).weights.shape == (2, 50)
    np.testing.assert_allclose(kf.Particles(X).weights, np.full(8, 1 / 8))


def test_a_stored_count_of_parameters_has_its_new_name():
    stored = Path(__file__).parent / "format_1"
    fit = kf.load(stored / "fit.npz")
    assert fit.parameter_count > 0 and not hasattr(fit, "parameters")
    for kind in (kf.Fit, kf.Tuned):
        old = object.__new__(kind)
        old.__setstate__({"parameters": 3})
        assert old.parameter_count == 3


UNIT, ONES = unit_model(), np.ones(3)
REMEDIES = {
    "mask is or holds a function; expected numbers, such as its values": lambda: kf.filter(
        UNIT, ONES, mask=np.isfinite
    ),
    r"Q is or holds a function.*kf\.PerStep": lambda: unit_model(Q=abs),
    r"gain is a str.*steady_state\(model\)\.gain": lambda: kf.filter(UNIT, ONES, gain="steady"),
    r"y is or holds a Model; expected real numbers\.$": lambda: kf.filter(UNIT, UNIT),
    r"prior is a Filtered.*\.next": lambda: kf.filter(UNIT, ONES, prior=kf.filter(UNIT, ONES)),
    r"model is a function.*fit_parameters": lambda: kf.fit(lambda _: UNIT, ONES),
    "is a Smoothed; expected kf.filter's result": lambda: kf.plot.innovations(
        kf.smooth(UNIT, ONES)
    ),
}


@pytest.mark.parametrize("message", REMEDIES)
def test_the_remedy_suits_the_slip(message):
    with pytest.raises(ValueError, match=message):
        REMEDIES[message]()
