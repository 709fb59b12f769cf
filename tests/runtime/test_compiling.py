"""How many programs a user waits for."""

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import unit_model

pytestmark = pytest.mark.cpu

Y = np.random.default_rng(0).normal(size=(2000, 200, 1))


def read(result, *names):
    return [getattr(result, name) for name in names]


def live_loop():
    belief = kf.Gaussian(0.0, 1.0)
    for reading in Y[0, :3]:
        belief = kf.predict(unit_model(), kf.update(unit_model(), belief, reading))


USUAL = "mean", "cov", "ok", "log_likelihood"
PROGRAMS = {
    "nothing read": (lambda: kf.filter(unit_model(), Y), 0),
    "a small filter": (lambda: read(kf.filter(unit_model(), Y[0]), *USUAL), 1),
    "a small smoother": (lambda: read(kf.smooth(unit_model(), Y[0]), *USUAL), 1),
    "a large filter": (lambda: read(kf.filter(unit_model(), Y), *USUAL), 2),
    "every field": (lambda: jax.tree.leaves(kf.filter(unit_model(), Y)), 1),
    "a likelihood": (lambda: kf.log_likelihood(unit_model(), Y), 1),
    "a fit": (lambda: kf.fit(unit_model(), Y[0]).stderr, 1),
    "a study": (lambda: kf.monte_carlo(0, unit_model(), runs=2000, steps=100), 4),
    "a live loop": (live_loop, 2),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_number_of_programs(name, traces):
    work, expected = PROGRAMS[name]
    jax.clear_caches()
    with kf.threads(2):
        work()
        assert len(traces) == expected
        work()
    assert len(traces) == expected
